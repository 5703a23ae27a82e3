"""Bringing the records that log entries will read into memory, before those entries are committed.

Applying an entry cannot pause, and may read thousands of records. So they are fetched beforehand, and
whatever could commit the entry here waits for that. To Raft this looks like a slow network or disk.
Heartbeats and votes do not wait.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from kvstore.contents.labels import label
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import CheckRange, keys_of
from kvstore.slices.commands import Command, Decide, Expire, Prepare, Writes
from kvstore.slices.locking import MAX_RANGE_KEYS, MAX_SEEN_BYTES
from kvstore.store.ahead import KEYS_AT_ONCE
from kvstore.store.store import Store

#: With so many keys waiting, a leader takes no more writes; and with so many, a follower no more entries.
_BUSY_KEYS = 4000
_FULL_KEYS = 20_000
_BUSY_LAG_S = 0.5
#: What a range counts as.
_RANGE_KEYS = 500
#: While nothing has come from the disk, only one key in so many is tried.
_SAMPLE = 8
_STEP_ROWS = 1000
_STEP_BYTES = 256 << 10


class _Fetch(NamedTuple):
    #: It yields what it waits for: the disk, or with None the next turn of the loop.
    steps: Iterator[asyncio.Future[None] | None]
    keys: int
    asked_at: float


def _reads_of(command: Command) -> tuple[list[bytes], list[Span]]:
    if isinstance(command, Writes):
        return keys_of(command.writes), []
    if isinstance(command, (Prepare, Decide)):
        operations = [each for each in command.operations if each is not None]
        keys = [each.key for each in operations if not isinstance(each, CheckRange)]
        return keys, [each.span for each in operations if isinstance(each, CheckRange)]
    return command.keys if isinstance(command, Expire) else [], []


class Prefetcher:
    """One queue for all of a node's slices, since they share its disk."""

    def __init__(self, host: Host, store: Store) -> None:
        self._host = host
        self._items = store.tables["items"]
        self._past = store.tables["past"]
        self._ahead = store.ahead
        self._pace = store.new_pace()
        self._queue: deque[_Fetch | Callable[[], None]] = deque()
        self._working = False
        self._keys = 0

    @property
    def lag_s(self) -> float:
        """How long the oldest entry has waited."""
        first = self._queue[0] if self._queue else None
        return self._host.loop.time() - first.asked_at if isinstance(first, _Fetch) else 0.0

    @property
    def busy(self) -> bool:
        return self._keys > _BUSY_KEYS or self.lag_s > _BUSY_LAG_S

    @property
    def full(self) -> bool:
        return self._keys > _FULL_KEYS

    def fetch(self, command: Command) -> None:
        keys, spans = _reads_of(command)
        if spans or (keys and (self._queue or not self._seem_cached(keys))):
            self._keys += (count := len(keys) + _RANGE_KEYS * len(spans))
            self._queue.append(_Fetch(self._steps(keys, spans), count, self._host.loop.time()))
            if not self._working:
                self._work()

    def then(self, callback: Callable[[], None]) -> None:
        """Call it after all that has been asked for so far."""
        if self._queue:
            self._queue.append(callback)
        else:
            callback()

    def _seem_cached(self, keys: list[bytes]) -> bool:
        for key in keys[::_SAMPLE]:
            if self._ahead.is_cold:
                return False
            self._items.stored.touch(key)
        return not self._ahead.is_cold

    def _work(self) -> None:
        self._working, queue = True, self._queue
        while queue:
            if not isinstance(first := queue[0], _Fetch):
                queue.popleft()
                first()
                continue
            for fetched in first.steps:
                if fetched is None:
                    self._host.soon(self._work)
                    return
                if not fetched.done():
                    self._ahead.note_need(fetched)
                    fetched.add_done_callback(partial(self._host.run, lambda _: self._work()))
                    return
            queue.popleft()
            self._keys -= first.keys
        self._working = False

    def _steps(self, keys: list[bytes], spans: list[Span]) -> Iterator[asyncio.Future[None] | None]:
        ahead, touch, is_spent = self._ahead, self._items.stored.touch, self._pace.is_spent
        for first in range(0, len(keys), KEYS_AT_ONCE):
            some = keys[first : first + KEYS_AT_ONCE]
            lacking, fetched = ahead.keys(self._items, some)
            # Or the checkpoint would fetch the pages for their replaced records one by one.
            yield from (ahead.keys(self._past, [label(key, b"\xff") for key in lacking])[1], fetched)
            for key in some:
                if is_spent():
                    yield None
                touch(key)
        rows_left, bytes_left = MAX_RANGE_KEYS, MAX_SEEN_BYTES
        with suppress(Damaged):  # The state machine looks for itself.
            for span in spans:
                rest: Span | None = span
                while rest and rows_left > 0 and bytes_left > 0:
                    if ahead.is_cold:
                        yield ahead.rows(self._items, rest, _STEP_ROWS, _STEP_BYTES)
                    if is_spent():
                        yield None
                    rows, rest = self._items.scan(rest, _STEP_ROWS, _STEP_BYTES)
                    rows_left -= max(1, len(rows))
                    bytes_left -= sum([len(record) for _, record in rows])
