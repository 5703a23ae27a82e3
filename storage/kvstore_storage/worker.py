"""A thread that does a disk's writes, so that the event loop does not wait for them."""

from __future__ import annotations

import asyncio
import queue
import threading
from collections.abc import Callable

from kvstore_storage.disk import DiskFailed, Done

_Write = Callable[[], None]


class Worker:
    """It does less for each job than an executor, which matters at a thousand flushes a second."""

    def __init__(self, name: str, attempt: Callable[[_Write], DiskFailed | None]) -> None:
        """`attempt` carries a write out, and never raises."""
        self._attempt = attempt
        self._jobs: queue.SimpleQueue[tuple[_Write, Done, asyncio.AbstractEventLoop] | None]
        self._jobs = queue.SimpleQueue()
        self._closed = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def begin(self, write: _Write, done: Done) -> None:
        """`done` is called on the caller's loop."""
        self._jobs.put((write, done, asyncio.get_running_loop()))

    def close(self) -> None:
        """Wait for the write under way, whose `done` is not called."""
        self._closed = True
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            write, done, loop = job
            failure = self._attempt(write)
            if not self._closed:
                loop.call_soon_threadsafe(self._finish, done, failure)
            del job, write, done

    def _finish(self, done: Done, failure: DiskFailed | None) -> None:
        if not self._closed:
            done(failure)
