"""A leader's side of reading the past: saying which version a moment is, and closing its slice at one."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.items import MOST_OVERDUE
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.peers import LATE_S, Done, Message, Peer, Peers
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.moments import AskMoment, AskToClose, MomentIs
from kvstore.serving.replica_reads import Look, ReplicaReads
from kvstore.slices.commands import Expire
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.slice_time import SLACK_US
from kvstore.slices.timekeeping import OFFSET_TOLERANCE_US
from kvstore.store.table import ROW_OVERHEAD


class _Wish(NamedTuple):
    replica: Replica
    version: int
    overdue: list[bytes]
    granted: asyncio.Future[bool]


def version_then(contents: Contents, span: Span, version: int) -> int:
    """A version in an outage is none of this slice's. The last one before it names the same state."""
    undoings, outages = contents.history.undoings_of(span), contents.history.outages_at(span, version)
    if span.without(each.span for each in outages if each not in undoings):
        return version
    return max(each.after_us for each in outages)


@dataclass(eq=False, repr=False)
class Closing:
    """Acts for the slices that this node leads. All who wait for one slice share an entry."""

    _host: Host
    _peers: Peers
    _contents: Contents
    _replicas: Replicas
    _routes: RouteCache
    _reads: ReplicaReads

    def __post_init__(self) -> None:
        self._coalescer = Coalescer(self._host, self._grant)

    def listen(self) -> None:
        self._peers.handle(AskMoment, self._tell_moment)
        self._peers.handle(AskToClose, self._answer)

    @if_damaged(False)
    async def remove_overdue(self, replica: Replica, span: Span) -> bool:
        """Those keys of `span` whose deadlines have passed by now. False if that takes long, or fails."""
        now_us, give_up_at = max(replica.clock_us, replica.now_us()), self._host.loop.time() + 3 * LATE_S
        revision, rest = replica.revision, None
        while self._host.loop.time() < give_up_at:
            due, rest = self._contents.items.due(0, now_us, MOST_OVERDUE, rest)
            if (keys := [key for key, _ in due if key in span]) and not await self._close(replica, 0, keys):
                return False
            if rest is None:
                return replica.revision == revision
            await asyncio.sleep(0)
        return False

    def _led_at(self, point: Point) -> Replica | None:
        replica = self._replicas.containing(point)
        is_led = replica and replica.leadership and replica.serving and replica.now_us()
        return replica if replica and is_led and replica.known_state.keeps_past else None

    async def _answer(self, sender: Peer, ask: AskToClose) -> Message:
        replica = self._led_at(ask.point)
        closed = replica and await self._close(replica, ask.version, ask.overdue)
        # After a split, some of the keys are another slice's. The reader then begins again.
        if replica and closed and all(key in replica.descriptor.span for key in ask.overdue):
            return Done()
        return self._routes.describe(ask.point)

    async def _close(self, replica: Replica, version: int, overdue: list[bytes]) -> bool:
        if replica.version >= version and not overdue:
            return True
        wish = _Wish(replica, version, overdue, self._host.loop.create_future())
        self._coalescer.join(replica.id, wish, sum(map(len, overdue)) + ROW_OVERHEAD * len(overdue))
        return await wish.granted

    async def _grant(self, wishes: list[_Wish]) -> None:
        replica, version = wishes[0].replica, max(wish.version for wish in wishes)
        keys = sorted({key for wish in wishes for key in wish.overdue})
        leadership, granted = replica.leadership, False
        # An entry that meets damage gets stuck.
        if leadership and not leadership.congested and all(map(self._contents.items.table.is_readable, keys)):
            granted = replica.version >= version and not keys
            if not granted:
                self._host.counters["closing_entries"] += 1
                granted = not isinstance(await replica.decide(Expire(keys, version)), Fate)
        for wish in wishes:
            if not wish.granted.done():
                wish.granted.set_result(granted and wish.replica is replica)

    async def _tell_moment(self, sender: Peer, ask: AskMoment) -> Message:
        point = Point(ask.span.start)
        if (replica := self._led_at(point)) is None:
            return self._routes.describe(point)
        span, revision = ask.span & replica.descriptor.span, replica.revision
        waits_for = Footprint(ranges=[span]) if ask.settled else None
        if ask.close_at:
            is_current = await self._close(replica, ask.close_at, [])
        else:
            is_current = isinstance(await self._reads.serve(point, lambda _: Look(Done(), waits_for)), Done)
        if is_current and ask.settled:
            is_current = await self.remove_overdue(replica, span)
        if not (is_current and self._led_at(point) is replica and replica.revision == revision):
            return self._routes.describe(point)
        state, history = replica.known_state, self._contents.history
        then = None if ask.unix_us is None else self._version_at(replica, span, ask.unix_us)
        was_up = bool(span.without(each.span for each in history.outages_at(span, ask.doubted)))
        return MomentIs(
            span, state.version, state.version_at(replica.now_us()), history.oldest(span), then, was_up
        )

    def _version_at(self, replica: Replica, span: Span, unix_us: int) -> int | None:
        state, now_us = replica.known_state, replica.now_us()
        # The slice's offset is the majority's word, but is coarse. A wall clock that agrees with it is finer.
        offset_us = self._host.wall_us() - now_us
        if abs(offset_us - state.offset_us) > OFFSET_TOLERANCE_US:
            offset_us = state.offset_us
        if (time_us := unix_us - offset_us) > now_us + SLACK_US:
            return None
        return max(0, version_then(self._contents, span, state.version_at(time_us)))
