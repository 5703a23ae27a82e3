"""Changes in the order in which replicas applied them, which is how watches and mirrors read the past.

This file also keeps the slices' outages, and the table `history`, which slices write only below
`gates.THE_PAST`. A watch that began before an upgrade reads that table first, and goes on in the past.

A record of that table holds all the changes of one log entry, under the slice's clock after that entry. So
writing is an append, and a split or a merge touches nothing. A record may outlive its replica, and ages
out like the others. If a recovery has undone it, it lies in an `Outage` and is passed over.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter

import msgspec

from kvstore.contents.change_index import Indexed, Kind
from kvstore.contents.past import Past, weight_of
from kvstore.contents.version_map import VersionMap
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Change
from kvstore.records import Row
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore.store.table import ROW_OVERHEAD

#: The slice's clock, and its id.
_LABEL = struct.Struct(">QQ")
#: The node's running time, in microseconds, when it stored a record. No wall clock can age one early.
_ARRIVAL = struct.Struct(">Q")
_HORIZON = b"horizon"
_MAX_OUTAGES = 256
_LATE = int(Kind.LATE)
_PLACE = itemgetter(0)

#: Changes of one entry, and the slice's clock after it.
Clocked = tuple[int, list[Change]]


class _Record(msgspec.Struct, array_like=True, gc=False):
    span: Span
    changes: msgspec.Raw


class Outage(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A time for which a whole slice was down. It gave out no version between these two.

    A watcher that has seen one is from a past that was undone, as by a restore from disk images.
    """

    span: Span
    after_us: int
    until_us: int


class _Horizon(msgspec.Struct, array_like=True):
    #: For each key, the latest record that is gone.
    lost: VersionMap = msgspec.field(default_factory=VersionMap)
    size: int = 0
    running_s: float = 0.0
    outages: list[Outage] = msgspec.field(default_factory=list)
    #: Those of them that a recovery ended, so that the slice may have given out such versions after all.
    undoings: list[Outage] = msgspec.field(default_factory=list)


_encode = msgspec.msgpack.Encoder().encode
_decode_record = msgspec.msgpack.Decoder(_Record).decode
_decode_changes = msgspec.msgpack.Decoder(list[Change]).decode


def news_in(changes: list[Change], clock_us: int, span: Span, after: VersionMap) -> list[Change]:
    return [change for change in changes if change.key in span and clock_us > after.at(change.key)]


def labels_through(after_us: int, through_us: int) -> Span:
    return Span(_LABEL.pack(after_us + 1, 0), _LABEL.pack(through_us + 1, 0))


class History:
    """Says how far back a watch can begin, and reads on from there."""

    def __init__(self, host: Host, store: Store, settings: Settings, past: Past) -> None:
        self.table = store.tables["history"]
        self._past = past
        #: Keyed by arrival and label, since slices' clocks may be far apart.
        self._arrivals = store.tables["arrivals"]
        self._loop = host.loop
        self._store = store
        self._settings = settings
        self._saved = store.tables["horizon"].get(_HORIZON)
        self._horizon = msgspec.msgpack.decode(self._saved, type=_Horizon) if self._saved else _Horizon()
        self._started_at = self._loop.time() - self._horizon.running_s
        self._trim_at_s = 0.0
        self.lost = self._horizon.lost
        store.before_everything.append(self._save)

    @property
    def size(self) -> int:
        return self._horizon.size

    def append(self, slice_id: int, span: Span, clock_us: int, changes: list[Change]) -> None:
        self._put(_LABEL.pack(clock_us, slice_id), span, changes)

    def raise_floor(self, span: Span, version: int) -> None:
        self._past.floor.advance(span, version)
        self.lost.advance(span, version)

    def oldest(self, span: Span) -> int:
        """The first version at which `span` can be read."""
        return max(self._past.floor.highest(span), self.lost.highest(span))

    def note_outage(self, outage: Outage, undid: bool) -> None:
        outages = self._horizon.outages
        if outage not in outages:
            outages.append(outage)
        if undid and outage not in self._horizon.undoings:
            self._horizon.undoings.append(outage)
        if len(outages) > _MAX_OUTAGES:
            if (oldest := outages.pop(0)) in self._horizon.undoings:
                self._horizon.undoings.remove(oldest)
            self.lost.advance(oldest.span, oldest.until_us)

    def outages_of(self, span: Span) -> tuple[Outage, ...]:
        return tuple(each for each in self._horizon.outages if each.span.overlaps(span))

    def undoings_of(self, span: Span) -> tuple[Outage, ...]:
        return tuple(each for each in self._horizon.undoings if each.span.overlaps(span))

    def outages_at(self, span: Span, version: int) -> list[Outage]:
        return [each for each in self.outages_of(span) if each.after_us < version < each.until_us]

    def reaches_back(self, span: Span, after: VersionMap) -> bool:
        """Whether `after` is of this past, and every change of `span` that follows it is still here."""
        if any(self.outages_at(part, seen) for part, seen in after.runs(span)):
            return False
        return after.is_at_least(self.lost, span)

    def can_follow(self, span: Span, after: VersionMap, clock_us: int) -> bool:
        """Whether it reaches back, and `after` is not ahead of the slice's clock, as it is after a
        restore."""
        return self.reaches_back(span, after) and all(seen <= clock_us for _, seen in after.runs(span))

    def read(self, span: Span, after: VersionMap, through: int, offset_us: int) -> tuple[list[Change], int]:
        """The next changes of `span`, and the version that they reach."""
        records, reached = self.records(span, after, through, offset_us)
        return [change for _, changes in records for change in changes], reached

    def is_quiet(self, span: Span, after: VersionMap, through: int) -> bool:
        """Whether one step shows that `span` has no change. It reads no record, which may be damaged."""
        since = min(seen for _, seen in after.runs(span))
        older, reached = self._older_records(span, after, through)
        return not older and self._past.indexed(span, since, reached) == ([], through)

    def records(
        self, span: Span, after: VersionMap, through: int, offset_us: int
    ) -> tuple[list[Clocked], int]:
        """The same, each with the version that its slice had reached once it was applied."""
        older, through = self._older_records(span, after, through) if self.size else ([], through)
        found: list[Clocked] = []
        budget, reached = self._settings.chunk_bytes, min(seen for _, seen in after.runs(span))
        rows, end = self.indexed(span, reached, through)
        for row in rows:
            if budget <= 0 and row.place > reached and not self.outages_at(span, reached):
                end = reached
                break
            if not row.kind & _LATE and row.place > after.at(row.key):
                found.append((row.place, [change := self._past.change(row, offset_us)]))
                budget -= weight_of(change)
            reached = row.place
        return sorted([each for each in older if each[0] <= end] + found, key=_PLACE), end

    def indexed(self, span: Span, after: int, through: int) -> tuple[list[Indexed], int]:
        """As `Past.indexed`, but it never stops in an outage, which would look like an undone past."""
        rows, reached = self._past.indexed(span, after, through)
        while reached < through and self.outages_at(span, reached):
            more, reached = self._past.indexed(span, reached, through)
            rows += more
        return rows, reached

    def resumed_at(self, span: Span, through: int) -> int:
        """The end of the latest outage up to that version, or zero."""
        return max([each.until_us for each in self.outages_of(span) if each.until_us <= through], default=0)

    def _older_records(self, span: Span, after: VersionMap, through_us: int) -> tuple[list[Clocked], int]:
        reached = min(seen for _, seen in after.runs(span))
        found: list[Clocked] = []
        budget, outages = self._settings.chunk_bytes, self.outages_of(span)
        for label, value in self.table.walk(labels_through(reached, through_us)):
            version = _LABEL.unpack(label)[0]
            if budget <= 0 and version > reached and not self.outages_at(span, reached):
                return found, reached
            reached, budget = version, budget - len(value) - ROW_OVERHEAD
            record = _decode_record(value)
            if record.span.overlaps(span):
                changes = news_in(_decode_changes(record.changes), version, span, after)
                for outage in outages:
                    if outage.after_us < version < outage.until_us:  # A recovery has undone these.
                        changes = [change for change in changes if change.key not in outage.span]
                if changes:
                    found.append((version, changes))
        return found, through_us

    def excerpt(self, rows: list[Row], span: Span) -> list[Row]:
        """Those records, and those parts of them, that concern `span`."""
        kept = []
        for label, value in rows:
            record = _decode_record(value)
            if span.covers(record.span):
                kept.append((label, value))
            elif span.overlaps(record.span) and (
                changes := [change for change in _decode_changes(record.changes) if change.key in span]
            ):
                kept.append((label, _encode(_Record(span & record.span, msgspec.Raw(_encode(changes))))))
        return kept

    def adopt(self, excerpt: list[tuple[bytes, bytes | None]]) -> None:
        """Store an excerpt from another node, joined with any parts of its records that are here."""
        for label, value in excerpt:
            if value is not None:
                self._adopt(label, value)

    def _adopt(self, label: bytes, value: bytes) -> None:
        record = _decode_record(value)
        span, changes = record.span, _decode_changes(record.changes)
        if (held := self.table.get(label)) is not None:
            other = _decode_record(held)
            by_version = {change.version: change for change in changes + _decode_changes(other.changes)}
            changes = [by_version[version] for version in sorted(by_version)]
            end = None if span.end is None or other.span.end is None else max(span.end, other.span.end)
            span = Span(min(span.start, other.span.start), end)
        self._put(label, span, changes, held)

    def trim(self) -> None:
        """Drop the oldest records while there are too many, and some of those that are too old."""
        now_s, horizon = self._running_s(), self._horizon
        allowed = min(self._settings.history_bytes, self._store.capacity_bytes // 8)
        if horizon.size == 0 or (horizon.size <= allowed and now_s < self._trim_at_s):
            return
        budget = self._settings.chunk_bytes
        dropped: dict[Span, int] = {}
        for arrival, value in self._oldest():
            self._trim_at_s = _ARRIVAL.unpack_from(arrival)[0] / 1e6 + self._settings.memory_s
            if horizon.size <= allowed and (now_s < self._trim_at_s or budget <= 0):
                break
            self._arrivals.put(arrival, None)
            if value is not None:
                self.table.put(label := arrival[_ARRIVAL.size :], None)
                span = _decode_record(value).span
                dropped[span] = max(dropped.get(span, 0), _LABEL.unpack(label)[0])
                horizon.size -= len(value) + ROW_OVERHEAD
                budget -= len(value) + ROW_OVERHEAD
        for span, version in dropped.items():
            self.lost.advance(span, version)

    def _oldest(self) -> Iterator[tuple[bytes, bytes | None]]:
        """Arrivals and their records, as far as the first damage."""
        with suppress(Damaged):
            for arrival, _ in self._arrivals.walk(EVERYTHING):
                yield arrival, self.table.get(arrival[_ARRIVAL.size :])

    def _put(self, label: bytes, span: Span, changes: list[Change], held: bytes | None = None) -> None:
        value = _encode(_Record(span, msgspec.Raw(_encode(changes))))
        self.table.put(label, value)
        self._horizon.size += len(value) + (ROW_OVERHEAD if held is None else -len(held))
        if held is None:
            self._arrivals.put(_ARRIVAL.pack(int(self._running_s() * 1e6)) + label, b"")

    def _running_s(self) -> float:
        return self._loop.time() - self._started_at

    def _save(self) -> None:
        self.trim()
        if self.table.changed:
            self._horizon.running_s = self._running_s()
        if (encoded := _encode(self._horizon)) != self._saved:
            self._saved = encoded
            self._store.tables["horizon"].put(_HORIZON, encoded)
