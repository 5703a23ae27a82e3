"""Deleting the keys that no replica of this node claims any more, a bounded step each tick."""

from __future__ import annotations

from kvstore.contents.contents import Contents
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store


class Sweeper:
    """Works while `Replicas.untidy` says that there may be leftovers."""

    def __init__(self, settings: Settings, store: Store, contents: Contents, replicas: Replicas) -> None:
        self._settings = settings
        self._store = store
        self._contents = contents
        self._replicas = replicas

    def tick(self) -> None:
        if self._replicas.untidy and not self._store.congested:
            self._replicas.untidy = sum(map(self._sweep, self._replicas.unclaimed())) > 0

    def _sweep(self, gap: Span) -> bool:
        """Delete some of `gap`, and return whether more is left."""
        limit, max_bytes = 2 * self._settings.chunk_rows, 8 * self._settings.chunk_bytes
        self._contents.history.lost.clear(gap)
        more = False
        for keyed in self._contents.by_key.values():
            rows, rest = keyed.table.scan(keyed.rows_of(gap), limit, max_bytes)
            for row_key, value in rows:
                keyed.replace(row_key, value, None)
            more |= rest is not None
        if more:
            self._store.checkpoint()  # Scans slow down on deletes that wait in memory.
        return more
