"""Strict serializability, checked by looking for a cycle, as Jepsen's Elle does.

Every write of a key has a version, so the order of each key's writes is known. One transaction must then come
before another if

- it wrote a version that the other read or replaced;
- it read a version that the other replaced; or
- it ended before the other began.

There is an order that obeys all of these exactly if they form no cycle. A plain get or put is a transaction
of one operation, a snapshot is one that only reads, and an expiry is one that only writes.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise


@dataclass(eq=False)
class Transaction:
    """One that was applied. Version 0 stands for a key before its first write."""

    name: str
    call: float = -math.inf
    #: Infinite if its client never heard of it again.
    end: float = math.inf
    #: What it saw of others' writes.
    reads: list[tuple[bytes, int]] = field(default_factory=list)
    writes: list[tuple[bytes, int]] = field(default_factory=list)


def check(transactions: Sequence[Transaction]) -> str | None:
    """Why no serial order explains them, or None if one does."""
    writers: dict[bytes, dict[int, Transaction]] = {}
    for each in transactions:
        for key, version in each.writes:
            if writers.setdefault(key, {}).setdefault(version, each) is not each:
                return f"{each.name} and {writers[key][version].name} both wrote version {version} of {key!r}"
    reasons: dict[tuple[Hashable, Hashable], str] = {}
    following: dict[tuple[bytes, int], Transaction] = {}
    for key, by_version in writers.items():
        for old, new in pairwise([0, *sorted(by_version)]):
            following[key, old] = by_version[new]
            if old:
                reasons[by_version[old], by_version[new]] = f"wrote {key!r} before"
    for each in transactions:
        for key, version in each.reads:
            if version:
                if (writer := writers.get(key, {}).get(version)) is None:
                    return f"{each.name} read version {version} of {key!r}, which nobody wrote"
                reasons[writer, each] = f"wrote the {key!r} that was read by"
            if (replacer := following.get((key, version))) and replacer is not each:
                reasons[each, replacer] = f"read a {key!r} that was replaced by"
    return _cycle(reasons | _real_time(transactions))


def _real_time(transactions: Sequence[Transaction]) -> dict[tuple[Hashable, Hashable], str]:
    """The instants at which transactions ended are nodes too, in a chain. That keeps the edges few."""
    ends = sorted({each.end for each in transactions if each.end < math.inf})
    edges: dict[tuple[Hashable, Hashable], str] = dict.fromkeys(pairwise(ends), "")
    for each in transactions:
        if each.end < math.inf:
            edges[each, each.end] = "ended before the start of"
        if earlier := bisect_left(ends, each.call):
            edges[ends[earlier - 1], each] = ""
    return edges


def _cycle(reasons: dict[tuple[Hashable, Hashable], str]) -> str | None:
    graph: TopologicalSorter[Hashable] = TopologicalSorter()
    for before, after in reasons:
        graph.add(after, before)
    try:
        graph.prepare()
    except CycleError as error:
        steps = [
            f"{one.name} {reasons[one, two]}"
            for one, two in pairwise(error.args[1])
            if isinstance(one, Transaction)
        ]
        return " ".join(steps) + " the first"
    return None
