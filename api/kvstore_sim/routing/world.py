"""Rings without storage on the virtual network, and the truth to hold them against."""

from __future__ import annotations

import asyncio
import bisect
import math
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any, TypeVar

from kvstore.keys import Span
from kvstore.peers import Peer, Peers
from kvstore.ring.fingers import Finger
from kvstore.ring.pace import Pace
from kvstore.ring.position import Position, RingEntry
from kvstore.ring.ring import Ring
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.ring.totals import Totals
from kvstore.ring.tree import Answer
from kvstore_sim.world.clock import Clock
from kvstore_sim.world.network import Process, VirtualNetwork

T = TypeVar("T")
#: One way, between opposite points of the sphere. Light in fibre takes as long to the far side of the earth.
ANTIPODES_S = 0.1


async def _no_answer(pieces: list[tuple[int, Span]], question: bytes) -> bytes:
    return b""


@dataclass
class RingNode:
    ring: Ring
    process: Process
    #: What the node has on disk.
    remembered: list[Peer]
    #: How it answers a question that is put to a tree.
    answer: Answer = _no_answer


class World:
    """Nodes that run only the ring, so that thousands of them fit."""

    def __init__(self, seed: int, pace: Pace = Pace(), segments: int = 3) -> None:  # noqa: B008 (frozen)
        self.random = Random(seed)
        self.clock = Clock()
        self.network = VirtualNetwork(self.clock, Random(self.random.getrandbits(64)))
        self.pace = pace
        self.segments = segments
        self.overlay = DEFAULT_OVERLAY
        #: The living, by id.
        self.members: dict[str, RingNode] = {}
        self._cluster_id = self._new_id()
        self._addresses = 0
        self._order: list[RingEntry] | None = None

    def uniform_key(self) -> bytes:
        return self.random.randbytes(8)

    def new_entry(self, key: bytes | None = None) -> RingEntry:
        self._addresses += 1
        address = f"10.0.{self._addresses >> 8}.{self._addresses & 255}:7400"
        position = Position(self.random.randrange(self.segments), self.uniform_key() if key is None else key)
        return RingEntry(self._new_id(), address, position, 0)

    def start(self, entry: RingEntry, through: Sequence[Peer] = ()) -> RingNode:
        process = self.network.start(entry.address)
        process.peers = peers = Peers(process.host, entry.peer, self._cluster_id)

        def remember(remembered: list[Peer]) -> None:
            member.remembered = remembered

        def answer(pieces: list[tuple[int, Span]], question: bytes) -> Awaitable[bytes]:
            return member.answer(pieces, question)

        ring = Ring(
            process.host, peers, self.segments, entry, through, remember, answer, self.pace, self.overlay
        )
        self.members[entry.id] = member = RingNode(ring, process, list(through))
        self._order = None
        ring.start(alone=not through)
        return member

    def lay_out(self, cycle: Sequence[RingEntry], fingers: bool = False) -> None:
        """Start nodes that point at each other in the order given, sparing a large ring its joins.

        With `fingers`, they also begin with the tables that they would build.
        """
        size, twice = len(cycle), [*cycle, *cycle]
        levels = (size - 1).bit_length()
        for index, entry in enumerate(cycle):
            ring = self.start(entry).ring
            ring.neighbours.predecessor = cycle[index - 1] if size > 1 else None
            ring.neighbours.levels = levels
            ring.neighbours.successors = twice[index + 1 : index + min(size, 1 + ring.neighbours.capacity)]
            if fingers:
                spans = [2**level for level in range(levels)]
                ring.fingers.table = [Finger(twice[index + span], Totals(span, 0, span)) for span in spans]

    def populate(self, size: int, key: Callable[[], bytes] | None = None, fingers: bool = False) -> None:
        entries = [self.new_entry(key() if key else None) for _ in range(size)]
        self.lay_out(sorted(entries, key=lambda entry: entry.rank), fingers)

    def kill(self, member: RingNode, silently: bool = True) -> None:
        member.process.kill(silently)
        del self.members[member.ring.me.id]
        self._order = None

    def rename(self, member: RingNode, position: Position) -> None:
        me = member.ring.me
        member.ring.rename(RingEntry(me.id, me.address, position, me.renames + 1))
        self._order = None

    def spread_over_sphere(self) -> None:
        """Put each address at a random point of a sphere, with delays by great-circle distance."""
        points: dict[str, tuple[float, ...]] = {}

        def place(address: str) -> tuple[float, ...]:
            random = Random(self._cluster_id + address)
            vector = [random.gauss(0, 1) for _ in range(3)]
            points[address] = point = tuple(part / math.hypot(*vector) for part in vector)
            return point

        def latency_s(source: str, target: str) -> float:
            chord = math.dist(points.get(source) or place(source), points.get(target) or place(target))
            return ANTIPODES_S * math.asin(min(chord / 2, 1.0)) * 2 / math.pi

        self.network.latency_s = latency_s

    def route_by(self, samples: int, shortcuts: bool = True) -> None:
        self.pace = replace(self.pace, samples=samples, shortcuts=shortcuts)
        for member in self.members.values():
            member.ring.contacts.pace = self.pace

    def anyone(self) -> RingNode:
        return self.members[self.random.choice(self.order()).id]

    def order(self) -> list[RingEntry]:
        if self._order is None:
            self._order = sorted((member.ring.me for member in self.members.values()), key=lambda e: e.rank)
        return self._order

    def owner(self, position: Position) -> RingEntry:
        order = self.order()
        return order[bisect.bisect(order, position.above, key=lambda entry: entry.rank) - 1]

    def ring_is_right(self) -> bool:
        """Whether every node has joined and has the true predecessor and a full list of true successors."""
        order = self.order()
        size, twice = len(order), order * 2
        fewest = min(size - 1, max(5, self.segments + 2))
        for index, entry in enumerate(order):
            ring = self.members[entry.id].ring
            listed = min(max(fewest, len(ring.successors)), size - 1)
            if (
                not ring.joined
                or ring.predecessor != (order[index - 1] if size > 1 else None)
                or ring.successors != twice[index + 1 : index + 1 + listed]
            ):
                return False
        return True

    def fingers_are_right(self) -> bool:
        """Whether every node has exactly the true fingers, and knows the ring's size."""
        order = self.order()
        size = len(order)
        spans = [2**level for level in range((size - 1).bit_length())]
        for index, entry in enumerate(order):
            ring = self.members[entry.id].ring
            truth = [order[(index + span) % size] for span in spans]
            if (
                not ring.fingers.whole
                or ring.totals().nodes != size
                or [f.node for f in ring.fingers.table] != truth
            ):
                return False
        return True

    def run_for(self, duration_s: float) -> None:
        self.clock.run(asyncio.sleep(duration_s))

    def run_until(self, done: Callable[[], bool], limit_s: float, step_s: float = 0.1) -> float | None:
        """How long it took until `done`, or None if that was not within `limit_s`."""
        began = self.clock.now
        while not done():
            if self.clock.now - began >= limit_s:
                return None
            self.run_for(step_s)
        return self.clock.now - began

    def finish(self, jobs: Sequence[tuple[RingNode, Coroutine[Any, Any, T]]]) -> list[T]:
        """Run each job in its member's process, all at once, and return their results."""
        tasks = [member.process.host.spawn(work) for member, work in jobs]

        async def results() -> list[T]:
            return [await _ended(task) for task in tasks]

        return self.clock.run(results())

    def _new_id(self) -> str:
        return self.random.randbytes(8).hex()


async def _ended(task: asyncio.Task[T]) -> T:
    """The result of a task of another loop."""
    ended = asyncio.Event()
    task.add_done_callback(lambda _: ended.set())
    await ended.wait()
    return task.result()
