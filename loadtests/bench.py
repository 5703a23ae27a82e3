"""Three kvstore nodes against three of etcd, through its JSON gateway and through gRPC.

The systems take turns, each started afresh for each round. 63 connections are spread evenly over the nodes,
with no regard to which one leads. The works that end in 1 use one connection, to each node in turn. `once` is
a put with an `Idempotency-Key`, and `txn` a transaction that checks two keys and puts two others. The
`ceiling` is one bare httptools and LMDB server.
"""

import os
import platform
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import astuple
from functools import partial
from pathlib import Path
from statistics import fmean, median

import click
import orjson

from loadtests.harness import h2load, wrk
from loadtests.harness.meters import MemoryMeter
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.systems import SYSTEMS, Running, find_etcd
from loadtests.harness.wrk import Result, Target

# Reads come first, so that they meet the same data in every system.
WORKS = ("get", "scan", "get1", "put1", "put", "once", "txn")
RIVALS = ("etcd", "etcd-grpc")
#: Against the JSON gateway, which the same client drives with the same keys. The ratios for writes
#: swing with a shared disk, and are only reported.
LEAST_THROUGHPUT = {"get": 2.5, "scan": 2.5}

#: The result of each round, by work and system.
Rounds = dict[str, dict[str, list[Result]]]


def run_work(work: str, system: Running, keys: int, seconds: int) -> Result:
    targets = [Target(address, range(keys)) for address in system.addresses]
    if system.dialect == "grpc":
        run = measure = h2load.run
    else:
        run, measure = partial(wrk.run, dialect=system.dialect), partial(wrk.measure, dialect=system.dialect)
    if not work.endswith("1"):
        return measure(work, targets, system.pids, seconds)
    each = [run(work[:-1], [one], system.pids, max(1, seconds // 3), 1) for one in targets]
    return combine(each, fmean)


def combine(results: list[Result], average: Callable[[Iterable[float]], float]) -> Result:
    requests, errors, *figures = zip(*map(astuple, results), strict=True)
    return Result(sum(requests), sum(errors), *map(average, figures))


def ratios(by_system: dict[str, list[Result]], rival: str) -> dict[str, float]:
    """Ours over etcd's, taken round by round because the machine's speed may drift."""
    rounds = list(zip(by_system["kvstore"], by_system[rival], strict=True))
    return {
        figure: median(getattr(ours, figure) / getattr(theirs, figure) for ours, theirs in rounds)
        for figure in ("per_second", "p50_ms", "p99_ms")
    }


def judge(report: Report, work: str, by_system: dict[str, list[Result]]) -> None:
    report.heading(f"{work}, median of the rounds")
    for name, results in by_system.items():
        summary = combine(results, median)
        report.check(not summary.errors, f"{name:10}{summary}")
    for rival in (rival for rival in RIVALS if by_system.keys() >= {"kvstore", rival}):
        throughput, p50, p99 = ratios(by_system, rival).values()
        report.note(f"over {rival}: throughput {throughput:.2f}, p50 {p50:.2f}, p99 {p99:.2f}")
    if not by_system.keys() >= {"kvstore", "etcd"}:
        return
    throughput, p50, p99 = ratios(by_system, "etcd").values()
    if least := LEAST_THROUGHPUT.get(work):
        report.check(throughput >= least, f"throughput is {throughput:.2f} times etcd's (at least {least})")
        report.check(p99 <= 1, f"p99 is {p99:.2f} times etcd's (at most 1)")


def describe_machine() -> str:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores of {model or platform.machine()}, Python {platform.python_version()}"


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option(
    "--work", "works", multiple=True, type=click.Choice(WORKS), default=WORKS, help="May be repeated."
)
@click.option(
    "--system",
    "systems",
    multiple=True,
    type=click.Choice(list(SYSTEMS)),
    default=list(SYSTEMS),
    help="Likewise.",
)
@click.option("--rounds", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=4, help="For each work in each round.")
@click.option("--keys", type=click.IntRange(1000, 10**8), default=50_000)
@click.option(
    "--json", "json_file", type=click.Path(dir_okay=False, path_type=Path), help="Write every figure."
)
@click.option(
    "--plot", "plot_file", type=click.Path(dir_okay=False, path_type=Path), help="Draw them as SVG."
)
def main(
    works: tuple[str, ...],
    systems: tuple[str, ...],
    rounds: int,
    seconds: int,
    keys: int,
    json_file: Path | None,
    plot_file: Path | None,
) -> None:
    wrk.require_wrk()
    if {*RIVALS} & {*systems}:
        find_etcd()
    if "etcd-grpc" in systems:
        h2load.require_h2load()
    for file in filter(None, (json_file, plot_file)):
        file.parent.mkdir(parents=True, exist_ok=True)
    names = [name for name in SYSTEMS if name in systems]
    results: Rounds = {
        work: {name: [] for name in names if (work, name) != ("txn", "ceiling")}
        for work in WORKS
        if work in works
    }
    peaks_mb: defaultdict[str, float] = defaultdict(float)
    with reporting() as report:
        for number in range(rounds):
            report.heading(f"Round {number + 1} of {rounds}, on {describe_machine()}")
            for name in names[::-1] if number % 2 else names:
                with (
                    scratch_cluster(report) as cluster,
                    SYSTEMS[name](cluster, keys) as system,
                    MemoryMeter(system.pids) as memory,
                ):
                    for work in (work for work in results if name in results[work]):
                        results[work][name].append(result := run_work(work, system, keys, seconds))
                        report.note(f"{name:10}{work:5}{result}")
                peaks_mb[name] = max(peaks_mb[name], memory.peak_mb)

        for work, by_system in results.items():
            judge(report, work, by_system)
        report.heading("The most private memory of one process")
        report.note(", ".join(f"{name} {peak:.0f} MB" for name, peak in peaks_mb.items()))

        medians = {
            work: {name: combine(each, median) for name, each in by_system.items()}
            for work, by_system in results.items()
        }
        if json_file:
            figures = {"machine": describe_machine(), "keys": keys, "seconds": seconds, "peak_mb": peaks_mb}
            figures |= {"medians": medians, "rounds": results}
            for rival in (rival for rival in RIVALS if {"kvstore", rival} <= {*names}):
                figures[f"ratios_to_{rival}"] = {work: ratios(each, rival) for work, each in results.items()}
            json_file.write_bytes(orjson.dumps(figures, option=orjson.OPT_INDENT_2))
        if plot_file:
            from loadtests.harness.plot import draw  # matplotlib is slow to load

            draw(medians, plot_file)


if __name__ == "__main__":
    main()
