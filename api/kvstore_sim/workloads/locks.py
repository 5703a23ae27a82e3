"""Clients that contend for one lock through the SDK. Holders are cut off, and write when it is too late."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kvstore.client.errors import LockLost
from kvstore.client.layers.lock import Contender
from kvstore.client.transactions import Run
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.deadlines import may_expire_early
from kvstore_sim.workloads.sdk import EXPECTED_ERRORS, SimulatedClient, workload_client

#: The first letters of these clients' keys.
LETTERS = b"qr"
#: Between the queue and the counter, and between those and the key that the lock guards.
LANDMARKS = [b"q/.r", b"q/.r", b"r"]
_NAME, _GUARDED = b"q", b"r"


@dataclass(eq=False)
class LockWorkload(Actor):
    """Checks at each grant that nobody else counts on the lock, and at the end that fencing held."""

    def __post_init__(self) -> None:
        self.running = True
        self._ttl_s = self._random.choice([0.7, 1.5, 4.0])
        self._last_holder: Contender | None = None
        #: How many outages of whole slices there had been when that one began to contend.
        self._outages = 0

    def clients(self) -> list[Coroutine[Any, Any, None]]:
        return [self._client() for _ in range(3)]

    def check(self) -> None:
        changes = sorted(self._witness.changes.get(_GUARDED, {}).items())
        versions = [int(change.value or 0) for _, (change, _) in changes]
        if versions != sorted(versions):
            raise Violation(f"holders of the lock wrote in the order {versions}")

    async def _client(self) -> None:
        random = self._random
        sdk = workload_client(self._cluster, random)
        while self.running:
            await asyncio.sleep(random.expovariate(5))
            contender = Contender(sdk.session, _NAME, self._ttl_s, random.choice([0, 1, 8, 8]), set())
            contender.begin()
            outages = self._cluster.counters["times_resumed"]
            with suppress(*EXPECTED_ERRORS):
                await sdk.run(contender.acquire())
                self._note_grant(contender, outages)
                await self._hold(sdk, contender)
            await sdk.run(contender.release())

    def _note_grant(self, contender: Contender, outages: int) -> None:
        self._cluster.counters["locks_granted"] += 1
        last, self._last_holder = self._last_holder, contender
        misjudged = may_expire_early(self._cluster, self._durability, _NAME + b"/", self._outages)
        self._outages = outages
        if last and last.left_s and not misjudged:
            raise Violation(
                f"the lock went to {contender.version} while {last.version} had {last.left_s:.3f} s"
            )
        if last and last.version >= contender.version:
            raise Violation(f"the lock went to {contender.version} after {last.version}")

    async def _hold(self, sdk: SimulatedClient, contender: Contender) -> None:
        random, run = self._random, Run(sdk.session)
        await asyncio.sleep(random.choice([0, 0, 0.05, self._ttl_s / 2]))
        try:
            contender.guard(run)
            run.put(_GUARDED, b"%d" % contender.version, None, False)
            if random.random() < 0.2:
                self._cluster.counters["holders_cut_off"] += 1
                sdk.cut_off = True
                await asyncio.sleep(self._ttl_s * random.uniform(0.5, 1.6))
                sdk.cut_off = False
            overtaken = self._last_holder is not contender
            if await sdk.run(run.commit()) and overtaken:
                raise Violation(f"holder {contender.version} wrote after the lock had passed on")
        except LockLost:
            self._cluster.counters["guards_refused"] += 1
