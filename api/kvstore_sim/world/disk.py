"""A virtual disk: tables in memory stand for LMDB, and the real journal runs over a virtual file.

A write takes time. A commit that a crash interrupts is stored whole or not at all, and an append may be torn.
If both are under way, either may end first, or outlive a crash without the other.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from random import Random
from typing import NamedTuple

from sortedcontainers import SortedDict

from kvstore.records import Row
from kvstore.store.store import TABLES
from kvstore_sim.world.cache import PageCache
from kvstore_sim.world.clock import VirtualLoop
from kvstore_sim.world.file import VirtualFile
from kvstore_storage import (
    CHECKED_FORMAT,
    PREVIOUS_FORMAT,
    DiskFull,
    Done,
    TableChanges,
    Usage,
    disk_bytes_for,
)
from kvstore_storage.journal import Journal, Mark, Record
from kvstore_storage.journaled import JournaledDisk

_LONGEST_KEY = 1500
_ROWS_A_PAGE = 10
#: Room for 64 small records. Every start reads the whole file, so the real 4 MiB would slow each seed.
JOURNAL_BYTES = 256 << 10
#: `checkpoint_factor` applies to so much of a flush, so that it does not turn a slow disk into a dead one.
_LONGEST_SCALED_S = 0.01


def _size(key: bytes, value: bytes) -> int:
    """As in LMDB, a large value takes whole pages."""
    size = len(key) + len(value)
    return size if size < 2000 else disk_bytes_for(1, size)


class _Journaled:
    """What the journal's records do to one table, arranged for looking up a key."""

    def __init__(self) -> None:
        self.rows: dict[bytes, bytes | None] = {}
        self.cleared: list[tuple[bytes, bytes]] = []

    def add(self, changes: TableChanges) -> None:
        for start, end in changes.cleared:
            self.rows = {key: value for key, value in self.rows.items() if not start <= key < end}
        self.cleared += changes.cleared
        self.rows.update(changes.rows)


class Image(NamedTuple):
    """A disk as it was at one instant, without the write that was under way."""

    tables: dict[str, dict[bytes, bytes]]
    journal: bytes
    mark: bytes | None
    format: int


class VirtualDisk(JournaledDisk):
    """One machine's `Disk`, which outlives its processes."""

    def __init__(
        self,
        random: Random,
        flush_s: float = 0.002,
        journal_bytes: int = JOURNAL_BYTES,
        counters: Counter[str] | None = None,
    ) -> None:
        super().__init__()
        self.tables: dict[str, SortedDict[bytes, bytes]] = {name: SortedDict() for name in TABLES}
        #: The mean time of a commit.
        self.flush_s = flush_s
        #: A commit beside which appends may go on takes so many times as long.
        self.checkpoint_factor = 1.0
        #: While set, every flush takes exactly `flush_s`.
        self.steady = False
        self.cache = PageCache()
        self.size = 1 << 40
        #: While set, commits fail for want of room.
        self.full = False
        self.format = self._wanted_format = PREVIOUS_FORMAT
        self._used = 0
        self._random = random
        self._loop: VirtualLoop | None = None
        self._counters: Counter[str] = Counter() if counters is None else counters
        #: What is being written.
        self._record: Record | None = None
        self._commit: tuple[Sequence[TableChanges], Mark] | None = None
        #: When all the writes that were begun have ended.
        self.busy_until = 0.0
        self._excisions: list[tuple[str, Row]] = []
        self._file = VirtualFile()
        self._journal_bytes = journal_bytes
        # Epochs need only differ from each other, so they leave the disk's own chances alone.
        self._epochs = Random(0)
        self._mark: bytes | None = None
        self._journal = self._open_journal()
        #: The first `_indexed` of the journal's changes, by table. Only `durable` pays for it.
        self._journaled: dict[str, _Journaled] = {}
        self._indexed = 0

    def attach(self, loop: VirtualLoop) -> None:
        """Serve a new process. The last one's unfinished writes may have reached the disk, even in part."""
        self._counters["crashes_during_a_checkpoint"] += bool(self._commit and self._journal.sealed_changes)
        if self._commit and not self.full and self._random.random() < 0.3:
            self._store_commit(*self._commit)
        if self._record and not self.full:
            self._interrupt(self._record)
        self._excisions, self._record, self._commit = [], None, None
        self._journal, self._journaled, self._indexed = self._open_journal(), {}, 0
        if changes := self._journal.changes:
            self._counters["journal_replays"] += 1
            self._counters["journal_replays_of_both_halves"] += bool(self._journal.sealed_changes)
            self._store_commit(changes, mark := self._journal.mark_after_all(self.format >= CHECKED_FORMAT))
            self._journal.start_over(mark)
        self._loop, self._wanted_format, self.busy_until = loop, self.format, 0.0
        self._abandon_writes()
        self.cache.attach(loop)

    @property
    def read_s(self) -> float:
        return self.cache.read_s

    @property
    def misses(self) -> int:
        return self.cache.misses

    def image(self) -> Image:
        tables = {name: dict(rows) for name, rows in self.tables.items()}
        return Image(tables, self._file.read_all(), self._mark, self.format)

    def restore(self, image: Image) -> None:
        """Call this while no process runs."""
        self.tables = {name: SortedDict(rows) for name, rows in image.tables.items()}
        self._used = sum(_size(key, value) for rows in image.tables.values() for key, value in rows.items())
        self._file.write(image.journal, 0)
        self._mark, self.format, self._record, self._commit = image.mark, image.format, None, None
        self._journal, self._journaled, self._indexed = self._open_journal(), {}, 0

    def durable(self, table: str, key: bytes) -> bytes | None:
        """What a restart would find, if the write under way were lost."""
        changes = self._journal.changes
        if self._indexed < len(changes):
            for each in changes[self._indexed :]:
                self._journaled.setdefault(each.table, _Journaled()).add(each)
            self._indexed = len(changes)
        if journaled := self._journaled.get(table):
            if key in journaled.rows:
                return journaled.rows[key]
            if any(start <= key < end for start, end in journaled.cleared):
                return None
        return self.tables[table].get(key)

    def get(self, table: str, key: bytes) -> bytes | None:
        if self.cache.miss_s and table == "items":
            self.cache.read(key)
        return self.tables[table].get(key)

    def scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[tuple[bytes, bytes]], bool]:
        rows, whole = self._scan(table, start, end, reverse, limit, max_bytes)
        for key, _ in rows if self.cache.miss_s and table == "items" else ():
            self.cache.read(key, _ROWS_A_PAGE)
        return rows, whole

    def fetch_keys(self, table: str, keys: Sequence[bytes], done: Callable[[], None]) -> list[bytes]:
        return self.cache.fetch(keys, done) if table == "items" else []

    def fetch_rows(
        self,
        table: str,
        start: bytes,
        end: bytes | None,
        reverse: bool,
        limit: int,
        max_bytes: int,
        done: Callable[[], None],
    ) -> bool:
        if not self.cache.miss_s or table != "items":
            return False
        rows, _ = self._scan(table, start, end, reverse, limit, max_bytes)
        return bool(self.cache.fetch([key for key, _ in rows], done, _ROWS_A_PAGE))

    def around(self, table: str, key: bytes, count: int) -> tuple[list[Row], list[Row]]:
        stored = self.tables[table]
        before = islice(stored.irange(None, key, (True, False), reverse=True), count)
        after = islice(stored.irange(key), count)
        return [(each, stored[each]) for each in before][::-1], [(each, stored[each]) for each in after]

    def excise(self, table: str, near: bytes, rows: Sequence[Row]) -> None:
        self._excisions += [(table, row) for row in rows]

    def broken(self, reason: str) -> Exception:
        return RuntimeError(f"a virtual disk has no structure to break, and yet {reason}")

    def damage(self, table: str, key: bytes, random: Random) -> None:
        """Flip a bit of a committed row's value, or spoil its key."""
        stored = self.tables[table]
        value = bytearray(stored[key])
        if value and (random.random() < 0.6 or key + b"\0" in stored):
            value[random.randrange(len(value))] ^= 1 << random.randrange(8)
            stored[key] = bytes(value)
        else:
            stored[key + b"\0"] = stored.pop(key)
            self._used += _size(key + b"\0", bytes(value)) - _size(key, bytes(value))

    def append(self, changes: Sequence[TableChanges], done: Done) -> None:
        super().append(changes, done)
        if self._record is None and self._mark:  # Before the first commit, the journal takes nothing.
            self._counters["journal_overflows"] += 1

    def usage(self) -> Usage:
        return Usage(self._used, 0, self.size - self._used)

    def _scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[Row], bool]:
        stored, rows = self.tables[table], list[Row]()
        for key in stored.irange(start, end, inclusive=(True, False), reverse=reverse) if stored else ():
            if len(rows) >= limit or max_bytes <= 0:
                return rows, False
            rows.append((key, stored[key]))
            max_bytes -= len(key) + len(stored[key])
        return rows, True

    def _begin_record(self, record: Record, done: Done) -> None:
        def finish() -> None:
            self._record = None
            if not self.full:
                self._journal.write(record)

        if self._record is not None:
            raise RuntimeError("a journal takes one record at a time")
        self._record = record
        self._take_time(1, finish, done)

    def _begin_commit(self, changes: Sequence[TableChanges], mark: Mark, done: Done) -> None:
        def finish() -> None:
            self._commit = None
            if not self.full:
                self._store_commit(changes, mark)

        if self._commit is not None:
            raise RuntimeError("LMDB takes one commit at a time")
        self._commit = changes, mark
        self._take_time(self.checkpoint_factor if self._journal.sealed_changes else 1, finish, done)

    def _take_time(self, factor: float, finish: Callable[[], None], done: Done) -> None:
        def end() -> None:
            finish()
            done(DiskFull("the virtual disk is full") if self.full else None)

        if self._loop is None:
            raise RuntimeError("a disk takes writes only from the process attached to it")
        self.format = self._wanted_format
        took_s = self.flush_s if self.steady else self._random.expovariate(1 / self.flush_s)
        took_s += (factor - 1) * min(took_s, _LONGEST_SCALED_S)
        self.busy_until = max(self.busy_until, self._loop.clock.now + took_s)
        self._loop.call_later(took_s, end)

    def _open_journal(self) -> Journal:
        return Journal(self._file, self._mark, self._journal_bytes, self._epochs.randbytes)

    def _interrupt(self, record: Record) -> None:
        """Store as much of a record as a crash let through."""
        luck = self._random.random()
        whole, torn = luck < 0.3, luck >= 0.6
        if whole or torn:
            self._file.tear = self._random if torn else None
            self._journal.write(record)
            self._file.tear = None
        if torn and self._file.read(len(record.data), record.offset) != record.data:
            self._counters["journal_records_torn"] += 1

    def _store_commit(self, changes: Sequence[TableChanges], mark: Mark) -> None:
        cuts = [
            TableChanges(table, [], [(key, None)])
            for table, (key, value) in self._excisions
            if self.tables[table].get(key) == value
        ]
        self._store((*cuts, *changes))
        self._mark, self._excisions, self._journaled, self._indexed = bytes(mark), [], {}, 0

    def _store(self, changes: Sequence[TableChanges]) -> None:
        for name, cleared, rows in changes:
            table = self.tables[name]
            gone = [(key, None) for start, end in cleared for key in table.irange(start, end, (True, False))]
            for key, value in (*gone, *rows):
                if not 0 < len(key) <= _LONGEST_KEY:
                    raise ValueError(f"LMDB takes no key of {len(key)} bytes")
                if (old := table.get(key)) is not None:
                    self._used -= _size(key, old)
                if value is not None:
                    table[key] = value
                    self._used += _size(key, value)
                elif old is not None:
                    del table[key]
