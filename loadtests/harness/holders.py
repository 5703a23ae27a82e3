"""Clients that contend for one lock while faults go on. They share a process, so each sees the others."""

import random
import threading
import time
from collections import Counter

from kvstore import Client, Error, Lock, LockLost, Transaction
from loadtests.harness.cluster import Cluster
from loadtests.harness.report import Report

#: Between the keys of `recorder`, and far apart, so in different slices.
_NAME, _GUARDED = "k10/lock", "k50/guarded"
_TTL_S = 2.0


class Holders:
    """What the contenders have seen."""

    def __init__(self) -> None:
        self.outcomes: Counter[str] = Counter()
        self.violations: list[str] = []
        self._last: Lock | None = None
        self._mutex = threading.Lock()

    def note_grant(self, lock: Lock) -> None:
        with self._mutex:
            if not lock.held:  # This thread was too slow to say anything about the order.
                return
            last, self._last = self._last, lock
            if last and (last.held or last.version >= lock.version):
                self.violations.append(f"{lock.version} came after {last.version}, whose held is {last.held}")

    def check(self, report: Report) -> None:
        report.note(", ".join(f"{name} {count:,}" for name, count in sorted(self.outcomes.items())))
        report.check(
            self.outcomes["granted"] and not self.violations,
            f"no two holders overlapped, and none wrote after a later one: {self.violations[:5]}",
        )


class Contender:
    """One client. With `discover` off it keeps to one node, and is cut off whenever that is."""

    def __init__(self, cluster: Cluster, holders: Holders, number: int) -> None:
        self._cluster = cluster
        self._holders = holders
        self._discover = number % 2 == 0

    def step(self) -> None:
        urls = self._cluster.urls or [node.url for node in self._cluster.nodes]
        with Client(
            urls if self._discover else random.choice(urls), timeout=8, discover=self._discover
        ) as db:
            try:
                with db.lock(_NAME, ttl=_TTL_S, timeout=8) as lock:
                    self._holders.note_grant(lock)
                    self._holders.outcomes["granted"] += 1
                    time.sleep(random.choice([0, 0, 0.1, 1.5 * _TTL_S]))
                    db.transact(lambda tx: self._write(tx, lock))
                    self._holders.outcomes["wrote"] += 1
            except Error as error:
                self._holders.outcomes["lost" if isinstance(error, LockLost) else error.code] += 1

    def _write(self, tx: Transaction, lock: Lock) -> None:
        lock.guard(tx)
        if (last := tx.get(_GUARDED)) and int(last.value) > lock.version:
            # The exception comes out only if the guard and this read held at one instant.
            raise AssertionError(
                f"holder {lock.version} passed its guard after {int(last.value)} had written"
            )
        tx.put(_GUARDED, str(lock.version))
