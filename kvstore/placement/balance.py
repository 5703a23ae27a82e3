"""Evening out load, which is the bytes in a node's arc over its weight, by changing positions.

A light node *renames* itself to a heavy node's median key, and its predecessor inherits its arc. That
crosses any distance in one step, but only ever halves. So a node also *slides* its position, the
boundary with its predecessor, to their joint median. Data follows by itself, as the slices' leaders
steer toward the new ring. A node takes part in one move at a time, and only when it holds its arc.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math

from kvstore.host import Host
from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers, Unreachable
from kvstore.placement.local_data import LocalData
from kvstore.ring.position import Position, RingEntry, spans_between
from kvstore.ring.ring import Ring
from kvstore.settings import Settings

log = logging.getLogger("kvstore.balance")

_TIMEOUT_S = 1.0
# A promise ends when the successor changes, which shows that it was kept, or else after this long.
_PROMISE_S = 3.0

Pieces = list[tuple[int, Span]]


class AskLoad(Message, frozen=True):
    pass


class Load(Message, frozen=True):
    """What a node says of its arc."""

    entry: RingEntry
    size: int
    weight: float
    #: How many segments the arc spans.
    width: float
    #: Whether the node holds its arc, so that `size` is true, and is free for a move.
    still: bool

    @property
    def load(self) -> float:
        return self.size / self.weight


class AskShare(Message, frozen=True):
    """Asks for the top of the arc, so much that the node and the asker, who keeps `size`, come out even."""

    size: int
    weight: float
    #: For a new node, how many members it chose from. It must be given some position, even in an empty arc.
    joining: int = 0


class AskToHold(Message, frozen=True):
    """Asks the predecessor to join no other move, since it is about to inherit."""


class Granted(Message, frozen=True):
    granted: bool
    position: Position | None = None


def worth_sliding(one: float, other: float, mean: float, nodes: int) -> bool:
    """Slides spread load only a node at a time, so a larger ring puts up with more, to come to rest."""
    scale = math.log2(nodes)
    light, heavy = sorted((one / mean, other / mean))
    return heavy - light > 0.015 * scale and (heavy > 1 + 0.035 * scale or light < 1 - 0.05 * scale)


def worth_renaming(heavy: Load, mine: Load, before: Load, after: Load | None, mean: float) -> bool:
    if (heavy.size / (heavy.weight + mine.weight)) > 0.75 * heavy.load:
        return False  # This node is too small to make a difference there.
    if heavy.load > 1.5 * (mine.size + before.size) / before.weight:
        return True
    if after is None:
        return False
    # A slide will then share the inheritance with the successor.
    shared = (before.size + mine.size + after.size) / (before.weight + after.weight)
    return heavy.load > 1.3 * mean and shared < 0.9 * heavy.load


def _number(key: bytes, length: int) -> int:
    return int.from_bytes(key[:length].ljust(length, b"\0"))


def _width(span: Span) -> float:
    return ((1 << 48 if span.end is None else _number(span.end, 6)) - _number(span.start, 6)) / (1 << 48)


def _midpoint(pieces: Pieces) -> Position:
    segment, span = max(pieces, key=lambda piece: _width(piece[1]))
    length = min(MAX_KEY_BYTES, max(len(span.start), len(span.end or b"")) + 1)
    end = 1 << 8 * length if span.end is None else _number(span.end, length)
    middle = ((_number(span.start, length) + end) // 2).to_bytes(length).rstrip(b"\0")
    return Position(segment, max(middle, span.start))


async def _loads(peers: Peers, entries: list[RingEntry]) -> list[Load]:
    loads = []
    for call in [
        peers.call(entry.peer, AskLoad(), Load, _TIMEOUT_S) for entry in entries if not entry.leaving
    ]:
        with contextlib.suppress(Unreachable):
            loads.append(await call)
    return loads


async def choose_position(peers: Peers, members: tuple[RingEntry, ...], weight: float) -> Position | None:
    """For a new node: a segment's start while one is free, else a share of the heaviest or widest arc."""
    loads = await _loads(peers, list(members))
    ranked = sorted(loads, key=lambda each: (each.width >= 2, each.load, each.width), reverse=True)
    # Nodes that join together spread over the best few, but must not pass a free segment's start by.
    for target in ranked[: 1 if len(ranked) < 8 else len(ranked) // 4]:
        with contextlib.suppress(Unreachable):
            share = await peers.call(
                target.entry.peer, AskShare(0, weight, joining=len(members)), Granted, _TIMEOUT_S
            )
            if share.granted:
                return share.position
    return None


class Balance:
    """Now and then compares this node's load with others', and answers them when they do."""

    def __init__(
        self, host: Host, settings: Settings, peers: Peers, membership: Membership, data: LocalData
    ) -> None:
        self._host = host
        self._peers = peers
        self._membership = membership
        self._data = data
        self._settings = settings
        self._moving = False
        self._promised: tuple[list[RingEntry], float] = [], 0.0

    @property
    def _ring(self) -> Ring:
        return self._membership.ring

    def start(self) -> None:
        """Call this once the node has a ring."""
        self._peers.handle(AskLoad, lambda sender, request: self._load())
        self._peers.handle(AskShare, self._share)
        self._peers.handle(AskToHold, self._hold)
        self._host.spawn(self._publish())
        self._host.spawn(self._run())

    async def _publish(self) -> None:
        while True:
            self._ring.set_load(self._load().size, 0 if self._ring.me.leaving else self._settings.weight)
            await asyncio.sleep(min(2.0, self._settings.balance_every_s / 2))

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(self._settings.balance_every_s * self._host.random.uniform(0.5, 1.5))
            # With no more nodes than replicas, every node holds everything wherever it stands.
            if self._ring.totals().nodes > self._membership.segments and self._load().still:
                loads = {each.entry.id: each for each in await _loads(self._peers, self._ring.known())}
                mine = self._load()
                self._moving = True
                try:
                    if mine.still:
                        await self._consider(mine, loads)
                except Unreachable as error:
                    log.debug("a move fell through: %s", error)
                finally:
                    self._moving = False

    async def _consider(self, mine: Load, loads: dict[str, Load]) -> None:
        ring, totals = self._ring, self._ring.totals()
        before = loads.get(ring.predecessor.id) if ring.predecessor else None
        after = loads.get(ring.successors[0].id) if ring.successors else None
        if not (before and before.still and totals.stored_bytes and totals.weight):
            return
        mean, least = totals.stored_bytes / totals.weight, self._settings.balance_min_bytes
        others = [each for each in loads.values() if each.still and each is not before and each is not after]
        heavy = max(others, key=lambda each: each.load, default=None)
        if (
            heavy
            and heavy.size >= least
            and worth_renaming(heavy, mine, before, after if after and after.still else None, mean)
        ):
            if await self._ask(before, AskToHold()) and (
                share := await self._ask(heavy, AskShare(0, mine.weight))
            ):
                await self._move(share.position, "renames")
        elif max(mine.size, before.size) >= least and worth_sliding(
            mine.load, before.load, mean, totals.nodes
        ):
            if before.load > mine.load:
                if share := await self._ask(before, AskShare(mine.size, mine.weight)):
                    await self._move(share.position, "slides")
            elif (position := self._cut(before.size, before.weight, give_top=False)) and await self._ask(
                before, AskToHold()
            ):
                await self._move(position, "slides")

    async def _ask(self, other: Load, request: AskShare | AskToHold) -> Granted | None:
        answer = await self._peers.call(other.entry.peer, request, Granted, _TIMEOUT_S)
        return answer if answer.granted else None

    async def _move(self, position: Position | None, kind: str) -> None:
        if position and not self._ring.me.leaving:
            self._host.counters[kind] += 1
            log.info("taking a new position in segment %d to even out load", position.segment)
            await self._membership.rename(position)

    def _pieces(self) -> Pieces:
        me = self._ring.me
        end = next((entry for entry in self._ring.successors if not entry.leaving), me)
        return [] if me.leaving else spans_between(me.rank, end.rank, self._membership.segments)

    def _is_free(self) -> bool:
        successor, until = self._promised
        promised = successor == self._ring.successors[:1] and self._host.loop.time() < until
        return self._ring.joined and not (self._moving or promised or self._ring.me.leaving)

    def _load(self) -> Load:
        spans = [span for _, span in self._pieces()]
        size, width = sum(map(self._data.size, spans)), sum(map(_width, spans))
        still = self._is_free() and all(map(self._data.has_all, spans))
        return Load(self._ring.me, size, self._settings.weight, width, still)

    def _hold(self, sender: Peer, request: AskToHold) -> Granted:
        is_successor = [entry.id for entry in self._ring.successors[:1]] == [sender.id]
        return self._grant(is_successor and self._load().still)

    def _share(self, sender: Peer, request: AskShare) -> Granted:
        pieces, mine = self._pieces(), self._load()
        position = None
        if request.joining and self._is_free() and pieces:
            if mine.width >= 2:
                position = Position(pieces[len(pieces) // 2][0], b"")
            elif request.joining >= min(self._ring.totals().nodes, self._membership.segments):
                # Otherwise it missed a node that has just joined, and whose arc may hold a free start.
                position = (self._cut(0, request.weight, give_top=True) if mine.still else None) or _midpoint(
                    pieces
                )
        elif mine.still:
            position = self._cut(request.size, request.weight, give_top=True)
        return self._grant(position is not None, position)

    def _grant(self, granted: bool, position: Position | None = None) -> Granted:
        if granted:
            self._promised = self._ring.successors[:1], self._host.loop.time() + _PROMISE_S
        return Granted(granted, position)

    def _cut(self, their_size: int, their_weight: float, give_top: bool) -> Position | None:
        """Where to cut this arc so that giving one end away evens two nodes out, if that lowers the peak."""
        pieces, weight = self._pieces(), self._settings.weight
        sizes = [self._data.size(span) for _, span in pieces]
        total = sum(sizes)
        keep = int((total + their_size) * weight / (weight + their_weight))
        wanted, below = keep if give_top else total - keep, 0
        for (segment, span), size in zip(pieces, sizes, strict=True):
            key = self._data.key_after(span.start, max(0, wanted - below)) if wanted < below + size else None
            if key is not None and key in span:
                below += self._data.size(Span(span.start, key))
                kept = below if give_top else total - below
                peak = max(kept / weight, (their_size + total - kept) / their_weight)
                return Position(segment, key) if kept and peak < 0.995 * total / weight else None
            below += size
        return None
