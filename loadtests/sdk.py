"""What one Python process gets out of a ring: this checkout's SDK beside another commit's, in turns."""

import json
import subprocess
import sys
from pathlib import Path
from statistics import median

import click

from loadtests.harness import wrk
from loadtests.harness.callers import KEYS, WORKS
from loadtests.harness.release import COMMITS, LAST, under_commit
from loadtests.harness.report import reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load

_CALLERS = Path(__file__).parent / "harness" / "callers.py"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("commit", default=COMMITS[LAST])
@click.option("--work", "works", type=click.Choice(list(WORKS)), multiple=True, default=list(WORKS))
@click.option("--turns", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.FloatRange(0.1, 600), default=2.0)
def main(commit: str, works: tuple[str, ...], turns: int, seconds: float) -> None:
    with reporting() as report, scratch_cluster(report) as cluster:
        load(cluster.start(3).nodes, wrk.pairs(range(KEYS)))
        pythons = {"here": [sys.executable, "-P"], commit: under_commit(commit, cluster.directory)}
        for work in works:
            results: dict[str, list[list[float]]] = {name: [] for name in pythons}
            for turn in range(turns):
                for name in list(pythons)[:: -1 if turn % 2 else 1]:
                    command = [*pythons[name], _CALLERS, work, str(seconds), *cluster.urls]
                    results[name].append(json.loads(subprocess.check_output(command, timeout=seconds + 60)))
            report.heading(work)
            for name, each in results.items():
                rate, cpu_us = sorted(each)[turns // 2]
                report.note(f"{name:10}{rate:8,.0f} a second, each for {cpu_us:.0f} µs of the client's CPU")
            rate, cpu = (median(a[n] / b[n] for a, b in zip(*results.values(), strict=True)) for n in (0, 1))
            report.note(f"{rate:.2f} times the rate, and {cpu:.2f} times the CPU time")


if __name__ == "__main__":
    main()
