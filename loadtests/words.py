"""A dictionary on five nodes: load it, scan it, join a node, kill nodes and stream it."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import click
import orjson

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.meters import MB, MemoryMeter
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import (
    NO_ANSWER,
    WORD_LIST,
    Writers,
    batch,
    count_missing,
    load,
    pages,
    read_words,
    stream,
)


def load_words(report: Report, cluster: Cluster, data: dict[str, str]) -> None:
    report.heading(f"Load {len(data):,} words")
    began = time.monotonic()
    load(cluster.nodes, data.items())
    rate = len(data) / (time.monotonic() - began)
    report.note(f"{rate:,.0f} keys a second through /v1/batch")


def scan_words(report: Report, cluster: Cluster, data: dict[str, str]) -> None:
    report.heading("Scan through every node")
    ordered = sorted(data.items(), key=lambda pair: pair[0].encode())
    rng = random.Random(0)
    prefixes = ["A", "z", "un", "é", "no such word", *(key[:3] for key, _ in rng.sample(ordered, 10))]
    matches = {prefix: [pair for pair in ordered if pair[0].startswith(prefix)] for prefix in prefixes}

    def scan(node: NodeProcess, **options: str) -> list[tuple[str, str]]:
        return [(item["key"], item["value"]) for item in pages(node, **options)]

    for node in cluster.nodes:
        agrees = {
            "forward": scan(node) == ordered,
            "reverse": scan(node, reverse="true") == ordered[::-1],
            "prefix scans": all(scan(node, prefix=prefix) == pairs for prefix, pairs in matches.items()),
            "counts": all(
                node.get(f"/v1/count?{urlencode({'prefix': prefix})}")["count"] == len(pairs)
                for prefix, pairs in (matches | {"": ordered}).items()
            ),
        }
        verdicts = ", ".join(f"{name} {'equal' if same else 'DIFFER'}" for name, same in agrees.items())
        report.check(all(agrees.values()), f"{node.address} against the file: {verdicts}")


def join_under_writes(report: Report, cluster: Cluster, data: dict[str, str]) -> None:
    report.heading("Join a sixth node during writes")
    with Writers(cluster.nodes, list(data)) as writers:
        began = time.monotonic()
        joiner = cluster.add()
        cluster.wait_settled(300)
        report.note(f"settled after {time.monotonic() - began:.1f} s")
    data |= writers.acknowledged
    report.check(writers.untroubled, str(writers))
    missing = count_missing(joiner, data)
    report.check(not missing, f"{missing} of {len(data):,} acknowledged keys are missing")

    def stored() -> list[int]:
        return [int(node.metrics()["kvstore_keys"]) for node in cluster.nodes]

    keys = joiner.get("/v1/count")["count"]
    with suppress(TimeoutError):  # the old holders drop their copies in the background
        wait_for(lambda: sum(stored()) == 3 * keys, "three copies of each key")
    held, view = stored(), cluster.wait_settled(300)
    report.check(sum(held) == 3 * keys, f"the nodes hold {sum(held):,} copies of {keys:,} keys")
    distinct = all(len(set(piece["voters"])) == 3 for piece in view["slices"])
    report.check(distinct, f"each of {len(view['slices'])} slices is on three distinct nodes")
    report.check(held[-1], f"the ring is settled, and the new node holds {held[-1]:,} keys")


def kill_one(report: Report, cluster: Cluster, data: dict[str, str]) -> None:
    report.heading("Kill the node that leads the most slices")
    slices = cluster.wait_settled(300)["slices"]
    victim = max(cluster.nodes, key=lambda node: [piece["leader"] for piece in slices].count(node.id))
    # A slice's start may be cut inside a character, so the probes carry it as the view does.
    probes: list[dict[str, Any]] = [
        {"key_base64": piece["start_base64"]} if "start_base64" in piece else {"key": piece["start"] or "\0"}
        for piece in slices
    ]
    ops = [
        op for probe in probes for op in ({"op": "get", **probe}, {"op": "delete", "if_version": 1, **probe})
    ]

    def recovery_s(node: NodeProcess) -> float:
        wait_for(lambda: all(result["status"] in (200, 404, 412) for result in batch(node, ops)), "service")
        return time.monotonic() - began

    began = time.monotonic()
    victim.kill()
    with ThreadPoolExecutor(len(cluster.running)) as pool:
        slowest = max(pool.map(recovery_s, cluster.running))
    report.check(slowest <= 3, f"all others read and write in every slice after {slowest:.2f} s (at most 3)")
    missing = count_missing(cluster.running[0], data)
    report.check(not missing, f"{missing} keys are missing while it is down")
    victim.start()
    cluster.wait_settled(300)


def kill_all(report: Report, cluster: Cluster, data: dict[str, str]) -> None:
    report.heading("Kill every node in mid-load")
    stems, acknowledged = list(data), dict[str, str]()

    def write_until_dead(node: NodeProcess) -> None:
        with suppress(*NO_ANSWER):
            for turn in count():
                keys = [f"{stem}@{node.address}/{turn}" for stem in random.sample(stems, 100)]
                results = batch(node, [{"op": "put", "key": key, "value": key} for key in keys])
                acknowledged.update(
                    {key: key for key, result in zip(keys, results, strict=True) if result["status"] == 201}
                )

    with ThreadPoolExecutor(len(cluster.nodes)) as pool:
        writing = pool.map(write_until_dead, cluster.nodes)
        try:
            time.sleep(2)
        finally:
            for node in cluster.nodes:
                node.pause()  # so that none outlives another
            for node in cluster.nodes:
                node.kill()
        list(writing)
    data |= acknowledged
    for node in cluster.nodes:
        node.start(wait=False)
    cluster.wait_settled(300)
    missing = count_missing(cluster.nodes[0], data)
    report.check(acknowledged, f"{len(acknowledged):,} puts were acknowledged in the 2 s before")
    report.check(not missing, f"{missing} of {len(data):,} acknowledged keys are missing after a restart")


def stream_slowly(report: Report, cluster: Cluster) -> None:
    report.heading("Stream the whole store to a slow client")
    cluster.wait_settled(300)
    keys = cluster.nodes[0].get("/v1/count")["count"]
    lines = size = 0
    with MemoryMeter(node.pid for node in cluster.nodes) as memory:
        for line in stream(cluster.nodes[0]):
            lines, size = lines + 1, size + len(line)
            if lines % 1000 == 1:
                time.sleep(5 if lines == 1 else 0.02)
    whole = lines == keys + 1 and orjson.loads(line) == {"done": True, "count": keys}
    report.check(whole, f"{lines - 1:,} of {keys:,} items came, {size / MB:.0f} MB")
    report.check(
        memory.growth_mb < 50, f"a node's private memory grew by {memory.growth_mb:.1f} MB (under 50)"
    )


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option(
    "--kvstore", type=click.Path(exists=True, dir_okay=False), help="An installed executable to test."
)
@click.option("--file", type=click.Path(exists=True, dir_okay=False, path_type=Path), default=WORD_LIST)
@click.option("--words", type=click.IntRange(100), help="Thin the list to about this many.")
def main(kvstore: str | None, file: Path, words: int | None) -> None:
    data = {word: str(number) for number, word in enumerate(read_words(file, words))}
    with reporting() as report, scratch_cluster(report) as cluster:
        if kvstore:
            cluster.program = [str(Path(kvstore).absolute())]
        cluster.start(5)
        for step in (load_words, scan_words, join_under_writes, kill_one, kill_all):
            step(report, cluster, data)
        stream_slowly(report, cluster)


if __name__ == "__main__":
    main()
