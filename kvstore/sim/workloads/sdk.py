"""The SDK in the simulator: its real plans, with their retries and errors, carried out in virtual time."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from random import Random
from typing import Any

from kvstore.client import batches, calls
from kvstore.client.cluster_map import DEFAULT_ENDPOINT
from kvstore.client.items import Data, Item
from kvstore.client.session import DEFAULT_TIMEOUT_S, Session
from kvstore.client.sources import Sources
from kvstore.client.steps import (
    Join,
    NoAnswer,
    NotSent,
    Plan,
    ReadStream,
    Reply,
    Send,
    Sleep,
    Spawn,
    Step,
    T,
    TimedOut,
)
from kvstore.sim.workloads import http
from kvstore.sim.world.cluster import Cluster
from kvstore.sim.world.network import Process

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
        #: While set, no request reaches a node.
        self.cut_off = False
        self._addresses: list[str] = []
        #: The SDK prefers its first endpoint, so each client has an order of its own.
        self._ranks: dict[str, float] = {}

    async def get(self, key: Data, stale: bool = False) -> Item | None:
        return await self.run(calls.get(self.session, key, stale))

    async def put(
        self, key: Data, value: Data, ttl: float | None = None, if_version: int | None = None
    ) -> int:
        return await self.run(calls.put(self.session, key, value, ttl, if_version))

    async def delete(self, key: Data, if_version: int | None = None) -> bool:
        return await self.run(calls.delete(self.session, key, if_version))

    async def put_many(self, pairs: batches.Entries) -> int:
        load = batches.BulkLoad(self.session, None)
        try:
            for entry in batches.entries_of(pairs):
                if load.add(entry):
                    await self.run(load.send())
            await self.run(load.finish())
        except Exception as error:
            await self.run(load.abandon(error))
            raise
        return load.written

    async def run(self, plan: Plan[T]) -> T:
        self._follow_machines()
        try:
            step = next(plan)
            while True:
                try:
                    result = await self._take(step)
                except Exception as error:
                    step = plan.throw(error)
                else:
                    step = plan.send(result)
        except StopIteration as stop:
            value: T = stop.value
            return value
        finally:
            plan.close()

    async def _take(self, step: Step) -> Any:
        match step:
            case Send():
                return await self._send(step)
            case ReadStream():
                return await self._read(step.stream, step.timeout_s)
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
        address = request.node.removeprefix(_SCHEME)
        for machine in self._cluster.machines:
            if machine.address == address and machine.up and not self.cut_off:
                return await _exchange(
                    machine.process, partial(http.answer, machine.node, request), request.timeout_s
                )
        # If it went with its machine, nothing even refuses.
        if self.cut_off or address in self._cluster.network.processes:
            await asyncio.sleep(request.connect_timeout_s)
            raise NotSent("cannot connect (timed out)")
        raise NotSent("cannot connect (Connection refused)")

    async def _read(self, stream: http.EventStream, timeout_s: float) -> bytes:
        for machine in self._cluster.running:
            if machine.node is stream.node:
                return await _exchange(machine.process, stream.read, timeout_s)
        raise NoAnswer("the connection broke")


async def _exchange(process: Process, answer: Callable[[], Awaitable[T]], timeout_s: float) -> T:
    """The node serves the request whenever it next runs, whether or not the client still waits."""
    loop = asyncio.get_running_loop()
    outcome: asyncio.Future[T | NoAnswer] = loop.create_future()

    def settle(result: T | NoAnswer) -> None:
        if not outcome.done():
            outcome.set_result(result)

    async def serve() -> None:
        settle(await answer())

    def broke() -> None:
        settle(NoAnswer("the connection broke"))

    process.host.spawn(serve())
    process.on_close[broke] = None
    timer = loop.call_later(timeout_s, lambda: settle(TimedOut(timeout_s)))
    try:
        result = await outcome
    finally:
        timer.cancel()
        del process.on_close[broke]
    if isinstance(result, NoAnswer):
        raise result
    return result
