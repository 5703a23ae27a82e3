"""Transfers between accounts through the SDK, and audits of their total: by transaction, by snapshot and by
export."""

import gzip
import json
import random
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from kvstore import Client, ConditionFailed, Error, Item, Transaction
from loadtests.harness.cluster import Cluster
from loadtests.harness.report import Report

#: They lie between the keys of `recorder`, and so in every slice.
ACCOUNTS = [b"k%02d/account" % number for number in range(0, 64, 4)]
_OPENING_BALANCE = 1000
TOTAL = _OPENING_BALANCE * len(ACCOUNTS)
_EXPORT_EVERY_S = 30


def total_of(items: Iterable[Item | None]) -> int:
    return sum(int(item.value) for item in items if item and item.key in ACCOUNTS)


def open_accounts(cluster: Cluster) -> None:
    with Client(cluster.urls) as db:
        db.put_many(dict.fromkeys(ACCOUNTS, str(_OPENING_BALANCE)))


class Teller:
    """One client. It has one call open at a time."""

    def __init__(self, cluster: Cluster, name: str, seed: int) -> None:
        self.outcomes: Counter[str] = Counter()
        self.violations: list[str] = []
        self._rng = random.Random(f"{seed} {name}")
        self._db = Client(self._rng.sample(cluster.urls, len(cluster.urls)), timeout=8)

    def step(self) -> None:
        kinds = [self._transfer, self._transfer_blindly, self._audit_by_transaction, self._audit_by_snapshot]
        kind = self._rng.choices(kinds, [5, 3, 1, 1])[0]
        name = kind.__name__.strip("_").replace("_", " ")
        try:
            if (total := kind()) not in (None, TOTAL):
                self.violations.append(f"an {name} found {total}")
            self.outcomes[f"{name} done"] += 1
        except Error as error:
            self.outcomes[f"{name} {error.code}"] += 1

    def _transfer(self) -> None:
        pair, amount = self._rng.sample(ACCOUNTS, 2), self._rng.randint(1, 200)

        def pay(tx: Transaction) -> None:
            payer, payee = (int(item.value) if item else 0 for item in tx.get_many(pair))
            if payer >= amount:
                tx.put(pair[0], str(payer - amount))
                tx.put(pair[1], str(payee + amount))

        self._db.transact(pay)

    def _transfer_blindly(self) -> None:
        (payer, payee), amount = self._rng.sample(ACCOUNTS, 2), self._rng.randint(1, 200)

        def pay(tx: Transaction) -> None:
            tx.add(payer, -amount, min=0)
            tx.add(payee, amount)

        with suppress(ConditionFailed):
            self._db.transact(pay)

    def _audit_by_transaction(self) -> int:
        return self._db.transact(lambda tx: total_of(tx.get_many(ACCOUNTS)))

    def _audit_by_snapshot(self) -> int:
        with self._db.snapshot(prefix="k", ttl=10) as then:
            items = []
            for start in range(0, len(ACCOUNTS), 4):  # Slowly, so that transfers and faults come between.
                items += then.get_many(ACCOUNTS[start : start + 4])
                time.sleep(0.05)
            return total_of(items)


class Exporter:
    """Runs `kvstore export` now and then, and keeps the files that it calls snapshots."""

    def __init__(self, cluster: Cluster) -> None:
        self.files: list[Path] = []
        self.outcomes: Counter[str] = Counter()
        self._cluster = cluster
        self._due_at = time.monotonic()

    def step(self) -> None:
        if time.monotonic() < self._due_at:
            return
        file = self._cluster.directory / f"export{self.outcomes.total()}.jsonl.gz"
        done = _command("export", str(file), "--endpoint", ",".join(self._cluster.urls))
        outcome = "failed" if done.returncode else "a snapshot" if _is_snapshot(file) else "only a scan"
        self.outcomes[outcome] += 1
        self.files += [file] * (outcome == "a snapshot")
        self._due_at = time.monotonic() + _EXPORT_EVERY_S


def _is_snapshot(export: Path) -> bool:
    with gzip.open(export) as lines:
        return bool(json.loads(next(lines))["snapshot"])


def _command(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [sys.executable, "-m", "kvstore_api", *arguments], capture_output=True, text=True, timeout=300
    )


def check_books(report: Report, tellers: list[Teller], exporter: Exporter, directory: Path) -> None:
    outcomes = sum((teller.outcomes for teller in tellers), Counter[str]())
    report.note(", ".join(f"{name} {number:,}" for name, number in sorted(outcomes.items())))
    violations = [violation for teller in tellers for violation in teller.violations]
    audits = [outcomes[f"audit by {way} done"] for way in ("transaction", "snapshot")]
    report.check(
        all(audits) and not violations, f"all {sum(audits):,} audits found {TOTAL} {violations[:5] or ''}"
    )
    with Cluster(directory / "restored") as other, Client(other.start(1).urls) as db:
        totals = []
        for file in exporter.files:
            db.delete_range(all=True)
            _command("import", str(file), "--endpoint", other.urls[0]).check_returncode()
            totals.append(total_of(db.get_many(ACCOUNTS)))
    report.check(
        set(totals) == {TOTAL}, f"exports ({dict(exporter.outcomes)}), in another ring, hold {set(totals)}"
    )
