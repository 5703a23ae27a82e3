"""This checkout's speed over that of another commit, on two rings that take turns.

The machine's speed drifts by more than most changes cost, so each turn is short, and is held against the
other ring's turn beside it. Both use this environment's packages.
"""

from contextlib import closing
from statistics import median
from typing import Any

import click

from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.distance import Distance
from loadtests.harness.meters import wait_still
from loadtests.harness.release import under_commit
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.security import use_a_token, use_tls
from loadtests.harness.traffic import load

WORKS = (*wrk.WORKS, "once", "txn")
_KEYS = range(50_000)
#: So many that each pauses for far longer than an answer takes.
_PACED_CONNECTIONS = 450


def run_commit(cluster: Cluster, commit: str) -> None:
    """Have the cluster's nodes run that commit's code."""
    cluster.program = [*under_commit(commit, cluster.directory), "-m", "kvstore_api"]


def start(cluster: Cluster, nodes: int, distance: Distance | None) -> None:
    if nodes > 3:  # The bytes even out soon, and then nothing moves during the turns.
        cluster.flags += ["--balance-every", "1s", "--balance-min-rate", "1000000"]
    if distance is None:
        cluster.start(nodes)
    else:
        fronts: list[str] = []
        for _ in range(nodes):
            node = cluster.prepare(join=fronts[:1])
            fronts.append(distance.front(node))
            node.flags += ["--advertise", fronts[-1]]
            node.start()
        first = cluster.nodes[0]
        wait_for(
            lambda: (view := first.get("/v1/cluster"))["settled"] and len(view["nodes"]) == nodes, "a ring"
        )
    load(cluster.nodes, wrk.pairs(_KEYS))
    if nodes > 3:
        wait_still(cluster, still_s=6, timeout_s=300)


def take_turn(
    cluster: Cluster, work: str, seconds: int, connections: int, rate: float | None = None
) -> wrk.Result:
    targets = [wrk.Target(node.address, _KEYS) for node in cluster.nodes][:connections]
    pids, tls = [node.pid for node in cluster.nodes], cluster.tls is not None
    return wrk.run(work, targets, pids, seconds, connections, tls=tls, token=cluster.token, rate=rate)


def compare(report: Report, rings: dict[str, Cluster], turns: int, *turn: Any) -> float:
    """Returns the other commit's rate."""
    results: dict[str, list[wrk.Result]] = {name: [] for name in rings}
    for number in range(turns):
        for name in list(rings)[:: 1 if number % 2 else -1]:
            results[name].append(take_turn(rings[name], *turn))
    for name, each in results.items():
        middle = sorted(each, key=lambda result: result.per_second)[turns // 2]
        report.check(not any(result.errors for result in each), f"{name:10}{middle}")
    pairs = list(zip(*results.values(), strict=True))
    rates = [a.per_second / b.per_second for a, b in pairs]
    p50, p99 = median(a.p50_ms / b.p50_ms for a, b in pairs), median(a.p99_ms / b.p99_ms for a, b in pairs)
    spread = f"{min(rates):.2f} to {max(rates):.2f}"
    report.note(f"{median(rates):.2f} times the rate ({spread}), p50 {p50:.2f}, p99 {p99:.2f}")
    return median(theirs.per_second for _, theirs in pairs)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("commit")
@click.option("--work", "works", type=click.Choice(WORKS), multiple=True, default=WORKS)
@click.option("--turns", type=click.IntRange(1, 99), default=7)
@click.option("--seconds", type=click.IntRange(1, 600), default=3)
@click.option("--connections", type=click.IntRange(1, 999), default=wrk.CONNECTIONS)
@click.option("--nodes", type=click.IntRange(1, 12), default=3)
@click.option("--secure", is_flag=True, help="With TLS and a token.")
@click.option("--round-trip-ms", type=click.FloatRange(0, 500), default=0.0, help="Between any two nodes.")
@click.option(
    "--share",
    "shares",
    type=click.FloatRange(0.01, 1),
    multiple=True,
    help="Also send requests at a fixed rate: this share of what the other commit serves.",
)
def main(
    commit: str,
    works: tuple[str, ...],
    turns: int,
    seconds: int,
    connections: int,
    nodes: int,
    secure: bool,
    round_trip_ms: float,
    shares: tuple[float, ...],
) -> None:
    wrk.require_wrk()
    with (
        closing(Distance()) as distance,
        reporting() as report,
        scratch_cluster(report) as ours,
        scratch_cluster(report) as theirs,
    ):
        run_commit(theirs, commit)
        rings = {"here": ours, commit: theirs}
        for cluster in rings.values():
            if secure:
                use_tls(cluster)
                use_a_token(cluster)
            start(cluster, nodes, distance if round_trip_ms else None)
        distance.delay_s = round_trip_ms / 2000
        for work in works:
            report.heading(work)
            capacity = compare(report, rings, turns, work, seconds, connections)
            for share in shares:
                report.heading(f"{work}, at {share * capacity:,.0f} a second")
                compare(report, rings, turns, work, seconds, _PACED_CONNECTIONS, share * capacity)


if __name__ == "__main__":
    main()
