"""A machine's page cache. Reading a key that it lacks stops the whole process, as a page fault does."""

from __future__ import annotations

import asyncio

from kvstore_sim.world.clock import VirtualLoop


class PageCache:
    """Between one and two `keeps_s` after its last read, a key is gone."""

    def __init__(self) -> None:
        #: What reading such a key takes. With zero, all is always in memory.
        self.miss_s = 0.0
        self.keeps_s = 0.5
        #: The time of all misses so far, and the most that one turn of the loop has had.
        self.read_s = self.longest_stall_s = 0.0
        self.misses = 0
        self._loop: VirtualLoop | None = None
        self._new: set[bytes] = set()
        self._old: set[bytes] = set()
        self._aged_at = self._owed_s = 0.0

    def attach(self, loop: VirtualLoop) -> None:
        self._loop, self._owed_s = loop, 0.0
        self.empty()

    def empty(self) -> None:
        self._new, self._old = set(), set()

    def read(self, key: bytes, sharing: int = 1) -> None:
        """`sharing` says among how many keys the time of a miss is divided."""
        if (loop := self._loop) is None or asyncio._get_running_loop() is not loop:
            return  # A checker is looking.
        if loop.clock.now - self._aged_at > self.keeps_s:
            self._new, self._old, self._aged_at = set(), self._new, loop.clock.now
        if key not in self._new and key not in self._old:
            if not self._owed_s:
                loop.call_soon(self._stall, loop)
            self.misses += 1
            self._owed_s += self.miss_s / sharing
            self.read_s += self.miss_s / sharing
        self._new.add(key)

    def _stall(self, loop: VirtualLoop) -> None:
        loop.stall(self._owed_s)
        self.longest_stall_s, self._owed_s = max(self.longest_stall_s, self._owed_s), 0.0
