"""Clients that use every kind of request through any node, and keep a history to check."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kvstore.client.errors import ConditionFailed, Error, OutcomeUnknown
from kvstore.keys import Span
from kvstore.operations import (
    ABSENT,
    Delete,
    Effect,
    Failure,
    Get,
    Item,
    Outcome,
    Put,
    Scan,
    Write,
)
from kvstore_sim.checkers.linearizability import Operation, check
from kvstore_sim.checkers.scans import as_reads
from kvstore_sim.violation import Violation
from kvstore_sim.workloads import deadlines, locks, past, transactions
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.sdk import SimulatedClient, workload_client
from kvstore_sim.world.cluster import Machine
from kvstore_sim.world.network import EPOCH_US

#: Written once, before any fault, so that every read of them has one right answer.
FIXED_KEYS = [b"m%02d" % number for number in range(30)]
_BALLAST = b"gs"
_OTHERS_LETTERS = transactions.LETTERS + locks.LETTERS + deadlines.LETTERS + past.LETTERS + _BALLAST
_RETRY_FOR_S = 3.0
#: A new leader may have heard the time only through a storm, or have resumed it through a slow disk.
_LATE_EXPIRY_S = 4.0


@dataclass(eq=False)
class Workload(Actor):
    """Some clients call a node directly, and some go through the SDK with its retries."""

    leisurely: bool

    def __post_init__(self) -> None:
        random = self._random
        half = random.choice([2, 4, 8])
        self.keys = [b"%c%02d" % (letter, number) for letter in b"az" for number in range(half)]
        self.history: dict[bytes, list[Operation]] = {key: [] for key in self.keys}
        self.running = True
        self._clock = self._cluster.clock
        self._written = 0
        self._versions: dict[bytes, int] = {}
        self._pause_s = random.choice([0.2, 0.5] if self.leisurely else [0.05, 0.1, 0.2])
        self._large_share = random.choice([0, 0, 0.03])
        #: Where the bulk of the data lies. With much of it in one slice, that one is copied far more slowly.
        stem = random.choice([b"b", b"y", b"y"])
        self._fixed = FIXED_KEYS + [b"%b%03d" % (stem, n) for n in range(random.choice([0, 0, 0, 300]))]
        #: Values that no client touches, and that weigh on copies, room and balance. Most runs have none.
        sizes = random.choice([[]] * 6 + [[1_100_000], [2100] * 60, [300_000, 40_000, 300_000]])
        letter = random.choice(_BALLAST)
        self._ballast = [Put(b"%c%02d" % (letter, n), bytes(size)) for n, size in enumerate(sizes)]
        self.has_ballast = bool(sizes)
        self._expiring_share = random.choice([0, 0, 0.15])
        kinds = (
            self._get,
            self._write,
            self._compare_and_set,
            self._batch,
            self._scan,
            self._count,
            self._delete_range,
            self._crowd,
            self._stale_get,
        )
        self._kinds = kinds, [random.uniform(0.2, 1) * share for share in (30, 25, 12, 5, 8, 3, 0.7, 4, 5)]

    async def load_fixed_keys(self) -> None:
        puts = [Put(key, key * 5) for key in self._fixed] + self._ballast
        if not all(
            isinstance(each, Outcome) for each in await self._ask(lambda node: node.database.batch(puts))
        ):
            raise Violation("a healthy ring refused a write")
        await self._ask(lambda node: node.store.flushed())  # So that not even a restarted node lacks them.

    def clients(self, few: bool) -> list[Coroutine[Any, Any, None]]:
        return [
            client()
            for _ in range(1 if few else 2)
            for client in (self._direct_client, self._direct_client, self._sdk_client)
        ]

    async def write_and_read(self, key: bytes, machine: Machine) -> None:
        """Both through `machine`, once. A refusal for want of room counts as an answer."""
        self._written += 1
        write, call = Put(key, b"value %d" % self._written, request_id=b"%d" % self._written), self._clock.now
        try:
            self._note_write(write, None, call, await self._cluster.write(machine, write))
        except Failure as failure:
            if failure.code == "outcome_unknown":
                self._note_write(write, None, call, None)
            if failure.code != "storage_full":
                raise
        await self._get(key, machine)

    async def _sdk_client(self) -> None:
        """Now and then it makes several calls at once, which travel as one batch."""
        sdk = workload_client(self._cluster, self._random)

        async def step() -> None:
            with suppress(Error):
                await self._sdk_step(sdk, self._random.choice(self.keys))
                self._cluster.counters["requests_served"] += 1

        while self.running:
            await asyncio.sleep(self._random.expovariate(1 / self._pause_s))
            await asyncio.gather(*[step() for _ in range(self._random.choice([1, 1, 1, 1, 4]))])

    async def _sdk_step(self, sdk: SimulatedClient, key: bytes) -> None:
        """A put, or a get and then a put on the condition that the key is as it was read."""
        call, if_version, expect = self._clock.now, None, None
        if self._random.random() < 0.3:
            item = await sdk.get(key)
            if_version, expect = (item.version, item.value) if item else (ABSENT, None)
            self.history[key].append(Operation("read", call, self._clock.now, expect))
        put, call = Put(key, self._new_value(), if_version), self._clock.now
        try:
            outcome = Outcome(Effect.REPLACED, await sdk.put(key, put.value, if_version=if_version))
        except ConditionFailed:
            outcome = Outcome(Effect.CONDITION_FAILED, 0)
        except OutcomeUnknown:
            self._note_write(put, expect, call, None)
            raise
        self._note_write(put, expect, call, outcome)

    async def _direct_client(self) -> None:
        while self.running:
            await asyncio.sleep(self._random.expovariate(1 / self._pause_s))
            try:
                await self._random.choices(*self._kinds)[0]()
                self._cluster.counters["requests_served"] += 1
            except Failure as failure:
                self._cluster.counters[f"requests_{failure.code}"] += 1

    async def read_everything(self) -> None:
        """Once faults have ended, this must succeed."""
        try:
            await self._scan(Span())
        except Failure as failure:
            raise Violation(f"a settled ring cannot be scanned: {failure}") from failure

    def check(self) -> None:
        for changes in self._witness.changes.values():
            for change, _ in changes.values():
                if change.value is not None and change.key[0] not in _OTHERS_LETTERS:
                    self._note_version(change.value, change.version)
        for key, operations in self.history.items():
            if problem := check(operations):
                raise Violation(f"the history of {key!r} is not linearizable: {problem}")

    async def _get(self, key: bytes | None = None, machine: Machine | None = None) -> Item | None:
        key, call = key or self._random.choice(self.keys), self._clock.now
        item = await self._ask(lambda node: node.database.get(key), machine)
        self._note_read(key, call, item)
        return item

    async def _stale_get(self) -> None:
        """It may be out of date, but never shows what was not committed, nor misses an old key."""
        key = self._random.choice(self.keys + FIXED_KEYS)
        item = await self._ask(lambda node: node.database.get(key, stale=True))
        self._cluster.counters["stale_reads"] += 1
        applied = self._witness.changes.get(key, {})
        if item is None and key in FIXED_KEYS:
            raise Violation(f"a stale read missed {key!r}")
        if item and (item.version not in applied or applied[item.version][0].value != item.value):
            raise Violation(f"a stale read gave {item}, which was never committed")

    async def _write(self) -> None:
        await self._perform(self._new_write(self._random.choice(self.keys)), None)

    async def _compare_and_set(self) -> None:
        key = self._random.choice(self.keys)
        item = await self._get(key)
        await self._perform(
            self._new_write(key, item.version if item else ABSENT), item.value if item else None
        )

    async def _crowd(self) -> None:
        """Gets through one node and writes through any, so close that they share messages and entries."""
        machine, within_s = self._random.choice(self._cluster.machines), self._random.choice([0, 0.002, 0.05])

        async def one(reads: bool) -> None:
            await asyncio.sleep(self._random.uniform(0, within_s))
            with suppress(Failure):
                await (self._get(machine=machine) if reads else self._write())

        await asyncio.gather(*[one(reads) for reads in [True] * 5 + [False] * 3])

    async def _perform(self, write: Write, expect: bytes | None) -> None:
        call, in_doubt = self._clock.now, False
        while True:
            try:
                outcome = await self._ask(lambda node: node.database.write(write))
                self._note_write(write, expect, call, outcome)
                return
            except Failure as failure:
                in_doubt |= failure.code == "outcome_unknown"
                if not (in_doubt and write.request_id and self._clock.now < call + _RETRY_FOR_S):
                    if in_doubt:
                        self._note_write(write, expect, call, None)
                    raise
            self._cluster.counters["writes_retried_by_id"] += 1
            await asyncio.sleep(0.05)

    async def _batch(self) -> None:
        keys = self._random.sample(self.keys, 3)
        operations = [Get(key) if self._random.random() < 0.4 else self._new_write(key) for key in keys]
        call = self._clock.now
        try:
            results = await self._ask(lambda node: node.database.batch(operations))
        except Failure as failure:
            results = [failure] * len(operations)
        for operation, result in zip(operations, results, strict=True):
            if isinstance(operation, Get):
                if isinstance(result, Item | None):
                    self._note_read(operation.key, call, result)
            elif isinstance(result, Outcome):
                self._note_write(operation, None, call, result)
            elif isinstance(result, Failure) and result.code == "outcome_unknown":
                self._note_write(operation, None, call, None)

    async def _scan(self, span: Span | None = None) -> None:
        span = span or self._random_span(self.keys + FIXED_KEYS)
        call, reverse = self._clock.now, self._random.random() < 0.4
        scan = Scan(span, self._random.choice([len(self._fixed) // 4, 1000]), reverse=reverse)
        items = [item for item in await self._read_pages(scan) if item.key[0] not in _OTHERS_LETTERS]
        rows = [(item.key, item.value) for item in items]
        reads = as_reads(self.keys + self._fixed, span.start, span.end, reverse, rows, call, self._clock.now)
        for key, read in reads.items():
            if key in self.history:
                self.history[key].append(read)
            elif read.value != key * 5:
                raise Violation(f"a scan of {span} gave {read.value!r} for {key!r}")
        for item in items:
            self._note_item(item, call)

    async def _count(self) -> None:
        span = self._random_span(FIXED_KEYS) & Span.of_prefix(b"m")
        keys = [key for key in FIXED_KEYS if key in span]
        counted = await self._ask(lambda node: node.database.count(span))
        if counted != (len(keys), 18 * len(keys)):
            raise Violation(f"{span} holds {len(keys)} keys, and was counted as {counted}")

    async def _delete_range(self) -> None:
        span, call = Span.of_prefix(self._random.choice([b"a", b"z"])), self._clock.now
        ends: list[float | None] = []
        try:
            await self._ask(lambda node: node.database.delete_range(span))
            ends = [self._clock.now]
        except Failure as failure:
            # A branch of the tree that was given up on may still run, and so may its stand-ins.
            ends = [None] * 3 if failure.code == "outcome_unknown" else []
        for key in filter(span.__contains__, self.keys):
            self.history[key] += [Operation("write", call, end, None) for end in ends]

    def _random_span(self, keys: list[bytes]) -> Span:
        start, end = sorted(self._random.sample(keys, 2))
        return Span(self._random.choice([b"", start]), self._random.choice([None, end]))

    def _new_value(self) -> bytes:
        self._written += 1
        value = b"value %d" % self._written
        if self._random.random() < self._large_share:
            self._cluster.counters["large_values"] += 1
            return value.ljust(self._random.choice([5000, 70_000, 300_000]))
        return value

    def _new_write(self, key: bytes, if_version: int | None = None) -> Write:
        value = self._new_value()
        request_id = b"%d" % self._written if self._random.random() < 0.5 else b""
        if self._random.random() < 0.15:
            return Delete(key, if_version, request_id)
        ttl_us = self._random.randint(1, 800_000) if self._random.random() < self._expiring_share else 0
        return Put(key, value, if_version, request_id, ttl_us)

    def _note_read(self, key: bytes, call: float, item: Item | None) -> None:
        self.history[key].append(Operation("read", call, self._clock.now, item.value if item else None))
        if item:
            self._note_item(item, call)
        else:
            self._witness.check_absence(key, call)

    def _note_item(self, item: Item, call: float) -> None:
        self._note_version(item.value, item.version)
        if not self._cluster.wrong_clocks and 0 < item.expires_us < EPOCH_US + (call - _LATE_EXPIRY_S) * 1e6:
            raise Violation(f"{item} was read after its deadline")

    def _note_version(self, value: bytes, version: int) -> None:
        if self._versions.setdefault(value, version) != version:
            raise Violation(f"{value.rstrip()!r} was written twice")

    def _note_write(self, write: Write, expect: bytes | None, call: float, outcome: Outcome | None) -> None:
        value = write.value if isinstance(write, Put) else None
        history, end = self.history[write.key], self._clock.now if outcome else None
        if write.if_version is not None:
            ok = outcome.effect is not Effect.CONDITION_FAILED if outcome else None
            history.append(Operation("cas", call, end, value, expect, ok))
        elif outcome and outcome.effect in (Effect.CREATED, Effect.NOTHING_TO_DELETE):
            history.append(Operation("cas", call, end, value, None, True))
        else:
            history.append(Operation("write", call, end, value))
        if value and outcome and outcome.effect is not Effect.CONDITION_FAILED:
            self._note_version(value, outcome.version)
        if isinstance(write, Put) and write.ttl_us:
            history.append(Operation("cas", call, None, None, value))  # Its expiry.
