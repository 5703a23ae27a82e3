"""The member's side of a copy. `copying` has the protocol."""

from __future__ import annotations

from msgspec.structs import replace

from kvstore.contents.contents import Contents, KeyedTable
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.peers import Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.copying import Chunk, ChunkStored, CopyEnd, OfferAnswered, OfferCopy, checksum_of
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.state import CopyProgress, ReplicaState
from kvstore.store.checksums import Damaged
from kvstore.store.store import Store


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
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._store = store
        self._contents = contents
        self._replicas = replicas

    def listen(self) -> None:
        self._peers.handle(OfferCopy, self._answer_offer)
        self._peers.handle(Chunk, self._answer_chunk)

    def _answer_offer(self, sender: Peer, offer: OfferCopy) -> OfferAnswered:
        try:
            return self._consider(sender, offer)
        except Damaged:
            return OfferAnswered(False)

    async def _answer_chunk(self, sender: Peer, chunk: Chunk) -> ChunkStored:
        if chunk.checksum != checksum_of(chunk.parts, chunk.ending):
            self._host.counters["chunks_damaged"] += 1
            return ChunkStored(False)
        try:
            return await self._store_chunk(chunk)
        except Damaged:  # The leader starts again, and by then the damaged rows are gone.
            return ChunkStored(False)

    def _consider(self, sender: Peer, offer: OfferCopy) -> OfferAnswered:
        descriptor = offer.descriptor
        replica = self._replicas.admit(descriptor.id, descriptor.generation, sender)
        if replica is None or not replica.raft.heed(offer.term) or replica.raft.awaits_vouching:
            return OfferAnswered(False)
        raft = replica.raft
        # If the log here holds a split, apply it now. The copy will not bring the other half.
        replica.learn_committed(descriptor.made_by)
        refusal = OfferAnswered(False, None, replica.state.descriptor if replica.state else None)
        if (
            replica.ended
            or raft.leadership
            or (raft.whole and (raft.commit >= offer.base.index or replica.log.has(offer.base)))
            or raft.generation > descriptor.generation
            or self._skip_ahead(replica, offer)
        ):
            return refusal
        store = self._store
        growth = offer.size - self._contents.items.measure(descriptor.span)[1]
        if growth > 0 and (1.5 * growth > store.capacity_bytes - store.used_bytes or store.room_bytes <= 0):
            self._host.counters["snapshots_refused_for_room"] += 1
            return OfferAnswered(False, out_of_room=True)
        copy = replica.state.copy if replica.state else None
        repeated = copy is not None and copy.transfer == offer.transfer
        if not repeated and not self._replicas.claim(
            replica, descriptor, CopyProgress(offer.transfer, offer.term)
        ):
            return refusal
        return OfferAnswered(True, replica.log.id_at(raft.commit))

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

    async def _store_chunk(self, chunk: Chunk) -> ChunkStored:
        replica = self._replicas.get(chunk.slice_id)
        state = replica.state if replica else None
        if not (replica and state and (copy := state.copy)) or replica.log_damaged:
            return ChunkStored(False)
        if (
            (copy.transfer, copy.term) != (chunk.transfer, replica.raft.term)
            or chunk.number < copy.begun
            or chunk.number - chunk.unanswered > copy.stored
        ):
            return ChunkStored(False)
        copy.begun = chunk.number + 1
        replica.save()
        for part in chunk.parts:
            if part.table == "history":
                self._contents.history.adopt(part.rows)
                continue
            keyed, rest, kept = self._contents.by_key[part.table], part.span, dict(part.rows)
            while rest is not None:
                rest = self._drop_others(keyed, rest, kept)
                if rest is not None:
                    await self._store.checkpointed()
                    if replica.ended or replica.state is not state or copy.begun != chunk.number + 1:
                        return ChunkStored(False)
            for key, value in part.rows:
                keyed.overwrite(key, value)
        copy.stored = copy.begun
        replica.save()
        if chunk.ending and not self._finish(replica, chunk.ending):
            return ChunkStored(False)
        await self._store.checkpointed()
        return ChunkStored(True)

    def _finish(self, replica: Replica, ending: CopyEnd) -> bool:
        if ending.applied.index < replica.raft.commit:
            return False
        for span, version in ending.lost_history.runs(ending.descriptor.span):
            self._contents.history.lost.advance(span, version)
        for outage in ending.outages:
            self._contents.history.note_outage(outage.span, outage.after_us, outage.until_us)
        state = ReplicaState(ending.descriptor, ending.applied.index, ending.clock_us)
        state.offset_us = state.wall_lead_us = ending.offset_us
        self._replicas.install(replica, state, ending.applied)
        replica.raft.acknowledge(ending.applied.index)
        return True

    def _drop_others(self, keyed: KeyedTable, span: Span, kept: dict[bytes, bytes | None]) -> Span | None:
        """Delete some rows of `span` that the leader does not have, and return what is left to look at."""
        rows, rest = keyed.table.scan(span, 2 * self._settings.chunk_rows, 8 * self._settings.chunk_bytes)
        for key, _ in rows:
            if key not in kept:
                keyed.overwrite(key, None)
        return rest
