"""How a slice's leader finds the nodes whose positions decide its target."""

from __future__ import annotations

import contextlib

from kvstore.keys import Point, Span
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers, reply_or_none
from kvstore.placement.leading import Leading
from kvstore.placement.target import target_for
from kvstore.ring.position import Position, RingEntry, between
from kvstore.ring.ring import LookupFailed
from kvstore.slices.descriptor import Route
from kvstore.slices.route_cache import RouteCache

_ANNOUNCE_TIMEOUT_S = 0.5
_SURVEY_ROUNDS = 5


class Announce(Message, frozen=True):
    route: Route


class Placed(Message, frozen=True):
    entry: RingEntry
    predecessor: RingEntry | None
    successors: list[RingEntry]
    #: Set if the node knows that the announced descriptor is out of date.
    newer: Route | None
    #: Writes a second in the slices that it leads, over its weight.
    leading: float = 0.0


class Surveyor:
    """Both sides of `Announce`."""

    def __init__(self, peers: Peers, membership: Membership, routes: RouteCache, leading: Leading) -> None:
        self._leading = leading
        self._peers = peers
        self._membership = membership
        self._routes = routes

    def listen(self) -> None:
        self._peers.handle(Announce, self._hear)

    async def survey(self, route: Route, ask: list[Peer], ignore: list[str]) -> dict[str, Placed]:
        """Announce `route` to the nodes that the ring wants for it, starting from those in `ask`.

        Returns the answers by node id. Only their own word counts, so a node that is dead,
        or has moved on, is never chosen, and one that the ring has briefly dropped stays chosen.
        """
        span, segments = route.descriptor.span, self._membership.segments
        asked = dict.fromkeys(ignore)
        placed: dict[str, Placed] = {}
        rumours: dict[str, RingEntry] = {}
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
            target = target_for(span, [*unasked, *(answer.entry for answer in placed.values())], segments)
            wanted = [*target.voters, *(entry.peer for entry in target.split_points)] if target else []
            # Behind a node that is leaving may stand an owner that nobody else has named.
            wanted += [entry.peer for entry in unasked if entry.leaving and not entry.is_gateway]
            if not (ask := [peer for peer in dict.fromkeys(wanted) if peer.id not in asked]):
                break
        return placed

    async def _announce(self, route: Route, peers: list[Peer], placed: dict[str, Placed]) -> None:
        for call in [self._peers.call(peer, Announce(route), Placed, _ANNOUNCE_TIMEOUT_S) for peer in peers]:
            if answer := await reply_or_none(call):
                placed[answer.entry.id] = answer
                if answer.newer:
                    self._routes.learn(answer.newer)

    async def _missing_owners(self, span: Span, answers: list[Placed]) -> list[RingEntry]:
        """Look up the positions that are in the arc of none of `answers`. A settled ring has none."""
        owners = []
        arcs = [
            (each.entry.rank, next((end for end in each.successors if not end.is_gateway), each.entry).rank)
            for each in answers
            if not each.entry.is_gateway
        ]
        for segment in range(self._membership.segments):
            position = Position(segment, span.start)
            if not any(between(start, position.above, end) for start, end in arcs):
                with contextlib.suppress(LookupFailed):
                    owners.append((await self._membership.ring.lookup([position])).owner)
        return owners

    def _hear(self, sender: Peer, announce: Announce) -> Placed:
        ring, descriptor = self._membership.ring, announce.route.descriptor
        ring.meet(sender)
        self._routes.learn(announce.route)
        known = self._routes.find(Point(descriptor.span.start))
        newer = known if known and known.descriptor.generation > descriptor.generation else None
        return Placed(ring.me, ring.predecessor, ring.successors, newer, self._leading.load())
