"""Requests that come at about the same time leave together.

A round of messages, with its flushes, costs as much as a dozen requests in it. Clients that have just been
answered together mostly send their next requests at once, and those trickle in over a millisecond or two. So
the first of them wait for the rest. One or two clients never wait, nor does anybody after a pause.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from kvstore.host import Host

T = TypeVar("T")

#: For so long after their answers, clients are expected back.
GATHER_S = 0.002


class Gathering(Generic[T]):
    """One node's requests of one kind, for any slices."""

    def __init__(self, host: Host, dispatch: Callable[[list[T]], None]) -> None:
        """`dispatch` is given the requests in the order that they joined, at the end of a turn."""
        self._host = host
        self._dispatch = dispatch
        self._waiting: list[T] = []
        self._leaving = False
        self._timer: asyncio.TimerHandle | None = None
        self._expected = 0
        self._expected_until = 0.0

    def answered(self, clients: int) -> None:
        """Wait for four fifths of these, since the last few are not worth it."""
        now = self._host.loop.time()
        still_expected = max(0, self._expected) if now < self._expected_until else 0
        self._expected, self._expected_until = still_expected + clients * 4 // 5, now + GATHER_S

    def join(self, request: T) -> None:
        self._waiting.append(request)
        self._expected -= 1
        if self._leaving:
            return
        if self._expected <= 0:
            self._leave_soon()
        elif self._timer is None:
            if (left_s := self._expected_until - self._host.loop.time()) > 0:
                self._timer = self._host.later(left_s, self._leave)
            else:
                self._leave_soon()

    def join_in_a_hurry(self, requests: list[T]) -> None:
        """For one client's many requests, which fill a round by themselves."""
        self._waiting += requests
        if not self._leaving:
            self._leave_soon()

    def _leave_soon(self) -> None:
        self._leaving = True
        if self._timer:
            self._timer.cancel()
        self._host.soon(self._leave)

    def _leave(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._leaving, self._timer, self._expected = False, None, 0
        self._dispatch(waiting)
