"""How much a node takes on at once.

Work is budgeted so that one turn of the event loop stays far shorter than an election timeout, and
memory so that bodies on their way in or out cannot pile up.
"""

from __future__ import annotations

import asyncio
from collections import deque

from kvstore.operations import Failure

#: Work is counted in rough microseconds of processor time.
WORK = 300_000
WORK_PER_REQUEST = 200
WORK_PER_ROW = 3
WORK_PER_OPERATION = 9
BYTES_PER_WORK = 128

MEMORY_BYTES = 128 << 20
#: A body this small is not counted, since the limit on connections bounds those.
SMALL_BYTES = 16 << 10
MAX_BATCH_BYTES = 16 << 20
MAX_BATCH_OPERATIONS = 10_000
MAX_PAGE_ITEMS = 10_000


class Budget:
    """An amount that requests take shares of, in the order that they ask."""

    def __init__(self, size: int, patience_s: float, shortage: str) -> None:
        self.size = size
        self.used = 0
        self._patience_s = patience_s
        self._shortage = shortage
        self._waiting: deque[tuple[int, asyncio.Future[None]]] = deque()

    def try_take(self, amount: int) -> bool:
        if self._waiting or not self._fits(amount):
            return False
        self.used += amount
        return True

    async def take(self, amount: int) -> None:
        """Wait a little for `amount`, or raise `overloaded`."""
        if self.try_take(amount):
            return
        turn = asyncio.get_running_loop().create_future()
        self._waiting.append((amount, turn))
        try:
            async with asyncio.timeout(self._patience_s):
                await turn
        except BaseException as error:
            self.give_back(0 if turn.cancelled() else amount)
            if isinstance(error, TimeoutError):
                raise self.refusal() from None
            raise

    def give_back(self, amount: int) -> None:
        self.used -= amount
        while self._waiting:
            wanted, turn = self._waiting[0]
            if not turn.cancelled():
                if not self._fits(wanted):
                    return
                self.used += wanted
                turn.set_result(None)
            self._waiting.popleft()

    def refusal(self) -> Failure:
        return Failure("overloaded", f"this node has {self._shortage}; try again shortly, or another node")

    def _fits(self, amount: int) -> bool:
        return self.used + amount <= self.size or not self.used
