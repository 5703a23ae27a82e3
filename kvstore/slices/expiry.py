"""Removing keys whose deadline has passed. Reads hide them from that moment; this frees their room."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from typing import Any

from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.slices.commands import Expire
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas


def _now_us(replica: Replica) -> int:
    return max(replica.clock_us, replica.now_us())


class Expiry:
    """Proposes `Expire` in the slices that this node leads."""

    def __init__(self, host: Host, settings: Settings, items: Items, replicas: Replicas) -> None:
        self._host = host
        self._settings = settings
        self._items = items
        self._replicas = replicas

    def tick(self) -> Coroutine[Any, Any, None] | None:
        due, more = self._items.due(0, self._latest_clock_us(), 1)
        return self._expire() if due or more else None

    def _latest_clock_us(self) -> int:
        return max((_now_us(replica) for replica in self._replicas if replica.leadership), default=0)

    async def _expire(self) -> None:
        """One pass over the deadlines that have come, proposing to remove the keys of the slices led here.

        Those that come meanwhile go first, so that a key's watchers do not wait behind a mass of others.
        """
        limit, seen_us = self._settings.chunk_rows // 2, self._latest_clock_us()
        backlog: Span | None = self._items.up_to(seen_us)
        while backlog is not None:
            due, backlog = self._items.deadlines(backlog, limit, reverse=True)
            before, seen_us = self._items.up_to(seen_us), self._latest_clock_us()
            if fresh := self._items.up_to(seen_us).beyond(before):
                due += self._items.deadlines(fresh, limit, reverse=True)[0]
            await self._remove(due)
            if backlog is not None:
                await asyncio.sleep(0.002)

    async def _remove(self, due: list[tuple[int, bytes]]) -> None:
        await self._items.fetch([key for _, key in due])
        by_replica: dict[Replica, list[bytes]] = {}
        for deadline_us, key in due:
            replica = self._replicas.at(key)
            is_due = replica and replica.leadership and replica.serving and deadline_us <= _now_us(replica)
            if replica and is_due and self._items.table.is_readable(key):  # Or the entry would get stuck.
                by_replica.setdefault(replica, []).append(key)
        for replica, keys in by_replica.items():
            self._host.counters["expiry_entries"] += 1
            await replica.decide(Expire(keys))
