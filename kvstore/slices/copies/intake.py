"""The limits that all copies to one node share."""

from __future__ import annotations

import asyncio

from kvstore.contents.cluster_settings import KnownSettings
from kvstore.host import Host
from kvstore.settings import Settings

_MOST_REQUESTS = 12
#: How soon a stretch that waits notices a new limit.
_LOOK_AGAIN_S = 0.5


class Intake:
    """The rate is for what a member lacked at first. Later changes, like the log, are not held back."""

    def __init__(self, host: Host, settings: Settings, known: KnownSettings) -> None:
        self.slots = asyncio.Semaphore(_MOST_REQUESTS)
        self._loop = host.loop
        self._settings = settings
        self._known = known
        self._queue = asyncio.Lock()
        self._last_at, self._last_bytes = 0.0, 0

    @property
    def rate(self) -> int:
        return self._known.newest.copy_rate or self._settings.copy_rate

    async def turn(self, size: int) -> None:
        """Wait until so many bytes may be asked for."""
        async with self._queue:
            while (left_s := self._due_at() - self._loop.time()) > 0:
                await asyncio.sleep(min(left_s + 1e-6, _LOOK_AGAIN_S))
            # A timer that rings a little late must not lower the rate.
            self._last_at, self._last_bytes = max(self._due_at(), self._loop.time() - 0.05), size

    def correct(self, by_bytes: int) -> None:
        """So many more came than were expected."""
        self._last_bytes += by_bytes

    def _due_at(self) -> float:
        return self._last_at + self._last_bytes / self.rate
