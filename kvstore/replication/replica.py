"""This node's member of one slice: it drives Raft, applies what is committed, and answers proposers."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from enum import Enum
from typing import TYPE_CHECKING, NamedTuple

import msgspec

from kvstore.keys import Span
from kvstore.operations import Outcome
from kvstore.peers import Peer
from kvstore.replication import machine
from kvstore.replication.commands import Command, Expire, Forget, LogEntry, Merge, Reshape, Thaw, Writes
from kvstore.replication.descriptor import Descriptor, Mark, Route
from kvstore.replication.leadership import Leadership
from kvstore.replication.log import SLICE_ID, Log
from kvstore.replication.machine import State
from kvstore.replication.messages import Append, RaftMessage
from kvstore.replication.raft import Raft
from kvstore.replication.read_index import ReadIndex

if TYPE_CHECKING:
    from kvstore.replication.replicas import Replicas

# Followers hear of commits this much later, and so apply many entries at a time.
_ANNOUNCE_COMMIT_S = 0.01
_TRUNCATE_ENTRIES = 2000


class Fate(Enum):
    """What became of a proposal that has no outcomes."""

    NEVER_APPLIED = 0
    UNKNOWN = 1


class _Proposal(NamedTuple):
    mark: Mark
    give_up_at: float
    done: Callable[[list[Outcome] | Fate], None]


class Replica:
    def __init__(self, replicas: Replicas, slice_id: int, state: State | None) -> None:
        self.id = slice_id
        #: None until a split or a snapshot says what the slice is.
        self.state = state
        self.host = host = replicas.host
        self.peers = replicas.peers
        self.contents = replicas.contents
        self._replicas = replicas
        self._store = replicas.store
        self.raft = Raft(self.peers.me.id, slice_id, Log(replicas.store, slice_id), host.random, self)
        self.reads = ReadIndex(self, replicas.settings)
        #: Rises whenever the descriptor changes, the keys are overwritten, or the replica ends.
        self.epoch = 0
        self.ended = False
        self.leaderless_ticks = 0
        #: How often the slice has thawed while this replica ran, and when it last did.
        self.thaws = 0
        self.thawed_at = 0.0
        self._contacts: dict[str, Peer] = {}
        self._proposals: deque[_Proposal] = deque()
        self._stored_applied = self._storing_applied = 0
        self._replicating = self._announcing = False
        self._leadership: Leadership | None = None
        if state:
            self._take_state(state)
            self.raft.stored_generation = state.descriptor.generation
            self._stored_applied = self._storing_applied = state.applied

    @property
    def descriptor(self) -> Descriptor:
        return self.known_state.descriptor

    @property
    def known_state(self) -> State:
        if self.state is None:
            raise LookupError(f"slice {self.id:x} is not known here")
        return self.state

    @property
    def route(self) -> Route:
        return Route(self.descriptor, self.raft.leader)

    @property
    def serving(self) -> Span | None:
        """The keys that this replica can be read for, if any."""
        state = self.state
        return state.descriptor.span if state and self.raft.whole and not state.descriptor.frozen else None

    def contact(self, node_id: str) -> Peer | None:
        return self._contacts.get(node_id)

    def propose(self, command: Command, done: Callable[[list[Outcome] | Fate], None] | None = None) -> None:
        """Add `command` to the log, if this replica leads. It goes out with all the others of this turn."""
        leadership = self.raft.leadership
        if leadership is None or leadership.heir:
            if done:
                done(Fate.NEVER_APPLIED)
            return
        leadership.propose(command)
        if done:
            give_up_at = self.host.loop.time() + self._replicas.settings.request_timeout_s
            self._proposals.append(_Proposal(self.raft.log.last, give_up_at, done))
        if not self._replicating:
            self._replicating = True
            self.host.soon(self._replicate)

    async def decide(self, command: Command) -> list[Outcome] | Fate:
        """Propose `command`, and wait until it is applied or lost."""
        decided: asyncio.Future[list[Outcome] | Fate] = self.host.loop.create_future()
        self.propose(command, lambda fate: None if decided.done() else decided.set_result(fate))
        return await decided

    def receive(self, sender: Peer, message: RaftMessage) -> None:
        if isinstance(message, Append) and message.entries and self._store.congested:
            return  # The leader will notice, and send them again.
        self._contacts.setdefault(sender.id, sender)
        self.raft.receive(sender.id, message)
        self.advance()

    def tick(self) -> None:
        raft = self.raft
        raft.tick()
        self.leaderless_ticks = 0 if raft.leader else self.leaderless_ticks + 1
        if raft.leadership and not self.can_lead():
            raft.leadership.hand_over()
        elif raft.leadership:
            raft.leadership.yield_to_quicker()
        now = self.host.loop.time()
        while self._proposals and self._proposals[0].give_up_at < now:
            self._proposals.popleft().done(Fate.UNKNOWN)
        self.reads.tick()
        self.advance()
        if self.state and raft.whole:
            self._truncate_log(self.state)

    def advance(self) -> None:
        """Apply all that is committed. It must follow every call into Raft, before anything is flushed:
        a replica whose log holds one change of members has to have applied the change before it."""
        raft, state = self.raft, self.state
        if raft.leadership is not self._leadership:
            self._leadership = raft.leadership
            if raft.leadership:
                self.host.counters["elections" if raft.timed_out else "leader_transfers"] += 1
                self._replicas.on_elected(self, raft.leadership)
        if state and state.applied < raft.commit:
            while raft.whole and state.applied < raft.commit:
                state.applied += 1
                entry = raft.log.entry(state.applied)
                raft.log.release(state.applied)
                self._settle(Mark(state.applied, entry.term), self._apply(state, entry))
            if raft.whole:
                self._save(state)
            if raft.leadership and not self._announcing:
                self._announcing = True
                self.host.later(_ANNOUNCE_COMMIT_S, self._announce_commit)
        self.reads.advance()

    def install(self, state: State, base: Mark | None = None) -> None:
        """Become `state`, by a split or a snapshot, with a log that goes on from `base`."""
        self._abandon_proposals()
        if base:
            self.raft.heed(base.term)
            self.raft.log.start_after(base)
            self.raft.commit = base.index
        self._take_state(state)
        self._save_shape(state)

    def save(self) -> None:
        """Have the state stored with the next commit of everything."""
        self._save(self.known_state)

    def end(self, proof: Descriptor) -> None:
        """Leave only the ballot behind, with `proof` that this replica is over."""
        self._abandon_proposals()
        self.ended, self.raft.whole = True, False
        self.epoch += 1
        self.raft.follow("")
        self.raft.commit = 0
        self.raft.log.ballot.ended_by = proof
        self.raft.log.start_after(Mark(0, 0))
        self._store.tables["slices"].put(SLICE_ID.pack(self.id), None)
        self._store.flush(everything=True)
        self.reads.advance()

    # Raft's surroundings.

    def send(self, node_id: str, message: RaftMessage) -> None:
        if peer := self._contacts.get(node_id):
            self.peers.send(peer, message)

    def after_flush(self, done: Callable[[], None]) -> None:
        def flushed() -> None:
            if not self.ended:
                done()
                self.advance()

        self._store.flush(flushed)

    def wall_us(self) -> int:
        return self.host.wall_us()

    def room_bytes(self) -> int:
        return self._store.room_bytes

    def can_lead(self) -> bool:
        return not (self._replicas.stopping or self._store.stalled)

    def flush_s(self) -> float:
        return self._store.flush_s

    def flush_ticks(self) -> int:
        return int(self._store.flush_s / self._replicas.settings.tick_s)

    def _replicate(self) -> None:
        self._replicating = False
        if self.raft.leadership:
            self.raft.leadership.replicate()

    def _announce_commit(self) -> None:
        self._announcing = False
        if self.raft.leadership:
            self.raft.leadership.announce_commit()

    def _apply(self, state: State, entry: LogEntry) -> list[Outcome] | None:
        command = entry.command
        if isinstance(command, Writes):
            return machine.apply_writes(state, self.contents, entry.time_us, command.writes)
        if isinstance(command, Expire):
            machine.apply_expiry(state, self.contents, entry.time_us, command.keys)
        elif isinstance(command, Forget):
            if command.generation == state.descriptor.generation and not state.descriptor.frozen:
                for label in command.labels:
                    self.contents.answers.table.put(label, None)
        else:
            self._reshape(state, Mark(state.applied, entry.term), entry.time_us, command)
        return []

    def _reshape(self, state: State, mark: Mark, time_us: int, command: Reshape) -> None:
        old = state.descriptor
        if (new := machine.reshaped(old, mark, command)) is None:
            return
        state.descriptor = new
        # Time stood still for frozen keys. A reader that is already waiting must not find them unexpired.
        if isinstance(command, Merge):
            state.clock_us = max(state.clock_us, command.right_clock_us, time_us)
        elif isinstance(command, Thaw):
            state.clock_us = max(state.clock_us, time_us)
            self.thaws, self.thawed_at = self.thaws + 1, self.host.loop.time()
        if leadership := self.raft.leadership:
            leadership.announce_commit()
        if new.has_member(self.raft.me):
            self._take_state(state)
            self._save_shape(state)
        self._replicas.reshaped(self, old, command)

    def _settle(self, mark: Mark, outcomes: list[Outcome] | None) -> None:
        """Answer the proposal that became this entry, and those of earlier terms, which now never can."""
        proposals = self._proposals
        while proposals and proposals[0].mark.term < mark.term:
            proposals.popleft().done(Fate.NEVER_APPLIED)
        if proposals and proposals[0].mark == mark:
            proposals.popleft().done(Fate.NEVER_APPLIED if outcomes is None else outcomes)

    def _abandon_proposals(self) -> None:
        while self._proposals:
            self._proposals.popleft().done(Fate.UNKNOWN)

    def _take_state(self, state: State) -> None:
        raft = self.raft
        self.state = state
        self.epoch += 1
        leader = self._contacts.get(raft.leader)
        self._contacts = {
            peer.id: peer for peer in (leader, self.peers.me, *state.descriptor.members) if peer
        }
        raft.whole = state.whole
        raft.commit = max(raft.commit, state.applied)
        raft.configure(state.descriptor)

    def _save(self, state: State) -> None:
        self._store.tables["slices"].put(SLICE_ID.pack(self.id), msgspec.msgpack.encode(state))

    def _save_shape(self, state: State) -> None:
        """Have the next commit take everything, so that no log on disk runs ahead of this change."""
        generation = state.descriptor.generation if state.whole else 0

        def stored() -> None:
            self.raft.stored_generation = generation
            self.raft.report()

        self._save(state)
        self._store.flush(stored, everything=True)

    def _truncate_log(self, state: State) -> None:
        """Drop entries whose effects are on disk, unless a member lacks them and there is room to wait."""
        log = self.raft.log
        if self._storing_applied == self._stored_applied < state.applied:
            self._storing_applied = state.applied
            self._store.once_stored(self._note_stored)
        limit = min(self._stored_applied, log.base.index + _TRUNCATE_ENTRIES)
        if self.raft.leadership:
            limit = min(limit, self.raft.leadership.kept_after)
        if limit <= log.base.index:
            return
        index = max(log.base.index, min(limit, self.raft.replicated))
        allowed = min(self._replicas.settings.log_bytes, self._store.capacity_bytes // 16)
        while index < limit and log.weight_after(index) > allowed:
            index += 1
        if index > log.base.index:
            log.start_after(log.mark(index))

    def _note_stored(self) -> None:
        self._stored_applied = self._storing_applied
