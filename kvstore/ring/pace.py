"""How often the ring is tended: quickly after a change, and slowly while all is still."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from kvstore.host import Host


@dataclass(frozen=True)
class Pace:
    #: On a still ring, the time between checks of the successor, of the fingers, and of a remembered peer.
    neighbours_s: float = 1.0
    fingers_s: float = 2.0
    probe_s: float = 2.0
    #: Each of the three falls to this after a change, and doubles from there.
    quick_s: float = 0.2
    #: A short timeout is this plus two round trips.
    slack_s: float = 0.15
    #: The wait for a node whose round trip is not known, and for a node's last chance.
    timeout_s: float = 0.5
    lookup_s: float = 2.0
    #: How long a node looks for its place before it makes do with the one that it has.
    search_s: float = 1.5
    #: How many candidates for a near finger are timed at the outset. Zero means no near fingers.
    samples: int = 32
    #: Whether to route by anything but exact fingers. False is plain Chord#, to measure against.
    shortcuts: bool = True


def _ring(alarm: asyncio.Future[None]) -> None:
    if not alarm.done():
        alarm.set_result(None)


class Rhythm:
    """The waits between the rounds of one chore."""

    def __init__(self, host: Host, quick_s: float, slow_s: float) -> None:
        self._host = host
        self._quick_s = self._next_s = min(quick_s, slow_s)
        self._slow_s = slow_s
        self._due = 0.0
        self._alarm: asyncio.Future[None] | None = None

    async def wait(self) -> None:
        self._alarm = self._host.loop.create_future()
        self._ring_in(self._next_s, self._alarm)
        self._next_s = min(2 * self._next_s, self._slow_s)
        await self._alarm

    def hurry(self) -> None:
        self._next_s = self._quick_s
        if self._alarm is not None and self._due > self._host.loop.time() + 1.2 * self._quick_s:
            self._ring_in(self._quick_s, self._alarm)

    def _ring_in(self, delay_s: float, alarm: asyncio.Future[None]) -> None:
        delay_s *= self._host.random.uniform(0.8, 1.2)
        self._due = self._host.loop.time() + delay_s
        self._host.later(delay_s, _ring, alarm)
