"""Virtual time. Each simulated process has an event loop of its own, and one queue orders them all."""

from __future__ import annotations

import asyncio
import contextvars
import heapq
import inspect
from collections import deque
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

#: Added to the timers of a clock that is behind, so that rounding never has them fire before their time.
_ROUNDING_S = 1e-9


@dataclass(eq=False, slots=True)
class _Timer:
    """A callback that waits in the queue."""

    loop: VirtualLoop
    callback: Callable[..., object] | None
    args: tuple[Any, ...]
    context: contextvars.Context | None

    def cancel(self) -> None:
        self.callback = None
        self.args = ()

    def drop(self) -> None:
        """It will never run. If it was to start a task, spare the warning that nobody awaited that."""
        task = getattr(self.callback, "__self__", None)
        work = task.get_coro() if isinstance(task, asyncio.Task) else None
        if inspect.iscoroutine(work) and inspect.getcoroutinestate(work) == inspect.CORO_CREATED:
            for each in (
                *inspect.getcoroutinelocals(work).values(),
                work,
            ):  # It may have been given one to await.
                if inspect.iscoroutine(each):
                    each.close()


class Clock:
    """The one queue of all that is to happen, and the time that it has reached."""

    def __init__(self) -> None:
        self.now = 0.0
        #: Callbacks run so far. Two runs of one seed agree on it.
        self.steps = 0
        self._queue: list[tuple[float, int, _Timer]] = []
        self._ready: deque[_Timer] = deque()
        self._scheduled = 0
        self._error: BaseException | None = None

    def new_loop(self) -> VirtualLoop:
        # What it leaves abstract is sockets, threads and signals, which node code must not touch.
        return VirtualLoop(self)  # type: ignore[abstract]

    def fail(self, error: BaseException) -> None:
        """End the run: `run` raises `error`."""
        self._error = self._error or error

    def fail_with(self, task: asyncio.Task[Any]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)

    def close(self) -> None:
        """Drop all that is still to come."""
        while self._queue or self._ready:
            (self._ready.pop() if self._ready else self._queue.pop()[2]).drop()

    def run(self, main: Coroutine[Any, Any, T]) -> T:
        """Run every process until `main`, on a loop of its own, returns. May be called again."""
        task: asyncio.Task[T] = self.new_loop().create_task(main)
        queue, ready, current = self._queue, self._ready, None
        outer = asyncio._get_running_loop()
        try:
            while not task.done() and self._error is None:
                if ready:
                    timer = ready.popleft()
                elif queue:
                    self.now, _, timer = heapq.heappop(queue)
                else:
                    raise RuntimeError("the simulation waits for something that cannot happen")
                loop = timer.loop
                if timer.callback is None:
                    continue
                if loop.dead:
                    timer.drop()
                    continue
                if loop.stalled is not None:
                    loop.stalled.append(timer)
                    continue
                if loop.held is not None:
                    loop.held.append(timer)
                    continue
                if loop is not current:
                    asyncio._set_running_loop(current := loop)
                self.steps += 1
                if timer.context is None:
                    timer.callback(*timer.args)
                else:
                    timer.context.run(timer.callback, *timer.args)
        finally:
            asyncio._set_running_loop(outer)
        if self._error is not None:
            raise self._error
        return task.result()

    def _schedule(self, when: float, timer: _Timer) -> _Timer:
        self._scheduled += 1
        heapq.heappush(self._queue, (when if when > self.now else self.now, self._scheduled, timer))
        return timer

    def _withdraw(self, loop: VirtualLoop) -> list[tuple[float, _Timer]]:
        """Take a loop's timers out of the queue, in order, each with the time that it had left."""
        taken = sorted(entry for entry in self._queue if entry[2].loop is loop)
        self._queue[:] = [entry for entry in self._queue if entry[2].loop is not loop]
        heapq.heapify(self._queue)
        return [(when - self.now, timer) for when, _, timer in taken]


class VirtualLoop(asyncio.AbstractEventLoop):
    """As much of an event loop as tasks, futures, sleeps and timeouts use."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        #: A killed process runs nothing more, not even its `finally` blocks.
        self.dead = False
        #: While the process is paused, what came due.
        self.held: list[_Timer] | None = None
        #: The same, while it waits for a read from its disk.
        self.stalled: list[_Timer] | None = None
        #: How much time this process's clock has missed.
        self._behind_s = 0.0
        #: While its clock stands still: since when, and its timers with the time that each has left.
        self._stopped_at: float | None = None
        self._stopped: list[tuple[float, _Timer]] = []

    def pause(self, clock_stops: bool = False) -> None:
        """With `clock_stops`, as on a frozen virtual machine, neither `time` nor timers count the pause."""
        if self.held is None:
            self.held = []
        if clock_stops and self._stopped_at is None:
            self._stopped_at, self._stopped = self.clock.now, self.clock._withdraw(self)

    def resume(self) -> None:
        held, self.held = self.held or [], None
        self.clock._ready.extend(held)
        if self._stopped_at is not None:
            self._behind_s += self.clock.now - self._stopped_at
            stopped, self._stopped, self._stopped_at = self._stopped, [], None
            for left_s, timer in stopped:
                self._set(left_s, timer)

    def stall(self, seconds: float) -> None:
        """Run nothing for so long. It neither ends a pause nor is ended with one."""

        def go_on() -> None:
            self.clock._ready.extend(self.stalled or [])
            self.stalled = None

        self.stalled = []
        self.clock.new_loop().call_later(seconds, go_on)

    def time(self) -> float:
        return (self.clock.now if self._stopped_at is None else self._stopped_at) - self._behind_s

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        self.clock._ready.append(timer := _Timer(self, callback, args, context))
        return timer

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        if self._behind_s or self._stopped_at is not None:
            return self._set(delay, _Timer(self, callback, args, context))
        return self.clock._schedule(self.clock.now + delay, _Timer(self, callback, args, context))

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:  # type: ignore[override]
        if self._behind_s or self._stopped_at is not None:
            return self._set(when - self.time(), _Timer(self, callback, args, context))
        return self.clock._schedule(when, _Timer(self, callback, args, context))

    def _set(self, delay_s: float, timer: _Timer) -> _Timer:
        # A process that was paused from within finishes its callback. What others send it keeps true time.
        if self._stopped_at is not None and asyncio._get_running_loop() is self:
            self._stopped.append((delay_s, timer))
            return timer
        return self.clock._schedule(self.clock.now + delay_s + _ROUNDING_S, timer)

    def create_future(self) -> Any:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> Any:
        return asyncio.Task(coro, loop=self, **options)

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Only the garbage collector calls this, at no repeatable time. `Host.spawn` reports errors."""
