"""The member's word on a copy: whether its replica may be overwritten, and that it is whole again."""

from __future__ import annotations

import asyncio
from functools import partial

from msgspec.structs import replace

from kvstore.contents.contents import Contents
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING
from kvstore.peers import Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.commands import LEAP
from kvstore.slices.copies.intake import Intake
from kvstore.slices.copies.messages import CopyEnd, Ending, OfferAnswered, OfferCopy, PastEnd
from kvstore.slices.copies.pulling import Pull, Surroundings
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.dropping import Dropper
from kvstore.slices.reached import BY_VERSION, TABLES, Reached
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Data
from kvstore.slices.replicas import Replicas
from kvstore.slices.state import CopyProgress, ReplicaState
from kvstore.store.store import Store

#: After this the offer is refused, and the leader makes another.
_AWAIT_WORD_S = 1.0
_MOST_CAUTION = 16.0


class CopyReceiver:
    """Answers offers, and keeps a `Pull` going for each that it has accepted."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        peers: Peers,
        store: Store,
        contents: Contents,
        replicas: Replicas,
        dropper: Dropper,
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._store = store
        self._contents = contents
        self._replicas = replicas
        self._dropper = dropper
        #: It rises with each copy that turns out not to fit, so that the same one is not tried for ever.
        self._caution = 1.0
        intake = Intake(host, settings, contents.settings)
        self._surroundings = Surroundings(host, settings, peers, store, contents, intake)
        self._pulls: dict[Replica, Pull] = {}

    def listen(self) -> None:
        self._peers.handle(OfferCopy, self._answer_offer)

    def tick(self) -> None:
        for replica, pull in list(self._pulls.items()):
            pull.tick()
            if not pull.lasts and (replica.ended or not pull.overflowed):
                del self._pulls[replica]
                if replica.copying:
                    replica.copying = None if replica.whole else replica.copying._replace(seconds_left=None)

    def note_overflow(self) -> None:
        self._host.counters["copies_that_overflowed"] += 1
        self._caution = min(2 * self._caution, _MOST_CAUTION)

    @if_damaged(OfferAnswered(False))
    async def _answer_offer(self, sender: Peer, offer: OfferCopy) -> OfferAnswered:
        if offer.settings:
            self._contents.settings.hear(offer.settings)
        give_up_at = self._host.loop.time() + _AWAIT_WORD_S
        while self._host.loop.time() < give_up_at:
            if answer := self._consider(sender, offer):
                return answer
            await asyncio.sleep(0.01)
        return OfferAnswered(False)

    def _consider(self, sender: Peer, offer: OfferCopy) -> OfferAnswered | None:
        """None while it waits for word that the keys here may be given up."""
        descriptor = offer.descriptor
        replica = self._replicas.admit(descriptor.id, descriptor.generation, sender)
        if replica is None or not replica.raft.observe_term(offer.term) or replica.raft.awaits_readmission:
            return OfferAnswered(False)
        raft = replica.raft
        # If the log here holds a split, apply it now. The copy will not bring the other half.
        replica.learn_committed(descriptor.made_by)
        refusal = OfferAnswered(False, None, replica.state.descriptor if replica.state else None)
        if replica.ended or replica.retired or raft.leadership or raft.generation > descriptor.generation:
            return refusal
        if replica.whole and not replica.wants_copy:
            can_follow = raft.commit >= offer.base.index or replica.log.has(offer.base)
            if can_follow or self._skip_ahead(replica, offer):
                return refusal
        accepted = OfferAnswered(True, replica.log.id_at(raft.commit))
        if (pull := self._pulls.get(replica)) and pull.overflowed:
            del self._pulls[replica]
            self.note_overflow()
            self._replicas.refusals.note(descriptor.span, offer.size)
            return OfferAnswered(False, out_of_room=True, overflowed=True)
        if pull and pull.lasts and not offer.transfer and replica.descriptor == descriptor:
            pull.offered_at = self._host.loop.time()
            return accepted
        if not self._has_room_for(offer):
            self._host.counters["snapshots_refused_for_room"] += 1
            self._replicas.refusals.note(descriptor.span, offer.size)
            return OfferAnswered(False, out_of_room=True)
        copy = replica.state.copy if replica.state else None
        if copy is None or copy.transfer != offer.transfer or not offer.transfer:
            if (rivals := self._replicas.rivals(replica, descriptor)) is None:
                return refusal
            words = [self._dropper.has_word(rival, for_good=True) for rival in rivals]
            if not all([*words, not replica.whole or self._dropper.has_word(replica, for_good=False)]):
                return None
            self._begin(replica, rivals, offer, sender)
        return accepted

    def _has_room_for(self, offer: OfferCopy) -> bool:
        """A learner must also have room for its log and history, since a full voter stops all puts."""
        store, items, span = self._store, self._contents.items, offer.descriptor.span
        growth = max(
            1.5 * (offer.size - items.measure(span)[1]), offer.disk_bytes - items.tally.disk_bytes(span)
        )
        if growth <= 0:
            return True
        if not self._votes_in(offer.descriptor):
            spare = min(self._settings.history_bytes + self._settings.log_bytes, store.capacity_bytes // 5)
            growth = self._caution * growth + spare
        return growth <= store.capacity_bytes - store.used_bytes and store.room_bytes > 0

    def _votes_in(self, descriptor: Descriptor) -> bool:
        return any(voter.id == self._peers.me.id for voter in descriptor.voters)

    def _begin(self, replica: Replica, rivals: list[Replica], offer: OfferCopy, leader: Peer) -> None:
        """It keeps the slice's time, in case the range must be founded anew from half a copy."""
        self._host.counters["replicas_given_up"] += replica.wants_copy
        for rival in rivals:
            self._host.counters["replicas_superseded_by_snapshot"] += 1
            self._replicas.end(rival, offer.descriptor)
        reached = None if offer.transfer else self._still_reached(replica, offer)
        copy = CopyProgress(offer.transfer, offer.term, reached=reached)
        state = ReplicaState(offer.descriptor, 0, offer.time_us, False, copy, offer.offset_us)
        if former := replica.state:
            state.applied, state.last_version = former.applied, former.last_version
        state.wall_lead_us = self._host.wall_us() - offer.time_us if offer.time_us else 0
        self._replicas.install(replica, state)
        if pull := self._pulls.pop(replica, None):
            pull.stop()
        if reached:
            self._pulls[replica] = Pull(
                self._surroundings, replica, reached, leader, partial(self._end, replica)
            )

    def _still_reached(self, replica: Replica, offer: OfferCopy) -> Reached:
        """What it has from the copy so far, or from being whole. A recovery's leap of the term voids that."""
        state, by_key, span = replica.state, self._contents.by_key, offer.descriptor.span
        if state and state.copy and state.copy.reached and offer.term - state.copy.term < LEAP // 2:
            reached = state.copy.reached.copy()
            self._host.counters["copies_resumed"] += 1
            self._host.counters["copies_narrowed"] += not span.covers(state.descriptor.span)
        elif (
            state
            and replica.data is Data.WHOLE
            and state.keeps_past
            and offer.term - state.applied_term < LEAP // 2
        ):
            reached = Reached(applied=state.last_entry)
            for name in TABLES:
                reached.tables[name].advance(
                    EVERYTHING, state.version if name in BY_VERSION else state.applied
                )
            self._host.counters["copies_of_the_changes_alone"] += 1
        else:
            return Reached()
        for name in TABLES:
            kept = by_key[name].rows_of(span & state.descriptor.span)
            reached.tables[name] = reached.tables[name].within(kept)
        if not state.descriptor.span.covers(span):  # The rows of the new keys lie all over the index.
            reached.tables["changes"].clear(EVERYTHING)
        return reached

    def _end(self, replica: Replica, ending: Ending) -> bool:
        return self.finish(replica, ending.copy, ending.past)

    def _skip_ahead(self, replica: Replica, offer: OfferCopy) -> bool:
        """Catch a frozen replica up without a copy, and say whether it was one.

        Its keys cannot have changed, and they must stay whole for the left neighbour to absorb.
        """
        state = replica.state
        if not (state and state.whole and state.descriptor.frozen and state.descriptor == offer.descriptor):
            return False
        self._host.counters["frozen_replicas_skipped_ahead"] += 1
        self._replicas.install(replica, replace(state, applied=offer.base.index), offer.base)
        replica.raft.acknowledge(offer.base.index)
        return True

    def finish(self, replica: Replica, ending: CopyEnd, past: PastEnd | None) -> bool:
        if ending.applied.index < replica.raft.commit:
            return False
        for span, version in ending.lost_history.runs(ending.descriptor.span):
            self._contents.history.lost.advance(span, version)
        for outage in ending.outages:
            self._contents.history.note_outage(outage, past is not None and outage in past.undoings)
        state = ReplicaState(ending.descriptor, ending.applied.index, ending.clock_us)
        self._contents.past.floor.clear(ending.descriptor.span)
        if past:
            state.last_version, state.leads, state.seams = past.version, past.leads, past.seams
            state.trail = past.trail
            self._contents.settings.hear(past.settings, past.shards)
            for span, version in past.floor.runs(ending.descriptor.span):
                self._contents.past.floor.advance(span, version)
        offered = replica.known_state
        if offered.copy and offered.copy.reached:
            state.has_strays = True
            for span, version in offered.copy.reached.floor.runs(ending.descriptor.span):
                if version > self._contents.past.floor.lowest(span):
                    self._contents.history.raise_floor(span, version)
        state.offset_us = ending.offset_us
        state.wall_lead_us = offered.wall_lead_us if offered.clock_us else ending.offset_us
        self._caution, replica.copying = 1.0, None
        self._replicas.install(replica, state, ending.applied)
        replica.raft.acknowledge(ending.applied.index)
        return True
