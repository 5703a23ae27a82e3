"""Busy nodes shed work, the ring comes to rest, and bytes even out again afterwards."""

import asyncio
from collections import Counter
from itertools import count
from random import Random

import pytest

from kvstore.keys import EVERYTHING
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.story import story

SETTINGS = {"balance_min_bytes": 100, "balance_every_s": 1, "balance_min_rate": 10, "tick_s": 0.25}
STEPS = "renames", "slides", "splits", "merges", "member_changes", "leader_transfers"


async def balanced(ring, nodes):
    await ring.grow(nodes)
    keys = await ring.load(600)
    await comes_to_rest(ring)
    return keys


async def comes_to_rest(ring, still_s=8):
    async with asyncio.timeout(150):
        while True:
            before = ring.counters.copy()
            await asyncio.sleep(still_s)
            if not (ring.counters - before).keys() & set(STEPS):
                return await ring.settle()


def traffic(ring, request, rate):
    """Until it is cancelled. Any error fails the test."""
    sdk = SimulatedClient(ring, Random(0))

    async def client(clients):
        while True:
            await asyncio.gather(request(sdk), asyncio.sleep(ring.random.uniform(0, 2 * clients / rate)))

    running = asyncio.gather(*map(client, [8] * 8))
    running.add_done_callback(
        lambda done: isinstance(done.exception(), Exception) and ring.clock.fail(done.exception())
    )
    return running


def unevenness(amounts):
    return max(amounts) * len(amounts) / sum(amounts)


def by_requests(ring):
    return unevenness([machine.node.gauges()["key_requests_per_second"] for machine in ring.machines])


def by_bytes(ring):
    return unevenness([machine.node.contents.items.measure(EVERYTHING)[1] for machine in ring.machines])


@pytest.mark.slow
def test_a_hot_range_is_spread_while_it_lasts_but_a_burst_moves_nothing():
    @story(**SETTINGS)
    async def _(ring):
        hot = (await balanced(ring, 6))[100:160]
        before, clients = (
            ring.counters.copy(),
            traffic(ring, lambda sdk: sdk.get(ring.random.choice(hot)), 300),
        )
        await asyncio.sleep(6)
        assert by_requests(ring) > 1.8
        clients.cancel()
        await asyncio.sleep(6)
        assert not (ring.counters - before).keys() & set(STEPS)

        clients = traffic(ring, lambda sdk: sdk.get(ring.random.choice(hot)), 300)
        await asyncio.sleep(15)
        await comes_to_rest(ring)
        assert by_requests(ring) < 1.35 and ring.counters["moves_for_traffic"]
        clients.cancel()
        await asyncio.sleep(8)
        await comes_to_rest(ring)
        assert by_bytes(ring) < 1.2 and len(await ring.check()) == 600


@pytest.mark.slow
def test_leaders_share_the_writes_and_hand_back_afterwards():
    @story(**SETTINGS)
    async def _(ring):
        keys = await balanced(ring, 6)
        clients = traffic(ring, lambda sdk: sdk.put(ring.random.choice(keys), b"v" * 20), 120)
        await asyncio.sleep(12)
        view = await comes_to_rest(ring, 5)
        led = Counter()
        for each in view["slices"]:
            led[each["leader"]] += each["keys"]
        assert len(led) == 6 and unevenness(list(led.values())) < 1.5
        clients.cancel()
        await asyncio.sleep(20)
        assert len((await comes_to_rest(ring))["slices"]) <= 7


def test_rising_keys_are_not_chased():
    @story(**SETTINGS | {"balance_min_bytes": 1 << 30})
    async def _(ring):
        await balanced(ring, 5)
        before, numbers = ring.counters.copy(), count()
        clients = traffic(ring, lambda sdk: sdk.put(b"k9%06d" % next(numbers), b""), 60)
        await asyncio.sleep(25)
        clients.cancel()
        assert not (ring.counters - before).keys() & {"moves_for_traffic", "splits_for_traffic"}


@pytest.mark.slow
def test_every_node_but_its_leader_shares_a_hot_key():
    @story(**SETTINGS)
    async def _(ring):
        key, asked = (await balanced(ring, 7))[300], Counter()
        for machine in ring.machines:
            database = machine.node.database
            get = database.get_then
            database.get_then = lambda *given, m=machine, get=get: asked.update([m]) or get(*given)
        clients = traffic(ring, lambda sdk: sdk.get(key), 200)
        await asyncio.sleep(4)
        asked.clear()
        await asyncio.sleep(4)
        clients.cancel()
        assert len(asked) == 6 and ring.leader(key) not in asked and unevenness(list(asked.values())) < 1.3
