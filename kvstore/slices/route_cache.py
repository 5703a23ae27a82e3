"""What this node knows of slices: its own replicas, descriptors that it has heard, and how to find more.

Leaders announce their slices to the ring owners of their keys. So a finger lookup ends at a node
that knows where the data is, even before the data has moved there.
"""

from __future__ import annotations

import asyncio
import contextlib
from bisect import bisect_left
from collections.abc import Callable

from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers, reply_or_none
from kvstore.ring.position import Position
from kvstore.ring.ring import Found, LookupFailed
from kvstore.slices.descriptor import Described, Descriptor, Route
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas

_MAX_ROUTES = 2048
_MAX_SEARCHES = 64
_FIND_TIMEOUT_S = 0.5
# A replica that has had no leader for this long asks whether it still belongs to its slice.
_DOUBT_TICKS = 15


class Find(Message, frozen=True):
    point: Point


class RouteCache:
    """Answers where a key's slice is, and passes every descriptor that it hears on to the replicas."""

    def __init__(self, host: Host, peers: Peers, membership: Membership, replicas: Replicas) -> None:
        self._replicas = replicas
        self._membership = membership
        self._host = host
        self._peers = peers
        #: Their spans do not overlap. The dictionary is in the order that they were last heard.
        self._routes: dict[bytes, Route] = {}
        self._starts: list[bytes] = []
        self._searches: dict[Point, asyncio.Task[None]] = {}

    def listen(self) -> None:
        self._peers.handle(Find, lambda sender, find: self.describe(find.point))
        self._peers.handle(Described, self._hear)

    def find(self, point: Point) -> Route | None:
        """The newest route known for `point`."""
        place = point.place_among(self._starts)
        heard = self._routes[self._starts[place]] if place >= 0 else None
        if heard and not point.is_in(heard.descriptor.span):
            heard = None
        if (replica := self._replicas.containing(point)) is None:
            return heard
        lead = heard.descriptor.generation - replica.descriptor.generation if heard else -1
        return heard if lead > 0 or (lead == 0 and not replica.raft.leader) else replica.route

    def replica_at(self, point: Point) -> Replica | None:
        return self._replicas.containing(point)

    def describe(self, point: Point) -> Described:
        replica, route = self._replicas.containing(point), self.find(point)
        if replica and route and route.descriptor == replica.descriptor:
            route = replica.route  # A member's word on the leader should be its own, even if that is "none".
        return Described(route)

    def learn(self, route: Route) -> None:
        self._keep(route)
        self._replicas.learn(route.descriptor)

    def note(self, descriptor: Descriptor) -> None:
        """Keep a descriptor that a replica here has just drawn its own conclusions from."""
        self._keep(Route(descriptor))

    def forget(self, descriptor: Descriptor) -> None:
        """Drop a route that a restore has undone. It would outrank the true ones."""
        start = descriptor.span.start
        if (route := self._routes.get(start)) and route.descriptor == descriptor:
            del self._routes[start], self._starts[bisect_left(self._starts, start)]

    def search(self, point: Point, thorough: bool) -> asyncio.Task[None]:
        """Look `point` up in the background, by the handiest of its positions or, if `thorough`, by any."""
        if (task := self._searches.get(point)) is None:
            if len(self._searches) >= _MAX_SEARCHES:
                return next(iter(self._searches.values()))
            task = self._searches[point] = self._host.spawn(self._search(point, thorough))
            task.add_done_callback(lambda _: self._searches.pop(point))
        return task

    async def look_up(self, point: Point, pick: Callable[[list[Position]], list[Position]] = list) -> Found:
        """Go by the fingers to an owner of `point`, and learn what it knows. Raises `LookupFailed`."""
        positions = [Position(segment, point.key or b"") for segment in range(self._membership.segments)]
        found = await self._membership.ring.lookup(pick(positions), before=point.below)
        await self._ask(found.owner.peer, point)
        return found

    def tick(self) -> None:
        for replica in self._replicas:
            if replica.leaderless_ticks and replica.leaderless_ticks % _DOUBT_TICKS == 0:
                point = Point(replica.descriptor.span.start)
                for member in replica.descriptor.members:
                    self._host.spawn(self._ask(member, point))
                self.search(point, thorough=True)

    async def _search(self, point: Point, thorough: bool) -> None:
        random = self._host.random
        if thorough and (known := self._membership.ring.known()):
            # Right after a change of the ring, the owners may not have been told yet.
            self._host.spawn(self._ask(random.choice(known).peer, point))
        with contextlib.suppress(LookupFailed):
            await self.look_up(point, (lambda positions: [random.choice(positions)]) if thorough else list)

    async def _ask(self, peer: Peer, point: Point) -> None:
        if news := await reply_or_none(self._peers.call(peer, Find(point), Described, _FIND_TIMEOUT_S)):
            self._hear(peer, news)

    def _hear(self, sender: Peer, news: Described) -> None:
        if news.route:
            self.learn(news.route)

    def _keep(self, route: Route) -> None:
        descriptor = route.descriptor
        overlapped = self._overlapping(descriptor.span)
        for old in overlapped:
            if old.descriptor.generation > descriptor.generation:
                return
            if old.descriptor.id == descriptor.id and not route.leader:
                route = Route(descriptor, old.leader)
        if len(self._routes) >= _MAX_ROUTES and not overlapped:
            overlapped = [next(iter(self._routes.values()))]
        for old in overlapped:
            del self._routes[old.descriptor.span.start]
            del self._starts[bisect_left(self._starts, old.descriptor.span.start)]
        self._routes[descriptor.span.start] = route
        self._starts.insert(bisect_left(self._starts, descriptor.span.start), descriptor.span.start)

    def _overlapping(self, span: Span) -> list[Route]:
        low = max(0, Point(span.start).place_among(self._starts))
        high = Point(span.end, below=True).place_among(self._starts)
        near = (self._routes[start] for start in self._starts[low : high + 1])
        return [route for route in near if route.descriptor.span.overlaps(span)]
