"""Requests for one slice go together.

A message, a log entry or a flush costs far more than one more key in it, and the more slices a ring has, the
fewer requests each gets in one turn of the loop. So while one bunch of requests is under way, later ones for
its slice wait for it to end, and leave as one. A lone request waits only for the end of the turn.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from kvstore.host import Host

T = TypeVar("T")

#: A bunch that is slow, or lost, holds up the next for no longer than this.
LINGER_S = 0.02
#: A bunch of this weight gains little by growing, so it leaves without waiting.
FULL_WEIGHT = 64 << 10


@dataclass(slots=True)
class _Bunch(Generic[T]):
    """Requests that will leave together."""

    #: Ends its wait for the bunch ahead. None if there was none.
    turn: asyncio.Future[None] | None
    requests: list[T] = field(default_factory=list)
    weight: int = 0
    #: Whether more may join.
    open: bool = True

    def release(self) -> None:
        if self.turn and not self.turn.done():
            self.turn.set_result(None)


class Coalescer(Generic[T]):
    """Gathers requests by slice."""

    def __init__(self, host: Host, carry: Callable[[list[T]], Awaitable[None]]) -> None:
        """`carry` sees one bunch through. It is given the requests in the order that they joined."""
        self._host = host
        self._carry = carry
        #: The newest bunch of each slice, until it ends.
        self._newest: dict[Hashable, _Bunch[T]] = {}

    def join(self, slice_id: Hashable, request: T, weight: int, hurry: bool = False) -> None:
        """With `hurry`, the bunch leaves when this turn ends, even if the one ahead has not."""
        bunch = self._newest.get(slice_id)
        if bunch is None or not bunch.open:
            bunch = self._newest[slice_id] = _Bunch(self._host.loop.create_future() if bunch else None)
            self._host.spawn(self._travel(slice_id, bunch))
        bunch.requests.append(request)
        bunch.weight += weight
        bunch.open = bunch.weight < FULL_WEIGHT
        if hurry or not bunch.open:
            bunch.release()

    async def _travel(self, slice_id: Hashable, bunch: _Bunch[T]) -> None:
        if bunch.turn:
            timer = self._host.later(LINGER_S, bunch.release)
            await bunch.turn
            timer.cancel()
        bunch.open = False
        await self._carry(bunch.requests)
        if (newest := self._newest.get(slice_id)) is bunch:
            del self._newest[slice_id]
        elif newest:
            newest.release()
