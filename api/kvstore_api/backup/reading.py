"""A backup's keys at one version: a base, with the commits since then folded over it."""

from __future__ import annotations

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import NamedTuple

import msgspec

from kvstore.keys import Span
from kvstore_api.backup import files
from kvstore_api.backup.catalog import Catalog, Changes, Era, Part
from kvstore_api.backup.files import File, Unreadable
from kvstore_api.backup.journal import Journal
from kvstore_api.backup.places import BackupError, Place
from kvstore_api.backup.source import Held, ItemJson, by_key

_PAGE_ITEMS = 5000
_PAGE_BYTES = 2 << 20
# A row without a value is a touch of the base's item, unless it is marked as deleted.
_TABLE = "CREATE TABLE changed (key BLOB PRIMARY KEY, value BLOB, expires_at, version, deleted) WITHOUT ROWID"
_FOLD = """INSERT INTO changed VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (key) DO UPDATE SET
    value = CASE WHEN ?2 IS NULL AND NOT ?5 THEN value ELSE ?2 END,
    version = CASE WHEN ?2 IS NULL THEN version ELSE ?4 END,
    expires_at = ?3,
    deleted = ?5"""

Items = list[tuple[bytes, Held]]


class _CommitJson(msgspec.Struct, gc=False):
    version: int
    changes: list[ItemJson]


class _Change(NamedTuple):
    """A row of that table: all that has happened to a key since the base."""

    key: bytes
    value: bytes | None
    expires_at: float | None
    version: int
    deleted: bool

    def over(self, held: Held | None) -> Items:
        if self.value is not None:
            return [(self.key, (self.value, self.expires_at, self.version))]
        return [(self.key, (held[0], self.expires_at, held[2]))] if held and not self.deleted else []


decode_items = msgspec.json.Decoder(ItemJson).decode_lines
_decode_commits = msgspec.json.Decoder(_CommitJson).decode_lines


class State:
    """The changes are sorted in a temporary file, which `close` removes."""

    def __init__(self, journal: Journal, catalog: Catalog, era: Era, version: int, span: Span) -> None:
        if (base := catalog.base_for(era, version)) is None:
            raise BackupError(f"the backup cannot restore version {version}")
        self._journal, self._catalog, self._era, self._base = journal, catalog, era, base
        self._version, self._span = version, span
        self._changed = sqlite3.connect("", check_same_thread=False)
        self._changed.execute(_TABLE)

    def close(self) -> None:
        self._changed.close()

    def fold_changes(self, report: Callable[[str], None]) -> None:
        """Call it once, before `pages`."""
        reached, count = self._base.version, 0
        while due := [
            each for each in self._catalog.changes(self._era, reached) if each.after < self._version
        ]:
            try:
                for each in due:
                    count += self._fold(each.file, reached)
                    report(f"{count:,} changes are read")
                    if (reached := each.through) >= self._version:
                        return
            except Unreadable as fault:  # A writer may have merged it into another file meanwhile.
                self._catalog = self._journal.read()
                if fault.name in self._catalog.records or self._base.id not in self._catalog.records:
                    raise

    def pages(self) -> Iterator[Items]:
        """In the order of their keys, and none empty."""
        page, size = Items(), 0
        with _in_a_temporary_file():
            for item in self._items():
                page.append(item)
                if (size := size + len(item[1][0])) >= _PAGE_BYTES or len(page) >= _PAGE_ITEMS:
                    yield page
                    page, size = [], 0
        if page:
            yield page

    def _items(self) -> Iterator[tuple[bytes, Held]]:
        changes = map(_Change._make, self._changed.execute("SELECT * FROM changed ORDER BY key"))
        change = next(changes, None)
        for key, held in chain.from_iterable(self._base_pages()):
            while change and change.key < key:
                yield from change.over(None)
                change = next(changes, None)
            if change and change.key == key:
                yield from change.over(held)
                change = next(changes, None)
            else:
                yield key, held
        for each in chain([change], changes) if change else ():
            yield from each.over(None)

    def _base_pages(self) -> Iterator[Items]:
        span = self._span
        for part in self._catalog.parts(self._base):
            if part.span.overlaps(span):
                for lines in files.unpacked(files.fetch(self._journal.place, part.file)):
                    items = by_key(decode_items(lines))
                    yield items if span.covers(part.span) else [each for each in items if each[0] in span]

    def _fold(self, file: File, after: int) -> int:
        count = 0
        for lines in files.unpacked(files.fetch(self._journal.place, file)):
            commits = [each for each in _decode_commits(lines) if after < each.version <= self._version]
            changes = [change for commit in commits for change in commit.changes]
            rows = [
                (key, value if change.type == "put" else None, expires_at, version, change.type == "delete")
                for change, (key, (value, expires_at, version)) in zip(changes, by_key(changes), strict=True)
                if key in self._span
            ]
            with _in_a_temporary_file():
                self._changed.executemany(_FOLD, rows)
            count += len(rows)
        return count


@contextmanager
def _in_a_temporary_file() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise BackupError(f"cannot sort the changes ({error}): set TMPDIR to a place with room") from None


def faults_of(journal: Journal, catalog: Catalog, report: Callable[[str, float], None]) -> list[Unreadable]:
    """Read every file. One that a writer has dropped meanwhile is no fault."""
    records: list[Part | Changes] = [*catalog.all(Part), *catalog.all(Changes)]
    total, done, faults = sum(each.file.bytes for each in records), 0, journal.faults()
    for number, record in enumerate(records):
        report(f"{number:,} files", done / total)
        done += record.file.bytes
        if fault := _fault_of(journal.place, record):
            faults.append(fault)
    if not faults:
        return []
    named = {*journal.read().records, *[fault.name for fault in journal.faults()]}
    return [fault for fault in faults if fault.name in named]


def _fault_of(place: Place, record: Part | Changes) -> Unreadable | None:
    try:
        count = 0
        for lines in files.unpacked(files.fetch(place, record.file)):
            count += len(by_key(decode_items(lines)) if isinstance(record, Part) else _decode_commits(lines))
        if count != record.file.lines:
            raise ValueError(f"it has {count} lines of {record.file.lines}")
    except Unreadable as fault:
        return fault
    except (ValueError, msgspec.DecodeError) as error:
        return Unreadable(place, record.file.name, f"damaged: {error}")
    return None
