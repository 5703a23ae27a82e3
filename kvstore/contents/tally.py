"""Key and byte counts for short runs of keys, kept up with every write.

LMDB cannot count a range. With these runs, the size of any span, or its median, costs a sum and a
walk of one run at each end, however large the span.
"""

from __future__ import annotations

import struct
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate

from kvstore.keys import Point, Span
from kvstore.operations import HEADER
from kvstore.store.checksums import Damaged
from kvstore.store.store import Store
from kvstore.store.table import Table

_RUN_KEYS = 1024
_RUN_BYTES = 4 << 20
_COUNTS = struct.Struct(">QQ")
# A run is stored under its first possible key, which may be empty, as no LMDB key may.
_MARK = b"/"
FOR_EVER_US = 1 << 63


class Tally:
    """The runs, held in memory and stored with each commit of everything."""

    def __init__(self, store: Store, items: Table) -> None:
        self._items = items
        self._new_pace = store.new_pace
        self._table = store.tables["tally"]
        # A run whose row is damaged falls to the one before it, which must then be counted again.
        stored = self._table.stored
        runs, doubtful = [(_MARK, _COUNTS.pack(0, 0))], []
        for row in stored.all_stored():
            if not stored.is_sound(row) or row[0] < runs[-1][0]:
                doubtful.append(runs[-1][0][1:])
            else:
                runs[len(runs) - (row[0] == runs[-1][0]) :] = [stored.bare(row)]
        self._starts = [key[1:] for key, _ in runs]
        self._keys: list[int] = [_COUNTS.unpack(counts)[0] for _, counts in runs]
        self._sizes: list[int] = [_COUNTS.unpack(counts)[1] for _, counts in runs]
        #: No key of a run lives past this. It is not stored, so it says little until the run is counted
        #: again.
        self._until_us = [FOR_EVER_US if keys else 0 for keys in self._keys]
        self._changed: dict[bytes, None] = {}
        store.before_everything.append(self._save)
        for start in doubtful:
            with suppress(Damaged):
                self.recount(Span(start, start + b"\0"))

    def run_at(self, key: bytes) -> Span:
        run = bisect_right(self._starts, key) - 1
        return Span(self._starts[run], self._end_of(run))

    def recount(self, span: Span) -> None:
        """Count the runs that overlap `span` anew, from the items."""
        for run in range(
            bisect_right(self._starts, span.start) - 1, Point(span.end, True).place_among(self._starts) + 1
        ):
            keys = size = until_us = 0
            for key, record in self._items.walk(Span(self._starts[run], self._end_of(run))):
                keys, size = keys + 1, size + len(key) + len(record) - HEADER.size
                until_us = max(until_us, HEADER.unpack_from(record)[1] or FOR_EVER_US)
            if (keys, size) != (self._keys[run], self._sizes[run]):
                self._changed[self._starts[run]] = None
            self._keys[run], self._sizes[run], self._until_us[run] = keys, size, until_us

    def rewrite(self, rows: Span) -> None:
        """Store those runs again whose rows of the table lie in `rows`."""
        self._changed.update(dict.fromkeys(start for start in self._starts if _MARK + start in rows))

    def add(self, key: bytes, keys: int, size: int, until_us: int) -> None:
        run = bisect_right(self._starts, key) - 1
        self._keys[run] += keys
        self._sizes[run] += size
        if until_us > self._until_us[run]:
            self._until_us[run] = until_us
        self._changed[self._starts[run]] = None

    def past_expired(self, span: Span, reverse: bool, now_us: int) -> Span | None:
        """What a walk of `span` has left, once past the runs at its beginning whose keys have all expired."""
        starts = self._starts
        run = Point.first_of(span, reverse).place_among(starts)
        while 0 <= run < len(starts) and self._until_us[run] <= now_us:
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

    def key_after(self, start: bytes, size: int) -> bytes | None:
        """The key that has nearest to `size` bytes between `start` and itself; None past the last key."""
        wanted = self._below(start)[1] + size
        ends = list(accumulate(self._sizes))
        run = bisect_right(ends, wanted)
        if run == len(ends):
            return None
        passed = ends[run] - self._sizes[run]
        for key, row_size in self._rows(Span(self._starts[run])):
            if key >= start and passed + row_size / 2 > wanted:
                return key
            passed += row_size
        return None

    def _end_of(self, run: int) -> bytes | None:
        return self._starts[run + 1] if run + 1 < len(self._starts) else None

    def _below(self, key: bytes | None, exactly: bool = False) -> tuple[int, int]:
        if key is None:
            return sum(self._keys), sum(self._sizes)
        run = bisect_right(self._starts, key) - 1
        sizes = [size for _, size in self._rows(Span(self._starts[run], key), exactly)]
        return sum(self._keys[:run]) + len(sizes), sum(self._sizes[:run]) + sum(sizes)

    def _rows(self, span: Span, exactly: bool = False) -> Iterator[tuple[bytes, int]]:
        with suppress(*[] if exactly else [Damaged]):
            for key, record in self._items.walk(span):
                yield key, len(key) + len(record) - HEADER.size

    def _save(self) -> None:
        pace, uncut = self._new_pace(), []
        for start in self._changed:
            run = bisect_left(self._starts, start)
            keys, size = self._keys[run], self._sizes[run]
            if keys == 0 and run > 0:
                del self._starts[run], self._keys[run], self._sizes[run], self._until_us[run]
                self._table.put(_MARK + start, None)
                continue
            count = 1
            if keys > _RUN_KEYS or (size > _RUN_BYTES and keys > 1):
                if pace.is_spent():
                    uncut.append(start)
                else:
                    with suppress(Damaged):
                        count = self._cut(run)
            for part in range(run, run + count):
                self._table.put(
                    _MARK + self._starts[part],
                    _COUNTS.pack(max(0, self._keys[part]), max(0, self._sizes[part])),
                )
        self._changed = dict.fromkeys(uncut)

    def _cut(self, run: int) -> int:
        """Replace a run that has outgrown its bounds by half-full ones, and return how many."""
        starts, keys, sizes, until_us = [self._starts[run]], [0], [0], [0]
        for key, record in self._items.walk(Span(starts[0], self._end_of(run))):
            size = len(key) + len(record) - HEADER.size
            if keys[-1] >= _RUN_KEYS // 2 or (keys[-1] and sizes[-1] + size > _RUN_BYTES // 2):
                starts.append(key)
                for column in (keys, sizes, until_us):
                    column.append(0)
            keys[-1] += 1
            sizes[-1] += size
            until_us[-1] = max(until_us[-1], HEADER.unpack_from(record)[1] or FOR_EVER_US)
        here = slice(run, run + 1)
        self._starts[here], self._keys[here], self._sizes[here] = starts, keys, sizes
        self._until_us[here] = until_us
        return len(starts)
