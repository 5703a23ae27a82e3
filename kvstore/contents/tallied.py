"""The large tables of keys' data, each of which has a tally."""

from __future__ import annotations

from typing import cast

from kvstore.contents.labels import labels_of
from kvstore.contents.tally import Tally
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.store.store import Store


class TalliedTable:
    """A `KeyedTable`. Unless a subclass says otherwise, its rows' keys are labels."""

    def __init__(self, store: Store, settings: Settings, name: str) -> None:
        self.table = store.tables[name]
        self.tally = Tally(store, settings, self.table)

    def rows_of(self, keys: Span) -> Span:
        return labels_of(keys)

    def replace(self, key: bytes, old: bytes | None, new: bytes | None) -> None:
        self.table.put(key, new)
        self.tally.note(key, old, new)

    def add_all(self, rows: dict[bytes, bytes]) -> None:
        """Rows that are known to be new."""
        self.table.put_all(cast("dict[bytes, bytes | None]", rows))
        self.tally.note_new(rows)

    def overwrite(self, key: bytes, new: bytes | None) -> None:
        if (old := self.table.get(key)) != new:
            self.replace(key, old, new)

    def check(self, rows: Span) -> Span:
        return self.tally.check(rows)

    def recount(self, rows: Span) -> None:
        self.tally.recount(rows)
