"""Bounds how many pages are being read at once.

A page's size is known only once it has been read, which is too late for the budget of memory: a crowd would
all hold their rows before the first was counted.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from kvstore_api.http import limits

#: A read that takes this long is waiting for a slice, and must not keep others from the slices that answer.
LAPSE_S = 0.5


class Turns:
    """Lets `size` readers in at a time, in the order that they ask."""

    def __init__(self, size: int, patience_s: float | None) -> None:
        self._free = asyncio.Semaphore(size)
        self._patience_s = patience_s

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Raises `overloaded` if none comes within the patience."""
        if self._free.locked():
            try:
                async with asyncio.timeout(self._patience_s):
                    await self._free.acquire()
            except TimeoutError:
                raise limits.overloaded("too many pages being read") from None
        else:
            await self._free.acquire()

        def end() -> None:
            if not lapse.cancelled():
                lapse.cancel()
                self._free.release()

        lapse = asyncio.get_running_loop().call_later(LAPSE_S, end)
        try:
            yield
        finally:
            end()
