"""All the replicas of one node: which exist, which keys each claims, and when one begins or ends.

No two replicas' spans overlap. Keys outside every span are leftovers, which `upkeep` sweeps away.
"""

from __future__ import annotations

import asyncio
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence

import msgspec

from kvstore.contents import Contents
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Point, Span
from kvstore.peers import Peer, Peers
from kvstore.replication import machine
from kvstore.replication.commands import LEAP, Merge, Reshape, Split
from kvstore.replication.descriptor import BIRTH, Described, Descriptor, Mark, Route
from kvstore.replication.leadership import Leadership
from kvstore.replication.log import read_ballot
from kvstore.replication.machine import Intake, State
from kvstore.replication.messages import Append, AskVote, Heartbeat, RaftMessage
from kvstore.replication.read_index import AskReadIndex, ReadAt
from kvstore.replication.replica import Replica
from kvstore.settings import Settings
from kvstore.store import Store

_MAX_BLANK = 256
_BLANK_TICKS = 100


class Replicas:
    def __init__(
        self, host: Host, peers: Peers, store: Store, contents: Contents, settings: Settings
    ) -> None:
        self.host = host
        self.peers = peers
        self.store = store
        self.contents = contents
        self.settings = settings
        #: The node is about to stop, and should lead nothing.
        self.stopping = False
        #: Whether keys may lie outside every replica's span.
        self.untidy = True
        self.on_elected: Callable[[Replica, Leadership], None] = lambda replica, leadership: None
        #: Each is told of every change of a replica's descriptor, and of the one that ends it.
        self.on_reshaped: list[Callable[[Descriptor], None]] = []
        #: Blank replicas too: they have no state, but can vote in a slice whose birth this node missed.
        self._by_id: dict[int, Replica] = {}
        self._in_order: list[Replica] = []
        self._starts: list[bytes] = []
        for _, stored in store.tables["slices"].walk(EVERYTHING):
            state = msgspec.msgpack.decode(stored, type=State)
            self._by_id[state.descriptor.id] = Replica(self, state.descriptor.id, state)
        self._index()
        for kind in RaftMessage.__subclasses__():
            peers.handle(kind, self._receive)
        peers.handle(AskReadIndex, self._read_index)
        peers.on_broken_link.append(self._link_broke)

    def __iter__(self) -> Iterator[Replica]:
        """The replicas that claim keys, in the order of those."""
        return iter(self._in_order)

    def get(self, slice_id: int) -> Replica | None:
        return self._by_id.get(slice_id)

    def at(self, key: bytes) -> Replica | None:
        if place := bisect_right(self._starts, key):
            replica = self._in_order[place - 1]
            end = replica.descriptor.span.end
            if end is None or key < end:
                return replica
        return None

    def holding(self, point: Point) -> Replica | None:
        place = point.place_among(self._starts)
        return (
            self._in_order[place]
            if place >= 0 and point.is_in(self._in_order[place].descriptor.span)
            else None
        )

    def unclaimed(self) -> list[Span]:
        ends = [b"", *(replica.descriptor.span.end for replica in self)]
        gaps = [
            Span(start, end)
            for start, end in zip(ends, [*self._starts, None], strict=True)
            if start is not None
        ]
        return [gap for gap in gaps if not gap.empty]

    def found(self, spans: Sequence[Span] = (EVERYTHING,), generation: int = 1) -> None:
        """Make a slice of each span, from whatever keys this node has there, with it as the only voter."""
        former = list(self)
        for span in spans:
            descriptor = Descriptor(
                self.new_slice_id(), span, generation, (self.peers.me,), level=self.peers.level
            )
            clock_us = self.host.wall_us()
            for replica in former:
                if replica.descriptor.span.overlaps(span):
                    clock_us = max(clock_us, replica.known_state.clock_us)
                    if not replica.ended:
                        self._end(replica, descriptor)
            self.contents.history.lost.advance(span, clock_us)
            # It campaigns at its next tick, once the node is on the ring.
            self._create(descriptor, clock_us, campaign=False)

    def new_slice_id(self) -> int:
        return self.host.random.getrandbits(62) + 1

    def tick(self) -> None:
        for replica in list(self._by_id.values()):
            if not replica.ended:
                replica.tick()
            if replica.state is None and replica.leaderless_ticks > _BLANK_TICKS:
                replica.ended = True
                del self._by_id[replica.id]

    def learn(self, descriptor: Descriptor) -> None:
        """Draw the conclusions from a descriptor, wherever it comes from."""
        self.learn_committed(descriptor)
        for replica in self._in_order:
            if self._is_over(replica, descriptor):
                self._end(replica, descriptor)

    def learn_committed(self, descriptor: Descriptor) -> None:
        """Apply the entry that made `descriptor`, if it is in a log here."""
        if (replica := self._by_id.get(descriptor.id)) and descriptor.generation > replica.raft.generation:
            replica.raft.learn_committed(descriptor.made_by)
            replica.advance()

    def admit(self, slice_id: int, generation: int, sender: Peer) -> Replica | None:
        """The replica that a request from `sender` is for, blank if need be, unless it has ended since."""
        replica = self._by_id.get(slice_id)
        raft = replica.raft if replica else None
        if replica and raft and (sender.id in raft.written_off or generation < raft.generation - LEAP // 2):
            self.peers.send(sender, Described(replica.route))  # It was given up for lost, and has come back.
            return None
        ended_by = (replica.raft.log.ballot if replica else read_ballot(self.store, slice_id)).ended_by
        if ended_by and generation <= ended_by.generation:
            self.host.counters["messages_to_ended_replicas"] += 1
            self.peers.send(sender, Described(Route(ended_by)))
            return None
        if replica is None and len(self._by_id) - len(self._in_order) < _MAX_BLANK:
            replica = self._by_id[slice_id] = Replica(self, slice_id, None)
        return replica

    def claim(self, replica: Replica, descriptor: Descriptor, intake: Intake) -> bool:
        """Give `replica` the keys of `descriptor`, for a snapshot to overwrite, unless others need them."""
        rivals = [
            other
            for other in self
            if other is not replica and other.descriptor.span.overlaps(descriptor.span)
        ]
        if not all(self._is_over(rival, descriptor, ignoring=replica) for rival in rivals):
            self.host.counters["snapshots_refused_for_overlap"] += 1
            return False
        for rival in rivals:
            self.host.counters["replicas_superseded_by_snapshot"] += 1
            self._end(rival, descriptor)
        old = replica.state
        self.install(replica, State(descriptor, old.applied if old else 0, 0, whole=False, intake=intake))
        return True

    def install(self, replica: Replica, state: State, base: Mark | None = None) -> None:
        replica.install(state, base)
        self.untidy = True
        self._changed(state.descriptor)

    def reshaped(self, replica: Replica, old: Descriptor, command: Reshape) -> None:
        """Finish a change that `replica` has just applied to its own descriptor."""
        new, leads = replica.descriptor, replica.raft.leadership is not None
        if leads:
            self.host.counters[_COUNTED[type(command).__name__]] += 1
            for member in old.members:
                if not new.has_member(member.id):
                    self.peers.send(member, Described(replica.route))
        if isinstance(command, Split):
            self._create(machine.right_half(old, command), replica.known_state.clock_us, campaign=leads)
        elif isinstance(command, Merge):
            right = self._by_id.get(command.right.id)
            if right is None or right.state is None or right.descriptor != command.right:
                raise RuntimeError(
                    f"slice {old.id:x} absorbs slice {command.right.id:x}, which is not frozen here"
                )
            whole = right.raft.whole
            self._end(right, new)
            if not whole:  # Only a directory that release 0.1 wrote can hold such a one.
                self.host.counters["merges_of_a_half_that_is_not_whole"] += 1
                self.install(replica, State(new, replica.known_state.applied, 0, whole=False))
        if new.has_member(self.peers.me.id):
            self._changed(new)
        else:
            self._end(replica, new)

    def _create(self, descriptor: Descriptor, clock_us: int, campaign: bool) -> None:
        replica = self._by_id.get(descriptor.id) or Replica(self, descriptor.id, None)
        if replica.raft.log.ballot.ended_by is not None:
            self.untidy = True
            return
        self._by_id[descriptor.id] = replica
        self.install(replica, State(descriptor, BIRTH.index, clock_us), BIRTH)
        replica.raft.acknowledge(BIRTH.index)
        if campaign and not replica.raft.leader:
            replica.raft.campaign()

    def _is_over(self, replica: Replica, proof: Descriptor, ignoring: Replica | None = None) -> bool:
        held = replica.descriptor
        if replica.ended or not proof.ends_replica(held, self.peers.me.id):
            return False
        # The left neighbour here may yet apply the merge from its log, and then needs these keys.
        left = self._by_id.get(held.frozen.left_id) if held.frozen else None
        needed = bool(
            held.frozen and left and left.state and left.descriptor.generation <= held.frozen.left_generation
        )
        if needed and left is not ignoring:
            self.host.counters["frozen_replicas_kept"] += 1
            return False
        return True

    def _end(self, replica: Replica, proof: Descriptor) -> None:
        self.host.counters["replicas_ended"] += 1
        replica.end(proof)
        del self._by_id[replica.id]
        self.untidy = True
        self._changed(proof)

    def _changed(self, descriptor: Descriptor) -> None:
        self._index()
        for listener in self.on_reshaped:
            listener(descriptor)

    def _index(self) -> None:
        claiming = [replica for replica in self._by_id.values() if replica.state]
        self._in_order = sorted(claiming, key=lambda replica: replica.descriptor.span.start)
        self._starts = [replica.descriptor.span.start for replica in self._in_order]

    def _receive(self, sender: Peer, message: RaftMessage) -> None:
        if isinstance(message, Append | Heartbeat | AskVote):
            replica = self.admit(message.slice_id, message.generation, sender)
        else:
            replica = self._by_id.get(message.slice_id)
        if replica:
            replica.receive(sender, message)

    def _read_index(self, sender: Peer, request: AskReadIndex) -> ReadAt | asyncio.Task[ReadAt]:
        replica = self._by_id.get(request.slice_id)
        return replica.reads.answer(sender.id, request) if replica else ReadAt(0)

    def _link_broke(self, address: str) -> None:
        for replica in self:
            leader = replica.contact(replica.raft.leader)
            if leader and self.peers.current(leader).address == address:
                replica.raft.suspect_leader()


_COUNTED = {
    "SetMembers": "member_changes",
    "Split": "splits",
    "Freeze": "freezes",
    "Thaw": "thaws",
    "Merge": "merges",
    "RaiseLevel": "levels_raised",
}
