"""This checkout's speed over that of another commit, on two rings of three nodes that take turns.

The machine's speed drifts by more than most changes cost, so each turn is short, and is held against the
other ring's turn beside it. Both use this environment's packages.
"""

import io
import subprocess
import sys
import tarfile
from pathlib import Path
from statistics import median

import click

from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster
from loadtests.harness.report import reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load

WORKS = (*wrk.WORKS, "txn")
_KEYS = range(50_000)


def run_commit(cluster: Cluster, commit: str) -> None:
    """Have the cluster's nodes run that commit's code."""
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        raise click.ClickException(archive.stderr.decode())
    source = cluster.directory / "source"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(source, filter="data")
    paths = f"PYTHONPATH={source}:{source / 'api'}:{source / 'storage'}"
    cluster.program = ["env", paths, sys.executable, "-P", "-m", "kvstore_api"]


def take_turn(cluster: Cluster, work: str, seconds: int, connections: int) -> wrk.Result:
    targets = [wrk.Target(node.address, _KEYS) for node in cluster.nodes][:connections]
    return wrk.run(work, targets, [node.pid for node in cluster.nodes], seconds, connections)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("commit")
@click.option("--work", "works", type=click.Choice(WORKS), multiple=True, default=WORKS)
@click.option("--turns", type=click.IntRange(1, 99), default=7)
@click.option("--seconds", type=click.IntRange(1, 600), default=3)
@click.option("--connections", type=click.IntRange(1, 999), default=wrk.CONNECTIONS)
def main(commit: str, works: tuple[str, ...], turns: int, seconds: int, connections: int) -> None:
    wrk.require_wrk()
    with reporting() as report, scratch_cluster(report) as ours, scratch_cluster(report) as theirs:
        run_commit(theirs, commit)
        for cluster in (ours, theirs):
            load(cluster.start(3).nodes, wrk.pairs(_KEYS))
        for work in works:
            results: dict[Cluster, list[wrk.Result]] = {ours: [], theirs: []}
            for turn in range(turns):
                for cluster in (ours, theirs) if turn % 2 else (theirs, ours):
                    results[cluster].append(take_turn(cluster, work, seconds, connections))
            report.heading(work)
            for name, each in zip(("here", commit), results.values(), strict=True):
                middle = sorted(each, key=lambda result: result.per_second)[turns // 2]
                report.check(not any(result.errors for result in each), f"{name:10}{middle}")
            ratios = [a.per_second / b.per_second for a, b in zip(*results.values(), strict=True)]
            report.note(f"{median(ratios):.2f} times the rate ({min(ratios):.2f} to {max(ratios):.2f})")


if __name__ == "__main__":
    main()
