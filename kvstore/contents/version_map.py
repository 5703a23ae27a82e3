"""A version for every key, the same over long runs of keys: how far a watch has come, or history is gone."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator

import msgspec

from kvstore.keys import Span


class VersionMap(msgspec.Struct, array_like=True):
    """Maps every key to a version, as runs of keys that tile the key space."""

    #: `versions[i]` holds from `starts[i]` to the next start. Neighbours differ.
    starts: list[bytes] = msgspec.field(default_factory=lambda: [b""])
    versions: list[int] = msgspec.field(default_factory=lambda: [0])

    def __post_init__(self) -> None:
        starts = self.starts
        if starts[:1] != [b""] or len(starts) != len(self.versions) or starts != sorted(set(starts)):
            raise ValueError("a version map's runs must tile the keys")
        if not 0 <= min(self.versions) <= max(self.versions) < 1 << 62:
            raise ValueError("a version map's versions are out of range")

    def at(self, key: bytes) -> int:
        return self.versions[bisect_right(self.starts, key) - 1]

    def throughout(self, span: Span) -> int | None:
        """The version of every key in `span`, if they all have the same."""
        run = bisect_right(self.starts, span.start)
        return None if run < len(self.starts) and self.starts[run] in span else self.versions[run - 1]

    def runs(self, span: Span) -> Iterator[tuple[Span, int]]:
        starts = self.starts
        for run in range(bisect_right(starts, span.start) - 1, len(starts)):
            part = span & Span(starts[run], starts[run + 1] if run + 1 < len(starts) else None)
            if part.empty:
                return
            yield part, self.versions[run]

    def lowest(self, span: Span) -> int:
        return min([version for _, version in self.runs(span)], default=0)

    def highest(self, span: Span) -> int:
        return max([version for _, version in self.runs(span)], default=0)

    def is_at_least(self, other: VersionMap, span: Span) -> bool:
        return all(theirs <= own for part, own in self.runs(span) for _, theirs in other.runs(part))

    def within(self, span: Span) -> VersionMap:
        """A copy that is zero outside `span`."""
        copy = VersionMap()
        for part, version in self.runs(span):
            copy.advance(part, version)
        return copy

    def advance(self, span: Span, version: int) -> None:
        """Raise the keys of `span` that are below `version` to it."""
        starts, versions = self.starts, self.versions
        run = bisect_right(starts, span.start)
        is_one_run = (
            starts[run - 1] == span.start and (starts[run] if run < len(starts) else None) == span.end
        )
        if is_one_run and version > max(
            versions[max(0, run - 2) : run + 1]
        ):  # As a watch does for each event.
            versions[run - 1] = version
        else:
            self._change(span, lambda old: max(old, version))

    def clear(self, span: Span) -> None:
        self._change(span, lambda old: 0)

    def _change(self, span: Span, change: Callable[[int], int]) -> None:
        if span.empty:
            return
        low = self._cut(span.start)
        high = len(self.starts) if span.end is None else self._cut(span.end)
        versions = self.versions
        versions[low:high] = map(change, versions[low:high])
        for run in range(min(high, len(versions) - 1), max(low, 1) - 1, -1):
            if versions[run] == versions[run - 1]:
                del self.starts[run], versions[run]

    def _cut(self, key: bytes) -> int:
        run = bisect_right(self.starts, key)
        if self.starts[run - 1] == key:
            return run - 1
        self.starts.insert(run, key)
        self.versions.insert(run, self.versions[run - 1])
        return run
