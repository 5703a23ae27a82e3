"""The slice's side of a read: what a replica does when this node or another asks it.

Each request is answered with its result or with `Described`, which says where to try instead. So is one that
meets a damaged record.

A transaction may be acknowledged while some of its writes are only prepared. So a linearizable read waits for
those that were prepared when it arrived, if they are of its keys. It also waits while a lock keeps one of its
keys from expiring. If it hides a key whose deadline has passed, it has that removed before it answers, so
that no later version shows the key.

A read at a version has the slice closed at that, and waits for the parts that may still commit up to it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.items import Items, in_unix_time
from kvstore.contents.labels import label, labels_of
from kvstore.contents.locks import Prepared
from kvstore.contents.paging import STEP_BYTES, STEP_ROWS, Pager
from kvstore.contents.past import PastRows
from kvstore.contents.pins import PinnedRows
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Key, Point, Span
from kvstore.operations import Failure, Page, Scan, View, version_in
from kvstore.peers import LATE_S, DataMessage, Message, Peers
from kvstore.placement.traffic import Traffic
from kvstore.records import is_live
from kvstore.serving.forwarding import Refused
from kvstore.serving.lock_queue import LockQueue
from kvstore.serving.moments import Moments
from kvstore.slices.descriptor import Described
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.store.ahead import KEYS_AT_ONCE

M = TypeVar("M", bound=Message)

_REPLY_BYTES = 4 << 20
#: Readers that catch up together would all have their values in memory at once, before any limit on queues
#: sees them.
_BURST_BYTES = 16 << 20
_UNDONE = "a %s has undone changes of these keys at that version or since; read them anew at now"
SNAPSHOT_GONE = Refused(
    "snapshot_gone", "the snapshot has run out, was let go, or was dropped for want of room; take another"
)


class Read(DataMessage, frozen=True):
    #: In key order.
    keys: list[Key]
    stale: bool
    view: View = b""


class Records(DataMessage, frozen=True):
    #: For the first of the keys, and as many more as lie in the slice and fit.
    records: list[bytes | None]


class ReadPage(Message, frozen=True):
    scan: Scan


class PageRead(DataMessage, frozen=True):
    page: Page


class Readable(NamedTuple):
    """A replica that is up to date, until the next turn of the loop."""

    replica: Replica
    #: The keys that it serves.
    span: Span
    #: The time to expire them by.
    now_us: int
    offset_us: int
    #: If a snapshot or a version is being read; and that version, unless it is a snapshot.
    pinned: PinnedRows | PastRows | None = None
    version: int | None = None


class Look(NamedTuple, Generic[M]):
    """What a read has found."""

    reply: M
    #: What that rests on. None if no lock could matter.
    read: Footprint | None
    #: The keys that it has hidden, since their deadlines have passed.
    overdue: Sequence[bytes] = ()


def _holds_up(part: Prepared, read: Footprint, ready: Readable, earlier: set[bytes]) -> bool:
    if ready.version is not None:
        return part.may_change(read, ready.version)
    return (part.attempt in earlier or part.is_due(ready.now_us)) and part.blocks(read, ready.now_us)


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
        moments: Moments,
    ) -> None:
        self._moments = moments
        self._traffic = traffic
        self._host = host
        self._peers = peers
        self._contents = contents
        self._items = contents.items
        self._locks = contents.locks
        self.pace = contents.reading
        self.ahead = contents.ahead
        self._replicas = replicas
        self._routes = routes
        self._queue = queue
        self._burst_bytes = 0

    def listen(self) -> None:
        self._peers.handle(Read, lambda sender, read: self.read(read))
        self._peers.handle(ReadPage, lambda sender, request: self.read_page(request.scan))

    async def readable(self, point: Point, stale: bool = False) -> Readable | None:
        """The replica of `point`, once it has caught up; or None if there is none here that can."""
        replica = self._replicas.containing(point)
        if replica is None or not (stale or await replica.reads.catch_up()):
            return None
        ready = await self.in_its_turn(replica, stale)
        return ready if ready and point.is_in(ready.span) else None

    async def in_its_turn(self, replica: Replica, stale: bool = False) -> Readable | None:
        """A replica that has caught up, once readers may use the disk again."""
        if self.pace.is_spent() and not await self.pace.turn():
            return None
        if (span := replica.serving) is None:  # Waiting may have split, frozen or ended it.
            return None
        state = replica.known_state
        return Readable(
            replica, span, max(state.clock_us, replica.now_us()) if stale else state.clock_us, state.offset_us
        )

    def fetch(self, keys: list[bytes]) -> tuple[list[bytes], asyncio.Future[None] | None]:
        """As `ReadAhead.keys`. A disk that is behind is asked for no more, so then no key counts as here."""
        return (keys, None) if self.ahead.is_behind else self.ahead.keys(self._items.table, keys)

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

    def is_overdue(self, key: bytes, ready: Readable) -> bool:
        """For a key that `record` has not found."""
        return self._items.has_deadlines and not ready.pinned and self._items.table.get(key) is not None

    async def read(self, read: Read) -> Records | Described | Refused:
        if self.ahead.is_cold and read.keys and (replica := self._replicas.at(read.keys[0])):
            span = replica.descriptor.span
            read = Read([key for key in read.keys[:KEYS_AT_ONCE] if key in span], read.stale, read.view)
            fetched = self.fetch(read.keys)[1]
            if fetched is None or not await self.ahead.in_time(fetched):
                return self._routes.describe(Point(read.keys[0]))
            if read.view:
                labels = [label(key, b"\xff") for key in read.keys]
                await self.ahead.in_time(self.ahead.keys(self._contents.past.replaced.table, labels)[1])

        def look(ready: Readable) -> Look[Records]:
            records: list[bytes | None] = []
            size, waits_for_locks = 0, self._locks.rows and (read.view or not read.stale)
            for key in read.keys:
                # A key that may have to wait is read by itself, so that it holds up no other.
                if (
                    key not in ready.span
                    or size >= _REPLY_BYTES
                    or (records and self.pace.is_spent())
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
            absent = [key for key, record in zip(read.keys, records, strict=False) if record is None]
            overdue = [key for key in absent if self.is_overdue(key, ready)]
            return Look(Records(records), Footprint(read.keys[:1]) if waits_for_locks else None, overdue)

        first, last = (read.keys[0], read.keys[-1]) if read.keys else (b"", b"")
        return await self.serve(Point(first), look, Span(first, last + b"\0"), read.view, read.stale)

    async def read_page(self, scan: Scan) -> PageRead | Described | Refused:
        def look(ready: Readable) -> Look[PageRead]:
            page = self.pager(ready).page(scan, ready.span, ready.now_us)
            self._traffic.note_scan(page.rows[0][0] if page.rows else ready.span.start)
            self._note_read(sum(map(len, map(itemgetter(1), page.rows))))
            if offset_us := ready.offset_us:
                page = Page([(key, in_unix_time(record, offset_us)) for key, record in page.rows], page.rest)
            if not (self._locks.rows or self._items.has_deadlines):
                return Look(PageRead(page), None)
            return self.of_range(PageRead(page), page.covered(scan) & ready.span, ready)

        point = Point.first_of(scan.span, scan.reverse)
        if self.ahead.is_cold and not await self._fetch_page(scan, point):
            return self._routes.describe(point)
        return await self.serve(point, look, scan.span, scan.view, scan.stale)

    async def _fetch_page(self, scan: Scan, point: Point) -> bool:
        """False if the disk is too far behind."""
        ahead, replica = self.ahead, self._replicas.containing(point)
        if replica is None or ahead.is_behind:
            return False
        # A listing leaps over its groups, so there is no telling which rows it will come to.
        span, limit = scan.span & replica.descriptor.span, 1 if scan.delimiter else min(scan.limit, STEP_ROWS)
        max_bytes = STEP_BYTES if scan.keys_only else min(scan.max_bytes, STEP_BYTES)
        fetches = [ahead.rows(self._items.table, span, limit, max_bytes, scan.reverse)]
        if scan.view:
            past = self._contents.past.replaced.table
            fetches.append(ahead.rows(past, labels_of(span), limit, max_bytes, scan.reverse))
        return all([await ahead.in_time(fetched) for fetched in fetches])

    def of_range(self, reply: M, span: Span, ready: Readable) -> Look[M]:
        overdue = () if ready.pinned else self._items.overdue(span, ready.now_us)
        return Look(reply, Footprint(ranges=[span]), overdue)

    async def serve(
        self,
        point: Point,
        look: Callable[[Readable], Look[M]],
        span: Span = EVERYTHING,
        view: View = b"",
        stale: bool = False,
        since: int | None = None,
    ) -> M | Described | Refused:
        """`look` is called anew after each wait for a lock.

        If `view` is a version, the past of `span` must reach back to that, or without a break to `since`.
        """
        earlier: set[bytes] | None = None
        give_up_at, stale = 0.0, stale and not view
        with suppress(Damaged):
            while ready := await self.readable(point, stale):
                if self._burst_bytes > _BURST_BYTES:
                    await asyncio.sleep(0.001)
                    continue
                if view:
                    if not isinstance(viewed := await self._view(ready, point, span, view, since), Readable):
                        if viewed is None:
                            continue
                        return viewed
                    ready = viewed
                reply, read, overdue = look(ready)
                if stale or (view and ready.version is None):
                    return reply
                holder = None
                if read and (parts := self._locks.within(ready.replica.descriptor.span)):
                    if earlier is None:
                        earlier, give_up_at = (
                            {part.attempt for part in parts},
                            self._host.loop.time() + LATE_S,
                        )
                    holder = next((part for part in parts if _holds_up(part, read, ready, earlier)), None)
                if holder is None:
                    if overdue and ready.replica.known_state.keeps_past and not await self._removed(overdue):
                        break
                    return reply
                self._host.counters[
                    "reads_that_met_a_due_key" if holder.is_due(ready.now_us) else "reads_that_met_a_lock"
                ] += 1
                if not await self._queue.wait(self._queue.change_of(holder), give_up_at):
                    break
        return self._routes.describe(point)

    async def _removed(self, overdue: Sequence[bytes]) -> bool:
        self._host.counters["reads_that_removed_a_key"] += 1
        return await self._moments.close(Point(overdue[0]), 0, list(overdue))

    async def _view(
        self, ready: Readable, point: Point, span: Span, view: View, since: int | None
    ) -> Readable | Described | Refused | None:
        """`ready` as of `view`, without a pause. Otherwise None if it is worth another look."""
        if (version := version_in(view)) is None:
            return self._pinned(ready, point, view) or SNAPSHOT_GONE
        state, history, span = ready.replica.known_state, self._contents.history, span & ready.span
        if not state.keeps_past:
            return self._routes.describe(point)
        first, oldest = version if since is None else since, history.oldest(span)
        if first < oldest:
            ago_s = max(0, ready.replica.now_us() - state.time_of(oldest)) // 10**6
            message = f"the past of these keys reaches back only to version {oldest}, about {ago_s:,} s ago"
            return Refused("history_lost", message, oldest)
        if undone := [
            each for each in history.undoings_of(span) if each.after_us < version and first < each.until_us
        ]:
            return Refused("history_lost", _UNDONE % "recovery", max(each.until_us for each in undone))
        try:
            if (outages := history.outages_at(span, first)) and not self._moments.has_cleared(first):
                if await self._moments.is_of_this_past(first):
                    return None
                return Refused("history_lost", _UNDONE % "restore", max(each.until_us for each in outages))
            if state.version < version:
                await self._moments.vouch(version, "that version")
                return None if await self._moments.close(point, version, []) else self._routes.describe(point)
        except Failure as failure:
            return Refused("bad_request" if failure.code == "bad_request" else "unavailable", failure.message)
        return self._at(ready, ready.span, version)

    def _at(self, ready: Readable, span: Span, version: int) -> Readable:
        """No time is known to it, since a key is in the past until it is removed."""
        rows = PastRows(self._items.table, self._contents.past, version, ready.offset_us)
        return Readable(ready.replica, span, 0, 0, rows, version)

    def pager(self, ready: Readable) -> Pager | Items:
        return Pager(ready.pinned, self.pace) if ready.pinned else self._items

    def _note_read(self, size: int) -> None:
        """After each burst, reads wait until its replies have left."""
        self._burst_bytes += size
        if self._burst_bytes > _BURST_BYTES >= self._burst_bytes - size:
            self._host.later(0.001, setattr, self, "_burst_bytes", 0)

    def _pinned(self, ready: Readable, point: Point, name: bytes) -> Readable | None:
        now_us = max(ready.now_us, ready.replica.now_us())
        for pin in self._contents.pins.within(ready.span):
            if pin.name == name and point.is_in(pin.span) and pin.until_us > now_us:
                if pin.version:
                    # A snapshot is handed out only once all its pins are set. Every part that is still
                    # prepared then commits above it, so no read of it waits.
                    return self._at(ready, pin.span & ready.span, pin.version)._replace(version=None)
                rows = PinnedRows(self._items.table, self._contents.saved, pin)
                return Readable(ready.replica, pin.span & ready.span, pin.at_us, pin.offset_us, rows)
        return None
