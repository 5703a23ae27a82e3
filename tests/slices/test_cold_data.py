"""Data that is not in memory: each key costs 2 ms. Unless it is fetched ahead, its node does nothing else."""

import asyncio
from functools import partial

import pytest

from kvstore.keys import Span
from kvstore.operations import CheckRange, Failure, Get, Item, Outcome, Put, Scan
from tests.story import story

KEYS = 1500
VALUE = b"v" * 2000


async def many_gets(database, keys):
    assert all(item.value == VALUE for item in await asyncio.gather(*map(database.get, keys)))


async def a_batch_of_gets(database, keys):
    assert {type(result) for result in await database.batch(list(map(Get, keys)))} == {Item}


async def a_batch_of_puts(database, keys):
    assert {type(result) for result in await database.batch([Put(key, b"new") for key in keys])} == {Outcome}


async def a_page(database, keys):
    assert [key for key, _ in (await database.scan(Scan(Span(), KEYS))).rows] == keys


async def a_transaction(database, keys):
    assert not (await database.transact([Put(key, b"new") for key in keys], b"")).failures


async def a_checked_range(database, keys):
    verdict = await database.transact([CheckRange(Span(b"k", b"l"), bytes(16)), Put(b"k", b"")], b"")
    assert [place for place, _ in verdict.failures] == [0]


async def chill(cluster, nodes, fetches=False):
    cluster.fetches = fetches
    await cluster.grow(nodes)
    keys = await cluster.load(KEYS, value=VALUE)
    await asyncio.sleep(3)
    for machine in cluster.machines:
        machine.disk.cache.miss_s, machine.disk.cache.keeps_s = 0.002, 600
    return keys


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize(
    "work", [many_gets, a_batch_of_gets, a_batch_of_puts, a_page, a_transaction, a_checked_range]
)
def test_reading_from_the_disk_never_stops_a_node_for_long(work, nodes):
    @story(balance_min_bytes=1 << 30, balance_min_rate=1e9, request_timeout_s=10.0)
    async def _(cluster):
        keys = await chill(cluster, nodes)
        leader, elections = cluster.leader(), cluster.counters["elections"]
        await cluster.ask(leader, lambda node: work(node.database, keys))
        await asyncio.sleep(4)
        assert leader.disk.cache.read_s > 0.29
        assert max(machine.disk.cache.longest_stall_s for machine in cluster.machines) < 0.15
        assert cluster.counters["elections"] == elections
        await cluster.check()


@pytest.mark.parametrize(
    "work", [many_gets, a_batch_of_gets, a_batch_of_puts, a_page, a_transaction, a_checked_range]
)
def test_reads_that_need_the_disk_leave_the_loop_and_go_together(work):
    @story(balance_min_bytes=1 << 30, balance_min_rate=1e9)
    async def _(cluster):
        keys = await chill(cluster, 1, fetches=True)
        only = cluster.leader()
        await cluster.get(only, keys[0])  # The first miss is met on the loop.
        _, took_s = await cluster.timed(cluster.ask(only, lambda node: work(node.database, keys)))
        assert took_s < KEYS * 0.002 / 8 and only.disk.cache.read_s < 0.01 and only.disk.cache.fetched > 1400


def test_a_get_of_a_key_in_memory_does_not_wait_for_those_that_need_the_disk():
    @story(balance_min_bytes=1 << 30, balance_min_rate=1e9)
    async def _(cluster):
        keys = await chill(cluster, 1, fetches=True)
        only = cluster.leader()
        only.disk.cache.miss_s = 0.1
        await cluster.get(only, keys[0])
        gets = [cluster.timed(cluster.get(only, key)) for key in (*keys[1:20], keys[0])]
        *cold, cached = await asyncio.gather(*gets)
        assert cached[1] < 0.001 and all(value == VALUE and 0.1 <= took_s < 0.2 for value, took_s in cold)


def test_a_leader_refuses_writes_that_the_disk_could_not_serve_in_time():
    @story(balance_min_bytes=1 << 30, balance_min_rate=1e9, request_timeout_s=1.0)
    async def _(cluster):
        await chill(cluster, 3)
        leader = cluster.leader()
        puts = [Put(b"new%d" % number, b"") for number in range(5000)]
        assert await cluster.fails(cluster.ask(leader, lambda node: node.database.transact(puts, b"")))
        with pytest.raises(Failure, match="too many writes"):
            await cluster.put(leader, b"refused", b"")
        await asyncio.sleep(15)
        assert await cluster.get(leader, b"refused") is None
        await cluster.put(leader, b"later", b"")


async def offer(cluster, machine, request, times):
    """Ten a second, whether or not the earlier ones have been answered."""
    tasks = []
    for number in range(times):
        tasks.append(asyncio.ensure_future(cluster.ask(machine, partial(request, number))))
        await asyncio.sleep(0.1)
    return await asyncio.gather(*tasks)


def ten_puts(number, node):
    return node.database.batch([Put(b"n%d-%d" % (number, each), b"") for each in range(10)])


def ten_gets(number, node):
    return asyncio.gather(*(node.database.get(b"n%d-%d" % (number, each)) for each in range(10)))


@pytest.mark.parametrize(("fetches", "miss_s"), [(False, 0.02), (True, 0.3)])
def test_a_leader_that_reads_too_slowly_hands_over(fetches, miss_s):
    @story(balance_min_rate=1e9)
    async def _(cluster):
        await cluster.grow(3)
        leader = cluster.leader()
        cache = leader.disk.cache
        cache.miss_s, cache.keeps_s, cache.fetches = miss_s, 600, fetches
        batches = await offer(cluster, cluster.followers()[0], ten_puts, 100)
        assert {type(result) for batch in batches for result in batch} == {Outcome}
        assert cluster.leader() is not leader


@pytest.mark.parametrize(("fetches", "miss_s"), [(False, 0.02), (True, 0.5)])
def test_gets_that_are_too_many_for_one_disk_go_to_other_replicas(fetches, miss_s):
    @story(balance_min_rate=1e9)
    async def _(cluster):
        await cluster.grow(3)
        leader = cluster.leader()
        leader.disk.cache.miss_s, leader.disk.cache.fetches = miss_s, fetches
        assert await offer(cluster, leader, ten_gets, 150) == [[None] * 10] * 150


def test_a_long_batch_lets_other_readers_in():
    @story(balance_min_bytes=1 << 30, balance_min_rate=1e9)
    async def _(cluster):
        keys = await chill(cluster, 1)
        only = cluster.leader()
        gets = list(map(Get, keys))
        batch = asyncio.ensure_future(cluster.ask(only, lambda node: node.database.batch(gets, True)))
        await asyncio.sleep(0.3)
        value, took_s = await cluster.timed(cluster.get(only, keys[0]))
        assert value == VALUE and took_s < 0.4 and not batch.done()
        await batch
