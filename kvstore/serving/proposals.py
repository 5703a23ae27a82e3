"""The leader's side of a write. Proposals from all nodes share a log entry.

To a proposer, that wait is the same as a slow network: each proposal is judged as it enters the log, and gets
its own answer. `Described` means that nothing was done, and says where to try instead.
"""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from itertools import chain, compress
from typing import NamedTuple, cast

from kvstore.contents.answers import Answers
from kvstore.contents.footprint import Footprint
from kvstore.contents.labels import label
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Natural, Point
from kvstore.operations import Add, Bundle, Effect, Outcome, Put, Verdict, Write, keys_of
from kvstore.peers import DataMessage, Message, Peer, Peers, Reply
from kvstore.serving.admission import Admission, Busy, weight_of
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.lock_queue import LockQueue
from kvstore.slices.commands import Writes
from kvstore.slices.fates import Decided, Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache


class Propose(DataMessage, frozen=True):
    #: In key order, and all of one slice.
    writes: list[Write | Bundle]
    #: What the receiver's steady clock read before the oldest of them reached the sender.
    dated_ms: int = 0
    #: If they have met a transaction's lock before: how long they may queue for their keys.
    wait_ms: Natural = 0
    #: Their versions must be above this.
    after: Natural = 0


class Written(DataMessage, frozen=True):
    #: None for one that was refused for want of room, and for a bundle that has a verdict.
    outcomes: list[Outcome | None]
    #: The slice's, so at least that of each change. Zero below `gates.THE_PAST`.
    version: Natural = 0
    #: By their places among the outcomes.
    verdicts: dict[int, Verdict] = {}  # noqa: RUF012 (msgspec copies it)

    @property
    def results(self) -> Sequence[Outcome | Verdict | None]:
        if not self.verdicts:
            return self.outcomes
        return [self.verdicts.get(place, outcome) for place, outcome in enumerate(self.outcomes)]


class Undecided(Message, frozen=True):
    """The writes are in the log, and it is not known whether they will be committed."""


class _Proposal(NamedTuple):
    slice_id: int
    writes: list[Write | Bundle]
    weight: int
    dated_ms: int
    after: int
    reply: asyncio.Future[Message]


#: By the places of the writes. A bundle has None, and so is handed back.
_Refusals = dict[int, Outcome | None]


def _written(replica: Replica | None, results: list[Outcome | Verdict | None]) -> Written:
    version = replica.version if replica and replica.known_state.keeps_past else 0
    if Verdict not in map(type, results):
        return Written(cast("list[Outcome | None]", results), version)
    verdicts = {place: each for place, each in enumerate(results) if isinstance(each, Verdict)}
    return Written([None if isinstance(each, Verdict) else each for each in results], version, verdicts)


class Proposals:
    """Takes writes into the logs of the slices that this node leads."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        answers: Answers,
        replicas: Replicas,
        routes: RouteCache,
        admission: Admission,
        queue: LockQueue,
    ) -> None:
        self._host = host
        self._peers = peers
        self._answers = answers
        self._replicas = replicas
        self._routes = routes
        self._admission = admission
        self._queue = queue
        #: The key and request id of each write that is in a log and undecided, and what ends with that.
        self._under_way: dict[tuple[bytes, bytes], asyncio.Event] = {}
        self._coalescer = Coalescer(host, self._propose)

    def listen(self) -> None:
        self._peers.handle(Propose, self._receive)

    def _receive(self, sender: Peer, request: Propose) -> Reply:
        writes = request.writes
        if request.wait_ms and writes and not self._queue.idle:
            return self._take_in_turn(sender, request)
        if writes and writes[0].request_id and all(map(self._is_repeat, writes)):
            return self._answer_repeat(sender, request)
        return self._take(sender, request)

    async def _take_in_turn(self, sender: Peer, request: Propose) -> Message:
        writes, give_up_at = request.writes, self._host.loop.time() + request.wait_ms / 1000
        replica = self._replicas.at(writes[0].key)
        if replica is None or replica.leadership is None:
            return self._elsewhere(writes)
        if self._queue.full:
            return Busy()
        with self._queue.claim(replica, Footprint(writes=[write.key for write in writes])) as claim:
            if await self._queue.turn(replica, claim, give_up_at) is False:
                return _written(
                    replica, [self._recall(write) or Outcome(Effect.LOCKED, 0) for write in writes]
                )
            reply = self._take(sender, request)
            return reply if isinstance(reply, Message) else await reply

    def _is_repeat(self, write: Write | Bundle) -> bool:
        return (write.key, write.request_id) in self._under_way or self._recall(write) is not None

    async def _answer_repeat(self, sender: Peer, request: Propose) -> Message:
        """Share the fate of the first attempt. Another entry would only make a slow log slower."""
        for write in request.writes:
            if decided := self._under_way.get((write.key, write.request_id)):
                await decided.wait()
        outcomes = [self._recall(write) for write in request.writes]
        if all(outcomes):
            self._host.counters["repeats_answered_without_an_entry"] += 1
            return _written(self._replicas.at(request.writes[0].key), outcomes)
        reply = self._take(sender, request)
        return reply if isinstance(reply, Message) else await reply

    def _take(self, sender: Peer, request: Propose) -> Message | asyncio.Future[Message]:
        writes = request.writes
        replica = self._replicas.at(writes[0].key) if writes else None
        if replica is None or replica.leadership is None:
            return self._elsewhere(writes)
        weight, reply = sum(map(weight_of, writes)), self._host.loop.create_future()
        # This node's own writes come gathered by the turn. Holding them would part its clients into two
        # groups that take turns, each with flushes of its own.
        own = sender.id == self._peers.me.id
        proposal = _Proposal(replica.id, writes, weight, request.dated_ms, request.after, reply)
        self._coalescer.join(replica.id, proposal, weight, hurry=own)
        return reply

    async def _propose(self, proposals: list[_Proposal]) -> None:
        """Make one entry of all that may enter the log, and answer every proposal."""
        replica = self._replicas.get(proposals[0].slice_id)
        if replica and not await self._admission.may_stamp(replica, chain(*[p.writes for p in proposals])):
            replica = None
        taken: list[tuple[_Proposal, list[bool], _Refusals]] = []
        weight, has_quotas = 0, self._admission.quotas.index.quotas
        for proposal in proposals:
            if isinstance(verdict := self._judge(replica, proposal, weight), Message):
                proposal.reply.set_result(verdict)
                continue
            refusals = (
                self._hold_to_quotas(replica, proposal.writes, verdict) if replica and has_quotas else {}
            )
            if refusals and not any(verdict):
                proposal.reply.set_result(Written([refusals.get(place) for place in range(len(verdict))]))
                continue
            taken.append((proposal, verdict, refusals))
            weight += (
                proposal.weight if all(verdict) else sum(map(weight_of, compress(proposal.writes, verdict)))
            )
        if replica is None or not taken:
            return
        self._host.counters["proposals_sharing_an_entry"] += len(taken) - 1
        writes = [write for proposal, fits, _ in taken for write in compress(proposal.writes, fits)]
        fate = await self._decide(replica, Writes(writes, max([each.after for each, *_ in taken])))
        outcomes = iter(results := fate if isinstance(fate, list) else [])
        if Verdict in map(type, results):
            self._count_transactions([each for each in results if isinstance(each, Verdict)])
        for proposal, fits, refusals in taken:
            if fate is Fate.UNKNOWN:
                proposal.reply.set_result(Undecided())
            elif fate is Fate.NEVER_APPLIED:
                proposal.reply.set_result(self._elsewhere(proposal.writes))
            else:
                proposal.reply.set_result(
                    _written(
                        replica, [next(outcomes) if fit else refusals.get(n) for n, fit in enumerate(fits)]
                    )
                )

    def _count_transactions(self, verdicts: list[Verdict]) -> None:
        failed = sum([bool(each.failures) for each in verdicts])
        self._host.counters["transactions_sharing_an_entry"] += len(verdicts)
        self._host.counters["transactions_failed"] += failed
        self._host.counters["transactions_committed"] += len(verdicts) - failed

    async def _decide(self, replica: Replica, command: Writes) -> Decided:
        names = [(write.key, write.request_id) for write in command.writes if write.request_id]
        if not names:
            return await replica.decide(command)
        decided = asyncio.Event()
        self._under_way.update(dict.fromkeys(names, decided))
        fate = await replica.decide(command)
        for name in names:
            self._under_way.pop(name, None)
        decided.set()
        return fate

    def _judge(self, replica: Replica | None, proposal: _Proposal, weight_ahead: int) -> Message | list[bool]:
        """A refusal, or for each write whether there is room for it."""
        writes = proposal.writes
        leadership = replica.leadership if replica else None
        if not (replica and leadership and (span := replica.serving) and writes[-1].key in span):
            return self._elsewhere(writes)
        admission = self._admission
        if not replica.now_us() or (admission.knows_of_damage and admission.meets_damage(keys_of(writes))):
            return self._elsewhere(writes)
        if refusal := admission.refusal_by_age(proposal.dated_ms):
            return refusal
        if admission.is_busy(leadership):
            return Busy()
        if weight_ahead + proposal.weight <= (room := leadership.room_bytes()):
            return [True] * len(writes)
        fits = [self._needs_no_room(write) for write in writes]
        # A bundle is handed back, since whether it needs room depends on what it deletes.
        lacks_room = any(not (fit or type(write) is Bundle) for write, fit in zip(writes, fits, strict=True))
        if lacks_room and admission.makes_room(replica):
            return Busy()
        if not any(fits):
            return Written([None] * len(writes))
        return Busy() if admission.paces_deletes(replica, room) else fits

    def _hold_to_quotas(self, replica: Replica, writes: list[Write | Bundle], fits: list[bool]) -> _Refusals:
        """It clears `fits` for those that it refuses."""
        groups = [each.operations if type(each) is Bundle else (each,) for each in writes]
        refusals: _Refusals = {}
        for place, prefix in enumerate(self._admission.quotas.judge_each(replica, groups) or ()):
            if prefix is not None and not self._is_repeat(write := writes[place]):
                fits[place] = False
                refusals[place] = (
                    None if type(write) is Bundle else Outcome(Effect.OVER_QUOTA, 0, len(prefix))
                )
        return refusals

    def _needs_no_room(self, write: Write | Bundle) -> bool:
        """A delete or a touch does not. Nor does a repeat, which must get the answer that it got before."""
        return not isinstance(write, Put | Add | Bundle) or self._recall(write) is not None

    @if_damaged(None)  # The state machine looks for itself.
    def _recall(self, write: Write | Bundle) -> Outcome | Verdict | None:
        if not write.request_id:
            return None
        recall = self._answers.recall_verdict if isinstance(write, Bundle) else self._answers.recall
        return recall(label(write.key, write.request_id))

    def _elsewhere(self, writes: list[Write | Bundle]) -> Message:
        return self._routes.describe(Point(writes[0].key if writes else b""))
