"""Reaching a leader through one of its followers, when the link to the leader itself is down.

    asking node   Relay        to another voter: the request, and the voters that do not answer me
    that voter    the request  to its leader, if that is one of them; otherwise it takes the request itself
                  the reply    back as it is; or `Unrelayed`, if the leader may have acted and has not said

A voter relays only to a leader that it has just heard, and never twice, so a request is still delivered at
most once.
"""

from __future__ import annotations

from typing import Any, ClassVar

import msgspec

from kvstore import gates
from kvstore.keys import Natural, Point
from kvstore.peers import (
    LATE_S,
    DataMessage,
    MalformedFrame,
    Message,
    Peer,
    Peers,
    Unreachable,
    decode_message,
)
from kvstore.slices.route_cache import RouteCache

_LONGEST_S = 3600.0


class Relay(DataMessage, frozen=True):
    since: ClassVar[int] = gates.RELAYING
    point: Point
    request: bytes
    unreached: list[str]
    timeout_ms: Natural

    @classmethod
    def of(cls, request: Message, point: Point, unreached: list[str], timeout_s: float) -> Relay:
        return cls(point, msgspec.msgpack.encode(request), unreached, max(0, int(timeout_s * 1000)))


class Unrelayed(Message, frozen=True):
    since: ClassVar[int] = gates.RELAYING
    reason: str


class Relayer:
    """The follower's side."""

    def __init__(self, peers: Peers, routes: RouteCache, counters: dict[str, int]) -> None:
        self._peers = peers
        self._routes = routes
        self._counters = counters

    def listen(self) -> None:
        self._peers.handle(Relay, self._pass_on)

    async def _pass_on(self, sender: Peer, relay: Relay) -> Message:
        replica, target = self._routes.replica_at(relay.point), self._peers.me
        if replica and replica.raft.leader in relay.unreached and replica.raft.hears_leader:
            target = replica.contact(replica.raft.leader) or target
        try:
            request = self._dated_for(target, decode_message(relay.request))
        except MalformedFrame:
            request = None
        if request is None or isinstance(request, Relay):
            return self._routes.describe(relay.point)
        self._counters["requests_relayed"] += target != self._peers.me
        timeout_s = min(relay.timeout_ms / 1000, _LONGEST_S)
        try:
            return await self._peers.call(target, request, Message, timeout_s, LATE_S)
        except Unreachable as error:
            return Unrelayed(str(error)) if error.maybe_delivered else self._routes.describe(relay.point)

    def _dated_for(self, target: Peer, request: Any) -> Message | None:
        """A write comes dated by this node's steady clock, and must leave dated by the leader's."""
        if not hasattr(request, "dated_ms") or target == self._peers.me:
            return request if isinstance(request, Message) else None
        clock = self._peers.clock
        dated_ms = clock.on_clock_of(target.id, clock.now() - clock.age_s(request.dated_ms))
        dated: Message = msgspec.structs.replace(request, dated_ms=dated_ms)
        return None if dated_ms is None else dated
