"""A virtual disk. A write takes time, and one that a crash interrupts is stored whole or not at all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from random import Random

from sortedcontainers import SortedDict

from kvstore.sim.clock import VirtualLoop
from kvstore.store import TABLES
from kvstore_storage import FORMAT, PREVIOUS_FORMAT, DiskFull, Done, TableChanges, Usage

_LONGEST_KEY = 1500


class VirtualDisk:
    def __init__(self, random: Random, flush_s: float = 0.002) -> None:
        self.tables: dict[str, SortedDict[bytes, bytes]] = {name: SortedDict() for name in TABLES}
        #: The mean time of a commit.
        self.flush_s = flush_s
        self.size = 1 << 40
        #: While set, commits fail for want of room.
        self.full = False
        self.format = self._wanted_format = PREVIOUS_FORMAT
        self._used = 0
        self._random = random
        self._loop: VirtualLoop | None = None
        self._under_way: Sequence[TableChanges] | None = None
        self._appended: list[TableChanges] = []

    def attach(self, loop: VirtualLoop) -> None:
        """Serve a new process. The last one's unfinished commit may or may not have reached the disk."""
        unfinished = self._under_way or ()
        self._store(unfinished if unfinished and not self.full and self._random.random() < 0.3 else ())
        self._loop, self._under_way, self._wanted_format = loop, None, self.format

    def raise_format(self) -> None:
        self._wanted_format = FORMAT

    def get(self, table: str, key: bytes) -> bytes | None:
        return self.tables[table].get(key)

    def scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[tuple[bytes, bytes]], bool]:
        stored = self.tables[table]
        rows: list[tuple[bytes, bytes]] = []
        for key in stored.irange(start, end, inclusive=(True, False), reverse=reverse) if stored else ():
            if len(rows) >= limit or max_bytes <= 0:
                return rows, False
            rows.append((key, stored[key]))
            max_bytes -= len(key) + len(stored[key])
        return rows, True

    def commit(self, changes: Sequence[TableChanges], done: Done) -> None:
        self._begin(changes, self._store, done)

    def append(self, changes: Sequence[TableChanges], done: Done) -> None:
        self._begin(changes, self._appended.extend, done)

    def usage(self) -> Usage:
        return Usage(self._used, 0, self.size - self._used)

    def _begin(
        self, changes: Sequence[TableChanges], keep: Callable[[Sequence[TableChanges]], None], done: Done
    ) -> None:
        def finish() -> None:
            self._under_way = None
            if not self.full:
                keep(changes)
            done(DiskFull("the virtual disk is full") if self.full else None)

        if self._loop is None or self._under_way is not None:
            raise RuntimeError("a disk takes one write at a time, from the process attached to it")
        self._under_way, self.format = changes, self._wanted_format
        self._loop.call_later(self._random.expovariate(1 / self.flush_s), finish)

    def _store(self, changes: Sequence[TableChanges]) -> None:
        appended, self._appended = self._appended, []
        for name, cleared, rows in (*appended, *changes):
            table = self.tables[name]
            gone = [(key, None) for start, end in cleared for key in table.irange(start, end, (True, False))]
            for key, value in (*gone, *rows):
                if not 0 < len(key) <= _LONGEST_KEY:
                    raise ValueError(f"LMDB takes no key of {len(key)} bytes")
                if (old := table.get(key)) is not None:
                    self._used -= len(key) + len(old)
                if value is not None:
                    table[key] = value
                    self._used += len(key) + len(value)
                elif old is not None:
                    del table[key]
