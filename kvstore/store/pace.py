"""Keeping reads from holding up the event loop when data is not in memory.

LMDB is read on the loop, where a page that the system has not cached takes as long as the disk does. Some
thousands of those in a row would silence a leader's heartbeats. `ahead` prevents most of them, but not the
first, and not on every system. So work that reads much stops when it has had its share, and goes on in the
next turn.
"""

from __future__ import annotations

import asyncio
from itertools import count

from kvstore.host import Host
from kvstore_storage import Disk

#: A reader that has had no turn for so long should try another replica.
_PATIENCE_S = 0.5


class Pace:
    """The share of one kind of work."""

    def __init__(self, host: Host, disk: Disk, share_s: float) -> None:
        self._host = host
        self._disk = disk
        self._share_s = share_s
        self._until_s = disk.read_s + share_s
        self._resting = False
        self._tickets = count()
        self._waiting: dict[int, asyncio.Future[None]] = {}

    def is_spent(self) -> bool:
        """If so, there is a new share for callbacks that are scheduled from now on."""
        if self._disk.read_s < self._until_s:
            return False
        if not self._resting:
            self._resting = True
            self._host.soon(self._renew)
        return True

    async def turn(self) -> bool:
        """Wait for a share, behind those who asked before. False if none came in time."""
        loop = self._host.loop
        ticket, give_up_at = next(self._tickets), loop.time() + _PATIENCE_S
        while self.is_spent():
            if loop.time() > give_up_at:
                return False
            self._waiting[ticket] = renewed = loop.create_future()
            await renewed
        return True

    def _renew(self) -> None:
        self._resting, self._until_s = False, self._disk.read_s + self._share_s
        waiting, self._waiting = self._waiting, {}
        for ticket in sorted(waiting):
            if not waiting[ticket].done():
                waiting[ticket].set_result(None)
