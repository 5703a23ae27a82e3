"""The first phase of an attempt: having the slices other than its home prepare their parts.

They are tried all at once, and none of them waits for a lock. If one meets a lock, or a slice is slow, the
attempt is aborted. Later ones are more careful: see `Care`.
"""

from __future__ import annotations

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from weakref import WeakKeyDictionary

from kvstore import gates
from kvstore.contents.footprint import Footprint
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import CheckRange, Effect, Failure, Verdict
from kvstore.peers import LATE_S, Done, Message, Peers, Unreachable
from kvstore.serving.admission import Admission
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need, Refused
from kvstore.serving.lock_queue import LockQueue
from kvstore.slices.commands import Operations, Prepare
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.locking import MAX_READ_BYTES
from kvstore.slices.replica import Replica
from kvstore.slices.route_cache import RouteCache
from kvstore.transactions import pieces
from kvstore.transactions.messages import CONFLICT, AskPrepare, AskReady, Judged, Stalled

#: Another slice's answer may take this much longer than the time for waiting, so that it can name the cause.
_GRACE_S = 0.25
#: Enough to find a leader that has just changed, and far too few to sit out an election.
_ROUNDS_WITH_LOCKS = 2
#: An attempt that has not asked whether its slices are up holds its locks no longer than this for them.
_AT_ONCE_S = 0.75
#: For so long after one attempt had to take care, the others of its home do too.
_WARY_S = 5.0
#: For so long after a slice was too slow for that, all of this node's attempts go in turn.
_SLOW_S = 20.0


class Care(IntEnum):
    """How an attempt goes about its parts. Only the last way can wait for every lock."""

    ALL_AT_ONCE = 0
    #: Rivals for the same keys queue at their highest slice, and then find the others free.
    HIGHEST_FIRST = 1
    IN_TURN = 2


@dataclass
class Attempt:
    """How far one attempt has come."""

    name: bytes
    #: The operations that are not prepared yet.
    left: Operations
    care: Care
    #: What the prepared ones came to.
    verdict: Verdict | None = None
    #: Where parts are prepared, or may be.
    spans: list[Span] = field(default_factory=list)
    writes: bool = False
    #: Whether the transaction deletes a key.
    tidies: bool = False
    frees: bool = False
    #: Whether the home keeps a past.
    one_version: bool = False


@dataclass(eq=False, repr=False)
class Preparing:
    """Each method gives None if it is worth another attempt."""

    _host: Host
    _peers: Peers
    _routes: RouteCache
    _forwarder: Forwarder
    _admission: Admission
    _queue: LockQueue
    _wary_until: WeakKeyDictionary[Replica, float] = field(default_factory=WeakKeyDictionary)
    _slow_until: float = 0.0

    def care_for(self, home: Replica, operations: Operations, least: Care) -> Care:
        """What the next attempt must take, if the last one has shown that it needs the `least`."""
        now, span = self._host.loop.time(), home.descriptor.span
        if least is Care.IN_TURN or now < self._slow_until or self._parts_of(operations, span) is None:
            return Care.IN_TURN
        is_wary = now < self._wary_until.get(home, 0.0) or self._queue.stalled
        return Care.HIGHEST_FIRST if is_wary else least

    def note_trouble(self, home: Replica) -> None:
        self._wary_until[home] = self._host.loop.time() + _WARY_S

    async def wait_until_ready(
        self, home: Replica, operations: Operations, give_up_at: float
    ) -> Message | None:
        """`Done` once all slices can take part that an attempt would ask while it holds a lock."""
        leadership, held, asked = home.leadership, home.descriptor, []
        own, left = pieces.cut(operations, held.span.end or b"")
        if self._queue.stalled and not await self._queue.outwait_stalled(home, Footprint.of(own), give_up_at):
            return CONFLICT
        try:
            while any(left) and self._peers.level >= gates.NO_LOCKS_WHILE_STALLED:
                top = Point(pieces.hull(left).end, below=True)
                descriptor, _ = await self._forwarder.delivery_until(Need.LEADER, give_up_at).target(top)
                left, part = pieces.cut(left, descriptor.span.start)
                asked.append(part)
        except Failure as failure:
            return Refused("unavailable", failure.message)
        # The first to be asked is waited for with no lock.
        replies = [self._host.spawn(self._ask_ready(part, give_up_at)) for part in asked[1:]]
        for reply in await asyncio.gather(*replies) if replies else ():
            if not isinstance(reply, Done):
                return reply
        return Done() if home.leadership is leadership and home.descriptor is held else None

    async def _ask_ready(self, part: Operations, give_up_at: float) -> Message | None:
        delivery, span = self._forwarder.delivery_until(Need.LEADER, give_up_at + _GRACE_S), pieces.hull(part)
        try:
            while True:
                descriptor, peer = await delivery.target(Point(span.end, below=True))
                if not descriptor.span.covers(span):
                    return None
                with suppress(Unreachable):
                    ask = AskReady(pieces.without_values(part), self._ms_until(give_up_at))
                    if isinstance(reply := await delivery.call(peer, ask, LATE_S), Done | Refused):
                        return reply
        except Failure as failure:
            return Refused("unavailable", failure.message)

    def _ms_until(self, moment: float) -> int:
        return max(0, int((moment - self._host.loop.time()) * 1000))

    async def prepare_all(
        self, attempt: Attempt, first: bytes, home: Span, give_up_at: float
    ) -> Message | None:
        """`Judged` once all is prepared that is not at home, or once a condition has failed."""
        if outdated := self._admission.outdated(pieces.cut(attempt.left, home.end or b"")[0]):
            attempt.verdict = outdated
            return Judged(outdated)
        while not home.covers(span := pieces.hull(attempt.left)):
            parts = (
                self._parts_of(attempt.left, home)
                if len(attempt.spans) == attempt.care < Care.IN_TURN
                else None
            )
            if parts and len(parts) > 1:
                reply = await self._prepare_at_once(attempt, first, parts, home.end or b"")
            else:
                reply = await self._prepare_last(attempt, first, span, home.end or b"", give_up_at)
            if not isinstance(reply, Judged) or reply.verdict.failures:
                return reply
        return Judged(Verdict([]))

    async def _prepare_last(
        self, attempt: Attempt, first: bytes, span: Span, home_end: bytes, give_up_at: float
    ) -> Message | None:
        """Prepare what is left in the last slice of `span`. With locks in hand, it waits for no leader."""
        delivery = self._forwarder.delivery_until(Need.LEADER, give_up_at + _GRACE_S)
        has_locks = bool(attempt.spans) and self._peers.level >= gates.NO_LOCKS_WHILE_STALLED
        below, step = attempt.left, Prepare(attempt.name, first, span, [], 0)

        def request_for(descriptor: Descriptor) -> Request:
            nonlocal below, step
            below, part = pieces.cut(attempt.left, max(descriptor.span.start, home_end))
            read_bytes = attempt.verdict.read_bytes if attempt.verdict else 0
            step = Prepare(attempt.name, first, pieces.hull(part), part, read_bytes, attempt.one_version)
            return Request(
                lambda _: AskPrepare(
                    step, self._ms_until(give_up_at), attempt.tidies, has_locks, attempt.frees
                ),
                True,
            )

        rounds = _ROUNDS_WITH_LOCKS if has_locks else math.inf
        reply = await ask_leader(delivery, Point(span.end, below=True), request_for, rounds=rounds)
        if isinstance(reply, Failure):
            return None if attempt.spans else Refused("unavailable", reply.message)
        if isinstance(reply, Refused | Stalled):
            return reply
        if isinstance(reply, Judged) and reply.verdict.failures:
            attempt.verdict = reply.verdict
            return reply
        attempt.spans.append(step.span)
        if not isinstance(reply, Judged):
            return None
        attempt.left, verdict = pieces.carry_down(below, reply.verdict)
        attempt.verdict = verdict.joined(attempt.verdict)
        attempt.writes |= pieces.writes(step.operations)
        return reply

    def _parts_of(self, operations: Operations, home: Span) -> list[Operations] | None:
        """Those beyond the home, if they may be tried at once. The pieces of one range must go in turn."""
        if self._peers.level < gates.NO_LOCKS_WHILE_STALLED:
            return None
        parts, (_, left) = [], pieces.cut(operations, home.end or b"")
        while any(left):
            route = self._routes.find(Point(pieces.hull(left).end, below=True))
            if route is None:
                return None
            suspects = self._forwarder.suspects_among(route.descriptor.voters)
            if route.leader in suspects or 2 * len(suspects) >= len(route.descriptor.voters):
                return None
            left, part = pieces.cut(left, route.descriptor.span.start)
            if any(type(each) is CheckRange and each.digest is None for each in part):
                return None
            parts.append(part)
        return parts

    async def _prepare_at_once(
        self, attempt: Attempt, first: bytes, parts: list[Operations], home_end: bytes
    ) -> Message | None:
        self._host.counters["attempts_with_parts_at_once"] += 1
        # Each part may read its share of what is left. One that needs more is tried again in turn.
        left_bytes = MAX_READ_BYTES - (attempt.verdict.read_bytes if attempt.verdict else 0)
        taken_bytes = MAX_READ_BYTES - left_bytes // len(parts)
        steps = [
            Prepare(attempt.name, first, pieces.hull(part), part, taken_bytes, attempt.one_version)
            for part in parts
        ]
        replies = await asyncio.gather(*[self._host.spawn(self._try(step, attempt)) for step in steps])
        failure, is_whole = None, True
        for step, reply in zip(steps, replies, strict=True):
            if not isinstance(reply, Judged):
                is_whole = False
                if not isinstance(reply, Failure | Refused | Stalled):
                    attempt.spans.append(step.span)
                    self._slow_until = self._host.loop.time() + _SLOW_S
            elif not reply.verdict.failures:
                attempt.spans.append(step.span)
                attempt.verdict = reply.verdict.joined(attempt.verdict)
                attempt.writes |= pieces.writes(step.operations)
            elif any(outcome.effect is Effect.TOO_LARGE for _, outcome in reply.verdict.failures):
                is_whole = False
            else:
                failure = failure or reply
        if failure:
            attempt.verdict = failure.verdict
            return failure
        if not is_whole:
            self._host.counters["attempts_that_needed_more_care"] += 1
            return None
        attempt.left = pieces.cut(attempt.left, home_end)[0]
        return Judged(Verdict([]))

    async def _try(self, step: Prepare, attempt: Attempt) -> Message | Failure:
        delivery = self._forwarder.delivery_until(Need.LEADER, self._host.loop.time() + _AT_ONCE_S)
        request = Request(lambda _: AskPrepare(step, 0, attempt.tidies, True, attempt.frees), True)
        top = Point(step.span.end, below=True)
        return await ask_leader(delivery, top, lambda descriptor: request, rounds=_ROUNDS_WITH_LOCKS)
