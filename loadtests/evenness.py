"""How evenly a ring shares the work of SDK clients: the busiest node's CPU over the mean, and for each
request.

Each case loads a ring that is at rest, lets it adapt, and measures. It then checks that the ring has come to
rest, and that bytes even out again once the traffic has ended.
"""

import asyncio
import random
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import fmean
from threading import Event
from typing import NamedTuple

import click
import uvloop

from kvstore import AsyncClient
from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster
from loadtests.harness.meters import MB, counters, cpu_seconds, wait_still
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load

KEYS = 60_000
CALLS_AT_ONCE = 96
MEASURES_S = 8
BURST_S = 4
FLAGS = "--balance-every", "2s", "--balance-min-rate", "50"
VALUE = b"v" * 256


class Case(NamedTuple):
    nodes: int
    name: str
    keys: range
    put_share: float
    adapts_s: float = 30
    #: For the busiest node's CPU over the mean.
    bound: float | None = 1.3


ALL, HOT = range(KEYS), range(KEYS * 2 // 5, KEYS * 2 // 5 + KEYS // 20)
CASES = {
    "3-gets": Case(3, "gets", ALL, 0),
    "3-puts": Case(3, "puts", ALL, 1, bound=None),
    "6-gets": Case(6, "gets", ALL, 0),
    "6-puts": Case(6, "puts", ALL, 1),
    "9-gets": Case(9, "gets", ALL, 0),
    "9-puts": Case(9, "puts", ALL, 1),
    "9-key": Case(9, "gets of one key", HOT[:1], 0, bound=2.0),
    "9-range": Case(9, "gets and puts on a twentieth of the keys", HOT, 0.5, adapts_s=90, bound=1.5),
    "12-gets": Case(12, "gets", ALL, 0),
    "12-puts": Case(12, "puts", ALL, 1),
}


@contextmanager
def clients(cluster: Cluster, case: Case) -> Iterator[list[int]]:
    """Gives a list whose one element counts the calls that have been answered. An error ends the run."""
    done, answered = Event(), [0]

    async def client(db: AsyncClient) -> None:
        while not done.is_set():
            key = wrk.key_of(random.choice(case.keys))
            if random.random() < case.put_share:
                await db.put(key, VALUE)
            elif await db.get(key) is None:
                raise LookupError(f"{key} is missing")
            answered[0] += 1

    async def run() -> None:
        async with AsyncClient(cluster.urls[0]) as db:
            await asyncio.gather(*[client(db) for _ in range(CALLS_AT_ONCE)])

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(uvloop.run, run())
        try:
            yield answered
        finally:
            done.set()
        running.result()


def moves(cluster: Cluster) -> tuple[int, int]:
    """How often nodes have taken new positions, and how many bytes they have copied."""
    counted = counters(cluster.nodes)
    return counted["renames"] + counted["slides"], counted["snapshot_bytes_sent"]


def stored_bytes(cluster: Cluster) -> list[float]:
    return [node.metrics()["kvstore_bytes"] for node in cluster.nodes]


def measure(report: Report, cluster: Cluster, case: Case, haste: float) -> float:
    """Returns the busiest node's CPU for each request, in microseconds."""
    report.heading(f"{case.nodes} nodes, {case.name}")
    time.sleep(BURST_S)  # So that its traffic does not count as the last case's going on.
    start = moves(cluster)
    if case.keys == HOT:
        with clients(cluster, case):
            time.sleep(BURST_S)
        time.sleep(BURST_S)
        report.check(moves(cluster) == start, f"a burst of {BURST_S} s moves nothing")
    with clients(cluster, case) as answered:
        time.sleep(case.adapts_s / haste)
        adapted, first, before = (
            moves(cluster),
            answered[0],
            [cpu_seconds([node.pid]) for node in cluster.nodes],
        )
        time.sleep(MEASURES_S)
        spent = [cpu_seconds([node.pid]) - old for node, old in zip(cluster.nodes, before, strict=True)]
        calls, end = answered[0] - first, moves(cluster)
    ratio, busiest_us = max(spent) / fmean(spent), max(spent) / calls * 1e6
    figures = f"the busiest node has {ratio:.2f} times the mean CPU, and {busiest_us:.0f} µs a request"
    if case.bound:
        report.check(ratio <= case.bound, f"{figures} (at most {case.bound} times)")
    else:
        report.note(figures)
    shares = " ".join(f"{each / fmean(spent):.2f}" for each in spent)
    report.note(f"{calls / MEASURES_S:,.0f} a second; shares: {shares}")
    moved = f"{adapted[0] - start[0]} moves copied {(adapted[1] - start[1]) / MB:.0f} MB"
    report.check(end[0] == adapted[0], f"{moved}, and {end[0] - adapted[0]} more came while it was measured")
    if end != start:
        _, took_s = wait_still(cluster, still_s=15, timeout_s=600)
        stored = stored_bytes(cluster)
        back = f"after {took_s:.0f} s and {(moves(cluster)[1] - end[1]) / MB:.0f} MB more"
        heaviest = max(stored) / fmean(stored)
        report.check(
            heaviest <= 1.3, f"{back}, the heaviest node has {heaviest:.2f} times the mean of the bytes"
        )
    return busiest_us


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(CASES)))
@click.option(
    "--haste", type=click.FloatRange(1, 10), default=1.0, help="Allow this much less time to adapt."
)
def main(names: tuple[str, ...], haste: float) -> None:
    cases = {name: case for name, case in CASES.items() if name in names or not names}
    busiest_us = {}
    with reporting() as report, scratch_cluster(report, *FLAGS) as cluster:
        load(cluster.start(3).nodes, wrk.pairs(ALL))
        for name, case in cases.items():
            if len(cluster.nodes) < case.nodes:
                report.heading(f"Growing to {case.nodes} nodes")
                before = moves(cluster)[1]
                while len(cluster.nodes) < case.nodes:
                    cluster.add()
                wait_still(cluster, still_s=15, timeout_s=600)
                copied, stored = moves(cluster)[1] - before, sum(stored_bytes(cluster))
                report.note(f"{copied / MB:.0f} MB were copied, and {stored / MB:.0f} MB are stored")
            busiest_us[name] = measure(report, cluster, case, haste)
        for work in ("gets", "puts"):
            if {f"3-{work}", f"12-{work}"} <= busiest_us.keys():
                share = busiest_us[f"12-{work}"] / busiest_us[f"3-{work}"]
                report.note(f"for {work}, the busiest of 12 spends {share:.0%} of what the busiest of 3 does")


if __name__ == "__main__":
    main()
