"""The SDK in the simulator: its real plans, with their retries and errors, carried out in virtual time."""

from __future__ import annotations

import asyncio
from random import Random
from typing import Any

from kvstore.client import calls, transactions
from kvstore.client.async_gathering import AsyncGathering
from kvstore.client.cluster_map import DEFAULT_ENDPOINT
from kvstore.client.errors import Conflict, OutcomeUnknown, StorageFull, Unavailable
from kvstore.client.items import Data, Item, Json
from kvstore.client.session import DEFAULT_TIMEOUT_S, Session
from kvstore.client.sources import Sources
from kvstore.client.steps import Join, NotSent, Plan, ReadStream, Reply, Send, Sleep, Spawn, Step, T, drive
from kvstore_sim.workloads.connection import VirtualConnection
from kvstore_sim.world.cluster import Cluster

#: The errors that faults may cause. Any other is a bug.
EXPECTED_ERRORS = Unavailable, OutcomeUnknown, Conflict, StorageFull
_SCHEME = "http://"


class SimulatedClient:
    """`AsyncClient` for a simulated cluster. Cuts, weather and latency between nodes do not touch it."""

    def __init__(
        self, cluster: Cluster, random: Random, timeout_s: float = DEFAULT_TIMEOUT_S, discover: bool = True
    ) -> None:
        self._cluster = cluster
        self._random = random
        sources = Sources(lambda: cluster.clock.now, random.random, random.randbytes)
        self.session = Session(DEFAULT_ENDPOINT, None, timeout_s, discover, tls=False, sources=sources)
        self._gathering = AsyncGathering(self.session, self.run, self.run, asyncio.create_task)
        #: While set, no request reaches a node.
        self.cut_off = False
        self._addresses: list[str] = []
        #: The SDK prefers its first endpoint, so each client has an order of its own.
        self._ranks: dict[str, float] = {}

    async def get(self, key: Data, stale: bool = False) -> Item | None:
        return await self._gathering.call(calls.Get(key, stale))

    async def put(
        self, key: Data, value: Data, ttl: float | None = None, if_version: int | None = None
    ) -> int:
        return await self._gathering.call(calls.Put(key, value, ttl, if_version))

    async def delete(self, key: Data, if_version: int | None = None) -> bool:
        return await self._gathering.call(calls.Delete(key, if_version))

    async def add(self, key: Data, amount: int) -> int:
        return await self._gathering.call(calls.Add(key, amount, None, None, None, None))

    async def txn(self, operations: list[Json]) -> list[Json]:
        return await self.run(transactions.send(self.session, operations, None))

    async def run(self, plan: Plan[T]) -> T:
        self._follow_machines()
        return await drive(plan, self._take)

    async def _take(self, step: Step) -> Any:
        match step:
            case Send():
                return await self._send(step)
            case ReadStream():
                return await step.stream.read(step.timeout_s)
            case Sleep():
                self._cluster.counters["sdk_pauses"] += 1
                await asyncio.sleep(step.seconds)
                self._follow_machines()
                return None
            case Spawn():
                return asyncio.create_task(self.run(step.plan))
            case Join():
                return await step.handle

    def _follow_machines(self) -> None:
        addresses = [machine.address for machine in self._cluster.machines]
        if addresses and addresses != self._addresses:
            self._addresses = addresses
            self._ranks = {each: self._ranks.get(each) or self._random.random() for each in addresses}
            ranked = sorted(self._ranks, key=self._ranks.__getitem__)
            self.session.cluster_map.seeds = [_SCHEME + address for address in ranked]

    async def _send(self, request: Send) -> Reply:
        self._cluster.counters["sdk_batches"] += (request.body or b"").count(
            b'"op"'
        ) > 1 and "batch" in request.target
        address = request.node.removeprefix(_SCHEME)
        for machine in self._cluster.machines:
            if machine.address == address and machine.up and not self.cut_off:
                connection, reply = VirtualConnection(machine), None
                try:
                    reply = await connection.send(request)
                    return reply
                finally:
                    if reply is None or reply.stream is None:
                        connection.close()
        # If it went with its machine, nothing even refuses.
        if self.cut_off or address in self._cluster.network.processes:
            await asyncio.sleep(request.connect_timeout_s)
            raise NotSent("cannot connect (timed out)")
        raise NotSent("cannot connect (Connection refused)")


def workload_client(cluster: Cluster, random: Random) -> SimulatedClient:
    """As in a real cluster, it stops repeating a write well before the answer may be forgotten."""
    timeout_s = min(0.8 * cluster.settings.memory_s, 8.0)
    return SimulatedClient(cluster, Random(random.getrandbits(64)), timeout_s)
