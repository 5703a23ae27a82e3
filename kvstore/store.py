"""Tables that show a write at once and bring it to disk later, many writes to a commit.

A flush always takes every change to the urgent tables, which hold what Raft must have on disk before it
speaks, and mostly just appends those to the disk's journal. The other tables can be rebuilt from the log,
so only now and then does a flush commit everything. The disk thus holds the whole state of one instant and
the log of a later one.
"""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from operator import attrgetter

from kvstore.host import Host
from kvstore.keys import Span
from kvstore.lineage import FlushCount
from kvstore.operations import Row
from kvstore.settings import QUICK_FLUSH_S, Settings
from kvstore_storage import FORMAT, Disk, DiskFailed, DiskFull, TableChanges

_URGENT = ("node", "ballots", "log")
_DEFERRED = ("slices", "items", "tally", "deadlines", "answers", "history", "arrivals", "horizon")
TABLES = _URGENT + _DEFERRED

#: What a row costs in memory, and in time, beyond its bytes.
ROW_OVERHEAD = 100
#: The log waits for each commit of everything, and so do the slowest requests, so those are kept small.
#: The size is drawn anew each time, or all replicas of a slice would stall at once and leave it no majority.
_DEFERRED_BYTES = 128 << 10, 384 << 10
_BACKLOG_BYTES = 48 << 20
_STALLED_S = 3.0
#: A disk that is not quick is timed this often, even if idle.
_RETIME_EVERY_S = 2.0
#: A byte that is put reaches the log, the history and the items.
_COPIES = 3
_FLUSHES = b"flushes"
_WAITING_BYTES = attrgetter("waiting_bytes")


class Table:
    """One ordered table: the disk's rows, overlaid by the changes that are not there yet."""

    def __init__(self, name: str, disk: Disk) -> None:
        self.name = name
        #: Each is told the key of every change.
        self.taps: list[Callable[[bytes], None]] = []
        self.waiting_bytes = 0
        self._disk = disk
        # All that the disk does not show yet; the part of that which no flush has taken; and its keys.
        self._overlay: dict[bytes, bytes | None] = {}
        self._waiting: dict[bytes, bytes | None] = {}
        self._sorted: list[bytes] = []
        self._unsorted: list[bytes] = []
        self._cleared: list[tuple[bytes, bytes]] = []

    def get(self, key: bytes) -> bytes | None:
        overlay = self._overlay
        return overlay[key] if key in overlay else self._disk.get(self.name, key)

    def put(self, key: bytes, value: bytes | None) -> None:
        """A `value` of None deletes."""
        if key not in self._overlay:
            self._unsorted.append(key)
        self._overlay[key] = self._waiting[key] = value
        self.waiting_bytes += ROW_OVERHEAD + len(key) + (len(value) if value else 0)
        for tap in self.taps:
            tap(key)

    def discard(self, start: bytes, end: bytes) -> None:
        """Delete `[start, end)` cheaply. Until everything is committed, reads may still show those rows."""
        self._cleared.append((start, end))
        for key in [key for key in self._waiting if start <= key < end]:
            del self._waiting[key]

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]:
        """The first rows of `span`, and what is left of it. There may be no rows and yet something left."""
        rows, whole = self._disk.scan(self.name, span.start, span.end, reverse, limit, max_bytes)
        last = None if whole else rows[-1][0]
        if self._overlay and (keys := self._overlaid(span, limit + 1, reverse)):
            if last is not None:
                keys = [key for key in keys if (key >= last if reverse else key <= last)]
            if keys:
                rows, last = self._merge(rows, keys, last, limit, max_bytes, reverse)
        return rows, None if last is None else span.after(last, reverse)

    def walk(self, span: Span) -> Iterator[Row]:
        """Every row of a span that is known to be small, or of which few rows will be taken."""
        rest: Span | None = span
        limit = 4
        while rest is not None:
            rows, rest = self.scan(rest, limit, 1 << 20)
            limit = min(4 * limit, 1024)
            yield from rows

    def _overlaid(self, span: Span, limit: int, reverse: bool) -> list[bytes]:
        keys = self._sorted
        if len(self._unsorted) > 32:
            keys += self._unsorted
            keys.sort()
        else:
            for key in self._unsorted:
                insort(keys, key)
        self._unsorted.clear()
        low = bisect_left(keys, span.start)
        high = len(keys) if span.end is None else bisect_left(keys, span.end)
        return keys[max(low, high - limit) : high][::-1] if reverse else keys[low : min(high, low + limit)]

    def _merge(
        self,
        rows: list[Row],
        keys: list[bytes],
        last: bytes | None,
        limit: int,
        max_bytes: int,
        reverse: bool,
    ) -> tuple[list[Row], bytes | None]:
        """`rows` as changed at `keys`, and the last key looked at if that was not the end."""
        merged: dict[bytes, bytes | None] = dict(rows)
        for key in keys:
            merged[key] = self._overlay[key]
        order = sorted(merged, reverse=reverse)
        if len(order) > limit:
            del order[limit:]
            last = order[-1]
        rows = []
        for key in order:
            if (value := merged[key]) is not None:
                if max_bytes <= 0:
                    return rows, rows[-1][0]
                rows.append((key, value))
                max_bytes -= len(key) + len(value)
        return rows, last

    @property
    def changed(self) -> bool:
        return bool(self._waiting or self._cleared)

    def take_changes(self) -> TableChanges:
        waiting = self._waiting
        changes = TableChanges(self.name, self._cleared, [(key, waiting[key]) for key in sorted(waiting)])
        self._waiting, self._cleared, self.waiting_bytes = {}, [], 0
        return changes

    def changes_stored(self) -> None:
        self._overlay = dict(self._waiting)
        self._sorted, self._unsorted = [], list(self._waiting)


class Store:
    """A node's tables, the flushing of their changes, and the account of its room."""

    def __init__(self, host: Host, disk: Disk, settings: Settings) -> None:
        self.tables = {name: Table(name, disk) for name in TABLES}
        #: Each may add changes of its own just before a commit of everything.
        self.before_everything: list[Callable[[], None]] = []
        self.used_bytes = 0
        #: The most that this node may come to hold.
        self.capacity_bytes = 0
        #: How long a flush takes just now: the last one, or the median of the last three if that is more.
        self.flush_s = 0.0
        self._host = host
        self._disk = disk
        self._settings = settings
        self._urgent = [self.tables[name] for name in _URGENT]
        self._all = list(self.tables.values())
        self._after_urgent: list[Callable[[], None]] = []
        self._after_everything: list[Callable[[], None]] = []
        self._wanted = self._everything_wanted = self._running = self._closed = False
        #: Whether the next flush is to write even if no table has changed.
        self._forced = False
        self._began_at: float | None = None
        self._flush_times_s: deque[float] = deque(maxlen=3)
        self._flushed_at = self._everything_at = host.loop.time()
        #: Taken by flushes since the last commit of everything, and so still in the overlays.
        self._taken_bytes = 0
        self._defer_bytes = _DEFERRED_BYTES[1]
        self._unmeasured_bytes = self._growth_bytes = 0
        self._measured_at = 0.0
        self._flushes_begun = int(self.tables["node"].get(_FLUSHES) or b"0")
        self.flushes = FlushCount(self._flushes_begun + 1, self._flushes_begun)
        self._measure()

    def flush(self, done: Callable[[], None] | None = None, everything: bool = False) -> None:
        """Flush the urgent tables soon, or `everything`, and then call `done`."""
        if done:
            (self._after_everything if everything else self._after_urgent).append(done)
        self._everything_wanted |= everything
        self._wanted = True
        if not self._running:
            self._running = True
            self._host.soon(self._begin)

    async def flushed(self) -> None:
        """Wait until everything written so far is on disk."""
        done = self._host.loop.create_future()
        self.flush(lambda: None if done.done() else done.set_result(None), everything=True)
        await done

    def once_stored(self, done: Callable[[], None]) -> None:
        """Call `done` when everything written so far is on disk, without hurrying that."""
        self._after_everything.append(done)

    @property
    def in_newest_format(self) -> bool:
        return self._disk.format == FORMAT

    def raise_format(self) -> None:
        """Mark the directory soon, and before anything that is written from now on reaches it."""
        self._disk.raise_format()
        self._forced = True
        self.flush()

    async def count_flushes_from(self, count: int) -> None:
        """Go on as if this process had started after so many."""
        self._flushes_begun, self._forced = max(count, self._flushes_begun), True
        await self.flushed()
        self.flushes.first = self.flushes.now

    def close(self) -> None:
        """Start no more commits. What has not been flushed was promised to nobody."""
        self._closed = True

    def tick(self) -> None:
        now = self._host.loop.time()
        if now - self._everything_at >= self._settings.defer_s:
            self._everything_at = now
            if self._after_everything or self._taken_bytes or any(table.changed for table in self._all):
                self.flush(everything=True)
        if self.flush_s > QUICK_FLUSH_S and not self._running and now - self._flushed_at >= _RETIME_EVERY_S:
            self._forced = True
            self.flush()
        if now - self._measured_at >= 1:
            self._measure()

    @property
    def stalled_s(self) -> float:
        return 0.0 if self._began_at is None else self._host.loop.time() - self._began_at

    @property
    def stalled(self) -> bool:
        return self.stalled_s > _STALLED_S

    @property
    def congested(self) -> bool:
        """Whether so much waits for the disk that nothing more should be taken on."""
        return self._backlog_bytes() > _BACKLOG_BYTES

    @property
    def room_bytes(self) -> int:
        """How many more bytes of keys and values this node can take just now."""
        room = min(self.capacity_bytes - self.used_bytes, self._growth_bytes)
        return (room - self._unmeasured_bytes - self._backlog_bytes()) // _COPIES

    def _backlog_bytes(self) -> int:
        return self._taken_bytes + sum(map(_WAITING_BYTES, self._all))

    def _measure(self) -> None:
        self.used_bytes, freed, free = self._disk.usage()
        total = self.used_bytes + freed + free
        # A commit copies pages before it frees any, so even deleting needs room.
        headroom = max(min(total // 3, 128 << 20), min(total // 20, 2 << 30))
        self.capacity_bytes = min(total - headroom, self._settings.quota_bytes or total)
        # Freed pages may be too scattered to use, so what is under way must also fit by growing the file.
        self._growth_bytes = free - headroom // 4
        self._measured_at, self._unmeasured_bytes = self._host.loop.time(), 0

    def _begin(self) -> None:
        if self._closed:
            return
        waiters, self._after_urgent = self._after_urgent, []
        everything = self._everything_wanted or self._backlog_bytes() >= self._defer_bytes
        if everything:
            self._defer_bytes = self._host.random.randint(*_DEFERRED_BYTES)
            for prepare in self.before_everything:
                prepare()
            waiters += self._after_everything
            self._after_everything, self._everything_at = [], self._host.loop.time()
        self._wanted = self._everything_wanted = False
        due = self._all if everything else self._urgent
        if any(table.changed for table in due) or self._forced or (everything and self._taken_bytes):
            self._flushes_begun += 1
            self.tables["node"].put(_FLUSHES, b"%d" % self._flushes_begun)
            tables = [table for table in due if table.changed]
            self._taken_bytes += sum([ROW_OVERHEAD + table.waiting_bytes for table in tables])
            self._forced = False
            self._began_at = self._host.loop.time()
            self._write([table.take_changes() for table in tables], everything, waiters, self._flushes_begun)
        else:
            self._finish(waiters)

    def _write(
        self, changes: list[TableChanges], everything: bool, waiters: list[Callable[[], None]], number: int
    ) -> None:
        def written(failure: DiskFailed | None) -> None:
            if failure is None:
                self.flushes.now = number
                self._time_flush()
                if everything:
                    self._empty_overlays()
                self._finish(waiters)
            elif isinstance(failure, DiskFull):
                self._host.counters["commits_without_room"] += 1
                self._host.later(0.5, self._write, changes, everything, waiters, number)
            else:
                self._host.fail(failure)

        if not self._closed:
            (self._disk.commit if everything else self._disk.append)(
                changes, partial(self._host.run, written)
            )

    def _time_flush(self) -> None:
        times_s = self._flush_times_s
        times_s.append(self.stalled_s)
        self._host.observe("flush_seconds", times_s[-1])
        self.flush_s = max(times_s[-1], sorted(times_s)[len(times_s) // 2])
        self._began_at, self._flushed_at = None, self._host.loop.time()

    def _empty_overlays(self) -> None:
        for table in self._all:
            table.changes_stored()
        self._unmeasured_bytes += self._taken_bytes
        self._taken_bytes = 0
        if self._unmeasured_bytes > 1 << 19:
            self._measure()

    def _finish(self, waiters: list[Callable[[], None]]) -> None:
        for done in waiters:
            done()
        self._running = self._wanted
        if self._wanted:
            self._host.soon(self._begin)
