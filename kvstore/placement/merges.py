"""Merging a slice into its left neighbour, which must have the same voters and level.

    right's leader   AskFitness   have all your replicas caught up, with no disk that lags?
    left's leader    Fitness
    right's log      Freeze       it stops serving, with the intent to join one generation of the left
    right's leader   AskMerge     once every one of its replicas has the freeze on disk
    left's log       Merge        it applies only at the intended generation. Each node then has both halves.

The right slice thaws only on proof that the last step can never happen: a later descriptor on its left whose
end has stood since before the intent. If the merge drags on, it asks the left to make such a descriptor.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from kvstore.contents.items import Items
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Natural, Point
from kvstore.peers import Message, Peer, Peers, reply_or_none
from kvstore.placement.splits import can_reshape
from kvstore.raft.leadership import Leadership, keeps_up
from kvstore.slices.commands import Freeze, Merge, SetMembers, Thaw
from kvstore.slices.descriptor import Descriptor, MergeIntent
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.slice_time import SAME_TIME_US
from kvstore.slices.timekeeping import Timekeeping

#: How long a frozen slice waits to be absorbed, by how often it has thawed. Its requests wait too.
_PATIENCE_S = (1.0, 2.0, 3.0)
#: And so many flushes more, since a merge takes about that many.
_FLUSHES = 6
#: The pause after each failed merge is twice the last, up to this.
_MAX_PAUSE_S = 3600
_ASK_TIMEOUT_S = 0.5
_MOST_DEADLINES = 20_000
#: A reading that is further than this ahead of what its leader has said is about to be overruled.
_LONGEST_WAY_US = 250_000


class AskFitness(Message, frozen=True):
    intent: MergeIntent


class Fitness(Message, frozen=True):
    #: Whether the left slice could absorb its neighbour at once.
    fit: bool


class AskMerge(Message, frozen=True):
    right: Descriptor
    right_clock_us: Natural
    #: If False, the left is asked to decline for good.
    absorb: bool
    #: The right half's time on its leader.
    right_now_us: Natural = 0


def _are_alike(left: Descriptor, right: Descriptor) -> bool:
    ids = [sorted(voter.id for voter in each.voters) for each in (left, right)]
    return ids[0] == ids[1] and left.level == right.level and not left.learners and not right.learners


def _all_stored(replica: Replica, leadership: Leadership) -> bool:
    return all(leadership.has_stored(voter) for voter in replica.raft.voters)


def _no_disk_lags(replica: Replica, leadership: Leadership) -> bool:
    """A freeze lasts until the slowest voter has flushed, while a write waits only for a majority."""
    times_s = leadership.flush_times_s
    return keeps_up(times_s[-1], times_s[replica.raft.majority - 1])


@dataclass(eq=False, repr=False)
class Merges:
    """Both leaders' parts in a merge: the right's, which leads it, and the left's, which answers."""

    _host: Host
    _peers: Peers
    _items: Items
    _replicas: Replicas
    _routes: RouteCache
    _timekeeping: Timekeeping

    def listen(self) -> None:
        self._peers.handle(AskFitness, self._tell_fitness)
        self._peers.handle(AskMerge, self._answer)

    async def begin(self, replica: Replica) -> bool:
        """Freeze `replica` if a merge looks sure to succeed.

        A failed attempt stops the right slice for a second or more, so each puts the next off for longer.
        """
        pause_s = min(1 << min(replica.thaws, 20), _MAX_PAUSE_S)
        if replica.thaws and self._host.loop.time() < replica.thawed_at + pause_s:
            return False
        right = replica.descriptor
        left = self._replicas.containing(Point(right.span.start, below=True))
        if not (left and left.serving and left.descriptor.generation >= right.born):
            return False
        left_leader = left.contact(left.raft.leader)
        if not (left_leader and _are_alike(left.descriptor, right) and self._is_fit(replica)):
            return False
        if not (left.now_us() and replica.now_us()) or self.stays_apart(replica):
            return False
        intent = MergeIntent(left.id, left.descriptor.generation)
        answer = await reply_or_none(
            self._peers.call(left_leader, AskFitness(intent), Fitness, _ASK_TIMEOUT_S)
        )
        if not (answer and answer.fit and replica.descriptor is right and self._is_fit(replica)):
            return False
        await replica.decide(Freeze(right.generation, intent))
        return True

    @if_damaged(True)
    def stays_apart(self, right: Replica) -> bool:
        """If the halves' times differ, the merge's one entry would look at every deadline of the node."""
        left = self._replicas.containing(Point(right.descriptor.span.start, below=True))
        if left is None or not right.leadership or abs(left.now_us() - right.now_us()) <= SAME_TIME_US / 2:
            return False
        return not self._items.has_deadlines_up_to(_MOST_DEADLINES)

    async def conclude(self, replica: Replica, leadership: Leadership) -> None:
        """See a frozen slice absorbed or thawed, or give up for now."""
        right, loop = replica.descriptor, self._host.loop
        edge = Point(right.span.start, below=True)
        patience_s = _PATIENCE_S[min(replica.thaws, len(_PATIENCE_S) - 1)]
        patience_s += _FLUSHES * leadership.flush_times_s[replica.raft.majority - 1]
        began_at, pause_s = loop.time(), 0.005
        while right.frozen and replica.leadership is leadership and replica.descriptor is right:
            waited_s = loop.time() - began_at
            left = route.descriptor if (route := self._routes.find(edge)) else None
            intended = right.frozen.left_generation
            if left and left.span.end == right.span.start and left.end_since <= intended < left.generation:
                if leadership.can_reconfigure:
                    await replica.decide(Thaw(right.generation))
            elif waited_s > 2 * patience_s:
                self._routes.search(edge, thorough=True)
                return
            elif waited_s > patience_s or _all_stored(replica, leadership):
                request = AskMerge(right, replica.clock_us, waited_s <= patience_s, replica.now_us())
                for voter in right.voters:
                    self._peers.send(voter, request)
            await asyncio.sleep(pause_s)
            pause_s = min(1.5 * pause_s, 0.1)

    def _is_fit(self, replica: Replica) -> bool:
        leadership = replica.leadership
        return bool(
            leadership
            and can_reshape(replica, self._routes)
            and all(map(leadership.is_caught_up, replica.raft.voters))
            and _no_disk_lags(replica, leadership)
        )

    def _tell_fitness(self, sender: Peer, request: AskFitness) -> Fitness:
        left = self._replicas.get(request.intent.left_id)
        return Fitness(
            bool(left and left.raft.generation == request.intent.left_generation and self._is_fit(left))
        )

    def _answer(self, sender: Peer, request: AskMerge) -> None:
        intent = request.right.frozen
        replica = self._replicas.get(intent.left_id) if intent else None
        if not (intent and replica):
            return
        if not (leadership := replica.leadership):
            right, leader = self._replicas.get(request.right.id), replica.contact(replica.raft.leader)
            # The two leaders may not reach each other, and the right half's keys wait for this.
            if (
                leader
                and right
                and not request.absorb
                and sender.id == right.raft.leader != self._peers.me.id
            ):
                self._peers.send(leader, request)
            return
        left = replica.descriptor
        if left.generation != intent.left_generation or not can_reshape(replica, self._routes):
            return
        if not request.absorb or not _are_alike(left, request.right) or left.level < self._peers.level:
            replica.propose(SetMembers(left.generation, left.voters, left.learners))
        elif _all_stored(replica, leadership):
            self._host.spawn(self._absorb(replica, request))

    async def _absorb(self, left: Replica, request: AskMerge) -> None:
        """A merge stamps one half's deadlines anew, so the left's time must not be behind, nor the right's
        ahead. That one is read from its replica here, so that both are of the same instant."""
        held = left.descriptor
        if not (await self._timekeeping.confirm(left) and can_reshape(left, self._routes)):
            return
        right = self._replicas.get(request.right.id)
        if left.descriptor is held and right and right.whole and right.descriptor == request.right:
            now_us = right.now_us()
            if now_us and now_us - (request.right_now_us or now_us) < _LONGEST_WAY_US:
                now_us = max(request.right_clock_us, now_us)
                state = right.known_state
                past = state.version, state.leads, state.seams
                left.propose(Merge(held.generation, request.right, now_us, state.offset_us, *past))
