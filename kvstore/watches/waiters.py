"""Requests that are held until a key in their span changes."""

from __future__ import annotations

import asyncio

from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.watches.span_index import SpanIndex
from kvstore.watches.subscriptions import LONG_POLL_S

_MAX_WAITERS = 20_000
#: One that finds no room looks again after this long.
_POLL_S = 0.25


class Waiters:
    """With nobody waiting, a change costs nothing."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._index: SpanIndex[asyncio.Future[None]] = SpanIndex()
        self._spans: dict[asyncio.Future[None], Span] = {}

    async def wait(self, span: Span, most_s: float | None = None) -> None:
        """Until a change, or for `LONG_POLL_S` at most."""
        if len(self._spans) >= _MAX_WAITERS:
            return await asyncio.sleep(_POLL_S)
        waiter: asyncio.Future[None] = self._host.loop.create_future()
        self._index.add(span, waiter)
        self._spans[waiter] = span
        try:
            await asyncio.wait([waiter], timeout=most_s or LONG_POLL_S)
        finally:
            del self._spans[waiter]
            self._index.remove(span, waiter)

    def wake(self, changes: list[Change]) -> None:
        for change in changes if self._spans else ():
            for waiter in self._index.containing(change.key):
                if not waiter.done():
                    waiter.set_result(None)

    def wake_within(self, changed: Span) -> None:
        for waiter, span in self._spans.items():
            if span.overlaps(changed) and not waiter.done():
                waiter.set_result(None)
