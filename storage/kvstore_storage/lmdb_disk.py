"""Tables in LMDB. The event loop reads; one thread writes, and flushes every commit and append in full."""

from __future__ import annotations

import asyncio
import errno
import os
import queue
import threading
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import lmdb

from kvstore_storage import directory
from kvstore_storage.directory import FORMAT, DirectoryRefused
from kvstore_storage.disk import DiskFailed, DiskFull, Done, TableChanges, Usage
from kvstore_storage.journal import Journal

# Resizing the map would kill open readers, so it is mapped once, larger than any disk we expect.
_MAP_BYTES = 1 << 42
# Only LMDB 1.0 takes keys past 511 bytes. Indexes put a little more around a user's 1,024.
_ENGINE = 1
_LONGEST_KEY = 1500
# A write that half fits is reported as some other error, so little free space counts as full too.
_NEARLY_FULL_BYTES = 1 << 20

_MARK = b"mark"

#: The changes, whether the journal may take them, and whom to tell.
_Job = tuple[Sequence[TableChanges], bool, Done, asyncio.AbstractEventLoop]


class LmdbDisk:
    """The real `Disk`: one data directory, locked for as long as this is open."""

    def __init__(self, path: Path, tables: Sequence[str]) -> None:
        """Open or create the data directory at `path`, or raise `DirectoryRefused`."""
        self._path = path
        with ExitStack() as opened:
            self._lock, self.format = directory.claim(path)
            self._wanted_format = self.format
            opened.callback(os.close, self._lock)
            try:
                self._open(tables, opened)
            except (lmdb.Error, OSError) as error:
                advice = "; the disk is full: free some space, and keep this directory" * self._is_full(error)
                raise DirectoryRefused(f"cannot open the database in {path}: {error}{advice}") from error
            self._opened = opened.pop_all()
        # Renewed after every commit, so it never keeps pages from being reused.
        self._reader = self._env.begin()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._closed = False
        self._writer = threading.Thread(target=self._write_jobs, name="lmdb-writer", daemon=True)
        self._writer.start()

    def close(self) -> None:
        """Wait for a commit under way, whose `done` is not called, and release the directory."""
        if self._closed:
            return
        self._closed = True
        self._jobs.put(None)
        self._writer.join()
        self._reader.abort()
        if self._journal.changes:
            with suppress(lmdb.Error):  # They are safe where they are, and the next opening tries again.
                self._commit([])
        self._opened.close()

    def raise_format(self) -> None:
        self._wanted_format = FORMAT

    def get(self, table: str, key: bytes) -> bytes | None:
        return self._reader.get(key, None, self._tables[table])

    def scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[tuple[bytes, bytes]], bool]:
        rows: list[tuple[bytes, bytes]] = []
        cursor = self._reader.cursor(self._tables[table])
        # An iterator on a cursor that found nothing would start over from the far end.
        if not reverse:
            found = cursor.set_range(start)
        elif end is not None and cursor.set_range(end):
            found = cursor.prev()
        else:
            found = cursor.last()
        if found:
            for row in cursor.iterprev() if reverse else cursor.iternext():
                key, value = row
                if key < start if reverse else end is not None and key >= end:
                    break
                if limit <= 0 or max_bytes <= 0:
                    return rows, False
                rows.append(row)
                limit -= 1
                max_bytes -= len(key) + len(value)
        return rows, True

    def commit(self, changes: Sequence[TableChanges], done: Done) -> None:
        self._jobs.put((changes, False, done, asyncio.get_running_loop()))

    def append(self, changes: Sequence[TableChanges], done: Done) -> None:
        self._jobs.put((changes, True, done, asyncio.get_running_loop()))

    def usage(self) -> Usage:
        stats = [self._reader.stat(table) for table in self._tables.values()]
        page_bytes = stats[0]["psize"]
        used = page_bytes * sum(s["branch_pages"] + s["leaf_pages"] + s["overflow_pages"] for s in stats)
        file_bytes = page_bytes * (self._env.info()["last_pgno"] + 1)
        return Usage(used, max(0, file_bytes - used), self._free_bytes())

    def _open(self, tables: Sequence[str], opened: ExitStack) -> None:
        self._env = lmdb.open(
            str(self._path), lib_version=_ENGINE, map_size=_MAP_BYTES, max_dbs=32, mode=0o600, readahead=False
        )
        opened.callback(self._env.close)
        if self._env.max_key_size() < _LONGEST_KEY:
            raise lmdb.Error(f"this build takes keys of only {self._env.max_key_size()} bytes")
        self._tables = {name: self._env.open_db(name.encode()) for name in tables}
        self._marks = self._env.open_db(b"journal")
        with self._env.begin() as transaction:
            self._journal = Journal.in_directory(self._path, transaction.get(_MARK, None, self._marks))
        opened.callback(self._journal.close)
        os.fsync(self._lock)  # LMDB does not flush the directory that names its files.
        if self._journal.changes:
            self._commit([])

    def _free_bytes(self) -> int:
        space = os.fstatvfs(self._lock)
        return space.f_bavail * space.f_frsize

    def _is_full(self, error: Exception) -> bool:
        code = error.errno if isinstance(error, OSError) else getattr(error, "code", 0)
        return code in (errno.ENOSPC, errno.EDQUOT) or self._free_bytes() < _NEARLY_FULL_BYTES

    def _write_jobs(self) -> None:
        while job := self._jobs.get():
            changes, to_journal, done, loop = job
            failure: DiskFailed | None = None
            committed = False
            try:
                committed = self._write(changes, to_journal)
            except Exception as error:
                kind = DiskFull if self._is_full(error) else DiskFailed
                failure = kind(f"cannot write to {self._path}: {error}")
            del job, changes
            if not self._closed:
                loop.call_soon_threadsafe(self._finished, done, committed, failure)

    def _write(self, changes: Sequence[TableChanges], to_journal: bool) -> bool:
        """Make `changes` durable, and say whether that took a commit."""
        if self.format < self._wanted_format:
            directory.write_format(self._path, self._lock, FORMAT)
            self.format = FORMAT
        if to_journal and self._journal.append(changes):
            return False
        self._commit(changes)
        return True

    def _commit(self, changes: Sequence[TableChanges]) -> None:
        mark = self._journal.next_mark()
        with self._env.begin(write=True) as transaction:
            transaction.put(_MARK, mark, db=self._marks)
            for name, cleared, rows in (*self._journal.changes, *changes):
                table = self._tables[name]
                cursor = transaction.cursor(table)
                for start, end in cleared:
                    if cursor.set_range(start):
                        while b"" < cursor.key() < end:
                            cursor.delete()
                for key, value in rows:
                    if value is None:
                        transaction.delete(key, db=table)
                    else:
                        cursor.put(key, value)
        self._journal.start_over(mark)

    def _finished(self, done: Done, committed: bool, failure: DiskFailed | None) -> None:
        if self._closed:
            return
        if committed:
            try:
                self._reader.abort()
                self._reader = self._env.begin()
            except lmdb.Error as error:
                failure = DiskFailed(f"cannot read from {self._path}: {error}")
        done(failure)
