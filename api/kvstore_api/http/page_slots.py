"""Bounds how many pages are being read at once.

A page's size is known only once it has been read, which is too late for the budget of memory: a crowd would
all hold their rows before the first was counted.
"""

from __future__ import annotations

import asyncio

from kvstore_api.http import limits

#: A read that takes this long is waiting for a slice, and must not keep others from the slices that answer.
EXPIRY_S = 0.5


class PageSlots:
    """`async with` lets `size` tasks in at a time, in order. One that waits too long gets `overloaded`."""

    def __init__(self, size: int, max_wait_s: float | None) -> None:
        self._free = asyncio.Semaphore(size)
        self._max_wait_s = max_wait_s
        self._loop = asyncio.get_running_loop()
        #: When each task took its slot.
        self._taken_at: dict[object, float] = {}
        #: Runs only while tasks wait, since a timer for each slot would slow every scan.
        self._timer: asyncio.TimerHandle | None = None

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
