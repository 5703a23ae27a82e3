"""Watches of the same keys on one node share their polls, and so each list of changes.

A poll's answer is of use to every watch whose cursor lies between the poll's own and its first change.
Answers are kept a moment longer, for those that were still writing the one before to their clients.
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from kvstore.contents.past import weight_of
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change, Failure
from kvstore.store.table import ROW_OVERHEAD
from kvstore.watches.subscriptions import Followed, rest_after

#: For the answers of all spans together, and of one.
_MOST_BYTES = 16 << 20
_MOST_ANSWERS = 64


class Events(list[Change]):
    """Changes that several watches may be given."""

    #: For whoever encodes them first.
    encoded: bytes | None = None


class _Answer(NamedTuple):
    #: The lowest and the highest cursor that it goes on from.
    low: int
    high: int
    followed: Followed
    size: int


@dataclass(eq=False)
class _Shared:
    """What the watches of one span have in common."""

    subscription_id: int
    watches: int = 0
    answers: deque[_Answer] = field(default_factory=deque)
    #: By the cursor that each has asked with.
    polls: dict[int, asyncio.Task[Followed | Failure]] = field(default_factory=dict)
    #: The furthest that a poll has asked from.
    head: int = 0
    rest_until: float = 0.0


class Sharing:
    """One for a node."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._spans: dict[Span, _Shared] = {}
        #: The spans that have answers, the one whose last is oldest first.
        self._holders: dict[_Shared, None] = {}
        self._size = 0

    def enter(self, span: Span) -> None:
        if span not in self._spans:
            self._spans[span] = _Shared(self._host.random.getrandbits(62) + 1)
        self._spans[span].watches += 1

    def leave(self, span: Span) -> None:
        shared = self._spans[span]
        shared.watches -= 1
        if not shared.watches:
            del self._spans[span]
            for poll in shared.polls.values():
                poll.cancel()
            while shared.answers:
                self._forget_oldest(shared)

    async def poll(
        self, span: Span, after: int, own_id: int, ask: Callable[[int], Awaitable[Followed | Failure]]
    ) -> Followed | Failure:
        """What follows `after`. `ask` is given a subscription's id, and may outlive its watch."""
        shared = self._spans[span]
        # It may be nothing to this watch, if that is further on. Then the watch takes the lead.
        if after > shared.head and (ahead := shared.polls.get(shared.head)) and not self._find(shared, after):
            await asyncio.wait([ahead])
        if followed := self._find(shared, after):
            return followed
        if after not in shared.polls:
            subscription_id = shared.subscription_id if after >= shared.head else own_id
            shared.head = max(shared.head, after)
            shared.polls[after] = self._host.spawn(self._ask(shared, after, ask, subscription_id))
        return await asyncio.shield(shared.polls[after])

    @staticmethod
    def _find(shared: _Shared, after: int) -> Followed | None:
        return next(
            (each.followed for each in reversed(shared.answers) if each.low <= after <= each.high), None
        )

    async def _ask(
        self,
        shared: _Shared,
        after: int,
        ask: Callable[[int], Awaitable[Followed | Failure]],
        subscription_id: int,
    ) -> Followed | Failure:
        try:
            if (rest_s := shared.rest_until - self._host.loop.time()) > 0 and after >= shared.head:
                await asyncio.sleep(rest_s)
            followed = await ask(subscription_id)
        finally:
            del shared.polls[after]
        if isinstance(followed, Failure) or followed.changes is None or shared.watches < 2:
            return followed
        if changes := Events(followed.changes):
            shared.rest_until = self._host.loop.time() + rest_after(shared.watches)
        followed = replace(followed, changes=changes)
        # A cursor in an outage may be of an undone past, which only a replica can tell.
        low = after if followed.resumed_us <= after else followed.resumed_us
        high = min([followed.through_us, *(change.version for change in changes)]) - 1
        if followed.through_us > after:
            low, high = (low, high) if low <= high else (after, after)
            shared.answers.append(
                _Answer(low, high, followed, ROW_OVERHEAD + 2 * sum(map(weight_of, changes)))
            )
            self._size += shared.answers[-1].size
            self._holders[shared] = self._holders.pop(shared, None)
        if len(shared.answers) > _MOST_ANSWERS:
            self._forget_oldest(shared)
        while self._size > _MOST_BYTES:
            self._forget_oldest(next(iter(self._holders)))
        return followed

    def _forget_oldest(self, shared: _Shared) -> None:
        self._size -= shared.answers.popleft().size
        if not shared.answers:
            del self._holders[shared]
