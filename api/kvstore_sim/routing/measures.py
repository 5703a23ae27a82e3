"""Experiments on the ring alone. Each builds its own world from a seed and returns plain figures."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from random import Random
from statistics import fmean
from typing import Any

import msgspec

from kvstore.keys import Span
from kvstore.peers import Peer
from kvstore.ring.pace import Pace
from kvstore.ring.position import MOST_SEGMENTS, Position, spans_of
from kvstore.ring.ring import LookupFailed, Ring
from kvstore_sim.routing.world import World

Figures = dict[str, Any]
Keys = Callable[[Random], bytes]
Pieces = list[tuple[int, Span]]

ROUND_S = 10.0
#: Every chore once a round and never sooner, so that rounds can be counted.
IN_ROUNDS = Pace(neighbours_s=ROUND_S, fingers_s=ROUND_S, probe_s=ROUND_S, quick_s=ROUND_S, samples=0)
#: Above this size a ring starts with its fingers in place, and its own refresh must confirm them.
BUILDS_FINGERS_UP_TO = 1024


class NotStable(Exception):
    """A ring that nothing disturbed did not come right, or gave a wrong answer."""


def uniform_keys(random: Random) -> bytes:
    return random.randbytes(8)


def zipf_keys(random: Random) -> bytes:
    """The k-th of a million prefixes has a share of about 1/k of the keys."""
    return b"%07d/%08x" % (int(1e6 ** random.random()), random.getrandbits(32))


def dictionary_keys(words: Sequence[bytes]) -> Keys:
    return lambda random: random.choice(words) + b"/%08x" % random.getrandbits(32)


async def report_share(pieces: Pieces, question: bytes) -> bytes:
    return msgspec.msgpack.encode(pieces)


def is_tiling(answers: list[bytes], start: Position, end: Position, segments: int) -> bool:
    """Whether the shares that `report_share` gave cover each point of the arc once, and nothing else."""

    def joined(pieces: Pieces) -> Pieces:
        runs: Pieces = []
        for segment, span in sorted(pieces, key=lambda piece: (piece[0], piece[1].start)):
            if runs and runs[-1][0] == segment and runs[-1][1].end == span.start:
                span = Span(runs.pop()[1].start, span.end)
            runs.append((segment, span))
        return runs

    shares = [piece for answer in answers for piece in msgspec.msgpack.decode(answer, type=Pieces)]
    used = [piece for piece in shares if piece[0] < segments]
    return joined(used) == joined(
        [each for each in spans_of(start, end, MOST_SEGMENTS) if each[0] < segments]
    )


def stable_world(seed: int, size: int, keys: Keys = uniform_keys) -> World:
    """A right ring on a sphere, with exact fingers that it has built or confirmed."""
    world = World(seed, replace(IN_ROUNDS, neighbours_s=100 * ROUND_S))
    world.spread_over_sphere()
    world.populate(size, lambda: keys(world.random), fingers=size > BUILDS_FINGERS_UP_TO)
    if world.run_until(world.fingers_are_right, 40 * ROUND_S, ROUND_S / 2) is None:
        raise NotStable(f"the fingers of {size} nodes did not come right")
    return world


def sample_near_fingers(world: World, samples: int) -> None:
    world.route_by(samples)
    stretches = [member.ring.proximity for member in world.members.values()]
    world.run_until(lambda: not any(each.owes_samples() for each in stretches), 20 * ROUND_S, ROUND_S / 4)


def lookups(world: World, positions: int) -> Figures:
    """Lookups over every distance equally often, each for a key's first `positions` replica positions."""
    order, loop = world.order(), world.clock.new_loop()
    size = len(order)

    async def timed(ring: Ring, target: Position) -> tuple[int, float, float]:
        began = loop.time()
        replicas = [
            Position((target.segment + step) % world.segments, target.key) for step in range(positions)
        ]
        found = await ring.lookup(replicas)
        if found.owner != world.owner(found.position):
            raise NotStable("a lookup found the wrong owner")
        took_s = loop.time() - began
        answer_s = world.network.latency_s(found.owner.address, ring.me.address)
        return len(found.route), took_s - answer_s, took_s

    jobs = []
    for distance in list(range(size)) * math.ceil(2000 / size):
        origin = world.random.randrange(size)
        member = world.members[order[origin].id]
        jobs.append((member, timed(member.ring, order[(origin + distance) % size].position)))
    hops, to_owner_s, answered_s = zip(*world.finish(jobs), strict=True)
    return {
        "mean_hops": fmean(hops),
        "max_hops": max(hops),
        "hops": [hops.count(count) for count in range(max(hops) + 1)],
        "to_owner_ms": 1000 * fmean(to_owner_s),
        "answered_ms": 1000 * fmean(answered_s),
        "answered_ms_percentiles": [round(1000 * s, 1) for s in _percentiles(answered_s)],
    }


def _percentiles(values: Sequence[float]) -> list[float]:
    ordered = sorted(values)
    return [ordered[len(ordered) * percent // 100] for percent in range(100)]


def routes(seed: int, size: int, keys: Keys, samples: int) -> Figures:
    """Hops and latency on one ring, as each way of shortening them is switched on."""
    world = stable_world(seed, size, keys)
    world.route_by(0, shortcuts=False)
    exact = lookups(world, 1)
    world.route_by(0)
    with_successors = lookups(world, 1)
    sample_near_fingers(world, samples)
    return {
        "samples": samples,
        "exact": exact,
        "with_successors": with_successors,
        "near": lookups(world, 1),
        "near_any_replica": lookups(world, world.segments),
    }


def _right_ring(seed: int, size: int, pace: Pace) -> World:
    world = World(seed, pace)
    world.spread_over_sphere()
    world.populate(size, fingers=True)
    return world


def _rounds_until_right(world: World) -> float | None:
    took_s = world.run_until(world.ring_is_right, 100 * ROUND_S, ROUND_S / 10)
    return None if took_s is None else round(took_s / ROUND_S, 1)


def half_fails(seed: int, size: int) -> float | None:
    """The rounds until one right ring, after half of the nodes vanish without closing a connection."""
    world = _right_ring(seed, size, replace(IN_ROUNDS, fingers_s=2 * ROUND_S))
    for member in world.random.sample(list(world.members.values()), size // 2):
        world.kill(member)
    return _rounds_until_right(world)


def loopy(seed: int, size: int) -> float | None:
    """The rounds to unwind a ring that goes round twice, with no remembered peer to help."""
    world = World(seed, IN_ROUNDS)
    world.spread_over_sphere()
    order = sorted((world.new_entry() for _ in range(size)), key=lambda entry: entry.rank)
    world.lay_out(order[::2] + order[1::2])
    return _rounds_until_right(world)


def healed_partition(seed: int, size: int) -> float | None:
    """The rounds to rejoin two random halves, after they were cut off until neither pointed at the other."""
    world = _right_ring(seed, size, IN_ROUNDS)
    world.run_for(1.5 * ROUND_S)
    addresses = [entry.address for entry in world.order()]
    side = set(world.random.sample(addresses, size // 2))
    world.network.cuts = {(a, b) for a in addresses for b in addresses if (a in side) != (b in side)}

    def apart() -> bool:
        rings = (member.ring for member in world.members.values())
        return all((ring.me.address in side) == (e.address in side) for ring in rings for e in ring.known())

    if world.run_until(apart, 100 * ROUND_S, ROUND_S) is None:
        raise NotStable("the halves of a partition kept pointing at each other")
    world.network.cuts.clear()
    return _rounds_until_right(world)


def churn(seed: int, size: int, half_life_rounds: float, rounds: int) -> Figures:
    """Lookups while nodes vanish at random, half of them in each half-life, and as many join.

    A lookup is right if it names the node that owned the position when it began or when it ended.
    """
    world = _right_ring(seed, size, IN_ROUNDS)
    random, outcomes = world.random, list[bool]()

    async def look(ring: Ring) -> None:
        position = Position(random.randrange(world.segments), world.uniform_key())
        owner = world.owner(position)
        try:
            outcomes.append((await ring.lookup([position])).owner in (owner, world.owner(position)))
        except LookupFailed:
            outcomes.append(False)

    deaths_a_second = size * math.log(2) / (half_life_rounds * ROUND_S)
    lookups_a_second = 100 / ROUND_S
    warm_at = math.log2(size) * ROUND_S
    while world.clock.now < warm_at + rounds * ROUND_S:
        world.run_for(random.expovariate(deaths_a_second + lookups_a_second))
        member = world.anyone()
        if random.random() < deaths_a_second / (deaths_a_second + lookups_a_second):
            world.kill(member)
            through = [Peer("", world.anyone().ring.me.address) for _ in range(3)]
            world.start(world.new_entry(), through)
        elif world.clock.now > warm_at and member.ring.joined:
            member.process.host.spawn(look(member.ring))
    world.run_for(world.pace.lookup_s)
    return {"lookups": len(outcomes), "right": fmean(outcomes)}


def counts(seed: int, size: int) -> list[Figures]:
    """Trees over arcs of 1, 4, 16, ... nodes: undisturbed, and with a node that dies holding a branch."""
    world = stable_world(seed, size)
    trials = {nodes: [_count(world, nodes, dying=False) for _ in range(5)] for nodes in _arc_sizes(size)}
    figures = []
    for nodes, calm in trials.items():
        struck = [_count(world, nodes, dying=True) for _ in range(3)]
        figures.append(
            {
                "nodes": nodes,
                "depth": max(depth for depth, _ in calm),
                "depth_with_a_death": max(depth for depth, _ in struck),
                "right": all(right for _, right in calm + struck),
            }
        )
    return figures


def _arc_sizes(size: int) -> Iterator[int]:
    yield from (4**power for power in range(math.ceil(math.log(size, 4) - 0.5)))
    yield size


def _count(world: World, nodes: int, dying: bool) -> tuple[int, bool]:
    order = world.order()
    nodes = min(nodes, len(order))
    first = world.random.randrange(len(order))
    start, end = order[first].position, order[(first + nodes) % len(order)].position
    inside = [world.members[order[(first + step) % len(order)].id] for step in range(nodes)]
    victim = world.random.choice(inside)
    root = world.random.choice([member for member in world.members.values() if member is not victim])

    async def die(pieces: Pieces, question: bytes) -> bytes:
        await asyncio.sleep(0.01)  # By now it has handed on its own branches.
        world.kill(victim)
        return await asyncio.Future[bytes]()

    for member in world.members.values():
        member.answer = die if dying and member is victim else report_share
    [gathered] = world.finish([(root, root.ring.gather(start, end, b"", 5.0))])
    return gathered.depth, is_tiling(gathered.answers, start, end, MOST_SEGMENTS)


def upkeep(seed: int, size: int, pace: Pace) -> Figures:
    """What a node of a still ring sends, once the first samples for its near fingers are behind it."""
    world = _right_ring(seed, size, replace(pace, samples=1))
    for member in world.members.values():
        member.ring.set_load(10**10, 1.0)
        member.ring.meet(world.anyone().ring.me.peer)  # Someone to probe, as every real node has.
    settle_s, measure_s = (math.log2(size) + 2) * pace.fingers_s, 4 * pace.fingers_s
    world.run_for(settle_s)
    network = world.network
    network.bytes_sent = network.frames_sent = 0
    world.run_for(measure_s)
    return {
        "bytes_a_second": network.bytes_sent / size / measure_s,
        "frames_a_second": network.frames_sent / size / measure_s,
        "entries": fmean(len(member.ring.known()) for member in world.members.values()),
    }
