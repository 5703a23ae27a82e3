"""What running nodes use and count. Linux only."""

import os
import threading
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.report import Report

MB = 1_000_000


def cpu_seconds(pids: Iterable[int]) -> float:
    """User and system time together."""
    rows = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(row[11]) + int(row[12]) for row in rows) / os.sysconf("SC_CLK_TCK")


def bytes_read(cluster: Cluster) -> int:
    """From the disk, whether a node waited for them or fetched them ahead."""
    counts = (Path(f"/proc/{node.pid}/io").read_text() for node in cluster.nodes)
    return sum(int(each.partition("\nread_bytes:")[2].split()[0]) for each in counts)


def private_bytes(pid: int) -> int:
    """Resident memory, without the pages of mapped files. Zero for a process that has ended."""
    try:
        return int(Path(f"/proc/{pid}/status").read_text().partition("RssAnon:")[2].split()[0]) * 1024
    except (OSError, IndexError):
        return 0


def counters(nodes: Iterable[NodeProcess]) -> Counter[str]:
    """The event counters of /metrics, summed over the nodes, each since its last start."""
    total: Counter[str] = Counter()
    for node in nodes:
        for name, value in node.metrics().items():
            if name.startswith("kvstore_") and name.endswith("_total"):
                total[name.removeprefix("kvstore_").removesuffix("_total")] += int(value)
    return total


def check_calm(report: Report, cluster: Cluster, elections_before: int) -> None:
    def longest_delay_s(node: NodeProcess) -> float:
        samples = {
            name: value for name, value in node.metrics().items() if "loop_delay_seconds_bucket" in name
        }
        return float(max(samples, key=samples.__getitem__).split('"')[1])

    elections = counters(cluster.nodes)["elections"] - elections_before
    delay_s = max(map(longest_delay_s, cluster.nodes))
    report.check(
        not elections, f"{elections} elections; no sampled delay of an event loop was over {delay_s} s"
    )


class MemoryMeter:
    """Samples the private memory of some processes for as long as its block runs."""

    def __init__(self, pids: Iterable[int]) -> None:
        self._first = {pid: private_bytes(pid) for pid in pids}
        self._peaks = dict(self._first)
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def add(self, pids: Iterable[int]) -> None:
        self._first = {pid: private_bytes(pid) for pid in pids} | self._first

    @property
    def peak_mb(self) -> float:
        """The most that any one process held."""
        return max(self._peaks.values()) / MB

    @property
    def growth_mb(self) -> float:
        """The most that any one process added."""
        return max(peak - self._first[pid] for pid, peak in self._peaks.items()) / MB

    def _sample(self) -> None:
        while not self._done.wait(0.05):
            self._peaks = {pid: max(self._peaks.get(pid, 0), private_bytes(pid)) for pid in self._first}


def wait_still(cluster: Cluster, still_s: float, timeout_s: float) -> tuple[Any, float]:
    """The view once nothing has moved for `still_s`, and how long it took to get so."""
    began = since = time.monotonic()
    last = None
    while time.monotonic() - began < timeout_s:
        view = cluster.wait_settled(timeout_s)
        shape = (
            {node["id"]: node["position"] for node in view["nodes"]},
            [sorted(piece["voters"]) for piece in view["slices"]],
        )
        if shape != last:
            last, since = shape, time.monotonic()
        elif time.monotonic() - since > still_s:
            return view, since - began
        time.sleep(1)
    raise TimeoutError(f"the ring still moves after {timeout_s:g} s")
