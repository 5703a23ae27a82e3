"""The tally of the items as format 2 has it, below `gates.DIGESTS`: a row for each run, and no digests.

All its runs are then in memory, and the other tables' tallies are made anew at each start.
"""

from __future__ import annotations

import struct
from itertools import pairwise

from kvstore.contents.runs import Run, Runs, Sums
from kvstore.keys import EVERYTHING, Span
from kvstore.store.table import Table

_COUNTS = struct.Struct(">QQ")
# A run is stored under its first possible key, which may be empty, as no LMDB key may.
_MARK = b"/"
_ROWS = b"/", b"0"


def load(table: Table, runs: Runs, until_us: int) -> None:
    """A run whose row is damaged falls to the one before it, which must then be counted again."""
    stored, counts = table.stored, {b"": (0, 0)}
    for row in stored.all_stored():
        last = next(reversed(counts))
        if not stored.is_sound(row) or row[0] < _MARK + last:
            runs.untidy[last] = None
        else:
            counts[row[0][1:]] = _COUNTS.unpack_from(stored.bare(row)[1])
    spans = [Span(start or b"", end) for start, end in pairwise([*counts, None])]
    if len(counts) > 1 or counts[b""][0] or runs.untidy:
        runs.replace(EVERYTHING, [Run(span, Sums(*counts[span.start], None), until_us) for span in spans])
    runs.touched = {}


def save(table: Table, runs: Runs) -> None:
    touched, runs.touched = runs.touched or {}, {}
    for key in touched:
        span, (keys, size, _), _ = runs.at(key)
        table.put(_MARK + span.start, _COUNTS.pack(max(0, keys), max(0, size)))
        if key != span.start:
            table.put(_MARK + key, None)


def rewrite(runs: Runs, rows: Span) -> None:
    if runs.touched is not None:
        starts = [run.span.start for run in runs.within(EVERYTHING)]
        runs.touched.update({start: None for start in starts if _MARK + start in rows})


def drop(table: Table, runs: Runs) -> None:
    runs.touched = None
    table.discard(*_ROWS)
