"""A mirror serves its prefixes by itself, and holds up nobody."""

import asyncio

import pytest

from kvstore.keys import Span
from kvstore.mirrors.feed import AskChanges
from kvstore.operations import Delete, Get, Put, Scan, Touch
from kvstore.peers import decode_frame
from kvstore.serving.replica_reads import ReadPage
from kvstore_sim.checkers.mirrors import wait_for_mirrors
from tests.slices.test_damage import flip
from tests.story import story
from tests.transactions.stories import background, stuck, three_slices

PREFIX = Span.of_prefix(b"k")
ROUND_TRIP_S = 0.04


async def mirrored(ring, count=20, **options):
    """Its keys lie in two slices."""
    await three_slices(ring)
    keys = await ring.load(count)
    await ring.move(ring.machines[1], keys[count // 2])
    mirror = ring.add(weight=0, mirrors=(b"k",), **options)
    ring.network.latency_s = lambda *ends: ROUND_TRIP_S / 2 if mirror.address in ends else 0.0005
    await asyncio.sleep(3)
    await ring.settle()
    return mirror, keys


async def scan(ring, via, span=PREFIX, **options):
    return (await ring.ask(via, lambda node: node.database.scan(Scan(span, **options)))).rows


@pytest.mark.parametrize("reverse", [False, True])
def test_a_stale_scan_sends_nothing_and_a_linearizable_one_takes_one_round_trip(reverse):
    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring, 1000)
        sent = []
        ring.network.spoil = lambda frame: sent.extend(m for _, m in decode_frame(frame).envelopes) or frame
        rows, took_s = await ring.timed(scan(ring, mirror, stale=True, reverse=reverse))
        assert (len(rows), took_s, sent) == (1000, 0, [])
        for key in keys[::333]:
            await ring.put(ring.running[0], key, b"new")
            rows, took_s = await ring.timed(scan(ring, mirror, reverse=reverse))
            assert rows == await scan(ring, ring.running[0], reverse=reverse)
            assert ROUND_TRIP_S <= took_s < 1.1 * ROUND_TRIP_S
        assert AskChanges in map(type, sent) and ReadPage not in map(type, sent)
        assert not list(mirror.node.replicas)


def test_a_linearizable_read_has_a_write_that_is_still_on_its_way_to_the_mirror():
    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        await ring.put(ring.leader(keys[0]), keys[0], b"new")
        assert await ring.get(mirror, keys[0], stale=True) != b"new"
        assert await ring.get(mirror, keys[0]) == b"new", "a mirror returned an overwritten value"
        assert ring.counters["reads_from_a_mirror"]


def test_cut_off_and_restarted_it_serves_stale_reads_and_watches_and_no_linearizable_one():
    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        ring.isolate(mirror)
        ring.restart(mirror)
        await ring.put(ring.running[0], keys[0], b"new")
        await asyncio.sleep(5)
        database = mirror.node.database
        assert await ring.get(mirror, keys[0], stale=True) == b"v" * 20
        assert len(await scan(ring, mirror, stale=True)) == 20
        assert (await ring.ask(mirror, lambda node: database.count(PREFIX, stale=True)))[0] == 20
        assert all(await ring.ask(mirror, lambda node: database.batch(list(map(Get, keys)), stale=True)))
        for request in (ring.get(mirror, keys[0]), scan(ring, mirror), ring.get(mirror, b"a", stale=True)):
            assert await ring.fails(request) == "unavailable"
        counting = ring.ask(mirror, lambda node: database.count(PREFIX))
        assert await ring.fails(counting) == "unavailable"
        stream, seen = database.watch(PREFIX, None, initial=True), []
        for _ in range(5):
            seen += (await ring.ask(mirror, lambda node: anext(stream), 10))[0]
        assert [change.key for change in seen] == keys
        ring.heal()
        async with asyncio.timeout(20):
            while len(seen) == 20:
                seen += (await ring.ask(mirror, lambda node: anext(stream), 10))[0]
        assert [(change.key, change.value) for change in seen[20:]] == [(keys[0], b"new")]


@pytest.mark.parametrize("trouble", ["dead", "paused", "slow disk", "full"])
def test_a_mirror_in_trouble_slows_no_write_and_catches_up_even_past_history(trouble):
    @story(keep_past_s=2, chunk_rows=4)
    async def _(ring):
        mirror, keys = await mirrored(ring)
        for machine in ring.storing:
            ring.slow_down(machine, 0.002)
        if trouble == "dead":
            ring.crash(mirror, silently=True)
        elif trouble == "paused":
            mirror.process.loop.pause()
        elif trouble == "full":
            ring.restart(mirror, quota_bytes=1)
        else:
            ring.slow_down(mirror, 5)
        for number, key in enumerate(keys):
            write = Put(key, b"new") if number % 3 else Delete(key)
            assert (await ring.timed(ring.write(ring.running[0], write)))[1] < 0.01
            await asyncio.sleep(0.5)
        ring.slow_down(mirror, 0.002)
        ring.restart(mirror, quota_bytes=None)
        await wait_for_mirrors(ring)
        assert trouble == "slow disk" or ring.counters["mirrors_begun_again"]


def test_it_follows_touches_and_expiry():
    @story()
    async def _(ring):
        mirror, _ = await mirrored(ring)
        for key in (b"k-kept", b"k-gone"):
            await ring.put(mirror, key, b"1", ttl_us=1_000_000)
        await ring.write(mirror, Touch(b"k-kept", 60_000_000))
        await asyncio.sleep(0.96)
        assert await ring.get(mirror, b"k-gone") is None
        assert await scan(ring, mirror) == await scan(ring, ring.running[0])
        assert await ring.get(mirror, b"k-kept", stale=True) == b"1"


def test_a_linearizable_read_waits_for_a_transaction_as_on_any_node():
    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        go_on = await stuck(ring, Put(keys[-1], b"new"))
        reader = background(ring.get(mirror, keys[-1]))
        assert await ring.get(mirror, keys[-2]) == await ring.get(mirror, keys[-1], stale=True)
        await asyncio.sleep(0.3)
        assert not reader.done()
        await go_on()
        assert await reader == b"new"


def test_a_damaged_row_is_not_served_and_is_copied_anew():
    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        flip(mirror, keys[3], "mirror")
        assert await ring.get(mirror, keys[3], stale=True) == b"v" * 20
        await asyncio.sleep(2)
        await wait_for_mirrors(ring)


def test_a_prefix_that_is_no_longer_mirrored_is_swept():
    @story(chunk_rows=4)
    async def _(ring):
        mirror, keys = await mirrored(ring)
        ring.restart(mirror, mirrors=(b"k001",))
        await asyncio.sleep(3)
        assert list(mirror.disk.tables["mirror"]) == keys[10:]


def test_a_node_becomes_a_gateway_and_a_holder_again_among_many_gateways():
    @story(balance_min_bytes=100, balance_every_s=1)
    async def _(ring):
        await ring.grow(4)
        keys, node = await ring.load(100), ring.machines[0]
        for _ in range(8):
            ring.add(weight=0)
        for weight in (0, 1):
            ring.restart(node, weight=weight)
            await asyncio.sleep(8)
            assert len(await ring.check()) == 100 and bool(list(node.node.replicas)) == bool(weight)
            gateway = ring.machines[-1]
            assert await ring.keys(gateway) == keys
            assert (await ring.ask(gateway, lambda node: node.database.count(Span())))[0] == 100
        assert not any(list(machine.node.replicas) for machine in ring.machines[4:])


def test_a_linearizable_read_shows_a_deadline_as_the_replicas_do_after_the_clocks_are_set():
    """Or no condition on it could hold."""

    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        await ring.put(mirror, keys[3], b"v", ttl_us=10**9)
        await asyncio.sleep(1)
        for machine in ring.machines:
            machine.process.skew_us = 3600 * 10**6
        await asyncio.sleep(3)
        shown = [
            (await scan(ring, via), await ring.ask(via, lambda node: node.database.batch([*map(Get, keys)])))
            for via in (mirror, ring.machines[0])
        ]
        assert shown[0] == shown[1]
