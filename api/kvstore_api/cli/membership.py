"""`kvstore init` and `decommission`."""

import math
import time

import click

from kvstore import ConditionFailed
from kvstore.client.items import Json
from kvstore_api.cli.connection import CommandClient, connected
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import one_line, plural, say, size

POLL_S = 0.5


@click.command()
@click.option("--if-needed", is_flag=True, help="Succeed too if there is a cluster already.")
@connected()
def init(db: CommandClient, if_needed: bool) -> None:
    """Found a cluster on a node that is waiting to join one.

    It is refused if that node, or any node of its join list, already has a cluster. With --if-needed it may
    run on all nodes at once: one founds the cluster, and it ends once its node is in it.
    """
    if if_needed:
        db.session.first_contact_s = math.inf  # The node may be starting too.
    give_up_at = time.monotonic() + db.session.timeout_s
    while True:
        try:
            founded = db.post("/v1/init", {}, repeatable=if_needed)
            return print(one_line(f"Founded cluster {founded['cluster_id']}."))
        except ConditionFailed:
            if if_needed and (cluster_id := db.fetch("/v1/status")["cluster_id"]):
                return print(one_line(f"Cluster {cluster_id} is there already."))
            if not if_needed or time.monotonic() > give_up_at:
                raise
        time.sleep(POLL_S)


@click.command()
@click.argument("node")
@click.option("--force", is_flag=True, help="Even if that leaves fewer nodes than replicas.")
@click.option("--cancel", is_flag=True, help="Stop the drain. The node stays, and takes data again.")
@connected(lasting=True)
def decommission(db: CommandClient, node: str, force: bool, cancel: bool) -> None:
    """Move all data off a node, and say when it is safe to stop.

    NODE is an id or an address, as `kvstore status --wide` shows them.
    """
    order: Json = {"node": node.split("://")[-1].rstrip("/"), "force": force}
    if cancel:
        left = db.post("/v1/decommission", order | {"cancel": True}, repeatable=True)
        return print(one_line(f"Node {left['node']} at {left['address']} stays."))
    most, stuck = 1, None
    try:
        with progress("Draining") as report:
            while not (left := db.post("/v1/decommission", order, repeatable=True))["done"]:
                order |= {"node": left["node"]} | ({"follow": True} if left.get("cancellable") else {})
                if stuck != (stuck := left.get("stuck")) and stuck:
                    say(f"Note: the drain waits: {stuck}.")
                most, bytes_left = (
                    max(most, left["bytes"]),
                    max(0, left["bytes"] - left.get("bytes_copied", 0)),
                )
                report(
                    f"{plural(left['slices'], 'slice')} and {size(bytes_left)} left", 1 - bytes_left / most
                )
                time.sleep(POLL_S)
    except KeyboardInterrupt:
        say("The node goes on draining, and is not safe to stop. Run this again to follow it, or --cancel.")
        raise
    return print(one_line(f"Node {left['node']} at {left['address']} holds no data now. It is safe to stop."))
