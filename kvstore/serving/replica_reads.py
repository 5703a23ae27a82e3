"""The slice's side of a read: what a replica does when this node or another asks it.

Each request is answered with its result or with `Described`, which says where to try instead. So is one that
meets a damaged record.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

from kvstore.contents.items import Items, in_unix_time, is_live
from kvstore.keys import Key, Point, Span
from kvstore.operations import Page, Scan
from kvstore.peers import DataMessage, Message, Peer, Peers
from kvstore.slices.descriptor import Described
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.store.checksums import Damaged

_REPLY_BYTES = 4 << 20


class Read(DataMessage, frozen=True):
    #: In key order.
    keys: list[Key]
    stale: bool


class Records(DataMessage, frozen=True):
    #: For the first of the keys, and as many more as lie in the slice and fit.
    records: list[bytes | None]


class ReadPage(Message, frozen=True):
    scan: Scan


class PageRead(DataMessage, frozen=True):
    page: Page


class Count(Message, frozen=True):
    span: Span
    stale: bool


class Counted(Message, frozen=True):
    keys: int
    size: int
    rest: Span | None


class Readable(NamedTuple):
    """A replica that is up to date, until the next turn of the loop."""

    replica: Replica
    #: The keys that it serves.
    span: Span
    #: The time to expire them by.
    now_us: int

    @property
    def offset_us(self) -> int:
        return self.replica.known_state.offset_us


class ReplicaReads:
    """Serves reads from this node's replicas."""

    def __init__(self, peers: Peers, items: Items, replicas: Replicas, routes: RouteCache) -> None:
        self._peers = peers
        self._items = items
        self._replicas = replicas
        self._routes = routes

    def listen(self) -> None:
        self._peers.handle(Read, lambda sender, read: self.read(read))
        self._peers.handle(ReadPage, lambda sender, request: self.read_page(request.scan))
        self._peers.handle(Count, self._count)

    async def readable(self, point: Point, stale: bool = False) -> Readable | None:
        """The replica of `point`, once it has caught up; or None if there is none here that can."""
        replica = self._replicas.holding(point)
        if replica is None or not (stale or await replica.reads.catch_up()):
            return None
        # Catching up may have split, frozen or ended it.
        if (span := replica.serving) is None or not point.is_in(span):
            return None
        clock_us = replica.clock_us
        return Readable(replica, span, max(clock_us, replica.now_us()) if stale else clock_us)

    def record(self, key: bytes, ready: Readable) -> bytes | None:
        record = self._items.table.get(key)
        if record is None or not is_live(record, ready.now_us):
            return None
        return in_unix_time(record, offset_us) if (offset_us := ready.offset_us) else record

    async def read(self, read: Read) -> Records | Described:
        point = Point(read.keys[0] if read.keys else b"")
        if (ready := await self.readable(point, read.stale)) is None:
            return self._routes.describe(point)
        records: list[bytes | None] = []
        size = 0
        with suppress(Damaged):
            for key in read.keys:
                if key not in ready.span or size >= _REPLY_BYTES:
                    break
                records.append(record := self.record(key, ready))
                size += len(record or b"")
        return Records(records) if records or not read.keys else self._routes.describe(point)

    async def read_page(self, scan: Scan) -> PageRead | Described:
        point = Point.first_of(scan.span, scan.reverse)
        if (ready := await self.readable(point, scan.stale)) is None:
            return self._routes.describe(point)
        try:
            page = self._items.page(scan, ready.span, ready.now_us)
        except Damaged:
            return self._routes.describe(point)
        if offset_us := ready.offset_us:
            page = Page([(key, in_unix_time(record, offset_us)) for key, record in page.rows], page.rest)
        return PageRead(page)

    async def _count(self, sender: Peer, count: Count) -> Counted | Described:
        point = Point(count.span.start)
        if (ready := await self.readable(point, count.stale)) is None:
            return self._routes.describe(point)
        _, span, now_us = ready
        try:
            keys, size, rest = self._items.count(count.span & span, now_us)
        except Damaged:
            return self._routes.describe(point)
        return Counted(keys, size, Span(rest.start, count.span.end) if rest else count.span.beyond(span))
