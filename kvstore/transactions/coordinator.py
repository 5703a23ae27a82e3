"""The home's side of a transaction: one attempt after another, until one is decided or time is up."""

from __future__ import annotations

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from kvstore import gates
from kvstore.contents.answers import Answers
from kvstore.contents.footprint import Footprint
from kvstore.contents.labels import label
from kvstore.contents.locks import Decision
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure, Get, Verdict
from kvstore.peers import LATE_S, Done, Message, Peer, Peers, Unreachable
from kvstore.serving.admission import Admission, Busy, weight_of
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need, Refused
from kvstore.serving.lock_queue import LockQueue
from kvstore.serving.proposals import Undecided
from kvstore.slices.commands import Decide, Operations, Prepare, Writes
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.transactions import pieces
from kvstore.transactions.decisions import Decisions
from kvstore.transactions.leaders import led_at
from kvstore.transactions.messages import CONFLICT, AskPrepare, AskReady, Judged, Stalled, Transact
from kvstore.transactions.participant import refusal_for_room

#: Another slice's answer may take this much longer than the time for waiting, so that it can name the cause.
_GRACE_S = 0.25
#: Enough to find a leader that has just changed, and far too few to sit out an election.
_ROUNDS_WITH_LOCKS = 2
_UNSETTLED = Refused("unavailable", "the slices of these keys kept changing or did not answer; try again")


@dataclass
class _Attempt:
    """How far one attempt has come."""

    name: bytes
    #: The operations that are not prepared yet.
    left: Operations
    #: What the prepared ones came to.
    verdict: Verdict | None = None
    #: Where parts are prepared, or may be.
    spans: list[Span] = field(default_factory=list)
    writes: bool = False
    #: Whether the transaction deletes a key.
    tidies: bool = False
    #: Whether the home keeps a past.
    one_version: bool = False


class Coordinator:
    """Answers `Transact`, for the slices that this node leads."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        answers: Answers,
        replicas: Replicas,
        routes: RouteCache,
        forwarder: Forwarder,
        admission: Admission,
        queue: LockQueue,
        decisions: Decisions,
    ) -> None:
        self._host = host
        self._peers = peers
        self._answers = answers
        self._replicas = replicas
        self._routes = routes
        self._forwarder = forwarder
        self._admission = admission
        self._queue = queue
        self._decisions = decisions
        #: By the label of their answers. A repeat waits for the first, which would only be in its way.
        self._under_way: dict[bytes, asyncio.Event] = {}

    def listen(self) -> None:
        self._peers.handle(Transact, self._receive)

    async def _receive(self, sender: Peer, request: Transact) -> Message:
        span, give_up_at = pieces.hull(request.operations), self._host.loop.time() + request.wait_ms / 1000
        if not request.request_id:
            return await self._run(request, span, give_up_at)
        name = label(span.start, request.request_id)
        while first := self._under_way.get(name):
            await first.wait()
        with suppress(Damaged):  # The state machine looks for itself.
            if led_at(self._replicas, Point(span.start)) and (verdict := self._answers.recall_verdict(name)):
                self._host.counters["transactions_repeated"] += 1
                return Judged(verdict)
        self._under_way[name] = ended = asyncio.Event()
        try:
            return await self._run(request, span, give_up_at)
        finally:
            del self._under_way[name]
            ended.set()

    async def _run(self, request: Transact, span: Span, give_up_at: float) -> Message:
        """Each of the methods below gives None if it is worth another attempt."""
        counters = self._host.counters
        while (replica := led_at(self._replicas, Point(span.start))) and replica.leadership:
            may_stamp = await self._admission.may_stamp(replica, request.operations)
            if not (may_stamp and replica.leadership and span.start in replica.descriptor.span):
                break
            if self._queue.full or self._decisions.full or self._admission.is_busy(replica.leadership):
                return Busy()
            if replica.descriptor.span.covers(span):
                step = Decide(span, request.request_id, list(request.operations), after=request.after)
                reply = await self._decide(replica, step, request, give_up_at)
            else:
                counters["attempts_across_slices"] += 1
                reply = await self._wait_until_ready(replica, list(request.operations), give_up_at)
                if isinstance(reply, Done):
                    reply = await self._commit_in_two_phases(replica, request, give_up_at)
            if isinstance(reply, Stalled):
                reply = CONFLICT if self._host.loop.time() >= give_up_at else None
            if isinstance(reply, Judged):
                counters["transactions_failed" if reply.verdict.failures else "transactions_committed"] += 1
            elif reply == CONFLICT:
                counters["transaction_conflicts"] += 1
                if request.request_id:
                    return await self._confirm_conflict(replica, span.start, request.request_id)
            if reply is not None:
                return reply
            if self._host.loop.time() >= give_up_at:
                return _UNSETTLED
            counters["attempts_made_again"] += 1
            await asyncio.sleep(0.005)
        return self._routes.describe(Point(span.start))

    async def _confirm_conflict(self, home: Replica, first: bytes, request_id: bytes) -> Message:
        """The locks may be those of this request's earlier attempt, whose `Decide` is still in the log.

        Once an entry after that is applied, the answer is remembered if it ever will be.
        """
        if not isinstance(await home.decide(Writes([])), Fate) and (span := home.serving) and first in span:
            with suppress(Damaged):
                verdict = self._answers.recall_verdict(label(first, request_id))
                return Judged(verdict) if verdict else CONFLICT
        return Undecided()

    async def _wait_until_ready(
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

    async def _commit_in_two_phases(
        self, home: Replica, request: Transact, give_up_at: float
    ) -> Message | None:
        fence, home_span = (home.descriptor.generation, home.raft.term), home.descriptor.span
        with self._decisions.new_attempt() as name:
            attempt = _Attempt(name, list(request.operations), tidies=pieces.deletes(request.operations))
            attempt.one_version, first = home.known_state.keeps_past, pieces.hull(attempt.left).start
            reply = await self._prepare_all(attempt, first, home_span, give_up_at)
            earlier, decision = (
                attempt.verdict,
                Decision(name, first, attempt.spans) if attempt.writes or attempt.one_version else None,
            )
            if isinstance(reply, Judged) and earlier and (request.request_id or not earlier.failures):
                # Even a failure is settled at home, since an earlier attempt may have caused it by
                # committing.
                if earlier.failures:
                    step = Decide(Span(first, first + b"\0"), request.request_id, [], earlier)
                else:
                    told = earlier if request.request_id else replace(earlier, results=[])
                    step = Decide(
                        pieces.hull(attempt.left),
                        request.request_id,
                        attempt.left,
                        told,
                        fence,
                        decision,
                        request.after,
                    )
                reply = await self._decide(home, step, request, give_up_at, name)
        verdict = reply.verdict if isinstance(reply, Judged) else None
        if verdict and decision and not (verdict.failures or verdict.repeated):
            self._decisions.commit(replace(decision, version=verdict.version))
        elif not isinstance(reply, Undecided):
            self._decisions.abort(name, attempt.spans)
        return Judged(verdict.joined(earlier).stamped(verdict.version)) if verdict else reply

    async def _prepare_all(
        self, attempt: _Attempt, first: bytes, home: Span, give_up_at: float
    ) -> Message | None:
        """`Judged` once all is prepared that is not at home, or once a condition has failed."""
        if outdated := self._admission.outdated(pieces.cut(attempt.left, home.end or b"")[0]):
            attempt.verdict = outdated
            return Judged(outdated)
        while not home.covers(span := pieces.hull(attempt.left)):
            reply = await self._prepare_last(attempt, first, span, home.end or b"", give_up_at)
            if not isinstance(reply, Judged) or reply.verdict.failures:
                return reply
        return Judged(Verdict([]))

    async def _prepare_last(
        self, attempt: _Attempt, first: bytes, span: Span, home_end: bytes, give_up_at: float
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
                lambda _: AskPrepare(step, self._ms_until(give_up_at), attempt.tidies, has_locks), True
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

    async def _decide(
        self, home: Replica, step: Decide, request: Transact, give_up_at: float, attempt: bytes = b""
    ) -> Message | None:
        if not self._queue.idle or self._admission.knows_of_damage:
            footprint = Footprint.of(step.operations)
            with self._queue.claim(home, footprint, has_locks=bool(attempt)) as claim:
                if not (turn := await self._queue.turn(home, claim, give_up_at, attempt)):
                    if turn is None and self._queue.stalled_in_way(home, footprint, attempt):
                        return Stalled()
                    return None if turn is None else CONFLICT
            if self._admission.meets_damage(footprint.keys):
                return None
        remembered = 0
        if step.request_id:  # The answer keeps the values that are read, so even a get needs some room.
            remembered = sum([weight_of(each) for each in step.operations if isinstance(each, Get)])
            remembered += step.earlier.read_bytes if step.earlier else 0
        if refusal := self._admission.refusal_by_age(request.dated_ms) or refusal_for_room(
            self._admission, home, step.operations, pieces.deletes(request.operations), remembered
        ):
            return refusal
        fate = await home.decide(step)
        if isinstance(fate, Verdict):
            return Judged(fate)
        return Undecided() if fate is Fate.UNKNOWN else None
