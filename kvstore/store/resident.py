"""The small tables that say who a node is, what it holds and how it has voted.

No other node could restore them. So each is kept in memory, and twice on disk.
"""

from __future__ import annotations

import logging

from kvstore.keys import Span
from kvstore.records import Row
from kvstore.store.checksums import TOP, CheckedRows
from kvstore.store.table import Table
from kvstore_storage import CHECKED_FORMAT, Disk, TableChanges

log = logging.getLogger("kvstore.store")


def spare_name(name: str) -> str:
    return f"spare {name}"


class ResidentTable(Table):
    """A table whose overlay has all its rows, so that it reads the disk only to check it."""

    def __init__(self, stored: CheckedRows, spare: CheckedRows, disk: Disk) -> None:
        super().__init__(stored)
        self._copies = stored, spare
        self._disk = disk
        first, second = stored.all_stored(), spare.all_stored()
        #: Release 0.1 wrote neither checksums nor a spare.
        self._summed = bool(second) or (bool(first) and all(map(stored.is_sound, first)))
        self._to_rewrite = False
        #: Whether the last commit had it with checksums.
        self._committed_summed = self._summed
        if self._summed:
            sound = [rows for rows in map(_sound_rows, self._copies, (first, second)) if rows is not None]
            if not sound:
                raise disk.broken(f"neither copy of the table {self.name} is sound")
            first = max(sound, key=len)
            self.check()
        self._overlay, self._unsorted = dict(first), [key for key, _ in first]

    def get(self, key: bytes) -> bytes | None:
        return self._overlay.get(key)

    def scan(
        self, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> tuple[list[Row], Span | None]:
        rows, last = self._merge(
            [], self._overlaid(span, limit + 1, reverse), None, limit, max_bytes, reverse
        )
        return rows, None if last is None else span.after(last, reverse)

    def check(self) -> bool:
        """Whether the two copies on disk are sound and alike. If not, the next flush writes both anew."""
        copies = [_sound_rows(copy, copy.all_stored()) for copy in self._copies]
        if self._committed_summed and not self._to_rewrite and (copies[0] is None or copies[0] != copies[1]):
            log.error("the table %s is damaged, and is written anew from its sound copy", self.name)
            self._to_rewrite = True
        return not self._to_rewrite

    @property
    def changed(self) -> bool:
        return (
            bool(self._waiting)
            or self._to_rewrite
            or (not self._summed and self._disk.format >= CHECKED_FORMAT)
        )

    def take_changes(self) -> list[TableChanges]:
        if not self._summed and self._disk.format >= CHECKED_FORMAT:
            self._summed = self._to_rewrite = True
        rows = sorted((self._overlay if self._to_rewrite else self._waiting).items())
        cleared = [(b"", TOP)] * self._to_rewrite
        self._waiting, self.waiting_bytes, self._to_rewrite = {}, 0, False
        if not self._summed:
            return [TableChanges(self.name, [], rows)]
        return [
            TableChanges(
                copy.name,
                cleared,
                [(key, None if value is None else copy.summed(key, value)) for key, value in rows],
            )
            for copy in self._copies
        ]

    def changes_stored(self) -> None:
        self._committed_summed = self._summed
        if None in self._overlay.values():
            self._overlay = {key: value for key, value in self._overlay.items() if value is not None}
            self._sorted, self._unsorted = [], list(self._overlay)


def _sound_rows(copy: CheckedRows, stored: list[Row]) -> list[Row] | None:
    keys = [key for key, _ in stored]
    return (
        list(map(copy.bare, stored))
        if all(map(copy.is_sound, stored)) and keys == sorted(set(keys))
        else None
    )
