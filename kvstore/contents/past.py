"""What the keys held before. `kvstore.past` has the protocol, and an example.

The table `past` has each record that was replaced or deleted, under its key and the version of that change.
So a key's record at version V is in its first row above V, or else among the items; and if that record is
newer than V, the key was absent. A write of a new key stores nothing here, and reads of the present never
look here. Deadlines are kept as Unix time. `change_index` has the table `changes`.
"""

from __future__ import annotations

import msgspec

from kvstore.contents import change_index
from kvstore.contents.change_index import Indexed, Kind, bucket_of, last_beside, row_value, version_in
from kvstore.contents.items import in_unix_time
from kvstore.contents.labels import key_and_suffix, label, labels_of
from kvstore.contents.pins import Pin
from kvstore.contents.tallied import TalliedTable
from kvstore.contents.version_map import VersionMap
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Change, Committed, item_of
from kvstore.records import Record, Row, deadline_of, least_above, value_of, version_of
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore.store.table import ROW_OVERHEAD, Table

_ACCOUNT = b"past"
_ABOVE_ALL = b"\xff"
#: One step looks at about so many rows.
_STEP_ROWS = 2000
_STEP_BYTES = 1 << 20
_STEP_BUCKETS = 250
#: What a row takes on a disk beyond its bytes.
_ROW_BYTES = 30
# An enum's members are slow to look up.
_CREATED, _LATE, _DELETE, _TOUCH, _EXPIRED = map(
    int, (Kind.CREATED, Kind.LATE, Kind.DELETE, Kind.TOUCH, Kind.EXPIRED)
)
#: A change's key, version and kind, the token that made it, and the record that it replaced.
Noted = tuple[bytes, int, int, str, Record | None]


class _Account(msgspec.Struct, array_like=True):
    floor: VersionMap = msgspec.field(default_factory=VersionMap)


def size_of_row(row_key: bytes, value: bytes | None) -> int:
    return 0 if value is None else _ROW_BYTES + len(row_key) + len(value)


class _Index(TalliedTable):
    def rows_of(self, keys: Span) -> Span:
        return EVERYTHING


class Past:
    """Both tables, and how far back they reach."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._horizon = store.tables["horizon"]
        self._items = store.tables["items"]
        self._account = self._horizon.decoded(_ACCOUNT, _Account) or _Account()
        self._stored = msgspec.msgpack.encode(self._account)
        self.replaced = TalliedTable(store, settings, "past")
        self.index = _Index(store, settings, "changes")
        #: For each key, the oldest version that can be read. Only its slice's log moves it.
        self.floor = self._account.floor
        store.before_everything.append(self._save)

    @property
    def size(self) -> int:
        """Of all slices."""
        totals = [each.tally.roughly(EVERYTHING) for each in (self.index, self.replaced)]
        return max(0, sum(size + _ROW_BYTES * rows for rows, size, _ in totals))

    def note(self, changes: list[Noted], slice_version: int) -> None:
        """Keep one entry's changes. Those that are not above the slice's version so far are late."""
        replaced: dict[bytes, bytes] = {}
        index: dict[bytes, bytes] = {}
        bucket, in_bucket = b"", range(0)
        for key, version, kind, by, old in changes:
            row_key = label(key, version.to_bytes(8))
            if old is None:
                kind |= _CREATED
            else:
                replaced[row_key] = old
            if version <= slice_version:
                index[change_index.row_key(key, slice_version + 1)] = row_value(kind, by, version)
                kind |= _LATE
            if version not in in_bucket:
                bucket, in_bucket = bucket_of(version), range(version, last_beside(version) + 1)
            index[bucket + row_key] = row_value(kind, by)
        self.replaced.add_all(replaced)
        self.index.add_all(index)

    def first_above(self, key: bytes, version: int) -> Row | None:
        rest: Span | None = Span(label(key, (version + 1).to_bytes(8)), label(key, _ABOVE_ALL))
        while rest is not None:
            rows, rest = self.replaced.table.scan(rest, 1, 1)
            if rows:
                return rows[0]
        return None

    def record_at(self, key: bytes, version: int, offset_us: int) -> Record | None:
        if row := self.first_above(key, version):
            record = row[1]
        else:
            record = in_unix_time(self._items.get(key) or b"", offset_us)
        return record if record and version_of(record) <= version else None

    def is_needed(self, row_key: bytes, record: Record, pins: list[Pin]) -> bool:
        """Whether some read can still come to this replaced record."""
        key, version = key_and_suffix(row_key)[0], version_in(row_key)
        return version > self.floor.at(key) or any(
            version_of(record) <= pin.version < version
            and key in pin.span
            and self.first_above(key, pin.version) == (row_key, record)
            for pin in pins
        )

    def drop_unneeded(self, rows: list[Row], pins: list[Pin]) -> None:
        """Of replaced records that have just been read."""
        for row_key, record in rows:
            if not self.is_needed(row_key, record, pins):
                self.replaced.replace(row_key, record, None)

    def indexed(self, keys: Span, after: int, through: int) -> tuple[list[Indexed], int]:
        """The first rows of the index in `(after, through]`, in order; and the version that they reach.

        That is `through`, or the end of a bucket.
        """
        rows: list[Row] = []
        rest: Span | None = change_index.rows_between(after, through)
        reached = after
        while rest is not None and reached <= after:
            more, rest = change_index.scan(self.index.table, keys, rest, _STEP_ROWS, _STEP_BYTES)
            rows += more
            reached = change_index.unfinished_from(rest) - 1 if rest else through
        reached = min(reached, through)
        return sorted(
            [change_index.parsed(row) for row in rows if after < version_in(row[0]) <= reached]
        ), reached

    def last_place(self, keys: Span, after: int, through: int) -> int:
        """Where the last row in `(after, through]` lies, or `after`. If that is far back, an earlier row."""
        for _ in range(_STEP_BUCKETS):
            rest: Span | None = change_index.rows_between(after, through)
            last: list[Row] = []
            while rest is not None and not last and after < through:
                last, rest = self.index.table.scan(rest, 1, 1, reverse=True)
            if not last:
                return after
            before = max(after, change_index.unfinished_from(Span(last[0][0])) - 1)
            if rows := self.indexed(keys, before, through)[0]:
                return rows[-1].place
            through = before
        return max([row.place for row in self.indexed(keys, after, through)[0]], default=after)

    def change(self, row: Indexed, offset_us: int) -> Change:
        key, version, kind = row.key, row.version, row.kind
        if kind & _DELETE:
            return Change(key, version, None, int(bool(kind & _EXPIRED)))
        record = self.record_at(key, version, offset_us)
        if record is None or (version_of(record) != version and not kind & _TOUCH):
            raise self._lacks(key)
        if kind & _TOUCH:
            return Change(key, version, None, deadline_of(record), touch=True)
        return Change(key, version, value_of(record), deadline_of(record))

    def committed(self, row: Indexed, offset_us: int, with_previous: bool) -> Committed:
        previous = None
        if with_previous and not row.kind & _CREATED:
            row_key = label(row.key, row.version.to_bytes(8))
            if (record := self.replaced.table.get(row_key)) is None:
                raise self._lacks(row.key)
            previous = item_of(row.key, record)
        return Committed(self.change(row, offset_us), row.by, previous)

    def growth(self, keys: Span, since: int, after: int, through: int) -> tuple[int, int, int]:
        """The keys and bytes that changes above `since` have added, among the first that their slice applied
        in `(after, through]`; and the version that those reach."""
        rows, reached = self.indexed(keys, after, through)
        count = size = 0
        for row in rows:
            if row.version > since and not row.kind & (_LATE | _TOUCH):
                each = self.committed(row, 0, with_previous=True)
                for sign, value in (
                    (1, each.change.value),
                    (-1, each.previous.value if each.previous else None),
                ):
                    if value is not None:
                        count, size = count + sign, size + sign * (len(row.key) + len(value))
        return count, size, reached

    def last_change(self, key: bytes, through: int) -> Indexed | None:
        """The key's newest change up to that version, unless it is at or below the floor."""
        record = self.record_at(key, through, 0)
        version = version_of(record) if record else 0
        rest: Span | None = Span(label(key, b""), label(key, (through + 1).to_bytes(8)))
        while rest is not None:
            rows, rest = self.replaced.table.scan(rest, 1, 1, reverse=True)
            if rows:
                version, rest = max(version, version_in(rows[0][0])), None
        if version <= self.floor.at(key):
            return None
        if (value := self.index.table.get(row_key := change_index.row_key(key, version))) is None:
            raise self._lacks(key)
        return change_index.parsed((row_key, value))

    def replaced_in(self, span: Span, version: int, reverse: bool) -> tuple[dict[bytes, Record], Span | None]:
        """For the first keys of `span` that have changed since `version`, their first replaced records; and
        the keys that are left. It steps over a key that has many rows."""
        found: dict[bytes, Record] = {}
        above, rest = (version + 1).to_bytes(8), span
        rows_left, bytes_left, batch = _STEP_ROWS, _STEP_BYTES, 16
        while rows_left > 0 and bytes_left > 0:
            labels: Span | None = labels_of(rest)
            rows: list[Row] = []
            while labels is not None and not rows:
                rows, labels = self.replaced.table.scan(labels, batch, _STEP_BYTES, reverse)
            for row_key, record in rows if reverse else reversed(rows):  # So that a key's first row wins.
                if row_key[-8:] >= above:
                    found[key_and_suffix(row_key)[0]] = record
            if labels is None:
                return found, None
            last = key_and_suffix(rows[-1][0])[0]
            if row := self.first_above(last, version):
                found[last] = row[1]
            if (left := rest.after(last, reverse)) is None:
                return found, None
            rest, rows_left = left, rows_left - len(rows) - 16
            bytes_left -= sum([len(record) for _, record in rows])
            is_long = rows[len(rows) // 2][0][:-8] == rows[-1][0][:-8] and len(rows) > 2
            batch = max(2, batch // 4) if is_long else min(4 * batch, 256)
        return found, rest

    def _lacks(self, key: bytes) -> Exception:
        """The tables disagree, so the disk has lost one of the key's rows."""
        return self.replaced.table.stored.distrust(Span(label(key, b""), label(key, _ABOVE_ALL)))

    def _save(self) -> None:
        if (encoded := msgspec.msgpack.encode(self._account)) != self._stored:
            self._stored = encoded
            self._horizon.put(_ACCOUNT, encoded)


def weight_of(change: Change) -> int:
    return ROW_OVERHEAD + len(change.key) + len(change.value or b"")


class PastRows:
    """The items as they were at one version, with their deadlines in Unix time."""

    def __init__(self, items: Table, past: Past, version: int, offset_us: int) -> None:
        self._items = items
        self._past = past
        self.version = version
        self._offset_us = offset_us

    def get(self, key: bytes) -> bytes | None:
        return self._past.record_at(key, self.version, self._offset_us)

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]:
        """As `Table.scan`."""
        rows, rest = self._items.scan(span, limit, max_bytes, reverse)
        if self._offset_us:
            rows = [(key, in_unix_time(record, self._offset_us)) for key, record in rows]
        reached = span.beyond(rest, not reverse) or span if rest else span
        replaced, unread = self._past.replaced_in(reached, self.version, reverse)
        if replaced:
            rows = sorted((dict(rows) | replaced).items(), reverse=reverse)
        if unread:
            rest = Span(span.start, unread.end) if reverse else Span(unread.start, span.end)
            rows = [row for row in rows if row[0] not in unread]
        newer = least_above(self.version)
        rows = [row for row in rows if row[1] < newer]
        return (rows[:limit], span.after(rows[limit - 1][0], reverse)) if len(rows) > limit else (rows, rest)
