"""Running a node's background work. `periods` says what there is, and how often it runs.

A *chore* works in rounds. It has one round under way at a time, and any read may end that round: if it meets
damage, the next round starts afresh. A *step* is for work that must not stop halfway, so damage that escapes
from it fails the node, before anything is flushed.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host

#: A round that has more to do than fits in one turn of the loop returns the rest.
Chore = Callable[[], Coroutine[Any, Any, None] | None]


@if_damaged(None)
async def round_of(work: Awaitable[float | None]) -> float | None:
    return await work


async def repeat(
    chore: Callable[[], Awaitable[float | None]],
    period_s: float,
    lasts: Callable[[], object] = lambda: True,
    rest_first_s: float = 0.0,
) -> None:
    """Rest for `period_s` after each round, or for as long as that round says."""
    if rest_first_s:
        await asyncio.sleep(rest_first_s)
    while lasts():
        rest_s = await round_of(chore())
        await asyncio.sleep(period_s if rest_s is None else rest_s)


class Ticker:
    """Runs steps and chores at each tick, all on one timer."""

    def __init__(
        self, host: Host, tick_s: float, steps: Sequence[Callable[[], None]], chores: Sequence[Chore]
    ) -> None:
        self._host = host
        self._tick_s = tick_s
        self._steps = steps
        self._rounds: dict[Chore, asyncio.Task[Any] | None] = dict.fromkeys(chores)
        self._timer: asyncio.TimerHandle | None = None

    def tick(self) -> None:
        # A pause of any length counts as one tick, so a node that wakes up does not blame the others.
        self._timer = self._host.later(self._tick_s, self.tick)
        for step in self._steps:
            step()
        for chore, task in self._rounds.items():
            try:
                if (task is None or task.done()) and (rest := chore()):
                    self._rounds[chore] = self._host.spawn(round_of(rest))
            except Damaged:
                continue

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()


def _ring(alarm: asyncio.Future[None]) -> None:
    if not alarm.done():
        alarm.set_result(None)


class Rhythm:
    """The rests between the rounds of a chore that quickens after a change, and slows while all is still."""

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
