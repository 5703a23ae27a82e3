"""What more keys and more nodes cost."""

import base64
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import pairwise, product
from statistics import median

import click

from loadtests import wrk
from loadtests.balance import wait_still
from loadtests.cluster import Cluster, NodeProcess, wait_for
from loadtests.meters import MemoryMeter
from loadtests.report import Report, reporting
from loadtests.scratch import scratch_cluster
from loadtests.traffic import load
from loadtests.wrk import Target


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    wrk.require_wrk()


def throughputs(report: Report, cluster: Cluster, keys: int, rounds: int, seconds: int) -> dict[str, float]:
    targets = spread_targets(cluster, keys)
    medians = {}
    for work in wrk.WORKS:
        results = [
            wrk.measure(work, targets, [node.pid for node in cluster.nodes], seconds) for _ in range(rounds)
        ]
        for result in results:
            report.check(not result.errors, f"{work:5}{result}")
        medians[work] = median(result.per_second for result in results)
    return medians


@main.command("keys")
@click.option("--few", type=click.IntRange(1000), default=1_000_000)
@click.option("--many", type=click.IntRange(1000, 10**9 - 1000), default=10_000_000)
@click.option("--rounds", type=click.IntRange(1, 99), default=3)
@click.option("--seconds", type=click.IntRange(1, 600), default=5)
def more_keys(few: int, many: int, rounds: int, seconds: int) -> None:
    """Throughput, memory and restart time of three nodes, with few keys and with many."""
    if many <= few:
        raise click.UsageError("--many must be above --few")
    with reporting() as report, scratch_cluster(report) as cluster:
        rates = []
        with MemoryMeter(node.pid for node in cluster.start(3).nodes) as memory:
            for loaded, keys in pairwise((0, few, many)):
                report.heading(f"{keys:,} keys")
                began = time.monotonic()
                load(cluster.nodes, wrk.pairs(range(loaded, keys)))
                report.note(f"loaded at {(keys - loaded) / (time.monotonic() - began):,.0f} keys a second")
                cluster.wait_settled(300)
                rates.append(throughputs(report, cluster, keys, rounds, seconds))

        report.heading(f"From {few:,} to {many:,} keys")
        for work in wrk.WORKS:
            kept = rates[1][work] / rates[0][work]
            report.check(kept >= 0.75, f"{work} keeps {kept:.0%} of its throughput (at least 75%)")
        report.check(
            memory.peak_mb < 300, f"a node's private memory reached {memory.peak_mb:.0f} MB (under 300)"
        )
        node = cluster.nodes[-1]
        for how, end in (("SIGTERM", node.stop), ("kill -9", node.kill)):
            end()
            began = time.monotonic()
            node.start()
            ready_s = time.monotonic() - began
            wait_for(lambda: node.request("GET", f"/v1/kv/{wrk.key_of(many - 1)}").status == 200, "a read")
            served_s = time.monotonic() - began
            report.check(
                ready_s <= 2, f"after {how}: ready in {ready_s:.2f} s (at most 2), a read by {served_s:.2f} s"
            )
            cluster.wait_settled(300)


def routed_targets(cluster: Cluster, keys: int) -> list[Target]:
    """Each slice's keys at its leader, which is where the SDK sends them."""
    view = cluster.wait_settled()
    addresses = {node["id"]: node["address"] for node in view["nodes"]}
    firsts = [
        bisect_left(range(keys), _start_of(piece), key=lambda number: wrk.key_of(number).encode())
        for piece in view["slices"]
    ]
    spans = [range(first, past) for first, past in pairwise([*firsts, keys])]
    return [
        Target(addresses[piece["leader"]], span)
        for piece, span in zip(view["slices"], spans, strict=True)
        if len(span) > wrk.SCAN_KEYS
    ]


def spread_targets(cluster: Cluster, keys: int) -> list[Target]:
    return [Target(node.address, range(keys)) for node in cluster.nodes]


WAYS = {"the leader": routed_targets, "any node": spread_targets}


def _start_of(piece: dict[str, str]) -> bytes:
    return base64.b64decode(piece["start_base64"]) if "start_base64" in piece else piece["start"].encode()


def steady_cost_us(
    report: Report, cluster: Cluster, work: str, targets: list[Target], connections: int, seconds: int
) -> float:
    """The CPU time of all nodes for a request, over `seconds` in the middle of a run.

    A whole run would also count opening its connections, and the requests that its end leaves unanswered.
    Both grow with the ring, and would add as much as a fifth to the cost.
    """
    answered = f'kvstore_requests_total{{route="{"range" if work == "scan" else work}",status="200"}}'
    pids = [node.pid for node in cluster.nodes]
    with ThreadPoolExecutor(1 + len(pids)) as pool:
        running = pool.submit(wrk.run, work, targets, pids, seconds + 2, connections)
        began = time.monotonic()
        readings = []
        for at_s in (1, 1 + seconds):
            time.sleep(max(0, began + at_s - time.monotonic()))
            readings.append(list(pool.map(NodeProcess.metrics, cluster.nodes)))
        result = running.result()

    def rise(name: str) -> float:
        return sum(after.get(name, 0) - before.get(name, 0) for before, after in zip(*readings, strict=True))

    result = replace(result, cpu_us=rise("process_cpu_seconds_total") * 1e6 / rise(answered))
    report.check(not result.errors, f"{len(pids):2} nodes{result}")
    return result.cpu_us


@contextmanager
def awake(cluster: Cluster) -> Iterator[None]:
    """A ring is paused outside this block, so that its upkeep takes nothing from the one being measured."""
    for node in cluster.nodes:
        node.resume()
    cluster.wait_settled(300)
    yield
    for node in cluster.nodes:
        node.pause()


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
    default=(21, 84),
    help="For each node. Repeatable.",
)
@click.option("--rounds", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=2)
def more_nodes(
    sizes: tuple[int, ...], keys: int, connections: tuple[int, ...], rounds: int, seconds: int
) -> None:
    """The CPU time of all nodes together for a request, in rings of several sizes that take turns.

    Connections are counted by the node, as if every added machine brought its share of clients. Requests go
    either to any node, which forwards more of them the larger the ring is, or to the key's leader.
    """
    sizes = tuple(sorted(set(sizes)))
    with reporting() as report, ExitStack() as stack:
        rings = [stack.enter_context(scratch_cluster(report, "--balance-every", "2s")) for _ in sizes]
        for cluster, size in zip(rings, sizes, strict=True):
            grow(cluster, size, keys)
        #: For each case and round, the cost at each size.
        costs: defaultdict[str, list[list[float]]] = defaultdict(list)
        for round, way, each, work in product(range(rounds), WAYS, connections, wrk.WORKS):
            name = f"{each} connections a node, {work} to {way}"
            report.heading(f"Round {round + 1}: {name}")
            costs[name].append([])
            for cluster in rings:
                with awake(cluster):
                    targets, total = WAYS[way](cluster, keys), each * len(cluster.nodes)
                    if round == 0 and wrk.run(work, targets, [], 1, total, verify=True).errors:
                        report.check(False, "the warm-up got a wrong answer or an error")
                    costs[name][-1].append(steady_cost_us(report, cluster, work, targets, total, seconds))

        report.heading(f"CPU time a request at {', '.join(map(str, sizes))} nodes, median of the rounds")
        for name, by_round in costs.items():
            series = ", ".join(f"{median(cost):.0f}" for cost in zip(*by_round, strict=True))
            growths = [cost[-1] / cost[0] for cost in by_round]
            growth = median(growths)
            text = f"{name:42}{series} µs: {growth:.2f} times ({min(growths):.2f} to {max(growths):.2f})"
            if name.endswith("leader"):
                report.check(growth <= 1.5, f"{text}, at most 1.5")
            else:
                report.note(text)


if __name__ == "__main__":
    main()
