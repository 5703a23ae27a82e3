"""Removing keys whose deadline has passed. Reads hide them from that moment; this frees their room."""

from __future__ import annotations

import asyncio

from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.settings import Settings
from kvstore.slices.commands import Expire
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas


class Expiry:
    """Proposes `Expire` in the slices that this node leads."""

    def __init__(self, host: Host, settings: Settings, items: Items, replicas: Replicas) -> None:
        self._host = host
        self._settings = settings
        self._items = items
        self._replicas = replicas
        self._expiring: asyncio.Task[None] | None = None

    def tick(self) -> None:
        if self._expiring is None or self._expiring.done():
            due, more = self._items.due(0, self._latest_clock_us(), 1)
            if due or more:
                self._expiring = self._host.spawn(self._expire())

    def _latest_clock_us(self) -> int:
        clocks = [replica.clock_us for replica in self._replicas if replica.leadership]
        return max(self._host.wall_us(), *clocks) if clocks else 0

    async def _expire(self) -> None:
        """One pass over the deadlines that have come, proposing to remove the keys of the slices led here."""
        resume: Span | None = None
        while True:
            due, resume = self._items.due(0, self._latest_clock_us(), self._settings.chunk_rows // 2, resume)
            by_replica: dict[Replica, list[bytes]] = {}
            for key, _ in due:
                if (replica := self._replicas.at(key)) and replica.leadership and replica.serving:
                    by_replica.setdefault(replica, []).append(key)
            for replica, keys in by_replica.items():
                self._host.counters["expiry_entries"] += 1
                await replica.decide(Expire(keys))
            if resume is None:
                return
            await asyncio.sleep(0.002)
