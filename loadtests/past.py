"""What the past costs those who read it, and the nodes that keep it."""

import http.client
import random
import time
from collections.abc import Iterable
from contextlib import closing
from statistics import median

import click

from kvstore import Client
from loadtests.harness import wrk
from loadtests.harness.cluster import NodeProcess
from loadtests.harness.meters import MB, MemoryMeter
from loadtests.harness.report import reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load


def median_ms(node: NodeProcess, targets: Iterable[str]) -> float:
    """Of one request after another, on one connection."""
    times = []
    with closing(http.client.HTTPConnection(node.address, timeout=60)) as connection:
        for target in targets:
            began = time.perf_counter()
            connection.request("GET", target)
            body = (response := connection.getresponse()).read()
            times.append(time.perf_counter() - began)
            if response.status != 200:
                raise ConnectionError(f"{target}: {response.status} {body[:300]!r}")
    return 1000 * median(times)


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    pass


@main.command()
@click.option("--keys", type=click.IntRange(20_000, 10**7), default=200_000)
def scans(keys: int) -> None:
    """Scans of the past beside those of the present, after a tenth of the keys have changed."""
    with reporting() as report, scratch_cluster(report) as cluster, Client(cluster.start(3).urls) as db:
        load(cluster.nodes, wrk.pairs(range(keys)))
        then = db.at()
        changed = random.sample(range(keys), keys // 10)
        load(cluster.nodes, ((wrk.key_of(number), wrk.VALUE[::-1]) for number in changed))
        values = [item.value.decode() for item in then.range()]
        report.check(values == [wrk.VALUE] * keys, f"the past has the old values of all {keys:,} keys")
        time.sleep(3)
        for limit in (100, 1000, 10_000):
            rounds = []
            for _ in range(7):
                starts = [wrk.key_of(random.randrange(keys - limit)) for _ in range(50_000 // limit)]
                targets = [f"/v1/range?start={start}&limit={limit}" for start in starts]
                present_ms = median_ms(cluster.nodes[0], targets)
                past_ms = median_ms(cluster.nodes[0], [f"{each}&at={then.version}" for each in targets])
                rounds.append((past_ms / present_ms, present_ms))
            ratio, present_ms = sorted(rounds)[3]
            report.check(
                ratio <= 2, f"{limit:6,} keys: {ratio:.2f} times the present's {present_ms:.2f} ms, at most 2"
            )


@main.command("hot-key")
@click.option("--writes", type=click.IntRange(10_000, 10**7), default=1_000_000)
def hot_key(writes: int) -> None:
    """Reads of one key at any version, after it was written very often."""
    with reporting() as report, scratch_cluster(report) as cluster, Client(cluster.start(1).urls) as db:
        node, versions = cluster.nodes[0], {}
        db.put_many({"a": "", "z": ""})
        for step in range(100):
            load([node], (("hot", "between") for _ in range(writes // 100 - 1)))
            versions[db.put("hot", str(step))] = str(step).encode()
        found = {version: (item := db.at(version).get("hot")) and item.value for version in versions}
        report.check(found == versions, f"after {writes:,} writes, 100 versions each have their value")
        for name, target in {
            "a get": "/v1/kv/hot?",
            "a scan across it": "/v1/range?",
            "the same in reverse": "/v1/range?reverse=true&",
        }.items():
            present_ms = median_ms(node, [target[:-1]] * 100)
            slowest_ms = max(median_ms(node, [f"{target}at={version}"] * 5) for version in versions)
            report.check(
                slowest_ms < 10 * present_ms,
                f"{name}: {slowest_ms:.2f} ms at the slowest version, and {present_ms:.2f} in the present",
            )
        report.note(f"its last 100 changes: {median_ms(node, ['/v1/history/hot'] * 20):.2f} ms")


@main.command()
@click.option("--waves", type=click.IntRange(4, 999), default=64)
def memory(waves: int) -> None:
    """A node's memory while its past grows, by 50,000 replaced values in each wave.

    The first quarter of the waves fills the node's buffers, as any load does.
    """
    with reporting() as report, scratch_cluster(report) as cluster:
        node, peaks_mb = cluster.start(1).nodes[0], []
        for quarter in range(4):
            with MemoryMeter([node.pid]) as meter:
                for _ in range(quarter, waves, 4):
                    load([node], wrk.pairs(range(50_000)))
            peaks_mb.append(meter.peak_mb)
            past_mb = node.metrics()["kvstore_past_bytes"] / MB
            report.note(f"{past_mb:6,.0f} MB of past, and at most {meter.peak_mb:.0f} MB of memory")
        report.check(peaks_mb[-1] < 1.05 * peaks_mb[1], "in the second half, memory has not grown")


if __name__ == "__main__":
    main()
