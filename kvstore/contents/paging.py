"""Making pages of live keys, from the items as they are or as they were at a pin."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from kvstore.keys import Span
from kvstore.operations import Page, Scan
from kvstore.records import HEADER, Row, is_live, size_of, without_value
from kvstore.store.pace import Pace

# One step of a read stops after this much, found or skipped, so that it never holds up the loop.
STEP_ROWS = 12_000
STEP_BYTES = 8 << 20
#: After each part of a step, it also stops if the disk has taken too long.
_PART_BYTES = 256 << 10


class Rows(Protocol):
    """Keys and their records, expired or not."""

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]: ...


class Pager:
    """Reads pages and counts by walking rows."""

    def __init__(
        self,
        rows: Rows,
        pace: Pace,
        past_expired: Callable[[Span, bool, int], Span | None] = lambda span, reverse, now_us: span,
    ) -> None:
        """`past_expired` may skip keys at the beginning of a walk that it knows to have expired."""
        self._rows = rows
        self._pace = pace
        self._past_expired = past_expired

    def count(self, span: Span, now_us: int) -> tuple[int, int, Span | None]:
        """The live keys and their bytes in the first part of `span`, and what is left to count."""
        rows, rest = self._scan(span, STEP_ROWS, STEP_BYTES, False)
        sizes = [size_of(key, record) for key, record in rows if is_live(record, now_us)]
        return len(sizes), sum(sizes), rest

    def page(self, scan: Scan, within: Span, now_us: int, all_live: bool = False) -> Page:
        """The first rows of `scan` that lie `within` a slice. The rest may reach beyond that slice."""
        part = scan.span & within
        if scan.delimiter:
            return self._folded_page(scan, part, now_us)
        max_bytes = STEP_BYTES if scan.keys_only else min(scan.max_bytes, STEP_BYTES)
        limit = min(scan.limit, STEP_ROWS)
        if all_live:
            rows, rest = self._scan(part, limit, max_bytes, scan.reverse)
        else:
            rows, rest = self._live_rows(part, limit, max_bytes, scan.reverse, now_us)
        if scan.keys_only:
            rows = [(key, record[: HEADER.size]) for key, record in rows]
        return Page(rows, self._rest(scan, part, rest))

    def _scan(self, span: Span, limit: int, max_bytes: int, reverse: bool) -> tuple[list[Row], Span | None]:
        rows: list[Row] = []
        while True:
            part, rest = self._rows.scan(span, limit - len(rows), min(max_bytes, _PART_BYTES), reverse)
            rows += part
            if rest is None or len(rows) >= limit:
                return rows, rest
            size = sum([len(key) + len(record) for key, record in part])
            # The disk counts checksums too, so a full part may seem a little short.
            if not _PART_BYTES // 2 <= size < max_bytes or self._pace.is_spent():
                return rows, rest
            span, max_bytes = rest, max_bytes - size

    def _goes_on(self, seen: int, seen_bytes: int, most_rows: int) -> bool:
        return not seen or (seen < most_rows and seen_bytes < STEP_BYTES and not self._pace.is_spent())

    def _live_rows(
        self, span: Span, limit: int, max_bytes: int, reverse: bool, now_us: int
    ) -> tuple[list[Row], Span | None]:
        """As `Table.scan`, but it hurries past expired keys, of which a great many may wait for removal."""
        rest: Span | None = span
        seen, seen_bytes, batch = 0, 0, limit
        while rest and self._goes_on(seen, seen_bytes, STEP_ROWS):
            if (rest := self._past_expired(rest, reverse, now_us)) is None:
                break
            rows, rest = self._scan(rest, batch, max_bytes, reverse)
            if live := [row for row in rows if is_live(row[1], now_us)]:
                return live[:limit], rest if len(live) <= limit else span.after(live[limit - 1][0], reverse)
            seen, batch = seen + batch, min(4 * batch, 1024)
            seen_bytes += sum(len(record) for _, record in rows)
        return [], rest

    def _folded_page(self, scan: Scan, part: Span, now_us: int) -> Page:
        found: list[Row] = []
        rest: Span | None = part
        found_bytes = seen = seen_bytes = 0
        batch = 1
        while rest is not None and self._goes_on(seen, seen_bytes, STEP_ROWS // 4):
            if (rest := self._past_expired(rest, scan.reverse, now_us)) is None:
                break
            rows, rest = self._rows.scan(rest, batch, 1 << 20, scan.reverse)
            seen, batch = seen + batch, min(2 * batch, 256)
            seen_bytes += sum(len(record) for _, record in rows)
            for key, record in rows:
                if not is_live(record, now_us):
                    continue
                cut = key.find(scan.delimiter, scan.prefix_length)
                if cut < 0:
                    passed = Span(key, key + b"\0")
                    found.append((key, without_value(record) if scan.keys_only else record))
                else:
                    passed = Span.of_prefix(key[: cut + len(scan.delimiter)])
                    found.append((passed.start, b""))
                found_bytes += len(key) + len(found[-1][1])
                left = part.beyond(passed, scan.reverse)
                if left is None or len(found) >= scan.limit or found_bytes >= scan.max_bytes:
                    return Page(found, scan.span.beyond(passed, scan.reverse))
                if cut >= 0:
                    rest, batch = left, 1
                    break
        return Page(found, self._rest(scan, part, rest))

    @staticmethod
    def _rest(scan: Scan, part: Span, rest_of_part: Span | None) -> Span | None:
        if rest_of_part is None:
            return scan.span.beyond(part, scan.reverse)
        if scan.reverse:
            return Span(scan.span.start, rest_of_part.end)
        return Span(rest_of_part.start, scan.span.end)
