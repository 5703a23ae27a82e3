"""Chord# fingers, and the sums that they carry.

Finger 0 is the successor, and finger i is finger i-1's own finger i-1. So finger i is 2**i nodes away,
however the keys are spread. With each finger goes the load of the nodes from this one up to it.

A refresh is one walk round the ring. Its strides double while they fit, and each of those is a finger.
Then they shrink, by the binary digits of what is left, until the walk is home. The strides tile the
ring, so their sums are its totals, exactly and for any number of nodes.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Annotated, NamedTuple

import msgspec

from kvstore.peers import Done, Message, Peer
from kvstore.ring.contacts import Contacts
from kvstore.ring.neighbours import Neighbours, Nudge
from kvstore.ring.position import Position, RingEntry, between
from kvstore.ring.totals import Totals
from kvstore.scheduler import Rhythm

_MAX_LEVEL = 31
Level = Annotated[int, msgspec.Meta(ge=0, le=_MAX_LEVEL)]


class Finger(NamedTuple):
    node: RingEntry
    #: From the finger's holder up to, not including, `node`.
    spanned: Totals


class AskFinger(Message, frozen=True):
    """Asks for the longest finger up to `level` that does not pass the asker. `Done` means "not yet"."""

    level: Level
    asker: Position


class Stride(Message, frozen=True):
    level: Level
    node: RingEntry
    spanned: Totals


class Fingers:
    """This node's finger table, and the walk that refreshes it."""

    def __init__(self, contacts: Contacts, neighbours: Neighbours) -> None:
        #: Indexed by level. A dead finger keeps its place until a walk replaces it.
        self.table: list[Finger] = []
        self.rhythm = Rhythm(contacts.host, contacts.pace.quick_s, contacts.pace.fingers_s)
        self._contacts = contacts
        self._neighbours = neighbours
        #: As of the last walk that came home.
        self.others = Totals(0, 0, 0.0)
        #: Whether the last walk came home, so that the table has every level that it should.
        self.whole = False

    def listen(self) -> None:
        self._contacts.peers.handle(AskFinger, self._on_ask)
        self._contacts.on_heard.append(self._on_heard)

    def forget(self) -> None:
        self.table, self.whole = [], False
        self.rhythm.hurry()

    async def tend(self, after_refresh: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self.rhythm.wait()
            nodes, others, was_whole = [finger.node for finger in self.table], self.others, self.whole
            self.whole = await self._walk()
            if (
                self.whole != was_whole
                or nodes != [finger.node for finger in self.table]
                or others.nodes != self.others.nodes
                or abs(others.stored_bytes - self.others.stored_bytes) > others.stored_bytes / 10
            ):
                self.rhythm.hurry()
            if self.whole:
                self._neighbours.levels = len(self.table)
            await after_refresh()

    async def _walk(self) -> bool:
        """Refresh the table and the totals, and say whether the walk came home."""
        me = self._contacts.me
        if not self._neighbours.successors:
            self.table, self.others = [], Totals(0, 0, 0.0)
            return True
        at, passed = self._neighbours.successors[0], Totals(0, 0, 0.0)
        self.table[:1] = [Finger(at, self._contacts.load)]
        level, levels, doubling = 0, 1, True
        while 0 <= level < _MAX_LEVEL:
            stride = await self._contacts.ask(at.peer, AskFinger(level, me.position), Message, patient=True)
            if not isinstance(stride, Stride) or self._contacts.me is not me:
                return False
            passed += stride.spanned
            if stride.node.id == me.id:
                del self.table[levels:]
                self.others = passed
                return True
            if not between(at.rank, stride.node.rank, me.rank):
                break
            at = stride.node
            doubling = doubling and stride.level == level
            if doubling:
                self.table[levels : levels + 1] = [Finger(at, self._contacts.load + passed)]
                level, levels = levels, levels + 1
            else:
                level = min(level, stride.level) - 1
        # The way home does not lead through this node: a join was missed, or the ring goes round twice.
        self._contacts.peers.send(at.peer, Nudge(me))
        return False

    def _on_ask(self, sender: Peer, request: AskFinger) -> Message:
        successors = self._neighbours.successors
        if not successors or self._neighbours.searching:
            return Done()
        if request.level >= max(len(self.table), 1) and not self.whole:
            return Done()
        start, end = self._contacts.me.rank, (request.asker.segment, request.asker.key, sender.id)
        for level in range(min(request.level, len(self.table) - 1), 0, -1):
            node, spanned = self.table[level]
            if node.id == sender.id or between(start, node.rank, end):
                return Stride(level, node, spanned)
        return Stride(0, successors[0], self._contacts.load)

    def _on_heard(self, entry: RingEntry) -> None:
        for level, (node, spanned) in enumerate(self.table):
            if node.id == entry.id and node != entry and entry.renames >= node.renames:
                self.table[level] = Finger(entry, spanned)
                self.rhythm.hurry()
