"""Gets that come at about the same time leave together.

A read index costs as much as a dozen gets. Left alone, busy clients fall into two groups that take turns,
since those that waited for one round begin the next just before that round's clients are back. So they wait a
moment longer: for the first get that comes after its answers.

Nobody waits for a round of few gets, nor while rounds take long, as they do between distant nodes.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from kvstore.host import Host

T = TypeVar("T")

_CROWD = 5
_LONG_ROUND_S = 0.01
#: A round is waited for as long as the last one took, and this much longer.
_MARGIN_S = 0.002


class Gathering(Generic[T]):
    """One node's, for any slices."""

    def __init__(self, host: Host, dispatch: Callable[[list[T]], None]) -> None:
        """`dispatch` is given the requests in the order that they joined, at the end of a turn."""
        self._host = host
        self._dispatch = dispatch
        self._waiting: list[T] = []
        self._leaving = False
        self._timer: asyncio.TimerHandle | None = None
        #: How many of the last round are not answered yet, and until when they are waited for.
        self._under_way = 0
        self._until = 0.0
        self._round_s = 0.0

    def answered(self, count: int, began_at: float) -> None:
        self._round_s, self._under_way = self._host.loop.time() - began_at, self._under_way - count

    def join(self, request: T) -> None:
        self._waiting.append(request)
        if self._leaving or (self._timer and self._under_way >= _CROWD):
            return
        if self._under_way >= _CROWD and (left_s := self._until - self._host.loop.time()) > 0:
            self._timer = self._host.later(left_s, self._leave)
            return
        self._leaving = True
        if self._timer:
            self._timer.cancel()
        self._host.soon(self._leave)

    def _leave(self) -> None:
        waiting, self._waiting = self._waiting, []
        self._leaving, self._timer = False, None
        self._under_way = len(waiting) if self._round_s < _LONG_ROUND_S else 0
        self._until = self._host.loop.time() + self._round_s + _MARGIN_S
        self._dispatch(waiting)
