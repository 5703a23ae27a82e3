"""The replica's side of a mirror. It keeps nothing between requests."""

from __future__ import annotations

from contextlib import suppress

import msgspec

from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.history import Clocked
from kvstore.contents.items import in_unix_time
from kvstore.contents.version_map import VersionMap
from kvstore.damage import Damaged
from kvstore.keys import Natural, Point, Span
from kvstore.peers import DataMessage, Message, Peer, Peers
from kvstore.records import Row
from kvstore.serving.replica_reads import Readable, ReplicaReads
from kvstore.settings import Settings
from kvstore.slices.descriptor import Described, Route
from kvstore.slices.route_cache import RouteCache
from kvstore.watches.waiters import Waiters

_MOST_DUE = 64


class AskItems(Message, frozen=True):
    span: Span


class ItemsAre(DataMessage, frozen=True):
    route: Route
    #: The first part of what was asked for. `rows` are all its keys, with any that are due to expire.
    span: Span
    rows: list[Row]
    clock_us: Natural
    #: As in `ChangesAre`.
    unsettled: list[Span]


class AskChanges(Message, frozen=True):
    span: Span
    after: VersionMap
    #: Whether to wait for a change, if there is none.
    long_poll: bool


class ChangesAre(DataMessage, frozen=True):
    route: Route
    #: The slice's part of what was asked for.
    span: Span
    #: None if some are gone.
    records: list[Clocked] | None
    through_us: Natural = 0
    #: Keys of which these changes may not tell the present state.
    unsettled: list[Span] = msgspec.field(default_factory=list)
    #: The end of the latest outage that they pass over, or zero.
    resumed_us: Natural = 0


class Feed:
    """Answers mirrors from this node's replicas."""

    def __init__(
        self,
        settings: Settings,
        peers: Peers,
        contents: Contents,
        routes: RouteCache,
        reads: ReplicaReads,
        waiters: Waiters,
    ) -> None:
        self._settings = settings
        self._peers = peers
        self._contents = contents
        self._routes = routes
        self._reads = reads
        self._waiters = waiters

    def listen(self) -> None:
        self._peers.handle(AskItems, self._tell_items)
        self._peers.handle(AskChanges, self._tell_changes)

    async def _tell_items(self, sender: Peer, ask: AskItems) -> ItemsAre | Described:
        point, settings = Point(ask.span.start), self._settings
        with suppress(Damaged):
            if ready := await self._reads.readable(point):
                span = ask.span & ready.span
                rows, rest = self._contents.items.table.scan(span, settings.chunk_rows, settings.chunk_bytes)
                rows = [(key, in_unix_time(record, ready.offset_us)) for key, record in rows]
                covered = Span(span.start, rest.start if rest else span.end)
                return ItemsAre(
                    ready.replica.route, covered, rows, ready.replica.version, self._unsettled(covered, ready)
                )
        return self._routes.describe(point)

    async def _tell_changes(self, sender: Peer, ask: AskChanges) -> ChangesAre | Described:
        point = Point(ask.span.start)
        with suppress(Damaged):
            ready = await self._reads.readable(point)
            if ready and (reply := self._changes(ask, ready)).records == [] and ask.long_poll:
                if reply.span != ask.span or reply.through_us != ready.replica.version:
                    return reply
                await self._waiters.wait(reply.span, 0.1 if reply.unsettled else None)
                ready = await self._reads.readable(point)
                reply = self._changes(ask, ready) if ready else reply
            if ready:
                return reply
        return self._routes.describe(point)

    def _changes(self, ask: AskChanges, ready: Readable) -> ChangesAre:
        span, history, route = ask.span & ready.span, self._contents.history, ready.replica.route
        version = ready.replica.version
        if span.empty or not history.can_follow(span, ask.after, version):
            return ChangesAre(route, span, None)
        records, through = history.records(span, ask.after, version, ready.offset_us)
        unsettled = self._unsettled(span, ready) if through == version else [span]
        return ChangesAre(route, span, records, through, unsettled, history.resumed_at(span, through))

    def _unsettled(self, span: Span, ready: Readable) -> list[Span]:
        due, more = self._contents.items.due(0, ready.now_us, _MOST_DUE)
        if more:
            return [span]
        parts, read = self._contents.locks.within(ready.span), Footprint(ranges=[span])
        locked = [part.span & span for part in parts if part.blocks(read, ready.now_us)]
        return locked + [Span(key, key + b"\0") for key, _ in due if key in span]
