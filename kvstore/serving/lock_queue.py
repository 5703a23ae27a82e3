"""Waiting for transactions' locks.

Locks are in the state machine, which never waits: it voids a step that meets one, and turns a write away. The
waiting happens here, in the leader's memory, before the entry is proposed. Claims are granted in the order
that they came, unless they have nothing to do with each other, so small transactions cannot starve a large
one.

A part that has stood for long is *stalled*: it may be waiting for a slice that is down. An attempt that holds
locks never waits for such a one, or its own keys would be down too.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from kvstore.contents.footprint import Footprint
from kvstore.contents.locks import Locks, Prepared
from kvstore.host import Host
from kvstore.slices.replica import Replica

#: Claims on one node, and prepared parts on one node.
MAX_WAITING = 1024
#: A waiter looks again this often, since its slice may have changed, or a key fallen due.
_LOOK_AGAIN_S = 0.25


@dataclass(eq=False)
class Claim:
    footprint: Footprint
    ended: asyncio.Event = field(default_factory=asyncio.Event)
    #: It has lost its place, and its sender must ask anew.
    dismissed: bool = False
    #: Whether its attempt holds locks elsewhere.
    has_locks: bool = False


class LockQueue:
    """One node's waiters."""

    def __init__(self, host: Host, locks: Locks) -> None:
        self._host = host
        self._locks = locks
        self._claims: dict[Replica, list[Claim]] = {}
        self._count = 0
        self._changes: dict[bytes, asyncio.Event] = {}
        #: The parts whose `Finish` is in the log already, so that whatever is proposed now comes after it.
        self._finishing: list[Prepared] = []
        #: The attempts of those parts.
        self.stalled: set[bytes] = set()
        locks.on_change.append(self._wake)

    @property
    def idle(self) -> bool:
        return not (self._count or self._locks.rows)

    @property
    def full(self) -> bool:
        return max(self._count, len(self._locks.rows)) >= MAX_WAITING

    @property
    def waiting(self) -> int:
        return self._count

    @contextmanager
    def claim(self, replica: Replica, footprint: Footprint, has_locks: bool = False) -> Iterator[Claim]:
        """A place in the queue. Keep it until the keys are locked, or the entry that needs them is
        proposed."""
        claims = self._claims.setdefault(replica, [])
        claims.append(claim := Claim(footprint, has_locks=has_locks))
        self._count += 1
        try:
            yield claim
        finally:
            self._count -= 1
            claims.remove(claim)
            claim.ended.set()
            if not claims:
                del self._claims[replica]

    async def turn(
        self, replica: Replica, claim: Claim, give_up_at: float, attempt: bytes = b""
    ) -> bool | None:
        """True once nothing is in the claim's way, and False if time runs out. None if the slice changes, or
        the claim is dismissed, or it is `holding` and meets a stalled part."""
        leadership, revision = replica.leadership, replica.revision
        while replica.leadership is leadership and replica.revision == revision and (span := replica.serving):
            if claim.dismissed or (
                claim.has_locks and self.stalled_in_way(replica, claim.footprint, attempt)
            ):
                break
            parts = [part for part in self._locks.within(span) if part not in self._finishing]
            now_us = max(replica.clock_us + 1, replica.now_us())
            claims = self._claims[replica]
            # After a merge an attempt can hold keys here already. Those ahead may be waiting for just those.
            ahead = [] if any(part.attempt == attempt for part in parts) else claims[: claims.index(claim)]
            if before := next(
                (each for each in reversed(ahead) if each.footprint.conflicts(claim.footprint)), None
            ):
                event = before.ended
            elif holder := next((part for part in parts if part.blocks(claim.footprint, now_us)), None):
                event = self.change_of(holder)
            else:
                return True
            self._host.counters["waits_for_a_lock"] += 1
            if not await self.wait(event, give_up_at):
                return False
        return None

    def stalled_in_way(self, replica: Replica, footprint: Footprint, attempt: bytes = b"") -> Prepared | None:
        if not (self.stalled and (span := replica.serving)):
            return None
        parts = (part for part in self._locks.within(span) if part.attempt in self.stalled - {attempt})
        return next((part for part in parts if part.blocks(footprint, replica.now_us())), None)

    async def outwait_stalled(self, replica: Replica, footprint: Footprint, give_up_at: float) -> bool:
        """Wait, with no claim, until no stalled part is in the way. False if time runs out."""
        while part := self.stalled_in_way(replica, footprint):
            if not await self.wait(self.change_of(part), give_up_at):
                return False
        return True

    @contextmanager
    def finishing(self, parts: list[Prepared]) -> Iterator[None]:
        self._finishing += parts
        for part in parts:
            self._wake(part.attempt)
        try:
            yield
        finally:
            for part in parts:
                self._finishing.remove(part)

    def change_of(self, part: Prepared) -> asyncio.Event:
        return self._changes.setdefault(part.attempt, asyncio.Event())

    async def wait(self, event: asyncio.Event, give_up_at: float) -> bool:
        """False if there was no time left."""
        if (left_s := give_up_at - self._host.loop.time()) < 0.001:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(min(left_s, _LOOK_AGAIN_S)):
                await event.wait()
        return True

    def _wake(self, attempt: bytes) -> None:
        if event := self._changes.pop(attempt, None):
            event.set()
