"""Each slice's leader takes one step at a time toward its target: split, move, merge, hand over."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import NamedTuple

from kvstore import periods
from kvstore.contents.contents import Contents
from kvstore.host import Host
from kvstore.membership import Membership
from kvstore.peers import Peers
from kvstore.placement.evictions import Evictions
from kvstore.placement.leading import Leading
from kvstore.placement.losses import Losses
from kvstore.placement.merges import Merges
from kvstore.placement.moves import Mover, Pause
from kvstore.placement.roles import Roles
from kvstore.placement.splits import can_reshape, split
from kvstore.placement.survey import Placed, Surveyor
from kvstore.placement.target import Target, target_for
from kvstore.raft.leadership import Leadership
from kvstore.ring.position import RingEntry
from kvstore.scheduler import repeat
from kvstore.settings import Settings
from kvstore.slices.checking import Checking
from kvstore.slices.commands import RaiseLevel
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.older.comparing import RowComparer
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.timekeeping import Timekeeping

log = logging.getLogger("kvstore.slices")

#: Time enough for nodes to take the positions that their zones ask for.
_ROUNDS_FOR_ZONES = 12


class _Survey(NamedTuple):
    descriptor: Descriptor
    at: float
    answers: dict[str, Placed]

    @property
    def entries(self) -> dict[str, RingEntry]:
        return {node_id: answer.entry for node_id, answer in self.answers.items()}


@dataclass
class _Term:
    """What a leader keeps in mind from one step to the next."""

    replica: Replica
    leadership: Leadership
    mover: Mover
    survey: _Survey | None = None
    target: Target | None = None
    target_since: float = 0.0

    @property
    def lasts(self) -> bool:
        return self.replica.leadership is self.leadership


@dataclass(eq=False, repr=False)
class Steering:
    """Runs a task for each slice that this node leads."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _membership: Membership
    _contents: Contents
    _replicas: Replicas
    _routes: RouteCache
    _surveyor: Surveyor
    _merges: Merges
    _evictions: Evictions
    _losses: Losses
    _comparer: RowComparer
    _checking: Checking
    _timekeeping: Timekeeping
    _roles: Roles
    _leading: Leading

    def take_over(self, replica: Replica, leadership: Leadership) -> None:
        log.info("leading slice %x in term %d", replica.id, replica.raft.term)
        mover = Mover(
            replica,
            leadership,
            self._settings,
            self._membership,
            self._contents,
            self._evictions,
            self._losses,
            self._comparer,
            self._checking,
            self._timekeeping,
            self._host.counters,
        )
        term = _Term(replica, leadership, mover)
        self._host.spawn(repeat(lambda: self._steer(term), periods.steer(self._settings), lambda: term.lasts))

    async def _steer(self, term: _Term) -> float:
        pause = await self._finish_unfinished(term) or await self._look_and_step(term)
        return pause.value * periods.steer(self._settings)

    async def _finish_unfinished(self, term: _Term) -> Pause | None:
        """A merge, a recovery or an upgrade that is under way comes before any target."""
        replica, descriptor = term.replica, term.replica.descriptor
        if descriptor.frozen:
            await self._merges.conclude(replica, term.leadership)
            await self._survey(term)  # However it ended, the ring's owners must hear of it.
            return Pause.ACTED
        if replica.raft.written_off:
            return await term.mover.drop_written_off()
        if descriptor.level < self._peers.level and can_reshape(replica, self._routes):
            await replica.decide(RaiseLevel(descriptor.generation, self._peers.level))
            return Pause.ACTED
        return None

    async def _look_and_step(self, term: _Term) -> Pause:
        descriptor = term.replica.descriptor
        survey = await self._survey(term)
        if not term.lasts or term.replica.descriptor is not descriptor:
            return Pause.ACTED
        if any(
            peer.id not in survey.answers and not term.mover.is_overdue(peer.id)
            for peer in descriptor.members
        ):
            term.target = None
            return Pause.CONTENT
        target = target_for(descriptor.span, survey.entries.values(), self._membership.segments)
        if target != term.target:
            term.target, term.target_since = target, survey.at
        # Waiting for the target to stand keeps many joins at once from starting a copy for each passing ring.
        if target is None or survey.at - term.target_since < self._settings.target_stands_s:
            return Pause.WAITING
        return (
            await self._step(term, target, survey)
            if can_reshape(term.replica, self._routes)
            else Pause.WAITING
        )

    async def _step(self, term: _Term, target: Target, survey: _Survey) -> Pause:
        replica = term.replica
        if target.split_points and not replica.descriptor.learners:
            await split(replica, target, self._replicas.new_slice_id())
            return Pause.ACTED
        if self._waits_for_zones(term, target, survey):
            self._host.counters["moves_put_off_for_zones"] += 1
            return Pause.WAITING
        if pause := await term.mover.step(target, survey.entries):
            return pause
        # In a ring that every node holds whole, one slice keeps batches large and transactions short.
        if self._membership.ring.totals().holders > self._membership.segments:
            others = [voter.id for voter in target.voters if voter.id != self._peers.me.id]
            if self._leading.step(
                replica, term.leadership, {each: survey.answers[each].leading for each in others}
            ):
                return Pause.WAITING
        if self._leading.is_spread(replica) or self._merges.stays_apart(replica):
            return Pause.CONTENT
        if target.merges_left:
            return Pause.ACTED if await self._merges.begin(replica) else Pause.WAITING
        if target.leader != self._peers.me.id:
            term.leadership.hand_over(target.leader)
        return Pause.CONTENT

    def _waits_for_zones(self, term: _Term, target: Target, survey: _Survey) -> bool:
        """A copy in the wrong zone is better than none, so a lost voter is not missed for long."""
        is_recent = survey.at - term.target_since <= _ROUNDS_FOR_ZONES * self._settings.steer_every_s
        lost = any(term.mover.is_overdue(voter.id) for voter in term.replica.descriptor.voters)
        if lost and not is_recent:
            return False
        if self._membership.is_reshaping and is_recent:  # The nodes are about to move.
            return True
        return term.mover.lowers_safety(target, survey.entries, self._roles.best_safety)

    async def _survey(self, term: _Term) -> _Survey:
        descriptor, now, last = term.replica.descriptor, self._host.loop.time(), term.survey
        if last and last.descriptor is descriptor and now - last.at <= 0.45 * self._settings.steer_every_s:
            return last
        silent = [node_id for node_id, progress in term.leadership.progress.items() if not progress.up]
        answers = await self._surveyor.survey(term.replica.route, list(descriptor.members), silent)
        term.survey = _Survey(descriptor, now, answers)
        return term.survey
