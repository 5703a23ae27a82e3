"""How much a node takes on at once.

Work is budgeted so that one turn of the event loop stays far shorter than an election timeout, and
so that a write which is let in can finish in time: a refusal is far better than an unknown outcome.
Memory is budgeted so that bodies on their way in or out cannot pile up.
"""

from __future__ import annotations

import asyncio
from collections import Counter, deque
from contextlib import suppress
from itertools import islice
from operator import attrgetter

from kvstore.operations import Failure
from kvstore_api.http.accounts import Account

#: Work is counted in rough microseconds of processor time, on all replicas together.
WORK = 300_000
MOST_WORK_OF_ONE = 250_000
WORK_PER_REQUEST = 200
WORK_PER_TREE = 5000
WORK_PER_ROW = 3
WORK_PER_OPERATION = 12
BYTES_PER_WORK = 32

MEMORY_BYTES = 128 << 20
#: With so much of that taken, watches wait before they write more.
WATCH_MEMORY_BYTES = MEMORY_BYTES // 2
#: A body this small is not counted, since the limit on connections bounds those.
SMALL_BYTES = 16 << 10
#: How long a client may go without sending more of a body, or reading more of an answer.
STALL_S = 30.0
#: Pages that may be being read at once, for scans and batches, and for watches. One can have 8 MiB.
READ_PAGES = 16
WATCH_PAGES = 8
MAX_BATCH_BYTES = 16 << 20
MAX_TRANSACTION_BYTES = 8 << 20
MAX_BATCH_OPERATIONS = 10_000
MAX_PAGE_ITEMS = 10_000
_LEAST_RESERVE = 8
#: Of the tokens that wait for work, those that have waited longest.
_MOST_COMPARED = 8
_WORK_OF = attrgetter("work")
#: What conditions on deadlines add to a transaction, by a name in its JSON. A tag has grown by their digest.
#: The SDK adds them by itself, so they must not make a transaction too large that fits without them.
_UNCOUNTED_BYTES = {b'"if_expires_at"': 40, b'"with_deadlines"': 24, b'"range"': 24}
MAX_UNCOUNTED_BYTES = 48 * MAX_BATCH_OPERATIONS


def uncounted_bytes(transaction: bytes) -> int:
    return sum(size * transaction.count(name) for name, size in _UNCOUNTED_BYTES.items())


def too_large(what: str, most_bytes: int) -> Failure:
    return Failure("too_large", f"{what} has at most {most_bytes} bytes; send less")


def overloaded(shortage: str) -> Failure:
    return Failure("overloaded", f"this node has {shortage}; try again shortly, or another node")


class WatchSlots:
    """Counts open watches by their token's name. Above `most` lies a reserve, for tokens that have few.

    A token may draw on the reserve while it has fewer watches than are left there. So it takes at most half
    of what it finds, rounded up, and a token without any watch is refused only when the reserve is gone.
    """

    def __init__(self, most: int) -> None:
        self.used = 0
        self._most = most
        self._with_reserve = most + max(most // 4, _LEAST_RESERVE)
        self._by_token: Counter[str] = Counter()

    def take(self, name: str) -> None:
        if self.used >= self._most and self._by_token[name] >= min(
            self._most, self._with_reserve - self.used
        ):
            raise Failure(
                "overloaded", f"this node has its {self._most} watches; use another, or raise --max-watches"
            )
        self._by_token[name] += 1
        self.used += 1

    def release(self, name: str) -> None:
        self.used -= 1
        self._by_token[name] -= 1
        if not self._by_token[name]:
            del self._by_token[name]


class WorkQueue:
    """Lets requests start as far as `size` allows. One alone may pass it.

    Each token's start in the order that they ask, and the next turn is that of the token with the least under
    way. One that has little need not wait for the others at all: a quarter more is in reserve for it.
    """

    def __init__(self, size: int, max_wait_s: float) -> None:
        self.size = size
        self.used = 0
        self._max_wait_s = max_wait_s
        self._waiting: dict[Account, deque[tuple[int, float, asyncio.Future[None]]]] = {}

    def try_take(self, amount: int, account: Account) -> bool:
        if self._waiting or (self.used + amount > self.size and self.used):
            reserve_left = self.size // 4 - max(0, self.used - self.size)
            if not account.name or account in self._waiting or 2 * (account.work + amount) > reserve_left:
                return False
        self.used += amount
        account.work += amount
        return True

    async def take(self, amount: int, account: Account) -> None:
        """Wait a little for `amount`, or raise `overloaded`: at once, if its queue is hardly moving."""
        if self.try_take(amount, account):
            return
        loop, own = asyncio.get_running_loop(), self._waiting.setdefault(account, deque())
        if not own or loop.time() - own[0][1] < self._max_wait_s / 2:
            turn = loop.create_future()
            own.append((amount, loop.time(), turn))
            with suppress(TimeoutError):
                async with asyncio.timeout(self._max_wait_s):
                    return await self._await_turn(amount, account, turn)
        raise overloaded("too many requests under way")

    def release(self, amount: int, account: Account) -> None:
        self.used -= amount
        account.work -= amount
        while self._waiting:
            own = self._waiting[account := min(islice(self._waiting, _MOST_COMPARED), key=_WORK_OF)]
            wanted, _, turn = own[0]
            if not turn.cancelled():
                if self.used + wanted > self.size and self.used:
                    return
                self.used += wanted
                account.work += wanted
                turn.set_result(None)
            own.popleft()
            del self._waiting[account]
            if own:
                self._waiting[account] = own

    async def _await_turn(self, amount: int, account: Account, turn: asyncio.Future[None]) -> None:
        try:
            await turn
        except asyncio.CancelledError:
            self.release(0 if turn.cancelled() else amount, account)
            raise
