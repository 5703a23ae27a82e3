"""Clients that use transactions, snapshots and plain operations on the same few keys, which lie in many
slices.

*Registers* are written again and again. *Members* of a range are written once, and may be deleted once.
*Leases* are written once, and expire unless their one owner touches them in time. *Counters* are added to.
"""

from __future__ import annotations

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

from kvstore.client.errors import OutcomeUnknown
from kvstore.client.items import Json, read_item
from kvstore.keys import Span
from kvstore.node import Node
from kvstore.operations import (
    Add,
    Check,
    CheckRange,
    DeadlineChecking,
    Delete,
    Effect,
    Failure,
    Get,
    Item,
    Operation,
    Outcome,
    Page,
    Put,
    Scan,
    Touch,
    Verdict,
    Write,
    deadlines_digest,
    item_of,
    range_digest,
)
from kvstore.records import HEADER
from kvstore.transactions.snapshots import Snapshot
from kvstore_sim.checkers import past, transactions
from kvstore_sim.checkers.transactions import Request
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.sdk import EXPECTED_ERRORS, SimulatedClient, workload_client
from kvstore_sim.world.cluster import Machine

#: The first letters of these clients' keys. Other clients' keys lie between and around them.
LETTERS = b"cdklopvwx"
#: Where it is worth cutting a slice.
LANDMARKS = [b"c1", b"k", b"k1", b"l", b"o", b"p1", b"v", b"w", b"x1"]
_MEMBERS = Span(b"l", b"p")
_COUNTERS = b"d", b"v"
_RETRY_FOR_S = 3.0


async def _plainly(write: Write, node: Node) -> Verdict:
    return Verdict([await node.database.write(write)])


@dataclass(eq=False)
class TransactionWorkload(Actor):
    """Keeps each request, and checks them all at the end."""

    leisurely: bool

    def __post_init__(self) -> None:
        random = self._random
        self.running = True
        #: The registers.
        self.keys = [b"%c%d" % (letter, n) for letter in b"ckpx" for n in range(random.choice([1, 2]))]
        #: Those whose writes were acknowledged, and that nobody has tried to delete.
        self._members: list[bytes] = []
        self._lease: Item | None = None
        #: For each lease, how many touches are acknowledged, and how many were when it was last read.
        self._touches: Counter[bytes] = Counter()
        self._touches_read: Counter[bytes] = Counter()
        self._requests: list[Request] = []
        #: The keys and versions that were given as reasons for a failure, without a read at one instant.
        self._outdated: list[tuple[bytes, int]] = []
        #: Orders the calls and the answers, of which many fall on one instant of virtual time.
        self._events = count(1)
        self._pause_s = random.choice([0.1, 0.3] if self.leisurely else [0.02, 0.06, 0.15])
        shares: dict[Callable[[], Coroutine[Any, Any, None]], float] = {
            self._read_then_write: 10,
            self._write_by_range: 6,
            self._write_blindly: 5,
            self._audit: 4,
            self._plain_read: 6,
            self._plain_write: 4,
            self._use_a_lease: 4,
            self._race_a_touch: 3,
            self._use_a_snapshot: 2,
        }
        self._kinds = list(shares), [share * random.choice([0.2, 1, 1, 3]) for share in shares.values()]

    def clients(self) -> list[Coroutine[Any, Any, None]]:
        return [*(self._client() for _ in range(4)), self._sdk_client()]

    async def write_and_read(self, key: bytes, machine: Machine) -> None:
        """A plain put and a plain get, through `machine`. A refusal for want of room counts as an answer."""
        put = Put(key, self._put(key).value, request_id=b"p%d" % next(self._events))
        try:
            await self._perform([put], partial(_plainly, put), False, machine=machine)
        except Failure as failure:
            if failure.code != "storage_full":
                raise
        await self._get(key, machine)

    def check(self) -> None:
        changes = {
            key: [change for _, (change, _) in sorted(by_version.items())]
            for key, by_version in self._witness.changes.items()
            if key[0] in LETTERS
        }
        transactions.check(self._requests, changes)
        past.check_serial(self._witness, self._requests, LETTERS)
        for key, version in self._outdated:
            if version not in self._witness.changes[key]:
                raise Violation(f"a transaction failed on version {version} of {key!r}, which nobody wrote")

    async def _client(self) -> None:
        while self.running:
            await asyncio.sleep(self._random.expovariate(1 / self._pause_s))
            kind = self._random.choices(*self._kinds)[0]
            # Write skew takes two that read at the same moment.
            twins = kind in (self._read_then_write, self._write_by_range) and self._random.random() < 0.4
            await (asyncio.gather(self._try(kind), self._try(kind)) if twins else self._try(kind))

    async def _try(self, kind: Callable[[], Coroutine[Any, Any, None]]) -> None:
        try:
            await kind()
        except Failure as failure:
            self._cluster.counters[f"transactions_{failure.code}"] += 1

    async def _sdk_client(self) -> None:
        """Adds to counters through the SDK and the HTTP handlers, alone or in a transaction."""
        random, sdk = self._random, workload_client(self._cluster, self._random)
        while self.running:
            await asyncio.sleep(random.expovariate(0.5 / self._pause_s))
            request = self._request("SDK call")
            request.counter = counter = random.choice(_COUNTERS)
            self._requests.append(request)
            try:
                await random.choice([self._sdk_add, self._sdk_transact])(sdk, counter, request)
                request.end, request.applied = next(self._events), True
            except EXPECTED_ERRORS as error:
                request.applied = None if isinstance(error, OutcomeUnknown) else False

    async def _sdk_add(self, sdk: SimulatedClient, counter: bytes, request: Request) -> None:
        request.total = await sdk.add(counter, 1)
        # The SDK gives only the sum, so the version is that of the change which made it.
        changes = self._witness.changes.get(counter, {}).items()
        total = b"%d" % request.total
        request.versions[counter] = next((version for version, (c, _) in changes if c.value == total), 0)
        self._cluster.counters["sdk_adds"] += 1

    async def _sdk_transact(self, sdk: SimulatedClient, counter: bytes, request: Request) -> None:
        read, put = self._some_registers(3), self._put(self._random.choice(self.keys))
        request.puts[put.key] = put.value
        operations: list[Json] = [
            *({"op": "get", "key": key.decode()} for key in read),
            {"op": "put", "key": put.key.decode(), "value": put.value.decode()},
            {"op": "add", "key": counter.decode(), "amount": 1},
        ]
        *found, written, added = await sdk.txn(operations)
        for key, result in zip(read, found, strict=True):
            request.saw(key, None if result["status"] == 404 else read_item(result))
        request.versions = {put.key: written["version"], counter: added["version"]}
        request.total = int(added["value"])
        self._cluster.counters["sdk_transactions"] += 1

    # The kinds of request.

    async def _read_then_write(self) -> None:
        """What it checks and what it writes often differ, which is how write skew comes about."""
        read = self._some_registers(3)
        items = await asyncio.gather(*map(self._get, read), return_exceptions=True)
        operations: list[Operation] = []
        for key, item in zip(read, items, strict=True):
            if isinstance(item, BaseException):
                raise item
            version = item.version if item else 0
            operations.append(self._put(key, version) if self._random.random() < 0.3 else Check(key, version))
        await self._transact(
            [*operations, *[self._put(key) for key in self._some_registers(2) if key not in read]]
        )

    async def _write_by_range(self) -> None:
        """Inserts or deletes a member on the condition that a range is as it was, which phantoms would
        break."""
        random = self._random
        span = random.choice([_MEMBERS, Span(b"l", b"m"), Span(b"o", b"p")])
        scan = Scan(span, random.choice([2, 1000]), reverse=random.random() < 0.3, keys_only=True)
        request = self._request("scan")
        page = await self._page(scan)
        for key, version in self._versions_in(page).items():
            self._answered(Request(f"a row of {request.name}", request.call, reads=[(key, version, None)]))
        operations: list[Operation] = [CheckRange(page.covered(scan), range_digest(page.rows))]
        operations += map(self._put, self._some_registers(1))
        if len(self._members) > random.randrange(6):
            operations.append(Delete(self._members.pop(random.randrange(len(self._members)))))
            await self._transact(operations, page)
        else:
            key = b"%c%04d" % (random.choice(b"lo"), next(self._events))
            if await self._transact([*operations, self._put(key, 0)], page):
                self._members.append(key)

    async def _write_blindly(self) -> None:
        operations: list[Operation] = [
            *map(Get, self._some_registers(2)),
            *map(self._put, self._some_registers(4)),
        ]
        if self._random.random() < 0.5:
            operations.append(Add(self._random.choice(_COUNTERS), 1))
        await self._transact(operations)

    async def _audit(self) -> None:
        await self._transact([Get(key) for key in (*self.keys, *_COUNTERS)])

    async def _plain_read(self) -> None:
        """One after another, so that real time orders them."""
        for key in [*([self._lease.key] if self._lease else []), *self._some_registers(2)]:
            await self._get(key)

    async def _plain_write(self) -> None:
        key, request_id = self._random.choice([*self.keys, *_COUNTERS]), self._new_id()
        write = (
            Add(key, 1, None, request_id)
            if key in _COUNTERS
            else Put(key, self._put(key).value, None, request_id)
        )
        await self._perform([write], partial(_plainly, write), bool(request_id))

    async def _use_a_lease(self) -> None:
        """Writes only while it holds a key that is about to expire."""
        key, ttl_us = b"w%04d" % next(self._events), self._random.randint(20_000, 300_000)
        await self._transact([Put(key, self._put(key).value, ttl_us=ttl_us)])
        self._lease = lease = await self._get(key)
        for _ in range(8 if lease else 0):
            version = lease.version if lease else 0
            guard = Touch(key, ttl_us, version) if self._random.random() < 0.2 else Check(key, version)
            if not await self._transact([guard, *map(self._put, self._some_registers(1))]):
                return

    async def _race_a_touch(self) -> None:
        """Writes on the condition that a lease has the deadline that it read, which a touch is moving."""
        random, key = self._random, b"w%04d" % next(self._events)
        await self._transact([Put(key, self._put(key).value, ttl_us=1_000_000)])
        for _ in range(3):
            if (lease := await self._get(key)) is None:
                return
            self._touches_read[key] = self._touches[key]
            page = Page([(key, HEADER.pack(lease.version, lease.expires_us))], None)
            digest = range_digest(page.rows) + deadlines_digest(page.rows)
            guard: Operation = (
                Check(key, lease.version, if_expires_at=lease.expires_us / 1e6)
                if random.random() < 0.5
                else CheckRange(Span(key, key + b"\0"), digest, with_deadlines=True)
            )
            touch = Touch(key, 1_000_000, lease.version)
            for result in await asyncio.gather(
                self._write_soon(guard, page), self._write_soon(touch), return_exceptions=True
            ):
                if isinstance(result, BaseException):
                    raise result  # After a touch in doubt, the touches can no longer be counted.

    async def _write_soon(self, guard: Operation, page: Page | None = None) -> None:
        await asyncio.sleep(self._random.choice([0, 0.01, 0.05]))
        await self._transact([guard, *map(self._put, self._some_registers(1))], page)

    async def _use_a_snapshot(self) -> None:
        random, request = self._random, self._request("snapshot")
        span = random.choice([Span(), Span(), Span(b"k", b"q"), Span(b"l"), Span(b"c", b"m10")])
        snapshot = await self._ask(lambda node: node.database.take_snapshot(span, 3_000_000))
        self._answered(request)
        for _ in range(random.choice([1, 2, 4])):
            await asyncio.sleep(random.choice([0, 0.05, 0.6]))
            with suppress(Failure):
                await self._read_from(snapshot, request)
                self._cluster.counters["reads_of_a_snapshot"] += 1
            if random.random() < 0.3:
                await self._ask(lambda node: node.database.renew_snapshot(snapshot, 3_000_000))
        if random.random() < 0.7:
            await self._ask(lambda node: node.database.renew_snapshot(snapshot, 0))

    async def _read_from(self, snapshot: Snapshot, request: Request) -> None:
        random, name = self._random, snapshot.name
        span = snapshot.span & Span(b"c", b"y")
        if (key := random.choice(self.keys)) in span:
            request.saw(key, await self._ask(lambda node: node.database.get(key, view=name)))
        reverse, limit = random.random() < 0.4, random.choice([7, 1000])
        items = await self._read_pages(Scan(span, limit, reverse=reverse, view=name))
        if (keys := [item.key for item in items]) != sorted(set(keys), reverse=reverse):
            raise Violation(f"{request.name} gave its keys as {keys}")
        request.ranges.append((span, {item.key: item.version for item in items}))
        request.reads += [(item.key, item.version, item.value) for item in items if item.key[0] in LETTERS]
        counted = await self._ask(lambda node: node.database.count(span, view=name))
        if counted != (len(items), sum(len(item.key) + len(item.value) for item in items)):
            raise Violation(f"{request.name} has {items}, and was counted as {counted}")

    # Asking, and taking note.

    async def _get(self, key: bytes, machine: Machine | None = None) -> Item | None:
        request, asked_at = self._request("get"), self._cluster.clock.now
        item = await self._ask(lambda node: node.database.get(key), machine)
        if item is None:
            self._witness.check_absence(key, asked_at)
        request.saw(key, item)
        self._answered(request)
        return item

    async def _transact(self, operations: list[Operation], page: Page | None = None) -> bool:
        """Says whether it committed. `page` is what its one range check stands for."""
        request_id = self._new_id()
        return await self._perform(
            operations, lambda node: node.database.transact(operations, request_id), bool(request_id), page
        )

    async def _perform(
        self,
        operations: list[Operation],
        send: Callable[[Node], Awaitable[Verdict]],
        repeatable: bool,
        page: Page | None = None,
        machine: Machine | None = None,
    ) -> bool:
        request, clock = self._request("transaction"), self._cluster.clock
        for each in operations:
            if isinstance(each, CheckRange):
                request.ranges.append((each.span, self._versions_in(page)))
                if each.with_deadlines:
                    request.deadlines |= {key: self._touches_read[key] for key in self._versions_in(page)}
            elif not isinstance(each, Get) and each.if_version is not None:
                request.reads.append((each.key, each.if_version, None))
                if isinstance(each, DeadlineChecking) and each.if_expires_at is not None:
                    request.deadlines[each.key] = self._touches_read[each.key]
        request.puts = {each.key: each.value for each in operations if isinstance(each, Put)}
        request.deletes = [each.key for each in operations if isinstance(each, Delete)]
        request.counter = next((each.key for each in operations if isinstance(each, Add)), None)
        self._requests.append(request)
        give_up_at, in_doubt = clock.now + _RETRY_FOR_S, False
        while True:
            try:
                verdict = await self._ask(send, machine)
                break
            except Failure as failure:
                in_doubt |= failure.code == "outcome_unknown"
                if not (in_doubt and repeatable and clock.now < give_up_at):
                    request.applied = None if in_doubt else False
                    raise
            self._cluster.counters["transactions_retried_by_id"] += 1
            await asyncio.sleep(0.05)
        self._take_verdict(request, operations, verdict)
        return not verdict.failures

    def _take_verdict(self, request: Request, operations: list[Operation], verdict: Verdict) -> None:
        request.end, request.applied = next(self._events), not verdict.failures
        request.version = verdict.version
        for place, outcome in verdict.failures:
            if not isinstance(failed := operations[place], CheckRange | Get):
                if outcome.effect is Effect.OUTDATED and outcome.version > (failed.if_version or math.inf):
                    self._outdated.append((failed.key, outcome.version))
                    continue
                right_version = outcome.version == failed.if_version
                by_deadline = right_version and failed.key in request.deadlines
                if outcome.effect is not (
                    Effect.DEADLINE_CHANGED if by_deadline else Effect.CONDITION_FAILED
                ) or (right_version and not by_deadline):
                    raise Violation(f"{failed} failed with {outcome}")
                seen = failed.key, outcome.version, None
                self._answered(Request(f"the failure of {request.name}", request.call, reads=[seen]))
        for operation, result in zip(operations, verdict.results, strict=not verdict.failures):
            if isinstance(operation, Get):
                item = item_of(operation.key, result) if isinstance(result, bytes) else None
                request.saw(operation.key, item)
            elif isinstance(operation, Put | Delete | Add) and isinstance(result, Outcome):
                request.versions[operation.key] = result.version
                request.total = result.number or request.total
            elif isinstance(operation, Touch):
                self._touches[operation.key] += 1
                request.touches[operation.key] = self._touches[operation.key]

    def _request(self, kind: str) -> Request:
        call = next(self._events)
        return Request(f"{kind} {call} (at {self._cluster.clock.now:.3f} s)", call)

    def _answered(self, request: Request) -> None:
        request.end, request.applied = next(self._events), True
        self._requests.append(request)

    @staticmethod
    def _versions_in(page: Page | None) -> dict[bytes, int]:
        return {
            key: item_of(key, record).version
            for key, record in (page.rows if page else ())
            if key[0] in LETTERS
        }

    def _some_registers(self, most: int) -> list[bytes]:
        return self._random.sample(self.keys, self._random.randint(1, most))

    def _put(self, key: bytes, if_version: int | None = None) -> Put:
        return Put(key, b"written %d" % next(self._events), if_version)

    def _new_id(self) -> bytes:
        return b"t%d" % next(self._events) if self._random.random() < 0.6 else b""
