"""A machine's page cache. Reading a key that it lacks stops the whole process, as a page fault does.

Keys that are fetched ahead stop nothing, and the disk reads several of them at once.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterable

from kvstore_sim.world.clock import VirtualLoop

_READS_AT_ONCE = 16


class PageCache:
    """Between one and two `keeps_s` after its last read, a key is gone."""

    def __init__(self) -> None:
        #: What reading such a key takes. With zero, all is always in memory.
        self.miss_s = 0.0
        self.keeps_s = 0.5
        #: If not, it stands for a system that cannot tell what is in memory.
        self.fetches = True
        #: The time of all misses so far, and the most that one turn of the loop has had.
        self.read_s = self.longest_stall_s = 0.0
        self.misses = self.fetched = 0
        self._loop: VirtualLoop | None = None
        self._new: set[bytes] = set()
        self._old: set[bytes] = set()
        self._aged_at = self._owed_s = self._busy_until = 0.0

    def attach(self, loop: VirtualLoop) -> None:
        self._loop, self._owed_s, self._busy_until = loop, 0.0, 0.0
        self.empty()

    def empty(self) -> None:
        self._new, self._old = set(), set()

    def read(self, key: bytes, sharing: int = 1) -> None:
        """`sharing` says among how many keys the time of a miss is divided."""
        if (loop := self._loop) is None or asyncio._get_running_loop() is not loop:
            return  # A checker is looking.
        if self._lacking(loop, [key]):
            if not self._owed_s:
                loop.call_soon(self._stall, loop)
            self.misses += 1
            self._owed_s += self.miss_s / sharing
            self.read_s += self.miss_s / sharing
        self._new.add(key)

    def fetch(self, keys: Iterable[bytes], done: Callable[[], None], sharing: int = 1) -> list[bytes]:
        """As `Disk.fetch_keys`."""
        if (loop := self._loop) is None or not (self.miss_s and self.fetches):
            return []

        def arrive() -> None:
            self._new.update(lacking)
            done()

        if lacking := self._lacking(loop, keys):
            self.fetched += len(lacking)
            took_s = self.miss_s * math.ceil(len(lacking) / sharing) / _READS_AT_ONCE
            self._busy_until = max(self._busy_until, loop.clock.now) + took_s
            loop.call_later(max(self.miss_s, self._busy_until - loop.clock.now), arrive)
        return lacking

    def _lacking(self, loop: VirtualLoop, keys: Iterable[bytes]) -> list[bytes]:
        if loop.clock.now - self._aged_at > self.keeps_s:
            self._new, self._old, self._aged_at = set(), self._new, loop.clock.now
        return [key for key in keys if key not in self._new and key not in self._old]

    def _stall(self, loop: VirtualLoop) -> None:
        loop.stall(self._owed_s)
        self.longest_stall_s, self._owed_s = max(self.longest_stall_s, self._owed_s), 0.0
