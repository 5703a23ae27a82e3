"""All the replicas of one node: which exist, which keys each claims, and when one begins or ends.

No two replicas' spans overlap. Keys outside every span are leftovers, which `sweeper` deletes.
"""

from __future__ import annotations

import asyncio
import logging
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import msgspec
from msgspec.structs import replace

from kvstore import gates
from kvstore.contents.contents import Contents
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Point, Span
from kvstore.peers import Peer, Peers
from kvstore.raft.leadership import Leadership
from kvstore.raft.log import EntryId
from kvstore.raft.messages import Append, AskVote, Heartbeat, RaftMessage
from kvstore.records import version_of
from kvstore.settings import Settings
from kvstore.slices import state_machine
from kvstore.slices.commands import LEAP, Merge, Reshape, Split
from kvstore.slices.descriptor import BIRTH, Described, Descriptor, Route
from kvstore.slices.prefetching import Prefetcher
from kvstore.slices.read_index import AskReadIndex, ReadAt
from kvstore.slices.refusals import Refusals
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Event, Voice
from kvstore.slices.retiring import is_needed_for_a_merge, is_proof_against, missed_a_recovery
from kvstore.slices.state import ReplicaState
from kvstore.slices.stored_log import read_hard_state
from kvstore.store.store import Store

log = logging.getLogger("kvstore.slices")

_MAX_BLANK = 256
_BLANK_TICKS = 100
_ROLLBACKS = b"rollbacks"


@dataclass(eq=False, repr=False)
class Replicas:
    """Creates and ends the node's replicas, and hands each its messages and ticks."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _store: Store
    _contents: Contents
    _on_elected: Callable[[Replica, Leadership], None]
    #: Told each new descriptor of a replica, and the one that ends it.
    _on_reshaped: Callable[[Descriptor], None]

    def __post_init__(self) -> None:
        self.prefetcher = Prefetcher(self._host, self._store)
        #: The node is about to stop, and should lead nothing.
        self.stopping = False
        #: Until then, by the loop's time, a replica that is its slice's only voter must not lead.
        self.lead_alone_from = 0.0
        #: The nodes that an operator has declared lost, until the recovery is over.
        self.lost: tuple[str, ...] = ()
        #: A version that no slice had reached when the lost nodes stopped, as far as the others can tell.
        self.above_undone = 1
        #: Whether keys may lie outside every replica's span.
        self.untidy = True
        self.refusals = Refusals(self._host)
        self.rollbacks = int(self._store.tables["node"].get(_ROLLBACKS) or b"0")
        #: Blank replicas too: they have no state, but can vote in a slice whose birth this node missed.
        self._by_id: dict[int, Replica] = {}
        self._in_order: list[Replica] = []
        self._starts: list[bytes] = []
        for _, stored in self._store.tables["slices"].walk(EVERYTHING):
            state = msgspec.msgpack.decode(stored, type=ReplicaState)
            self._by_id[state.descriptor.id] = self._new_replica(state.descriptor.id, state)
        self._index()

    def listen(self) -> None:
        for kind in RaftMessage.__subclasses__():
            self._peers.handle(kind, self._receive)
        self._peers.handle(AskReadIndex, self._read_index)
        self._peers.on_broken_link.append(self._link_broke)

    def __iter__(self) -> Iterator[Replica]:
        """The replicas that claim keys, in the order of those."""
        return iter(self._in_order)

    def get(self, slice_id: int) -> Replica | None:
        return self._by_id.get(slice_id)

    def at(self, key: bytes) -> Replica | None:
        if place := bisect_right(self._starts, key):
            replica = self._in_order[place - 1]
            end = replica.known_state.descriptor.span.end
            if end is None or key < end:
                return replica
        return None

    def containing(self, point: Point) -> Replica | None:
        place = point.place_among(self._starts)
        return (
            self._in_order[place]
            if place >= 0 and point.is_in(self._in_order[place].descriptor.span)
            else None
        )

    def unclaimed(self) -> list[Span]:
        return EVERYTHING.without(replica.descriptor.span for replica in self)

    def found(self, spans: Sequence[Span] = (EVERYTHING,), generation: int = 1, least_us: int = 0) -> None:
        """Make a slice of each span, from whatever keys this node has there, with it as the only voter.

        Its time is at least `least_us`, and its versions are `above_undone`.
        """
        former = list(self)
        for span in spans:
            descriptor = Descriptor(
                self.new_slice_id(), span, generation, (self._peers.me,), level=self._peers.level
            )
            ended = [replica for replica in former if replica.descriptor.span.overlaps(span)]
            # The keys that are left have their versions and deadlines in their old slice's time.
            wall_us, states = self._host.wall_us(), [replica.known_state for replica in ended]
            times = [(max(each.clock_us, wall_us - each.wall_lead_us), each.offset_us) for each in states]
            clock_us, offset_us = max(times, default=(wall_us, 0))
            clock_us = max(clock_us, least_us)
            version = clock_us
            if descriptor.level >= gates.THE_PAST:
                version = max(clock_us, self.above_undone, *[each.version for each in states])
                self._contents.past.floor.advance(span, version)
            for replica in ended:
                if not replica.ended:  # Its slice may live on elsewhere, and need this node again.
                    held = replica.descriptor
                    self.end(replica, descriptor if held.span.start in span else held)
            self._contents.history.lost.advance(span, version)
            for pin in [pin for pin in self._contents.pins.rows.values() if pin.key in span]:
                self._contents.pins.remove(pin)  # The keys may not be all that the snapshot had.
            self._drop_applied_writes(span)
            # It campaigns at its next tick, once the node is on the ring.
            state = ReplicaState(
                descriptor, BIRTH.index, clock_us, offset_us=offset_us, wall_lead_us=wall_us - clock_us
            )
            state.last_version = version
            self._create(state, clock_us, campaign=False, is_new=True)

    def copy_again(self, replica: Replica, table: str, rows: Span) -> None:
        """Have the copy that is overwriting it fetch these rows again. An older kind of copy starts over."""
        state = replica.known_state
        if copy := state.copy:
            reached = copy.reached and copy.reached.copy()
            for name, each in reached.tables.items() if reached else ():
                if name == table:
                    each.clear(rows)
            self.install(replica, replace(state, copy=replace(copy, reached=reached) if reached else None))

    def forget_all(self) -> None:
        """The directory was rolled back. That concerns even slices of which it now knows nothing."""
        self.rollbacks += 1
        self._store.tables["node"].put(_ROLLBACKS, b"%d" % self.rollbacks)
        for replica in list(self._by_id.values()):
            replica.forget()

    def disown(self, replica: Replica) -> None:
        """Retire a replica whose slice has gone on without it: after a rollback here, or after a recovery."""
        replica.retire(replica.proof or replica.descriptor)

    def removed(self, replica: Replica, proof: Descriptor) -> None:
        replica.retire(proof)
        self._on_reshaped(proof)

    def end(self, replica: Replica, proof: Descriptor) -> None:
        """Its keys become leftovers, unless another replica claims them. `dropping` says when it may end."""
        self._host.counters["replicas_ended"] += 1
        replica.end(proof)
        del self._by_id[replica.id]
        self.untidy = True
        self._changed(proof)

    def new_slice_id(self) -> int:
        return self._host.random.getrandbits(62) + 1

    def tick(self) -> None:
        for replica in list(self._by_id.values()):
            if not replica.ended:
                replica.tick()
            if replica.state is None and replica.leaderless_ticks > _BLANK_TICKS:
                replica.note(Event.ENDED)
                del self._by_id[replica.id]

    def learn(self, descriptor: Descriptor) -> None:
        """Draw the conclusions from a descriptor, wherever it comes from."""
        self.learn_committed(descriptor)
        for replica in self._in_order:
            if self._is_replaced(replica, descriptor) and not (
                replica.proof and replica.proof.generation >= descriptor.generation
            ):
                replica.retire(descriptor)

    def learn_committed(self, descriptor: Descriptor) -> None:
        """Apply the entry that made `descriptor`, if it is in a log here."""
        if (replica := self._by_id.get(descriptor.id)) and descriptor.generation > replica.raft.generation:
            replica.learn_committed(descriptor.made_by)

    def admit(self, slice_id: int, generation: int, sender: Peer) -> Replica | None:
        """The replica that a request from `sender` is for, blank if need be, unless it has ended since."""
        replica = self._by_id.get(slice_id)
        raft = replica.raft if replica else None
        if replica and raft and (sender.id in raft.written_off or generation < raft.generation - LEAP // 2):
            self._peers.send(sender, Described(replica.route))  # It was given up for lost, and has come back.
            return None
        ended_by = replica.log.ended_by if replica else read_hard_state(self._store, slice_id).ended_by
        if replica and replica.retired:
            ended_by = replica.proof
        if ended_by and generation <= ended_by.generation:
            self._host.counters["messages_to_ended_replicas"] += 1
            self._peers.send(sender, Described(Route(ended_by)))
            return None
        if replica is None and len(self._by_id) - len(self._in_order) < _MAX_BLANK:
            replica = self._by_id[slice_id] = self._new_replica(slice_id)
        return None if replica and replica.retired else replica

    def rivals(self, replica: Replica, descriptor: Descriptor) -> list[Replica] | None:
        """The others that must end before `replica` takes the keys of `descriptor`. None if one must stay."""
        overlapping = [each for each in self if each.descriptor.span.overlaps(descriptor.span)]
        rivals = [each for each in overlapping if each is not replica]
        if all(self._is_replaced(rival, descriptor, overwritten=replica) for rival in rivals):
            return rivals
        self._host.counters["snapshots_refused_for_overlap"] += 1
        return None

    def install(self, replica: Replica, state: ReplicaState, base: EntryId | None = None) -> None:
        replica.install(state, base)
        self.untidy = True
        self._changed(state.descriptor)

    def elected(self, replica: Replica, leadership: Leadership) -> None:
        self._on_elected(replica, leadership)

    def _drop_applied_writes(self, span: Span) -> None:
        """Half a copy may hold a prepared part beside items that have had its writes, and later ones."""
        locks, get = self._contents.locks, self._contents.items.table.get
        for part in locks.within(span):
            ahead = [
                (key, version, record)
                for key, version, record in part.writes
                if not (now := get(key)) or (part.version + 1 if part.version else version) > version_of(now)
            ]
            if ahead != part.writes:
                locks.put(replace(part, writes=ahead))

    def _record_change(self, old: Descriptor, new: Descriptor) -> None:
        if old.span != new.span:
            what = ("split", "Split a slice") if old.span.covers(new.span) else ("merge", "Merged two slices")
            self._host.record(*what, new.span.start)
        for peer in new.learners:
            if not old.has_member(peer.id):
                self._host.record("move", f"Began a copy to {peer.address}", new.span.start)
        for peer in new.voters:
            if peer.id in [learner.id for learner in old.learners]:
                self._host.record("move", f"Finished the copy to {peer.address}", new.span.start)
        for peer in old.members:
            if not new.has_member(peer.id):
                self._host.record("move", f"Removed the replica on {peer.address}", new.span.start)

    def reshaped(self, replica: Replica, old: Descriptor, command: Reshape) -> None:
        """Finish a change that `replica` has just applied to its own descriptor."""
        new, leads = replica.descriptor, replica.leadership is not None
        if leads:
            self._host.counters[command.counter] += 1
            self._record_change(old, new)
            log.debug("slice %x has applied %s", new.id, type(command).__name__)
            for member in old.members:
                if not new.has_member(member.id):
                    self._peers.send(member, Described(replica.route))
        if isinstance(command, Split):
            state = replace(
                replica.known_state, descriptor=state_machine.right_half(old, command), applied=BIRTH.index
            )
            self._create(state, replica.time.now_us(), campaign=leads, is_new=not replica.amnesic)
            if replica.data.unsound and (half := self.get(command.right_id)):
                half.note(Event.FOUND_UNSOUND)
        elif isinstance(command, Merge):
            right = self._by_id[command.right.id]
            whole = right.whole and not right.data.unsound
            replica.known_state.extend_trail(right.known_state.trail)
            replica.known_state.has_strays |= right.known_state.has_strays
            self.end(right, new)
            if not whole:  # It was unsound, or release 0.1 wrote the directory.
                self._host.counters["merges_of_a_half_that_is_not_whole"] += 1
                self.install(replica, replace(replica.known_state, whole=False))
        self._changed(new)

    def _create(self, state: ReplicaState, now_us: int, campaign: bool, is_new: bool) -> None:
        """Unless it `is_new`, this node may have made the replica before, and forgotten."""
        descriptor = state.descriptor
        replica = self._by_id.get(descriptor.id) or self._new_replica(descriptor.id)
        if replica.log.ended_by is not None:
            self.untidy = True
            return
        self._by_id[descriptor.id] = replica
        if is_new and replica.voice is Voice.AMNESIC:
            replica.remembered()
        replica.time.hear(now_us)
        self.install(replica, state, BIRTH)
        replica.raft.acknowledge(BIRTH.index)
        if campaign and not replica.raft.leader:
            replica.raft.campaign()

    def _is_replaced(self, replica: Replica, proof: Descriptor, overwritten: Replica | None = None) -> bool:
        """`retiring` has the reasons. A left neighbour that is about to be `overwritten` applies no merge."""
        held = replica.descriptor
        if replica.ended or not is_proof_against(proof, held, self._peers.me.id):
            return False
        left = self._by_id.get(held.frozen.left_id) if held.frozen else None
        if left and left.state and left is not overwritten and is_needed_for_a_merge(held, left.descriptor):
            self._host.counters["frozen_replicas_kept"] += 1
            return False
        return True

    def _new_replica(self, slice_id: int, state: ReplicaState | None = None) -> Replica:
        return Replica(
            slice_id, state, self, self._host, self._settings, self._peers, self._store, self._contents
        )

    def _changed(self, descriptor: Descriptor) -> None:
        self._index()
        self._on_reshaped(descriptor)

    def _index(self) -> None:
        claiming = [replica for replica in self._by_id.values() if replica.state]
        self._in_order = sorted(claiming, key=lambda replica: replica.descriptor.span.start)
        self._starts = [replica.descriptor.span.start for replica in self._in_order]

    def _receive(self, sender: Peer, message: RaftMessage) -> None:
        replica = self._by_id.get(message.group_id)
        if isinstance(message, Append | Heartbeat | AskVote):
            if replica and replica.state and missed_a_recovery(replica.descriptor, replica.log.last, message):
                self._host.counters["replicas_left_behind"] += not replica.proof
                self.disown(replica)
                return
            replica = self.admit(message.group_id, message.generation, sender)
        if replica:
            replica.receive(sender, message)

    def _read_index(self, sender: Peer, request: AskReadIndex) -> ReadAt | asyncio.Task[ReadAt]:
        replica = self._by_id.get(request.slice_id)
        return replica.reads.answer(sender.id, request) if replica else ReadAt(0)

    def _link_broke(self, address: str) -> None:
        for replica in self:
            leader = replica.contact(replica.raft.leader)
            if leader and self._peers.current(leader).address == address:
                replica.raft.suspect_leader()
