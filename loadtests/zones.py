"""Seven nodes in three zones, each of which is killed in turn; and a mirror that is 40 ms from its ring."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import click

from kvstore import Client
from loadtests.harness import wrk
from loadtests.harness.cluster import NodeProcess, wait_for
from loadtests.harness.distance import Distance
from loadtests.harness.meters import wait_still
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import load

KEYS = 20_000
ZONES = "aaabbcc"
ROUND_TRIP_S = 0.04
SCANS = 30


def lose_zones(report: Report) -> None:
    report.heading("Zones of 3, 2 and 2 nodes")
    with scratch_cluster(report, "--balance-every", "1s") as cluster:
        for zone in ZONES:
            cluster.add("--zone", zone)
        cluster.wait_settled()
        load(cluster.nodes, wrk.pairs(range(KEYS)))
        view, _ = wait_still(cluster, still_s=6, timeout_s=300)
        zones = {node["id"]: node["zone"] for node in view["nodes"]}
        spreads = {"".join(sorted(map(zones.__getitem__, each["voters"]))) for each in view["slices"]}
        report.check(spreads == {"abc"}, f"{len(view['slices'])} slices have their voters in zones {spreads}")
        keys = [each["start"] or wrk.key_of(0) for each in view["slices"]]
        for zone in sorted(set(ZONES)):
            victims = [node for node, its in zip(cluster.nodes, ZONES, strict=True) if its == zone]
            with Client(cluster.urls) as db, ThreadPoolExecutor(len(keys)) as pool:
                db.get_many(keys)
                for node in victims:
                    node.kill()
                began = time.monotonic()
                list(pool.map(lambda key: db.put(key, "new") and db.get(key), keys))
                took_s = time.monotonic() - began
            report.check(
                took_s <= 3, f"without {zone}, every slice is written and read in {took_s:.2f} s (at most 3)"
            )
            for node in victims:
                node.start()
            cluster.wait_settled()


def scans(mirror: NodeProcess, query: str) -> tuple[float, float]:
    """A scan's median time in ms, and the bytes that the mirror gets from the ring meanwhile."""
    times, before = [], mirror.metrics()["kvstore_peer_received_bytes_total"]
    for _ in range(SCANS):
        began = time.perf_counter()
        answer = mirror.request("GET", f"/v1/range?prefix=config/{query}")
        times.append(time.perf_counter() - began)
        if len(answer.json()["items"]) != 1000:
            raise LookupError("a scan has missed keys")
    return median(times) * 1e3, (mirror.metrics()["kvstore_peer_received_bytes_total"] - before) / SCANS


def far_mirror(report: Report) -> None:
    report.heading(f"A mirror of 1,000 keys, with a round trip of {ROUND_TRIP_S * 1e3:g} ms to its ring")
    distance, fronts = Distance(), list[str]()
    with contextlib.closing(distance), scratch_cluster(report) as cluster:
        for flags in ((), (), (), ("--weight", "0", "--mirror", "config/")):
            node = cluster.prepare(*flags, join=fronts[:1])
            fronts.append(distance.front(node))
            node.flags += ["--advertise", fronts[-1]]
            distance.west += [node] * bool(flags)
            node.start()
        home, mirror = cluster.nodes[0], cluster.nodes[-1]
        wait_for(lambda: (view := home.get("/v1/cluster"))["settled"] and len(view["nodes"]) == 4, "the ring")
        with Client(home.url, discover=False) as db:
            db.put_many((f"config/{number:04}", "v" * 256) for number in range(1000))
        distance.delay_s = ROUND_TRIP_S / 2
        wait_for(
            lambda: mirror.get("/v1/count?prefix=config/&consistency=stale")["count"] == 1000, "the mirror"
        )
        stale_ms, stale_bytes = scans(mirror, "&consistency=stale")
        report.check(stale_ms < ROUND_TRIP_S * 500, f"a stale scan takes {stale_ms:.1f} ms")
        report.note(f"meanwhile the ring's upkeep brings {stale_bytes:,.0f} bytes a scan")
        took_ms, size = scans(mirror, "")
        trips = (took_ms - stale_ms) / (ROUND_TRIP_S * 1e3)
        report.check(trips < 1.5, f"a linearizable one takes {took_ms:.1f} ms, and {size:,.0f} bytes cross")
        for node in cluster.nodes[:-1]:
            node.kill()
        mirror.restart()
        report.note(
            f"with the ring dead and the mirror restarted, {scans(mirror, '&consistency=stale')[0]:.1f} ms"
        )


@click.command(help=__doc__)
def main() -> None:
    with reporting() as report:
        lose_zones(report)
        far_mirror(report)


if __name__ == "__main__":
    main()
