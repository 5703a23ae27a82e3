"""A node's predecessor and successors.

A node asks its successor for that node's own neighbours, copies its list, and in asking claims to be its
predecessor. Three rules make this converge from any state in which the nodes still know of each other:

- Hearsay only names candidates. A node becomes the successor by answering, and only if it is closer.
- A neighbour is dropped only for silence, never on another node's word.
- A live node that loses its place to a closer one is not forgotten, but sent on to where it belongs.

So there is no procedure for joining. A new node is a ring of one, and rings that touch zip together.
Whoever changes something nudges the node that it concerns, so a repair takes round trips, not rounds.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable

import msgspec

from kvstore.peers import Done, Message, Peer, Unreachable
from kvstore.ring.contacts import Contacts
from kvstore.ring.position import RingEntry, between, clockwise, distance
from kvstore.scheduler import Rhythm

_MIN_SUCCESSORS = 5
_MAX_OPEN_CHECKS = 64
_MAX_GATEWAYS = 256


class Stabilize(Message, frozen=True):
    """Answered by a `Vicinity`, or by `Done` if that would have the checksum `seen`."""

    node: RingEntry
    seen: int


class Vicinity(Message, frozen=True):
    """What a node says of its own place on the ring."""

    node: RingEntry
    predecessor: RingEntry | None
    #: Empty while the node is still looking for its place.
    successors: list[RingEntry]

    @property
    def checksum(self) -> int:
        return zlib.crc32(msgspec.msgpack.encode(self))


class Nudge(Message, frozen=True):
    """Look at this node: it has news, or it may be your successor."""

    node: RingEntry


class Greet(Message, frozen=True):
    pass


class Greeting(Message, frozen=True):
    node: RingEntry
    successor: RingEntry | None


class Neighbours:
    """This node's predecessor and successors, and the rounds that correct them."""

    def __init__(self, contacts: Contacts, segments: int) -> None:
        self.predecessor: RingEntry | None = None
        #: In ring order, without this node. Replaced, never changed in place.
        self.successors: list[RingEntry] = []
        #: Whether the node has found its first place, or given up looking for it.
        self.joined = False
        #: log2 of the ring's size, rounded up.
        self.levels = 0
        self.on_change: Callable[[], None] = lambda: None
        #: Told when the node is left with no successor.
        self.on_stranded: Callable[[], None] = lambda: None
        #: Given a live node that belongs somewhere further on.
        self.send_on: Callable[[RingEntry], None] = lambda entry: None
        self._contacts = contacts
        self._host = contacts.host
        self.segments = segments
        self._rhythm = Rhythm(self._host, contacts.pace.quick_s, contacts.pace.neighbours_s)
        self._searching_until: float | None = None
        self._copied: Vicinity | None = None
        self._predecessor_heard_at = 0.0
        #: Who would be the predecessor if the present one proved dead.
        self._claimant: RingEntry | None = None
        #: The nodes being asked, and whether news has come since that calls for asking again.
        self._asking: dict[str, bool] = {}
        self._verifying: set[str] = set()

    @property
    def searching(self) -> bool:
        return self._searching_until is not None

    @property
    def _fewest(self) -> int:
        return max(_MIN_SUCCESSORS, self.segments + 2)

    @property
    def capacity(self) -> int:
        """How many successors to keep. About 2 log2 n of them outlast the loss of half of all nodes."""
        return max(self._fewest, 2 * self.levels - 3)

    def start(self, alone: bool) -> None:
        peers = self._contacts.peers
        peers.handle(Stabilize, self._on_stabilize)
        peers.handle(Nudge, self._on_nudge)
        peers.handle(Greet, lambda sender, _: Greeting(self._contacts.me, next(iter(self.successors), None)))
        peers.on_broken_link.append(self._on_broken_link)
        self._contacts.on_heard.append(self._on_heard)
        self.joined = alone
        if not alone:
            self._search()
        self._host.spawn(self._tend())

    def all(self) -> list[RingEntry]:
        return [*self.successors, self.predecessor] if self.predecessor else self.successors

    def consider(self, entry: RingEntry) -> bool:
        """Try `entry` as the successor if it would be a closer one, and say whether it would."""
        closer = self._is_closer(entry)
        if closer:
            self._ask(entry)
        return closer

    def verify(self, entry: RingEntry) -> None:
        """Find out whether a neighbour is still there, and drop it if not."""
        if entry.id not in self._verifying and len(self._verifying) < _MAX_OPEN_CHECKS:
            self._verifying.add(entry.id)
            self._host.spawn(self._verify(entry))

    def drop(self, node_id: str) -> None:
        if self.predecessor and self.predecessor.id == node_id:
            self.predecessor = None
            if self._claimant:
                self._nudge(self._claimant, self._contacts.me)
        was_first = self._is_successor(node_id)
        self._set_successors([entry for entry in self.successors if entry.id != node_id])
        if not was_first:
            return
        self._host.counters["successors_lost"] += 1
        if not self.successors:
            self.on_stranded()
            return
        self._ask(self.successors[0])
        for entry in self.successors[1:]:  # Nodes often die together; their timeouts should overlap.
            self.verify(entry)

    def jumped(self, known: list[RingEntry]) -> None:
        """This node has left its neighbours. Those of `known` around its new position stand in for now."""
        ordered = clockwise(self._contacts.me.rank, known)
        self._search()
        self.predecessor = None
        self._set_successors(ordered[: self._fewest])
        if ordered:
            self._ask(ordered[0])

    async def _tend(self) -> None:
        while True:
            await self._rhythm.wait()
            now = self._host.loop.time()
            if self._searching_until is not None:
                self._rhythm.hurry()
                if now >= self._searching_until:
                    self._settle()
            if self.successors:
                self._ask(self.successors[0])
            if self.predecessor and now - self._predecessor_heard_at > 1.5 * self._contacts.pace.neighbours_s:
                self.verify(self.predecessor)

    def _search(self) -> None:
        self._searching_until = self._host.loop.time() + self._contacts.pace.search_s
        self._rhythm.hurry()

    def _settle(self) -> None:
        self._searching_until = None
        self.joined = True
        self._announce()

    def _is_successor(self, node_id: str) -> bool:
        return bool(self.successors) and self.successors[0].id == node_id

    def _is_closer(self, entry: RingEntry) -> bool:
        me = self._contacts.me
        if entry.id == me.id or self._is_successor(entry.id):
            return False
        return not self.successors or between(me.rank, entry.rank, self.successors[0].rank)

    def _ask(self, entry: RingEntry, again: bool = False) -> None:
        if entry.id in self._asking:
            self._asking[entry.id] |= again
        elif len(self._asking) < _MAX_OPEN_CHECKS or self._is_successor(entry.id):
            self._asking[entry.id] = False
            self._host.spawn(self._stabilize(entry))

    async def _stabilize(self, entry: RingEntry) -> None:
        copied = self._copied if self._copied and self._copied.node.id == entry.id else None
        request = Stabilize(self._contacts.me, copied.checksum if copied else -1)
        try:
            reply = await self._contacts.insist(entry.peer, request, Message)
        except Unreachable:
            del self._asking[entry.id]
            self.drop(entry.id)
            return
        if vicinity := reply if isinstance(reply, Vicinity) else copied:
            self._take(vicinity)
        if self._asking.pop(entry.id) and self._is_successor(entry.id):
            self._ask(self.successors[0])

    async def _verify(self, entry: RingEntry) -> None:
        try:
            self._contacts.heard((await self._contacts.insist(entry.peer, Greet(), Greeting)).node)
        except Unreachable:
            self.drop(entry.id)
        finally:
            self._verifying.discard(entry.id)

    def _take(self, vicinity: Vicinity) -> None:
        self._contacts.heard(vicinity.node)
        node, me, before = self._newest(vicinity.node), self._contacts.me, self.successors
        if not self._is_successor(node.id) and not self._is_closer(node):
            self._keep_in_reach(node)
            return
        self._copied = vicinity
        self._set_successors(self._list_from(node, vicinity.successors))
        if before:
            self._keep_in_reach(before[0])
        start, end = me.rank, node.rank
        closer = [e for e in vicinity.successors if e.id != me.id and between(start, e.rank, end)]
        if closer:
            self.consider(clockwise(start, closer)[0])
        if vicinity.predecessor and vicinity.predecessor.id != me.id:
            self.consider(vicinity.predecessor)
        elif self.searching and not closer:
            self._settle()

    def _list_from(self, successor: RingEntry, theirs: list[RingEntry]) -> list[RingEntry]:
        """`successor` and its list, as far as that leads on round the ring without reaching this node."""
        me, entries = self._contacts.me, [successor]
        start = me.rank
        reached = distance(start, successor.rank)
        newer = {entry.id: entry for entry in self.all() if entry.renames}
        for entry in theirs:
            if entry.id in newer and newer[entry.id].renames > entry.renames:
                if newer[entry.id].position != entry.position:
                    continue  # It may have gone anywhere. The successor will soon know better.
                entry = newer[entry.id]
            further = distance(start, entry.rank)
            if entry.id == me.id or further <= reached:
                break
            entries.append(entry)
            reached = further
        else:
            if len(theirs) < self._fewest:  # It has only just started, and knows less than this node.
                listed = {entry.id for entry in entries}
                entries += [
                    e for e in self.successors if e.id not in listed and distance(start, e.rank) > reached
                ]
        # Gateways may be many and far away, so they must not crowd the others out.
        return entries[: self.capacity + min(sum(entry.is_gateway for entry in entries), _MAX_GATEWAYS)]

    def _newest(self, entry: RingEntry) -> RingEntry:
        return next((e for e in self.all() if e.id == entry.id and e.renames > entry.renames), entry)

    def _keep_in_reach(self, entry: RingEntry) -> None:
        if all(entry.id != successor.id for successor in self.successors):
            self.send_on(entry)

    def _set_successors(self, successors: list[RingEntry]) -> None:
        if successors != self.successors:
            self.successors = successors
            self._rhythm.hurry()
            self._announce()

    def _announce(self) -> None:
        if self.predecessor:
            self._nudge(self.predecessor, self._contacts.me)
        self.on_change()

    def _nudge(self, whom: RingEntry, about: RingEntry) -> None:
        self._contacts.peers.send(whom.peer, Nudge(about))

    def _on_stabilize(self, sender: Peer, request: Stabilize) -> Message:
        me = self._contacts.me
        if request.node.id == me.id:
            return Done()
        self._contacts.heard(request.node)
        node, present = self._newest(request.node), self.predecessor
        if present is None or between(present.rank, node.rank, me.rank):
            self.predecessor, self._claimant = node, None
            self._predecessor_heard_at = self._host.loop.time()
            self.on_change()
            if present:
                self._nudge(present, node)
        elif present.id != node.id:
            self._claimant = node
            self.verify(present)
        self.consider(node)
        vicinity = Vicinity(me, self.predecessor, [] if self.searching else self.successors)
        return Done() if vicinity.checksum == request.seen else vicinity

    def _on_nudge(self, sender: Peer, nudge: Nudge) -> None:
        if nudge.node.id == sender.id:
            self._contacts.heard(nudge.node)
        if self._is_successor(nudge.node.id):
            self._ask(self.successors[0], again=True)
        else:
            self.consider(nudge.node)

    def _on_heard(self, entry: RingEntry) -> None:
        present = self.predecessor
        if present and present.id == entry.id:
            self._predecessor_heard_at = self._host.loop.time()
            if entry != present and entry.renames >= present.renames:
                self.predecessor = entry
                if self._claimant:
                    self._nudge(self._claimant, self._contacts.me)
        for old in self.successors:
            if old.id == entry.id and old != entry and entry.renames >= old.renames:
                entries = [entry if other is old else other for other in self.successors]
                self._set_successors(clockwise(self._contacts.me.rank, entries))
                self._ask(self.successors[0], again=True)

    def _on_broken_link(self, address: str) -> None:
        for entry in (*self.successors[:1], self.predecessor):
            if entry and entry.address == address:
                self.verify(entry)
