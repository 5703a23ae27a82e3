"""Export a ring, import it into one of another size, and time the client commands' start.

python -m loadtests.transfer [--items 1000000]
"""

from __future__ import annotations

import argparse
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

from kvstore import Client, Item
from loadtests.cluster import Cluster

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
        [KVSTORE, *arguments, "--endpoint", cluster.urls[0]], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"kvstore {arguments[0]} failed")
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def transfer(cluster: Cluster, command: str, file: Path, count: int) -> None:
    elapsed_s, busy_s, peak_mb = run(cluster, command, str(file))
    rate = f"{count / elapsed_s:,.0f} items a second ({elapsed_s:.1f} s, {busy_s:.1f} s of processor)"
    print(f"{command}, {len(cluster.nodes)} nodes: {rate}, peak memory {peak_mb:.0f} MB", flush=True)


def start_up(cluster: Cluster) -> None:
    for command in (["put", "a", "1"], ["get", "a"], ["range"], ["count"], ["status"]):
        runs = [run(cluster, *command)[0] for _ in range(9)]
        print(f"{command[0]}: {statistics.median(runs):.3f} s from start to exit, median of 9", flush=True)
    run(cluster, "delete", "a")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1_000_000)
    parser.add_argument("--from-nodes", type=int, default=2)
    parser.add_argument("--to-nodes", type=int, default=3)
    options = parser.parse_args()
    count, expires_at = options.items, int(time.time()) + 86400.5
    with tempfile.TemporaryDirectory() as directory:
        file = Path(directory, "backup.jsonl.gz")
        with (
            Cluster(Path(directory, "from")) as cluster,
            Client(cluster.start(options.from_nodes).urls) as db,
        ):
            start_up(cluster)
            db.put_many(sample(count, expires_at))
            transfer(cluster, "export", file, count)
        with Cluster(Path(directory, "to")) as cluster, Client(cluster.start(options.to_nodes).urls) as db:
            transfer(cluster, "import", file, count)
            for wanted, found in zip_longest(sample(count, expires_at), db.range()):
                if found is None or wanted != Item(found.key, found.value, 0, found.expires_at):
                    raise SystemExit(f"expected {wanted}, but found {found}")
    print(f"All {count:,} items are equal in key, value and expiry.")


if __name__ == "__main__":
    main()
