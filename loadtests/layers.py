"""The SDK's layers: how fast a lock changes hands, how evenly a spread prefix is written, and how much a box
reads."""

import asyncio
import time
from itertools import count
from statistics import fmean, median

import click
import uvloop

from kvstore import AsyncClient, Client
from loadtests.evenness import CALLS_AT_ONCE, FLAGS, MEASURES_S, VALUE
from loadtests.harness.cluster import Cluster
from loadtests.harness.meters import cpu_seconds
from loadtests.harness.places import Boxes, cities
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    pass


async def handovers_a_second(cluster: Cluster, waiters: int, seconds: float) -> float:
    versions: list[int] = []
    running = True

    async def contend(db: AsyncClient) -> None:
        while running:
            async with db.lock("report") as lock:
                versions.append(lock.version)

    async with AsyncClient(cluster.urls) as db, asyncio.TaskGroup() as tasks:
        for _ in range(waiters):
            tasks.create_task(contend(db))
        await asyncio.sleep(2)
        before = len(versions)
        await asyncio.sleep(seconds)
        rate, running = (len(versions) - before) / seconds, False
    if versions != sorted(set(versions)):
        raise AssertionError("the holders' versions did not rise")
    return rate


@main.command()
@click.option("--rounds", type=click.IntRange(1, 99), default=3)
def lock(rounds: int) -> None:
    """Handovers a second on three nodes, with 2 and with 64 clients."""
    with reporting() as report, scratch_cluster(report) as cluster:
        cluster.start(3)
        rates = [
            [uvloop.run(handovers_a_second(cluster, each, 4)) for each in (2, 64)] for _ in range(rounds)
        ]
        few, many = (median(each) for each in zip(*rates, strict=True))
        report.check(many >= few / 2, f"{few:.0f} handovers a second with 2 clients, and {many:.0f} with 64")


async def write_rising_keys(report: Report, cluster: Cluster, spread: bool, adapts_s: float) -> None:
    numbers, running = count(), True

    async with AsyncClient(cluster.urls[0]) as db:
        log = db.spread("log/") if spread else db

        async def write() -> None:
            while running:
                await log.put(f"{next(numbers):012}", VALUE)

        async with asyncio.TaskGroup() as tasks:
            for _ in range(CALLS_AT_ONCE):
                tasks.create_task(write())
            await asyncio.sleep(adapts_s)
            ratios = []
            for _ in range(3):
                before = [cpu_seconds([node.pid]) for node in cluster.nodes]
                await asyncio.sleep(MEASURES_S)
                spent = [
                    cpu_seconds([node.pid]) - old for node, old in zip(cluster.nodes, before, strict=True)
                ]
                ratios.append(max(spent) / fmean(spent))
            running = False
        figures = f"the busiest node has {median(ratios):.2f} times the mean CPU"
        figures += f" (of {', '.join(f'{each:.2f}' for each in ratios)})"
        if not spread:
            return report.note(figures)
        report.check(median(ratios) <= 1.5, figures)
        model = [b"%012d" % number for number in range(next(numbers))]
        for reverse in (False, True):
            keys = [item.key async for item in log.range(reverse=reverse)]
            report.check(
                keys == sorted(model, reverse=reverse), f"a scan gives all {len(model):,} keys in order"
            )


@main.command()
@click.option("--adapt", type=click.IntRange(1, 600), default=45, help="Seconds before it measures.")
def spread(adapt: int) -> None:
    """Rising keys on nine empty nodes, through a spread prefix and without."""
    with reporting() as report:
        for is_spread in (True, False):
            report.heading("Through 16 buckets" if is_spread else "Plain keys")
            with scratch_cluster(report, *FLAGS) as cluster:
                uvloop.run(write_rising_keys(report, cluster.start(9), is_spread, adapt))


@main.command()
@click.option("--boxes", "box_count", type=click.IntRange(1, 100_000), default=1000)
def boxes(box_count: int) -> None:
    """Random boxes over the places of GeoNames, in two and three dimensions."""
    places = cities()
    with reporting() as report, scratch_cluster(report) as cluster, Client(cluster.start(3).urls) as db:
        for dimensions in (2, 3):
            report.heading(f"{len(places):,} places in {dimensions} dimensions")
            began = time.monotonic()
            trial = Boxes(db, b"%d/" % dimensions, places, dimensions)
            loaded = time.monotonic()
            wrong = sum(not trial.try_one() for _ in range(box_count))
            each_ms = (time.monotonic() - loaded) / box_count * 1000
            report.note(f"{len(places) / (loaded - began):,.0f} loaded a second")
            report.note(f"{each_ms:.0f} ms for a box and its brute force")
            report.check(not wrong, f"{wrong} of {box_count:,} boxes differ from brute force")
            figures = (
                f"they read {trial.read / trial.returned:.2f} times the {trial.returned:,} that they returned"
            )
            if dimensions == 2:
                report.check(trial.read <= 1.5 * trial.returned, figures)
            else:
                report.note(figures)


if __name__ == "__main__":
    main()
