"""The catalog as it is stored: numbered entries, each of which adds and drops records.

Every so often an entry is *full*: it has all the records, and those before it are then deleted. Each entry is
stored twice, so that the loss of the newest file cannot pass for a backup that ends earlier.

A writer takes a place over by creating the next entry under its own name. The writer before it then finds its
number taken; or, if that has been deleted again, finds higher ones. Nobody reads an entry from before the
last full one, so what it has written there is harmless.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Iterable, Sequence

import msgspec

from kvstore_api.backup import files
from kvstore_api.backup.catalog import Catalog, Record, Source
from kvstore_api.backup.files import File, Packer, Unreadable
from kvstore_api.backup.places import BackupError, Place, PlaceFailed

FORMAT = "kvstore-backup"
FORMAT_VERSION = 1
_LEAST_BETWEEN_FULL = 32
#: For reading entries or taking over, while a writer goes on.
_MOST_TRIES = 50
_ENTRY = re.compile(r"catalog/([0-9]{12})(\.copy)?\.json\.gz")
#: Any file of ours, finished or not. It begins with its entry's number, or that at which its writer began.
_OURS = re.compile(r"(catalog|base|changes)/([0-9]{12})[-.][-0-9a-z.]*jsonl?\.gz(\.\w+\.partial)?")


class Superseded(BackupError):
    def __init__(self, place: Place) -> None:
        super().__init__(f"another writer has taken over the backup at {place}")


class _Head(msgspec.Struct, frozen=True):
    format: str
    format_version: int


class Entry(_Head, frozen=True):
    number: int
    writer: str
    source: Source
    full: bool
    add: list[Record]
    drop: list[str]


def _names(number: int) -> tuple[str, str]:
    return f"catalog/{number:012}.json.gz", f"catalog/{number:012}.copy.json.gz"


def _numbers(names: Iterable[str]) -> set[int]:
    return {int(found[1]) for found in map(_ENTRY.fullmatch, names) if found}


class Journal:
    """For reading."""

    def __init__(self, place: Place) -> None:
        self.place = place
        #: From the last full one on.
        self.entries: list[Entry] = []
        self._contents: dict[int, tuple[Entry, bytes]] = {}

    def read(self) -> Catalog:
        if (catalog := self.read_if_any()) is None:
            raise BackupError(f"there is no backup at {self.place}")
        return catalog

    def read_if_any(self) -> Catalog | None:
        numbers = _numbers(self.place.sizes("catalog"))
        for tries_left in reversed(range(_MOST_TRIES)):
            try:
                return self._read_back_from(max(numbers)) if numbers else self._nothing()
            except Unreadable:
                before, numbers = numbers, _numbers(self.place.sizes("catalog"))
                if numbers == before or not tries_left:
                    raise
        return None

    def faults(self) -> list[Unreadable]:
        """Of the entries that were read. A writer may have been killed before the last one's copy."""
        found = []
        for entry in self.entries:
            for name in _names(entry.number):
                try:
                    self._entry_in(name, entry.number)
                except Unreadable as fault:
                    if name != _names(self.entries[-1].number)[1] or not str(fault).endswith("missing"):
                        found.append(fault)
        return found

    def absent(self, catalog: Catalog) -> list[Unreadable]:
        """Its files that are missing, or of another size, unless a writer has dropped them meanwhile."""
        found = self._absent(catalog, self._sizes())
        named = self.read().records if found else {}
        return [fault for fault in found if fault.name in named]

    def _absent(self, catalog: Catalog, sizes: dict[str, int]) -> list[Unreadable]:
        return [
            Unreadable(
                self.place, file.name, "damaged: it has another size" if file.name in sizes else "missing"
            )
            for file in catalog.files
            if sizes.get(file.name) != file.bytes
        ]

    def _sizes(self) -> dict[str, int]:
        return self.place.sizes("base") | self.place.sizes("changes")

    def _nothing(self) -> Catalog | None:
        if any(map(_OURS.fullmatch, self._sizes())):
            raise Unreadable(self.place, "catalog", "missing, though the backup's other files are there")
        return None

    def _read_back_from(self, number: int) -> Catalog:
        entries = [self._entry(number)]
        while not entries[-1].full:
            entries.append(self._entry(entries[-1].number - 1))
            if entries[-1].source != entries[0].source:
                raise Unreadable(self.place, _names(entries[-1].number)[0], "from another backup")
        self.entries = entries[::-1]
        self._contents = {entry.number: self._contents[entry.number] for entry in entries}
        catalog = Catalog(entries[0].source)
        for entry in self.entries:
            catalog.apply(entry.add, entry.drop)
        return catalog

    def _entry(self, number: int) -> Entry:
        if number not in self._contents:
            first, copy = _names(number)
            try:
                self._contents[number] = self._entry_in(first, number)
            except Unreadable as fault:
                try:
                    self._contents[number] = self._entry_in(copy, number)
                except Unreadable:
                    raise fault from None
        return self._contents[number][0]

    def _entry_in(self, name: str, number: int) -> tuple[Entry, bytes]:
        if (content := self.place.read(name)) is None:
            raise Unreadable(self.place, name, "missing")
        try:
            head = msgspec.json.decode(text := b"".join(files.unpacked(content)), type=_Head)
            if head.format == FORMAT and head.format_version > FORMAT_VERSION:
                raise BackupError(
                    f"the backup at {self.place} has format {head.format_version}: use a newer kvstore"
                )
            entry = msgspec.json.decode(text, type=Entry)
        except (ValueError, msgspec.DecodeError) as error:
            raise Unreadable(self.place, name, f"damaged: {error}") from None
        if entry.number != number:
            raise Unreadable(self.place, name, f"damaged: it holds entry {entry.number}")
        return entry, content


class Tenure(Journal):
    """For writing. After a `PlaceFailed`, nothing can be committed until `take_over` is called again."""

    def __init__(self, place: Place, token: Callable[[], str]) -> None:
        """`token` gives a random name each time."""
        super().__init__(place)
        self._token = token
        self._writer = token()
        self._has_begun = False
        #: Why nothing can be committed, if so.
        self._failure: BackupError | None = None
        self._first = self._next = self._last_full = 0
        self._mutex = threading.Lock()
        self.catalog: Catalog
        #: Of the files that it has added.
        self.stored_bytes = 0

    def take_over(self, source: Source) -> list[Unreadable]:
        """Returns the files that are `absent`."""
        self._contents = {}
        for _ in range(_MOST_TRIES):
            self.catalog = self.read_if_any() or Catalog(source)
            self._refuse_strangers(source)
            self._first = self._next = self.entries[-1].number + 1 if self.entries else 1
            self._last_full = self.entries[0].number if self.entries else 0
            self._complete_copies()
            if content := self._append([], []):
                break
        else:
            raise PlaceFailed(f"other writers keep adding to {self.place}")
        self._has_begun = True
        # If it is made again, that was possible because of a newer writer, or the place is of no use.
        if self.place.create(_names(self._first)[0], content):
            self._check_last(self._first)
            raise BackupError(f"{self.place} overwrites files in spite of If-None-Match, so it is not safe")
        self._failure = None
        return self._sweep()

    def store(self, folder: str, packer: Packer) -> File:
        file = packer.store(self.place, f"{folder}/{self._first:012}-{self._token()}.jsonl.gz")
        self.stored_bytes += file.bytes
        return file

    def commit(self, added: Sequence[Record] = (), dropped: Sequence[Record] = ()) -> None:
        """Then it deletes the files of the `dropped`."""
        with self._mutex:
            if self._failure:
                raise self._failure
            try:
                if not self._append(list(added), [record.id for record in dropped]):
                    raise Superseded(self.place)
            except BackupError as error:
                self._failure = error
                raise
        for file in Catalog(self.catalog.source, {record.id: record for record in dropped}).files:
            self.place.delete(file.name)

    def _refuse_strangers(self, source: Source) -> None:
        known = self.catalog.source
        if known.cluster != source.cluster:
            raise BackupError(
                f"{self.place} has a backup of another cluster, {known.cluster}: use another place"
            )
        if known.span != source.span:
            raise BackupError(f"{self.place} has a backup of other keys: give the bounds that --list shows")
        if self._has_begun and not (self.entries and self.entries[-1].writer == self._writer):
            raise Superseded(self.place)

    def _complete_copies(self) -> None:
        names = self.place.sizes("catalog")
        for number, (_, content) in self._contents.items():
            for name in _names(number):
                if name not in names:
                    self.place.create(name, content)

    def _append(self, added: list[Record], dropped: list[str]) -> bytes | None:
        """The entry's content, or None if another writer has come."""
        number, after = self._next, Catalog(self.catalog.source, self.catalog.records, self.catalog.spoilt)
        after.apply(added, dropped)
        full = number == 1 or number - self._last_full >= max(_LEAST_BETWEEN_FULL, len(after.records) // 32)
        changes = (list(after.records.values()), []) if full else (added, dropped)
        entry = Entry(FORMAT, FORMAT_VERSION, number, self._writer, after.source, full, *changes)
        (packer := Packer()).add(msgspec.json.encode(entry) + b"\n")
        (first, copy), content = _names(number), packer.finish()
        if not self.place.create(first, content) and self.place.read(first) != content:
            return None
        names = self.place.sizes("catalog")
        if max(_numbers(names), default=0) > number:
            return None
        files.create(self.place, copy, content)
        self.catalog, self._next = after, number + 1
        if full:
            self._last_full = number
            for name in sorted(names):
                if (found := _OURS.fullmatch(name)) and int(found[2]) < number:
                    self.place.delete(name)
        return content

    def _check_last(self, number: int) -> None:
        if max(_numbers(self.place.sizes("catalog")), default=0) > number:
            raise Superseded(self.place)

    def _sweep(self) -> list[Unreadable]:
        """Delete what earlier writers stored and never committed, or dropped and never deleted."""
        sizes = self._sizes()
        for name in sizes.keys() - self.catalog.records.keys():
            if (found := _OURS.fullmatch(name)) and int(found[2]) < self._first:
                self.place.delete(name)
        return self._absent(self.catalog, sizes)
