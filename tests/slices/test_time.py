"""A `ttl` is elapsed time, whatever the wall clocks do."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest

from kvstore.keys import Span
from kvstore.operations import Failure, Put, Scan, Touch
from kvstore.slices.commands import SetMembers
from kvstore_sim.world.network import EPOCH_US
from tests.story import story
from tests.transactions.stories import transact

HOUR_US = 3600 * 10**6


async def item(ring, key):
    return await ring.ask(ring.running[0], lambda node: node.database.get(key))


async def expires_after(ring, key, began_at, ttl_s):
    await asyncio.sleep(began_at + ttl_s - 1 - ring.clock.now)
    assert await item(ring, key) is not None
    await asyncio.sleep(began_at + ttl_s + 1 - ring.clock.now)
    assert await item(ring, key) is None


async def put_with_ttl(ring, key, ttl_s):
    await ring.put(ring.running[0], key, b"", ttl_us=ttl_s * 10**6)
    return ring.clock.now


async def power_cut(ring, seconds):
    for machine in ring.machines:
        ring.crash(machine)
    await asyncio.sleep(seconds)
    for machine in ring.machines:
        ring.restart(machine)
    await asyncio.sleep(3)


@pytest.mark.parametrize("hours", [8, -8])
def test_a_leaders_wrong_clock_moves_no_deadline_and_is_reported(hours):
    @story()
    async def _(ring):
        await ring.grow(3)
        began_at, leader = await put_with_ttl(ring, b"long", 60), ring.leader()
        before = await item(ring, b"long")
        leader.process.skew_us = hours * HOUR_US
        await expires_after(ring, b"lock", await put_with_ttl(ring, b"lock", 2), 2)
        skews = {node["id"]: round(node["clock_skew"]) for node in (await ring.view())["nodes"]}
        assert skews == {machine.id: 3600 * hours * (machine is leader) for machine in ring.machines}
        assert round(leader.node.admin.gauges()["clock_skew_seconds"]) == 3600 * hours
        await power_cut(ring, 10)
        leader.process.skew_us = 0
        await expires_after(ring, b"lock", await put_with_ttl(ring, b"lock", 2), 2)
        assert await item(ring, b"long") == before
        await expires_after(ring, b"long", began_at, 60)


@pytest.mark.parametrize("nodes", [1, 3])
@pytest.mark.parametrize("hours", [1, -1])
def test_when_all_clocks_are_set_a_deadline_keeps_its_moment_and_changes_its_name(nodes, hours):
    @story()
    async def _(ring):
        await ring.grow(nodes)
        began_at, before = await put_with_ttl(ring, b"k", 40), await item(ring, b"k")
        for machine in ring.machines:
            machine.process.skew_us = hours * HOUR_US
        await asyncio.sleep(3)
        assert abs((await item(ring, b"k")).expires_us - before.expires_us - hours * HOUR_US) < 200_000
        deadline_us = EPOCH_US + int((ring.clock.now + 20) * 1e6) + hours * HOUR_US
        dated_at = ring.clock.now
        await ring.put(ring.running[0], b"dated", b"", expires_us=deadline_us)
        assert (await item(ring, b"dated")).expires_us == deadline_us
        await power_cut(ring, 10)
        await expires_after(ring, b"dated", dated_at, 20)
        await expires_after(ring, b"k", began_at, 40)


@pytest.mark.parametrize("ahead", [b"a", b"z"])
def test_a_merge_with_a_slice_of_another_time_moves_no_deadline(ahead):
    @story()
    async def _(ring):
        await ring.grow(3)
        mover = ring.followers()[0]
        await ring.move(mover, b"m")
        await ring.settle()
        replica = ring.replica(ring.leader(ahead), ahead)
        replica.time.hear(replica.now_us() + HOUR_US)  # As after an outage during which clocks were wrong.
        await asyncio.sleep(3)
        began_at = [await put_with_ttl(ring, key, ttl_s) for key, ttl_s in ((b"a", 30), (b"z", 40))]
        before = [await item(ring, key) for key in (b"a", b"z")]
        await ring.move(mover, b"")
        assert len((await ring.settle())["slices"]) == 1
        for old in before:
            new = await item(ring, old.key)
            assert new.version == old.version and abs(new.expires_us - old.expires_us) < 200_000
        await expires_after(ring, b"a", began_at[0], 30)
        await expires_after(ring, b"z", began_at[1], 40)
        await ring.check()


@pytest.mark.parametrize("reverse", [False, True])
def test_neither_a_scan_nor_another_keys_expiry_waits_for_a_mass_expiry(reverse):
    @story(chunk_rows=20)
    async def _(ring):
        await ring.grow(1)
        (node,) = ring.machines
        deadline_us = EPOCH_US + int((ring.clock.now + 5) * 1e6)
        puts = [Put(b"m%05d" % number, b"", expires_us=deadline_us) for number in range(10_000)]
        puts += [Put(b"a" if reverse else b"z", b""), Put(b"m05000/", b"", expires_us=deadline_us + 10**6)]
        await ring.ask(node, lambda node: node.database.batch(puts))
        await ring.until(lambda: ring.counters["expiry_entries"])
        gone_at, table = [], node.node.contents.items.table
        table.taps.append(lambda key: key == b"m05000/" and gone_at.append(ring.clock.now))
        await asyncio.sleep(1.3)
        assert gone_at and node.node.contents.items.measure(Span())[0] > 5000

        rows_read, scan = [], table.scan
        table.scan = lambda *arguments: (rows_read.append(len((found := scan(*arguments))[0])), found)[1]
        page = await ring.ask(node, lambda node: node.database.scan(Scan(Span(), 1, reverse=reverse)))
        assert [key for key, _ in page.rows] == [puts[-2].key] and sum(rows_read) < 2000


async def power_cut_with_a_late_node(ring, wrong, hours, late):
    for machine in ring.machines:
        ring.crash(machine)
    await asyncio.sleep(2)
    wrong.process.skew_us = hours * HOUR_US
    for machine in ring.machines:
        if machine is not late:
            ring.restart(machine)
    await asyncio.sleep(4)
    ring.restart(late)
    await asyncio.sleep(3)


def test_one_fast_clock_expires_nothing_early():
    @story()
    async def _(ring):
        await ring.grow(3)
        await put_with_ttl(ring, b"k", 3600)
        leader, (behind, late) = ring.leader(), ring.followers()
        await asyncio.sleep(2)
        ring.crash(behind)
        held = ring.replica(leader).descriptor  # Any change of the descriptor that `behind` misses will do.
        command = SetMembers(held.generation, held.voters, held.learners)
        await ring.ask(leader, lambda node: ring.replica(leader).decide(command))
        await ring.put(leader, b"other", b"")
        await asyncio.sleep(2)
        await power_cut_with_a_late_node(ring, leader, 8, late)
        assert await item(ring, b"k") is not None


def test_one_slow_clock_does_not_start_a_ttl_anew():
    @story()
    async def _(ring):
        await ring.grow(3)
        began_at = await put_with_ttl(ring, b"k", 50)
        await asyncio.sleep(40)
        await power_cut_with_a_late_node(ring, ring.machines[0], -8, ring.machines[2])
        await asyncio.sleep(began_at + 80 - ring.clock.now)
        assert await item(ring, b"k") is None


def test_clocks_set_back_in_a_short_outage_cost_no_more_than_the_outage():
    @story()
    async def _(ring):
        await ring.grow(3)
        began_at = await put_with_ttl(ring, b"k", 50)
        await asyncio.sleep(40)
        for machine in ring.machines:
            ring.crash(machine)
        for machine in ring.machines:
            machine.process.skew_us = -HOUR_US
            ring.restart(machine)
        await asyncio.sleep(began_at + 80 - ring.clock.now)
        assert await item(ring, b"k") is None


async def freeze(ring, machine, seconds):
    machine.process.loop.pause(clock_stops=True)
    await asyncio.sleep(seconds)
    machine.process.loop.resume()


async def lifetime_s(ring, via, write, then=None):
    """From when the write that was acknowledged was sent, until `k` is gone."""
    async with asyncio.timeout(120):
        while True:
            sent_at = ring.clock.now
            with suppress(Failure):
                await write()
                break
            await asyncio.sleep(0.01)
        if then:
            await then()
        while True:
            with suppress(Failure):
                if await ring.get(via, b"k") is None:
                    return ring.clock.now - sent_at
            await asyncio.sleep(0.1)


@pytest.mark.parametrize("how", ["put", "touch", "transaction"])
def test_a_leader_that_wakes_from_a_freeze_gives_no_key_a_shorter_ttl(how):
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, (other, down) = ring.leader(), ring.followers()
        await ring.put(leader, b"k", b"v")
        ring.crash(down, silently=True)
        await asyncio.sleep(5)
        await freeze(ring, leader, 60)
        write = Touch(b"k", 10**7) if how == "touch" else Put(b"k", b"v", ttl_us=10**7)
        send = partial(transact, ring, write, via=other) if how == "transaction" else None
        assert 10 <= await lifetime_s(ring, other, send or partial(ring.write, other, write)) < 11, (
            "the ttl was not kept"
        )


@pytest.mark.parametrize("then_loses", ["nobody", "the leader", "the other"])
def test_a_voter_that_ran_on_through_the_leaders_freeze_does_not_shorten_later_ttls(then_loses):
    """The one that confirms the woken leader has restarted, and so cannot tell that it is behind."""

    @story()
    async def _(ring):
        await ring.grow(3)
        leader, (other, apart) = ring.leader(), ring.followers()
        ring.isolate(apart)
        ring.restart(other)
        await freeze(ring, leader, 60)

        async def rejoin():
            if victim := {"the leader": leader, "the other": other}.get(then_loses):
                ring.crash(victim)
            ring.heal()

        put = partial(ring.put, leader, b"k", b"v", ttl_us=20 * 10**6)
        assert 20 <= await lifetime_s(ring, apart, put, rejoin) < 22


def test_two_fast_clocks_of_five_expire_nothing_early():
    @story(replicas=5)
    async def _(ring):
        await ring.grow(5)
        began_at = await put_with_ttl(ring, b"k", 30)
        await asyncio.sleep(2)
        for machine in ring.machines:
            ring.crash(machine)
        for machine in ring.machines[:2]:
            machine.process.skew_us = 8 * HOUR_US
        for group in (ring.machines[:3], ring.machines[3:]):
            for machine in group:
                ring.restart(machine)
            await asyncio.sleep(5)
        await expires_after(ring, b"k", began_at, 30)


def test_new_voters_go_by_the_slices_time_and_not_by_their_wall_clocks():
    @story(steer_every_s=0.2, target_stands_s=0.0)
    async def _(ring):
        await ring.grow(1)
        began_at = await put_with_ttl(ring, b"k", 30)
        for _ in range(2):
            ring.add().process.skew_us = HOUR_US
        await ring.until(lambda: len(ring.replica(ring.machines[0]).raft.voters) == 3)
        await asyncio.sleep(0.05)
        ring.remove(ring.machines[0])
        await expires_after(ring, b"k", began_at, 30)


async def halves_apart(ring, by_us):
    await ring.grow(3)
    mover = ring.followers()[0]
    await ring.move(mover, b"m")
    await ring.settle()
    replica = ring.replica(ring.leader(b"a"), b"a")
    replica.time.hear(replica.now_us() + by_us)
    await asyncio.sleep(2)
    return mover


def test_a_merge_of_halves_whose_times_differ_a_little_shortens_no_ttl():
    @story()
    async def _(ring):
        mover = await halves_apart(ring, 200_000)
        began_at = await put_with_ttl(ring, b"z", 10)
        await ring.move(mover, b"")
        assert len((await ring.settle())["slices"]) == 1
        await asyncio.sleep(began_at + 9.95 - ring.clock.now)
        assert await item(ring, b"z") is not None


def test_halves_of_different_times_with_many_deadlines_count_as_settled(monkeypatch):
    monkeypatch.setattr("kvstore.placement.merges._MOST_DEADLINES", 5)

    @story()
    async def _(ring):
        mover = await halves_apart(ring, 200_000)
        for number in range(6):
            await put_with_ttl(ring, b"a%d" % number, 40)
        await ring.move(mover, b"")
        assert len((await ring.settle(20))["slices"]) == 2
        await ring.until(lambda: ring.counters["merges"])
