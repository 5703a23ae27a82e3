"""How evenly, and at what cost, a ring of whole nodes spreads data that arrived all in one place."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from kvstore.keys import EVERYTHING
from kvstore.operations import Outcome, Put
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster

_STILL_ROUNDS = 6
_MAX_ROUNDS = 300


@dataclass(frozen=True)
class Spread:
    #: Each node's bytes over its weight, as a multiple of the mean.
    loads: list[float]
    slices: int
    renames: int
    slides: int
    stored_bytes: int
    moved_bytes: int
    #: From the last write to the last move, in multiples of `balance-every`.
    rounds: int


def run_balance(
    weights: Sequence[float], keys: int, seed: int, progress: Callable[[str], None] = lambda news: None
) -> Spread:
    """Start an empty ring with a node for each weight, load rising keys, and wait until it is still."""
    # Slow ticks and surveys only spare idle messages; the balancer's own pace is the default.
    cluster = Cluster(seed, balance_min_bytes=100, tick_s=0.5, steer_every_s=2.0, history_bytes=0)
    try:
        return cluster.clock.run(_scenario(cluster, weights, keys, progress))
    finally:
        cluster.clock.close()


async def _scenario(
    cluster: Cluster, weights: Sequence[float], keys: int, progress: Callable[[str], None]
) -> Spread:
    for weight in weights:
        cluster.add(weight=weight)
        await asyncio.sleep(min(0.5, 4 / len(cluster.machines)))
    await cluster.settle(600)
    puts = [Put(b"log/%09d" % number, bytes(50)) for number in range(keys)]
    results = await cluster.ask(cluster.machines[0], lambda node: node.database.batch(puts), timeout_s=600)
    if not all(isinstance(result, Outcome) for result in results):
        raise Violation("a healthy ring refused a write")
    counters, rounds, last_move = cluster.counters, 0, 0
    before = counters.copy()
    while rounds < last_move + _STILL_ROUNDS:
        moves = counters["renames"] + counters["slides"]
        await asyncio.sleep(cluster.settings.balance_every_s)
        rounds += 1
        if counters["renames"] + counters["slides"] > moves:
            last_move = rounds
        if rounds > _MAX_ROUNDS:
            raise Violation(f"the ring is still moving after {rounds} rounds")
        progress(
            f"round {rounds}: {moves} moves so far, heaviest node {max(_loads(cluster)):.2f} times the mean"
        )
    slices = len((await cluster.settle())["slices"])
    since = counters - before
    moved = since["snapshot_bytes_sent"]
    return Spread(
        _loads(cluster), slices, since["renames"], since["slides"], sum(_sizes(cluster)), moved, last_move
    )


def _sizes(cluster: Cluster) -> list[int]:
    return [machine.node.contents.items.measure(EVERYTHING)[1] for machine in cluster.machines]


def _loads(cluster: Cluster) -> list[float]:
    sizes, weights = _sizes(cluster), [machine.settings.weight for machine in cluster.machines]
    return [size / weight * sum(weights) / sum(sizes) for size, weight in zip(sizes, weights, strict=True)]
