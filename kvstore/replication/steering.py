"""Each slice's leader takes one step at a time toward the ring's wish: split, move, merge, hand over.

A move adds a learner, promotes it once it has caught up, and only then removes the voter that it
replaces. Nothing changes while a member has been silent for less than `replace-after`.
"""

from __future__ import annotations

import asyncio
import logging
from enum import Enum

from kvstore.membership import Membership
from kvstore.peers import Message, Peer
from kvstore.replication.commands import LEAP, RaiseLevel, SetMembers, Split
from kvstore.replication.descriptor import Descriptor
from kvstore.replication.directory import Directory
from kvstore.replication.leadership import Leadership
from kvstore.replication.merges import Merges
from kvstore.replication.placement import Surveyor, Wish, wish_for
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas
from kvstore.replication.splits import can_reshape
from kvstore.ring.position import Entry

log = logging.getLogger("kvstore.slices")

_EVICTION_S = 30.0


class Evict(Message, frozen=True):
    """An operator is decommissioning this node: do not wait for it. It holds for a while, so repeat it."""

    node_id: str
    #: Remove it even if there is no other node to take its place.
    force: bool


class _Pause(Enum):
    """How long to wait before the next step, as a share of `steer_every_s`."""

    ACTED = 0.02
    WAITING = 0.25
    CONTENT = 1.0


class Steering:
    def __init__(self, replicas: Replicas, directory: Directory, membership: Membership) -> None:
        self.replicas = replicas
        self.directory = directory
        self.membership = membership
        self.surveyor = Surveyor(replicas.peers, directory, membership)
        self.merges = Merges(replicas, directory)
        self._evictions: dict[str, tuple[float, bool]] = {}
        replicas.on_elected = lambda replica, leadership: _Helm(self, replica, leadership).start()
        replicas.peers.handle(Evict, self._evict)

    def eviction(self, node_id: str) -> bool | None:
        """None if the node is not being evicted, else whether by force."""
        until, force = self._evictions.get(node_id, (0.0, False))
        return force if until > self.replicas.host.loop.time() else None

    def _evict(self, sender: Peer, evict: Evict) -> None:
        now = self.replicas.host.loop.time()
        self._evictions = {node_id: entry for node_id, entry in self._evictions.items() if entry[0] > now}
        self._evictions[evict.node_id] = now + _EVICTION_S, evict.force


class _Helm:
    """Steers one slice for one term."""

    def __init__(self, steering: Steering, replica: Replica, leadership: Leadership) -> None:
        self._steering = steering
        self._replica = replica
        self._leadership = leadership
        self._host = replica.host
        self._settings = steering.replicas.settings
        self._wish: Wish | None = None
        self._wished_at = 0.0
        #: Nodes that had no room for this slice.
        self._full: list[str] = []
        self._surveyed: tuple[Descriptor | None, float, dict[str, Entry]] = None, 0.0, {}

    def start(self) -> None:
        log.info("leading slice %x in term %d", self._replica.id, self._replica.raft.term)
        self._host.spawn(self._run())

    async def _run(self) -> None:
        while self._replica.raft.leadership is self._leadership:
            pause = await self._step()
            await asyncio.sleep(pause.value * self._settings.steer_every_s)

    async def _step(self) -> _Pause:
        replica, leadership, steering = self._replica, self._leadership, self._steering
        descriptor = replica.descriptor
        if descriptor.frozen:
            await steering.merges.conclude(replica, leadership)
        elif len(replica.raft.voters) < len(descriptor.voters):
            return await self._drop_written_off()
        elif descriptor.level < replica.peers.level and can_reshape(replica, steering.directory):
            await replica.decide(RaiseLevel(descriptor.generation, replica.peers.level))
            return _Pause.ACTED
        entries = await self._survey()
        if (
            replica.raft.leadership is not leadership
            or replica.descriptor is not descriptor
            or descriptor.frozen
        ):
            return _Pause.ACTED
        if any(peer.id not in entries and not self._is_lost(peer.id) for peer in descriptor.members):
            self._wish = None
            return _Pause.CONTENT
        wish = wish_for(descriptor.span, entries.values(), steering.membership.segments)
        now = self._surveyed[1]
        if wish != self._wish:
            self._wish, self._wished_at = wish, now
        # Waiting for the wish to stand keeps many joins at once from starting a copy for each passing ring.
        if wish is None or now - self._wished_at < self._settings.wish_stands_s:
            return _Pause.WAITING
        if not can_reshape(replica, steering.directory):
            return _Pause.WAITING
        if wish.cutters and not descriptor.learners:
            key = wish.cutters[len(wish.cutters) // 2].position.key
            await replica.decide(Split(descriptor.generation, key, steering.replicas.new_slice_id()))
            return _Pause.ACTED
        if (pause := await self._move(wish)) is not None:
            return pause
        if wish.joins_left:
            return _Pause.ACTED if await steering.merges.begin(replica) else _Pause.WAITING
        if wish.leader != replica.raft.me:
            leadership.hand_over(wish.leader)
        return _Pause.CONTENT

    async def _drop_written_off(self) -> _Pause:
        replica, descriptor = self._replica, self._replica.descriptor
        if self._leadership.can_reshape:
            voters = tuple(voter for voter in descriptor.voters if voter.id in replica.raft.voters)
            await replica.decide(SetMembers(descriptor.generation, voters, (), LEAP))
        return _Pause.WAITING

    async def _survey(self) -> dict[str, Entry]:
        descriptor, now = self._replica.descriptor, self._host.loop.time()
        surveyed, at, entries = self._surveyed
        if surveyed is not descriptor or now - at > 0.45 * self._settings.steer_every_s:
            silent = [node_id for node_id, progress in self._leadership.progress.items() if not progress.up]
            entries = await self._steering.surveyor.survey(
                self._replica.route, list(descriptor.members), silent
            )
            self._surveyed = descriptor, now, entries
        return entries

    async def _move(self, wish: Wish) -> _Pause | None:
        """Take the next step toward the wished voters, or return None if there is none to take."""
        replica, leadership = self._replica, self._leadership
        descriptor, wished = replica.descriptor, {peer.id: peer for peer in wish.voters}
        voters = tuple(wished.get(voter.id, voter) for voter in descriptor.voters)  # At their new addresses.
        learners = descriptor.learners
        missing = [peer for peer in wish.voters if not descriptor.has_member(peer.id)]
        too_many = len(voters) > self._steering.membership.segments
        unwished = [voter for voter in voters if voter.id not in wished]
        spare = [
            voter for voter in unwished if too_many or (not missing and self._is_gone_for_good(voter, wish))
        ]
        full = bool(learners) and leadership.progress[learners[0].id].out_of_room
        # A learner without room gives way to a split, after which less may be asked of it, or to another.
        if learners and (learners[0].id not in wished or (full and (wish.cutters or self._untried(missing)))):
            self._full = [*self._full[-8:], learners[0].id] if full else self._full
            learners = ()
        elif learners:
            if not leadership.is_caught_up(learners[0].id):
                return _Pause.WAITING
            voters, learners = (*voters, wished[learners[0].id]), ()
        elif spare:
            leaver = min(spare, key=lambda voter: (not self._is_lost(voter.id), voter.id == replica.raft.me))
            voters = tuple(voter for voter in voters if voter is not leaver)
            if sum(leadership.is_caught_up(voter.id) for voter in voters) <= len(voters) // 2:
                return _Pause.WAITING
            if leaver.id == replica.raft.me:
                _ = leadership.hand_over(wish.leader) or leadership.hand_over()
                return _Pause.WAITING
        elif missing:
            learners = ((self._untried(missing) or missing)[0],)
        elif voters == descriptor.voters:
            return None
        log.info(
            "slice %x is to have voters %s and learners %s",
            replica.id,
            *(",".join(peer.id for peer in peers) or "none" for peers in (voters, learners)),
        )
        await replica.decide(SetMembers(descriptor.generation, voters, learners))
        return _Pause.ACTED

    def _untried(self, peers: list[Peer]) -> list[Peer]:
        return [peer for peer in peers if peer.id not in self._full]

    def _is_gone_for_good(self, voter: Peer, wish: Wish) -> bool:
        """Whether to drop `voter` though no node can take its place. One that is only lost may come back."""
        succeeded = self._is_lost(voter.id) and any(peer.address == voter.address for peer in wish.voters)
        return succeeded or self._steering.eviction(voter.id) is True

    def _is_lost(self, node_id: str) -> bool:
        progress = self._leadership.progress.get(node_id)
        if progress is None or progress.up:
            return False
        waited = progress.silent_ticks * self._settings.tick_s >= self._settings.replace_after_s
        return waited or self._steering.eviction(node_id) is not None
