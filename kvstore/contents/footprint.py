"""The keys and ranges that a transaction reads and writes, and whether two such sets are in each other's
way."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from functools import cached_property

from kvstore.keys import Span
from kvstore.operations import Check, CheckRange, Get, Operation


def _any_in(ordered: list[bytes], span: Span) -> bool:
    place = bisect_left(ordered, span.start)
    return place < len(ordered) and ordered[place] in span


def _merged(spans: Iterable[Span]) -> list[Span]:
    merged: list[Span] = []
    for span in sorted(spans, key=lambda each: each.start):
        if not merged or span.start not in merged[-1]:
            merged.append(span)
        elif not merged[-1].covers(span):
            merged[-1] = Span(merged[-1].start, span.end)
    return merged


class Footprint:
    """Ranges are only ever read."""

    def __init__(
        self, reads: Iterable[bytes] = (), writes: Iterable[bytes] = (), ranges: Iterable[Span] = ()
    ) -> None:
        self.writes = frozenset(writes)
        #: Those that are read or written.
        self.keys = self.writes.union(reads)
        self.ranges = _merged(ranges)

    @classmethod
    def of(cls, operations: Iterable[Operation | None]) -> Footprint:
        reads, writes, ranges = [], [], []
        for operation in operations:
            if isinstance(operation, CheckRange):
                ranges.append(operation.span)
            elif isinstance(operation, Get | Check):
                reads.append(operation.key)
            elif operation is not None:
                writes.append(operation.key)
        return cls(reads, writes, ranges)

    def covers(self, key: bytes) -> bool:
        if key in self.keys or not self.ranges:
            return key in self.keys
        return (place := bisect_right(self._starts, key)) > 0 and key in self.ranges[place - 1]

    def writes_what_is_in(self, other: Footprint) -> bool:
        return not self.writes.isdisjoint(other.keys) or any(
            _any_in(self._ordered_writes, span) for span in other.ranges
        )

    def conflicts(self, other: Footprint) -> bool:
        """Whether either writes what the other reads or writes."""
        return self.writes_what_is_in(other) or other.writes_what_is_in(self)

    def overlaps(self, other: Footprint) -> bool:
        """Whether they have any key in common, if only to read it."""
        return any(
            any(map(one.covers, two.keys)) or any(one.covers(span.start) for span in two.ranges)
            for one, two in ((self, other), (other, self))
        )

    @cached_property
    def _starts(self) -> list[bytes]:
        return [span.start for span in self.ranges]

    @cached_property
    def _ordered_writes(self) -> list[bytes]:
        return sorted(self.writes)
