"""Reading and writing one table's rows on disk, with a CRC-32 of table, key and value after each value.

A damaged key looks absent, and can send a search astray. So a read also checks the rows beside what it found.

Release 0.1 wrote no checksums. Rows get theirs in key order once the directory has left format 1, and
`summed_below` says how far that has come.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

from zlib_ng.zlib_ng import crc32

from kvstore.damage import Damaged
from kvstore.keys import Span
from kvstore.records import Row
from kvstore_storage import WIDEST_LOOK, Disk

#: The CRC-32 of anything that ends with its own.
_RESIDUE = 0x2144DF1C
_SIZE = 4
_pack = struct.Struct("<I").pack
#: Above every key.
TOP = b"\xff" * 1501


class Damage(NamedTuple):
    """Damaged rows that lie together."""

    table: str
    near: bytes
    #: As they are on disk. There are none if the span is distrusted: some row is missing or out of date.
    rows: list[Row]
    #: Whatever keys they had lie in here.
    span: Span


class CheckedRows:
    """One table on disk."""

    def __init__(self, name: str, disk: Disk, on_damage: Callable[[str, bytes], None]) -> None:
        """`on_damage` is told the table, and a key that a search for ends near the damage."""
        self.name = name
        #: Rows with lower keys have checksums. None if all have.
        self.summed_below: bytes | None = None
        #: Where rows are known to be missing or out of date. Reads there fail, as they do on damage.
        self.distrusted: list[Span] = []
        self._disk = disk
        self._on_damage = on_damage
        self._seed = crc32(name.encode())

    def summed(self, key: bytes, value: bytes) -> bytes:
        return value + _pack(crc32(value, crc32(key, self._seed)))

    def summed_in_order(
        self, rows: dict[bytes, bytes | None], below: bytes | None
    ) -> list[tuple[bytes, bytes | None]]:
        """As they are to be stored. Unless `below` is None, only lower keys get checksums."""
        seed = self._seed
        return [
            (key, value)
            if (value := rows[key]) is None or (below is not None and key >= below)
            else (key, value + _pack(crc32(value, crc32(key, seed))))
            for key in sorted(rows)
        ]

    def is_sound(self, row: Row) -> bool:
        key, value = row
        return crc32(value, crc32(key, self._seed)) == _RESIDUE or not self._is_summed(key)

    def bare(self, row: Row) -> Row:
        return (row[0], row[1][:-_SIZE]) if self._is_summed(row[0]) else row

    def get(self, key: bytes) -> bytes | None:
        if self.distrusted:
            self._require_trusted(Span(key, key + b"\0"))
        value = self._disk.get(self.name, key)
        if self.summed_below is not None and key >= self.summed_below:
            return value
        if value is None:
            self._beside(key)
            return None
        if crc32(value, crc32(key, self._seed)) != _RESIDUE:
            raise self.damaged(key)
        return value[:-_SIZE]

    def touch(self, key: bytes) -> None:
        """Have the system cache what a `get` of it would read."""
        self._disk.get(self.name, key)

    def scan(self, span: Span, limit: int, max_bytes: int, reverse: bool) -> tuple[list[Row], bool]:
        """As `Disk.scan`."""
        stored, whole = self._disk.scan(self.name, span.start, span.end, reverse, limit, max_bytes)
        if self.distrusted:
            rest = None if whole else span.after(stored[-1][0], reverse)
            for passed in span.without([rest] if rest else []):
                self._require_trusted(passed)
        if self.summed_below == b"":
            return stored, whole
        if self.summed_below is None:
            seed = self._seed
            rows = [
                (key, value[:-_SIZE]) for key, value in stored if crc32(value, crc32(key, seed)) == _RESIDUE
            ]
        else:
            rows = [self.bare(row) for row in stored if self.is_sound(row)]
        if len(rows) < len(stored) or rows != sorted(rows, reverse=reverse):
            raise self.damaged(self._last_in_order(stored, span, reverse))
        if not span.empty:
            self._check_ends(span, rows[::-1] if reverse else rows, whole or not reverse, whole or reverse)
        return rows, whole

    @property
    def has_rows(self) -> bool:
        return bool(self._disk.scan(self.name, b"", None, False, 1, 1)[0])

    def all_stored(self) -> list[Row]:
        """Every row of a small table, unchecked."""
        return self._disk.scan(self.name, b"", None, False, 1 << 40, 1 << 40)[0]

    def damaged(self, near: bytes) -> Damaged:
        self._on_damage(self.name, near)
        return Damaged(self.name)

    def distrust(self, span: Span) -> Damaged:
        if span not in self.distrusted:
            self.distrusted.append(span)
        return self.damaged(span.start)

    @contextmanager
    def trusting(self, wanted: bool = True) -> Iterator[None]:
        """Within this block, which must not pause, the rows of distrusted spans can be read."""
        distrusted = self.distrusted
        self.distrusted = [] if wanted else distrusted
        try:
            yield
        finally:
            self.distrusted = distrusted

    def examine(self, near: bytes) -> Damage | None:
        """The damage at `near`, if it is still there. Raises if no rows are to blame for it."""
        for count in (2, 8, WIDEST_LOOK):
            before, after = self._disk.around(self.name, near, count)
            rows = before + after
            sound = [(place, row[0]) for place, row in enumerate(rows) if self.is_sound(row)]
            # A row that was added while a damaged key sent searches astray is sound, but in the wrong place.
            astray = [each for pair in pairwise(sound) if pair[0][1] >= pair[1][1] for each in pair]
            bad = sorted(set(range(len(rows))) - {place for place, _ in set(sound) - set(astray)})
            if not bad:
                if (before and before[-1][0] >= near) or (after and after[0][0] < near):
                    raise self._disk.broken(f"searches in the table {self.name} go astray")
                return next((Damage(self.name, near, [], it) for it in self.distrusted if near in it), None)
            low, high = bad[0] - 1, bad[-1] + 1
            if (low >= 0 or len(before) < count) and (high < len(rows) or len(after) < count):
                keys = [key for _, key in astray]
                start = min([rows[low][0] + b"\0" if low >= 0 else b"", *keys])
                end = max([rows[high][0], *(key + b"\0" for key in keys)]) if high < len(rows) else None
                return Damage(self.name, near, [rows[place] for place in bad], Span(start, end))
        raise self._disk.broken(f"a long run of records in the table {self.name} makes no sense")

    def _require_trusted(self, span: Span) -> None:
        for distrusted in self.distrusted:
            if distrusted.overlaps(span):
                raise self.damaged(distrusted.start)

    def _is_summed(self, key: bytes) -> bool:
        return self.summed_below is None or key < self.summed_below

    def _beside(self, key: bytes) -> tuple[Row | None, Row | None]:
        """The rows on both sides of where `key` is or would be, checked."""
        before, after = self._disk.around(self.name, key, 1)
        if before and not (before[0][0] < key and self.is_sound(before[0])):
            raise self.damaged(key)
        if after and not (after[0][0] >= key and self.is_sound(after[0])):
            raise self.damaged(key)
        return before[0] if before else None, after[0] if after else None

    def _check_ends(self, span: Span, rows: list[Row], low: bool, high: bool) -> None:
        """A damaged key just outside what a scan gave may belong inside, or may have ended it early."""
        if low:
            first = self._beside(span.start)[1]
            if first and first[0] in span and (not rows or first[0] != rows[0][0]):
                raise self.damaged(rows[0][0] if rows else span.end or TOP)
        if high:
            last = self._beside(span.end or TOP)[0]
            if last and last[0] >= span.start and (not rows or last[0] != rows[-1][0]):
                raise self.damaged(rows[-1][0] if rows else span.start)

    def _last_in_order(self, stored: list[Row], span: Span, reverse: bool) -> bytes:
        last = (TOP if span.end is None else span.end) if reverse else span.start
        for place, row in enumerate(stored):
            if not self.is_sound(row) or (place and (row[0] < last) != reverse):
                break
            last = row[0]
        return last
