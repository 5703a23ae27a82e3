"""Requests for one slice go together.

A message, a log entry or a flush costs far more than one more key in it, and the more slices a ring has, the
fewer requests each gets in one turn of the loop. So while one convoy is under way, later requests for its
slice wait for it to end, and leave as one. A lone request waits only for the end of the turn.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from kvstore.host import Host

T = TypeVar("T")

#: A convoy that is slow, or lost, holds up the next for no longer than this.
HOLD_S = 0.02
#: A convoy of this weight gains little by growing, so it leaves without waiting.
FULL_WEIGHT = 64 << 10


@dataclass(slots=True)
class _Convoy(Generic[T]):
    #: Ends its wait for the convoy ahead. None if there was none.
    turn: asyncio.Future[None] | None
    requests: list[T] = field(default_factory=list)
    weight: int = 0
    #: Whether more may join.
    open: bool = True

    def release(self) -> None:
        if self.turn and not self.turn.done():
            self.turn.set_result(None)


class Convoys(Generic[T]):
    def __init__(self, host: Host, carry: Callable[[list[T]], Awaitable[None]]) -> None:
        """`carry` sees one convoy through. It is given the requests in the order that they joined."""
        self._host = host
        self._carry = carry
        #: The newest convoy of each slice, until it ends.
        self._newest: dict[int, _Convoy[T]] = {}

    def join(self, slice_id: int, request: T, weight: int, hurry: bool = False) -> None:
        """With `hurry`, the convoy leaves when this turn ends, even if the one ahead has not."""
        convoy = self._newest.get(slice_id)
        if convoy is None or not convoy.open:
            convoy = self._newest[slice_id] = _Convoy(self._host.loop.create_future() if convoy else None)
            self._host.spawn(self._travel(slice_id, convoy))
        convoy.requests.append(request)
        convoy.weight += weight
        convoy.open = convoy.weight < FULL_WEIGHT
        if hurry or not convoy.open:
            convoy.release()

    async def _travel(self, slice_id: int, convoy: _Convoy[T]) -> None:
        if convoy.turn:
            timer = self._host.later(HOLD_S, convoy.release)
            await convoy.turn
            timer.cancel()
        convoy.open = False
        await self._carry(convoy.requests)
        if (newest := self._newest.get(slice_id)) is convoy:
            del self._newest[slice_id]
        elif newest:
            newest.release()
