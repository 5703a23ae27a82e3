"""Deleting the keys that no replica of this node claims any more, a bounded step at a time."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import Any

from kvstore.contents.contents import Contents, KeyedName
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store

_REST_S = 0.005


class Sweeper:
    """Works while `Replicas.untidy` says that there may be leftovers."""

    def __init__(self, settings: Settings, store: Store, contents: Contents, replicas: Replicas) -> None:
        self._step = settings.chunk_rows // 2, settings.chunk_bytes
        self._store = store
        self._contents = contents
        self._replicas = replicas

    def tick(self) -> Coroutine[Any, Any, None] | None:
        return self._sweep_all() if self._replicas.untidy else None

    async def _sweep_all(self) -> None:
        """It ends as soon as a replica changes, and the next round then looks at the gaps anew."""
        shape = self._shape()
        for gap in self._replicas.unclaimed():
            self._contents.history.lost.clear(gap)
            self._contents.past.floor.clear(gap)
        for gap in self._replicas.unclaimed():
            for name, keyed in self._contents.by_key.items():
                rest: Span | None = keyed.rows_of(gap)
                while rest is not None:
                    await self._store.ahead.rows(keyed.table, rest, *self._step)
                    if self._shape() != shape or self._store.congested:
                        return
                    if rest := self._delete_some(name, gap, rest):
                        await self._store.room_for_more()
                        await asyncio.sleep(_REST_S)
        self._replicas.untidy = self._shape() != shape

    def _shape(self) -> list[tuple[object, int]]:
        return [(replica, replica.revision) for replica in self._replicas]

    def _delete_some(self, name: KeyedName, gap: Span, rows: Span) -> Span | None:
        found, rest = self._contents.scan(name, gap, rows, *self._step)
        for row_key, value in found:
            self._contents.by_key[name].replace(row_key, value, None)
        return rest
