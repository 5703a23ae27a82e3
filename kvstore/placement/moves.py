"""Moving a slice to its target's voters, one change of members at a time.

1. Add the new node as a learner. It gets a copy, and then the log.
2. Promote it once it has caught up.
3. Remove the voter that it replaces, if a majority of the rest have caught up. A leader first hands over.

An overdue voter is replaced in just the same way. It is only dropped without a replacement if a new node has
taken its address, or if an operator forces it out.

A target that would leave the slice less safe against the loss of a zone is not followed, since the nodes are
then still on their way to their zones' segments. Of the voters that could go, one goes whose zone has most.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum

from kvstore.contents.contents import Contents
from kvstore.damage import if_damaged
from kvstore.membership import Membership
from kvstore.peers import Peer
from kvstore.placement.evictions import Evictions
from kvstore.placement.losses import Losses
from kvstore.placement.target import Target
from kvstore.placement.zones import safety, zone_of
from kvstore.raft.leadership import Leadership
from kvstore.ring.position import RingEntry
from kvstore.settings import Settings
from kvstore.slices.checking import Checking
from kvstore.slices.commands import LEAP, SetMembers
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.older.comparing import RowComparer
from kvstore.slices.replica import Replica
from kvstore.slices.timekeeping import Timekeeping

log = logging.getLogger("kvstore.slices")


class Pause(Enum):
    """How long a leader waits before its next step, as a share of `steer_every_s`."""

    ACTED = 0.02
    WAITING = 0.25
    CONTENT = 1.0


@dataclass(eq=False, repr=False)
class Mover:
    """Changes the members of one slice, for one term."""

    _replica: Replica
    _leadership: Leadership
    _settings: Settings
    _membership: Membership
    _contents: Contents
    _evictions: Evictions
    _losses: Losses
    _comparer: RowComparer
    _checking: Checking
    _timekeeping: Timekeeping
    _counters: Counter[str]
    #: Nodes that had no room for this slice.
    _full: list[str] = field(default_factory=list)

    def is_overdue(self, node_id: str) -> bool:
        """Whether this member is silent, and is no longer waited for."""
        progress = self._leadership.progress.get(node_id)
        if progress is None or progress.up:
            return False
        waited = progress.silent_ticks * self._settings.tick_s >= self._settings.replace_after_s
        return waited or self._evictions.is_evicted(node_id)

    def lowers_safety(self, target: Target, entries: Mapping[str, RingEntry], best_safety: int) -> bool:
        """A voter that is going may be the last of its zone. The best that is left then has to do."""
        voters = self._replica.descriptor.voters
        least = self._safety(voters, entries)
        if not all(voter.id in entries and entries[voter.id].takes_slices for voter in voters):
            least = min(least, best_safety, len(target.voters) - 1)
        return self._safety(target.voters, entries) < least

    async def step(self, target: Target, entries: Mapping[str, RingEntry]) -> Pause | None:
        """Take the next step toward the target's voters, or return None if there is none to take."""
        descriptor, wanted = self._replica.descriptor, {peer.id: peer for peer in target.voters}
        voters = tuple(wanted.get(voter.id, voter) for voter in descriptor.voters)  # At their new addresses.
        missing = [peer for peer in target.voters if not descriptor.has_member(peer.id)]
        missing.sort(key=lambda peer: -self._safety((*voters, peer), entries))
        if descriptor.learners:
            learner = descriptor.learners[0]
            progress, caught_up = (
                self._leadership.progress[learner.id],
                self._leadership.is_caught_up(learner.id),
            )
            # One that has filled up must give its keys back. With a vote, it would stop the slice's puts.
            filled = progress.overflowed or (
                caught_up and progress.room_bytes <= 0 < self._leadership.room_bytes()
            )
            full = filled or progress.out_of_room
            # One without room gives way to a split, after which less may be asked of it; to another; or to
            # the removal of a voter that a lower count has made spare.
            has_spare = len(voters) > self._membership.segments
            if (
                learner.id not in wanted
                or filled
                or (full and (target.split_points or self._untried(missing) or has_spare))
            ):
                self._full = [*self._full[-8:], learner.id] if full else self._full
                return await self._set_members(voters)
            if not caught_up:
                return Pause.WAITING
            await self._comparer.check_a_copy(self._replica)
            if not (await self._timekeeping.tell(self._replica, learner) and self._still_has(descriptor)):
                return Pause.ACTED
            return await self._set_members((*voters, wanted[learner.id]))
        spare = [
            voter
            for voter in voters
            if voter.id not in wanted
            and (
                len(voters) > self._membership.segments
                or (not missing and self._is_gone_for_good(voter, target))
            )
        ]
        if spare:
            return await self._remove_one_of(spare, voters, target, entries)
        if missing:
            return await self._set_members(voters, ((self._untried(missing) or missing)[0],))
        return None if voters == descriptor.voters else await self._set_members(voters)

    async def drop_written_off(self) -> Pause:
        """The end of a recovery. The leap outranks whatever the lost voters decided."""
        replica, descriptor = self._replica, self._replica.descriptor
        if self._leadership.can_reconfigure and replica.now_us():  # Its outage must be on record first.
            voters = tuple(voter for voter in descriptor.voters if voter.id in replica.raft.voters)
            for voter in descriptor.voters:
                if voter not in voters:
                    self._losses.announce(voter, voters)
            missed = max(0, replica.proof.generation - descriptor.generation) if replica.proof else 0
            await replica.decide(SetMembers(descriptor.generation, voters, (), missed + LEAP))
        return Pause.WAITING

    async def _remove_one_of(
        self, spare: list[Peer], voters: tuple[Peer, ...], target: Target, entries: Mapping[str, RingEntry]
    ) -> Pause:
        leadership, me = self._leadership, self._replica.raft.me
        safety_without = {
            one: self._safety([each for each in voters if each != one], entries) for one in spare
        }
        leaver = min(spare, key=lambda one: (not self.is_overdue(one.id), -safety_without[one], one.id == me))
        rest = tuple(voter for voter in voters if voter is not leaver)
        if sum(leadership.is_caught_up(voter.id) for voter in rest) <= len(rest) // 2:
            return Pause.WAITING
        if leaver.id == me:
            _ = leadership.hand_over(target.leader) or leadership.hand_over()
            return Pause.WAITING
        descriptor = self._replica.descriptor
        may_shrink = self._contents.settings.newest.replicas and len(rest) >= self._membership.segments
        if may_shrink and leadership.progress[leaver.id].up and not await self._is_sound():
            return Pause.CONTENT
        if not (await self._timekeeping.confirm(self._replica) and self._still_has(descriptor)):
            return Pause.WAITING
        self._counters["overdue_voters_removed"] += self.is_overdue(leaver.id)
        if not (leadership.progress[leaver.id].up or self._evictions.is_evicted(leaver.id)):
            self._losses.announce(leaver, rest)
        return await self._set_members(rest)

    @if_damaged(False)
    async def _is_sound(self) -> bool:
        """With fewer replicas, no fresh copy takes the leaver's place, and it may have the last good row.

        So the leader, which stays, reads all of its own, and compares them with the others'.
        """
        await self._contents.check(self._replica.descriptor.span)
        differences = self._counters["differences_found"]
        problems = await self._checking.compare(self._replica, 0)
        return problems == [] and differences == self._counters["differences_found"]

    async def _set_members(self, voters: tuple[Peer, ...], learners: tuple[Peer, ...] = ()) -> Pause:
        replica = self._replica
        names = (",".join(peer.id for peer in peers) or "none" for peers in (voters, learners))
        log.info("slice %x is to have voters %s and learners %s", replica.id, *names)
        await replica.decide(SetMembers(replica.descriptor.generation, voters, learners))
        return Pause.ACTED

    def _still_has(self, descriptor: Descriptor) -> bool:
        leads = self._replica.leadership is self._leadership
        return leads and self._replica.descriptor is descriptor and self._leadership.can_reconfigure

    def _safety(self, voters: Iterable[Peer], entries: Mapping[str, RingEntry]) -> int:
        """A silent voter's zone is unknown, and is taken to be its own."""
        zones = [zone_of(entries[voter.id]) if voter.id in entries else f"#{voter.id}" for voter in voters]
        return safety(zones, self._membership.segments)

    def _untried(self, peers: list[Peer]) -> list[Peer]:
        return [peer for peer in peers if peer.id not in self._full]

    def _is_gone_for_good(self, voter: Peer, target: Target) -> bool:
        """Whether to drop `voter` though no node can take its place. One that is overdue may come back."""
        succeeded = self.is_overdue(voter.id) and any(peer.address == voter.address for peer in target.voters)
        return succeeded or self._evictions.is_forced_out(voter.id)
