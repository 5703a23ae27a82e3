"""Bringing the tables' changes to disk, many writes to a flush.

A flush always takes every change to the urgent tables, which hold what Raft must have on disk before it
promises anything, and mostly just appends those to the disk's journal. The other tables can be rebuilt from
the log, so only now and then does a flush commit everything. The disk thus holds the whole state of one
instant and the log of a later one.

Nearly all those commits are *checkpoints*, which run beside the appends, so that the log does not wait for
them. The others keep the log from getting ahead of a change, such as a new descriptor. If the journal fills
in between, a checkpoint takes in the urgent tables alone. `flush_states` has the states of both.
"""

from __future__ import annotations

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter

import msgspec

from kvstore import periods
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.lineage import FlushCount
from kvstore.settings import QUICK_FLUSH_S, Settings
from kvstore.store.ahead import ReadAhead
from kvstore.store.checksums import CheckedRows, Damage
from kvstore.store.flush_states import Checkpoint, Event, Flush, after
from kvstore.store.pace import Pace
from kvstore.store.resident import ResidentTable, spare_name
from kvstore.store.table import ROW_OVERHEAD, Table
from kvstore_storage import CHECKED_FORMAT, Disk, DiskFailed, DiskFull, Done, TableChanges

log = logging.getLogger("kvstore.store")

_URGENT = ("node", "ballots", "log")
_DEFERRED = (
    "slices",
    "items",
    "tally",
    "deadlines",
    "answers",
    "history",
    "arrivals",
    "horizon",  # A row each for how far the past reaches, mirrors' progress, the settings and so on.
    "prepared",
    "decisions",
    "pins",
    "saved",
    "mirror",
    "past",
    "changes",
)
_RESIDENT = ("node", "ballots", "slices", "horizon")
#: All that a disk must have.
TABLES = (*_URGENT, *_DEFERRED, *map(spare_name, _RESIDENT))

#: A larger checkpoint writes fewer pages for each change, but the loop stands still while it is sorted.
#: That pays only in a large file, so it grows from the first size to the second with a share of the data.
#: Python holds many times these bytes, so under a limit on memory the second falls faster than other budgets.
_CHECKPOINT_BYTES = 3 << 20, 24 << 20
_CHECKPOINT_SHARE = 32
#: Until all rows have checksums, the log waits for each commit, so those are kept small.
#: The size is drawn anew each time, or all replicas of a slice would stall at once and leave it no majority.
_DEFERRED_BYTES = 128 << 10, 384 << 10
#: Beyond two checkpoints.
_BACKLOG_BYTES = 40 << 20
_BACKGROUND_BYTES = 24 << 20
_STALLED_S = 3.0
#: A byte that is put reaches the log and the items, and sends as much to the past.
_COPIES = 3
_FLUSHES = b"flushes"
_MOST_LEAP = 1 << 24
_SUMMING = b"summed below"
_MAX_DAMAGE = 64
_WAITING_BYTES = attrgetter("waiting_bytes")


def open_tables(
    disk: Disk, on_damage: Callable[[str, bytes], None]
) -> tuple[list[ResidentTable], list[Table]]:
    """The resident tables, and the others."""
    stored = {name: CheckedRows(name, disk, on_damage) for name in TABLES}
    resident = {name: ResidentTable(stored[name], stored[spare_name(name)], disk) for name in _RESIDENT}
    summing = resident["node"].decoded(_SUMMING, dict[str, bytes | None])
    large = [stored[name] for name in _URGENT + _DEFERRED if name not in resident]
    for rows in large:
        rows.summed_below = summing.get(rows.name) if summing else b""
    return list(resident.values()), list(map(Table, large))


class Store:
    """A node's tables, the flushing of their changes, and the account of its room."""

    def __init__(self, host: Host, disk: Disk, settings: Settings) -> None:
        #: The table, and a key near it, of each damage that reads have met and that is not mended yet.
        self.damage: dict[tuple[str, bytes], None] = {}
        self.resident, self.large = open_tables(disk, self._note_damage)
        self.tables: dict[str, Table] = {table.name: table for table in (*self.resident, *self.large)}
        self._excisions: list[Damage] = []
        #: Each may add changes of its own just before a commit of everything.
        self.before_everything: list[Callable[[], None]] = []
        self.used_bytes = self.file_bytes = 0
        #: Of keys and values that transactions have prepared, and may yet write.
        self.reserved_bytes = 0
        #: The most that this node may come to hold.
        self.capacity_bytes = 0
        #: How long a flush takes just now: the last one, or the median of the last three if that is more.
        self.flush_s = 0.0
        self._host = host
        self._disk = disk
        self._settings = settings
        #: For clients' reads.
        self.reading = self.new_pace()
        self.ahead = ReadAhead(host, disk)
        self._urgent = [self.tables[name] for name in _URGENT]
        self._deferred = [self.tables[name] for name in _DEFERRED]
        self._all = list(self.tables.values())
        #: Those that the last commit to begin takes in.
        self._committing = self._all
        self._after_urgent: list[Callable[[], None]] = []
        self._after_everything: list[Callable[[], None]] = []
        self._flush, self._checkpoint = Flush.IDLE, Checkpoint.IDLE
        #: Whether the flush that is wanted must take everything.
        self._everything_wanted = False
        #: When the checkpoint that is under way began, and what it has taken.
        self._checkpoint_at: float | None = None
        self._checkpoint_bytes = 0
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
        #: How much a checkpoint waits for.
        self._gathered_bytes = _CHECKPOINT_BYTES[0]
        leap = host.random.randrange(_MOST_LEAP)
        self.flushes = FlushCount.resume(self.tables["node"].get(_FLUSHES), leap)
        self._measure()

    def new_pace(self) -> Pace:
        return Pace(self._host, self._disk, self._settings.read_share_s)

    def flush(self, done: Callable[[], None] | None = None, everything: bool = False) -> None:
        """Flush the urgent tables soon, or `everything`, and then call `done`.

        With `everything`, no later change to the urgent tables reaches the disk before all the rest.
        """
        if done:
            (self._after_everything if everything else self._after_urgent).append(done)
        self._everything_wanted |= everything
        self._note(Event.WANTED)

    async def flushed(self) -> None:
        """Flush `everything`, and wait until it is on disk."""
        self.flush(everything=True)
        await self._stored()

    def checkpoint(self) -> None:
        """Commit everything soon, without holding up the log."""
        self._checkpoint = after(self._checkpoint, Event.WANTED)
        if self._checkpoint is Checkpoint.WANTED:
            self.flush()

    async def checkpointed(self) -> None:
        self.checkpoint()
        await self._stored()

    async def room_for_more(self) -> None:
        """For work in the background, which should leave most of the backlog to clients."""
        while self._backlog_bytes() > _BACKGROUND_BYTES:
            await self.checkpointed()
        if self._backlog_bytes() - self._checkpoint_bytes > _CHECKPOINT_BYTES[0]:
            self.checkpoint()

    def once_stored(self, done: Callable[[], None]) -> None:
        """Call `done` when everything written so far is on disk, without hurrying that."""
        self._after_everything.append(done)

    @property
    def format(self) -> int:
        return self._disk.format

    def raise_format(self, number: int) -> None:
        """Mark the directory soon, and before anything that is written from now on reaches it."""
        self._disk.raise_format(number)
        self._forced = True
        self.flush()

    async def count_flushes_from(self, count: int) -> None:
        """Go on as if this process had started after so many."""
        self.flushes.skip_to(count)
        self._forced = True
        await self.flushed()
        self.flushes.claim_all()

    def excise(self, damage: Damage) -> None:
        """Delete damaged rows with the next commit of everything, before it stores its changes."""
        self._excisions.append(damage)

    @property
    def lacks_checksums(self) -> bool:
        return any(table.summing_below is not None for table in self.large)

    def close(self) -> None:
        """Start no more commits. What has not been flushed was promised to nobody."""
        self._note(Event.CLOSED)

    def tick(self) -> None:
        now = self._host.loop.time()
        if now - self._everything_at >= self._settings.defer_s * self._gathered_bytes / _CHECKPOINT_BYTES[0]:
            self._everything_at = now
            if self._after_everything or self._taken_bytes or any(table.changed for table in self._all):
                self.checkpoint()
        if self._can_add_checksums() and self._flush is Flush.IDLE:
            self.flush(everything=True)
        if (
            self.flush_s > QUICK_FLUSH_S
            and self._flush is Flush.IDLE
            and now - self._flushed_at >= periods.TIME_A_SLOW_DISK
        ):
            self._forced = True
            self.flush()
        if now - self._measured_at >= periods.MEASURE_ROOM:
            self._measure()

    @property
    def stalled_s(self) -> float:
        """How long the oldest write that is under way has taken."""
        return max(self._since(self._began_at), self._since(self._checkpoint_at))

    def is_stalled(self, in_checkpoints: bool) -> bool:
        """Whether the log has waited too long for the disk; or, if that matters too, a checkpoint."""
        return (self.stalled_s if in_checkpoints else self._since(self._began_at)) > _STALLED_S

    @property
    def congested(self) -> bool:
        """Whether so much waits for the disk that nothing more should be taken on."""
        return self._backlog_bytes() > 2 * self._gathered_bytes + _BACKLOG_BYTES

    @property
    def room_bytes(self) -> int:
        """How many more bytes of keys and values this node can take just now."""
        room = min(self.capacity_bytes - self.used_bytes, self._growth_bytes)
        return (room - self._unmeasured_bytes - self._backlog_bytes()) // _COPIES - self.reserved_bytes

    def _since(self, moment: float | None) -> float:
        return 0.0 if moment is None else self._host.loop.time() - moment

    def _stored(self) -> asyncio.Future[None]:
        done = self._host.loop.create_future()
        self.once_stored(lambda: None if done.done() else done.set_result(None))
        return done

    def _note_damage(self, table: str, near: bytes) -> None:
        if len(self.damage) < _MAX_DAMAGE:  # The rest will be met again.
            self.damage[table, near] = None

    def _can_add_checksums(self) -> bool:
        return (
            self.lacks_checksums
            and self.format >= CHECKED_FORMAT
            and self._growth_bytes > 4 * self._settings.chunk_bytes
        )

    def _add_checksums(self) -> None:
        """To some more of the rows that were written in format 1."""
        if self._can_add_checksums():
            rows_left = self._settings.chunk_rows
            for table in self.large:
                if rows_left > 0:
                    with suppress(Damaged):
                        rows_left -= table.add_checksums(rows_left, self._settings.chunk_bytes)
            progress = {table.name: table.summing_below for table in self.large}
            self.tables["node"].put(_SUMMING, msgspec.msgpack.encode(progress))

    def _backlog_bytes(self) -> int:
        return self._checkpoint_bytes + self._taken_bytes + sum(map(_WAITING_BYTES, self._all))

    def _measure(self) -> None:
        self.used_bytes, freed, free = self._disk.usage()
        self.file_bytes = self.used_bytes + freed
        least, most = _CHECKPOINT_BYTES[0], int(_CHECKPOINT_BYTES[1] * self._settings.memory_share**2)
        self._gathered_bytes = max(least, min(most, self.used_bytes // _CHECKPOINT_SHARE))
        total = self.file_bytes + free
        # A commit copies pages before it frees any, so even deleting needs room.
        headroom = max(min(total // 3, 128 << 20), min(total // 20, 2 << 30))
        self.capacity_bytes = min(total - headroom, self._settings.quota_bytes or total)
        # Freed pages may be too scattered to use, so what is under way must also fit by growing the file.
        self._growth_bytes = free - headroom // 4
        self._measured_at, self._unmeasured_bytes = self._host.loop.time(), 0

    def _note(self, event: Event) -> None:
        before, self._flush = self._flush, after(self._flush, event)
        if self._flush is not before and self._flush is Flush.SCHEDULED:
            self._host.soon(self._begin)

    def _begin(self) -> None:
        if self._flush is Flush.CLOSED:
            return
        if self._checkpoint_at is None:
            in_background = self._disk.can_checkpoint and not self.lacks_checksums
            everything = self._everything_wanted or self._commit_is_due(in_background)
        elif self._everything_wanted:
            self._note(Event.BLOCKED)
            self._began_at = self._began_at or self._host.loop.time()
            return
        else:
            everything = in_background = False
        in_background &= (everything or self._disk.journal_is_filling) and not self._everything_wanted
        waiters, self._after_urgent = self._after_urgent, []
        later = self._prepare_everything() if everything else []
        self._note(Event.TAKEN)
        self._everything_wanted, self._began_at = False, None
        due = self._all if everything else self._urgent
        has_taken = self._taken_bytes if everything else in_background
        if not (any(table.changed for table in due) or self._forced or has_taken):
            self._finish(waiters + later)
            return
        number = self._count_flush() if not in_background or self._has_urgent_changes() else None
        changes, rest = self._take(self._urgent), self._take(self._deferred) if everything else []
        if everything or in_background:
            self._checkpoint_bytes, self._taken_bytes, self._committing = self._taken_bytes, 0, due
            for table in due:
                table.commit_begins()

        def flushed() -> None:
            if number is not None:
                self.flushes.now = number
                self._time_flush()
            if in_background:
                self._checkpoint = after(self._checkpoint, Event.BEGAN)
                self._checkpoint_at = self._host.loop.time()
                self._write(self._disk.checkpoint, rest, partial(self._end_checkpoint, later))
            elif everything:
                self._empty_overlays()
                waiters.extend(later)
            self._finish(waiters)

        if number is None:
            flushed()
        elif everything and not in_background:
            self._write(self._disk.commit, changes + rest, flushed)
        else:
            self._write(self._disk.append, changes, flushed)

    def _has_urgent_changes(self) -> bool:
        return self._forced or any(table.changed for table in self._urgent)

    def _count_flush(self) -> int:
        number, counts = self.flushes.begin()
        self.tables["node"].put(_FLUSHES, counts)
        self._forced, self._began_at = False, self._host.loop.time()
        return number

    def _commit_is_due(self, in_background: bool) -> bool:
        if self._checkpoint is Checkpoint.WANTED:
            return True
        return self._backlog_bytes() >= (self._gathered_bytes if in_background else self._defer_bytes)

    def _prepare_everything(self) -> list[Callable[[], None]]:
        """Returns those who wait for the commit that is about to begin."""
        self._defer_bytes = self._host.random.randint(*_DEFERRED_BYTES)
        for prepare in self.before_everything:
            prepare()
        self._add_checksums()
        while self._excisions:
            damage, self._forced = self._excisions.pop(), True
            self._disk.excise(damage.table, damage.near, damage.rows)
        waiters, self._after_everything = self._after_everything, []
        self._checkpoint, self._everything_at = after(self._checkpoint, Event.TAKEN), self._host.loop.time()
        return waiters

    def _take(self, tables: list[Table]) -> list[TableChanges]:
        changes = []
        for table in tables:
            if table.changed:
                self._taken_bytes += ROW_OVERHEAD + table.waiting_bytes
                changes += table.take_changes()
        return changes

    def _write(
        self,
        write: Callable[[list[TableChanges], Done], None],
        changes: list[TableChanges],
        done: Callable[[], None],
        is_retry: bool = False,
    ) -> None:
        """A full disk is tried again and again, and any other failure ends the node."""

        def written(failure: DiskFailed | None) -> None:
            if failure is None:
                done()
            elif isinstance(failure, DiskFull):
                if not is_retry:
                    log.error("%s; nothing is stored until there is room", failure)
                self._host.counters["commits_without_room"] += 1
                self._host.later(periods.RETRY_A_FULL_DISK, self._write, write, changes, done, True)
            else:
                self._host.fail(failure)

        if self._flush is not Flush.CLOSED:
            write(changes, partial(self._host.run, written))

    def _time_flush(self) -> None:
        times_s = self._flush_times_s
        times_s.append(self._since(self._began_at))
        self._host.observe("flush_seconds", times_s[-1])
        self.flush_s = max(times_s[-1], sorted(times_s)[len(times_s) // 2])
        self._began_at, self._flushed_at = None, self._host.loop.time()

    def _end_checkpoint(self, waiters: list[Callable[[], None]]) -> None:
        self._checkpoint, self._checkpoint_at = after(self._checkpoint, Event.WRITTEN), None
        self._empty_overlays()
        for done in waiters:
            done()
        if self._flush is Flush.BLOCKED or self._checkpoint is Checkpoint.WANTED:
            self.flush()

    def _empty_overlays(self) -> None:
        for table in self._committing:
            table.changes_stored()
        self._unmeasured_bytes += self._checkpoint_bytes
        self._checkpoint_bytes = 0
        if self._unmeasured_bytes > 1 << 19:
            self._measure()

    def _finish(self, waiters: list[Callable[[], None]]) -> None:
        for done in waiters:
            done()
        self._note(Event.WRITTEN)
