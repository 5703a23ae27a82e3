"""Reading all of a node's rows, slowly and all the time, so that damage is met while it can still be mended.

On the way it holds the items against the tally, and makes good whatever the index of deadlines has lost. It
also drops old records of the past that the index of changes has lost, since nothing else would find them.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

from kvstore import periods
from kvstore.contents.contents import Contents
from kvstore.contents.labels import key_and_suffix
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.records import Row
from kvstore.settings import Settings
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store
from kvstore.store.table import Table


class Scrubber:
    """Makes one pass after another."""

    def __init__(
        self, host: Host, settings: Settings, store: Store, contents: Contents, replicas: Replicas
    ) -> None:
        self._replicas = replicas
        self._host = host
        self._settings = settings
        self._store = store
        self._contents = contents
        self._items = contents.items
        self.passes = 0
        #: It does not pause until it has made so many.
        self._hurry_until = 0

    @property
    def hurried(self) -> bool:
        return self.passes < self._hurry_until

    def start(self) -> None:
        self._host.spawn(self._run())

    def hurry(self) -> None:
        """Read everything once more from now on, as quickly as leaves the node time for its clients."""
        self._hurry_until = self.passes + 2

    async def _run(self) -> None:
        while True:
            for table in self._store.resident:
                if not table.check():
                    self._host.counters["damaged_records_mended"] += 1
                    await self._store.flushed()
            for large in self._store.large:
                await self._scrub(large)
            for keyed in self._contents.cached:
                with suppress(Damaged):
                    keyed.check(EVERYTHING)
            self.passes += 1
            self._host.counters["scrub_passes"] += 1
            await self._rest(periods.check(self._settings))

    async def _scrub(self, table: Table) -> None:
        rest: Span | None = EVERYTHING
        limit = most = self._settings.chunk_rows // 2
        while (unread := rest) is not None:
            try:
                rows, rest = table.scan(unread, limit, self._settings.chunk_bytes)
            except Damaged:
                rest, limit = self._past_damage(table, unread, limit), max(1, limit // 4)
                await asyncio.sleep(0.01)
                continue
            with suppress(Damaged):
                self._reindex(table, rows, unread.before(rest))
            if rest is not None:
                await (self._rest(self._settings.check_step_s) if limit == most else asyncio.sleep(0))
            limit = min(most, 2 * limit)

    def _past_damage(self, table: Table, rest: Span, limit: int) -> Span | None:
        """Close in on the damage by shorter reads, and then step over it, since it may be there to stay."""
        if limit > 1:
            return rest
        damage = table.stored.examine(rest.start)
        start = rest.start if damage is None else damage.span.end
        return None if start is None else Span(max(start, rest.start) + b"\0" * bool(damage))

    def _reindex(self, table: Table, rows: list[Row], passed: Span) -> None:
        if table.name == "deadlines":
            self._items.drop_stale_deadlines(rows)
        elif table.name == "past":
            self._drop_unneeded(rows)
        elif table.name == "items":
            rest: Span | None = passed
            while rest is not None:
                rest = rest.beyond(run := self._items.tally.run_at(rest.start))
                if run.start in passed:
                    with suppress(Damaged):
                        self._items.reindex(run)

    def _drop_unneeded(self, rows: list[Row]) -> None:
        contents = self._contents
        contents.require_loaded()
        pins = list(contents.pins.rows.values())
        for row_key, record in rows:
            if not contents.past.is_needed(row_key, record, pins):
                replica = self._replicas.at(key_and_suffix(row_key)[0])
                if replica and replica.whole:
                    contents.past.replaced.replace(row_key, record, None)

    async def _rest(self, seconds: float) -> None:
        until = self._host.loop.time() + seconds
        await asyncio.sleep(0.01)
        while not self.hurried and (left_s := until - self._host.loop.time()) > 0:
            await asyncio.sleep(min(left_s + 0.001, 0.5))
