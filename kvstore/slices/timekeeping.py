"""Keeping a slice's time, so that a `ttl` is elapsed time whatever a minority of the clocks does.

Each replica has a *reading* of that time, which runs with its steady clock. Every second, at once after an
election, and before each deadline is stamped:

    leader       AskTime   my reading. A member that is behind takes it, and one that is overruled must.
    each member  TimeIs    my reading, and how far my wall clock is from the slice's time

The slice's time is the one that a majority of the voters has reached. A voter that is silent has reached
nothing, so in doubt keys expire late.

- A new leader serves nothing until it has found that time. A voter that has no reading since its restart
  guesses by its wall clock. If none has a reading the whole slice was down, which a `SetTime` records.
- A leader whose machine was frozen is behind, and cannot know that. So it stamps a deadline only once a
  majority has said, after the write arrived, that it is not ahead. If a majority is ahead the leader catches
  up, and otherwise those that are ahead are overruled. No later majority can then be ahead of the stamp.
- So that this outlasts a change of voters, a learner is told the time before it gets a vote, and the time is
  confirmed before a voter is removed.

Users see deadlines as Unix time, which is the slice's time plus its *offset*. When the median of the voters'
wall clocks has moved, the leader commits a new offset. That changes each `expires_at`, but no key's lifetime.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from kvstore import gates, periods
from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.keys import Natural
from kvstore.peers import Message, Peer, Peers, Reply, Unreachable
from kvstore.raft.leadership import Leadership
from kvstore.scheduler import repeat
from kvstore.slices.commands import SetLead, SetTime
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.slice_time import SAME_TIME_US, SLACK_US
from kvstore.store.store import Store

log = logging.getLogger("kvstore.slices")

_ASK_TIMEOUT_S = 0.5
_CONFIRM_WITHIN_S = 1.0
#: A new leader waits for no further voter once a majority is this close.
_CLOSE_US = 250_000
#: The median must be this far from the offset before that changes, so that right clocks never change it.
OFFSET_TOLERANCE_US = 500_000
_WORTH_STORING_US = 100_000
_SURELY_SLOW_US = 1_000_000
_WORTH_A_WARNING_S = 2.0


class AskTime(Message, frozen=True):
    slice_id: Natural
    #: A merge may put a slice's time forward, so readings compare only within a generation.
    generation: Natural
    #: Zero while the leader has yet to find the time.
    now_us: Natural
    term: Natural = 0
    overrule: bool = False


class TimeIs(Message, frozen=True):
    #: Zero if it has no reading for that generation.
    now_us: Natural
    #: Its wall clock, and how far that was ahead of the slice's time when it last knew. None if it cannot
    #: say.
    wall_us: int = 0
    wall_lead_us: int | None = None
    #: The slice's time has surely come this far.
    reached_us: Natural = 0


class _Answer(NamedTuple):
    """A voter's `TimeIs`, in a form that does not age."""

    #: How far its reading, or else its guess, was ahead of this node's steady clock.
    lead_us: int
    has_reading: bool
    wall_lead_us: int
    reached_us: int


_Answers = dict[str, _Answer]


@dataclass
class _Term:
    replica: Replica
    leadership: Leadership
    #: The voters that were last found ahead, without a majority.
    overruled: list[str] = field(default_factory=list)
    #: For those who wait for the next confirmation to begin.
    next: asyncio.Future[bool] | None = None
    confirming: bool = False

    @property
    def lasts(self) -> bool:
        return self.replica.leadership is self.leadership

    def ahead(self, answers: _Answers) -> list[str]:
        """The voters that are, the furthest first."""
        own_us = self.replica.time.lead_us
        ahead = [voter for voter, answer in answers.items() if answer.lead_us > own_us + SAME_TIME_US]
        return sorted(ahead, key=lambda voter: -answers[voter].lead_us)

    def is_confirmed(self, answers: _Answers) -> bool:
        return len(answers) - len(self.ahead(answers)) >= self.replica.raft.majority

    def are_close(self, answers: _Answers) -> bool:
        leads = [answer.lead_us for answer in answers.values()]
        if len(leads) < self.replica.raft.majority or max(leads) - min(leads) > _CLOSE_US:
            return False
        return any(answer.has_reading for answer in answers.values())


def _median(heard: list[int], voters: int, otherwise: int) -> int:
    """Voters that did not answer count as having said `otherwise`. So does a tie between two."""
    values = sorted(heard + [otherwise] * (voters - len(heard)))
    return min(max(otherwise, values[(len(values) - 1) // 2]), values[len(values) // 2])


class Timekeeping:
    """Both sides of `AskTime`, and this node's view of its own wall clock."""

    def __init__(self, host: Host, peers: Peers, store: Store, items: Items, replicas: Replicas) -> None:
        self._host = host
        self._items = items
        self._peers = peers
        self._store = store
        self._replicas = replicas
        self._warned = False
        self._terms: dict[Leadership, _Term] = {}
        #: Each ends once the disk knows that the replica's wall clock is further ahead than it was.
        self._storing: WeakKeyDictionary[Replica, asyncio.Task[None]] = WeakKeyDictionary()

    def listen(self) -> None:
        self._peers.handle(AskTime, lambda sender, ask: self._answer(ask))

    def take_over(self, replica: Replica, leadership: Leadership) -> None:
        self._terms[leadership] = term = _Term(replica, leadership)
        self._host.spawn(self._keep(term))

    async def confirm(self, replica: Replica) -> bool:
        """Whether `replica` leads, and may stamp the deadlines of what arrived before this call."""
        if (term := self._terms.get(replica.leadership) if replica.leadership else None) is None:
            return False
        if term.next is None:
            term.next = self._host.loop.create_future()
            if not term.confirming:
                term.confirming = True
                self._host.spawn(self._confirm_for_waiters(term))
        return await asyncio.shield(term.next) and term.lasts

    async def tell(self, replica: Replica, learner: Peer) -> bool:
        """Have a learner that is about to get a vote take the leader's reading. Says whether it did."""
        ask = AskTime(replica.id, replica.descriptor.generation, replica.now_us(), replica.raft.term, True)
        with suppress(Unreachable):
            return (
                ask.now_us > 0 and (await self._peers.call(learner, ask, TimeIs, _ASK_TIMEOUT_S)).now_us > 0
            )
        return False

    def skew_s(self) -> float:
        """How far this node's wall clock is ahead of the median of the nodes that it shares slices with."""
        wall_us = self._host.wall_us()
        known = [
            (now_us, each.known_state)
            for each in self._replicas
            if each.whole and (now_us := each.time.now_us())
        ]
        return max((wall_us - now_us - state.offset_us for now_us, state in known), key=abs, default=0) / 1e6

    def tick(self) -> None:
        skew_s = self.skew_s()
        if abs(skew_s) > _WORTH_A_WARNING_S and not self._warned:
            self._warned = True
            way = "ahead of" if skew_s > 0 else "behind"
            log.warning("this node's clock is %.0f s %s the cluster's time; check NTP", abs(skew_s), way)
        self._warned &= abs(skew_s) > _WORTH_A_WARNING_S / 2

    async def _keep(self, term: _Term) -> None:
        pause_s = 0.005
        while term.lasts and not await self._find_time(term):
            await asyncio.sleep(pause_s := min(2 * pause_s, 0.1))
        await repeat(lambda: self._compare(term), periods.COMPARE_TIMES, lambda: term.lasts)
        del self._terms[term.leadership]

    async def _compare(self, term: _Term) -> None:
        answers = await self._ask(term, lambda answers: False)
        if self._judge(term, answers):
            await self._keep_pace(term.replica)
        await self._follow_wall_clocks(term.replica, answers)

    async def _keep_pace(self, replica: Replica) -> None:
        """If another slice has raised the versions far past the time, have them run on from there.

        They stay a `SLACK_US` short, since a client's number may be that far ahead of every slice.
        """
        state, now_us = replica.known_state, replica.now_us()
        if state.keeps_past and now_us and state.version > state.version_at(now_us) + 2 * SLACK_US:
            self._host.counters["versions_put_forward"] += 1
            await replica.decide(SetLead(state.descriptor.generation, state.version - SLACK_US - now_us))

    async def _find_time(self, term: _Term) -> bool:
        replica, time = term.replica, term.replica.time
        answers = list((await self._ask(term, term.are_close)).values())
        if len(answers) < (rank := replica.raft.majority):
            return False
        steady_us = time.steady_us()
        least_us = max(replica.clock_us, *[answer.reached_us for answer in answers]) - steady_us
        leads = sorted([answer.lead_us for answer in answers], reverse=True)
        if len(leads) < len(replica.raft.voters):  # A clock that is surely wrong leaves fewer that may be.
            rank = max(1, rank - sum(lead_us < least_us - _SURELY_SLOW_US for lead_us in leads))
        lead_us, readings = leads[rank - 1], [answer.lead_us for answer in answers if answer.has_reading]
        # A recovery may undo versions, so it counts as an outage though some survivor ran on.
        if readings and not replica.raft.written_off:
            lead_us = max(least_us, min(lead_us, max(readings)))
        else:
            lead_us = max(least_us, lead_us, *readings)
            above_undone = self._replicas.above_undone if replica.raft.written_off else 0
            resumed = SetTime(replica.known_state.offset_us, steady_us + lead_us, above_undone)
            if replica.descriptor.frozen or isinstance(await replica.decide(resumed), Fate) or not term.lasts:
                return False
            self._host.counters["times_resumed"] += 1
        if time.lead_us - SAME_TIME_US > lead_us or time.lead_us < lead_us:
            time.lead_us = lead_us
        time.found_by = term.leadership
        return True

    async def _confirm_for_waiters(self, term: _Term) -> None:
        loop = self._host.loop
        while waiters := term.next:
            term.next, confirmed, give_up_at = None, False, loop.time() + _CONFIRM_WITHIN_S
            while term.lasts and loop.time() < give_up_at and not confirmed:
                if term.replica.now_us():
                    confirmed = self._judge(term, await self._ask(term, term.is_confirmed))
                if not confirmed:
                    await asyncio.sleep(0.005)
            waiters.set_result(confirmed)
        term.confirming = False

    def _judge(self, term: _Term, answers: _Answers) -> bool:
        """Act on those that are ahead, and say whether the leader's reading is confirmed."""
        ahead, majority = term.ahead(answers), term.replica.raft.majority
        if len(answers) < majority:
            return False
        confirmed = term.is_confirmed(answers)
        enough = majority if self._peers.level >= gates.OVERRULING_TIME else 1
        if len(ahead) >= enough:
            self._host.counters["leaders_times_put_forward"] += 1
            term.replica.time.lead_us, ahead = answers[ahead[enough - 1]].lead_us, []
        term.overruled = [voter for voter in term.overruled if voter not in answers] + ahead
        return confirmed

    async def _follow_wall_clocks(self, replica: Replica, answers: _Answers) -> None:
        offset_us, leads = replica.known_state.offset_us, [each.wall_lead_us for each in answers.values()]
        median_us = _median(leads, len(replica.raft.voters), offset_us) if leads else offset_us
        if abs(median_us - offset_us) > OFFSET_TOLERANCE_US and not replica.descriptor.frozen:
            moved_s = (median_us - offset_us) / 1e6
            log.warning("the clocks of slice %x have moved by %+.1f s", replica.id, moved_s)
            self._host.counters["clock_steps"] += 1
            self._host.record("clock", "Most clocks have been set", replica.descriptor.span.start)
            await replica.decide(SetTime(median_us))

    async def _ask(self, term: _Term, is_enough: Callable[[_Answers], bool]) -> _Answers:
        """The voters' answers to one round, or none if the slice or its leader has changed meanwhile."""
        replica, descriptor, answers = term.replica, term.replica.descriptor, _Answers()
        heading = replica.id, descriptor.generation, replica.now_us(), replica.raft.term
        calls = {
            self._peers.call(peer, AskTime(*heading, peer.id in term.overruled), TimeIs, _ASK_TIMEOUT_S): peer
            for peer in descriptor.members
        }
        ended: asyncio.Future[None] = self._host.loop.create_future()

        def note(call: asyncio.Future[TimeIs]) -> None:
            voter, told = calls.pop(call).id, None if call.exception() else call.result()
            if ended.done():
                return
            if told and told.wall_lead_us is not None and voter in replica.raft.voters:
                lead_us = (told.now_us or told.wall_us - told.wall_lead_us) - replica.time.steady_us()
                answers[voter] = _Answer(lead_us, told.now_us > 0, told.wall_lead_us, told.reached_us)
            if not calls or is_enough(answers):
                ended.set_result(None)

        for call in calls:
            call.add_done_callback(lambda call: self._host.run(note, call))
        await ended
        return answers if term.lasts and replica.descriptor is descriptor else {}

    def _answer(self, ask: AskTime) -> Reply:
        replica, wall_us = self._replicas.get(ask.slice_id), self._host.wall_us()
        if replica is None or not replica.whole or 0 < ask.term < replica.raft.term:
            return TimeIs(0)
        state, time = replica.known_state, replica.time
        if state.descriptor.generation != ask.generation:
            return TimeIs(0)
        if ask.overrule and not replica.leadership:
            self._host.counters["readings_overruled"] += 1
            time.lead_us, state.reached_us = ask.now_us - time.steady_us(), ask.now_us
        time.hear(ask.now_us)
        if ask.now_us:
            moved_us = wall_us - time.now_us() - state.wall_lead_us
            is_due = (
                self._items.has_deadlines and ask.now_us - state.reached_us > periods.COMPARE_TIMES * 1e6 / 2
            )
            if is_due or abs(moved_us) > _WORTH_STORING_US:
                state.wall_lead_us, state.reached_us = state.wall_lead_us + moved_us, ask.now_us
                replica.save()
            if moved_us > _WORTH_STORING_US:  # Until that is stored, a restart would guess too late a time.
                self._storing[replica] = self._host.spawn(self._store.checkpointed())
        if (storing := self._storing.get(replica)) and not storing.done():
            return self._answer_once(storing, replica)
        return self._time_of(replica)

    async def _answer_once(self, stored: asyncio.Task[None], replica: Replica) -> TimeIs:
        await asyncio.wait([stored], timeout=_ASK_TIMEOUT_S)
        return self._time_of(replica) if stored.done() else TimeIs(0)

    def _time_of(self, replica: Replica) -> TimeIs:
        state = replica.known_state
        return TimeIs(replica.time.now_us(), self._host.wall_us(), state.wall_lead_us, state.reached_us)
