"""Repairs, reads and writes of data that is mostly not in memory, for this checkout and the last release.

The releases take turns, each on rings of its own. It needs wrk and fio, and a machine that is otherwise idle.
"""

import json
import shutil
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import click

from loadtests.harness import large, release, wrk
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.distance import Distance
from loadtests.harness.large import LONGEST_S, STILL, VALUE, Bystander, chill, percentile
from loadtests.harness.meters import MB, counters
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load
from loadtests.harness.wrk import Target

Figures = dict[str, float]
_SECONDS = 8
_FAR_KEYS = 80_000
_RANGE_KEYS = 1_000_000


def _wrk(cluster: Cluster, work: str, keys: range, connections: int, **more: object) -> wrk.Result:
    nodes = cluster.running if work == "put" else cluster.running[:1]
    targets, pids = [Target(node.address, keys) for node in nodes], [node.pid for node in cluster.running]
    result = wrk.run(work, targets, pids, _SECONDS, connections, **more)  # type: ignore[arg-type]
    if result.errors:
        click.echo(f"        {result.errors} of {result.requests} {work}s failed")
    return result


def _amplification(cluster: Cluster, keys: int, value: str) -> tuple[float, float]:
    """Of puts at full speed, and their rate. What waits in memory at the end is counted too."""
    before = large.device_bytes_written(cluster.directory)
    results = [_wrk(cluster, "put", range(keys), 63, value=value) for _ in range(2)]
    time.sleep(11)
    written = large.device_bytes_written(cluster.directory) - before
    puts = sum(each.requests for each in results)
    return written / len(cluster.running) / puts / (len(value) + len(wrk.key_of(0))), puts / 2 / _SECONDS


def gets(cluster: Cluster, keys: int) -> Figures:
    chill(cluster)
    file = cluster.running[0].data_dir / "data.mdb"
    fio = "fio --name=reads --readonly --rw=randread --bs=4k --direct=1 --ioengine=libaio --iodepth=16"
    command = [*fio.split(), f"--filename={file}", "--runtime=4", "--time_based", "--output-format=json"]
    figures = {
        "fio's reads a second": json.loads(subprocess.check_output(command))["jobs"][0]["read"]["iops"]
    }
    cold = _wrk(cluster, "get", range(keys), 64)
    figures |= {"cold gets a second": cold.per_second, "CPU for a cold get, µs": cold.cpu_us}
    for name, others in (("cached", range(1000)), ("cold", range(keys))):
        chill(cluster)
        cluster.running[0].get("/v1/range?limit=1000")
        with ThreadPoolExecutor() as pool:
            beside = pool.submit(_wrk, cluster, "get", others, 16, rate=3000)
            figures[f"cached get's p99 beside {name} ones, ms"] = _wrk(
                cluster, "get", range(1000), 1, rate=300
            ).p99_ms
            beside.result()
    return figures


def puts(cluster: Cluster, keys: int) -> Figures:
    chill(cluster)
    amplification, rate = _amplification(cluster, keys, VALUE)
    return {"bytes at the device for a byte put, 1 KB": amplification, "puts a second meanwhile": rate}


def join(cluster: Cluster, keys: int) -> Figures:
    chill(cluster)
    with Bystander(cluster, keys) as usual:
        time.sleep(2 * _SECONDS)
    with Bystander(cluster, keys) as meanwhile:
        began = time.monotonic()
        size = large.wait_until_it_votes(cluster, cluster.add())
        took_s = time.monotonic() - began
    p99s_ms = [1000 * percentile(each.put_times_s, 0.99) for each in (usual, meanwhile)]
    return {
        "MB copied at a join": size / MB,
        "seconds until it votes": took_s,
        "MB a second": size / MB / took_s,
        "a put's usual p99, ms": p99s_ms[0],
        "a put's p99 meanwhile, ms": p99s_ms[1],
    }


def restart(cluster: Cluster, keys: int) -> Figures:
    cluster.wait_settled(LONGEST_S)
    others, node = cluster.running, cluster.add()

    def is_far() -> bool:
        slices = large.slices_of(cluster, node_id)
        return bool(slices) and node.metrics()["kvstore_bytes"] > 0.8 * sum(each["bytes"] for each in slices)

    node_id = node.id
    wait_for(is_far, "four fifths of a copy", LONGEST_S)
    for other in others:
        other.kill()
    for other in others:
        other.start()
    size = large.wait_until_it_votes(cluster, node)
    return {"received for each byte, if the senders restart": counters([node])["peer_received_bytes"] / size}


def far_copy(cluster: Cluster) -> Figures:
    def add() -> NodeProcess:
        node = cluster.prepare(join=fronts[:1])
        fronts.append(distance.front(node))
        node.flags += ["--advertise", fronts[-1]]
        node.start()
        return node

    def write() -> wrk.Result:
        targets = [Target(node.address, range(_FAR_KEYS)) for node in distance.west]
        return wrk.run("put", targets, [], 2, 16, value=VALUE, rate=2000)

    fronts: list[str] = []
    with closing(Distance()) as distance, cluster:
        distance.west += [add(), add()]
        distance.delay_s = 0.015
        wait_for(lambda: len(cluster.nodes[0].get("/v1/cluster")["slices"][0]["voters"]) == 2, "two voters")
        large.fill(distance.west, _FAR_KEYS)
        usual, meanwhile = write(), []
        with ThreadPoolExecutor() as pool:
            node = add()
            voting = pool.submit(large.wait_until_it_votes, cluster, node)
            while not voting.done():
                meanwhile.append(write())
        return {
            "30 ms away: MB of data": voting.result() / MB,
            "30 ms away: MB of changes meanwhile": sum(each.requests for each in meanwhile) * len(VALUE) / MB,
            "30 ms away: MB received": counters([node])["peer_received_bytes"] / MB,
            "30 ms away: seconds": 2 * len(meanwhile),
            "30 ms away: writers' lowest share of their rate": min(each.per_second for each in meanwhile)
            / usual.per_second,
        }


def small_values(cluster: Cluster) -> Figures:
    value = VALUE[:100]
    load(cluster.start(3).nodes, ((wrk.key_of(number), value) for number in range(_RANGE_KEYS)))
    amplification, _ = _amplification(cluster, _RANGE_KEYS, value)
    began = time.monotonic()
    answer = cluster.nodes[0].request("DELETE", "/v1/range?prefix=key", timeout_s=600)
    took_s = time.monotonic() - began
    if answer.json().get("deleted") != _RANGE_KEYS:
        raise click.ClickException(f"the range delete gave {answer.status} {answer.body[:200]!r}")
    return {
        "bytes at the device for a byte put, 100 bytes": amplification,
        "seconds to delete a million keys": took_s,
    }


_ON_THE_LARGE_RING: dict[str, Callable[[Cluster, int], Figures]] = {
    each.__name__: each for each in (gets, puts, join, restart)
}
_ON_RINGS_OF_THEIR_OWN: dict[str, Callable[[Cluster], Figures]] = {
    each.__name__: each for each in (far_copy, small_values)
}


def measure(report: Report, program: list[str] | None, keys: int, only: tuple[str, ...]) -> Figures:
    figures: Figures = {}

    def new_ring(stack: ExitStack) -> Cluster:
        cluster = stack.enter_context(scratch_cluster(report, *STILL))
        cluster.program = program or cluster.program
        return cluster

    def note(found: Figures) -> None:
        figures.update(found)
        for name, figure in found.items():
            report.note(f"{figure:12,.2f}  {name}")

    with ExitStack() as stack:
        if steps := [step for name, step in _ON_THE_LARGE_RING.items() if name in only]:
            large.fill((cluster := new_ring(stack).start(3)).nodes, keys)
            note({"MB in each node's file": large.file_bytes(cluster.nodes[0]) / MB})
            for step in steps:
                note(step(cluster, keys))
    for name, other_step in _ON_RINGS_OF_THEIR_OWN.items():
        with ExitStack() as stack:
            note(other_step(new_ring(stack)) if name in only else {})
    return figures


_STEPS = [*_ON_THE_LARGE_RING, *_ON_RINGS_OF_THEIR_OWN]


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--gigabytes", type=click.FloatRange(0.05, 100), default=2.0, help="Of keys and values.")
@click.option("--only", multiple=True, type=click.Choice(_STEPS), default=_STEPS, help="Repeatable.")
@click.option("--alone", is_flag=True, help="Leave the last release out.")
@release.venvs_option
def main(gigabytes: float, only: tuple[str, ...], alone: bool, venvs: Path | None) -> None:
    wrk.require_wrk()
    if not shutil.which("fio"):
        raise click.ClickException("fio is not on the PATH: install the package fio")
    keys = int(gigabytes * 1e9 / (len(VALUE) + len(wrk.key_of(0))))
    with reporting() as report:
        report.heading("This checkout")
        now = measure(report, None, keys, only)
        if not alone:
            with release.installed(release.LAST, venvs) as last:
                report.heading(f"Release {last.version}")
                before = measure(report, last.program, keys, only)
            report.heading(f"{last.version:>20}{'now':>12}")
            for name, figure in now.items():
                report.note(f"{before[name]:12,.2f}{figure:12,.2f}  {name}")


if __name__ == "__main__":
    main()
