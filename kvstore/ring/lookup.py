"""Finding the owner of a position.

A lookup is handed from node to node, and the owner answers the origin directly. Each hop is
acknowledged, so a dead node costs the one before it a short timeout, after which that takes another path.
A node refuses a hop that was meant for its former position. Every hop therefore gets strictly closer,
and no lookup can go in circles. An introduction travels the same way, to the node that should precede
the one introduced.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from kvstore.peers import Done, Message, Peer
from kvstore.ring.contacts import Contacts
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.overlay import Hop
from kvstore.ring.position import Position, Rank, RingEntry, between
from kvstore.ring.routing_table import RoutingTable

_MAX_HOPS = 128
_MAX_DETOURS = 16
_MAX_RELAYS = 4096
_ATTEMPTS = 3
_SEARCH_WAIT_S = 0.05


class LookupFailed(Exception):
    """The ring could not be crossed in time."""


@dataclass(frozen=True)
class Found:
    owner: RingEntry
    #: Which of the positions was reached.
    position: Position
    #: The nodes visited, without the origin.
    route: list[RingEntry]


class Seek(Message, frozen=True):
    #: The rename count by which the sender knows the receiver.
    renames: int
    origin: Peer
    number: int
    target: Rank
    route: list[RingEntry]
    #: Nodes that have already cost this lookup a timeout.
    avoid: list[str]
    #: See `Hop`.
    nearest: float = math.inf


class Introduce(Message, frozen=True):
    #: As in `Seek`, or None on the first hop, which may go anywhere.
    renames: int | None
    node: RingEntry


class Renamed(Message, frozen=True):
    """Refuses what was meant for a former position."""

    node: RingEntry


class Searching(Message, frozen=True):
    """Refuses a lookup, because the node has not yet found its own place."""


class Arrived(Message, frozen=True):
    number: int
    route: list[RingEntry]
    owner: RingEntry


class Lookups:
    """Starts this node's lookups, and passes other nodes' on."""

    def __init__(self, contacts: Contacts, neighbours: Neighbours, table: RoutingTable) -> None:
        self._contacts = contacts
        self._host = contacts.host
        self._neighbours = neighbours
        self._table = table
        self._waiting: dict[int, asyncio.Future[Arrived]] = {}
        self._relays = 0

    def start(self) -> None:
        self._contacts.peers.handle(Seek, self._on_seek)
        self._contacts.peers.handle(Introduce, self._on_introduce)
        self._contacts.peers.handle(Arrived, self._on_arrived)

    async def find(self, positions: Sequence[Position], before: bool) -> Found:
        host = self._host
        targets = {position.below if before else position.above: position for position in positions}
        began = host.loop.time()
        arrival: asyncio.Future[Arrived] = host.loop.create_future()
        tried: dict[int, Rank] = {}
        try:
            # A hop may die with the lookup in its hands, or the answer be lost. Earlier tries stay open.
            for _ in range(_ATTEMPTS):
                if self._neighbours.joined:
                    untried = [target for target in targets if target not in tried.values()]
                    number = host.random.getrandbits(48)
                    tried[number] = target = self._table.best_of(untried or list(targets))
                    self._waiting[number] = arrival
                    host.spawn(self._seek(Seek(0, self._contacts.me.peer, number, target, [], [])))
                await asyncio.wait([arrival], timeout=self._contacts.pace.lookup_s / _ATTEMPTS)
                if arrival.done():
                    arrived = arrival.result()
                    host.observe("lookup_hops", len(arrived.route))
                    host.observe("lookup_seconds", host.loop.time() - began)
                    return Found(arrived.owner, targets[tried[arrived.number]], arrived.route)
        finally:
            for number in tried:
                del self._waiting[number]
        host.counters["lookups_failed"] += 1
        raise LookupFailed("no owner answered in time" if tried else "this node has not joined the ring yet")

    def introduce(self, node: RingEntry) -> None:
        """Make `node` known to the node that should precede it."""
        if node.id != self._contacts.me.id and self._relays < _MAX_RELAYS:
            self._host.spawn(self._introduce(node))

    async def _introduce(self, node: RingEntry) -> None:
        if not self._neighbours.consider(node) and node not in self._neighbours.successors:
            await self._pass_on(
                node.rank, [node.id], -math.inf, lambda hop: Introduce(hop.node.renames, node)
            )

    async def _seek(self, seek: Seek) -> None:
        """Hand the lookup on, or answer it if this node is the owner."""
        avoid = list(seek.avoid)

        def onward(hop: Hop) -> Seek:
            return replace(seek, renames=hop.node.renames, avoid=avoid[-_MAX_DETOURS:], nearest=hop.nearest)

        for _ in range(_MAX_DETOURS):
            if await self._pass_on(seek.target, avoid, seek.nearest, onward):
                return
            me, successors = self._contacts.me, self._neighbours.successors
            if not successors or not between(me.rank, successors[0].rank, seek.target):
                self._contacts.peers.send(seek.origin, Arrived(seek.number, seek.route, me))
                return
            # The only way on is a successor that has missed a call. It gets a last chance.
            successor = successors[0]
            reply = await self._contacts.ask(
                successor.peer, onward(Hop(successor, seek.nearest)), Message, patient=True
            )
            if isinstance(reply, Done):
                return
            if reply is None:
                self._neighbours.drop(successor.id)
            elif isinstance(reply, Renamed):
                self._contacts.heard(reply.node)
            else:
                await asyncio.sleep(_SEARCH_WAIT_S)

    async def _pass_on(
        self, target: Rank, avoid: list[str], nearest: float, message: Callable[[Hop], Message]
    ) -> bool:
        """Hand a message to a node closer to `target`, and say if one took it. Adds to `avoid`."""
        self._relays += 1
        try:
            for _ in range(_MAX_DETOURS):
                hop = self._table.next_hop(target, avoid, nearest)
                if hop is None:
                    break
                reply = await self._contacts.ask(hop.node.peer, message(hop), Message)
                if isinstance(reply, Done):
                    return True
                self._host.counters["lookup_detours"] += 1
                if isinstance(reply, Renamed) and reply.node.renames > hop.node.renames:
                    self._contacts.heard(reply.node)
                else:
                    avoid.append(hop.node.id)
            return False
        finally:
            self._relays -= 1

    def _on_seek(self, sender: Peer, seek: Seek) -> Message:
        me = self._contacts.me
        if seek.renames != me.renames:
            return Renamed(me)
        if self._neighbours.searching or self._relays >= _MAX_RELAYS:
            return Searching()
        if len(seek.route) < _MAX_HOPS:
            self._host.spawn(self._seek(replace(seek, route=[*seek.route, me])))
        return Done()

    def _on_introduce(self, sender: Peer, introduction: Introduce) -> Message:
        if introduction.renames not in (None, self._contacts.me.renames):
            return Renamed(self._contacts.me)
        if introduction.node.id == sender.id != self._contacts.me.id:
            self._contacts.heard(introduction.node)
        self.introduce(introduction.node)
        return Done()

    def _on_arrived(self, sender: Peer, arrived: Arrived) -> None:
        arrival = self._waiting.get(arrived.number)
        if arrival is not None and not arrival.done():
            arrival.set_result(arrived)
