"""Symmetric replication: what the ring asks of a slice, and how its leader finds that out."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

from kvstore.keys import Point, Span
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers, Unreachable
from kvstore.replication.descriptor import Route
from kvstore.replication.directory import Directory
from kvstore.ring.position import Entry, Position, between, clockwise, last_up_to
from kvstore.ring.ring import LookupFailed

_ANNOUNCE_TIMEOUT_S = 0.5
_SURVEY_ROUNDS = 5


class Wish(NamedTuple):
    #: For the slice's first key. There are fewer than the replica count only if there are no more nodes.
    voters: tuple[Peer, ...]
    #: The node whose position starts the slice. Every node has one position, so leaders are spread evenly.
    leader: str
    #: The nodes whose positions lie inside the slice, in key order.
    cutters: tuple[Entry, ...]
    #: Whether no position separates the slice from its left neighbour.
    joins_left: bool


def wish_for(span: Span, entries: Iterable[Entry], segments: int) -> Wish | None:
    """Copy `i` of key `k` goes to the owner of `(i, k)` or, if that has a copy, to the next node without."""
    staying = [entry for entry in entries if not entry.leaving]
    if not staying:
        return None
    owners = [last_up_to(Position(segment, span.start).above, staying) for segment in range(segments)]
    chosen = {owner.id: owner for owner in owners}
    for segment, owner in enumerate(owners):
        if owner in owners[:segment]:
            spare = [entry for entry in clockwise(owner.rank, staying) if entry.id not in chosen]
            chosen.update({entry.id: entry for entry in spare[:1]})
    starters = [owner for owner in owners if owner.position.key == span.start]
    cutters = [entry for entry in staying if entry.position.key in span and entry.position.key != span.start]
    return Wish(
        tuple(entry.peer for entry in chosen.values()),
        (starters or owners)[0].id,
        tuple(sorted(cutters, key=lambda entry: (entry.position.key, entry.id))),
        joins_left=bool(span.start) and not starters,
    )


class Announce(Message, frozen=True):
    route: Route


class Placed(Message, frozen=True):
    entry: Entry
    predecessor: Entry | None
    successors: list[Entry]
    #: Set if the node knows that the announced descriptor is out of date.
    newer: Route | None


class Surveyor:
    def __init__(self, peers: Peers, directory: Directory, membership: Membership) -> None:
        self._peers = peers
        self._directory = directory
        self._membership = membership
        peers.handle(Announce, self._hear)

    async def survey(self, route: Route, ask: list[Peer], ignore: list[str]) -> dict[str, Entry]:
        """Announce `route` to the nodes that the ring wants for it, starting from those in `ask`.

        Returns the entries of those that answered. Only their own word counts, so a node that is dead,
        or has moved on, is never wished for, and one that the ring has briefly dropped is not unwished.
        """
        span, segments = route.descriptor.span, self._membership.segments
        asked = dict.fromkeys(ignore)
        placed: dict[str, Placed] = {}
        rumours: dict[str, Entry] = {}
        for round in range(_SURVEY_ROUNDS):
            await self._announce(route, [peer for peer in ask if peer.id not in asked], placed)
            asked.update(dict.fromkeys(peer.id for peer in ask))
            heard = [
                near
                for answer in placed.values()
                for near in (answer.predecessor, *answer.successors)
                if near
            ]
            if round == 0:
                heard += await self._missing_owners(span, list(placed.values()))
            for entry in heard:
                if entry.id not in rumours or rumours[entry.id].renames < entry.renames:
                    rumours[entry.id] = entry
            unasked = [entry for entry in rumours.values() if entry.id not in asked]
            wish = wish_for(span, [*unasked, *(answer.entry for answer in placed.values())], segments)
            wanted = [*wish.voters, *(entry.peer for entry in wish.cutters)] if wish else []
            # Behind a node that is leaving may stand an owner that nobody else has named.
            wanted += [entry.peer for entry in unasked if entry.leaving]
            if not (ask := [peer for peer in dict.fromkeys(wanted) if peer.id not in asked]):
                break
        return {node_id: answer.entry for node_id, answer in placed.items()}

    async def _announce(self, route: Route, peers: list[Peer], placed: dict[str, Placed]) -> None:
        for call in [self._peers.call(peer, Announce(route), Placed, _ANNOUNCE_TIMEOUT_S) for peer in peers]:
            with contextlib.suppress(Unreachable):
                answer = await call
                placed[answer.entry.id] = answer
                if answer.newer:
                    self._directory.learn(answer.newer)

    async def _missing_owners(self, span: Span, answers: list[Placed]) -> list[Entry]:
        """Look up the positions that are in the arc of none of `answers`. A settled ring has none."""
        owners = []
        for segment in range(self._membership.segments):
            position = Position(segment, span.start)
            arcs = [(each.entry.rank, (each.successors or [each.entry])[0].rank) for each in answers]
            if not any(between(start, position.above, end) for start, end in arcs):
                with contextlib.suppress(LookupFailed):
                    owners.append((await self._membership.ring.lookup([position])).owner)
        return owners

    def _hear(self, sender: Peer, announce: Announce) -> Placed:
        ring, descriptor = self._membership.ring, announce.route.descriptor
        ring.meet(sender)
        self._directory.learn(announce.route)
        known = self._directory.find(Point(descriptor.span.start))
        newer = known if known and known.descriptor.generation > descriptor.generation else None
        return Placed(ring.me, ring.predecessor, ring.successors, newer)
