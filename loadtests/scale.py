"""What more keys and more nodes cost."""

import base64
import time
from bisect import bisect_left
from collections import defaultdict
from itertools import pairwise, product
from statistics import median

import click

from loadtests import wrk
from loadtests.balance import wait_still
from loadtests.cluster import Cluster, wait_for
from loadtests.meters import MemoryMeter
from loadtests.report import Report, reporting
from loadtests.scratch import scratch_cluster
from loadtests.traffic import load
from loadtests.wrk import Target


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    wrk.require_wrk()


def throughputs(report: Report, cluster: Cluster, keys: int, rounds: int, seconds: int) -> dict[str, float]:
    targets = [Target(node.address, range(keys)) for node in cluster.nodes]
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


def _start_of(piece: dict[str, str]) -> bytes:
    return base64.b64decode(piece["start_base64"]) if "start_base64" in piece else piece["start"].encode()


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
@click.option("--rounds", type=click.IntRange(1, 99), default=3)
@click.option("--seconds", type=click.IntRange(1, 600), default=3)
def more_nodes(
    sizes: tuple[int, ...], keys: int, connections: tuple[int, ...], rounds: int, seconds: int
) -> None:
    """The CPU time of all nodes together for a request, as the ring grows.

    Connections are counted by the node, as if every added machine brought its share of clients. Requests go
    either to any node, which forwards more of them the larger the ring is, or to the key's leader.
    """
    sizes = tuple(sorted(set(sizes)))
    costs: defaultdict[str, defaultdict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    with reporting() as report, scratch_cluster(report, "--balance-every", "2s") as cluster:
        load(cluster.start(3).nodes, wrk.pairs(range(keys)))
        for size in sizes:
            while len(cluster.nodes) < size:
                cluster.add()
                cluster.wait_settled(300)
            view, _ = wait_still(cluster, still_s=10, timeout_s=600)
            report.heading(f"{size} nodes, {len(view['slices'])} slices")
            ways = {
                "any node": [Target(node.address, range(keys)) for node in cluster.nodes],
                "the leader": routed_targets(cluster, keys),
            }
            pids = [node.pid for node in cluster.nodes]
            for _, each, work, way in product(range(rounds), connections, wrk.WORKS, ways):
                result = wrk.measure(work, ways[way], pids, seconds, each * size)
                name = f"{each} connections a node, {work} to {way}"
                report.check(not result.errors, f"{name:42}{result}")
                costs[name][size].append(result.cpu_us)

        report.heading(f"CPU time a request at {', '.join(map(str, sizes))} nodes, median of the rounds")
        for name, by_size in costs.items():
            series = [median(by_size[size]) for size in sizes]
            growth = series[-1] / series[0]
            text = f"{name:42}{', '.join(f'{cost:.0f}' for cost in series)} µs: {growth:.2f} times"
            if name.endswith("leader"):
                report.check(growth <= 1.5, f"{text} (at most 1.5)")
            else:
                report.note(text)


if __name__ == "__main__":
    main()
