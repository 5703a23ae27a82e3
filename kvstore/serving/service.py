"""The slice's side of a read: what a replica does when a router, here or elsewhere, asks it.

Each request is answered with its result or with `Described`, which says where to try instead.
"""

from __future__ import annotations

from typing import ClassVar

from kvstore.contents.items import is_live
from kvstore.host import Lane
from kvstore.keys import Key, Point, Span
from kvstore.operations import Page, Scan
from kvstore.peers import Message, Peer
from kvstore.replication.descriptor import Described
from kvstore.replication.directory import Directory
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas

_REPLY_BYTES = 4 << 20


class Bulky(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA


class Read(Bulky, frozen=True):
    #: In key order.
    keys: list[Key]
    stale: bool


class Records(Bulky, frozen=True):
    #: For the first of the keys, and as many more as lie in the slice and fit.
    records: list[bytes | None]


class ReadPage(Message, frozen=True):
    scan: Scan


class PageRead(Bulky, frozen=True):
    page: Page


class Count(Message, frozen=True):
    span: Span
    stale: bool


class Counted(Message, frozen=True):
    keys: int
    size: int
    rest: Span | None


class Service:
    def __init__(self, replicas: Replicas, directory: Directory) -> None:
        self.replicas = replicas
        self.describe = directory.describe
        self._host = replicas.host
        self.items = replicas.contents.items
        replicas.peers.handle(Read, lambda sender, read: self.read(read))
        replicas.peers.handle(ReadPage, self._read_page)
        replicas.peers.handle(Count, self._count)

    async def readable(self, point: Point, stale: bool = False) -> tuple[Replica, Span, int] | None:
        """The replica of `point`, once up to date; the keys that it serves; and the time to expire by."""
        replica = self.replicas.holding(point)
        if replica is None or not (stale or await replica.reads.catch_up()):
            return None
        # Catching up may have split, frozen or ended it.
        if (span := replica.serving) is None or not point.is_in(span):
            return None
        clock_us = replica.known_state.clock_us
        return replica, span, max(clock_us, self._host.wall_us()) if stale else clock_us

    def record(self, key: bytes, now_us: int) -> bytes | None:
        record = self.items.table.get(key)
        return record if record is not None and is_live(record, now_us) else None

    async def read(self, read: Read) -> Records | Described:
        point = Point(read.keys[0] if read.keys else b"")
        if (ready := await self.readable(point, read.stale)) is None:
            return self.describe(point)
        _, span, now_us = ready
        records: list[bytes | None] = []
        size = 0
        for key in read.keys:
            if key not in span or size >= _REPLY_BYTES:
                break
            records.append(record := self.record(key, now_us))
            size += len(record or b"")
        return Records(records)

    async def _read_page(self, sender: Peer, request: ReadPage) -> PageRead | Described:
        scan = request.scan
        point = Point.first_of(scan.span, scan.reverse)
        if (ready := await self.readable(point, scan.stale)) is None:
            return self.describe(point)
        return PageRead(self.items.page(scan, ready[1], ready[2]))

    async def _count(self, sender: Peer, count: Count) -> Counted | Described:
        point = Point(count.span.start)
        if (ready := await self.readable(point, count.stale)) is None:
            return self.describe(point)
        _, span, now_us = ready
        keys, size, rest = self.items.count(count.span & span, now_us)
        return Counted(keys, size, Span(rest.start, count.span.end) if rest else count.span.beyond(span))
