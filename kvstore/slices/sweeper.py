"""Deleting the keys that no replica of this node claims any more, a bounded step each tick."""

from __future__ import annotations

from kvstore.contents.contents import Contents, KeyedName
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store


class Sweeper:
    """Works while `Replicas.untidy` says that there may be leftovers."""

    def __init__(self, settings: Settings, store: Store, contents: Contents, replicas: Replicas) -> None:
        self._settings = settings
        self._store = store
        self._contents = contents
        self._replicas = replicas
        #: What is left to sweep of each table in each gap, for as long as the replicas stay as they are.
        self._rests: dict[tuple[Span, KeyedName], Span | None] = {}
        self._shape: list[tuple[Replica, int]] = []

    def tick(self) -> None:
        if self._replicas.untidy and not self._store.congested:
            if (shape := [(replica, replica.revision) for replica in self._replicas]) != self._shape:
                self._shape, self._rests = shape, {}
            self._replicas.untidy = sum(map(self._sweep, self._replicas.unclaimed())) > 0
            if not self._replicas.untidy:
                self._rests = {}

    def _sweep(self, gap: Span) -> bool:
        """Delete some of `gap`, and return whether more is left."""
        limit, max_bytes = 2 * self._settings.chunk_rows, 8 * self._settings.chunk_bytes
        self._contents.history.lost.clear(gap)
        self._contents.past.floor.clear(gap)
        more = False
        for name, keyed in self._contents.by_key.items():
            if rest := self._rests.get((gap, name), keyed.rows_of(gap)):
                rows, self._rests[gap, name] = self._contents.scan(name, gap, rest, limit, max_bytes)
                for row_key, value in rows:
                    keyed.replace(row_key, value, None)
                more |= self._rests[gap, name] is not None
        if more:
            self._store.checkpoint()  # Scans slow down on deletes that wait in memory.
        return more
