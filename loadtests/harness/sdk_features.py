"""Clients of transactions, snapshots, locks and ttls, under whichever SDK their interpreter has.

They print a line once their lasting snapshot and lock stand, and their calls as JSON when standard input
ends. Each call judges its own result. Their keys lie between those of `sdk_clients`, and so in every slice.
"""

from __future__ import annotations

import json
import random
import select
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import click

import kvstore
from loadtests.harness.sdk_clients import REGISTERS

_ACCOUNTS = [f"{register}/account" for register in REGISTERS[::8]]
_OPENING_BALANCE = 1000
_TURNS, _GUARDED, _LASTING = "k10/turns", "k50/guarded", "k30/lasting"
#: Longer than an election, which could otherwise cost a holder its lock.
_LOCK_TTL_S = 15.0
_TTL_S = 1.5
#: A key may expire late, as when its leader changes, but never early.
_LATE_S = 5.0
_PAUSE_S = 0.3


class Wrong(Exception):
    """A result that the guarantees rule out."""


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise Wrong(otherwise)


def _require_total(accounts: Iterable[kvstore.Item]) -> None:
    total = sum(int(item.value) for item in accounts)
    _require(total == _OPENING_BALANCE * len(_ACCOUNTS), f"the accounts hold {total}")


class Features:
    """Each public method is one kind of call. Threads share it."""

    def __init__(self, db: kvstore.Client) -> None:
        db.put_many(dict.fromkeys(_ACCOUNTS, str(_OPENING_BALANCE)))
        self._db = db
        self._numbers = count()
        self._snapshot = db.snapshot(prefix="k")
        self._then = list(self._snapshot.range())
        self._lock = db.lock(_LASTING, ttl=_LOCK_TTL_S)
        self._lock.acquire()

    def transfer(self) -> None:
        """Its receipt would count two if it were applied twice."""
        (payer, payee), receipt = random.sample(_ACCOUNTS, 2), self._new_key("receipt")

        def pay(tx: kvstore.Transaction) -> None:
            balance = int(tx.get(payer).value)
            amount = random.randint(0, balance)
            tx.put(payer, str(balance - amount))
            tx.add(payee, amount)
            tx.add(receipt)

        self._db.transact(pay)
        item = self._db.get(receipt)
        _require(item and item.value == b"1", f"the receipt is {item}")

    def audit(self) -> None:
        _require_total(self._db.transact(lambda tx: tx.get_many(_ACCOUNTS)))

    def fresh_snapshot(self) -> None:
        with self._db.snapshot(prefix="k") as snapshot:
            _require_total(snapshot.get(account) for account in _ACCOUNTS)

    def lasting_snapshot(self) -> None:
        prefix = random.choice(REGISTERS).encode()
        then = [item for item in self._then if item.key.startswith(prefix)]
        _require(list(self._snapshot.range(prefix=prefix)) == then, f"it has changed under {prefix!r}")

    def contended_lock(self) -> None:
        def write(tx: kvstore.Transaction) -> int:
            lock.guard(tx)
            last = tx.get(_GUARDED)
            tx.put(_GUARDED, str(lock.version))
            return int(last.value) if last else 0

        with self._db.lock(_TURNS, ttl=_LOCK_TTL_S, timeout=2 * _LOCK_TTL_S) as lock:
            _require((last := self._db.transact(write)) < lock.version, f"{lock.version} came after {last}")
            time.sleep(_PAUSE_S)
            _require((last := self._db.transact(write)) == lock.version, f"{last} wrote under {lock.version}")

    def lasting_lock(self) -> None:
        _require(self._lock.held, "its holder has lost it")
        self._db.transact(self._lock.guard)
        with suppress(kvstore.LockTimeout), self._db.lock(_LASTING, timeout=0):
            raise Wrong("it has a second holder")

    def ttl(self) -> None:
        """Half of the deadlines are set by a touch."""
        key = self._new_key("ttl")
        if touched := random.random() < 0.5:
            self._db.put(key, "", ttl=3600)
        earliest = time.monotonic() + _TTL_S
        if touched:
            self._db.touch(key, _TTL_S)
        else:
            self._db.put(key, "", ttl=_TTL_S)
        latest = (asked_at := time.monotonic()) + _TTL_S + _LATE_S
        while self._db.get(key):
            _require(asked_at < latest, f"{key} is over {_LATE_S:g} s late")
            time.sleep(0.05)
            asked_at = time.monotonic()
        _require((early_s := earliest - time.monotonic()) <= 0, f"{key} expired {early_s:.3f} s early")

    def _new_key(self, name: str) -> str:
        return f"{random.choice(REGISTERS)}/{name}{next(self._numbers)}"


#: The kinds of call, and how many threads make each.
THREADS = {
    "transfer": 2,
    "audit": 1,
    "fresh_snapshot": 1,
    "lasting_snapshot": 1,
    "contended_lock": 2,
    "lasting_lock": 1,
    "ttl": 2,
}


def _repeat(step: Callable[[], None]) -> list[dict]:
    calls = []
    while not select.select([sys.stdin], [], [], random.expovariate(1 / _PAUSE_S))[0]:
        call = {"kind": step.__name__, "call": time.monotonic()}
        try:
            step()
        except Wrong as wrong:
            call["wrong"] = str(wrong)
        except kvstore.Error as error:
            # No crash of one node excuses the loss of a snapshot or a lock.
            lost = isinstance(error, kvstore.SnapshotGone | kvstore.LockLost)
            call["wrong" if lost else "error"] = f"{type(error).__name__}: {error}"
        calls.append(call | {"returned": time.monotonic()})
    return calls


@click.command()
@click.argument("urls", nargs=-1)
def main(urls: tuple[str, ...]) -> None:
    with kvstore.Client(urls) as db, ThreadPoolExecutor(sum(THREADS.values())) as pool:
        features = Features(db)
        print(kvstore.__file__, flush=True)
        steps = [getattr(features, kind) for kind, threads in THREADS.items() for _ in range(threads)]
        json.dump([call for calls in pool.map(_repeat, steps) for call in calls], sys.stdout)


if __name__ == "__main__":
    main()
