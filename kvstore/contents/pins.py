"""What snapshots keep in a slice. `transactions.snapshots` has the protocol.

A *pin* is a lease: a span must stay readable at one version, even once the floor has passed that.

The rest of this file is for pins from below `gates.THE_PAST`, which name a reading of the slice's clock. The
first change to a key after that saves the old record, stamped with the clock of the newest pin. So such a pin
finds a key's record in the first saved row whose stamp is not before its own clock, or else among the items.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from kvstore.contents.cached import CachedTable
from kvstore.contents.labels import key_and_suffix, label, labels_of
from kvstore.keys import EVERYTHING, Span
from kvstore.records import Record, Row, version_of
from kvstore.store.store import Store
from kvstore.store.table import ROW_OVERHEAD, Table

_STAMP = struct.Struct(">Q")
_SIZE = b"saved bytes"


class Pin(msgspec.Struct, frozen=True, array_like=True, gc=False):
    #: The snapshot's.
    name: bytes
    #: It lies within one slice.
    span: Span
    at_us: int
    #: The slice's offset then.
    offset_us: int
    #: When it runs out, in the slice's time.
    until_us: int
    #: The version that it keeps readable. Zero for a pin that has `Saved` records instead.
    version: int = 0
    #: What a listing shows of its snapshot, encoded. Only one with a version has it.
    about: bytes = b""

    @property
    def key(self) -> bytes:
        return self.span.start


class Pins(CachedTable[Pin]):
    """The pins of a node's slices."""

    def __init__(self, store: Store) -> None:
        #: Rises with each pin that ends, which may leave saved records that nobody needs.
        self.removals = 0
        super().__init__(store, "pins", Pin)

    def cut(self, slice_span: Span, at: bytes) -> None:
        """For a split: give each half its own pins."""
        for pin in self.within(slice_span):
            if pin.span.start < at and at in pin.span:
                self.put(replace(pin, span=Span(pin.span.start, at)))
                self.put(replace(pin, span=Span(at, pin.span.end)))

    def remove(self, row: Pin) -> None:
        self.removals += 1
        super().remove(row)


class Saved:
    """The records that pins need. An empty one says that the key was absent."""

    def __init__(self, store: Store) -> None:
        self.table = store.tables["saved"]
        self._horizon = store.tables["horizon"]
        #: Of all slices. After damage it may be too high, until the table is next empty.
        self.size = int(self._horizon.get(_SIZE) or 0)
        store.before_everything.append(self._store_size)

    def rows_of(self, keys: Span) -> Span:
        return labels_of(keys)

    def replace(self, row_key: bytes, old: Record | None, new: Record | None) -> None:
        self.table.put(row_key, new)
        for sign, value in ((-1, old), (1, new)):
            if value is not None:
                self.size += sign * (ROW_OVERHEAD + len(row_key) + len(value))

    def overwrite(self, row_key: bytes, new: Record | None) -> None:
        self.replace(row_key, self.table.get(row_key), new)

    def check(self, rows: Span) -> Span:
        """No account is kept of these, so only comparing replicas shows that one is lost."""
        return rows

    def recount(self, rows: Span) -> None:
        pass

    def any_in(self, keys: Span) -> bool:
        return self.size > 0 and next(self.table.walk(labels_of(keys)), None) is not None

    def correct_size(self) -> None:
        if not self.any_in(EVERYTHING):
            self.size = 0

    def lacking(self, records: Mapping[bytes, bytes | None], pins: list[Pin]) -> dict[bytes, int]:
        """Those of these keys whose present records a pin relies on, each with the stamp to save it under."""
        stamps, newest_first = (
            {},
            sorted([pin for pin in pins if not pin.version], key=lambda pin: -pin.at_us),
        )
        for key, record in records.items():
            at_us = next((pin.at_us for pin in newest_first if key in pin.span), 0)
            written_since = record is not None and version_of(record) > at_us
            if at_us and not written_since and self.as_of(key, at_us) is None:
                stamps[key] = at_us
        return stamps

    def keep(self, key: bytes, stamp_us: int, record: Record | None) -> None:
        self.replace(label(key, _STAMP.pack(stamp_us)), None, record or b"")

    def as_of(self, key: bytes, at_us: int) -> bytes | None:
        """None if the key has not changed since."""
        rows = Span(label(key, _STAMP.pack(at_us)), label(key, b"\xff"))
        return next((record for _, record in self.table.walk(rows)), None)

    def unneeded(self, rows: Span, pins: list[Pin], limit: int) -> tuple[list[bytes], Span | None]:
        """Among the first of `rows`, those that none of `pins` would read; and the rows that are left."""
        found, rest = self.table.scan(rows, limit, 1 << 20)
        unneeded, before = [], (b"", 0)
        for row_key, _ in found:
            key, stamp_us = _parse(row_key)
            after_us = before[1] if before[0] == key else 0
            if not any(
                after_us < pin.at_us <= stamp_us and key in pin.span for pin in pins if not pin.version
            ):
                unneeded.append(row_key)
            before = key, stamp_us
        return unneeded, rest

    def _store_size(self) -> None:
        if int(self._horizon.get(_SIZE) or 0) != self.size:
            self._horizon.put(_SIZE, b"%d" % self.size)


def _parse(row_key: bytes) -> tuple[bytes, int]:
    key, suffix = key_and_suffix(row_key)
    return key, _STAMP.unpack(suffix)[0]


class PinnedRows:
    """The items as they were at one pin."""

    def __init__(self, items: Table, saved: Saved, pin: Pin) -> None:
        self._items = items
        self._saved = saved
        self._at_us = pin.at_us

    def get(self, key: bytes) -> bytes | None:
        record = self._saved.as_of(key, self._at_us)
        return self._items.get(key) if record is None else record or None

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]:
        """As `Table.scan`."""
        rows, rest = self._items.scan(span, limit, max_bytes, reverse)
        if rest is None:
            reached = span
        else:
            reached = Span(rest.end or b"", span.end) if reverse else Span(span.start, rest.start)
        saved, more = self._saved.table.scan(labels_of(reached), limit + 1, max_bytes, reverse)
        while more and not saved:
            saved, more = self._saved.table.scan(more, limit + 1, max_bytes, reverse)
        if not saved:
            return rows, rest
        records: dict[bytes, bytes | None] = dict(rows)
        for row_key, record in saved if reverse else reversed(saved):  # So that a key's first stamp wins.
            key, stamp_us = _parse(row_key)
            if stamp_us >= self._at_us:
                records[key] = record
        if more:  # Only the keys as far as the last saved row are known, and that one may have further rows.
            last = _parse(saved[-1][0])[0]
            records[last], rest = self.get(last), span.after(last, reverse)
        found: list[Row] = []
        for key in sorted(records, reverse=reverse):
            if (then := records[key]) and (rest is None or key not in rest):
                if len(found) >= limit or max_bytes <= 0:
                    return found, span.after(found[-1][0], reverse)
                found.append((key, then))
                max_bytes -= len(key) + len(then)
        return found, rest
