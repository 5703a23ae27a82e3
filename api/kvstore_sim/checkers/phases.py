"""Counting the splits, moves, merges and crashes that fall into each phase of a commit, to show that runs
reach them."""

from __future__ import annotations

from kvstore.keys import Span
from kvstore.node import Node
from kvstore_sim.world.cluster import Cluster


def count_phases(cluster: Cluster, event: str, node: Node, span: Span) -> None:
    """`event` has befallen the keys of `span` on `node`."""
    contents = node.contents
    parts = {part.attempt for part in contents.locks.rows.values() if part.key in span}
    decisions = {each.attempt for each in contents.decisions.rows.values() if each.key in span}
    everywhere = [machine.node.contents for machine in cluster.machines] if parts or decisions else []
    decided = {each.attempt for held in everywhere for each in held.decisions.rows.values()}
    unfinished = {part.attempt for held in everywhere for part in held.locks.rows.values()}
    phases = {
        "while_prepared": parts - decided,
        "while_decided": (parts & decided) | (decisions & unfinished),
        "while_finished": decisions - unfinished,
        "while_pinned": any(pin.key in span for pin in contents.pins.rows.values()),
    }
    cluster.counters.update(f"{event}_{phase}" for phase, is_so in phases.items() if is_so)
