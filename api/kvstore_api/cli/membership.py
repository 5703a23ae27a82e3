"""`kvstore status`, `init` and `decommission`."""

import time
from collections import Counter

import click

from kvstore.client.items import Json, read_field
from kvstore_api.cli.connection import CommandClient, connected, json_option, print_json
from kvstore_api.cli.progress import progress
from kvstore_api.cli.terminal import clip, one_line, plural, print_table, say, shown, size

POLL_S = 0.5
NOTABLE_SKEW_S = 1.0


@click.command()
@click.option("--slices", is_flag=True, help="Also list the slices.")
@json_option
@connected()
def status(db: CommandClient, slices: bool, as_json: bool) -> None:
    """Show the cluster's nodes, their health and their load."""
    view = db.fetch("/v1/cluster")
    if as_json:
        return print_json(view)
    nodes = view["nodes"]
    up = sum(node["state"] != "down" for node in nodes)
    facts = [f"{up} of {plural(len(nodes), 'node')} up", plural(view["replicas"], "replica")]
    facts += [plural(len(view["slices"]), "slice"), "settled" if view["settled"] else "not settled"]
    if leaderless := sum(not each["leader"] for each in view["slices"]):
        facts.append(f"{plural(leaderless, 'slice')} WITHOUT A LEADER")
    print(one_line(f"Cluster {view['cluster_id']}: {', '.join(facts)}"))
    if view.get("upgrade"):
        print(one_line(_upgrade_line(view["upgrade"], nodes)))
    for node in nodes:
        if abs(skew_s := node.get("clock_skew") or 0) >= NOTABLE_SKEW_S:
            way = "ahead of" if skew_s > 0 else "behind"
            print(
                one_line(
                    f"The clock of {node['address']} is {abs(skew_s):,.0f} s {way} the others'; check NTP."
                )
            )
    print()
    leads = Counter(each["leader"] for each in view["slices"])
    header = ["ADDRESS", "ID", "STATE", "VERSION", "PROTOCOL", "KEYS", "SIZE", "LEADS", "POSITION"]
    rows = [_node_row(node, leads[node["id"]]) for node in nodes]
    for title, cells in (
        ("ZONE", [node.get("zone") for node in nodes]),
        ("MIRRORS", list(map(_mirrors, nodes))),
    ):
        if any(cells):
            header.append(title)
            rows = [[*row, one_line(cell or "-")] for row, cell in zip(rows, cells, strict=True)]
    print_table([header, *rows])
    if slices:
        addresses = {node["id"]: one_line(node["address"] or node["id"]) for node in nodes}
        header = ["START", "END", "KEYS", "SIZE", "LEADER", "VOTERS", "BUSY"]
        print()
        print_table([header, *(_slice_row(each, addresses) for each in view["slices"])])


def _upgrade_line(upgrade: Json, nodes: list[Json]) -> str:
    awaited = [
        node["address"] + " (down)" * (node["state"] == "down")
        for node in nodes
        if node["id"] in upgrade["waiting_for"]
    ]
    state = f"it waits for {', '.join(awaited)}" if awaited else "every node runs it, and the slices follow"
    way_back = "Nodes can still go back." if upgrade["reversible"] and awaited else "There is no way back."
    return f"The upgrade to {upgrade['version']} is unfinished: {state}. {way_back}"


def _key(fields: Json, name: str) -> str:
    if fields.get(name) is None and f"{name}_base64" not in fields:
        return "-"
    return f"'{clip(shown(read_field(fields, name)), 30)}'"


def _mirrors(node: Json) -> str:
    return " ".join(
        _key(each, "prefix") + " (copying)" * (not each["whole"]) for each in node.get("mirrors", ())
    )


def _load(fields: Json) -> list[str]:
    if fields.get("keys") is None or fields.get("state") == "down":
        return ["-", "-"]
    return [f"{fields['keys']:,}", size(fields["bytes"])]


def _node_row(node: Json, leads: int) -> list[str]:
    position = node.get("position")
    place = f"{position['segment']} {_key(position, 'key')}" if position else "-"
    return [
        one_line(node["address"] or "-"),
        one_line(node["id"]),
        node["state"],
        one_line(node.get("version") or "-"),  # A node of release 0.1 gives neither, for any node.
        str(node.get("protocol") or "-"),
        *_load(node),
        str(leads),
        place,
    ]


def _slice_row(fields: Json, addresses: dict[str, str]) -> list[str]:
    voters = " ".join(addresses.get(voter, voter) for voter in fields["voters"])
    leader = addresses.get(fields["leader"], fields["leader"] or "none")
    return [
        _key(fields, "start"),
        _key(fields, "end"),
        *_load(fields),
        leader,
        voters,
        fields.get("busy") or "",
    ]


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

    NODE is an id or an address, as `kvstore status` shows them.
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
