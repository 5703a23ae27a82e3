"""The member's side of a copy. `copying` has the protocol."""

from __future__ import annotations

import asyncio

from msgspec.structs import replace

from kvstore.contents.contents import Contents, KeyedName
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.peers import Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.copying import Chunk, ChunkStored, CopyEnd, OfferAnswered, OfferCopy, PastEnd, checksum_of
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.dropping import Dropper
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Voice
from kvstore.slices.replicas import Replicas
from kvstore.slices.state import CopyProgress, ReplicaState
from kvstore.store.store import Store

#: After this the offer is refused, and the leader makes another.
_AWAIT_WORD_S = 1.0
_MOST_CAUTION = 16.0


class CopyReceiver:
    """Decides whether a replica may be overwritten, and then stores the chunks."""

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

    def listen(self) -> None:
        self._peers.handle(OfferCopy, self._answer_offer)
        self._peers.handle(Chunk, self._answer_chunk)

    @if_damaged(OfferAnswered(False))
    async def _answer_offer(self, sender: Peer, offer: OfferCopy) -> OfferAnswered:
        give_up_at = self._host.loop.time() + _AWAIT_WORD_S
        while self._host.loop.time() < give_up_at:
            if answer := self._consider(sender, offer):
                return answer
            await asyncio.sleep(0.01)
        return OfferAnswered(False)

    async def _answer_chunk(self, sender: Peer, chunk: Chunk) -> ChunkStored:
        if chunk.checksum != checksum_of(chunk.parts, chunk.ending, chunk.past):
            self._host.counters["chunks_damaged"] += 1
            return ChunkStored(False)
        return await self._store_chunk(chunk)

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
        if not self._has_room_for(offer):
            self._host.counters["snapshots_refused_for_room"] += 1
            return OfferAnswered(False, out_of_room=True)
        copy = replica.state.copy if replica.state else None
        if copy is None or copy.transfer != offer.transfer:
            if (rivals := self._replicas.rivals(replica, descriptor)) is None:
                return refusal
            words = [self._dropper.has_word(rival, for_good=True) for rival in rivals]
            if not all([*words, not replica.whole or self._dropper.has_word(replica, for_good=False)]):
                return None
            self._begin(replica, rivals, offer)
        return OfferAnswered(True, replica.log.id_at(raft.commit))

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

    def _begin(self, replica: Replica, rivals: list[Replica], offer: OfferCopy) -> None:
        """It keeps the slice's time, in case the range must be founded anew from half a copy."""
        self._host.counters["replicas_given_up"] += replica.wants_copy
        for rival in rivals:
            self._host.counters["replicas_superseded_by_snapshot"] += 1
            self._replicas.end(rival, offer.descriptor)
        applied, copy = (
            replica.state.applied if replica.state else 0,
            CopyProgress(offer.transfer, offer.term),
        )
        state = ReplicaState(offer.descriptor, applied, offer.time_us, False, copy, offer.offset_us)
        state.wall_lead_us = self._host.wall_us() - offer.time_us if offer.time_us else 0
        self._replicas.install(replica, state)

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

    @if_damaged(ChunkStored(False))  # The leader starts again, and by then the damaged rows are gone.
    async def _store_chunk(self, chunk: Chunk) -> ChunkStored:
        replica = self._replicas.get(chunk.slice_id)
        state = replica.state if replica else None
        if not (replica and state and (copy := state.copy)) or replica.voice is Voice.SILENT:
            return ChunkStored(False)
        if (
            (copy.transfer, copy.term) != (chunk.transfer, replica.raft.term)
            or chunk.number < copy.begun
            or chunk.number - chunk.unanswered > copy.stored
        ):
            return ChunkStored(False)
        if self._store.room_bytes <= 0 and not self._votes_in(state.descriptor):
            self._host.counters["copies_that_overflowed"] += 1
            self._caution = min(2 * self._caution, _MOST_CAUTION)
            return ChunkStored(False, out_of_room=True)
        copy.begun = chunk.number + 1
        replica.save()
        for part in chunk.parts:
            if part.table == "history":
                self._contents.history.adopt(part.rows)
                continue
            keyed, rest, kept = self._contents.by_key[part.table], part.span, dict(part.rows)
            while rest is not None:
                rest = self._drop_others(part.table, state.descriptor.span, rest, kept)
                if rest is not None:
                    await self._store.checkpointed()
                    if replica.ended or replica.state is not state or copy.begun != chunk.number + 1:
                        return ChunkStored(False)
            for key, value in part.rows:
                keyed.overwrite(key, value)
        copy.stored = copy.begun
        replica.save()
        if chunk.ending and not self._finish(replica, chunk.ending, chunk.past):
            return ChunkStored(False)
        await self._store.checkpointed()
        return ChunkStored(True)

    def _finish(self, replica: Replica, ending: CopyEnd, past: PastEnd | None) -> bool:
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
            self._contents.settings.hear(past.settings)
            for span, version in past.floor.runs(ending.descriptor.span):
                self._contents.past.floor.advance(span, version)
        offered = replica.known_state
        state.offset_us = ending.offset_us
        state.wall_lead_us = offered.wall_lead_us if offered.clock_us else ending.offset_us
        self._caution = 1.0
        self._replicas.install(replica, state, ending.applied)
        replica.raft.acknowledge(ending.applied.index)
        return True

    def _drop_others(
        self, name: KeyedName, keys: Span, span: Span, kept: dict[bytes, bytes | None]
    ) -> Span | None:
        """Delete some rows of `span` that the leader does not have, and return what is left to look at."""
        rows, rest = self._contents.scan(
            name, keys, span, 2 * self._settings.chunk_rows, 8 * self._settings.chunk_bytes
        )
        for key, _ in rows:
            if key not in kept:
                self._contents.by_key[name].overwrite(key, None)
        return rest
