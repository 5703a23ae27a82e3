"""Copying a slice to a member that the log can no longer catch up.

The leader holds no read transaction and no copy. It walks the live tables a chunk at a time, notes
the keys that change behind it, and sends those again. The chunk that leaves nothing to send is true
of the leader's state at that instant, and names the log entry to go on from. So the log need not be
kept for the length of the transfer.

The receiver overwrites its rows in place. It is marked not whole before the first of them changes
and whole with the last, so after a crash in between it serves nothing and is sent another snapshot.
"""

from __future__ import annotations

import asyncio
import logging
import math
from collections.abc import Callable
from typing import ClassVar, Literal

import msgspec

from kvstore.contents.answers import labels_of
from kvstore.contents.frontier import Frontier
from kvstore.contents.history import labels_through
from kvstore.host import Lane
from kvstore.keys import Natural, Span
from kvstore.peers import Message, Peer, Unreachable
from kvstore.replication.descriptor import Descriptor, Mark, Route
from kvstore.replication.leadership import Leadership
from kvstore.replication.machine import State
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas
from kvstore.store import Table

log = logging.getLogger("kvstore.slices")

_MAX_OUTGOING = 2
_MAX_CHANGED_KEYS = 200_000
_RETRY_S = 0.3
_CHUNK_TIMEOUT_S = 30.0


class OfferSnapshot(Message, frozen=True):
    transfer: int
    term: Natural
    descriptor: Descriptor
    #: The leader's log goes on from here.
    base: Mark
    size: int


class OfferAnswered(Message, frozen=True):
    accepted: bool
    #: What the member knows, in case the leader is the one that is behind.
    committed: Mark | None = None
    descriptor: Descriptor | None = None
    out_of_room: bool = False


class Part(msgspec.Struct, frozen=True, array_like=True, gc=False):
    table: Literal["items", "answers", "history"]
    #: A value of None deletes.
    rows: list[tuple[bytes, bytes | None]]
    #: If given, these rows are all that this span of the table holds.
    span: Span | None = None


class Ending(msgspec.Struct, frozen=True, array_like=True, gc=False):
    descriptor: Descriptor
    applied: Mark
    clock_us: Natural
    lost_history: Frontier


class Chunk(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA
    slice_id: Natural
    transfer: int
    number: int
    parts: list[Part]
    ending: Ending | None


class ChunkStored(Message, frozen=True):
    stored: bool


class _Walk:
    """One table's share of a snapshot: the rows not reached yet, and the keys changed behind those."""

    def __init__(self, name: Literal["items", "answers"], table: Table, span: Span) -> None:
        self.table = table
        self.changed: dict[bytes, None] = {}
        self._name = name
        self._span = span
        self._rest: Span | None = span

    @property
    def finished(self) -> bool:
        return self._rest is None and not self.changed

    def tap(self, key: bytes) -> None:
        if key in self._span and (self._rest is None or key < self._rest.start):
            self.changed[key] = None

    def take(self, limit: int, max_bytes: int) -> list[Part]:
        again: list[tuple[bytes, bytes | None]] = []
        size = 0
        for key in self.changed:
            if len(again) >= limit or size >= max_bytes:
                break
            again.append((key, value := self.table.get(key)))
            size += len(key) + len(value or b"")
        for key, _ in again:
            del self.changed[key]
        parts = [Part(self._name, again)]
        if (span := self._rest) is not None:
            rows, self._rest = self.table.scan(span, limit, max_bytes)
            parts.append(
                Part(self._name, list(rows), Span(span.start, self._rest.start) if self._rest else span)
            )
        return parts


class Snapshots:
    def __init__(self, replicas: Replicas, learn: Callable[[Route], None]) -> None:
        self._replicas = replicas
        self._learn = learn
        self._host = replicas.host
        self._contents = replicas.contents
        self._settings = replicas.settings
        self._outgoing: dict[tuple[int, str], asyncio.Task[None]] = {}
        #: For a slice: the transfer that may write to it, its term and next chunk, and the replica's epoch.
        self._incoming: dict[int, tuple[int, int, int, int]] = {}
        replicas.peers.handle(OfferSnapshot, self._consider)
        replicas.peers.handle(Chunk, self._store_chunk)

    def tick(self) -> None:
        for (slice_id, node_id), task in list(self._outgoing.items()):
            replica = self._replicas.get(slice_id)
            leadership = replica.raft.leadership if replica else None
            progress = leadership.progress.get(node_id) if leadership else None
            if task.done() or progress is None or not progress.up:
                task.cancel()
                del self._outgoing[slice_id, node_id]
        for slice_id in [slice_id for slice_id in self._incoming if self._replicas.get(slice_id) is None]:
            del self._incoming[slice_id]
        wanting = [
            (progress, replica, leadership, member)
            for replica in self._replicas
            if (leadership := replica.raft.leadership)
            for member in replica.descriptor.members
            if (progress := leadership.progress.get(member.id)) and progress.needs_snapshot and progress.up
        ]
        # Taking turns keeps a member that always refuses from starving the others.
        for progress, replica, leadership, member in sorted(wanting, key=lambda each: each[0].offered_at):
            if (replica.id, member.id) not in self._outgoing and len(self._outgoing) < _MAX_OUTGOING:
                progress.offered_at = self._host.loop.time()
                self._outgoing[replica.id, member.id] = self._host.spawn(
                    self._send(replica, leadership, member)
                )

    async def _send(self, replica: Replica, leadership: Leadership, member: Peer) -> None:
        try:
            if replica.raft.leadership is leadership and (
                transfer := await self._offer(replica, leadership, member)
            ):
                await self._stream(replica, leadership, member, transfer)
        except Unreachable:
            self._host.counters["snapshots_broken"] += 1
        await asyncio.sleep(_RETRY_S)

    async def _offer(self, replica: Replica, leadership: Leadership, member: Peer) -> OfferSnapshot | None:
        raft, descriptor = replica.raft, replica.descriptor
        size = self._contents.items.tally.measure(descriptor.span)[1]
        offer = OfferSnapshot(self._host.random.getrandbits(62), raft.term, descriptor, raft.log.base, size)
        answer = await replica.peers.call(member, offer, OfferAnswered, 1.0)
        if progress := leadership.progress.get(member.id):
            if answer.out_of_room and not progress.out_of_room:
                log.warning("%s has no room for slice %x, of %d bytes", member.address, replica.id, size)
            progress.out_of_room = answer.out_of_room
        if answer.committed:
            raft.learn_committed(answer.committed)
            replica.advance()
        if answer.descriptor:
            self._learn(Route(answer.descriptor))
        return offer if answer.accepted else None

    async def _stream(
        self, replica: Replica, leadership: Leadership, member: Peer, offer: OfferSnapshot
    ) -> None:
        contents, span = self._contents, offer.descriptor.span
        limit, max_bytes = self._settings.chunk_rows, self._settings.chunk_bytes
        walks = [
            _Walk("items", contents.items.table, span),
            _Walk("answers", contents.answers.table, labels_of(span)),
        ]
        history_from = labels_through(0, 0).start
        for walk in walks:
            walk.table.taps.append(walk.tap)
        try:
            number, ending = 0, None
            budget, overtime = 2 * (offer.size + contents.history.size) + 8 * max_bytes, 0
            while ending is None:
                state = replica.known_state
                if replica.raft.leadership is not leadership or state.descriptor != offer.descriptor:
                    return
                parts = [part for walk in walks for part in walk.take(limit, max_bytes // 2)]
                # This slice's history grows only at its end, so it needs no tap.
                labels = Span(history_from, labels_through(0, state.clock_us).end)
                rows, rest = contents.history.table.scan(labels, limit, max_bytes)
                parts.append(Part("history", list(contents.history.excerpt(rows, span))))
                history_from = rest.start if rest else labels.end or b""
                if rest is None and all(walk.finished for walk in walks):
                    applied = replica.raft.log.mark(state.applied)
                    ending = Ending(
                        state.descriptor, applied, state.clock_us, contents.history.lost.within(span)
                    )
                size = sum(len(key) + len(value or b"") for part in parts for key, value in part.rows)
                self._host.counters["snapshot_bytes_sent"] += size
                # Writers that outrun the copy are let in between ever more chunks, until it gains on them.
                budget -= size
                overtime += budget < 0
                crowded = sum(len(walk.changed) for walk in walks) > _MAX_CHANGED_KEYS
                leadership.hold_writes(member.id, crowded or math.isqrt(overtime) ** 2 != overtime)
                chunk = Chunk(replica.id, offer.transfer, number, parts, ending)
                # A chunk that is lost shows as a timeout, so allow a small one little time.
                timeout_s = min(_CHUNK_TIMEOUT_S, 3 + size / 50_000)
                if not (await replica.peers.call(member, chunk, ChunkStored, timeout_s)).stored:
                    return
                number += 1
            self._host.counters["snapshots_sent"] += 1
        finally:
            leadership.hold_writes(member.id, False)
            for walk in walks:
                walk.table.taps = [tap for tap in walk.table.taps if tap != walk.tap]

    def _consider(self, sender: Peer, offer: OfferSnapshot) -> OfferAnswered:
        descriptor = offer.descriptor
        replica = self._replicas.admit(descriptor.id, descriptor.generation, sender)
        if replica is None or not replica.raft.heed(offer.term):
            return OfferAnswered(False)
        raft = replica.raft
        # If the log here holds a split, apply it now. The snapshot will not bring the other half.
        raft.learn_committed(descriptor.made_by)
        replica.advance()
        store = self._replicas.store
        growth = offer.size - self._contents.items.tally.measure(descriptor.span)[1]
        if growth > 0 and (1.5 * growth > store.capacity_bytes - store.used_bytes or store.room_bytes <= 0):
            return OfferAnswered(False, out_of_room=True)
        if (
            replica.ended
            or raft.leadership
            or (raft.whole and (raft.commit >= offer.base.index or raft.log.has(offer.base)))
            or raft.generation > descriptor.generation
            or not self._replicas.claim(replica, descriptor)
        ):
            return OfferAnswered(False, None, replica.state.descriptor if replica.state else None)
        self._incoming[replica.id] = offer.transfer, offer.term, 0, replica.epoch
        return OfferAnswered(True, raft.log.mark(raft.commit))

    async def _store_chunk(self, sender: Peer, chunk: Chunk) -> ChunkStored:
        replica = self._replicas.get(chunk.slice_id)
        if replica is None:
            return ChunkStored(False)
        raft = replica.raft
        if self._incoming.get(replica.id) != (chunk.transfer, raft.term, chunk.number, replica.epoch):
            return ChunkStored(False)
        self._incoming[replica.id] = turn = chunk.transfer, raft.term, chunk.number + 1, replica.epoch
        for part in chunk.parts:
            rest, kept = part.span, dict(part.rows)
            while rest is not None:
                rest = self._drop_others(part.table, rest, kept)
                if rest is not None:
                    await self._replicas.store.flushed()
                    if self._incoming.get(replica.id) != turn or replica.epoch != turn[-1]:
                        return ChunkStored(False)
            for key, value in part.rows:
                self._put(part.table, key, value)
        if ending := chunk.ending:
            if ending.applied.index < raft.commit:
                return ChunkStored(False)
            for span, version in ending.lost_history.runs(ending.descriptor.span):
                self._contents.history.lost.advance(span, version)
            state = State(ending.descriptor, ending.applied.index, ending.clock_us)
            self._replicas.install(replica, state, ending.applied)
            raft.acknowledge(ending.applied.index)
        await self._replicas.store.flushed()
        return ChunkStored(True)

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
