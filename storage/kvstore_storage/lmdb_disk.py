"""Tables in LMDB. The event loop reads, one thread commits, and another writes the journal.

`fetching` keeps the loop from waiting for pages that are not in memory.
"""

from __future__ import annotations

import asyncio
import errno
import mmap
import os
import resource
import shutil
import threading
from bisect import bisect_right
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from time import perf_counter

import lmdb

from kvstore_storage import directory, structure
from kvstore_storage.directory import CHECKED_FORMAT, DirectoryRefused
from kvstore_storage.disk import WIDEST_LOOK, DiskFailed, DiskFull, Done, Row, TableChanges, Usage
from kvstore_storage.fetching import Fetcher
from kvstore_storage.journal import Journal, Mark, Record
from kvstore_storage.journaled import JournaledDisk
from kvstore_storage.pages import Tree
from kvstore_storage.structure import CheckObserver
from kvstore_storage.worker import Worker

#: Address space for the file to grow into. The map grows when half of this is used up.
_SPARE_MAP_BYTES = 256 << 20
# Only LMDB 1.0 takes keys past 511 bytes. Indexes put a little more around a user's 1,024.
_ENGINE = 1
_LONGEST_KEY = 1500
# A write that half fits is reported as some other error, so little free space counts as full too.
_NEARLY_FULL_BYTES = 1 << 20

_QUICKEST_MISS_S = 30e-6
#: Commits wait for pages too, which concerns no reader.
_READER = getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)

_MARK = b"mark"
_MARKS = "journal"
_COMPACT_DIRECTORY = "compacting"
#: What LMDB raises on a page that makes no sense. A length that is far too large gives the last.
_NONSENSE = (
    lmdb.CorruptedError,
    lmdb.PageNotFoundError,
    lmdb.PageFullError,
    lmdb.CursorFullError,
    lmdb.InvalidError,
    lmdb.IncompatibleError,
    lmdb.VersionMismatchError,
    lmdb.BadTxnError,
    MemoryError,
)


def _excise(cursor: lmdb.Cursor[bytes], near: bytes, rows: Sequence[Row]) -> None:
    if cursor.set_range(near) or cursor.last():
        for _ in range(WIDEST_LOOK):
            if not cursor.prev():
                cursor.first()
                break
        for _ in range(2 * WIDEST_LOOK + 1):
            if not (cursor.delete() if cursor.item() in rows else cursor.next()):
                return


def _first_beyond(cursor: lmdb.Cursor[bytes], rows: Sequence[tuple[bytes, bytes | None]]) -> int:
    """Where those of the rows begin that lie above all in the table. A search confirms it, as a key may be
    damaged."""
    place = bisect_right(rows, cursor.key() if cursor.last() else b"", key=itemgetter(0))
    return len(rows) if place == len(rows) or cursor.set_range(rows[place][0]) else place


class LmdbDisk(JournaledDisk):
    """The real `Disk`: one data directory, locked for as long as this is open."""

    def __init__(
        self,
        path: Path,
        tables: Sequence[str],
        checked: bool = False,
        observer: CheckObserver = structure.unobserved,
    ) -> None:
        """Open or create the data directory at `path`, or raise `DirectoryRefused`.

        With `checked`, every page is looked at first, as it is for a suspect. Any such check runs under
        `observer`.
        """
        super().__init__()
        self.read_s = self._misses_at_s = 0.0
        self._misses = resource.getrusage(_READER).ru_majflt
        self._path = path
        self._damage: Exception | None = None
        self._excisions: list[tuple[str, bytes, Sequence[Row]]] = []
        self._file_bytes = 0
        self._map_is_full = False
        #: Both threads may find the format unmarked, and neither may write before it is.
        self._marking = threading.Lock()
        with ExitStack() as opened:
            self._lock, self.format = directory.claim(path)
            self._wanted_format = self.format
            opened.callback(os.close, self._lock)
            try:
                structure.check_if_suspect(path, checked, observer)
                self._open(tables, opened, observer)
            except _NONSENSE as error:
                raise self.broken(str(error)) from error
            except (lmdb.Error, OSError) as error:
                if (
                    isinstance(error, lmdb.Error)
                    and (path / structure.DATA_FILE).exists()
                    and not self._is_full(error)
                ):
                    structure.check(path, observer)
                advice = "; the disk is full: free some space, and keep this directory" * self._is_full(error)
                raise DirectoryRefused(f"cannot open the database in {path}: {error}{advice}") from error
            self._opened = opened.pop_all()
        # Renewed after every commit, so it never keeps pages from being reused.
        self._reader = self._env.begin()
        self._closed = False
        self._appender = Worker("journal", self._attempt)
        self._committer = Worker("lmdb", self._attempt)

    def close(self) -> None:
        """Wait for the writes under way, whose `done` is not called, and release the directory."""
        if self._closed:
            return
        self._closed = True
        self._appender.close()
        self._committer.close()
        self._reader.abort()
        self._excisions = []  # They belong with a commit that will now never come.
        # The journal's records are safe where they are, and the next opening tries again.
        with suppress(lmdb.Error, OSError, DirectoryRefused):
            if not self._damage:
                self._replay(again=self._busy)
        self._opened.close()

    def compact(self) -> None:
        """Replace the file by a copy without its free pages, and close. A crash leaves either of them."""
        draft = self._path / _COMPACT_DIRECTORY
        try:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(0o700)
            self._reader.abort()
            self._env.copy(str(draft), compact=True)
            old = (self._path / structure.DATA_FILE).stat()
            with open(draft / structure.DATA_FILE, "rb") as copy:
                os.fchmod(copy.fileno(), old.st_mode)
                os.fchown(copy.fileno(), old.st_uid, old.st_gid)
                os.fsync(copy.fileno())
            os.rename(draft / structure.DATA_FILE, self._path / structure.DATA_FILE)
            os.fsync(self._lock)
        except (lmdb.Error, OSError) as error:
            raise DirectoryRefused(
                f"cannot compact {self._path}: {error}; it needs room for a copy of its data"
            ) from error
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            self.close()

    @property
    def misses(self) -> int:
        if self.read_s > self._misses_at_s + _QUICKEST_MISS_S:  # Asking the system takes longer than a read.
            self._misses, self._misses_at_s = resource.getrusage(_READER).ru_majflt, self.read_s
        return self._misses

    def get(self, table: str, key: bytes) -> bytes | None:
        began = perf_counter()
        try:
            handle = self._tables[table]
            return None if handle is None else self._reader.get(key, None, handle)
        except (lmdb.Error, MemoryError) as error:
            raise self.broken(str(error)) from error
        finally:
            self.read_s += perf_counter() - began

    def fetch_keys(self, table: str, keys: Sequence[bytes], done: Callable[[], None]) -> list[bytes]:
        if not (self._fetcher and (tree := self._tree(table))):
            return []
        walks = [self._fetcher.pages.to_key(tree, key) for key in keys]
        return [keys[place] for place in self._fetcher.begin(walks, done, is_range=False)]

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
        if not (self._fetcher and (tree := self._tree(table))):
            return False
        walk = self._fetcher.pages.over_rows(tree, start, end, reverse, limit, max_bytes)
        return bool(self._fetcher.begin([walk], done, is_range=True))

    def around(self, table: str, key: bytes, count: int) -> tuple[list[Row], list[Row]]:
        if self._tables[table] is None:
            return [], []
        began = perf_counter()
        try:
            cursor = self._reader.cursor(self._tables[table])
            if count == 1:  # As for each key that is absent, and both ends of each scan.
                after = [cursor.item()] if cursor.set_range(key) else []
                return [cursor.item()] if (cursor.prev() if after else cursor.last()) else [], after
            after = list(islice(cursor.iternext(), count)) if cursor.set_range(key) else []
            if after:
                cursor.set_range(key)
            found = cursor.prev() if after else cursor.last()
            return list(islice(cursor.iterprev(), count))[::-1] if found else [], after
        except (lmdb.Error, MemoryError) as error:
            raise self.broken(str(error)) from error
        finally:
            self.read_s += perf_counter() - began

    def excise(self, table: str, near: bytes, rows: Sequence[Row]) -> None:
        self._excisions.append((table, near, rows))

    def broken(self, reason: str) -> Exception:
        structure.suspect(self._path)
        self._damage = structure.FileDamaged(self._path, reason)
        return self._damage

    def scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[Row], bool]:
        if self._tables[table] is None:
            return [], True
        began = perf_counter()
        try:
            rows: list[Row] = []
            cursor = self._reader.cursor(self._tables[table])
            # An iterator on a cursor that found nothing would start over from the far end.
            if not reverse:
                found = cursor.set_range(start)
            elif end is not None and cursor.set_range(end):
                found = cursor.prev()
            else:
                found = cursor.last()
            if not found:
                return rows, True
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
        except (lmdb.Error, MemoryError) as error:
            raise self.broken(str(error)) from error
        finally:
            self.read_s += perf_counter() - began

    def usage(self) -> Usage:
        """A node asks every second, so this also ends it if a reader has met damage and carried on."""
        if self._file_size() < self._file_bytes:
            self.broken("it has been cut short")
        if self._damage:
            raise self._damage
        self._file_bytes = self._file_size()
        stats = [self._reader.stat(table) for table in self._tables.values() if table is not None]
        page_bytes = self._env.stat()["psize"]
        used = page_bytes * sum(s["branch_pages"] + s["leaf_pages"] + s["overflow_pages"] for s in stats)
        file_bytes = page_bytes * (self._env.info()["last_pgno"] + 1)
        return Usage(used, max(0, file_bytes - used), self._free_bytes())

    def _tree(self, table: str) -> Tree | None:
        """None if it has no rows."""
        try:
            record = self._reader.get(table.encode() + b"\0")
        except (lmdb.Error, MemoryError) as error:
            raise self.broken(str(error)) from error
        return tree if record and (tree := Tree.of_record(record)).rows else None

    def _open(self, tables: Sequence[str], opened: ExitStack, observer: CheckObserver) -> None:
        size = self._file_size() + _SPARE_MAP_BYTES
        self._env = lmdb.open(
            str(self._path), lib_version=_ENGINE, map_size=size, max_dbs=32, mode=0o600, readahead=False
        )
        opened.callback(self._env.close)
        if self._env.max_key_size() < _LONGEST_KEY:
            raise lmdb.Error(f"this build takes keys of only {self._env.max_key_size()} bytes")
        if self._file_size() < self._full_size():
            structure.check(self._path, observer)
        with self._env.begin() as transaction:
            names = [
                key.rstrip(b"\0").decode(errors="replace")
                for key in transaction.cursor().iternext(values=False)
            ]
        if len(set(names) & {*tables, _MARKS}) < len(
            names
        ):  # Opening it would make an empty table in its place.
            raise self.broken("the name of a table is garbled")
        # The previous release refuses a file that has a table which it does not know. So the first row makes
        # a table, and until then it is `None` here.
        self._tables = {name: self._env.open_db(name.encode()) if name in names else None for name in tables}
        #: Those that a commit has made, and that the reader does not know yet.
        self._made: dict[str, lmdb._Database] = {}
        self._marks = self._env.open_db(_MARKS.encode())
        self._journal = self._read_journal()
        opened.callback(lambda: self._journal.close())
        os.fsync(self._lock)  # LMDB does not flush the directory that names its files.
        self._replay()
        self._fetcher = Fetcher.of_file(self._path / structure.DATA_FILE, self._env.stat()["psize"])
        if self._fetcher:
            opened.callback(self._fetcher.close)

    def _read_journal(self) -> Journal:
        with self._env.begin() as transaction:
            return Journal.in_directory(self._path, transaction.get(_MARK, None, self._marks))

    def _replay(self, again: bool = False) -> None:
        """Commit what the journal holds. Read it `again` if a write has ended unnoticed."""
        if again:
            journal, self._journal = self._journal, self._read_journal()
            journal.close()
        if changes := self._journal.changes:
            self._commit(changes, mark := self._journal.mark_after_all(self.format >= CHECKED_FORMAT))
            self._journal.start_over(mark)
            self._tables.update(self._made)

    def _begin_record(self, record: Record, done: Done) -> None:
        self._appender.begin(partial(self._journal.write, record), done)

    def _begin_commit(self, changes: Sequence[TableChanges], mark: Mark, done: Done) -> None:
        """No commit is under way now, which is the only time at which the map can be resized."""
        try:
            self._grow_map()
        except OSError as error:
            failure = DiskFull(f"no address space is left to map {self._path}: {error.strerror}")
            asyncio.get_running_loop().call_soon(done, failure)
        else:
            self._committer.begin(partial(self._commit, changes, mark), partial(self._committed, done))

    def _grow_map(self) -> None:
        mapped = self._env.info()["map_size"]
        if self._map_is_full or mapped - self._file_size() < _SPARE_MAP_BYTES // 2:
            more = max(_SPARE_MAP_BYTES, mapped // 8)
            # LMDB does not survive a resize that fails, so try it out. Like LMDB's map, a private one without
            # access takes only address space. A shared one would be refused if it were larger than memory.
            mmap.mmap(-1, more, flags=mmap.MAP_PRIVATE, prot=0).close()
            self._reader.abort()
            self._env.set_mapsize(mapped + more)
            self._reader, self._map_is_full = self._env.begin(), False

    def _full_size(self) -> int:
        """LMDB does not write free pages at the file's end, so a file that is shorter is only a suspect."""
        return self._env.stat()["psize"] * (self._env.info()["last_pgno"] + 1)

    def _file_size(self) -> int:
        try:
            return os.stat(structure.DATA_FILE, dir_fd=self._lock).st_size
        except FileNotFoundError:
            return 0

    def _free_bytes(self) -> int:
        space = os.fstatvfs(self._lock)
        return space.f_bavail * space.f_frsize

    def _is_full(self, error: Exception) -> bool:
        code = error.errno if isinstance(error, OSError) else getattr(error, "code", 0)
        return code in (errno.ENOSPC, errno.EDQUOT) or self._free_bytes() < _NEARLY_FULL_BYTES

    def _attempt(self, write: Callable[[], None]) -> DiskFailed | None:
        try:
            with self._marking:
                if self.format < (wanted := self._wanted_format):
                    directory.write_format(self._path, self._lock, wanted)
                    self.format = wanted
            write()
        except _NONSENSE as error:
            return DiskFailed(str(self.broken(str(error))))
        except Exception as error:
            if map_is_full := isinstance(error, lmdb.MapFullError):
                self._map_is_full = True
            kind = DiskFull if map_is_full or self._is_full(error) else DiskFailed
            if kind is DiskFailed and isinstance(error, lmdb.Error):
                structure.suspect(self._path)
            return kind(f"cannot write to {self._path}: {error}")
        return None

    def _commit(self, changes: Sequence[TableChanges], mark: Mark) -> None:
        made: dict[str, lmdb._Database] = {}
        with self._env.begin(write=True) as transaction:
            transaction.put(_MARK, bytes(mark), db=self._marks)
            for name, near, damaged in self._excisions:
                _excise(transaction.cursor(self._tables[name]), near, damaged)
            for name, cleared, rows in changes:
                if (table := made.get(name, self._tables[name])) is None:
                    if all(value is None for _, value in rows):
                        continue
                    table = made[name] = self._env.open_db(name.encode(), txn=transaction)
                cursor = transaction.cursor(table)
                for start, end in cleared:
                    if cursor.set_range(start):
                        while b"" < cursor.key() < end:
                            cursor.delete()
                beyond = _first_beyond(cursor, rows)
                for key, value in rows[:beyond]:
                    if value is None:
                        transaction.delete(key, db=table)
                    else:
                        cursor.put(key, value)
                # Appending fills each page, where a plain put leaves it half empty.
                for key, value in rows[beyond:]:
                    if value is not None and not cursor.put(key, value, append=True):
                        cursor.put(key, value)
        self._excisions, self._made = [], made
        if self._file_size() < (size := self._full_size()):  # Or each start would take it for cut short.
            with suppress(OSError):
                os.truncate(self._path / structure.DATA_FILE, size)

    def _committed(self, done: Done, failure: DiskFailed | None) -> None:
        if failure is None:
            try:
                self._reader.abort()
                self._reader = self._env.begin()
                self._tables.update(self._made)
            except lmdb.Error as error:
                failure = DiskFailed(f"cannot read from {self._path}: {error}")
        done(failure)
