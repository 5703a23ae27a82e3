"""The home's side of a transaction: one attempt after another, until one is decided or time is up."""

from __future__ import annotations

import asyncio
from contextlib import suppress

from msgspec.structs import replace

from kvstore.contents.answers import Answers
from kvstore.contents.footprint import Footprint
from kvstore.contents.labels import label
from kvstore.contents.locks import Decision
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Get, Verdict
from kvstore.peers import Done, Message, Peer, Peers
from kvstore.serving.admission import Admission, Busy, weight_of
from kvstore.serving.forwarding import Refused
from kvstore.serving.lock_queue import LockQueue
from kvstore.serving.proposals import Undecided
from kvstore.slices.commands import Decide, Operations, Writes
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.transactions import pieces
from kvstore.transactions.decisions import Decisions
from kvstore.transactions.leaders import led_at
from kvstore.transactions.messages import CONFLICT, Judged, Stalled, Transact
from kvstore.transactions.participant import refusal_by_quota, refusal_for_room
from kvstore.transactions.preparing import Attempt, Care, Preparing

_UNSETTLED = Refused("unavailable", "the slices of these keys kept changing or did not answer; try again")


class Coordinator:
    """Answers `Transact`, for the slices that this node leads."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        answers: Answers,
        replicas: Replicas,
        routes: RouteCache,
        preparing: Preparing,
        admission: Admission,
        queue: LockQueue,
        decisions: Decisions,
    ) -> None:
        self._host = host
        self._peers = peers
        self._answers = answers
        self._replicas = replicas
        self._routes = routes
        self._preparing = preparing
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
        counters, care = self._host.counters, Care.ALL_AT_ONCE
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
                operations: Operations = list(request.operations)
                care = self._preparing.care_for(replica, operations, care)
                reply = (
                    await self._preparing.wait_until_ready(replica, operations, give_up_at)
                    if care
                    else Done()
                )
                if isinstance(reply, Done):
                    reply = await self._commit_in_two_phases(replica, request, care, give_up_at)
                if not isinstance(reply, Judged):
                    self._preparing.note_trouble(replica)
                    care = Care(min(care + 1, Care.IN_TURN))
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

    async def _commit_in_two_phases(
        self, home: Replica, request: Transact, care: Care, give_up_at: float
    ) -> Message | None:
        fence, home_span = (home.descriptor.generation, home.raft.term), home.descriptor.span
        with self._decisions.new_attempt() as name:
            attempt = Attempt(
                name,
                list(request.operations),
                care,
                tidies=pieces.deletes(request.operations),
                frees=request.frees,
            )
            attempt.one_version, first = home.known_state.keeps_past, pieces.hull(attempt.left).start
            reply = await self._preparing.prepare_all(attempt, first, home_span, give_up_at)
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
        if refusal := refusal_by_quota(self._admission, home, step.operations, request.frees):
            return refusal
        fate = await home.decide(step)
        if isinstance(fate, Verdict):
            return Judged(fate)
        return Undecided() if fate is Fate.UNKNOWN else None
