"""Real processes are killed under both clients."""

import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice

import pytest

from loadtests.harness.cluster import wait_for

KINDS = ["blocking", "async"]
#: Each of four clients makes this many. The variable asks for a longer run.
INCREMENTS = int(os.environ.get("INCREMENTS", 100))


def leader_of(cluster, key):
    address = wait_for(lambda: cluster.running[0].get(f"/v1/locate/{key}")["leader"], "a leader")
    return next(node for node in cluster.nodes if node.address == address)


@pytest.mark.slow
def test_a_counter_is_exact_while_its_leaders_are_killed(make_cluster, make_either):
    cluster = make_cluster().start(3)
    clients = [make_either(kind, cluster.urls, timeout=120) for kind in KINDS * 2]
    results = []
    # The clients wait at each stage for its kill to begin, so that every kill meets writes.
    kills = max(2, INCREMENTS // 100)
    stages = [threading.Event() for _ in range(kills)]

    def increment(db):
        for n in range(INCREMENTS):
            stages[n * kills // INCREMENTS].wait(120)
            results.append(int(db.update("hits", lambda old: str(int(old or 0) + 1))))

    with ThreadPoolExecutor(4) as pool:
        working = [pool.submit(increment, db) for db in clients]
        for stage in stages:
            leader, before = leader_of(cluster, "hits"), len(results)
            stage.set()
            wait_for(lambda before=before: len(results) > before + 5, "increments")
            leader.kill()
            leader.start()
            cluster.wait_settled()
        for each in working:
            each.result()
    assert sorted(results) == list(range(1, 4 * INCREMENTS + 1))
    assert int(clients[0].get("hits").value) == 4 * INCREMENTS


@pytest.mark.slow
def test_scans_and_watches_stay_exact_while_their_node_dies_and_the_range_moves(make_cluster, make_either):
    cluster = make_cluster().start(3)
    watched = leader_of(cluster, "k")
    writer = make_either("blocking", cluster.urls, timeout=120)
    keys = [b"k%04d" % n for n in range(2500)]
    writer.put_many(dict.fromkeys(keys, b"x" * 500))
    first = {item.key: item for item in writer.range()}

    readers = [make_either(kind, watched.url, timeout=120) for kind in KINDS]
    watches = [db.watch(prefix="k", initial=True) for db in readers]
    scans = [db.keys(prefix="k") for db in readers]
    seen = [list(islice(watch, 2500)) for watch in watches]
    scanned = [list(islice(scan, 10)) for scan in scans]
    for db in readers:
        wait_for(lambda db=db: len(db._session.cluster_map.nodes()) == 3, "the other nodes to be learnt")

    written = {key: [("put", item.value)] for key, item in first.items()}
    stop = threading.Event()

    def write():
        choose = random.Random(1).choice
        for n in count():
            key = choose(keys[::25]) + choose([b"", b"+"])
            if n % 3 or not key.endswith(b"+"):
                writer.put(key, b"%d" % n)
                written.setdefault(key, []).append(("put", b"%d" % n))
            elif writer.delete(key):
                written[key].append(("delete", None))
            if stop.wait(0.01):
                return

    def follow(watch, events):
        for event in watch:
            events.append(event)

    with ThreadPoolExecutor(3) as pool:
        try:
            following = [pool.submit(follow, *pair) for pair in zip(watches, seen, strict=True)]
            writing = pool.submit(write)
            wait_for(lambda: len(seen[0]) > 2510, "changes")
            watched.kill()
            for scan, names in zip(scans, scanned, strict=True):
                names += scan
                assert names == sorted(set(names)) and set(keys) <= set(names)
            watched.start()
            newcomer = cluster.add()
            wait_for(
                lambda: any(n["keys"] for n in cluster.wait_settled()["nodes"] if n["id"] == newcomer.id),
                "a move",
            )
            stop.set()
            writing.result()
            total = sum(map(len, written.values()))
            wait_for(
                lambda: any(f.done() for f in following) or min(map(len, seen)) >= total, "the last events"
            )
        finally:
            stop.set()
            for watch in watches:
                watch.close()
        for each in following:
            each.result()

    for events in seen:
        histories, copy = {}, {}
        for event in events:
            histories.setdefault(event.key, []).append((event.type, event.value))
            assert event.version > copy.get(event.key, (0,))[0]
            copy[event.key] = (event.version, event.value)
        assert histories == written
        present = {key: pair for key, pair in copy.items() if pair[1] is not None}
        assert present == {item.key: (item.version, item.value) for item in writer.range()}
