"""The slice's side of a request: what a replica does when a router, here or elsewhere, asks it.

Each request is answered with its result or with `Described`, which means that nothing was done and
says where to try instead.
"""

from __future__ import annotations

import asyncio
from typing import ClassVar

from kvstore.contents.answers import label
from kvstore.contents.items import is_live
from kvstore.host import Lane
from kvstore.keys import Key, Point, Span
from kvstore.operations import Outcome, Page, Put, Scan, Write
from kvstore.peers import Message, Peer
from kvstore.replication.commands import Writes
from kvstore.replication.descriptor import Described
from kvstore.replication.directory import Directory
from kvstore.replication.replica import Fate, Replica
from kvstore.replication.replicas import Replicas
from kvstore.store import ROW_OVERHEAD

_REPLY_BYTES = 4 << 20


class Bulky(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA


class Propose(Bulky, frozen=True):
    #: In key order, and all of one slice.
    writes: list[Write]


class Written(Bulky, frozen=True):
    #: None for a put that was refused for want of room.
    outcomes: list[Outcome | None]


class Undecided(Message, frozen=True):
    """The writes are in the log, and it is not known whether they will be committed."""


class Busy(Message, frozen=True):
    """The leader has too much under way, and did nothing."""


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


def weight_of(write: Write) -> int:
    return ROW_OVERHEAD + len(write.key) + (len(write.value) if isinstance(write, Put) else 0)


class Service:
    def __init__(self, replicas: Replicas, directory: Directory) -> None:
        self.replicas = replicas
        self.describe = directory.describe
        self._host = replicas.host
        self.items = replicas.contents.items
        replicas.peers.handle(Propose, self._propose)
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

    def _propose(self, sender: Peer, request: Propose) -> Message | asyncio.Future[Message]:
        writes = request.writes
        point = Point(writes[0].key if writes else b"")
        replica = self.replicas.holding(point)
        leadership = replica.raft.leadership if replica else None
        if not (replica and leadership and replica.serving and writes and writes[-1].key in replica.serving):
            return self.describe(point)
        if leadership.congested or leadership.writes_held or self.replicas.store.congested:
            return Busy()
        fits = None
        if sum(map(weight_of, writes)) > leadership.room_bytes():
            fits = [not isinstance(write, Put) or self._was_answered(write) for write in writes]
            writes = [write for write, fit in zip(writes, fits, strict=True) if fit]
            if not writes:
                return Written([None] * len(fits))
        reply: asyncio.Future[Message] = self._host.loop.create_future()

        def decided(fate: list[Outcome] | Fate) -> None:
            if isinstance(fate, Fate):
                reply.set_result(Undecided() if fate is Fate.UNKNOWN else self.describe(point))
            elif fits is None:
                reply.set_result(Written(list(fate)))
            else:
                outcomes = iter(fate)
                reply.set_result(Written([next(outcomes) if fit else None for fit in fits]))

        replica.propose(Writes(writes), decided)
        return reply

    def _was_answered(self, put: Put) -> bool:
        """A repeat takes no room, and must get the answer that it got before."""
        return bool(put.request_id and self.replicas.contents.answers.recall(label(put.key, put.request_id)))
