"""Keeping a slice's time, so that a `ttl` is elapsed time whatever the wall clocks do.

While any replica runs, only steady clocks advance that time. Every second, and at once after an election:

    leader       AskTime   my reading, if I have one. Each member runs on from it with its own steady clock.
    each member  TimeIs    my reading, and how far my wall clock is from the slice's time

Wall clocks count for two things only, and then by the voters' median, so that one wrong clock does nothing:

- If no voter has a reading, the whole slice was down. Each has stored how far its wall clock was from the
  slice's time, so each can tell how long that lasted. The leader commits the result in a `SetTime`, and
  serves nothing before that.
- Users see deadlines as Unix time, which is the slice's time plus its *offset*. When the median has moved,
  the leader commits a new offset. That moves no deadline, only what it is called.
"""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress

from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.keys import Natural
from kvstore.peers import Message, Peers, Unreachable
from kvstore.raft.leadership import Leadership
from kvstore.slices.commands import SetTime
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas

log = logging.getLogger("kvstore.slices")

_EVERY_S = 1.0
_ASK_TIMEOUT_S = 0.5
#: The median must be this far from the offset before that changes, so that right clocks never change it.
_OFFSET_TOLERANCE_US = 500_000
_WORTH_STORING_US = 100_000
_SURELY_SLOW_US = 1_000_000
_WORTH_A_WARNING_S = 2.0


class AskTime(Message, frozen=True):
    slice_id: Natural
    #: A merge may put a slice's time forward, so readings compare only within a generation.
    generation: Natural
    now_us: Natural


class TimeIs(Message, frozen=True):
    #: Zero if it has no reading for that generation.
    now_us: Natural
    #: Its wall clock, and how far that was ahead of the slice's time when it last knew. None if it cannot
    #: say.
    wall_us: int = 0
    wall_lead_us: int | None = None
    #: The slice's time has surely come this far.
    reached_us: Natural = 0


def _median(heard: list[int], voters: int, otherwise: int) -> int:
    """Voters that did not answer count as having said `otherwise`. So does a tie between two."""
    values = sorted(heard + [otherwise] * (voters - len(heard)))
    return min(max(otherwise, values[(len(values) - 1) // 2]), values[len(values) // 2])


class Timekeeping:
    """Both sides of `AskTime`, and this node's view of its own wall clock."""

    def __init__(self, host: Host, peers: Peers, items: Items, replicas: Replicas) -> None:
        self._host = host
        self._items = items
        self._peers = peers
        self._replicas = replicas
        self._warned = False

    def listen(self) -> None:
        self._peers.handle(AskTime, lambda sender, ask: self._answer(ask))

    def take_over(self, replica: Replica, leadership: Leadership) -> None:
        self._host.spawn(self._keep(replica, leadership))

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

    async def _keep(self, replica: Replica, leadership: Leadership) -> None:
        while replica.leadership is leadership:
            had_reading = replica.time.now_us()
            await self._compare(replica, leadership)
            await asyncio.sleep(_EVERY_S if had_reading else 0.05)

    async def _compare(self, replica: Replica, leadership: Leadership) -> None:
        descriptor, began_at = replica.descriptor, self._host.loop.time()
        ask = AskTime(replica.id, descriptor.generation, replica.time.now_us())
        calls = {peer.id: self._peers.call(peer, ask, TimeIs, _ASK_TIMEOUT_S) for peer in descriptor.members}
        answers: list[TimeIs] = []
        for node_id, call in calls.items():
            with suppress(Unreachable):
                answer = await call
                # A recovery may undo versions, so it counts as an outage though some survivor ran on.
                if replica.descriptor is descriptor and not replica.raft.written_off:
                    replica.time.hear(answer.now_us)
                if node_id in replica.raft.voters:
                    answers.append(answer)
        waited_us = int((self._host.loop.time() - began_at) * 1e6)
        if replica.leadership is not leadership or replica.descriptor is not descriptor or descriptor.frozen:
            return
        offset_us, voters = replica.known_state.offset_us, len(replica.raft.voters)
        if not replica.time.now_us():
            guesses = sorted(
                each.wall_us - each.wall_lead_us for each in answers if each.wall_lead_us is not None
            )
            if len(guesses) >= replica.raft.majority:
                reached_us = max(replica.clock_us, *[max(each.reached_us, each.now_us) for each in answers])
                if len(guesses) < voters:  # Then a clock that is surely slow might decide.
                    guesses = [each for each in guesses if each > reached_us - _SURELY_SLOW_US] or guesses
                self._host.counters["times_resumed"] += 1
                # Of two that differ, expiring late is the safer.
                resumed_us = max(reached_us, guesses[(len(guesses) - 1) // 2] + waited_us)
                await replica.decide(SetTime(offset_us, resumed_us))
        elif ask.now_us:
            leads = [each.wall_lead_us for each in answers if each.now_us and each.wall_lead_us is not None]
            if abs((median_us := _median(leads, voters, offset_us)) - offset_us) > _OFFSET_TOLERANCE_US:
                log.warning(
                    "the clocks of slice %x have moved by %+.1f s", replica.id, (median_us - offset_us) / 1e6
                )
                self._host.counters["clock_steps"] += 1
                self._host.record("clock", "Most clocks have been set", replica.descriptor.span.start)
                await replica.decide(SetTime(median_us))

    def _answer(self, ask: AskTime) -> TimeIs:
        replica, wall_us = self._replicas.get(ask.slice_id), self._host.wall_us()
        if replica is None or not replica.whole:
            return TimeIs(0)
        state = replica.known_state
        if state.descriptor.generation != ask.generation:
            return TimeIs(0)
        replica.time.hear(ask.now_us)
        now_us = replica.time.now_us()
        if now_us and (
            self._items.has_deadlines or abs(wall_us - now_us - state.wall_lead_us) > _WORTH_STORING_US
        ):
            state.wall_lead_us, state.reached_us = wall_us - now_us, now_us
            replica.save()
        return TimeIs(now_us, wall_us, state.wall_lead_us, state.reached_us)
