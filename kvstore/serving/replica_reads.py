"""The slice's side of a read: what a replica does when this node or another asks it.

Each request is answered with its result or with `Described`, which says where to try instead. So is one that
meets a damaged record.

A transaction may be acknowledged while some of its writes are only prepared. So a linearizable read waits for
those that were prepared when it arrived, if they are of its keys. It also waits while a lock keeps one of its
keys from expiring.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple, TypeVar

from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.items import Items, in_unix_time
from kvstore.contents.paging import Pager
from kvstore.contents.pins import PinnedRows
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Key, Point, Span
from kvstore.operations import Page, Scan
from kvstore.peers import LATE_S, DataMessage, Message, Peers
from kvstore.placement.traffic import Traffic
from kvstore.records import is_live
from kvstore.serving.forwarding import Refused
from kvstore.serving.lock_queue import LockQueue
from kvstore.slices.descriptor import Described
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

M = TypeVar("M", bound=Message)

_REPLY_BYTES = 4 << 20
#: Readers that catch up together would all have their values in memory at once, before any limit on queues
#: sees them.
_BURST_BYTES = 16 << 20
SNAPSHOT_GONE = Refused(
    "snapshot_gone", "the snapshot has run out, was let go, or was dropped for want of room; take another"
)


class Read(DataMessage, frozen=True):
    #: In key order.
    keys: list[Key]
    stale: bool
    snapshot: bytes = b""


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
    snapshot: bytes = b""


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
    offset_us: int
    #: If a snapshot is being read.
    pinned: PinnedRows | None = None


class ReplicaReads:
    """Serves reads from this node's replicas."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        contents: Contents,
        replicas: Replicas,
        routes: RouteCache,
        queue: LockQueue,
        traffic: Traffic,
    ) -> None:
        self._traffic = traffic
        self._host = host
        self._peers = peers
        self._contents = contents
        self._items = contents.items
        self._locks = contents.locks
        self._pace = contents.reading
        self._replicas = replicas
        self._routes = routes
        self._queue = queue
        self._burst_bytes = 0

    def listen(self) -> None:
        self._peers.handle(Read, lambda sender, read: self.read(read))
        self._peers.handle(ReadPage, lambda sender, request: self.read_page(request.scan))
        self._peers.handle(Count, lambda sender, count: self._count(count))

    async def readable(self, point: Point, stale: bool = False) -> Readable | None:
        """The replica of `point`, once it has caught up; or None if there is none here that can."""
        replica = self._replicas.containing(point)
        if replica is None or not (stale or await replica.reads.catch_up()):
            return None
        if self._pace.is_spent() and not await self._pace.turn():
            return None
        # Waiting may have split, frozen or ended it.
        if (span := replica.serving) is None or not point.is_in(span):
            return None
        state = replica.known_state
        return Readable(
            replica, span, max(state.clock_us, replica.now_us()) if stale else state.clock_us, state.offset_us
        )

    def is_locked(self, key: bytes) -> bool:
        """If not, `record` is all that a read of it takes."""
        parts = self._locks.rows
        return any(part.footprint.covers(key) for part in parts.values()) if parts else False

    def record(self, key: bytes, ready: Readable) -> bytes | None:
        self._traffic.note_read(key)
        record = (ready.pinned or self._items.table).get(key)
        if record is None or not is_live(record, ready.now_us):
            return None
        return in_unix_time(record, offset_us) if (offset_us := ready.offset_us) else record

    async def read(self, read: Read) -> Records | Described | Refused:
        def look(ready: Readable) -> tuple[Records, Footprint | None]:
            records: list[bytes | None] = []
            size, waits_for_locks = 0, self._locks.rows and not (read.stale or read.snapshot)
            for key in read.keys:
                # A key that may have to wait is read by itself, so that it holds up no other.
                if (
                    key not in ready.span
                    or size >= _REPLY_BYTES
                    or (records and self._pace.is_spent())
                    or (records and waits_for_locks and self.is_locked(key))
                ):
                    break
                try:
                    records.append(record := self.record(key, ready))
                except Damaged:
                    if not records:
                        raise
                    break
                size += len(record or b"")
            self._note_read(size)
            return Records(records), Footprint(read.keys[:1]) if waits_for_locks else None

        return await self._serve(Point(read.keys[0] if read.keys else b""), read.stale, read.snapshot, look)

    async def read_page(self, scan: Scan) -> PageRead | Described | Refused:
        def look(ready: Readable) -> tuple[PageRead, Footprint | None]:
            page = self._pager(ready).page(scan, ready.span, ready.now_us)
            self._traffic.note_read(page.rows[0][0] if page.rows else ready.span.start)
            self._note_read(sum(map(len, map(itemgetter(1), page.rows))))
            if offset_us := ready.offset_us:
                page = Page([(key, in_unix_time(record, offset_us)) for key, record in page.rows], page.rest)
            return PageRead(page), Footprint(ranges=[page.covered(scan)]) if self._locks.rows else None

        return await self._serve(Point.first_of(scan.span, scan.reverse), scan.stale, scan.snapshot, look)

    async def _count(self, count: Count) -> Counted | Described | Refused:
        def look(ready: Readable) -> tuple[Counted, Footprint]:
            span = count.span & ready.span
            keys, size, rest = self._pager(ready).count(span, ready.now_us)
            left = Span(rest.start, count.span.end) if rest else count.span.beyond(span)
            return Counted(keys, size, left), Footprint(ranges=[span])

        return await self._serve(Point(count.span.start), count.stale, count.snapshot, look)

    async def _serve(
        self,
        point: Point,
        stale: bool,
        snapshot: bytes,
        look: Callable[[Readable], tuple[M, Footprint | None]],
    ) -> M | Described | Refused:
        """`look` gives the reply, and what that rests on. It is called anew after each wait for a lock."""
        earlier: set[bytes] | None = None
        give_up_at = 0.0
        with suppress(Damaged):
            while ready := await self.readable(point, stale and not snapshot):
                if self._burst_bytes > _BURST_BYTES:
                    await asyncio.sleep(0.001)
                    continue
                if snapshot:
                    pinned = self._pinned(ready, point, snapshot)
                    return look(pinned)[0] if pinned else SNAPSHOT_GONE
                reply, read = look(ready)
                if stale or read is None:
                    return reply
                parts = self._locks.within(ready.span)
                if earlier is None:
                    earlier, give_up_at = {part.attempt for part in parts}, self._host.loop.time() + LATE_S
                parts = [part for part in parts if part.attempt in earlier or part.is_due(ready.now_us)]
                if not (holder := next((part for part in parts if part.blocks(read, ready.now_us)), None)):
                    return reply
                self._host.counters[
                    "reads_that_met_a_due_key" if holder.is_due(ready.now_us) else "reads_that_met_a_lock"
                ] += 1
                if not await self._queue.wait(self._queue.change_of(holder), give_up_at):
                    break
        return self._routes.describe(point)

    def _pager(self, ready: Readable) -> Pager | Items:
        return Pager(ready.pinned, self._pace) if ready.pinned else self._items

    def _note_read(self, size: int) -> None:
        """After each burst, reads wait until its replies have left."""
        self._burst_bytes += size
        if self._burst_bytes > _BURST_BYTES >= self._burst_bytes - size:
            self._host.later(0.001, setattr, self, "_burst_bytes", 0)

    def _pinned(self, ready: Readable, point: Point, name: bytes) -> Readable | None:
        now_us = max(ready.now_us, ready.replica.now_us())
        for pin in self._contents.pins.within(ready.span):
            if pin.name == name and point.is_in(pin.span) and pin.until_us > now_us:
                rows = PinnedRows(self._items.table, self._contents.saved, pin)
                return Readable(ready.replica, pin.span & ready.span, pin.at_us, pin.offset_us, rows)
        return None
