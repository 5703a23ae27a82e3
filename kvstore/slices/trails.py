"""Making sure that a replica has not built on a write that its disk has lost, before it gives rows to others.

A tally shows such a loss only in the run of that key. By the time that this is read, the replica may have
kept the wrong old value in its past, or judged a transaction otherwise than its peers, and those rows look
sound. But each replica sums up all that its entries have replaced and written, in its *trail*. One wrong step
changes that for good, so two replicas with the same trail at one entry have computed the same.

    sender          AskTrail   mine is this at this entry
    another voter   TrailIs    whether its own agrees

If they differ, both read all their rows at once, and the one that has lost a write finds out. In case that
neither has, the leader also compares all replicas.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakKeyDictionary

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import Natural
from kvstore.peers import Message, Peer, Peers, reply_or_none
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.scrubbing import Scrubber
from kvstore.store.store import Store

_CATCH_UP_S = 1.0
_ASK_TIMEOUT_S = 3.0


class AskTrail(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    slice_id: Natural
    index: Natural
    trail: int


class TrailIs(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: None if it cannot say.
    agrees: bool | None


@dataclass(eq=False, repr=False)
class Trails:
    """Both sides of `AskTrail`."""

    _host: Host
    _peers: Peers
    _store: Store
    _replicas: Replicas
    _scrubber: Scrubber
    #: Those that have differed from another, and their revision then.
    _doubted: WeakKeyDictionary[Replica, int] = field(default_factory=WeakKeyDictionary)

    def listen(self) -> None:
        self._peers.handle(AskTrail, self._answer)

    def agrees(self, replica: Replica, index: int, trail: int) -> bool | None:
        if (own := replica.digests.trail_at(replica.known_state, index)) is not None and own != trail:
            self._doubt(replica)
        return None if own is None else own == trail

    async def confirm(self, replica: Replica) -> bool:
        """Whether the rows that it has at this instant may be given out.

        A follower needs its leader's word, and a leader that of any other voter that is fit. If there is
        none, or they differ though the leader's rows have all been found sound since, there is no better
        source.
        """
        state, leadership, me = replica.known_state, replica.leadership, self._peers.me.id
        ask = AskTrail(replica.id, state.applied, state.trail)
        if leadership:
            fit = [
                name for name, each in leadership.progress.items() if each.responsive and not each.needs_copy
            ]
            others = [voter for voter in state.descriptor.voters if voter.id in fit]
        else:
            others = [voter for voter in state.descriptor.voters if voter.id == replica.raft.leader != me]
        calls = [self._peers.call(other, ask, TrailIs, _ASK_TIMEOUT_S) for other in others]
        differs = False
        for call in calls:
            if (told := await reply_or_none(call)) and told.agrees:
                return True
            differs |= bool(told and told.agrees is False)
        if differs:
            self._doubt(replica)
        is_cleared = differs and not self._scrubber.hurried and not self._store.damage
        return leadership is not None and (not others or is_cleared)

    def _doubt(self, replica: Replica) -> None:
        if self._doubted.get(replica) != replica.revision:
            self._doubted[replica] = replica.revision
            self._host.counters["differences_found"] += 1
            self._scrubber.hurry()
            replica.digests.are_doubted = True
            if replica.leadership is None:  # So the leader learns of it, if it is the one that differs.
                self._host.spawn(self.confirm(replica))

    async def _answer(self, sender: Peer, ask: AskTrail) -> TrailIs:
        give_up_at = self._host.loop.time() + _CATCH_UP_S
        while (replica := self._replicas.get(ask.slice_id)) and replica.whole:
            if replica.known_state.applied >= ask.index or self._host.loop.time() > give_up_at:
                return TrailIs(self.agrees(replica, ask.index, ask.trail))
            await asyncio.sleep(0.004)
        return TrailIs(None)
