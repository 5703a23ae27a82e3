"""Export a ring, import it into one of another size, and time the client commands' start."""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path

import click

from kvstore import Client, Item
from loadtests.harness.cluster import Cluster
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster

#: The installed command, as users run it.
KVSTORE = str(Path(sys.executable).with_name("kvstore"))


def sample(count: int, expires_at: float) -> Iterator[Item]:
    """Values of 100 bytes, in key order. One item in 10 is binary, and one in 100 expires."""
    noise = random.Random(1)
    for n in range(count):
        key, value = b"item/%09d" % n, noise.randbytes(50).hex().encode()
        if n % 10 == 0:
            key, value = key + b"\xff\0", noise.randbytes(100)
        yield Item(key, value, 0, expires_at if n % 100 == 0 else None)


def run(cluster: Cluster, *arguments: str) -> tuple[float, float, float]:
    """A command's elapsed and processor seconds, and its peak memory in MB."""
    started = time.monotonic()
    process = subprocess.Popen(
        [KVSTORE, *arguments, "--endpoint", cluster.running[0].url], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"kvstore {arguments[0]} failed")
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def transfer(report: Report, cluster: Cluster, command: str, file: Path, count: int) -> None:
    report.heading(f"{command} on {len(cluster.nodes)} nodes")
    elapsed_s, busy_s, peak_mb = run(cluster, command, str(file))
    rate = count / elapsed_s
    times = f"{elapsed_s:.1f} s, of which the command computed for {busy_s:.1f}"
    report.note(f"{rate:,.0f} items a second: {times}")
    report.check(peak_mb < 150, f"the command's memory peaked at {peak_mb:.0f} MB (under 150)")


def start_up(report: Report, cluster: Cluster) -> None:
    report.heading("From start to exit, median of 9")
    for command in (["put", "a", "1"], ["get", "a"], ["range"], ["count"], ["status"]):
        took_s = statistics.median(run(cluster, *command)[0] for _ in range(9))
        report.check(took_s < 0.3, f"{command[0]}: {took_s:.3f} s (under 0.3)")
    run(cluster, "delete", "a")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--items", type=click.IntRange(1, 10**8), default=1_000_000)
@click.option("--from-nodes", type=click.IntRange(1, 16), default=2)
@click.option("--to-nodes", type=click.IntRange(1, 16), default=3)
def main(items: int, from_nodes: int, to_nodes: int) -> None:
    expires_at = int(time.time()) + 86400.5
    with reporting() as report, tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "backup.jsonl.gz")
        with scratch_cluster(report) as cluster, Client(cluster.start(from_nodes).urls) as db:
            start_up(report, cluster)
            db.put_many(sample(items, expires_at))
            transfer(report, cluster, "export", file, items)
        with scratch_cluster(report) as cluster, Client(cluster.start(to_nodes).urls) as db:
            transfer(report, cluster, "import", file, items)
            restored = (Item(item.key, item.value, 0, item.expires_at) for item in db.range())
            wrong = sum(wanted != found for wanted, found in zip_longest(sample(items, expires_at), restored))
            report.check(not wrong, f"{wrong:,} of {items:,} items differ in key, value or expiry")


if __name__ == "__main__":
    main()
