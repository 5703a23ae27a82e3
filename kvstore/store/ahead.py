"""Reading ahead: having the disk fetch what a read will need, while the event loop does other work.

The read itself follows on the loop, and then finds its pages in memory. Reading ahead decides nothing, so
anything may change in between. If it cannot be done, the read waits for the disk, within its `Pace`.

Looking for the pages costs about a third of a get. So clients' reads do it only while the node `is_cold`.
Work in the background, which mostly reads what no client has, always does.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Sequence
from functools import partial

from kvstore.host import Host
from kvstore.keys import Span
from kvstore.store.table import Table
from kvstore_storage import Disk

#: So many keys are fetched together.
KEYS_AT_ONCE = 256
#: The node is cold for so long after a read has missed the memory.
_COLD_S = 2.0
#: A client's read that would wait longer than this should try another replica.
_PATIENCE_S = 1.0


class ReadAhead:
    """For all tables."""

    def __init__(self, host: Host, disk: Disk) -> None:
        self._host = host
        self._disk = disk
        self._misses, self._cold_until = disk.misses, 0.0
        #: The fetches of clients' reads, and when each began.
        self._awaited: deque[tuple[float, asyncio.Future[None]]] = deque()

    @property
    def is_cold(self) -> bool:
        if (misses := self._disk.misses) != self._misses:
            self._misses = misses
            self._note_miss()
        elif self._cold_until and self._host.loop.time() > self._cold_until:
            self._cold_until = 0.0
        return self._cold_until > 0

    @property
    def is_behind(self) -> bool:
        """Whether a client's read has run out of patience, and the disk has still not served it."""
        awaited = self._awaited
        while awaited and awaited[0][1].done():
            awaited.popleft()
        return bool(awaited) and self._host.loop.time() - awaited[0][0] > _PATIENCE_S

    def keys(self, table: Table, keys: Sequence[bytes]) -> tuple[list[bytes], asyncio.Future[None]]:
        """Those whose rows are not in memory, and when they will be."""
        fetched = self._host.loop.create_future()
        if not (lacking := self._disk.fetch_keys(table.name, keys, partial(self._end, fetched))):
            fetched.set_result(None)
        self._host.counters["keys_fetched"] += len(lacking)
        return lacking, fetched

    async def all_keys(self, table: Table, keys: Sequence[bytes]) -> None:
        for first in range(0, len(keys), KEYS_AT_ONCE):
            await self.keys(table, keys[first : first + KEYS_AT_ONCE])[1]

    def rows(
        self, table: Table, span: Span, limit: int, max_bytes: int, reverse: bool = False
    ) -> asyncio.Future[None]:
        """When that `Table.scan` will find its rows in memory, which may be at once."""
        fetched = self._host.loop.create_future()
        done = partial(self._end, fetched)
        if not self._disk.fetch_rows(table.name, span.start, span.end, reverse, limit, max_bytes, done):
            fetched.set_result(None)
        return fetched

    def note_need(self, fetched: asyncio.Future[None]) -> None:
        """A client or a log entry waits for this, so the node stays cold."""
        if not fetched.done():
            self._note_miss()

    async def in_time(self, fetched: asyncio.Future[None]) -> bool:
        """Wait on behalf of a client. False if the disk takes too long."""
        if not fetched.done():
            self._note_miss()
            self._awaited.append((self._host.loop.time(), fetched))
            await asyncio.wait([fetched], timeout=_PATIENCE_S)
        return fetched.done()

    def _note_miss(self) -> None:
        self._cold_until = self._host.loop.time() + _COLD_S

    @staticmethod
    def _end(fetched: asyncio.Future[None]) -> None:
        if not fetched.done():
            fetched.set_result(None)
