"""Scenarios run whole nodes in the simulator, under the same witness as the seeded runs."""

import asyncio
from typing import ClassVar

import pytest

from kvstore.keys import Span
from kvstore.operations import Failure, Outcome, Put, Scan, item_of
from kvstore.ring.position import Position
from kvstore_sim.checkers.witness import Witness
from kvstore_sim.world.cluster import Cluster


class Story(Cluster):
    #: No story may depend on it, though it decides every timer and flush that the story leaves to chance.
    seed = 0
    #: Settings for every story, which the fixture `both_releases` changes.
    defaults: ClassVar = {}

    def __init__(self, **settings):
        super().__init__(self.seed, **(self.defaults | settings))
        self.witness = Witness(self)

    async def grow(self, nodes):
        for _ in range(nodes):
            self.add()
            await asyncio.sleep(0.5)
        return await self.settle()

    def replica(self, machine, key=b"k"):
        return machine.node.replicas.at(key)

    def holders(self, key=b"k"):
        return [machine for machine in self.running if self.replica(machine, key)]

    def leader(self, key=b"k"):
        leaders = [machine for machine in self.holders(key) if self.replica(machine, key).leadership]
        return max(leaders, key=lambda machine: self.replica(machine, key).raft.term)

    def followers(self, key=b"k"):
        return [machine for machine in self.holders(key) if machine is not self.leader(key)]

    def isolate(self, machine):
        for other in self.machines:
            self.network.cuts |= {(machine.address, other.address), (other.address, machine.address)}

    def slow_down(self, machine, flush_s):
        machine.disk.flush_s, machine.disk.steady = flush_s, True

    async def move(self, machine, key):
        """Give the node another position in its segment."""
        position = Position(machine.node.membership.ring.me.position.segment, key)
        await self.ask(machine, lambda node: node.membership.rename(position))

    async def timed(self, request):
        began_at = self.clock.now
        return await request, self.clock.now - began_at

    def heal(self):
        self.network.cuts.clear()

    async def until(self, condition, within_s=60):
        async with asyncio.timeout(within_s):
            while not condition():
                await asyncio.sleep(0.001)

    async def put(self, machine, key, value, **options):
        return await self.write(machine, Put(key, value, **options))

    async def get(self, machine, key, stale=False):
        item = await self.ask(machine, lambda node: node.database.get(key, stale))
        return item and item.value

    async def load(self, count, machine=None, stem=b"k", value=b"v" * 20):
        puts = [Put(b"%b%04d" % (stem, number), value) for number in range(count)]
        results = await self.ask(machine or self.running[0], lambda node: node.database.batch(puts))
        assert all(isinstance(result, Outcome) for result in results)
        return [put.key for put in puts]

    async def keys(self, machine=None):
        page = await self.ask(
            machine or self.running[0], lambda node: node.database.scan(Scan(Span(), 10_000))
        )
        return [item_of(*row).key for row in page.rows]

    async def fails(self, request):
        with pytest.raises(Failure) as caught:
            await request
        return caught.value.code

    async def check(self):
        await self.settle()
        return self.witness.check_settled()


def story(**settings):
    """Decorate a coroutine function with `@story(**settings)` to run it at once on a new cluster."""

    def run(scenario):
        cluster = Story(**settings)
        try:
            cluster.clock.run(scenario(cluster))
        finally:
            cluster.clock.close()

    return run


def has_copied(replica, key):
    """Whether a copy is overwriting it, and has come as far as that key but not to the end."""
    copy = replica.state and replica.state.copy
    return copy and copy.reached.tables["items"].at(key) > 0 == copy.reached.tables["items"].at(b"\xff")
