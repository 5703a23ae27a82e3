"""Keys and ranges of keys. Keys are any bytes, ordered bytewise."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from typing import Annotated

import msgspec

MAX_KEY_BYTES = 1024
MAX_VALUE_BYTES = 4 << 20

# These bounds are checked as a message is decoded, so that nothing from a peer can trip up the tables.
Key = Annotated[bytes, msgspec.Meta(min_length=1, max_length=MAX_KEY_BYTES)]
Value = Annotated[bytes, msgspec.Meta(max_length=MAX_VALUE_BYTES)]
Natural = Annotated[int, msgspec.Meta(ge=0, le=1 << 62)]


class Span(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The keys from `start` up to, not including, `end`. An `end` of None is past every key."""

    start: bytes = b""
    end: bytes | None = None

    @classmethod
    def of_prefix(cls, prefix: bytes) -> Span:
        stem = prefix.rstrip(b"\xff")
        return cls(prefix, stem[:-1] + bytes([stem[-1] + 1]) if stem else None)

    @property
    def empty(self) -> bool:
        return self.end is not None and self.end <= self.start

    def __contains__(self, key: bytes) -> bool:
        return self.start <= key and (self.end is None or key < self.end)

    def __and__(self, other: Span) -> Span:
        """The keys in both, which may be an empty span."""
        end = self.end if other.end is None or (self.end is not None and self.end < other.end) else other.end
        return Span(max(self.start, other.start), end)

    def overlaps(self, other: Span) -> bool:
        return not (self & other).empty

    def covers(self, other: Span) -> bool:
        return self & other == other

    def without(self, others: Iterable[Span]) -> list[Span]:
        """The parts of this span that none of `others` holds, in order."""
        parts = [self]
        for other in others:
            outside = [Span(b"", other.start), *([] if other.end is None else [Span(other.end)])]
            parts = [part & side for part in parts for side in outside if part.overlaps(side)]
        return parts

    def reaches(self, end: bytes | None) -> bool:
        """Whether the span holds the keys just below `end`."""
        if end is None:
            return self.end is None
        return self.start < end and (self.end is None or end <= self.end)

    def beyond(self, done: Span, reverse: bool = False) -> Span | None:
        """What a walk of this span has left once it has passed `done`, or None if nothing."""
        if reverse:
            rest = Span(self.start, done.start)
        elif done.end is None:
            return None
        else:
            rest = Span(done.end, self.end)
        return None if rest.empty else rest

    def before(self, rest: Span | None) -> Span:
        """What a forward walk of this span has passed when it has `rest` left."""
        return Span(self.start, rest.start) if rest else self

    def after(self, key: bytes, reverse: bool = False) -> Span | None:
        """What a walk of this span has left once it has passed `key`, or None if nothing."""
        return self.beyond(Span(key, key + b"\0"), reverse)


class Point(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A key, or the place just `below` one, where a reverse walk begins. Below None is the very top."""

    key: bytes | None
    below: bool = False

    @classmethod
    def first_of(cls, span: Span, reverse: bool = False) -> Point:
        return cls(span.end, True) if reverse else cls(span.start)

    def is_in(self, span: Span) -> bool:
        return span.reaches(self.key) if self.below or self.key is None else self.key in span

    def place_among(self, starts: list[bytes]) -> int:
        """The index of the last of the sorted `starts` that is not past this point, or -1."""
        if self.key is None:
            return len(starts) - 1
        return (bisect_left if self.below else bisect_right)(starts, self.key) - 1


EVERYTHING = Span()
