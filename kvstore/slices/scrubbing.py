"""Reading all of a node's rows, slowly and all the time, so that damage is met while it can still be mended.

On the way it holds each run against its tally, and makes good whatever the index of deadlines has lost. It
also drops old records of the past that the index of changes has lost, since nothing else would find them.

A pass keeps its place on disk, and goes as quickly as it must to end within `periods.SCRUB`.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

import msgspec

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

_PLACE = b"scrubbed below"
_SHORTEST_REST_S = 0.003
#: What a row takes on a disk beyond its bytes.
_ROW_BYTES = 14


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
        self._horizon = store.tables["horizon"]
        self.passes = 0
        #: The table that it has come to, by its name, and the key.
        self._place = self._horizon.decoded(_PLACE, tuple[str, bytes]) or ("", b"")
        self._saved_at = host.loop.time()
        #: It does not pause until it has come to this pass and place.
        self._hurry_until = 0, ("", b"")

    @property
    def hurried(self) -> bool:
        return (self.passes, self._place) < self._hurry_until

    def start(self) -> None:
        self._host.spawn(self._run())

    def hurry(self) -> None:
        """Read everything once more from now on, as quickly as leaves the node time for its clients."""
        name, key = self._place  # The rows there may have been read a moment ago.
        self._hurry_until = self.passes + 1, (name, key + b"\0" if name else b"")

    async def _run(self) -> None:
        while True:
            await self._check_small_tables()
            for table in sorted(self._store.large, key=lambda table: table.name):
                if table.name >= self._place[0]:
                    self._place = max(self._place, (table.name, b""))
                    await self._scrub(table, Span(self._place[1]))
            self.passes, self._place = self.passes + 1, ("", b"")
            if self._horizon.get(_PLACE):
                self._horizon.put(_PLACE, None)
            self._host.counters["scrub_passes"] += 1
            await self._rest(periods.check(self._settings))
            self._saved_at = self._host.loop.time()

    async def _check_small_tables(self) -> None:
        for table in self._store.resident:
            if not table.check():
                self._host.counters["damaged_records_mended"] += 1
                await self._store.flushed()
        for keyed in self._contents.cached:
            with suppress(Damaged):
                keyed.check(EVERYTHING)

    async def _scrub(self, table: Table, span: Span) -> None:
        rest: Span | None = span
        while rest is not None:
            began_at = self._host.loop.time()
            rows, rest = await self._read_some(table, rest)
            with suppress(Damaged):
                await self._reindex(table, rows)
            if rest is not None:
                self._place = table.name, rest.start
                if began_at - self._saved_at > periods.SAVE_THE_SCRUB:
                    self._saved_at = began_at
                    self._horizon.put(_PLACE, msgspec.msgpack.encode(self._place))
                size = sum([_ROW_BYTES + len(key) + len(value) for key, value in rows])
                share_s = periods.SCRUB * size / max(1, self._store.used_bytes)
                await self._rest(
                    began_at + min(self._settings.check_step_s, share_s) - self._host.loop.time()
                )

    async def _read_some(self, table: Table, span: Span) -> tuple[list[Row], Span | None]:
        """The first sound rows of `span`, and what is left of it. It steps over damage, which may stay."""
        limit, max_bytes = self._settings.chunk_rows // 2, self._settings.chunk_bytes
        if tally := self._contents.tallies.get(table.name):
            await tally.fetch(span.start)
            with suppress(Damaged):
                run, rows = tally.read_run(span.start)
                return rows, span.beyond(run)
        await self._store.ahead.rows(table, span, limit, max_bytes)
        part = span & tally.run_at(span.start) if tally else span
        for fewer in (limit, limit // 8 + 1, limit // 64 + 1, 1):
            with suppress(Damaged):
                rows, rest = table.scan(part, fewer, max_bytes)
                return rows, span.beyond(part.before(rest))
        if (damage := table.stored.examine(span.start)) is None:
            return [], span.after(span.start)
        return [], None if damage.span.end is None else span.after(max(damage.span.end, span.start))

    async def _reindex(self, table: Table, rows: list[Row]) -> None:
        if table.name == "deadlines":
            await self._contents.items.drop_stale_deadlines(rows)
        elif table.name == "past":
            self._drop_unneeded(rows)
        elif table.name == "items":
            await self._contents.items.reindex(rows)

    def _drop_unneeded(self, rows: list[Row]) -> None:
        contents = self._contents
        contents.require_loaded()
        holders = [self._replicas.at(key_and_suffix(row_key)[0]) for row_key, _ in rows]
        own = [row for row, replica in zip(rows, holders, strict=True) if replica and replica.whole]
        contents.past.drop_unneeded(own, list(contents.pins.rows.values()))

    async def _rest(self, seconds: float) -> None:
        until = self._host.loop.time() + seconds
        await asyncio.sleep(_SHORTEST_REST_S)
        while not self.hurried and (left_s := until - self._host.loop.time()) > 0:
            await asyncio.sleep(min(left_s + 0.001, 0.5))
