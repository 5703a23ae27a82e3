"""Symmetric replication: what the ring asks of a slice."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from kvstore.keys import Span
from kvstore.peers import Peer
from kvstore.ring.position import Position, RingEntry, clockwise, last_up_to


class Target(NamedTuple):
    """What a slice should become."""

    #: For the slice's first key. There are fewer than the replica count only if there are no more nodes.
    voters: tuple[Peer, ...]
    #: The node whose position starts the slice. It leads unless writes are many; see `leading`.
    leader: str
    #: The nodes whose positions lie inside the slice, in key order.
    split_points: tuple[RingEntry, ...]
    #: Whether no position separates the slice from its left neighbour.
    merges_left: bool


def target_for(span: Span, entries: Iterable[RingEntry], segments: int) -> Target | None:
    """Copy `i` of key `k` goes to the owner of `(i, k)` or, if that has a copy, to the next node without."""
    staying = [entry for entry in entries if entry.takes_slices]
    if not staying:
        return None
    owners = [last_up_to(Position(segment, span.start).above, staying) for segment in range(segments)]
    chosen = {owner.id: owner for owner in owners}
    for segment, owner in enumerate(owners):
        if owner in owners[:segment]:
            spare = [entry for entry in clockwise(owner.rank, staying) if entry.id not in chosen]
            chosen.update({entry.id: entry for entry in spare[:1]})
    starters = [owner for owner in owners if owner.position.key == span.start]
    split_points = [
        entry for entry in staying if entry.position.key in span and entry.position.key != span.start
    ]
    return Target(
        tuple(entry.peer for entry in chosen.values()),
        (starters or owners)[0].id,
        tuple(sorted(split_points, key=lambda entry: (entry.position.key, entry.id))),
        merges_left=bool(span.start) and not starters,
    )
