"""Rings that hold more than is in memory: filling them, dropping their cache, and timing what they do."""

import http.client
import os
import random
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Self

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.traffic import NO_ANSWER, load
from loadtests.harness.wrk import key_of

#: With its key, it is about a kilobyte.
VALUE = "0123456789" * 100
#: The least that such a key takes in `data.mdb`.
FILE_BYTES_A_KEY = 1400
#: Nothing moves but by a join or a loss.
STILL = "--balance-min", "1000GB", "--balance-min-rate", "999999999"
LONGEST_S = 3 * 3600


def value_of(number: int) -> str:
    return f"{number:010}{VALUE[10:]}"


def fill(nodes: list[NodeProcess], keys: int, at_once: int = 4) -> None:
    """With one batch at once the keys arrive in order, which makes the densest file."""
    load(nodes, ((key_of(number), value_of(number)) for number in range(keys)), 2000, at_once)


def file_bytes(node: NodeProcess) -> int:
    return (node.data_dir / "data.mdb").stat().st_size


def drop_from_the_cache(node: NodeProcess) -> None:
    """It must not be running, or the pages that it has mapped would stay."""
    with open(node.data_dir / "data.mdb", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def chill(cluster: Cluster) -> None:
    """Kill the running nodes, drop their files from the page cache, and start them again."""
    nodes = cluster.running
    for node in nodes:
        node.kill()
    for node in nodes:
        drop_from_the_cache(node)
        node.start(wait=False)
    for node in nodes:
        node.wait_ready()
    cluster.wait_settled(LONGEST_S)


def device_bytes_written(path: Path) -> int:
    """By all processes, to the device that holds `path`."""
    device = path.stat().st_dev
    return 512 * int(
        Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()[6]
    )


def slices_of(cluster: Cluster, node_id: str) -> list[Any]:
    """Those that have this member, or are about to."""
    slices = cluster.running[0].get("/v1/cluster")["slices"]
    return [each for each in slices if node_id in (*each["voters"], *each["learners"])]


def wait_until_it_votes(cluster: Cluster, node: NodeProcess) -> int:
    """In all the slices that it is to have. Returns their bytes."""

    def votes() -> list[Any] | None:
        time.sleep(0.2)
        slices = cluster.running[0].get("/v1/cluster")["slices"]
        own = [each for each in slices if node_id in each["voters"]]
        busy = any(each["learners"] or (each["busy"] and each not in own) for each in slices)
        return None if busy else own

    node_id = node.id
    return sum(each["bytes"] for each in wait_for(votes, "a new node to vote", LONGEST_S))


def percentile(times_s: list[float], share: float) -> float:
    return sorted(times_s)[int(share * len(times_s))]


class Bystander:
    """One client that puts and gets random keys, about `rate` of each a second, while its block runs.

    It writes what the keys already hold, so that they can all be checked afterwards.
    """

    def __init__(self, cluster: Cluster, keys: int, rate: float = 100) -> None:
        self.put_times_s: list[float] = []
        self.failed = self.wrong = 0
        self._cluster, self._keys, self._rate = cluster, keys, rate
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()

    def _numbers(self) -> Iterator[int]:
        while not self._done.wait(random.expovariate(self._rate)):
            yield random.randrange(self._keys)

    def _run(self) -> None:
        while not self._done.wait(0.1):
            try:
                with closing(
                    http.client.HTTPConnection(self._cluster.running[0].address, timeout=15)
                ) as link:
                    for number in self._numbers():
                        began = time.perf_counter()
                        self._ask(link, "PUT", number, value_of(number))
                        self.put_times_s.append(time.perf_counter() - began)
                        self._ask(link, "GET", random.randrange(self._keys), None)
            except (*NO_ANSWER, IndexError):
                self.failed += 1

    def _ask(self, link: http.client.HTTPConnection, method: str, number: int, body: str | None) -> None:
        link.request(method, f"/v1/kv/{key_of(number)}", body and body.encode())
        answer = link.getresponse()
        value = answer.read()
        self.failed += answer.status >= 429
        self.wrong += answer.status < 429 and (
            answer.status != 200 or not (body or value.decode() == value_of(number))
        )
