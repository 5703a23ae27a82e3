"""Whether ten times the data costs ten times as much, and no more memory.

Two rings, one after the other, are filled, and then go through what an operator does, under traffic. Before
each step the nodes are killed and their files are dropped from the page cache. At the end every key is read.
It needs room for four and a half times `--gigabytes` on the disk.
"""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import click
import orjson

from loadtests.harness import large
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.large import LONGEST_S, Bystander, chill, percentile, value_of
from loadtests.harness.meters import MB, MemoryMeter, cpu_seconds
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.wrk import key_of

_GB = 1000 * MB
_FLAGS = *large.STILL, "--replace-after", "10s"
_MOST_GROWTH = 1.5
#: What the allocator happens to keep.
_MEMORY_NOISE = 1.15


class Cost(NamedTuple):
    seconds: float
    cpu_s: float
    memory_mb: float


class Run:
    """One ring. Each step returns once the ring has settled."""

    def __init__(self, report: Report, cluster: Cluster, file_bytes: float) -> None:
        self.costs: dict[str, Cost] = {}
        self._report, self._cluster = report, cluster
        self._keys = int(file_bytes / large.FILE_BYTES_A_KEY)
        large.fill([cluster.add()], self._keys, at_once=1)
        cluster.add()
        cluster.wait_settled(LONGEST_S)
        self.gigabytes = min(map(large.file_bytes, cluster.nodes)) / _GB
        report.check(
            self.gigabytes * _GB >= file_bytes, f"{self._keys:,} keys, {self.gigabytes:.2f} GB a node"
        )

    def all_steps(self) -> None:
        cluster = self._cluster
        self._step("join", lambda: cluster.add())
        self._step("replace", self._replace)
        self._step("decommission", self._decommission)
        self._restart()
        self._step("check every key", self._check)

    def _step(self, name: str, begin: Callable[[], object]) -> None:
        cluster = self._cluster
        chill(cluster)
        cpu_before = {node.pid: cpu_seconds([node.pid]) for node in cluster.running}
        with Bystander(cluster, self._keys, rate=20) as client, MemoryMeter(cpu_before) as memory:
            began = time.monotonic()
            begin()
            memory.add(node.pid for node in cluster.running)
            wait_for(self._has_three_copies, name, LONGEST_S)
            took_s = time.monotonic() - began
        cpu_s = sum(cpu_seconds([node.pid]) - cpu_before.get(node.pid, 0) for node in cluster.running)
        self.costs[name] = Cost(took_s, cpu_s, memory.peak_mb)
        figures = f"{took_s:5.0f} s, CPU {cpu_s:4.0f} s, memory {memory.peak_mb:.0f} MB"
        puts = f"puts' p99 {1000 * percentile(client.put_times_s, 0.99):.0f} ms, {client.failed} failed"
        self._report.check(not client.wrong, f"{name:16}{figures}; {puts}, {client.wrong} wrong")
        for node in cluster.nodes:
            if not node.running:
                shutil.rmtree(node.data_dir, ignore_errors=True)

    def _has_three_copies(self) -> bool:
        time.sleep(0.5)
        view, running = self._cluster.running[0].get("/v1/cluster"), self._cluster.running
        up = [node for node in view["nodes"] if node["state"] == "up"]
        return bool(view["settled"] and view["health"] == "ok" and len(up) == len(running) == 3)

    def _replace(self) -> None:
        (lost := self._cluster.running[-1]).kill()
        shutil.rmtree(lost.data_dir)
        self._cluster.add(address=lost.address)

    def _decommission(self) -> None:
        leaver, _ = self._cluster.running[-1], self._cluster.add()
        self._order("decommission", leaver.id)
        leaver.stop()

    def _restart(self) -> None:
        cluster = self._cluster
        with Bystander(cluster, self._keys):
            time.sleep(3)
            (node := cluster.running[-1]).kill()
        large.drop_from_the_cache(node)
        began = time.monotonic()
        node.start()
        wait_for(lambda: node.request("GET", f"/v1/kv/{key_of(0)}?consistency=stale").status == 200, "a read")
        self._report.note(f"after kill -9, a node serves in {time.monotonic() - began:.1f} s")

    def _check(self) -> None:
        """They are read once. `verify` then holds each node's rows against the digests that all share."""
        node, number, cursor = self._cluster.running[-1], 0, ""
        while cursor is not None:
            page = orjson.loads(
                node.request("GET", f"/v1/range?limit=4000&cursor={cursor}".removesuffix("&cursor=")).body
            )
            right = [(key_of(each), value_of(each)) for each in range(number, number + len(page["items"]))]
            if [(item["key"], item["value"]) for item in page["items"]] != right:
                break
            number, cursor = number + len(right), page["cursor"]
        self._report.check(number == self._keys and cursor is None, f"{number:,} keys have their values")
        self._order("verify")

    def _order(self, *arguments: str) -> None:
        command = [*self._cluster.program, *arguments, "--endpoint", self._cluster.running[0].url]
        done = subprocess.run(command, capture_output=True, text=True, timeout=LONGEST_S)
        self._report.check(
            done.returncode == 0, f"{arguments[0]}: {(done.stdout or done.stderr).strip()[-200:]}"
        )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--gigabytes", type=click.FloatRange(0.1, 1000), default=8.0, help="In each node's file.")
def main(gigabytes: float) -> None:
    if shutil.disk_usage(tempfile.gettempdir()).free < 4.5 * gigabytes * _GB:
        raise click.ClickException(f"{tempfile.gettempdir()} has too little room; set TMPDIR")
    with reporting() as report:
        runs = []
        for size in (gigabytes / 10, gigabytes):
            report.heading(f"{size:g} GB")
            with scratch_cluster(report, *_FLAGS) as cluster:
                runs.append(run := Run(report, cluster, size * _GB))
                run.all_steps()
        small, big = runs
        report.heading("For each gigabyte, the large ring over the small one")
        for name, cost in big.costs.items():
            before, scale = small.costs[name], big.gigabytes / small.gigabytes
            time_growth, cpu_growth = cost.seconds / before.seconds / scale, cost.cpu_s / before.cpu_s / scale
            text = f"{name:16}time {time_growth:.2f}, CPU {cpu_growth:.2f} (at most {_MOST_GROWTH})"
            report.check(max(time_growth, cpu_growth) <= _MOST_GROWTH, text)
        peaks = [max(cost.memory_mb for cost in run.costs.values()) for run in runs]
        text = f"a node's private memory reached {peaks[0]:.0f} MB and {peaks[1]:.0f} MB"
        report.check(peaks[1] <= _MEMORY_NOISE * peaks[0], text)


if __name__ == "__main__":
    main()
