"""Bringing pages into memory, many at once and off the event loop.

The system is asked to read all that is wanted, and one thread waits until it has. So the disk has a deep
queue, and no threads fight for the interpreter. Ranges have a thread of their own, so that no single key
waits behind them.
"""

from __future__ import annotations

import asyncio
import os
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from kvstore_storage.pages import ASTRAY, NO_WAIT, Extent, Pages, Walk

_Job = tuple[list[Extent], Callable[[], None], asyncio.AbstractEventLoop]
#: A disk serves requests roughly in order, so once the last few are in, little can be left to wait for.
_AWAITED = 16


class _Waiter:
    """A thread that reads whatever has been asked for since it last looked."""

    def __init__(self, name: str, file: int) -> None:
        self._file = file
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._closed = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def begin(self, extents: list[Extent], done: Callable[[], None]) -> None:
        self._jobs.put((extents, done, asyncio.get_running_loop()))

    def close(self) -> None:
        self._closed = True
        self._jobs.put(None)
        self._thread.join()

    def _work(self) -> None:
        while not self._closed:
            taken = [self._jobs.get(), *[self._jobs.get() for _ in range(self._jobs.qsize())]]
            jobs = list(filter(None, taken))
            # A page that cannot be read is for LMDB to meet.
            with suppress(OSError, OverflowError):
                for extents, _, _ in jobs:
                    for offset, length in extents:
                        os.posix_fadvise(self._file, offset, length, os.POSIX_FADV_WILLNEED)
            for extents, done, loop in jobs:
                with suppress(OSError, OverflowError):
                    for offset, length in extents[-_AWAITED:]:
                        os.pread(self._file, 1, offset + length - 1)
                if not self._closed:
                    loop.call_soon_threadsafe(self._finish, done)

    def _finish(self, done: Callable[[], None]) -> None:
        if not self._closed:
            done()


class Fetcher:
    """Sees walks through to their ends."""

    def __init__(self, file: int, page_bytes: int) -> None:
        self.pages = Pages(file, page_bytes)
        self._file = file
        self._for_keys, self._for_ranges = _Waiter("keys", file), _Waiter("ranges", file)

    @classmethod
    def of_file(cls, path: Path, page_bytes: int) -> Fetcher | None:
        """None if the system or the file system has no reads that fail rather than wait."""
        if not NO_WAIT:
            return None
        file = os.open(path, os.O_RDONLY)
        try:
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            with suppress(BlockingIOError):
                os.preadv(file, [bytearray(1)], 0, NO_WAIT)
        except OSError:
            os.close(file)
            return None
        return cls(file, page_bytes)

    def begin(self, walks: list[Walk[None]], done: Callable[[], None], is_range: bool) -> list[int]:
        """Returns the places of the walks that lack pages. If there are any, `done` follows them all."""
        lacking, extents = [], list[Extent]()
        for place, walk in enumerate(walks):
            try:
                extents += next(walk)
            except (StopIteration, *ASTRAY):
                continue
            lacking.append(place)

        def go_on() -> None:
            if not self.begin([walks[place] for place in lacking], done, is_range):
                done()

        if lacking:
            (self._for_ranges if is_range else self._for_keys).begin(extents, go_on)
        return lacking

    def close(self) -> None:
        self._for_keys.close()
        self._for_ranges.close()
        os.close(self._file)
