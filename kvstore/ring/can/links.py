"""Finding the owners of the cells beside a node's own, and choosing among them."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import ClassVar

from kvstore import gates
from kvstore.peers import Message
from kvstore.ring.can import square
from kvstore.ring.can.sums import Sums
from kvstore.ring.contacts import Contacts
from kvstore.ring.lookup import LookupFailed, Lookups
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.overlay import Choice, Hop
from kvstore.ring.position import Position, Rank, RingEntry, between
from kvstore.ring.totals import Totals
from kvstore.ring.tree import Trees
from kvstore.scheduler import Rhythm

_cells_of = lru_cache(4096)(square.cells_of)


class AskArc(Message, frozen=True):
    since: ClassVar[int] = gates.OVERLAYS


class ArcIs(Message, frozen=True):
    since: ClassVar[int] = gates.OVERLAYS
    node: RingEntry
    end: Rank

    def has(self, rank: Rank) -> bool:
        return between(self.node.rank, rank, self.end)


class Can:
    def __init__(
        self,
        contacts: Contacts,
        neighbours: Neighbours,
        lookups: Lookups,
        trees: Trees,
        segments: Callable[[], int],
    ) -> None:
        self._contacts, self._neighbours, self._lookups, self._segments = (
            contacts,
            neighbours,
            lookups,
            segments,
        )
        self._sums = Sums(contacts, neighbours, trees)
        self._rhythm = Rhythm(contacts.host, contacts.pace.quick_s, contacts.pace.fingers_s)
        self._links: dict[str, ArcIs] = {}
        self._has_all = False
        #: The positions beside this node's arc, and which arc that was.
        self._beside: tuple[object, list[Position]] = None, []
        self._tending: list[asyncio.Task[None]] = []

    @property
    def ready(self) -> bool:
        return self._has_all and self._sums.others is not None

    def listen(self) -> None:
        self._contacts.peers.handle(AskArc, lambda sender, ask: self._own_arc())
        self._contacts.on_heard.append(self._on_heard)
        self._sums.listen()

    def start(self) -> None:
        self._sums.forget()
        self._tending = [self._contacts.host.spawn(each) for each in (self._tend(), self._count())]

    def stop(self) -> None:
        for task in self._tending:
            task.cancel()
        self._links, self._has_all = {}, False

    def hurry(self, moved: bool) -> None:
        self._rhythm.hurry()

    def links(self) -> list[RingEntry]:
        return [arc.node for arc in self._links.values()]

    def others(self) -> Totals:
        return self._sums.others or Totals(0, 0, 0.0)

    def next_hop(self, choice: Choice) -> Hop | None:
        point, segments = square.point_of(choice.target, self._segments()), self._segments()

        def distance(arc: ArcIs) -> float:
            cells = _cells_of(arc.node.rank, arc.end, segments)
            return -1.0 if arc.has(choice.target) else square.distance(point, cells)

        hops = [Hop(arc.node, distance(arc)) for arc in self._links.values() if choice.is_usable(arc.node.id)]
        best = min(hops, key=lambda hop: hop.nearest, default=None)
        return best if best and best.nearest < min(choice.nearest, distance(self._own_arc())) else None

    def _own_arc(self) -> ArcIs:
        me = self._contacts.me
        return ArcIs(me, next(iter(self._neighbours.successors), me).rank)

    async def _count(self) -> None:
        while True:
            await self._sums.take_turn()
            if others := self._sums.others:
                self._neighbours.levels = others.nodes.bit_length()
            await asyncio.sleep(self._contacts.pace.fingers_s)

    async def _tend(self) -> None:
        while True:
            await self._rhythm.wait()
            before = self._links
            if self._neighbours.joined:
                await self._refresh()
            if self._links != before or not self._has_all:
                self._rhythm.hurry()

    async def _refresh(self) -> None:
        """Ask each link for its arc, and look up the positions that none of them has."""
        own, segments = self._own_arc(), self._segments()
        if self._beside[0] != (own, segments):
            cells = square.cells_of(own.node.rank, own.end, segments)
            self._beside = (own, segments), square.positions_beside(cells, segments)
        asking = [self._contacts.host.spawn(self._ask(arc.node)) for arc in self._links.values()]
        arcs = [own, *filter(None, [await each for each in asking])]
        links, has_all = dict[str, ArcIs](), True
        for position in self._beside[1]:
            if (arc := next((each for each in arcs if each.has(position.above)), None)) is None:
                with suppress(LookupFailed):
                    arc = await self._ask((await self._lookups.find([position], False)).owner)
                arcs += filter(None, [arc])
            if arc is None:
                has_all = False
            elif arc.node.id != own.node.id:
                links[arc.node.id] = arc
        self._links, self._has_all = links, has_all

    async def _ask(self, node: RingEntry) -> ArcIs | None:
        return await self._contacts.ask(node.peer, AskArc(), ArcIs, patient=True)

    def _on_heard(self, entry: RingEntry) -> None:
        if (arc := self._links.get(entry.id)) and entry.renames > arc.node.renames:
            others = {node_id: each for node_id, each in self._links.items() if each is not arc}
            self._links = others | ({entry.id: ArcIs(entry, arc.end)} if entry.rank == arc.node.rank else {})
            self._rhythm.hurry()
