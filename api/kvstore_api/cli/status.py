"""`kvstore status`."""

import math
import shutil
import sys
import textwrap
import time
from collections import Counter
from datetime import timedelta

import click

from kvstore import Unavailable
from kvstore.client.items import Json, read_field
from kvstore_api.cli.connection import (
    UNREACHABLE,
    CommandClient,
    Seconds,
    connected,
    fail,
    json_option,
    print_json,
)
from kvstore_api.cli.terminal import clip, one_line, plural, print_table, shown, size

#: How long an election may take before it counts against the exit status.
_ELECTION_S = 3.0
_HEALTH = {"ok": ("Healthy", "green"), "under_replicated": ("Under-replicated", "yellow")}


@click.command()
@click.option("--slices", is_flag=True, help="Also list the slices.")
@click.option("--wide", is_flag=True, help="Also show each node's id and position.")
@click.option(
    "--wait", type=Seconds(), help="First wait this long for it to be healthy and settled, or fail."
)
@json_option
@connected()
def status(db: CommandClient, slices: bool, wide: bool, wait: float | None, as_json: bool) -> None:
    """Show the cluster's health, and its nodes with their load.

    The exit status is 3 if some keys cannot be served.
    """
    view, give_up_at = (
        _awaited(db, wait) if wait else db.status(),
        time.monotonic() + (0 if wait else _ELECTION_S),
    )
    while not _is_served(view) and view.get("health") != "unavailable" and time.monotonic() < give_up_at:
        time.sleep(0.25)
        view = db.status()
    if as_json:
        print_json(view)
    else:
        _print_summary(view)
        _print_nodes(view, wide)
        if slices:
            _print_slices(view)
    if not _is_served(view):
        sys.stdout.flush()
        fail("some keys cannot be read or written", UNREACHABLE)
    if wait and not _is_at_rest(view):
        sys.stdout.flush()
        fail(f"the cluster was not healthy and settled within {wait:g} s")


def _is_at_rest(view: Json) -> bool:
    return bool(view["settled"]) and view.get("health", "ok") == "ok"


def _awaited(db: CommandClient, wait_s: float) -> Json:
    """Meanwhile the node may be down, or in no cluster yet."""
    give_up_at, session = time.monotonic() + wait_s, db.session
    session.first_contact_s = math.inf
    while True:
        left_s = give_up_at - time.monotonic()
        try:
            view = db.run(session.within(max(left_s, _ELECTION_S)).read_json("/v1/cluster"))
            if _is_at_rest(view) or time.monotonic() >= give_up_at:
                return view
        except Unavailable:
            if time.monotonic() >= give_up_at:
                raise
        time.sleep(0.25)


def _is_served(view: Json) -> bool:
    return view.get("health") != "unavailable" and all(each["leader"] for each in view["slices"])


def _print_summary(view: Json) -> None:
    nodes = view["nodes"]
    if not _is_served(view):
        word, colour = "UNAVAILABLE", "red"
    else:  # A node of release 0.1 does not judge.
        word, colour = _HEALTH.get(view.get("health", ""), ("Serving", "yellow"))
    facts = [f"{sum(node['state'] != 'down' for node in nodes)} of {plural(len(nodes), 'node')} up"]
    facts += [plural(len(view["slices"]), "slice"), f"{plural(view['replicas'], 'replica')} wanted"]
    facts.append("settled" if view["settled"] else "not settled")
    click.echo(f"{click.style(word, fg=colour, bold=True)}: {', '.join(facts)}")
    columns = min(shutil.get_terminal_size().columns, 100) if sys.stdout.isatty() else sys.maxsize
    for note in view.get("notes", ()):
        print(textwrap.fill(one_line(note), columns, initial_indent="- ", subsequent_indent="  "))
    reach_s = view.get("past_seconds")
    past = "" if reach_s is None else f", whose past reaches back {timedelta(seconds=int(reach_s))}"
    print(one_line(f"Cluster {view['cluster_id']}{past}"), end="\n\n")


def _print_nodes(view: Json, wide: bool) -> None:
    leads = Counter(each["leader"] for each in view["slices"])
    nodes = [*view["nodes"], *(node | {"state": "lost"} for node in view.get("lost", ()))]
    addresses = [node["address"] for node in nodes]
    columns = {
        "ADDRESS": addresses,
        # Only its id tells a node from one that had its address before.
        "ID": [node["id"] if wide or addresses.count(node["address"]) > 1 else "" for node in nodes],
        "STATE": [node["state"] for node in nodes],
        "VERSION": [node.get("version") for node in nodes],
        "PROTOCOL": [str(node.get("protocol") or "") for node in nodes],
        "KEYS": [_load(node)[0] for node in nodes],
        "SIZE": [_load(node)[1] for node in nodes],
        "DISK": [_disk(node.get("disk")) for node in nodes],
        "LEADS": [str(leads[node["id"]]) for node in nodes],
        "ZONE": [node.get("zone") for node in nodes],
        "POSITION": [_position(node.get("position")) * wide for node in nodes],
        "MIRRORS": [_mirrors(node) for node in nodes],
    }
    filled = [
        [title, *(one_line(cell or "-") for cell in cells)] for title, cells in columns.items() if any(cells)
    ]
    print_table(list(zip(*filled, strict=True)))


def _print_slices(view: Json) -> None:
    addresses = {node["id"]: one_line(node["address"] or node["id"]) for node in view["nodes"]}
    rows = [["START", "END", "KEYS", "SIZE", "BUSY", "VOTERS (* LEADS)"]]
    for each in view["slices"]:
        voters = sorted(each["voters"], key=lambda voter: voter != each["leader"])
        names = [addresses.get(voter, voter) + "*" * (voter == each["leader"]) for voter in voters]
        load = [cell or "-" for cell in _load(each)]
        rows.append([_key(each, "start"), _key(each, "end"), *load, each.get("busy") or "-", " ".join(names)])
    print()
    print_table(rows)


def _key(fields: Json, name: str) -> str:
    if fields.get(name) is None and f"{name}_base64" not in fields:
        return "-"
    return f"'{clip(shown(read_field(fields, name)), 30)}'"


def _position(position: Json | None) -> str:
    return f"{position['segment']} {_key(position, 'key')}" if position else ""


def _disk(disk: Json | None) -> str:
    if not disk:
        return ""
    return "FULL" if disk["full"] else f"{disk['used_bytes'] / max(disk['capacity_bytes'], 1):.0%}"


def _mirrors(node: Json) -> str:
    return " ".join(
        _key(each, "prefix") + " (copying)" * (not each["whole"]) for each in node.get("mirrors", ())
    )


def _load(fields: Json) -> list[str]:
    if fields.get("keys") is None or fields.get("state") == "down":
        return ["", ""]
    return [f"{fields['keys']:,}", size(fields["bytes"])]
