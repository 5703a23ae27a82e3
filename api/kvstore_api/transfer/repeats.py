"""Finds the keys that an import has more than once, in constant memory."""

import sqlite3
from typing import NamedTuple


class Repeat(NamedTuple):
    key: bytes
    first_line: int
    last_line: int


class Repeats:
    def __init__(self) -> None:
        self._db = sqlite3.connect("")  # a temporary file, which is gone when closed
        self._db.execute("CREATE TABLE seen (key BLOB, line INTEGER)")
        self._waiting: list[tuple[bytes, int]] = []
        self._last = b""
        self._rising = True

    def close(self) -> None:
        self._db.close()

    def add(self, key: bytes, line: int) -> None:
        self._rising = self._rising and key > self._last
        self._last = key
        self._waiting.append((key, line))
        if len(self._waiting) == 5000:
            self._store()

    def _store(self) -> None:
        self._db.executemany("INSERT INTO seen VALUES (?, ?)", self._waiting)
        self._waiting.clear()

    def find(self, examples: int) -> tuple[int, list[Repeat]]:
        """How many keys are repeated, and the first few of them."""
        if self._rising:
            return 0, []
        self._store()
        rows = self._db.execute(
            "SELECT key, min(line), max(line), count(*) OVER () FROM seen"
            " GROUP BY key HAVING count(*) > 1 ORDER BY 2 LIMIT ?",
            [examples],
        ).fetchall()
        return rows[0][3] if rows else 0, [Repeat(*row[:3]) for row in rows]
