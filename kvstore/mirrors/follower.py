"""Keeping a mirror's keys up to date: a task for each slice copies what is missing, and pulls changes."""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress
from typing import TypeVar

from kvstore.contents.history import news_in
from kvstore.contents.mirrored import Mirrored
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Point, Span
from kvstore.mirrors.feed import AskChanges, AskItems, ChangesAre, ItemsAre
from kvstore.mirrors.recent import Recent
from kvstore.operations import Failure
from kvstore.peers import Peers
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.settings import Settings
from kvstore.slices.route_cache import RouteCache
from kvstore.store.store import Store
from kvstore.watches.subscriptions import LONG_POLL_S

log = logging.getLogger("kvstore.mirror")

_Reply = TypeVar("_Reply", ChangesAre, ItemsAre)

#: After a pull. Under load, changes then come in bursts, which cost the replica less.
_REST_S = 0.01
_RETRY_S = 0.25


class Follower:
    """Idle on a node that mirrors nothing, once it has swept what it may have mirrored before."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        peers: Peers,
        store: Store,
        mirrored: Mirrored,
        routes: RouteCache,
        forwarder: Forwarder,
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._store = store
        self._mirrored = mirrored
        self._routes = routes
        self._forwarder = forwarder
        self._unwanted = EVERYTHING.without(map(Span.of_prefix, settings.mirrors))
        #: The keys to mirror, in order and without overlaps.
        self.spans = EVERYTHING.without(self._unwanted)
        for span in self._unwanted:
            mirrored.forget(span)
        self.recent = Recent(host, settings, mirrored.seen)
        #: Those keys, cut where slices are.
        self.parts: dict[Span, asyncio.Task[None]] = {}
        self._current_at: dict[Span, float] = {}
        self._started_at = host.loop.time()

    @property
    def lag_s(self) -> float:
        """Since the part that is furthest behind was last known to have all changes."""
        now = self._host.loop.time()
        return max([now - self._current_at.get(part, self._started_at) for part in self.parts], default=0.0)

    def sweep(self) -> None:
        if self._unwanted and not self._store.congested and not self._sweep(self._unwanted[-1]):
            self._unwanted.pop()

    def tick(self) -> None:
        if self.spans:
            self.recent.trim()
            self._follow_slices()

    async def pull(self, span: Span, long_poll: bool, began_at: float | None = None) -> list[Span]:
        """Take the changes of the first slice of `span`. Returns the keys that were then up to date.

        Raises `Failure`.
        """
        mirrored, after = self._mirrored, self._mirrored.seen.within(span)
        if not (mirrored.has(span) and self._has_room()):
            return []
        request, long_poll_s = AskChanges(span, after, long_poll), (LONG_POLL_S + 1) * long_poll
        reply = await self._ask(request, ChangesAre, began_at, long_poll_s)
        if not mirrored.seen.is_at_least(after, span := reply.span):
            return []  # Meanwhile some of it was forgotten.
        try:
            if reply.records is not None:
                self._take(reply)
                return span.without(reply.unsettled)
        except Damaged:
            log.warning("mirrored keys are damaged, and are copied anew")
        else:
            if mirrored.seen.within(span) != after.within(span):
                return []  # Another pull has got further.
            log.warning("the changes to some mirrored keys are no longer kept, so those are copied anew")
        self._host.counters["mirrors_begun_again"] += 1
        mirrored.forget(span)
        self.recent.start_over(mirrored.seen)
        return []

    async def _ask(
        self,
        ask: AskChanges | AskItems,
        expected: type[_Reply],
        began_at: float | None = None,
        long_poll_s: float = 0.0,
    ) -> _Reply:
        known = self._routes.find(point := Point(ask.span.start))
        reply = await self._forwarder.ask(point, ask, expected, Need.CURRENT, began_at, long_poll_s)
        # The reply follows a read index, so only a restore makes it older than what was known before.
        if known and known.descriptor.generation > reply.route.descriptor.generation:
            self._routes.forget(known.descriptor)
        self._routes.learn(reply.route)
        return reply

    def _take(self, reply: ChangesAre) -> None:
        """Pulls overlap, so some of it may be old."""
        mirrored, span = self._mirrored, reply.span
        # A cursor from before then may be of an undone past, which only a replica can tell.
        self.recent.lost.advance(span, reply.resumed_us)
        for clock_us, changes in reply.records or ():
            mirrored.apply(changes := news_in(changes, clock_us, span, mirrored.seen))
            self.recent.append(clock_us, span, changes)
        mirrored.advance(span, reply.through_us, reply.unsettled)

    def _follow_slices(self) -> None:
        wanted = []
        for span in self.spans:
            rest: Span | None = span
            while rest is not None:
                route = self._routes.find(Point(rest.start))
                wanted.append(rest & route.descriptor.span if route else rest)
                rest = rest.beyond(wanted[-1])
        if wanted != list(self.parts):
            old = self.parts
            self.parts = {
                part: old.pop(part) if part in old else self._host.spawn(self._keep(part)) for part in wanted
            }
            self._current_at = {
                part: min(
                    [at for each, at in self._current_at.items() if each.overlaps(part)],
                    default=self._started_at,
                )
                for part in wanted
            }
            for task in old.values():
                task.cancel()

    async def _keep(self, part: Span) -> None:
        """What has been copied is followed meanwhile, so a copy may take longer than history is kept."""
        while True:
            pause_s = _RETRY_S
            with suppress(Failure, Damaged):
                gap = self._mirrored.first_gap(part)
                copied = Span(part.start, gap.start) if gap else part
                if not copied.empty and await self.pull(copied, long_poll=not gap) and not gap:
                    self._current_at[part] = self._host.loop.time()
                if gap and self._has_room():
                    await self._copy(gap)
                pause_s = _REST_S if self._has_room() else pause_s
            await asyncio.sleep(pause_s)

    async def _copy(self, gap: Span) -> None:
        if self._sweep(gap):
            return await self._store.checkpointed()
        reply = await self._ask(AskItems(gap), ItemsAre)
        if self._mirrored.seen.throughout(reply.span) == 0 and not self._sweep(reply.span):
            self._host.counters["mirror_pages_copied"] += 1
            self._mirrored.fill(reply.span, reply.rows, reply.clock_us, reply.unsettled)
            self.recent.lost.advance(reply.span, reply.clock_us)

    def _sweep(self, gap: Span) -> bool:
        return self._mirrored.sweep(gap, self._settings.chunk_rows, 8 * self._settings.chunk_bytes)

    def _has_room(self) -> bool:
        """The last quarter is left to the node's replicas, whose writes must not fail for a mirror."""
        store = self._store
        return (
            store.room_bytes > 0
            and not store.congested
            and not (self._settings.weight and store.used_bytes > 0.75 * store.capacity_bytes)
        )
