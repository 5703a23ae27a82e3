"""Getting a request to a replica that can serve it: this node's, a cached one, or one looked up."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Iterable
from enum import Enum
from functools import partial
from typing import Literal, TypeVar

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import Point
from kvstore.membership import Membership
from kvstore.operations import Failure
from kvstore.peers import LATE_S, Message, Peer, Peers, Unreachable, reply_or_none
from kvstore.serving.relaying import Relay, Unrelayed
from kvstore.settings import Settings
from kvstore.slices.descriptor import Described, Descriptor, Route
from kvstore.slices.route_cache import Find, RouteCache

M = TypeVar("M", bound=Message)

#: The replica that has a late request is given this long to show that it is alive.
_SIGN_OF_LIFE_S = 0.5
#: So this is what a silent replica costs. One that is at work is given all the time that there is.
ATTEMPT_S = LATE_S + _SIGN_OF_LIFE_S
#: A node that has not answered is asked again this often, while there are requests that it could serve.
_PROBE_EVERY_S = 0.5
_SEARCH_S = 0.5
_MAX_SUSPECTS = 1024
_UNMEASURED_S = 0.05


class Refused(Message, frozen=True):
    """A `Failure` that no other replica would spare the request."""

    code: Literal[
        "bad_request",
        "conflict",
        "history_lost",
        "overloaded",
        "snapshot_gone",
        "storage_full",
        "unavailable",
    ]
    message: str
    oldest: int = 0

    def failure(self) -> Failure:
        return Failure(self.code, self.message, oldest=self.oldest)


class Need(Enum):
    """Which replicas can serve a request."""

    LEADER = 0
    #: Any replica will do, but one that must ask the leader is no nearer than the leader.
    CURRENT = 1
    NEAREST = 2

    @classmethod
    def of_read(cls, stale: bool) -> Need:
        return cls.NEAREST if stale else cls.CURRENT


class Forwarder:
    """Chooses whom to ask, and remembers who has lately not answered."""

    def __init__(
        self, host: Host, settings: Settings, peers: Peers, membership: Membership, routes: RouteCache
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._membership = membership
        self._routes = routes
        #: Nodes that are tried last, since they have not answered; and when each may next be probed.
        self._suspects: dict[str, float] = {}

    def delivery(self, need: Need, began_at: float | None = None, extra_s: float = 0.0) -> Delivery:
        """For one request. It may take `request_timeout` and `extra_s`, from `began_at` or from now."""
        spent_s = 0.0 if began_at is None else self._host.loop.time() - began_at
        timeout_s = self._settings.request_timeout_s + extra_s - spent_s
        return Delivery(self, self._host, self._peers, self._routes, need, timeout_s)

    def delivery_until(self, need: Need, give_up_at: float) -> Delivery:
        return Delivery(
            self, self._host, self._peers, self._routes, need, give_up_at - self._host.loop.time()
        )

    async def ask(
        self,
        point: Point,
        request: Message,
        expected: type[M],
        need: Need,
        began_at: float | None = None,
        long_poll_s: float = 0.0,
    ) -> M:
        """The reply to a request that is safe to repeat, from whichever replica of `point` gives one.

        The timeout runs from `began_at`, if given. A replica may wait `long_poll_s` on purpose.
        """
        delivery = self.delivery(need, began_at, 2 * long_poll_s)
        while True:
            _, peer = await delivery.target(point)
            try:
                reply = await delivery.call(peer, request, LATE_S + long_poll_s)
            except Unreachable:
                continue
            if isinstance(reply, expected):
                return reply
            if isinstance(reply, Refused):
                raise reply.failure()

    def ask_all(self, point: Point, request: Message, timeout_s: float) -> list[asyncio.Future[Message]]:
        """Ask each voter of `point` once. A reply may raise `Unreachable`."""
        route = self._routes.find(point)
        voters = route.descriptor.voters if route else ()
        return [self._peers.call(voter, request, Message, timeout_s) for voter in voters]

    def is_too_old(self, arrived_at: float) -> bool:
        return self._peers.clock.now() - arrived_at > self._settings.write_lifetime_s

    def require_cluster(self) -> None:
        """A node in no cluster says so at once."""
        self._membership.require_cluster()

    def suspect(self, node_id: str) -> None:
        if len(self._suspects) >= _MAX_SUSPECTS:
            self._suspects.clear()
        self._suspects.setdefault(node_id, 0.0)

    def acquit(self, node_id: str) -> None:
        self._suspects.pop(node_id, None)

    def suspects_among(self, voters: Iterable[Peer]) -> list[str]:
        """Those that have not answered. It has them probed, so that no client's request need find out."""
        found = [voter for voter in voters if voter.id in self._suspects] if self._suspects else []
        for voter in found:
            if self._suspects[voter.id] <= (now := self._host.loop.time()):
                self._suspects[voter.id] = now + _PROBE_EVERY_S
                self._host.spawn(self._probe(voter))
        return [voter.id for voter in found]

    def suspects_all(self, descriptor: Descriptor) -> bool:
        return len(self.suspects_among(descriptor.voters)) == len(descriptor.voters)

    def unreached_by_way_of(self, peer: Peer, descriptor: Descriptor) -> list[str]:
        """The voters to which `peer` should relay a request for the leader."""
        if not self._suspects or peer.id == self._peers.me.id or self._peers.level < gates.RELAYING:
            return []
        return [voter for voter in self.suspects_among(descriptor.voters) if voter != peer.id]

    async def call_leader(self, leader: Peer, point: Point, request: Message, timeout_s: float) -> Message:
        """Ask once, through another voter if `leader` does not answer this node. Raises `Unreachable`."""
        if leader.id in self._suspects and (route := self._routes.find(point)):
            relay = self.best(route, Need.LEADER, [leader.id, self._peers.me.id])
            if relay and (unreached := self.unreached_by_way_of(relay, route.descriptor)):
                leader, request = relay, Relay.of(request, point, unreached, timeout_s)
        return await self._peers.call(leader, request, Message, timeout_s)

    async def _probe(self, peer: Peer) -> None:
        if await reply_or_none(self._peers.call(peer, Find(Point(b"")), Described, ATTEMPT_S)):
            self.acquit(peer.id)

    def best(self, route: Route, need: Need, tried: list[str]) -> Peer | None:
        """The most promising of the voters of `route` that have not been `tried`."""
        if need is Need.LEADER and not tried and route.leader not in self._suspects:
            for voter in route.descriptor.voters:
                if voter.id == route.leader:
                    return voter
        me, ring = self._peers.me.id, self._membership.ring
        suspects = self.suspects_among(route.descriptor.voters)
        if need is Need.NEAREST and not route.descriptor.has_member(me):
            for voter in route.descriptor.voters:
                ring.keep_timed(voter)

        def rank(voter: Peer) -> tuple[bool, bool, bool, float]:
            round_trip_s = ring.round_trip_s(voter.id)
            return (
                voter.id in suspects,
                need is Need.LEADER or voter.id != me,
                need is Need.NEAREST or voter.id != route.leader,
                _UNMEASURED_S if round_trip_s is None else round_trip_s,
            )

        return min(
            (voter for voter in route.descriptor.voters if voter.id not in tried), key=rank, default=None
        )


class Delivery:
    """One request's way to a replica. It tries each voter once, then pauses and looks for news."""

    def __init__(
        self, forwarder: Forwarder, host: Host, peers: Peers, routes: RouteCache, need: Need, timeout_s: float
    ) -> None:
        self._forwarder = forwarder
        self._host = host
        self._peers = peers
        self._routes = routes
        self._need = need
        self._loop = host.loop
        self.clock = peers.clock
        self.give_up_at = self._loop.time() + timeout_s
        self._margin_s = min(1.0, timeout_s / 4)
        self._descriptor: Descriptor | None = None
        self._point: Point | None = None
        self._tried: list[str] = []
        self._rounds = 0
        self._searched = False
        #: Each node that was given up on, once for each time. It gets longer, as it may only be far away.
        self._given_up_on: list[str] = []
        self._trouble = "time ran out"

    @property
    def left_s(self) -> float:
        return self.give_up_at - self._loop.time()

    @property
    def wait_ms(self) -> int:
        """How long a leader may wait for locks, and still have time to commit and to answer."""
        return max(0, int((self.left_s - self._margin_s) * 1000))

    def is_too_old(self, arrived_at: float) -> bool:
        return self._forwarder.is_too_old(arrived_at)

    async def target(self, point: Point, rounds: float = math.inf) -> tuple[Descriptor, Peer]:
        """Whom to ask next, and for which slice. Raises `Failure` once time or `rounds` are up."""
        self._forwarder.require_cluster()
        self._point = point
        while self.left_s > 0 and self._rounds < rounds:
            route = self._routes.find(point)
            if not self._searched and (route is None or self._forwarder.suspects_all(route.descriptor)):
                self._searched = True
                search = self._routes.search(point, thorough=False)
                await asyncio.wait([search], timeout=min(_SEARCH_S, self.left_s))
                continue
            if route:
                if route.descriptor != self._descriptor:
                    self._descriptor, self._tried = route.descriptor, []
                if voter := self._forwarder.best(route, self._need, self._tried):
                    self._tried.append(voter.id)
                    return route.descriptor, voter
            else:
                self._trouble = "no node knows of its slice"
            self._tried = []
            self._rounds += 1
            if route is None or self._rounds % 3 == 0:
                self._routes.search(point, thorough=True)
            await asyncio.sleep(min(0.002 * 2 ** min(self._rounds, 6), 0.1, self.left_s))
        lacking = "none" if self._need is Need.NEAREST else "no majority"
        raise Failure(
            "unavailable", f"{lacking} of this key's replicas answered ({self._trouble}); try again"
        )

    async def wait_for_same_target(self) -> None:
        self._tried.pop()
        await asyncio.sleep(min(0.02, self.left_s))

    def relayed_to(self, peer: Peer) -> list[str]:
        """The leaders that `peer` may stand in for."""
        if self._need is Need.LEADER and self._descriptor:
            return self._forwarder.unreached_by_way_of(peer, self._descriptor)
        return []

    async def call(self, peer: Peer, request: Message, late_s: float) -> Message:
        """The peer's reply, whatever it is. Raises `Unreachable`; before `late_s`, only if the link fails."""
        if peer.id != self._peers.me.id:
            self._host.counters["forwards"] += 1
        unreached = [] if isinstance(request, Find) else self.relayed_to(peer)
        if unreached and self._point:
            request = Relay.of(request, self._point, unreached, self.left_s)
        try:
            on_late = partial(self._check_on, peer, [peer.id, *unreached])
            reply = await self._peers.call(peer, request, Message, self.left_s, late_s, on_late)
        except Unreachable as error:
            self._trouble = str(error)
            self._forwarder.suspect(peer.id)
            # A cached route may name only nodes that are gone, and then none of them will ever correct it.
            if self._point and not self._routes.replica_at(self._point):
                self._routes.search(self._point, thorough=True)
            raise
        self._forwarder.acquit(peer.id)
        if isinstance(reply, Unrelayed):
            self._trouble = reply.reason
            raise Unreachable(reply.reason, True)
        if isinstance(reply, Described):
            self._trouble = f"{peer.address} cannot serve it now"
            if reply.route:
                self._routes.learn(reply.route)
        return reply

    def _check_on(self, peer: Peer, leaders: list[str], reply: asyncio.Future[Message]) -> None:
        """End the wait for a late `reply` if the peer is silent, or needs a leader not in `leaders`."""

        def judge(asked: asyncio.Future[Described]) -> None:
            if reply.done():
                return
            if asked.exception():
                self._given_up_on.append(peer.id)
                reply.set_exception(Unreachable(f"{peer.address}: no answer in time", True))
            elif self._need is Need.LEADER and (
                (route := asked.result().route) is None or route.leader not in leaders
            ):
                reply.set_exception(Unreachable(f"{peer.address} no longer leads", True))
            else:
                self._host.counters["late_requests_awaited"] += 1

        if self._point:
            timeout_s = _SIGN_OF_LIFE_S * (1 + self._given_up_on.count(peer.id))
            asked = self._peers.call(peer, Find(self._point), Described, timeout_s)
            asked.add_done_callback(partial(self._host.run, judge))
