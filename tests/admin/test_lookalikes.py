"""Directories that are empty, rolled back or copied, and look like the node that the others know."""

import asyncio
from contextlib import suppress

import pytest

from kvstore.admin.recovery import Order
from kvstore.membership import RunsTwice
from kvstore.operations import Failure
from tests.story import story


def roll_back(ring, machine, image):
    ring.witness.durability.paused = True
    ring.crash(machine)
    machine.disk.restore(image)
    ring.restart(machine)


def start_copy(ring, original):
    twin = ring.add()
    ring.crash(twin)
    twin.disk.restore(original.disk.image())
    ring.witness.durability.paused = True
    ring.restart(twin)
    return twin


@pytest.mark.parametrize("away_s", [0, 20])
@pytest.mark.parametrize("nodes", [3, 6])
def test_a_founder_that_lost_its_disk_joins_its_old_cluster(nodes, away_s):
    @story(replace_after_s=5)
    async def _(ring):
        await ring.grow(nodes)
        keys, founder = await ring.load(5), ring.machines[0]
        ring.remove(founder)
        await asyncio.sleep(away_s)
        again = ring.add(founder.address, listen_first_s=2.6)
        assert await ring.fails(ring.get(again, keys[0])) == "unavailable"
        await ring.settle()
        assert await ring.keys(again) == keys


def test_a_first_node_that_nobody_calls_founds_a_cluster():
    @story()
    async def _(ring):
        first = ring.add(listen_first_s=2.6)
        await asyncio.sleep(2)
        assert not first.node.ready
        await ring.settle(5)


async def rolled_back_past_a_write(ring):
    await ring.grow(3)
    leader, (victim, behind) = ring.leader(), ring.followers()
    image = victim.disk.image()
    ring.crash(behind)
    await ring.put(leader, b"k", b"acknowledged")
    roll_back(ring, victim, image)
    await ring.until(lambda: ring.counters["rollbacks_noticed"])
    return leader, victim, behind


def test_a_rolled_back_node_does_not_count_until_it_has_caught_up():
    @story()
    async def _(ring):
        leader, victim, behind = await rolled_back_past_a_write(ring)
        await asyncio.sleep(0.1)
        ring.crash(leader)
        ring.restart(behind)
        ring.restart(victim)
        await asyncio.sleep(10)
        assert await ring.fails(ring.get(behind, b"k")) == "unavailable"
        ring.restart(leader)
        await ring.settle()
        await asyncio.sleep(1)
        ring.crash(leader)
        await asyncio.sleep(3)
        assert await ring.get(behind, b"k") == b"acknowledged"


def test_recover_gets_past_one_lost_voter_and_one_that_was_rolled_back():
    @story()
    async def _(ring):
        leader, victim, behind = await rolled_back_past_a_write(ring)
        ring.remove(behind)
        for machine in (leader, victim):
            await ring.ask(machine, lambda node: node.recovery.store(Order((behind.id,))))
            ring.restart(machine)
        await ring.settle()
        assert await ring.get(victim, b"k") == b"acknowledged"


def test_a_copy_that_starts_beside_its_original_is_refused():
    with pytest.raises(RunsTwice, match="already running at node1:7400"):

        @story()
        async def _(ring):
            await ring.grow(3)
            start_copy(ring, ring.machines[0])
            await asyncio.sleep(1)


def test_an_original_that_wakes_after_its_copy_took_over_ends():
    with pytest.raises(RunsTwice, match="already running at node4:7400"):

        @story()
        async def _(ring):
            await ring.grow(3)
            original = ring.machines[0]
            original.process.loop.pause()
            twin = start_copy(ring, original)
            await asyncio.sleep(5)
            await ring.put(twin, b"k", b"v")
            original.process.loop.resume()
            await asyncio.sleep(2)


def test_the_copy_ends_and_not_the_original():
    with pytest.raises(RunsTwice, match="already running at moved:7400"):

        @story()
        async def _(ring):
            await ring.grow(3)
            original = ring.followers()[0]
            image = original.disk.image()
            ring.restart(original, "moved:7400")
            await ring.settle()
            await ring.load(5)
            await asyncio.sleep(10)
            twin = ring.add()
            ring.crash(twin)
            twin.disk.restore(image)
            ring.witness.durability.paused = True
            ring.restart(twin)
            await asyncio.sleep(10)


@pytest.mark.parametrize("starts", [0, 1, 3])
def test_a_rollback_is_noticed_after_another_restart(starts):
    @story()
    async def _(ring):
        await ring.grow(3)
        await asyncio.sleep(5)
        leader, (victim, behind) = ring.leader(), ring.followers()
        image = victim.disk.image()
        ring.crash(behind)
        await ring.put(leader, b"k", b"acknowledged")
        ring.isolate(victim)
        roll_back(ring, victim, image)
        for _ in range(starts):
            await asyncio.sleep(10)
            ring.restart(victim)
        ring.heal()
        await asyncio.sleep(5)
        assert ring.counters["rollbacks_noticed"]


@pytest.mark.parametrize("wait_s", [0.02, 3, 30])
def test_a_founder_that_is_rolled_back_to_when_it_was_alone_does_not_lead_alone(wait_s):
    @story()
    async def _(ring):
        founder = ring.add(listen_first_s=2.6)
        await ring.settle()
        await ring.put(founder, b"k", b"old")
        await asyncio.sleep(2)
        image = founder.disk.image()
        await ring.grow(2)
        await ring.put(founder, b"k", b"new")
        roll_back(ring, founder, image)
        await asyncio.sleep(wait_s)
        with suppress(Failure):
            assert await ring.get(founder, b"k") == b"new"
        assert [item.value for item in await ring.check()] == [b"new"]


def test_a_node_that_is_rolled_back_to_before_a_freeze_gets_a_copy_in_the_place_of_the_merge():
    @story(defer_s=5, balance_min_bytes=1 << 40)
    async def _(ring):
        await ring.grow(3)
        _, mover, victim = sorted(ring.machines, key=lambda each: each.node.membership.ring.me.rank)
        await ring.move(mover, b"k0005")
        await ring.settle()
        keys = await ring.load(10)
        await asyncio.sleep(6)
        image, leader = victim.disk.image(), ring.leader(b"a")
        await ring.put(leader, keys[-1], b"since the image")
        await ring.move(mover, b"")
        await ring.until(lambda: ring.replica(leader, b"a").descriptor.span.end is None)
        ring.witness.durability.paused = True
        ring.crash(victim)
        victim.disk.restore(image)
        ring.restart(victim)
        assert [item.key for item in await ring.check()] == keys
        assert await ring.get(victim, keys[-1], stale=True) == b"since the image"
