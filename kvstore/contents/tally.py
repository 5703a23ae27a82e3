"""The rows, bytes and digest of each short run of a table's keys, kept up with every write.

LMDB cannot count a range. With these runs, the size of any span, or its median, costs a few sums and a walk
of one run at each end, however large the span.

A run's *digest* is the sum of its rows' hashes. It follows the writes, and not the disk. So a run whose rows
do not add up shows that the disk has lost a write, which no checksum can; and two replicas that have the same
sums for a span have the same rows there. A run from before format 3 has no digest until it is first read.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat, starmap
from operator import add

from xxhash import xxh3_64_intdigest as hash_of

from kvstore import gates
from kvstore.contents import older_tally
from kvstore.contents.runs import Delta, Run, Runs, Sums
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.records import HEADER, Row
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore.store.table import Table
from kvstore_storage import disk_bytes_for

FOR_EVER_US = 1 << 63
_FAN_OUT = 64
#: A run may grow this much too large before it is cut, or after damage. A larger one is not read at once.
_MOST_ROWS, _MOST_BYTES = 100_000, 128 << 20
_ROWS_AT_ONCE = 5000


def _size_of(key: bytes, value: bytes) -> int:
    return len(key) + len(value)


def _is_huge(sums: Sums) -> bool:
    return sums.keys > _MOST_ROWS or sums.size > _MOST_BYTES


class Tally:
    """Changes are noted one by one, and reach the runs in bulk."""

    def __init__(self, store: Store, settings: Settings, table: Table) -> None:
        self._table = table
        self._store = store
        #: The items' sizes are as users count them, and only they have deadlines.
        self._header_bytes = HEADER.size if table.name == "items" else 0
        self._most = Sums(settings.chunk_rows // 2, settings.chunk_bytes)
        self._tree = Runs(store, table.name, min(_FAN_OUT, settings.chunk_rows), self._most)
        self._deltas: list[Delta] = []
        #: All that `note` has added to the digests since the node started.
        self.noted = 0
        if not self._tree.is_stored:
            self._begin()
        store.before_everything.append(self._save)

    def note(self, key: bytes, old: bytes | None, new: bytes | None, until_us: int = 0) -> None:
        seed, overhead = hash_of(key), len(key) - self._header_bytes
        if new is None:
            if old is None:
                return
            delta = key, -1, -overhead - len(old), -hash_of(old, seed), 0
        elif old is None:
            delta = key, 1, overhead + len(new), hash_of(new, seed), until_us
        else:
            delta = key, 0, len(new) - len(old), hash_of(new, seed) - hash_of(old, seed), until_us
        self._deltas.append(delta)
        self.noted += delta[3]

    def note_new(self, rows: dict[bytes, bytes]) -> None:
        """As `note` for each, in a table whose rows have no header."""
        sizes = map(add, map(len, rows), map(len, rows.values()))
        self._deltas += zip(
            rows, repeat(1), sizes, map(hash_of, rows.values(), map(hash_of, rows)), repeat(0)
        )

    def sums_of(self, rows: list[Row]) -> Sums:
        keys, values = zip(*rows, strict=True) if rows else ((), ())
        size = sum(map(len, keys)) + sum(map(len, values)) - self._header_bytes * len(rows)
        return Sums.of([Sums(len(rows), size, sum(map(hash_of, values, map(hash_of, keys))))])

    def run_at(self, key: bytes) -> Span:
        return self._runs.at(key).span

    def runs_around(self, span: Span) -> Span:
        """All the runs that overlap it."""
        last = next(self._runs.within(span, reverse=True), None)
        return Span(self.run_at(span.start).start, last.span.end) if last else span

    async def fetch_ends(self, span: Span) -> None:
        """Have in memory what `sums` and `measure` will read."""
        for run in self._pieces(span):
            if not span.covers(run.span):
                await self.fetch(run.span.start)

    def fetch(self, key: bytes) -> asyncio.Future[None]:
        """When the rows of that key's run will be in memory."""
        span, sums, _ = self._runs.at(key)
        limit = _ROWS_AT_ONCE if sums.digest is None else min(sums.keys + 1, _MOST_ROWS)
        return self._store.ahead.rows(self._table, span, limit, max(sums.size, self._most.size) + (1 << 16))

    def read_run(self, key: bytes) -> tuple[Span, list[Row]]:
        """The run of that key, and its rows. Raises `Damaged` unless they add up."""
        span, known, _ = run = self._runs.at(key)
        if known.digest is None or _is_huge(known):
            return self._count(run, key)
        rows = self._rows(span)
        parts = self._cut(span, rows)
        if Sums.of(part.sums for part in parts) != known:
            raise self._table.stored.distrust(span)
        if parts != [run]:
            self._tree.replace(span, parts)
        return span, rows

    def check(self, span: Span) -> Span:
        """As `read_run` for all that overlap `span`. Returns the last."""
        rest: Span | None = span
        run = span
        while rest is not None and not rest.empty:
            rest = rest.beyond(run := self.read_run(rest.start)[0])
        return run

    def adds_up(self, span: Span) -> bool:
        """As `check`, of rows that are distrusted."""
        with self._table.stored.trusting():
            return all(
                self.sums_of(self._rows(run.span)) == run.sums for run in list(self._runs.within(span))
            )

    def recount(self, span: Span) -> None:
        """Take the rows' word for the runs that overlap `span`: now, or when they can next be read."""
        for run in list(self._runs.within(span)):
            self._tree.replace(run.span, [run._replace(sums=run.sums._replace(digest=None))])
            self._tree.untidy[run.span.start] = None
            with suppress(Damaged):
                self.read_run(run.span.start)

    def rewrite(self, rows: Span) -> None:
        """These rows of the table `tally` are damaged."""
        self._runs.rewrite(rows)
        older_tally.rewrite(self._tree, rows)

    @property
    def is_untidy(self) -> bool:
        return bool(self._runs.untidy)

    async def tidy(self) -> None:
        """Drop the runs that are empty, and cut those that have grown too large."""
        for key in list(self._runs.untidy):
            del self._tree.untidy[key]
            span, sums, _ = self._runs.at(key)
            if sums == Sums():
                self._tree.replace(span, [])
            elif sums.digest is None or self._is_too_large(sums):
                await self.fetch(span.start)
                with suppress(Damaged):  # A pass over all rows comes to it again.
                    self.read_run(span.start)
                await asyncio.sleep(0)

    def past_expired(self, span: Span, reverse: bool, now_us: int) -> Span | None:
        """What a walk of `span` has left, once past the runs at its beginning whose keys have all expired."""
        for run in self._runs.within(span, reverse, lambda runs: runs.until_us > now_us):
            if run.until_us > now_us:
                return span & (Span(b"", run.span.end) if reverse else Span(run.span.start))
        return None

    def sums(self, span: Span) -> Sums:
        """Exactly. It reads the runs at both ends."""
        pieces = self._pieces(span)
        ends = [run.span & span for run in pieces if not span.covers(run.span)]
        whole = [run.sums for run in pieces if span.covers(run.span)]
        for end in ends:
            self.check(end)
        return Sums.of(whole + [self.sums_of(self._rows(end)) for end in ends])

    def measure(self, span: Span, exactly: bool = False) -> tuple[int, int]:
        """How many rows `span` holds, and their bytes.

        Damage raises only if it is asked `exactly`. Otherwise the figures are a little off.
        """
        pieces = [self._part_of(run, span, exactly) for run in self._pieces(span)]
        return sum(keys for keys, _ in pieces), sum(size for _, size in pieces)

    def roughly(self, span: Span) -> Sums:
        """Of all the runs that overlap `span`. It reads no row."""
        return Sums.of(run.sums for run in self._pieces(span))

    def stretches(self, span: Span) -> Iterator[tuple[Span, Sums]]:
        """`span` in parts of whole runs, each no larger than a run may be. Use it before the next change."""
        start, taken = span.start, Sums()
        for run in self._runs.within(span):
            sums = run.sums if span.covers(run.span) else run.sums._replace(digest=None)
            if taken.keys and self._is_too_large(Sums.of([taken, sums])):
                yield Span(start, run.span.start), taken
                start, taken = run.span.start, Sums()
            taken = Sums.of([taken, sums])
        yield Span(start, span.end), taken

    def disk_bytes(self, span: Span) -> int:
        """About what its rows take on a disk, judged by their mean size in each of a few parts."""
        pieces = [self._part_of(run, span) for run in self._pieces(span, self._most.keys * _FAN_OUT)]
        rows = [(keys, self._header_bytes + max(0, size) // keys) for keys, size in pieces if keys > 0]
        return sum(starmap(disk_bytes_for, rows))

    def key_after(self, start: bytes, size: int) -> bytes | None:
        """The key that has nearest to `size` bytes between `start` and itself; None past the last key."""
        rest, passed = Span(start), 0

        def is_opened(runs: Run) -> bool:
            return runs.span.start < start or passed + runs.sums.size > size

        for run in self._runs.within(rest, is_opened=is_opened):
            if not is_opened(run):
                passed += run.sums.size
                continue
            if _is_huge(run.sums):
                return None
            with suppress(Damaged):
                for key, value in self._table.walk(Span(max(start, run.span.start))):
                    if key not in run.span and passed <= size:
                        break
                    row_size = _size_of(key, value) - self._header_bytes
                    if passed + row_size / 2 > size:
                        return key
                    passed += row_size
        return None

    @property
    def _runs(self) -> Runs:
        if self._deltas:
            deltas, self._deltas = self._deltas, []
            self._tree.add(deltas)
        return self._tree

    def _begin(self) -> None:
        if self._header_bytes:
            older_tally.load(self._store.tables["tally"], self._tree, FOR_EVER_US)
        elif self._table.stored.has_rows:
            self._tree.replace(EVERYTHING, [Run(EVERYTHING, Sums(digest=None), 0)])
            self._tree.untidy[b""] = None

    def _save(self) -> None:
        runs, table = self._runs, self._store.tables["tally"]
        if self._store.format >= gates.DIGESTS:
            if runs.touched is not None:
                older_tally.drop(table, runs)
            runs.save()
        elif runs.touched:
            older_tally.save(table, runs)

    def _pieces(self, span: Span, opened_up_to: int = 0) -> list[Run]:
        """Only the first and the last may reach beyond `span`, and those are single runs."""

        def is_opened(runs: Run) -> bool:
            return not span.covers(runs.span) or 0 < runs.sums.keys <= opened_up_to

        return list(self._runs.within(span, is_opened=is_opened))

    def _part_of(self, run: Run, span: Span, exactly: bool = False) -> tuple[int, int]:
        if span.covers(run.span):
            return run.sums.keys, run.sums.size
        try:
            if _is_huge(run.sums):
                self._tree.untidy[run.span.start] = None
                raise Damaged(self._table.name)
            rows = self._rows(run.span & span)
        except Damaged:
            if exactly:
                raise
            return run.sums.keys // 2, run.sums.size // 2
        return len(rows), sum(starmap(_size_of, rows)) - self._header_bytes * len(rows)

    def _rows(self, span: Span) -> list[Row]:
        rows: list[Row] = []
        rest: Span | None = span
        while rest is not None:
            more, rest = self._table.scan(rest, _ROWS_AT_ONCE, 1 << 30)
            rows += more
        return rows

    def _count(self, run: Run, key: bytes) -> tuple[Span, list[Row]]:
        """Take the word of its first rows. If they do not reach `key`, that must be asked for again."""
        rows, rest = self._table.scan(run.span, _ROWS_AT_ONCE, 16 << 20)
        parts = self._cut(counted := run.span.before(rest), rows)
        if rest:
            keys, size, _ = Sums.of(part.sums for part in parts)
            left = Sums(max(0, run.sums.keys - keys), max(0, run.sums.size - size), None)
            parts.append(Run(rest, left, run.until_us))
            self._tree.untidy[rest.start] = None
        self._tree.replace(run.span, parts)
        if key not in counted:
            raise Damaged(self._table.name)
        return counted, rows

    def _is_too_large(self, sums: Sums) -> bool:
        return sums.keys > self._most.keys or (sums.size > self._most.size and sums.keys > 1)

    def _cut(self, span: Span, rows: list[Row]) -> list[Run]:
        """As one run if they fit, or else as runs that have room to grow."""
        sizes = list(map(add, [len(key) for key, _ in rows], [len(value) for _, value in rows]))
        firsts = [0]
        if self._is_too_large(Sums(len(rows), sum(sizes) - self._header_bytes * len(rows))):
            most_rows, most_size = max(1, 3 * self._most.keys // 4), 3 * self._most.size // 4
            while True:
                first, past = firsts[-1], min(firsts[-1] + most_rows, len(rows))
                while past > first + 1 and sum(sizes[first:past]) > most_size:
                    past -= (past - first + 3) // 4
                if past == len(rows):
                    break
                firsts.append(past)
        starts = [span.start, *(rows[first][0] for first in firsts[1:])]
        bounds = zip(starts, [*starts[1:], span.end], firsts, [*firsts[1:], len(rows)], strict=True)
        return [self._run_of(Span(start, end), rows[first:past]) for start, end, first, past in bounds]

    def _run_of(self, span: Span, rows: list[Row]) -> Run:
        headers = [HEADER.unpack_from(record) for _, record in rows] if self._header_bytes else []
        return Run(span, self.sums_of(rows), max([due_us or FOR_EVER_US for _, due_us in headers], default=0))
