"""This node's member of one slice: it drives Raft, applies what is committed, and answers proposers."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Protocol

import msgspec

from kvstore.contents.contents import Contents
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.peers import Peer, Peers
from kvstore.raft.leadership import Leadership
from kvstore.raft.log import EntryId
from kvstore.raft.messages import Append, Appended, RaftMessage
from kvstore.raft.raft import Raft
from kvstore.settings import Settings
from kvstore.slices import state_machine
from kvstore.slices.commands import (
    LEAP,
    Command,
    Compare,
    Finish,
    LogEntry,
    Merge,
    Reshape,
    SetMembers,
    SetPin,
    SetTime,
    Thaw,
    Writes,
    only_closes,
)
from kvstore.slices.descriptor import Descriptor, Route
from kvstore.slices.digests import Digests
from kvstore.slices.fates import AwaitedEntries, Decided, Fate, OnDecided
from kvstore.slices.prefetching import Prefetcher
from kvstore.slices.read_index import ReadIndex
from kvstore.slices.replica_states import Data, Event, Voice, after
from kvstore.slices.retiring import logged_changes
from kvstore.slices.slice_time import SliceTime
from kvstore.slices.state import CopyStatus, ReplicaState
from kvstore.slices.state_machine import Applied
from kvstore.slices.stored_log import SLICE_ID, StoredLog
from kvstore.slices.truncating import Truncator
from kvstore.store.store import Store

# Followers hear of commits this much later, and so apply many entries at a time.
_ANNOUNCE_COMMIT_S = 0.01
_DEFER_FINISH_S = 0.01


class Owner(Protocol):
    """The node's set of replicas, as each of them sees it."""

    #: The node is about to stop, and should lead nothing.
    stopping: bool
    #: How often its directory has been found rolled back.
    rollbacks: int
    lead_alone_from: float
    prefetcher: Prefetcher

    def get(self, slice_id: int) -> Replica | None: ...

    def elected(self, replica: Replica, leadership: Leadership) -> None: ...

    def reshaped(self, replica: Replica, old: Descriptor, command: Reshape) -> None: ...

    def removed(self, replica: Replica, proof: Descriptor) -> None: ...


class Replica:
    """Joins one Raft member to the disk, the peers and the state machine. It is Raft's `Environment`.

    `replica_states` says in which states it can be.
    """

    def __init__(
        self,
        slice_id: int,
        state: ReplicaState | None,
        owner: Owner,
        host: Host,
        settings: Settings,
        peers: Peers,
        store: Store,
        contents: Contents,
    ) -> None:
        self.id = slice_id
        #: None while the replica is *blank*: until a split or a copy says what the slice is.
        self.state = state
        self._owner = owner
        self._host = host
        self._settings = settings
        self._peers = peers
        self._store = store
        self._contents = contents
        self.log = StoredLog(store, slice_id)
        self._data = Data.BLANK
        self._voice = Voice.COUNTS if self.log.is_complete(owner.rollbacks) else Voice.AMNESIC
        self.raft = Raft(peers.me.id, slice_id, self.log, host.random, self)
        self.time = SliceTime(host)
        self.reads = ReadIndex(self, self.raft, host, settings, peers, contents.items)
        #: Rises whenever the descriptor changes, the keys are overwritten, or the replica ends.
        self.revision = 0
        #: That it has been removed or replaced. See `retiring`.
        self.proof: Descriptor | None = None
        self.digests = Digests(contents)
        self.copying: CopyStatus | None = None
        self.leaderless_ticks = 0
        #: How often the slice has thawed while this replica ran, and when it last did.
        self.thaws = 0
        self.thawed_at = 0.0
        #: While the slice holds, the proposals that wait.
        self.held: list[tuple[Command, OnDecided | None]] | None = None
        self._contacts: dict[str, Peer] = {}
        self._awaited = AwaitedEntries()
        self._truncator = Truncator(settings, store, self.log, self.raft, state.applied if state else 0)
        self._replicating = self._announcing = self._deferring = False
        self._leadership: Leadership | None = None
        if state:
            self.note(Event.FILLED if state.whole else Event.COPY_BEGAN)
            self._take_state(state)
            self.raft.note_stored(state.descriptor.generation)
            if state.whole and not state.applied_term:  # Release 0.1 did not store it.
                with suppress(Damaged, LookupError):
                    state.applied_term = self.log.id_at(state.applied).term
        # The last rows of a damaged log may have been cut out just before the node stopped.
        if self.log.end_unknown or (state and state.whole and self.log.last.index < state.applied):
            self.distrust_log()

    @property
    def descriptor(self) -> Descriptor:
        return self.known_state.descriptor

    @property
    def known_state(self) -> ReplicaState:
        if self.state is None:
            raise LookupError(f"slice {self.id:x} is not known here")
        return self.state

    @property
    def clock_us(self) -> int:
        return self.known_state.clock_us

    @property
    def version(self) -> int:
        return self.known_state.version

    def now_us(self) -> int:
        """The slice's time, or zero if that is not known yet. `clock_us` is only what its last entry said."""
        leadership = self.raft.leadership
        return self.time.now_us() if leadership is None or self.time.found_by is leadership else 0

    def note(self, event: Event) -> None:
        """The only way in which its states change."""
        self._data, self._voice = after(self._data, event), after(self._voice, event)

    @property
    def data(self) -> Data:
        return self._data

    @property
    def voice(self) -> Voice:
        return self._voice

    @property
    def whole(self) -> bool:
        return self._data.whole

    @property
    def wants_copy(self) -> bool:
        return self._data.wants_copy

    @property
    def ended(self) -> bool:
        return self._data is Data.ENDED

    @property
    def amnesic(self) -> bool:
        return self._voice is not Voice.COUNTS

    @property
    def retired(self) -> bool:
        """Whether it takes no part in its slice. A recovery calls it back."""
        return self.proof is not None and not self.raft.written_off

    @property
    def leadership(self) -> Leadership | None:
        """None unless this replica leads."""
        return self.raft.leadership

    @property
    def route(self) -> Route:
        return Route(self.descriptor, self.raft.leader)

    @property
    def serving(self) -> Span | None:
        """The keys that this replica can be read for, if any."""
        state = self.state
        if state and self._data is Data.WHOLE and state.applied >= self.raft.commit and self._contents.loaded:
            return None if state.descriptor.frozen else state.descriptor.span
        return None

    def contact(self, node_id: str) -> Peer | None:
        return self._contacts.get(node_id)

    def propose(self, command: Command, done: OnDecided | None = None) -> None:
        """Add `command` to the log, if this replica leads. It goes out with all the others of this turn."""
        leadership = self.raft.leadership
        if leadership is None or leadership.transferee:
            if done:
                done(Fate.NEVER_APPLIED)
            return
        if self.held is not None and not (isinstance(command, SetPin) or only_closes(command)):
            if not isinstance(command, Reshape | SetTime):
                self.held.append((command, done))
                return
            self.end_hold()
        entry = LogEntry(self.raft.term, self.now_us(), command)
        self.reads.note_proposal(leadership.propose(entry), entry, self.known_state.offset_us)
        self._owner.prefetcher.fetch(command)
        if done:
            give_up_at = self._host.loop.time() + self._settings.request_timeout_s
            self._awaited.add(self.log.last, give_up_at, done)
        if isinstance(command, Finish) and not self.reads.asked_since_prepare:
            # Nobody waits for it, and its flush would hold up the next entry, which can take it along.
            self._deferring = True
            self._host.later(_DEFER_FINISH_S, self.send_deferred)
        else:
            self._replicate_soon()

    def send_deferred(self) -> None:
        if self._deferring:
            self._replicate_soon()

    async def decide(self, command: Command) -> Decided:
        """Propose `command`, and wait until it is applied or lost."""
        decided: asyncio.Future[Decided] = self._host.loop.create_future()
        self.propose(command, lambda fate: None if decided.done() else decided.set_result(fate))
        return await decided

    @property
    def holds(self) -> bool:
        return self.held is not None

    def begin_hold(self) -> None:
        """For a snapshot: let only pins and closings into the log, until `end_hold`, a reshape, or the end
        of this leadership."""
        self.held = []

    def end_hold(self) -> None:
        held, self.held = self.held, None
        for command, done in held or ():
            self.propose(command, done)

    def receive(self, sender: Peer, message: RaftMessage) -> None:
        prefetcher = self._owner.prefetcher
        if isinstance(message, Append):
            if message.entries and prefetcher.full:
                return
            for entry in message.entries:
                prefetcher.fetch(entry.command)
        if isinstance(message, (Append, Appended)):
            prefetcher.then(partial(self._receive, sender, message))
        else:
            self._receive(sender, message)

    def tick(self) -> None:
        self.leaderless_ticks = 0 if self.raft.leader else self.leaderless_ticks + 1
        self._awaited.abandon_overdue(self._host.loop.time())
        self.reads.tick()
        self._step(self._tick_raft)

    def advance(self, even_if_stuck: bool = False) -> None:
        """Apply all that is committed. It must follow every call into Raft, before anything is flushed:
        a replica whose log holds one change of members has to have applied the change before it."""
        raft, state = self.raft, self.state
        if raft.leadership is not self._leadership:
            self._leadership = raft.leadership
            self.reads.forget_proposals()
            self._refuse_held()
            if raft.leadership:
                self._host.counters["elections" if raft.timed_out else "leader_transfers"] += 1
                how = (
                    ("election", "Won an election") if raft.timed_out else ("handover", "Took over the lead")
                )
                self._host.record(*how, self.descriptor.span.start)
                self._owner.elected(self, raft.leadership)
        behind = state and state.applied < raft.commit and self._voice is not Voice.SILENT
        if even_if_stuck and not behind and self._data.stuck:
            self.note(Event.GOT_PAST_DAMAGE)
        if state and behind and (even_if_stuck or not self._data.stuck):
            self._apply_committed(state)
            if self.whole:
                self._save(state)
            if raft.leadership and not self._announcing:
                self._announcing = True
                self._host.later(_ANNOUNCE_COMMIT_S, self._announce_commit)
        self.reads.advance()

    def distrust_log(self) -> None:
        """Some entries may be damaged. Raft rests until `salvage_log`."""
        if self._voice is not Voice.SILENT:
            self.note(Event.LOG_DAMAGED)
            self._abandon_proposals()
            self.forget()

    def salvage_log(self) -> None:
        """Call this once the damaged rows are gone, and all that has been applied is on disk."""
        state = self.known_state
        self.log.salvage(state.last_entry if state.whole else EntryId(0, 0))
        self.raft.log_replaced()
        self.note(Event.LOG_SALVAGED)

    def install(self, state: ReplicaState, base: EntryId | None = None) -> None:
        """Become `state`, by a split or a copy, with a log that goes on from `base`."""
        self._abandon_proposals()
        self.digests = Digests(self._contents)
        if base:
            state.applied_term = base.term
            self.raft.start_after(base)  # It may meet damage, so the keys count for nothing until it is done.
        self.note(Event.FILLED if state.whole else Event.COPY_BEGAN)
        self._take_state(state)
        self._save_shape(state)

    def learn_committed(self, entry_id: EntryId) -> None:
        """Apply the log up to an entry that is known to be committed, if that is in it."""
        self._step(self.raft.learn_committed, entry_id)

    def retire(self, proof: Descriptor) -> None:
        self.proof = proof
        if self.retired:
            self._abandon_proposals()
            self.raft.follow("")

    def write_off(self, members: list[str]) -> None:
        """Count these members no longer. Only a recovery does this."""
        if not self.raft.written_off:
            self.raft.observe_term(
                self.raft.term + LEAP
            )  # They may have used terms that nobody here has seen.
        self.raft.write_off(members)
        with suppress(Damaged):
            self._drop_move_to_the_lost()
        self._configure(self.known_state)

    def forget(self) -> None:
        """Some of the log, or a vote, may be lost. So count for nothing until a leader has caught it up."""
        self.log.set_complete(None)
        self.note(Event.MAY_HAVE_FORGOTTEN)
        self.raft.forget()
        self.advance()

    def save(self) -> None:
        """Have the state stored with the next commit of everything."""
        self._save(self.known_state)

    def end(self, proof: Descriptor) -> None:
        """Leave only the vote behind, with `proof` that this replica is over."""
        self._abandon_proposals()
        self.note(Event.ENDED)
        self.revision += 1
        self.raft.follow("")
        self.log.end(proof)
        self.raft.log_replaced()
        self._store.tables["slices"].put(SLICE_ID.pack(self.id), None)
        self._store.flush(everything=True)
        self.reads.advance()

    # Raft's environment.

    def send(self, node_id: str, message: RaftMessage) -> None:
        if peer := self._contacts.get(node_id):
            self._peers.send(peer, message)

    def after_flush(self, done: Callable[[], None]) -> None:
        def flushed() -> None:
            if not self.ended:
                self._step(done)

        self._store.flush(partial(self._owner.prefetcher.then, flushed) if self.raft.leadership else flushed)

    def empty_entry(self) -> LogEntry:
        return LogEntry(self.raft.term, 0, Writes([]))

    def remembered(self) -> None:
        self._host.counters["forgetful_replicas_caught_up"] += 1
        self.note(Event.CAUGHT_UP)
        self.log.set_complete(self._owner.rollbacks)

    def room_bytes(self) -> int:
        return self._store.room_bytes

    def can_lead(self) -> bool:
        return self.may_stand() and not self._data.unsound

    def may_stand(self) -> bool:
        wary = len(self.raft.voters) == 1 and self._host.loop.time() < self._owner.lead_alone_from
        stalled = self._store.is_stalled(in_checkpoints=not self.whole)  # A copy waits for those.
        return not (self._owner.stopping or stalled or self._data.stuck or self.retired or wary)

    def flush_s(self) -> float:
        return max(self._store.flush_s, self._owner.prefetcher.lag_s)

    def ticks_in(self, seconds: float) -> int:
        return int(seconds / self._settings.tick_s)

    def _drop_move_to_the_lost(self) -> None:
        """An entry that leaves only voters who are written off would end the last copy, once committed."""
        raft = self.raft
        for index, change in logged_changes(self.log, raft.commit):
            if all(peer.id in raft.written_off for peer in change.voters):
                raft.observe_term(raft.term + 1)  # A leader's log must not shrink within its term.
                self.log.cut_after(index - 1)
                self._abandon_proposals()
                return

    def _receive(self, sender: Peer, message: RaftMessage) -> None:
        hindered = self._store.congested or self._data is Data.STUCK
        if isinstance(message, Append) and message.entries and hindered:
            return  # The leader will notice, and send them again.
        if not (self.ended or self.retired):
            self._contacts.setdefault(sender.id, sender)
            self._step(self.raft.receive, sender.id, message)

    def _step(self, call: Callable[..., None], *arguments: object) -> None:
        """Call into Raft, and then `advance`."""
        if self._voice is not Voice.SILENT:
            try:
                call(*arguments)
            except Damaged:
                self.distrust_log()
        self.advance()

    def _tick_raft(self) -> None:
        raft = self.raft
        self.advance(even_if_stuck=True)
        if self.ended or self._voice is Voice.SILENT:
            return
        raft.tick()
        if raft.leadership and not self.can_lead():
            raft.leadership.hand_over()
        elif raft.leadership:
            raft.leadership.yield_to_quicker(self._owner.prefetcher.busy)
        if self.state and self.whole:
            self._truncator.truncate(self.state.applied)

    def _apply_committed(self, state: ReplicaState) -> None:
        while self.whole and state.applied < self.raft.commit:
            before, trail = (state.applied, state.applied_term), state.trail
            try:
                entry = self.log.entry(state.applied + 1)
                if isinstance(entry.command, SetMembers) and self._stops_at(state, entry, entry.command):
                    return
                if isinstance(entry.command, Merge) and self._lacks_the_half(state, entry.command):
                    self.note(Event.MET_DAMAGE)
                    self.note(Event.ROWS_CHANGED_ELSEWHERE)
                    return
                state.applied, state.applied_term = state.applied + 1, entry.term
                noted = self._contents.noted
                outcomes = self._apply(state, entry)
            except Damaged as error:
                state.applied, state.applied_term = before
                self.note(Event.MET_DAMAGE)
                if error.table == "log":
                    self.distrust_log()
                return
            if self.whole:
                self.digests.note_entry(state, trail, self._contents.noted - noted)
            if self._data.stuck:
                self.note(Event.GOT_PAST_DAMAGE)
            self.log.release(before[0] + 1)
            self._awaited.settle(EntryId(before[0] + 1, entry.term), outcomes)

    def _stops_at(self, state: ReplicaState, entry: LogEntry, change: SetMembers) -> bool:
        """It never applies its own removal, and forgets that that is committed. `retiring` says why."""
        new = state_machine.next_descriptor(state.descriptor, EntryId(state.applied + 1, entry.term), change)
        if new is None or new.has_member(self.raft.me):
            return False
        self.raft.leave(state.applied)
        self._owner.removed(self, new)
        return True

    def _lacks_the_half(self, state: ReplicaState, merge: Merge) -> bool:
        """Every replica had the freeze on disk, but a directory may have been rolled back since."""
        right = self._owner.get(merge.right.id)
        is_here = right is not None and right.state is not None and right.descriptor == merge.right
        return (
            not is_here
            and state_machine.next_descriptor(state.descriptor, state.last_entry, merge) is not None
        )

    def _replicate_soon(self) -> None:
        if not self._replicating:
            self._replicating = True
            self._host.soon(self._replicate)

    def _replicate(self) -> None:
        self._replicating = self._deferring = False
        if self.raft.leadership:
            self._step(self.raft.leadership.replicate)

    def _announce_commit(self) -> None:
        self._announcing = False
        if self.raft.leadership:
            self.raft.leadership.announce_commit()

    def _apply(self, state: ReplicaState, entry: LogEntry) -> Applied:
        command, old = entry.command, state.descriptor
        if isinstance(command, Compare):
            self.digests.keep(state.applied, self._contents.digest(command.table, command.rows, old.span))
        if not isinstance(command, Reshape):
            return state_machine.apply(state, self._contents, entry)
        if state_machine.reshape(state, self._contents, entry, command):
            if self.time.now_us():
                self.time.hear(state.clock_us)  # A merge may have put it forward.
            if isinstance(command, Thaw):
                self.thaws, self.thawed_at = self.thaws + 1, self._host.loop.time()
            if leadership := self.raft.leadership:
                leadership.announce_commit()
            self._take_state(state)
            self._save_shape(state)
            self._owner.reshaped(self, old, command)
        return []

    def _refuse_held(self) -> None:
        held, self.held = self.held, None
        for _, done in held or ():
            if done:
                done(Fate.NEVER_APPLIED)

    def _abandon_proposals(self) -> None:
        self._refuse_held()
        self._awaited.abandon()

    def _take_state(self, state: ReplicaState) -> None:
        self.state, self.proof = state, None
        self.revision += 1
        leader = self._contacts.get(self.raft.leader)
        self._contacts = {
            peer.id: peer for peer in (leader, self._peers.me, *state.descriptor.members) if peer
        }
        self._configure(state)

    def _configure(self, state: ReplicaState) -> None:
        descriptor = state.descriptor
        voters, learners = ([peer.id for peer in peers] for peers in (descriptor.voters, descriptor.learners))
        self.raft.configure(state.applied if state.whole else 0, descriptor.generation, voters, learners)

    def _save(self, state: ReplicaState) -> None:
        """One that has ended would return with the next start, and claim keys that it no longer has."""
        if not self.ended:
            self._store.tables["slices"].put(SLICE_ID.pack(self.id), msgspec.msgpack.encode(state))

    def _save_shape(self, state: ReplicaState) -> None:
        """Have the next commit take everything, so that no log on disk runs ahead of this change."""
        generation = state.descriptor.generation if state.whole else 0
        self._save(state)
        self._store.flush(partial(self.raft.note_stored, generation), everything=True)
