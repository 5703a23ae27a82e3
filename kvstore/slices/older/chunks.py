"""The member's side of a copy that its leader pushes. `copying` has the protocol."""

from __future__ import annotations

from dataclasses import dataclass

from kvstore.contents.contents import Contents, KeyedName
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.peers import Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.copies.receiving import CopyReceiver
from kvstore.slices.older.copying import Chunk, ChunkStored, checksum_of
from kvstore.slices.replica_states import Voice
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store


@dataclass(eq=False, repr=False)
class ChunkReceiver:
    """Stores the chunks of a copy that `CopyReceiver` has accepted."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _store: Store
    _contents: Contents
    _replicas: Replicas
    _receiver: CopyReceiver

    def listen(self) -> None:
        self._peers.handle(Chunk, self._answer_chunk)

    async def _answer_chunk(self, sender: Peer, chunk: Chunk) -> ChunkStored:
        if chunk.checksum != checksum_of(chunk.parts, chunk.ending, chunk.past):
            self._host.counters["chunks_damaged"] += 1
            return ChunkStored(False)
        return await self._store_chunk(chunk)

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
        if self._store.room_bytes <= 0 and replica.raft.me not in replica.raft.voters:
            self._receiver.note_overflow()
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
        if chunk.ending and not self._receiver.finish(replica, chunk.ending, chunk.past):
            return ChunkStored(False)
        await self._store.checkpointed()
        return ChunkStored(True)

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
