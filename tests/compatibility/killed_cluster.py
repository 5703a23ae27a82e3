"""Has a cluster of a release take writes, kills all its nodes in the midst of them, and notes the answers."""

import json
import random
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.release import Release
from loadtests.harness.traffic import NO_ANSWER, load, pages
from tests.compatibility.directories import PORTS, YEAR_2001, YEAR_2200, Clock, pack

#: A test starts the nodes this long after the kill. A third of the deadlines fall within that time.
OUTAGE_S = 3600
_TTLS = (OUTAGE_S / 2, 24 * 3600, 50 * 365 * 24 * 3600)
_KEYS = [f"key/{number:03}" for number in range(300)]
_FLAGS = "--balance-every 1s --balance-min 1KiB"
_WRITERS = 10
_WRITES_EACH = 25


def states(node: NodeProcess) -> dict[str, list]:
    """Each key's value, deadline and version."""
    return {item["key"]: [item["value"], item.get("expires_at"), item["version"]] for item in pages(node)}


class _Writer:
    """Writes keys of its own, with one request open at a time, until one gets no answer."""

    def __init__(self, node: NodeProcess, keys: list[str], atomic: bool, items: dict[str, list]) -> None:
        self.acknowledged = 0
        self._node = node
        self._keys = keys
        self._atomic = atomic
        self._items = items
        self._rng = random.Random(keys[0])

    def run(self) -> dict[str, list | None]:
        """Returns the write that is in doubt: the value and deadline of each key, or None to delete it."""
        for number in count():
            keys = self._rng.sample(self._keys, 3 if self._atomic else 1)
            write = {
                key: self._rng.choice([None, [f"write {number}", None], [f"write {number}", YEAR_2200]])
                for key in keys
            }
            try:
                results = self._send(write)
            except NO_ANSWER:
                break
            for (key, state), result in zip(write.items(), results, strict=True):
                if state:
                    self._items[key] = [*state, result["version"]]
                else:
                    self._items.pop(key, None)
            self.acknowledged += 1
        return write

    def _send(self, write: dict[str, list | None]) -> list[dict]:
        ops = [
            {"op": "put", "key": key, "value": state[0]} | ({"expires_at": state[1]} if state[1] else {})
            if state
            else {"op": "delete", "key": key}
            for key, state in write.items()
        ]
        target = "/v1/txn" if self._atomic else "/v1/batch"
        answer = self._node.request("POST", target, json.dumps({"ops": ops}).encode())
        if answer.status != 200 or any(result["status"] > 201 for result in answer.json()["results"]):
            raise ConnectionError(answer.body)
        return answer.json()["results"]


def record(release: Release, folder: Path) -> dict:
    """Write `cluster.tar.xz` into `folder`, and return what the cluster had answered."""
    with tempfile.TemporaryDirectory() as scratch, Cluster(Path(scratch), *_FLAGS.split()) as cluster:
        clock = Clock(YEAR_2001)
        cluster.program = clock.program(release.python)
        first = cluster.add(address=cluster.free_address(PORTS[0]))
        load([first], ((key, key.ljust(30, ".")) for key in _KEYS))
        for offset, ttl in enumerate(_TTLS):
            load([first], ((key, f"lives {ttl:.0f} s") for key in _KEYS[offset::9]), ttl=ttl)
        for port in PORTS[1:]:
            cluster.add(address=cluster.free_address(port))
        wait_for(lambda: _is_spread(cluster.wait_settled()), "keys on every node", 180)
        answers = {
            "cluster": first.get("/v1/cluster")["cluster_id"],
            "nodes": [node.id for node in cluster.nodes],
            "slices": len(first.get("/v1/cluster")["slices"]),
            "items": states(first),
        }
        answers["in doubt"] = _kill_under_writes(cluster, answers["items"], release.has_transactions)
        answers["items"] = dict(sorted(answers["items"].items()))
        answers["killed at"] = clock.now_s()
        pack(folder / "cluster.tar.xz", cluster.directory, [node.data_dir for node in cluster.nodes])
    return answers


def _is_spread(view: dict) -> bool:
    """No node has all keys, so that none could serve them without the others."""
    return all(len(_KEYS) / 4 < node["keys"] < len(_KEYS) for node in view["nodes"])


def _kill_under_writes(cluster: Cluster, items: dict[str, list], transactions: bool) -> list[dict]:
    """Keeps `items` up to date, and returns the writes in doubt. Half of the keys are left alone."""
    writers = [
        _Writer(
            cluster.nodes[number % len(cluster.nodes)],
            _KEYS[2 * number :: 2 * _WRITERS],
            transactions and number % 2 == 0,
            items,
        )
        for number in range(_WRITERS)
    ]
    with ThreadPoolExecutor(_WRITERS) as pool:
        writing = [pool.submit(writer.run) for writer in writers]
        try:
            wait_for(lambda: all(writer.acknowledged >= _WRITES_EACH for writer in writers), "the writes")
            if any(future.done() for future in writing):
                raise RuntimeError("a write failed before the kill")
        finally:
            for node in cluster.nodes:
                node.signal(signal.SIGKILL)
            cluster.close()
    return [future.result() for future in writing]
