"""Bounds how many pages are being read at once.

A page's size is known only once it has been read, which is too late for the budget of memory: a crowd would
all hold their rows before the first was counted.
"""

from __future__ import annotations

import asyncio

from kvstore_api.http import limits

#: A read that takes this long is waiting for a slice, and must not keep others from the slices that answer.
LAPSE_S = 0.5


class Turns:
    """`async with` lets `size` tasks in at a time, in order. One that waits too long gets `overloaded`."""

    def __init__(self, size: int, patience_s: float | None) -> None:
        self._free = asyncio.Semaphore(size)
        self._patience_s = patience_s
        self._loop = asyncio.get_running_loop()
        #: When each task's turn began.
        self._begun: dict[object, float] = {}
        #: Runs only while tasks wait, since a timer for each turn would slow every scan.
        self._timer: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> None:
        if self._free.locked():
            await self._wait()
        else:
            await self._free.acquire()
        self._begun[asyncio.current_task()] = self._loop.time()

    async def __aexit__(self, *_: object) -> None:
        self._end(asyncio.current_task())

    async def _wait(self) -> None:
        self._timer = self._timer or self._loop.call_later(LAPSE_S / 5, self._end_lapsed)
        try:
            async with asyncio.timeout(self._patience_s):
                await self._free.acquire()
        except TimeoutError:
            raise limits.overloaded("too many pages being read") from None

    def _end(self, task: object) -> None:
        if self._begun.pop(task, None) is not None:
            self._free.release()

    def _end_lapsed(self) -> None:
        for task, began_at in list(self._begun.items()):
            if self._loop.time() - began_at >= LAPSE_S:
                self._end(task)
        self._timer = self._loop.call_later(LAPSE_S / 5, self._end_lapsed) if self._free.locked() else None
