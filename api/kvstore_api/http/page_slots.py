"""Bounds how many pages are being read at once.

A page's size is known only once it has been read, which is too late for the budget of memory: a crowd would
all hold their rows before the first was counted.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext

from kvstore_api.http import limits

#: A read that takes this long is waiting for a slice, and must not keep others from the slices that answer.
EXPIRY_S = 0.5
_FEW = 2


class PageSlots:
    """`async with` lets `size` tasks in at a time, in order. One that waits too long gets `overloaded`.

    With `of`, a token that has few pages read or waiting takes a spare slot instead of waiting.
    """

    def __init__(self, size: int, max_wait_s: float | None) -> None:
        self._free = asyncio.Semaphore(size)
        self._max_wait_s = max_wait_s
        self._spare = size // 4
        self._by_token: Counter[str] = Counter()
        self._loop = asyncio.get_running_loop()
        #: When each task took its slot.
        self._taken_at: dict[object, float] = {}
        #: Runs only while tasks wait, since a timer for each slot would slow every scan.
        self._timer: asyncio.TimerHandle | None = None

    def of(self, name: str) -> AbstractAsyncContextManager[None]:
        return self._shared(name) if name else self

    @asynccontextmanager
    async def _shared(self, name: str) -> AsyncIterator[None]:
        is_spare = self._free.locked() and self._spare > 0 and self._by_token[name] < _FEW
        self._by_token[name] += 1
        self._spare -= is_spare
        try:
            async with nullcontext() if is_spare else self:
                yield
        finally:
            self._spare += is_spare
            self._by_token[name] -= 1
            if not self._by_token[name]:
                del self._by_token[name]

    async def __aenter__(self) -> None:
        if self._free.locked():
            await self._wait()
        else:
            await self._free.acquire()
        self._taken_at[asyncio.current_task(self._loop)] = self._loop.time()

    async def __aexit__(self, *_: object) -> None:
        self._release(asyncio.current_task(self._loop))

    async def _wait(self) -> None:
        self._timer = self._timer or self._loop.call_later(EXPIRY_S / 5, self._release_expired)
        try:
            async with asyncio.timeout(self._max_wait_s):
                await self._free.acquire()
        except TimeoutError:
            raise limits.overloaded("too many pages being read") from None

    def _release(self, task: object) -> None:
        if self._taken_at.pop(task, None) is not None:
            self._free.release()

    def _release_expired(self) -> None:
        for task, taken_at in list(self._taken_at.items()):
            if self._loop.time() - taken_at >= EXPIRY_S:
                self._release(task)
        self._timer = (
            self._loop.call_later(EXPIRY_S / 5, self._release_expired) if self._free.locked() else None
        )
