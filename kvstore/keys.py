"""Keys and ranges of keys. Keys are any bytes, ordered bytewise."""

from __future__ import annotations

import msgspec

MAX_KEY_BYTES = 1024
MAX_VALUE_BYTES = 4 << 20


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

    def beyond(self, done: Span, reverse: bool = False) -> Span | None:
        """What a walk of this span has left once it has passed `done`, or None if nothing."""
        if reverse:
            rest = Span(self.start, done.start)
        elif done.end is None:
            return None
        else:
            rest = Span(done.end, self.end)
        return None if rest.empty else rest

    def after(self, key: bytes, reverse: bool = False) -> Span | None:
        """What a walk of this span has left once it has passed `key`, or None if nothing."""
        return self.beyond(Span(key, key + b"\0"), reverse)


EVERYTHING = Span()
