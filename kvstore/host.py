"""All that a node's logic knows of the world. The server hands it a real host, the simulator a virtual one.

For a seed to replay a run, node code takes time from `loop` and `wall_us`, takes chance from
`random`, starts tasks with `spawn`, and never depends on the order of a set. Its callbacks go through
`soon`, `later` or `run`, since a real loop would only log an error that left a change half made.
"""

from __future__ import annotations

import asyncio
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from enum import IntEnum
from random import Random
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Lane(IntEnum):
    """Each lane to a peer is a connection of its own, so data never queues ahead of a heartbeat."""

    CONTROL = 0
    DATA = 1


class Network(Protocol):
    """The way to other nodes."""

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        """Deliver `frame` at most once, to `Peers.receive` at `address`. Never blocks.

        Calls `unsent`, later, only if it is certain that the frame will never arrive, as when the node
        there does not speak `protocol`. A connection that breaks or cannot be made is also reported to
        `Peers.link_broke`.
        """

    async def addresses_of(self, address: str) -> list[str]:
        """All that a name stands for just now. It may be the name itself, and is none if that is unknown."""


@dataclass
class Host:
    """One process's event loop, clocks, chance and network."""

    loop: asyncio.AbstractEventLoop
    random: Random
    wall_us: Callable[[], int]
    network: Network
    #: Told of an error that the node cannot go on from. The process should end.
    fail: Callable[[BaseException], None]
    #: How often things happened: metrics on a server, proof that rare paths ran in the simulator.
    counters: Counter[str] = field(default_factory=Counter)
    #: Told each measurement whose spread matters, such as the time that a flush took.
    observe: Callable[[str, float], None] = lambda name, value: None
    #: The latest things that an operator may want to know of: when, their kind, words, and which slice.
    events: deque[tuple[float, str, str, bytes | None]] = field(default_factory=lambda: deque(maxlen=50))
    _tasks: dict[asyncio.Task[Any], None] = field(default_factory=dict)

    def record(self, kind: str, text: str, slice_start: bytes | None = None) -> None:
        self.events.append((self.loop.time(), kind, text, slice_start))

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run `work` in the background. An exception that escapes it is a bug, and fails the node."""
        task = self.loop.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._finished)
        return task

    def run(self, callback: Callable[..., object], *arguments: object) -> None:
        """Call `callback` now. As with `spawn`, an exception fails the node."""
        try:
            callback(*arguments)
        except Exception as error:
            self.fail(error)

    def soon(self, callback: Callable[..., object], *arguments: object) -> None:
        self.loop.call_soon(self.run, callback, *arguments)

    def later(
        self, delay_s: float, callback: Callable[..., object], *arguments: object
    ) -> asyncio.TimerHandle:
        return self.loop.call_later(delay_s, self.run, callback, *arguments)

    def cancel_tasks(self) -> None:
        for task in list(self._tasks):
            task.cancel()

    def _finished(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()) is not None:
            self.fail(error)
