"""`kvstore init` and `decommission`."""

import time

import click

from kvstore_api.cli.connection import CommandClient, connected
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import one_line, plural, say, size

POLL_S = 0.5


@click.command()
@connected()
def init(db: CommandClient) -> None:
    """Found a cluster on a node that is waiting to join one.

    It is refused if that node, or any node of its join list, already has a cluster.
    """
    print(one_line(f"Founded cluster {db.post('/v1/init', {}, repeatable=False)['cluster_id']}."))


@click.command()
@click.argument("node")
@click.option("--force", is_flag=True, help="Even if that leaves fewer nodes than replicas.")
@connected(lasting=True)
def decommission(db: CommandClient, node: str, force: bool) -> None:
    """Move all data off a node, and say when it is safe to stop.

    NODE is an id or an address, as `kvstore status --wide` shows them.
    """
    node = node.split("://")[-1].rstrip("/")
    most = 1
    try:
        with progress("Draining") as report:
            while not (left := db.post("/v1/decommission", {"node": node, "force": force}, repeatable=True))[
                "done"
            ]:
                node, most = left["node"], max(most, left["bytes"])
                report(
                    f"{plural(left['slices'], 'slice')} and {size(left['bytes'])} left",
                    1 - left["bytes"] / most,
                )
                time.sleep(POLL_S)
    except KeyboardInterrupt:
        say("The node goes on draining, and is not yet safe to stop. Run this again to follow it.")
        raise
    print(one_line(f"Node {left['node']} at {left['address']} holds no data now. It is safe to stop."))
