"""Makes the slices of a ring of old and new nodes split, move and merge, and counts who led each change."""

import re
import time
from collections import Counter
from collections.abc import Callable
from itertools import cycle

import kvstore
from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.meters import counters
from loadtests.harness.report import Report
from loadtests.harness.sdk_clients import REGISTERS

#: A move is a snapshot and changes of members. Only a slice's leader counts these.
_COUNTERS = ("splits", "snapshots_sent", "member_changes", "merges")
#: No metric says to whom a slice moves, but its leader logs that.
_LEARNER = re.compile(r"is to have voters \S+ and learners ([0-9a-f]+)\b")
_OTHER_AGE = {"old": "new", "new": "old"}
#: Time for a few rounds of balancing.
_SHIFT_EVERY_S = 8


class Cargo:
    """Keys between the clients' own. One eighth of them is heavy, and moving that moves the nodes."""

    def __init__(self, client: kvstore.Client, keys: int) -> None:
        each = keys // len(REGISTERS)
        self._keys = [f"{register}/{number:05}" for register in REGISTERS for number in range(each)]
        self._client = client
        self._eighths = cycle([0, 5, 2, 7, 4, 1, 6, 3])
        self._heavy: list[str] = []
        self.values = {key: key.ljust(50, ".") for key in self._keys}
        client.put_many(self.values)

    def shift(self) -> None:
        size = len(self._keys) // 8
        changes = {key: key.ljust(50, ".") for key in self._heavy}
        self._heavy = self._keys[next(self._eighths) * size :][:size]
        changes |= {key: key.ljust(1000, "#") for key in self._heavy}
        self._client.put_many(changes)
        self.values |= changes


class Changes:
    """What has happened to slices from now on. No node may restart meanwhile, which resets its counters."""

    def __init__(self, cluster: Cluster, age: Callable[[NodeProcess], str]) -> None:
        self._cluster = cluster
        self._age = age
        self._counted = {node: counters([node]) for node in cluster.nodes}
        self._logged = {node: len(node.log()) for node in cluster.nodes}

    def stir(self, cargo: Cargo, timeout_s: float) -> None:
        """Shift the load until both old and new leaders have made every kind of change."""
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline:
            cargo.shift()
            time.sleep(_SHIFT_EVERY_S)
            if all(all(self._led_by(age).values()) for age in _OTHER_AGE):
                return

    def check(self, report: Report) -> None:
        for age in _OTHER_AGE:
            led = self._led_by(age)
            listed = ", ".join(f"{number} {name.replace('_', ' ')}" for name, number in led.items())
            report.check(all(led.values()), f"{age} leaders: {listed}")

    def _led_by(self, age: str) -> dict[str, int]:
        ages = {node.id: self._age(node) for node in self._cluster.nodes}
        risen: Counter[str] = Counter()
        learners: Counter[str] = Counter()
        for node in self._cluster.nodes:
            if self._age(node) == age:
                risen += counters([node]) - self._counted.get(node, Counter())
                learners.update(map(ages.get, _LEARNER.findall(node.log()[self._logged.get(node, 0) :])))
        other = _OTHER_AGE[age]
        return {name: risen[name] for name in _COUNTERS} | {f"moves to {other} nodes": learners[other]}
