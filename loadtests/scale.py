"""What more keys and more nodes cost."""

import resource
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from operator import truediv
from statistics import median
from typing import NamedTuple

import click

from loadtests.harness import cost, wrk
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.cost import Clients, Cost
from loadtests.harness.meters import MemoryMeter, bytes_read, wait_still
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load
from loadtests.harness.wrk import Target

#: Clients here learn the leaders once, so traffic must move none.
_FLAGS = "--balance-every", "2s", "--balance-min-rate", "999999999"


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    wrk.require_wrk()


@contextmanager
def awake(cluster: Cluster) -> Iterator[None]:
    """A ring is paused outside this block, so that its upkeep takes nothing from the one being measured."""
    for node in cluster.nodes:
        node.resume()
    cluster.wait_settled(300)
    yield
    for node in cluster.nodes:
        node.pause()


@main.command("keys")
@click.option("--few", type=click.IntRange(1000), default=50_000)
@click.option("--many", type=click.IntRange(1000, 10**9 - 1000), default=10_000_000)
@click.option("--rounds", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=5)
def more_keys(few: int, many: int, rounds: int, seconds: int) -> None:
    """Throughput, memory and restart time of two rings of three that take turns: few keys, and many."""
    if many <= few:
        raise click.UsageError("--many must be above --few")
    with reporting() as report, ExitStack() as stack:
        rings = {keys: stack.enter_context(scratch_cluster(report)).start(3) for keys in (few, many)}
        memory = stack.enter_context(MemoryMeter(node.pid for ring in rings.values() for node in ring.nodes))
        for keys, cluster in rings.items():
            report.heading(f"{keys:,} keys")
            with awake(cluster):
                began = time.monotonic()
                load(cluster.nodes, wrk.pairs(range(keys)))
                report.note(f"loaded at {keys / (time.monotonic() - began):,.0f} keys a second")
        rates: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
        faults: defaultdict[tuple[str, int], list[float]] = defaultdict(list)
        tails_ms: defaultdict[int, list[float]] = defaultdict(list)
        for round in range(rounds):
            report.heading(f"Round {round + 1}")
            for work, (keys, cluster) in product(wrk.WORKS, rings.items()):
                targets = [Target(node.address, range(keys)) for node in cluster.nodes]
                with awake(cluster):
                    before = bytes_read(cluster)
                    result = wrk.measure(work, targets, [node.pid for node in cluster.nodes], seconds)
                faults[work, keys].append((bytes_read(cluster) - before) / 4096 / result.requests)
                report.check(not result.errors, f"{work:5}{keys:12,} keys {result}")
                rates[work, keys].append(result.per_second)
            for keys, cluster in rings.items():
                target = Target(cluster.nodes[round % 3].address, range(keys))
                with awake(cluster):
                    result = wrk.measure("put", [target], [node.pid for node in cluster.nodes], seconds, 1)
                report.check(not result.errors, f"put1 {keys:12,} keys {result}")
                tails_ms[keys].append(result.p99_ms)

        report.heading(f"From {few:,} to {many:,} keys, median of the rounds")
        for work in wrk.WORKS:
            shares = list(map(truediv, rates[work, many], rates[work, few]))
            series = f"{median(rates[work, few]):,.0f} to {median(rates[work, many]):,.0f} a second"
            kept = f"keeps {median(shares):.0%} ({min(shares):.0%} to {max(shares):.0%})"
            # What is kept depends on how much of the files this machine holds in memory.
            report.note(f"{work:5}{series}: {kept}; {median(faults[work, many]):.2f} pages read a request")
        growth = median(map(truediv, tails_ms[many], tails_ms[few]))
        series = f"{median(tails_ms[few]):.1f} to {median(tails_ms[many]):.1f} ms"
        report.check(growth <= 2, f"one client's put has a p99 of {series}: {growth:.2f} times, at most 2")
        report.check(
            memory.peak_mb < 300, f"a node's private memory reached {memory.peak_mb:.0f} MB (under 300)"
        )
        with awake(rings[many]):
            restart(report, rings[many], wrk.key_of(many - 1))


def restart(report: Report, cluster: Cluster, key: str) -> None:
    node = cluster.nodes[-1]
    for how, end in (("SIGTERM", node.stop), ("kill -9", node.kill)):
        end()
        began = time.monotonic()
        node.start()
        ready_s = time.monotonic() - began
        wait_for(lambda: node.request("GET", f"/v1/kv/{key}").status == 200, "a read")
        served_s = time.monotonic() - began
        report.check(
            ready_s <= 2, f"after {how}: ready in {ready_s:.2f} s (at most 2), a read by {served_s:.2f} s"
        )
        cluster.wait_settled(300)


class Case(NamedTuple):
    name: str
    way: Callable[[Cluster, int, int], Clients]
    #: How many clients each ring gets.
    counts: list[int]


def grow(cluster: Cluster, size: int, keys: int) -> None:
    load(cluster.start(3).nodes, wrk.pairs(range(keys)))
    while len(cluster.nodes) < size:
        cluster.add()
        cluster.wait_settled(300)
    wait_still(cluster, still_s=10, timeout_s=600)
    for node in cluster.nodes:
        node.pause()


@main.command("nodes")
@click.option(
    "--size", "sizes", multiple=True, type=click.IntRange(3, 32), default=(3, 6, 12), help="Repeatable."
)
@click.option("--keys", type=click.IntRange(10_000, 10**8), default=50_000)
@click.option(
    "--connections",
    multiple=True,
    type=click.IntRange(2, 500),
    default=(21, 63),
    help="For each node. Repeatable.",
)
@click.option("--rounds", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=2)
def more_nodes(
    sizes: tuple[int, ...], keys: int, connections: tuple[int, ...], rounds: int, seconds: int
) -> None:
    """The CPU time of all nodes together for a request, in rings of several sizes that take turns.

    Clients are counted by the node, as if every added machine brought its share. They send each request to
    its key's leader, or to any node. As a control, the smallest ring's clients all ask about one slice.
    """
    sizes = tuple(sorted(set(sizes)))
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    few = min(connections) * sizes[0]
    cases = [Case(f"one slice, {few} clients", cost.to_one_slice, [few] * len(sizes))]
    for each in connections:
        counts = [each * size for size in sizes]
        cases.append(Case(f"the leader, {each} clients a node", cost.to_leaders, counts))
        cases.append(Case(f"any node, {each} clients a node", cost.to_any_node, counts))

    with reporting() as report, ExitStack() as stack:
        rings = [stack.enter_context(scratch_cluster(report, *_FLAGS)) for _ in sizes]
        for cluster, size in zip(rings, sizes, strict=True):
            grow(cluster, size, keys)
        #: For each case, work and round, the cost at each size.
        costs: defaultdict[tuple[str, str], list[list[Cost]]] = defaultdict(list)
        for round, case, work in product(range(rounds), cases, wrk.WORKS):
            report.heading(f"Round {round + 1}: {work} to {case.name}")
            costs[case.name, work].append(by_size := [])
            for cluster, count in zip(rings, case.counts, strict=True):
                with awake(cluster):
                    clients = case.way(cluster, keys, count)
                    errors = clients(work, 1, True) if round == 0 else 0
                    by_size.append(spent := cost.steady_cost(cluster, clients, work, seconds))
                errors += spent.errors
                figures = f"{spent.total_us:5.0f} µs  {spent.forwards:.2f} forwards  {errors} errors"
                report.check(not errors, f"{len(cluster.nodes):2} nodes {figures}")

        report.heading(f"CPU time a request at {', '.join(map(str, sizes))} nodes, median of the rounds")
        for case, work in product(cases, wrk.WORKS):
            summarize(report, f"{work} to {case.name}", costs[case.name, work])


def summarize(report: Report, name: str, rounds: list[list[Cost]]) -> None:
    series = ", ".join(f"{median(each.total_us for each in size):.0f}" for size in zip(*rounds, strict=True))
    growths = [by_size[-1].total_us / by_size[0].total_us for by_size in rounds]
    relief = median(by_size[0].busiest_us / by_size[-1].busiest_us for by_size in rounds)
    text = f"{name:40}{series} µs: {median(growths):.2f} times ({min(growths):.2f} to {max(growths):.2f})"
    report.note(text)
    report.note(f"{'':40}the busiest node's part is {relief:.2f} times smaller")


if __name__ == "__main__":
    main()
