"""Eight nodes go from three replicas to five, lose two nodes, and go back; and to CAN and back.

Clients transfer between accounts and audit them throughout, and a watch follows a counter.
"""

import subprocess
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import click

from kvstore import Client
from loadtests.harness.bank import Teller, open_accounts
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.meters import wait_still
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load

NODES = 8
KEYS = 64_000
_SETTLE_S = 300
_COUNTER = "k30/counter"


class Clients:
    def __init__(self, cluster: Cluster) -> None:
        self.tellers = [Teller(cluster, f"teller {number}", 0) for number in range(3)]
        self.counted, self.watched = 0, list[int]()
        self._db = Client(cluster.urls, timeout=20)
        self._ending = threading.Event()

    @property
    def outcomes(self) -> Counter[str]:
        return sum((teller.outcomes.copy() for teller in self.tellers), Counter[str]())

    @contextmanager
    def running(self) -> Iterator[None]:
        with self._db, ThreadPoolExecutor(5) as pool, self._db.watch(prefix=_COUNTER) as events:
            pool.submit(lambda: self.watched.extend(int(event.value or 0) for event in events))
            work = [
                pool.submit(self._repeat, step) for step in (self._count, *[t.step for t in self.tellers])
            ]
            try:
                yield
            finally:
                self._ending.set()
            for each in work:
                each.result()
            wait_for(lambda: len(self.watched) >= self.counted, "the watch to catch up")

    def _count(self) -> None:
        self.counted = self._db.add(_COUNTER, 1)

    def _repeat(self, step: Callable[[], None]) -> None:
        while not self._ending.wait(0.02):
            step()


def command(cluster: Cluster, *arguments: str) -> None:
    endpoints = ",".join(node.url for node in cluster.running)
    subprocess.run([*cluster.program, *arguments, "--endpoint", endpoints], check=True, capture_output=True)


def change(report: Report, cluster: Cluster, clients: Clients, name: str, value: str) -> None:
    before, began = clients.outcomes, time.monotonic()
    command(cluster, "settings", name, value)
    command(cluster, "status", "--wait", f"{_SETTLE_S}s")
    took_s, outcomes = time.monotonic() - began, clients.outcomes - before
    errors = {each: count for each, count in outcomes.items() if not each.endswith("done")}
    report.check(
        bool(outcomes) and not errors,
        f"{name} {value}: settled in {took_s:.0f} s, under {outcomes.total():,} calls with errors {errors}",
    )
    if name == "replicas":
        counts = {len(each["voters"]) for each in cluster.wait_settled(_SETTLE_S)["slices"]}
        report.check(counts == {int(value)}, f"the slices have {counts} voters")
    else:
        overlays = {node.get("/v1/status")["overlay"] for node in cluster.running}
        report.check(overlays == {value}, f"the nodes route by {overlays}")


def lose_two(report: Report, cluster: Cluster) -> None:
    """Both are voters of one slice, which three replicas would not survive."""
    voters = cluster.wait_settled(_SETTLE_S)["slices"][0]["voters"][:2]
    for node in [each for each in cluster.nodes if each.id in voters]:
        node.kill()
        cluster.nodes.remove(node)
    with Client(cluster.urls, timeout=20) as db:
        found = db.count(prefix="k") - db.count(prefix=_COUNTER)
        db.put_many((f"k{number:02}/after", "v") for number in range(64))
    report.check(
        found >= KEYS, f"without two voters of one slice, {found:,} keys are read, and all take writes"
    )
    command(cluster, "status", "--wait", f"{_SETTLE_S}s")


@click.command(help=__doc__)
def main() -> None:
    flags = "--balance-every", "2s", "--balance-min", "64KiB", "--replace-after", "10s"
    with reporting() as report, scratch_cluster(report, *flags) as cluster:
        cluster.start(NODES).wait_settled(_SETTLE_S)
        load(cluster.nodes, ((f"k{number % 64:02}/{number:06}", "v" * 200) for number in range(KEYS)))
        open_accounts(cluster)
        wait_still(cluster, still_s=6, timeout_s=_SETTLE_S)
        with (clients := Clients(cluster)).running():
            change(report, cluster, clients, "overlay", "can")
            change(report, cluster, clients, "replicas", "5")
            lose_two(report, cluster)
            change(report, cluster, clients, "replicas", "3")
            change(report, cluster, clients, "overlay", "chord")
        report.note(", ".join(f"{name} {number:,}" for name, number in sorted(clients.outcomes.items())))
        wrong = [each for teller in clients.tellers for each in teller.violations]
        report.check(not wrong, f"no audit found a wrong total {wrong[:5] or ''}")
        in_order = clients.watched == list(range(1, clients.counted + 1))
        report.check(in_order, f"the watch had each of {clients.counted:,} changes once, in order")


if __name__ == "__main__":
    main()
