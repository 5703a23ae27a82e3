"""The keys that a node mirrors, and how far it has followed each. `mirrors` has the protocol."""

from __future__ import annotations

import msgspec

from kvstore.contents.version_map import VersionMap
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.records import Row, record_of, with_deadline
from kvstore.store.store import Store

_PROGRESS = b"mirror"


class _Progress(msgspec.Struct, array_like=True):
    seen: VersionMap = msgspec.field(default_factory=VersionMap)
    unsettled: VersionMap = msgspec.field(default_factory=VersionMap)


class Mirrored:
    """The rows and their progress are committed together. Deadlines here are in Unix time."""

    def __init__(self, store: Store) -> None:
        self.table = store.tables["mirror"]
        self._store = store
        self._saved = store.tables["horizon"].get(_PROGRESS) or msgspec.msgpack.encode(_Progress())
        self._progress = msgspec.msgpack.decode(self._saved, type=_Progress)
        #: For each key, the clock of its slice at which the row is right. At zero, rows are leftovers.
        self.seen = self._progress.seen
        #: One for keys that, at that clock, a transaction was about to write or that were due to expire.
        self.unsettled = self._progress.unsettled
        store.before_everything.append(self._save)

    def has(self, span: Span) -> bool:
        return self.first_gap(span) is None

    def first_gap(self, span: Span) -> Span | None:
        return next((part for part, clock_us in self.seen.runs(span) if not clock_us), None)

    def forget(self, span: Span) -> None:
        self.seen.clear(span)

    def sweep(self, gap: Span, limit: int, max_bytes: int) -> bool:
        """Delete some leftovers, and say whether there were any."""
        rows, rest = self.table.scan(gap, limit, max_bytes)
        for key, _ in rows:
            self.table.put(key, None)
        if rows or rest:
            self._store.checkpoint()  # Scans slow down on deletes that wait in memory.
        return bool(rows or rest)

    def fill(self, gap: Span, rows: list[Row], clock_us: int, unsettled: list[Span]) -> None:
        """`gap` must have been swept."""
        for key, record in rows:
            self.table.put(key, record)
        self.advance(gap, clock_us, unsettled)
        self._save()

    def apply(self, changes: list[Change]) -> None:
        for change in changes:
            if change.value is not None:
                self.table.put(change.key, record_of(change.version, change.expires_us, change.value))
            elif not change.touch:
                self.table.put(change.key, None)
            elif old := self.table.get(change.key):
                self.table.put(change.key, with_deadline(old, change.expires_us))

    def advance(self, span: Span, clock_us: int, unsettled: list[Span]) -> None:
        """All changes up to `clock_us` have been applied. Some keys may be further on already."""
        before = self.unsettled.within(span)
        for part, seen in list(self.seen.runs(span)):
            if seen <= clock_us:
                self.unsettled.clear(part)
                for doubtful in unsettled:
                    self.unsettled.advance(doubtful & part, 1)
        self.seen.advance(span, clock_us)
        if self.unsettled.within(span) != before:
            self._save()  # The clocks alone are not worth a commit.

    def _save(self) -> None:
        if (encoded := msgspec.msgpack.encode(self._progress)) != self._saved:
            self._saved = encoded
            self._store.tables["horizon"].put(_PROGRESS, encoded)
