"""The keys of an import, in constant memory: to find those that came twice, and those that did not come."""

import sqlite3
import struct
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

#: A key is noted as its line and its length, then its bytes.
_NOTE = struct.Struct("<QH")


class Repeat(NamedTuple):
    key: bytes
    first_line: int
    last_line: int


class Repeats:
    """Notes every key of an import, to tell afterwards whether any came twice."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115 (see `close`)
        self._unwritten = bytearray()
        self._last = b""
        #: While each key is above the last, as in an export, none can be a repeat.
        self._rising = True

    def close(self) -> None:
        self._file.close()

    def add(self, key: bytes, line: int) -> None:
        if key <= self._last:
            self._rising = False
        self._last = key
        self._unwritten += _NOTE.pack(line, len(key)) + key
        if len(self._unwritten) > 1 << 16:
            self._write()

    def _write(self) -> None:
        try:
            self._file.write(self._unwritten)
        except OSError as error:
            raise _no_room(error) from None
        self._unwritten.clear()

    def _noted(self) -> Iterator[tuple[bytes, int]]:
        self._write()
        self._file.seek(0)
        while note := self._file.read(_NOTE.size):
            line, length = _NOTE.unpack(note)
            yield self._file.read(length), line

    def in_order(self) -> Iterator[bytes]:
        if self._rising:
            yield from (key for key, _ in self._noted())
            return
        with self._table() as db:
            yield from (key for (key,) in db.execute("SELECT DISTINCT key FROM seen ORDER BY key"))

    def find(self, examples: int) -> tuple[int, list[Repeat]]:
        """How many keys are repeated, and the first few of them."""
        if self._rising:
            return 0, []
        with self._table() as db:
            rows = db.execute(
                "SELECT key, min(line), max(line), count(*) OVER () FROM seen"
                " GROUP BY key HAVING count(*) > 1 ORDER BY 2 LIMIT ?",
                [examples],
            ).fetchall()
        return rows[0][3] if rows else 0, [Repeat(*row[:3]) for row in rows]

    @contextmanager
    def _table(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect("")) as db:  # a temporary file, sorted on disk
                db.execute("CREATE TABLE seen (key BLOB, line INTEGER)")
                db.executemany("INSERT INTO seen VALUES (?, ?)", self._noted())
                yield db
        except sqlite3.Error as error:
            raise _no_room(error) from None


def _no_room(error: Exception) -> OSError:
    return OSError(f"cannot keep its keys in a temporary file ({error}): set TMPDIR to a place with room")
