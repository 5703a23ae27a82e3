"""Requests for data that is on disk and not in memory, as after a reboot. They must cause no election.

Before each kind of request, three nodes are killed, their files are dropped from the page cache, and they
are started again.
"""

import random
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import cycle, islice

import click
import orjson

from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.large import chill
from loadtests.harness.meters import MB, bytes_read, check_calm, counters
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load
from loadtests.harness.wrk import VALUE, Target, key_of

CLIENTS = 12
KEYS_A_CALL = 5000

#: Asks a node about some of so many keys, and gives the status of each.
Call = Callable[[NodeProcess, int], list[int]]


def _status(result: dict[str, object]) -> int:
    """Zero stands for a wrong value."""
    return int(str(result.get("status", 200))) if result.get("value", VALUE) == VALUE else 0


def _many(path: str, op: dict[str, str]) -> Call:
    def call(node: NodeProcess, keys: int) -> list[int]:
        ops = [op | {"key": key_of(number)} for number in random.sample(range(keys), KEYS_A_CALL)]
        answer = node.request("POST", path, orjson.dumps({"ops": ops}), timeout_s=120)
        return (
            list(map(_status, answer.json()["results"]))
            if answer.status == 200
            else [answer.status] * len(ops)
        )

    return call


def _page(node: NodeProcess, keys: int) -> list[int]:
    start = key_of(random.randrange(keys - KEYS_A_CALL))
    answer = node.request("GET", f"/v1/range?start={start}&limit={KEYS_A_CALL}", timeout_s=120)
    return (
        list(map(_status, answer.json()["items"])) if answer.status == 200 else [answer.status] * KEYS_A_CALL
    )


CALLS: dict[str, Call] = {
    "pages": _page,
    "batches of gets": _many("/v1/batch", {"op": "get"}),
    "batches of puts": _many("/v1/batch", {"op": "put", "value": VALUE}),
    "transactions of puts": _many("/v1/txn", {"op": "put", "value": VALUE}),
}


def single_keys(report: Report, cluster: Cluster, work: str, keys: int, seconds: int) -> None:
    targets = [Target(node.address, range(keys)) for node in cluster.nodes]
    result = wrk.run(work, targets, [node.pid for node in cluster.nodes], seconds, verify=True)
    report.check(not result.errors, str(result))


def many_keys(report: Report, cluster: Cluster, call: Call, keys: int, seconds: int) -> None:
    def client(node: NodeProcess) -> Counter[int]:
        statuses: Counter[int] = Counter()
        while time.monotonic() < began + seconds:
            statuses.update(call(node, keys))
        return statuses

    began = time.monotonic()
    with ThreadPoolExecutor(CLIENTS) as pool:
        statuses = sum(pool.map(client, islice(cycle(cluster.nodes), CLIENTS)), Counter[int]())
    rate = statuses[200] / (time.monotonic() - began)
    # This can be more than a disk serves in time, and then the ring says so.
    sound = rate and statuses.keys() <= {200, 429, 503, 504}
    report.check(sound, f"{rate:8,.0f} keys a second; keys by status: {dict(statuses)}")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--keys", type=click.IntRange(10 * KEYS_A_CALL, 10**8), default=3_000_000)
@click.option("--seconds", type=click.IntRange(1, 600), default=5, help="For each kind of request.")
def main(keys: int, seconds: int) -> None:
    wrk.require_wrk()
    with reporting() as report, scratch_cluster(report) as cluster:
        load(cluster.start(3).nodes, wrk.pairs(range(keys)))
        for work in (*wrk.WORKS, *CALLS):
            report.heading(f"{CLIENTS} clients: {work}, {KEYS_A_CALL} keys each" if work in CALLS else work)
            chill(cluster)
            elections, read = counters(cluster.nodes)["elections"], bytes_read(cluster)
            if work in CALLS:
                many_keys(report, cluster, CALLS[work], keys, seconds)
            else:
                single_keys(report, cluster, work, keys, seconds)
            read = bytes_read(cluster) - read
            report.check(read > 4 * MB, f"{read / MB:,.0f} MB came from the disk")
            check_calm(report, cluster, elections)


if __name__ == "__main__":
    main()
