"""Hops, forwards, near fingers and idle cost on a ring of real nodes."""

import base64
import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from statistics import fmean
from typing import Any
from urllib.parse import quote

import click

from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.distance import Distance
from loadtests.harness.meters import counters, cpu_seconds
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster

NODES = 16
MOST_HOPS = 4
#: A second. Unlike an idle node's CPU time, this does not depend on the machine.
MOST_IDLE_BYTES = 5000
DELAY_S = 0.04
#: The slow sweep of the longest stretch: eight nodes, one in every third finger round of two seconds.
SWEEP_S = 60


def key_in_each_arc(view: Any) -> list[str]:
    positions = [node["position"] for node in view["nodes"]]
    keys = {base64.b64decode(p["key_base64"]) if "key_base64" in p else p["key"].encode() for p in positions}
    return [quote(key + b"\0", safe="") for key in sorted(keys)]


def locate_all(
    report: Report, cluster: Cluster, keys: list[str]
) -> list[tuple[NodeProcess, list[str], float]]:
    """Each key through each node: the node, the route, and how long the answer took."""

    def locate(node: NodeProcess) -> list[tuple[NodeProcess, list[str], float]]:
        found = []
        for key in keys:
            began = time.monotonic()
            found.append((node, node.get(f"/v1/locate/{key}")["route"], time.monotonic() - began))
        return found

    with ThreadPoolExecutor(4) as pool:
        found = [each for of_node in pool.map(locate, cluster.nodes) for each in of_node]
    hops = [len(route) for _, route, _ in found]
    text = (
        f"{len(hops)} lookups take {fmean(hops):.2f} hops on average, and {max(hops)} at most ({MOST_HOPS})"
    )
    report.check(max(hops) <= MOST_HOPS, text)
    return found


def hops(report: Report) -> None:
    report.heading(f"{NODES} nodes, 3 replicas")
    with scratch_cluster(report) as cluster:
        for _ in range(NODES):
            cluster.add()
        keys = key_in_each_arc(cluster.wait_settled(180))
        time.sleep(10)  # Leaders spread out, and the ring slows to its idle pace.
        locate_all(report, cluster, keys)
        check_forwards(report, cluster, keys[::3])
        time.sleep(5)
        sent = counters(cluster.nodes)["peer_sent_bytes"]
        began, before = time.monotonic(), [cpu_seconds([node.pid]) for node in cluster.nodes]
        time.sleep(30)
        used = [cpu_seconds([node.pid]) - was for node, was in zip(cluster.nodes, before, strict=True)]
        shares = [seconds / (time.monotonic() - began) for seconds in used]
        sent = (counters(cluster.nodes)["peer_sent_bytes"] - sent) / NODES / (time.monotonic() - began)
        report.note(f"an idle node uses {fmean(shares):.2%} of a core, and the busiest {max(shares):.2%}")
        report.check(sent < MOST_IDLE_BYTES, f"it sends {sent:,.0f} bytes a second ({MOST_IDLE_BYTES:,})")


def check_forwards(report: Report, cluster: Cluster, keys: list[str]) -> None:
    def forwards(node: NodeProcess, method: str, key: str) -> int:
        before = counters([node])["forwards"]
        answer = node.request(method, f"/v1/kv/{key}", b"v" if method == "PUT" else None)
        if answer.status not in (200, 201):
            raise ConnectionError(f"{method} through {node.address} got {answer.status}")
        return counters([node])["forwards"] - before

    requests = [(node, method, key) for node in cluster.nodes for key in keys for method in ("PUT", "GET")]
    for request in requests:
        forwards(*request)
    before = counters(cluster.nodes)["forwards"]
    each = [forwards(*request) for request in requests]
    further = counters(cluster.nodes)["forwards"] - before - sum(each)
    text = f"of {len(each)} warm requests, {each.count(0)} stay, {each.count(1)} are forwarded once"
    report.check(max(each) == 1 and not further, f"{text}; {further} forwards by other nodes")


def near(report: Report) -> None:
    """With one replica, since with three the successor list alone reaches some copy of nearly any key."""
    report.heading(f"{NODES} nodes, 1 replica, in two groups {1000 * DELAY_S:g} ms apart")
    distance, fronts = Distance(), dict[NodeProcess, str]()
    with contextlib.closing(distance), scratch_cluster(report, "--replicas", "1") as cluster:
        for number in range(NODES):
            node = cluster.prepare(join=list(fronts.values())[:1])
            fronts[node] = distance.front(node)
            node.flags += ["--advertise", fronts[node]]
            if number % 2:
                distance.west.append(node)
            node.start()
        west = {fronts[node] for node in distance.west}
        time.sleep(20)
        view = cluster.nodes[0].get("/v1/cluster")
        report.check(
            view["settled"] and len(view["nodes"]) == NODES, f"{len(view['nodes'])} nodes have settled"
        )
        keys = key_in_each_arc(view)

        def far_fingers(kind: str) -> int:
            return sum(
                (finger[kind]["address"] in west) != (node in distance.west)
                for node in cluster.nodes
                for finger in node.get("/v1/status")["fingers"]
            )

        def measure(when: str) -> tuple[int, float]:
            """How many fingers in use are far, and how often a lookup crosses between the groups."""
            far, found = far_fingers("near"), locate_all(report, cluster, keys)
            trips = [[fronts[node], *route, fronts[node]] for node, route, _ in found]
            crossings = fmean(sum((a in west) != (b in west) for a, b in pairwise(trip)) for trip in trips)
            mean_ms = 1000 * fmean(took_s for _, _, took_s in found)
            report.note(f"{when}: a lookup crosses {crossings:.2f} times; /v1/locate takes {mean_ms:.1f} ms")
            return far, crossings

        locate_all(report, cluster, keys)  # Opens the links, so that neither measurement pays for that.
        distance.delay_s = DELAY_S
        far_before, crossed_before = measure("as the delay begins")
        time.sleep(SWEEP_S)
        far_after, crossed_after = measure(f"{SWEEP_S} s later")
        text = f"fingers in use that are far: {far_before} before, {far_after} after"
        report.check(far_after < min(far_before, far_fingers("exact")), text)
        change = crossed_after / crossed_before - 1
        report.check(change < 0, f"a lookup's crossings change by {change:+.0%} (must fall)")


SCENARIOS = {scenario.__name__: scenario for scenario in (hops, near)}


@click.command(help=__doc__)
@click.argument("scenarios", nargs=-1, type=click.Choice(list(SCENARIOS)))
def main(scenarios: tuple[str, ...]) -> None:
    with reporting() as report:
        for name in scenarios or SCENARIOS:
            try:
                SCENARIOS[name](report)
            except (TimeoutError, ConnectionError) as error:
                report.check(False, str(error))


if __name__ == "__main__":
    main()
