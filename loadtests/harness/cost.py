"""The CPU time that a ring spends on a request, and the ways in which clients may send it."""

import base64
import time
from bisect import bisect_left
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import uvloop

from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.crowd import Crowd
from loadtests.harness.wrk import Target

#: The largest slice of any ring that is measured has this share of the keys, and more.
_ONE_SLICE_SHARE = 1 / 40

#: Given the work, the seconds, and whether to check every answer, it sends requests and counts the errors.
Clients = Callable[[str, int, bool], int]


class Cost(NamedTuple):
    """CPU time for each request that the ring answers."""

    total_us: float
    #: The busiest node's part. With a machine for each node, this should be what limits the ring.
    busiest_us: float
    #: Messages that carried requests on to another node, for each request.
    forwards: float
    errors: int


def to_leaders(cluster: Cluster, keys: int, count: int) -> Clients:
    leaders = [leader for leader, numbers in _slices(cluster, keys) for _ in numbers]
    return lambda work, seconds, verify: uvloop.run(Crowd(work, leaders, verify).run(count, seconds))


def to_any_node(cluster: Cluster, keys: int, count: int) -> Clients:
    return _by_wrk([Target(node.address, range(keys)) for node in cluster.nodes], count)


def to_one_slice(cluster: Cluster, keys: int, count: int) -> Clients:
    """One leader gets all the requests, for as many keys whatever the ring's size."""
    leader, numbers = max(_slices(cluster, keys), key=lambda target: len(target.keys))
    return _by_wrk([Target(leader, numbers[: int(keys * _ONE_SLICE_SHARE)])], count)


def steady_cost(cluster: Cluster, clients: Clients, work: str, seconds: int) -> Cost:
    """The cost over `seconds` in the middle of a run.

    A whole run would also count opening its connections, and the requests that its end leaves unanswered.
    Both grow with the ring, and would add as much as a fifth to the cost.
    """
    with ThreadPoolExecutor(1 + len(cluster.nodes)) as pool:
        running = pool.submit(clients, work, seconds + 2, False)
        began = time.monotonic()
        readings = []
        for at_s in (1.25, 1.25 + seconds):
            time.sleep(max(0, began + at_s - time.monotonic()))
            readings.append(list(pool.map(NodeProcess.metrics, cluster.nodes)))
        errors = running.result()

    def rises(name: str) -> list[float]:
        return [after.get(name, 0) - before.get(name, 0) for before, after in zip(*readings, strict=True)]

    route = "range" if work == "scan" else work
    answered = sum(rises(f'kvstore_requests_total{{route="{route}",status="200"}}'))
    spent_us = [spent_s * 1e6 / answered for spent_s in rises("process_cpu_seconds_total")]
    return Cost(sum(spent_us), max(spent_us), sum(rises("kvstore_forwards_total")) / answered, errors)


def _by_wrk(targets: list[Target], count: int) -> Clients:
    return lambda work, seconds, verify: wrk.run(work, targets, [], seconds, count, verify=verify).errors


def _slices(cluster: Cluster, keys: int) -> list[Target]:
    """Each slice's leader and keys, in key order."""
    view = cluster.wait_settled()
    addresses = {node["id"]: node["address"] for node in view["nodes"]}
    firsts = [
        bisect_left(range(keys), _start_of(piece), key=lambda number: wrk.key_of(number).encode())
        for piece in view["slices"]
    ]
    return [
        Target(addresses[piece["leader"]], range(*bounds))
        for piece, bounds in zip(view["slices"], pairwise([*firsts, keys]), strict=True)
    ]


def _start_of(piece: dict[str, str]) -> bytes:
    return base64.b64decode(piece["start_base64"]) if "start_base64" in piece else piece["start"].encode()
