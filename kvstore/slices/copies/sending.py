"""Answering a member that is being copied to. Any voter sends stretches, and the leader the changes."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from itertools import islice

from kvstore.contents.contents import Contents
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.peers import Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.copies.changes import Gatherer
from kvstore.slices.copies.messages import (
    AskCatchUp,
    AskPlan,
    AskStretch,
    Changes,
    CopyRequest,
    Parcel,
    Plan,
    Stretch,
    packed,
)
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Data
from kvstore.slices.replicas import Replicas
from kvstore.slices.trails import Trails

_DECLINED = Parcel()
_STRETCHES_A_PLAN = 8
#: How long a follower waits to get as far as the plan.
_CATCH_UP_S = 0.2
#: A node reads no more than one stretch in this time, so that its part in writes goes on between them.
_REST_S = 0.003


@dataclass(eq=False, repr=False)
class CopySender:
    """It keeps nothing from one request to the next."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _contents: Contents
    _replicas: Replicas
    _trails: Trails

    def __post_init__(self) -> None:
        self._turn = asyncio.Lock()

    def listen(self) -> None:
        self._peers.handle(AskPlan, self._plan)
        self._peers.handle(AskStretch, self._stretch)
        self._peers.handle(AskCatchUp, self._changes)

    def _source(self, ask: CopyRequest) -> Replica | None:
        replica = self._replicas.get(ask.slice_id)
        if replica is None or replica.data is not Data.WHOLE or replica.retired:
            return None
        return replica if (replica.raft.term, replica.raft.generation) == (ask.term, ask.generation) else None

    async def _has_reached(self, ask: AskPlan) -> bool:
        give_up_at = self._host.loop.time() + _CATCH_UP_S
        while (replica := self._source(ask)) and self._host.loop.time() < give_up_at:
            if replica.known_state.applied >= ask.applied:
                return ask.table in self._contents.tallies
            await asyncio.sleep(0.005)
        return False

    async def _plan(self, sender: Peer, ask: AskPlan) -> Parcel:
        if not (await self._has_reached(ask) and (replica := self._source(ask))):
            return _DECLINED
        tally = self._contents.tallies[ask.table]
        stretches = list(islice(tally.stretches(ask.rows), _STRETCHES_A_PLAN))
        state, floor = replica.known_state, self._contents.past.floor.within(replica.descriptor.span)
        return await self._send(replica, Plan(state.last_entry, state.version, floor, stretches))

    @if_damaged(_DECLINED)
    async def _stretch(self, sender: Peer, ask: AskStretch) -> Parcel:
        if not await self._has_reached(ask):
            return _DECLINED
        await self._contents.fetch_runs(ask.table, ask.rows)
        await self._turn.acquire()
        self._host.later(_REST_S, self._turn.release)
        if (replica := self._source(ask)) is None or (state := replica.known_state).applied < ask.applied:
            return _DECLINED
        span = state.descriptor.span
        rows, rest = self._contents.read_runs(ask.table, span, ask.rows)
        self._host.counters["stretches_sent_as_follower"] += not replica.leadership
        return await self._send(
            replica,
            Stretch(state.last_entry, state.version, self._contents.past.floor.within(span), rows, rest),
        )

    @if_damaged(_DECLINED)
    async def _changes(self, sender: Peer, ask: AskCatchUp) -> Parcel:
        if replica := self._source(ask):
            # A new leader may be unable to commit anything before this very copy has ended.
            replica.learn_committed(ask.reached.applied)
        replica = self._source(ask)
        leadership = replica.leadership if replica else None
        progress = leadership.progress.get(sender.id) if leadership else None
        if not (replica and progress):
            return _DECLINED
        progress.resumes_after = ask.needs_log_after or replica.known_state.applied

        def lasts() -> bool:
            return self._source(ask) is replica and replica.leadership is leadership

        if (changes := await Gatherer(self._settings, self._contents, replica, ask, lasts).gather()) is None:
            return _DECLINED
        self._host.counters["snapshots_sent"] += changes.ending is not None
        return await self._send(replica, changes)

    async def _send(self, replica: Replica, answer: Plan | Stretch | Changes) -> Parcel:
        """`answer` must be of this instant."""
        if not await self._trails.confirm(replica):
            return _DECLINED
        parcel = packed(answer)
        self._host.counters["snapshot_bytes_sent"] += len(parcel.body)
        return parcel
