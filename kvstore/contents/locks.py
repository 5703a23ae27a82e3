"""What transactions keep in a slice between the steps of their commit. `transactions` has the protocol."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import msgspec
from msgspec.structs import replace

from kvstore.contents.cached import CachedTable
from kvstore.contents.footprint import Footprint
from kvstore.contents.items import postponed
from kvstore.keys import Span
from kvstore.store.store import Store


class Prepared(msgspec.Struct, frozen=True, array_like=True, dict=True):
    """One slice's part of one attempt: its locks, and the writes that wait for the decision."""

    attempt: bytes
    #: The key under which the decision will lie.
    home: bytes
    #: Holds all its keys, and lies within one slice.
    span: Span
    reads: list[bytes]
    ranges: list[Span]
    #: Each key, the version of its change, and its new record. None deletes.
    writes: list[tuple[bytes, int, bytes | None]]
    #: The earliest deadline among the keys that it locks, or zero.
    due_us: int
    #: It commits above this, and its writes are `PENDING` until then. Zero if they have their own versions.
    version: int = 0
    by: str = ""

    @property
    def key(self) -> bytes:
        return self.span.start

    @property
    def name(self) -> bytes:
        return self.attempt

    @cached_property
    def footprint(self) -> Footprint:
        return Footprint(self.reads, [key for key, _, _ in self.writes], self.ranges)

    @cached_property
    def size(self) -> int:
        return sum([len(key) + len(record or b"") for key, _, record in self.writes])

    def is_due(self, now_us: int) -> bool:
        """Whether it keeps a key from expiring. Nobody can then say whether that key exists."""
        return 0 < self.due_us <= now_us

    def may_change(self, read: Footprint, version: int) -> bool:
        """Whether it may yet change what that read finds at `version`."""
        return self.version < version and self.footprint.writes_what_is_in(read)

    def blocks(self, other: Footprint, now_us: int) -> bool:
        return self.footprint.overlaps(other) if self.is_due(now_us) else self.footprint.conflicts(other)

    def within(self, span: Span) -> Prepared:
        return replace(
            self,
            span=self.span & span,
            reads=[key for key in self.reads if key in span],
            ranges=[each & span for each in self.ranges if each.overlaps(span)],
            writes=[write for write in self.writes if write[0] in span],
        )

    def postponed(self, by_us: int) -> Prepared:
        writes = [(key, version, record and postponed(record, by_us)) for key, version, record in self.writes]
        return replace(self, writes=writes, due_us=self.due_us and self.due_us + by_us)


class Decision(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """An attempt has committed. There is no record of one that has not."""

    attempt: bytes
    #: The transaction's first key.
    key: bytes
    #: Those of its prepared parts.
    spans: list[Span]
    #: The commit's. Zero if the parts have their own.
    version: int = 0

    @property
    def name(self) -> bytes:
        return self.attempt


class Locks(CachedTable[Prepared]):
    """The prepared parts. Each reserves room for its writes, since its commit cannot be refused."""

    def __init__(self, store: Store) -> None:
        #: Each is told the attempt of every part that ends or changes.
        self.on_change: list[Callable[[bytes], None]] = []
        super().__init__(store, "prepared", Prepared)

    def cut(self, slice_span: Span, at: bytes) -> None:
        """For a split: give each half its own locks."""
        for part in self.within(slice_span):
            if part.span.start < at and at in part.span:
                self.put(part.within(Span(b"", at)))
                self.put(part.within(Span(at)))

    def _cache(self, row_key: bytes, row: Prepared | None) -> None:
        old = self.rows.get(row_key)
        super()._cache(row_key, row)
        self._store.reserved_bytes += (row.size if row else 0) - (old.size if old else 0)
        if old:
            for listener in self.on_change:
                listener(old.attempt)
