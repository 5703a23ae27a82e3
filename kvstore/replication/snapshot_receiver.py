"""The member's side of a snapshot. `snapshots` has the protocol."""

from __future__ import annotations

from kvstore.keys import Span
from kvstore.peers import Peer
from kvstore.replication.machine import Intake, State
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas
from kvstore.replication.snapshots import Chunk, ChunkStored, Ending, OfferAnswered, OfferSnapshot


class SnapshotReceiver:
    """Decides whether a replica may be overwritten, and then stores the chunks."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._contents = replicas.contents
        self._settings = replicas.settings
        replicas.peers.handle(OfferSnapshot, self._consider)
        replicas.peers.handle(Chunk, self._store_chunk)

    def _consider(self, sender: Peer, offer: OfferSnapshot) -> OfferAnswered:
        descriptor = offer.descriptor
        replica = self._replicas.admit(descriptor.id, descriptor.generation, sender)
        if replica is None or not replica.raft.heed(offer.term):
            return OfferAnswered(False)
        raft = replica.raft
        # If the log here holds a split, apply it now. The snapshot will not bring the other half.
        raft.learn_committed(descriptor.made_by)
        replica.advance()
        refusal = OfferAnswered(False, None, replica.state.descriptor if replica.state else None)
        if (
            replica.ended
            or raft.leadership
            or (raft.whole and (raft.commit >= offer.base.index or raft.log.has(offer.base)))
            or raft.generation > descriptor.generation
            or self._skip_ahead(replica, offer)
        ):
            return refusal
        store = self._replicas.store
        growth = offer.size - self._contents.items.tally.measure(descriptor.span)[1]
        if growth > 0 and (1.5 * growth > store.capacity_bytes - store.used_bytes or store.room_bytes <= 0):
            self._replicas.host.counters["snapshots_refused_for_room"] += 1
            return OfferAnswered(False, out_of_room=True)
        intake = replica.state.intake if replica.state else None
        repeated = intake is not None and intake.transfer == offer.transfer
        if not repeated and not self._replicas.claim(replica, descriptor, Intake(offer.transfer, offer.term)):
            return refusal
        return OfferAnswered(True, raft.log.mark(raft.commit))

    def _skip_ahead(self, replica: Replica, offer: OfferSnapshot) -> bool:
        """Catch a frozen replica up without a snapshot, and say whether it was one.

        Its keys cannot have changed, and they must stay whole for the left neighbour to absorb.
        """
        state = replica.state
        if not (state and state.whole and state.descriptor.frozen and state.descriptor == offer.descriptor):
            return False
        self._replicas.host.counters["frozen_replicas_skipped_ahead"] += 1
        self._replicas.install(replica, State(state.descriptor, offer.base.index, state.clock_us), offer.base)
        replica.raft.acknowledge(offer.base.index)
        return True

    async def _store_chunk(self, sender: Peer, chunk: Chunk) -> ChunkStored:
        replica = self._replicas.get(chunk.slice_id)
        state = replica.state if replica else None
        if not (replica and state and (intake := state.intake)):
            return ChunkStored(False)
        if (
            (intake.transfer, intake.term) != (chunk.transfer, replica.raft.term)
            or chunk.number < intake.begun
            or chunk.number - chunk.unanswered > intake.stored
        ):
            return ChunkStored(False)
        intake.begun = chunk.number + 1
        replica.save()
        for part in chunk.parts:
            rest, kept = part.span, dict(part.rows)
            while rest is not None:
                rest = self._drop_others(part.table, rest, kept)
                if rest is not None:
                    await self._replicas.store.flushed()
                    if replica.ended or replica.state is not state or intake.begun != chunk.number + 1:
                        return ChunkStored(False)
            for key, value in part.rows:
                self._put(part.table, key, value)
        intake.stored = intake.begun
        replica.save()
        if chunk.ending and not self._finish(replica, chunk.ending):
            return ChunkStored(False)
        await self._replicas.store.flushed()
        return ChunkStored(True)

    def _finish(self, replica: Replica, ending: Ending) -> bool:
        if ending.applied.index < replica.raft.commit:
            return False
        for span, version in ending.lost_history.runs(ending.descriptor.span):
            self._contents.history.lost.advance(span, version)
        state = State(ending.descriptor, ending.applied.index, ending.clock_us)
        self._replicas.install(replica, state, ending.applied)
        replica.raft.acknowledge(ending.applied.index)
        return True

    def _drop_others(self, table: str, span: Span, kept: dict[bytes, bytes | None]) -> Span | None:
        limit, max_bytes = self._settings.chunk_rows, self._settings.chunk_bytes
        rows, rest = self._replicas.store.tables[table].scan(span, 2 * limit, 8 * max_bytes)
        for key, _ in rows:
            if key not in kept:
                self._put(table, key, None)
        return rest

    def _put(self, table: str, key: bytes, value: bytes | None) -> None:
        if table == "items":
            self._contents.items.overwrite(key, value)
        elif table == "answers":
            self._contents.answers.table.put(key, value)
        elif value is not None:
            self._contents.history.adopt(key, value)
