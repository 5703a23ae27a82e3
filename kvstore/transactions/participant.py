"""A slice's side of a transaction whose home is elsewhere: preparing, finishing, and asking after old
parts."""

from __future__ import annotations

from contextlib import suppress

from kvstore.contents.footprint import Footprint
from kvstore.contents.locks import Locks, Prepared
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure, Verdict
from kvstore.peers import Done, Message, Peer, Peers
from kvstore.serving.admission import NO_ROOM, Admission, Busy
from kvstore.serving.forwarding import Forwarder, Need, Refused
from kvstore.serving.lock_queue import Claim, LockQueue
from kvstore.serving.proposals import Undecided
from kvstore.serving.quotas import over_quota
from kvstore.slices.commands import Finish, Operations
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.transactions import pieces
from kvstore.transactions.leaders import Reached, is_led, led_at
from kvstore.transactions.messages import (
    CONFLICT,
    AskDecision,
    AskFinish,
    AskPrepare,
    AskReady,
    DecisionIs,
    Judged,
    Stalled,
)

#: A part that has stood for this long is asked after, and then again as often.
_OLD_S = 0.3
_STALLED_S = 1.0


def refusal_by_quota(
    admission: Admission, replica: Replica, operations: Operations, frees: bool
) -> Refused | None:
    if frees or not admission.quotas.index.quotas:
        return None
    [prefix] = admission.quotas.judge_each(replica, [operations]) or [None]
    return None if prefix is None else Refused("storage_full", over_quota(prefix).message)


def refusal_for_room(
    admission: Admission, replica: Replica, operations: Operations, tidies: bool, extra: int = 0
) -> Message | None:
    leadership = replica.leadership
    if not leadership or admission.room_needed(operations, False) + extra <= (
        room := leadership.room_bytes()
    ):
        return None
    if admission.room_needed(operations, tidies) + extra <= max(0, room):
        return None
    return Busy() if admission.makes_room(replica) else Refused("storage_full", NO_ROOM)


class Participant:
    """Acts for the slices that this node leads."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        locks: Locks,
        replicas: Replicas,
        routes: RouteCache,
        forwarder: Forwarder,
        admission: Admission,
        queue: LockQueue,
    ) -> None:
        self._host = host
        self._peers = peers
        self._locks = locks
        self._replicas = replicas
        self._routes = routes
        self._forwarder = forwarder
        self._admission = admission
        self._queue = queue
        #: When to ask after each part, by its attempt and first key. None while it is being asked after.
        self._ask_at: dict[tuple[bytes, bytes], float | None] = {}
        #: When each attempt's parts were first seen here.
        self._since: dict[bytes, float] = {}
        #: Of the attempts that wait to be prepared.
        self._claims: list[Claim] = []

    def listen(self) -> None:
        self._peers.handle(AskPrepare, self._prepare)
        self._peers.handle(AskReady, self._tell_ready)
        self._peers.handle(AskFinish, lambda sender, request: self._finish(request))

    def tick(self) -> None:
        now, known, self._ask_at = self._host.loop.time(), self._ask_at, {}
        attempts = [part.attempt for part in self._locks.rows.values()]
        self._since = {attempt: self._since.get(attempt, now) for attempt in attempts}
        self._queue.stalled = {attempt for attempt, at in self._since.items() if now - at >= _STALLED_S}
        for replica in filter(is_led, self._replicas if self._locks.rows else ()):
            for part in self._locks.within(replica.descriptor.span):
                name = part.attempt, part.key
                self._ask_at[name] = ask_at = known.get(name, now + _OLD_S)
                if ask_at is not None and ask_at <= now:
                    self._ask_at[name] = None
                    self._host.spawn(self._resolve(part))

    async def _tell_ready(self, sender: Peer, request: AskReady) -> Message:
        span, give_up_at = pieces.hull(request.operations), self._host.loop.time() + request.wait_ms / 1000
        top, footprint = Point(span.end, below=True), Footprint.of(request.operations)
        if (replica := led_at(self._replicas, top)) and replica.descriptor.span.covers(span):
            if not await self._queue.outwait_stalled(replica, footprint, give_up_at):
                return CONFLICT
            if await replica.reads.commits():
                return Done()
        return self._routes.describe(top)

    async def _prepare(self, sender: Peer, request: AskPrepare) -> Message:
        step, give_up_at = request.step, self._host.loop.time() + request.wait_ms / 1000
        top, footprint = Point(step.span.end, below=True), Footprint.of(step.operations)
        replica = led_at(self._replicas, top)
        if not (replica and await self._admission.may_stamp(replica, step.operations)):
            return self._routes.describe(top)
        if not (replica.leadership and replica.descriptor.span.covers(step.span)):
            return self._routes.describe(top)
        upgrades = step.one_version != replica.known_state.keeps_past  # One of the two is about to.
        if upgrades or self._queue.full or self._admission.is_busy(replica.leadership):
            return Busy()
        with self._queue.claim(replica, footprint, request.has_locks) as claim:
            self._claims.append(claim)
            try:
                turn = await self._queue.turn(replica, claim, give_up_at, step.attempt)
            finally:
                self._claims.remove(claim)
            if turn is False:
                return CONFLICT
            if turn is None and request.has_locks and self._queue.stalled_in_way(replica, footprint):
                return Stalled()
            if turn is None or self._admission.meets_damage(footprint.keys):
                return self._routes.describe(top)
            if outdated := self._admission.outdated(step.operations):
                return Judged(outdated)
            if refusal := refusal_for_room(self._admission, replica, step.operations, request.tidies):
                return refusal
            if refusal := refusal_by_quota(self._admission, replica, step.operations, request.frees):
                return refusal
            fate = await replica.decide(step)
        if isinstance(fate, Verdict):
            return Judged(fate)
        return Undecided() if fate is Fate.UNKNOWN else self._routes.describe(top)

    async def _finish(self, request: AskFinish) -> Message:
        point = Point(request.span.start)
        if replica := led_at(self._replicas, point):
            span: Span = replica.descriptor.span
            parts = [part for part in self._locks.within(span) if part.attempt == request.attempt]
            with self._queue.finishing(parts):
                fate = await replica.decide(
                    Finish(request.attempt, request.span & span, request.commit, request.version)
                )
            if not isinstance(fate, Fate):
                if replica.leadership:
                    replica.leadership.announce_commit()  # Readers on the followers may be waiting.
                return Reached(span)
        return self._routes.describe(point)

    async def _resolve(self, part: Prepared) -> None:
        with suppress(Failure):
            ask = AskDecision(part.home, part.attempt, for_good=True)
            decision = await self._forwarder.ask(Point(part.home), ask, DecisionIs, Need.LEADER)
            if decision.committed is not None:
                self._host.counters["old_parts_committed" if decision.committed else "old_parts_aborted"] += 1
                # Its coordinator may be dead, with more attempts in the queue that would each stand as long.
                for claim in self._claims:
                    claim.dismissed = True
                await self._finish(AskFinish(part.attempt, part.span, decision.committed, decision.version))
        if (name := (part.attempt, part.key)) in self._ask_at:
            self._ask_at[name] = self._host.loop.time() + _OLD_S
