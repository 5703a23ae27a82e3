"""Key and byte counts for short runs of keys, kept up with every write.

LMDB cannot count a range. With these runs, the size of any span, or its median, costs a sum and a
walk of one run at each end, however large the span.

A run also has a *digest*, the sum of its records' versions and deadlines. A checksum cannot show that a disk
has lost a whole write, but a run whose rows do not add up does. A run from before format 3 has no digest
until it is first checked.
"""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import attrgetter

from kvstore import gates
from kvstore.damage import Damaged
from kvstore.keys import Point, Span
from kvstore.records import HEADER, Row, size_of
from kvstore.store.store import Store
from kvstore.store.table import Table
from kvstore_storage import disk_bytes_for

_RUN_KEYS = 1024
_RUN_BYTES = 4 << 20
_COUNTS = struct.Struct(">QQ")
#: It follows the counts, if it is known.
_DIGEST = struct.Struct(">Q")
# A run is stored under its first possible key, which may be empty, as no LMDB key may.
_MARK = b"/"
FOR_EVER_US = 1 << 63
_KEYS, _SIZE = attrgetter("keys"), attrgetter("size")


@dataclass(slots=True)
class _Run:
    keys: int = 0
    size: int = 0
    digest: int | None = 0
    #: No key of it lives past this. It is not stored, so it says little until the run is counted again.
    until_us: int = 0

    @classmethod
    def of_row(cls, value: bytes) -> _Run:
        keys, size = _COUNTS.unpack_from(value)
        digest = _DIGEST.unpack_from(value, _COUNTS.size)[0] if len(value) > _COUNTS.size else None
        return cls(keys, size, digest, FOR_EVER_US if keys else 0)

    def as_row(self) -> bytes:
        counts = _COUNTS.pack(max(0, self.keys), max(0, self.size))
        return counts if self.digest is None else counts + _DIGEST.pack(self.digest % (1 << 64))

    @classmethod
    def of_items(cls, rows: list[Row]) -> _Run:
        headers = [HEADER.unpack_from(record) for _, record in rows]
        size = sum([len(key) + len(record) for key, record in rows]) - HEADER.size * len(rows)
        until_us = max([due_us or FOR_EVER_US for _, due_us in headers], default=0)
        return cls(len(rows), size, sum(map(sum, headers)), until_us)


class Tally:
    """The runs, held in memory and stored with each commit of everything."""

    def __init__(self, store: Store, items: Table) -> None:
        self._items = items
        self._store = store
        self._table = store.tables["tally"]
        # A run whose row is damaged falls to the one before it, which must then be counted again.
        stored = self._table.stored
        rows, doubtful = [(_MARK, _COUNTS.pack(0, 0))], []
        for row in stored.all_stored():
            if not stored.is_sound(row) or row[0] < rows[-1][0]:
                doubtful.append(rows[-1][0][1:])
            else:
                rows[len(rows) - (row[0] == rows[-1][0]) :] = [stored.bare(row)]
        self._starts = [key[1:] for key, _ in rows]
        self._runs = [_Run.of_row(value) for _, value in rows]
        self._changed: dict[bytes, None] = {}
        store.before_everything.append(self._save)
        for start in doubtful:
            self.recount(Span(start, start + b"\0"))

    def run_at(self, key: bytes) -> Span:
        return self._span_of(bisect_right(self._starts, key) - 1)

    def check(self, span: Span) -> Span:
        """Read the runs that overlap `span`, and raise `Damaged` if one does not add up. Returns the last."""
        run = span
        for place in self._places_in(span):
            self._keep(place, self._checked(place, list(self._items.walk(run := self._span_of(place)))))
        return run

    def recount(self, span: Span) -> None:
        """Take the items' word for the runs that overlap `span`: now, or when they can next be read."""
        for place in self._places_in(span):
            self._runs[place].digest, self._changed[self._starts[place]] = None, None
            with suppress(Damaged):
                self.check(self._span_of(place))

    def rewrite(self, rows: Span) -> None:
        """Store those runs again whose rows of the table lie in `rows`."""
        self._changed.update(dict.fromkeys(start for start in self._starts if _MARK + start in rows))

    def add(self, key: bytes, keys: int, size: int, digest: int, until_us: int) -> None:
        place = bisect_right(self._starts, key) - 1
        run = self._runs[place]
        run.keys += keys
        run.size += size
        if run.digest is not None:
            run.digest += digest
        if until_us > run.until_us:
            run.until_us = until_us
        self._changed[self._starts[place]] = None

    def past_expired(self, span: Span, reverse: bool, now_us: int) -> Span | None:
        """What a walk of `span` has left, once past the runs at its beginning whose keys have all expired."""
        starts = self._starts
        run = Point.first_of(span, reverse).place_among(starts)
        while 0 <= run < len(starts) and self._runs[run].until_us <= now_us:
            run += -1 if reverse else 1
        if not 0 <= run < len(starts):
            return None
        rest = span & (Span(b"", self._end_of(run)) if reverse else Span(starts[run]))
        return None if rest.empty else rest

    def measure(self, span: Span, exactly: bool = False) -> tuple[int, int]:
        """How many keys `span` holds, and the bytes of those keys and their values.

        Damage raises only if it is asked `exactly`. Otherwise the figures are a little off.
        """
        if span.empty:
            return 0, 0
        keys_below, size_below = self._below(span.start, exactly)
        keys, size = self._below(span.end, exactly)
        return keys - keys_below, size - size_below

    def disk_bytes(self, span: Span) -> int:
        """About what its items take on a disk, judged by each run's mean size."""
        total = 0
        for place in self._places_in(span):
            run, whole = self._runs[place], self._span_of(place)
            keys, size = (run.keys, run.size) if span.covers(whole) else self.measure(span & whole)
            total += disk_bytes_for(keys, HEADER.size + max(0, size) // keys) if keys > 0 else 0
        return total

    def key_after(self, start: bytes, size: int) -> bytes | None:
        """The key that has nearest to `size` bytes between `start` and itself; None past the last key."""
        wanted = self._below(start)[1] + size
        ends = list(accumulate(map(_SIZE, self._runs)))
        run = bisect_right(ends, wanted)
        if run == len(ends):
            return None
        passed = ends[run] - self._runs[run].size
        for key, row_size in self._rows(Span(self._starts[run])):
            if key >= start and passed + row_size / 2 > wanted:
                return key
            passed += row_size
        return None

    def _end_of(self, run: int) -> bytes | None:
        return self._starts[run + 1] if run + 1 < len(self._starts) else None

    def _span_of(self, run: int) -> Span:
        return Span(self._starts[run], self._end_of(run))

    def _places_in(self, span: Span) -> range:
        last = Point(span.end, below=True).place_among(self._starts)
        return range(bisect_right(self._starts, span.start) - 1, last + 1)

    def _checked(self, place: int, rows: list[Row]) -> _Run:
        known, counted = self._runs[place], _Run.of_items(rows)
        if known.digest is not None and known.as_row() != counted.as_row():
            raise self._items.stored.distrust(self._span_of(place))
        return counted

    def _keep(self, place: int, counted: _Run) -> None:
        counted = self._as_stored(counted)
        if counted.as_row() != self._runs[place].as_row():
            self._changed[self._starts[place]] = None
        self._runs[place] = counted

    def _below(self, key: bytes | None, exactly: bool = False) -> tuple[int, int]:
        if key is None:
            return sum(map(_KEYS, self._runs)), sum(map(_SIZE, self._runs))
        run = bisect_right(self._starts, key) - 1
        sizes = [size for _, size in self._rows(Span(self._starts[run], key), exactly)]
        below = self._runs[:run]
        return sum(map(_KEYS, below)) + len(sizes), sum(map(_SIZE, below)) + sum(sizes)

    def _rows(self, span: Span, exactly: bool = False) -> Iterator[tuple[bytes, int]]:
        with suppress(*[] if exactly else [Damaged]):
            for key, record in self._items.walk(span):
                yield key, size_of(key, record)

    def _save(self) -> None:
        pace, uncut = self._store.new_pace(), []
        for start in self._changed:
            place = bisect_left(self._starts, start)
            run, count = self._runs[place], 1
            if place > 0 and run.keys == 0 and not self._items.stored.distrusted:
                del self._starts[place], self._runs[place]
                self._table.put(_MARK + start, None)
                continue
            if run.keys > _RUN_KEYS or (run.size > _RUN_BYTES and run.keys > 1):
                if pace.is_spent():
                    uncut.append(start)
                else:
                    with suppress(Damaged):
                        count = self._cut(place)
            for part in range(place, place + count):
                self._table.put(_MARK + self._starts[part], self._runs[part].as_row())
        self._changed = dict.fromkeys(uncut)

    def _cut(self, place: int) -> int:
        """Replace a run that has outgrown its bounds by half-full ones, and return how many."""
        rows = list(self._items.walk(self._span_of(place)))
        self._checked(place, rows)
        parts: list[list[Row]] = [[]]
        size = 0
        for key, record in rows:
            size += (row_size := size_of(key, record))
            if len(parts[-1]) >= _RUN_KEYS // 2 or (parts[-1] and size > _RUN_BYTES // 2):
                parts.append([])
                size = row_size
            parts[-1].append((key, record))
        self._starts[place + 1 : place + 1] = [part[0][0] for part in parts[1:]]
        self._runs[place : place + 1] = map(self._as_stored, map(_Run.of_items, parts))
        return len(parts)

    def _as_stored(self, run: _Run) -> _Run:
        return run if self._store.format >= gates.DIGESTS else replace(run, digest=None)
