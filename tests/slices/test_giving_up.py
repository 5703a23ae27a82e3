"""A replica gives its keys up only on the word of a live one that holds them all, newer and checked."""

import asyncio
from contextlib import suppress
from itertools import count

import pytest

from kvstore.admin.recovery import Order
from kvstore.keys import Span
from kvstore.operations import Effect, Failure, Put
from tests.admin.test_recovery import recover
from tests.admin.test_recovery_in_a_change import STILL, lose, removed_unawares
from tests.admin.test_recovery_of_outdated_copies import LEFT, RIGHT, change, replace, scripted, split_without
from tests.slices.test_damage import VALUE, all_is_sound, flip, loaded, verify
from tests.story import story
from tests.transactions.stories import background, puts, stuck, three_slices, transact

__all__ = ["scripted"]


def on_disks(ring, key):
    return [machine for machine in ring.running if machine.node.contents.items.table.get(key)]


def test_a_survivor_that_starts_without_an_order_keeps_the_last_copy():
    @story(**STILL)
    async def _(ring):
        keys, removed, rest = await removed_unawares(ring)
        order = lose(ring, *rest)
        await asyncio.sleep(5)  # No word that they gave can count any more.
        ring.restart(removed)
        await asyncio.sleep(20)
        for machine in ring.machines:  # The bystander may be the survivor of another slice.
            await recover(ring, machine, order)
        await asyncio.sleep(20)
        assert await ring.keys() == keys


def test_a_voter_that_hears_of_its_removal_as_the_others_are_lost_keeps_its_keys(scripted):
    @story(**STILL)
    async def _(ring):
        (leader, other, leaver), _ = await scripted(ring, 4)
        leaver.node.observers.reshaped.append(lambda new: ring.isolate(leaver))
        await change(ring, LEFT, drop=leaver)
        order = lose(ring, leader, other)
        ring.heal()
        await recover(ring, leaver, order)
        await asyncio.sleep(20)
        assert await ring.get(leaver, RIGHT) == VALUE


@pytest.mark.parametrize("stays_a_voter", [False, True])
def test_a_copy_from_before_a_split_stays_until_both_halves_live_elsewhere(scripted, stays_a_voter):
    """As a voter of the left half, it is offered a copy that would overwrite it."""

    @story(**STILL, log_bytes=0)
    async def _(ring):
        (a, b, old), (c, d, e, f) = await scripted(ring, 7)
        await split_without(ring, old)
        if not stays_a_voter:
            await replace(ring, LEFT, old, c)
        for gone, new in ((old, d), (b, e), (a, f)):
            await replace(ring, RIGHT, gone, new)
        await ring.put(a, LEFT, b"newer")
        await asyncio.sleep(3)
        order = lose(ring, d, e, f)
        ring.restart(old)
        await asyncio.sleep(20)
        assert on_disks(ring, RIGHT) == [old]
        await recover(ring, old, Order(order.lost, (ring.replica(old, RIGHT).descriptor.span,)))
        await asyncio.sleep(20)
        assert [await ring.get(a, key) for key in (LEFT, RIGHT)] == [b"newer", VALUE]
        assert bool(ring.replica(old, LEFT)) == stays_a_voter


def test_a_removed_copy_stays_while_all_the_newer_ones_are_damaged(scripted):
    @story(**STILL)
    async def _(ring):
        (leader, other, leaver), _ = await scripted(ring, 4)
        ring.witness.durability.paused = True
        for machine in (leader, other):
            flip(machine, RIGHT)
        await change(ring, LEFT, drop=leaver)
        await asyncio.sleep(5)
        assert leaver.node.contents.items.table.get(RIGHT)


def test_two_damaged_replicas_do_not_give_up_for_each_other():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, by_id = ring.leader(), {machine.id: machine for machine in ring.machines}
        voters = [by_id[peer.id] for peer in ring.replica(leader).descriptor.voters]
        silent, follower = (machine for machine in voters if machine is not leader)
        for number in range(20):
            await ring.put(leader, b"a%02d" % number, b"v", request_id=b"old")
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        ring.crash(silent, silently=True)

        async def keep_writing():
            for number in count():
                with suppress(Failure):
                    await ring.put(leader, b"k", b"%d" % number)
                await asyncio.sleep(0.008)

        writing = background(keep_writing())
        await asyncio.sleep(2)
        for machine, place in ((leader, 3), (follower, 12)):
            flip(machine, machine.disk.tables["answers"].keys()[place], "answers")
            machine.node._scrubber.hurry()
            await asyncio.sleep(0.5)
        await asyncio.sleep(5)
        writing.cancel()
        assert await ring.get(follower, b"a00") == b"v"
        assert (ring.counters["damaged_records_mended"], ring.counters["replicas_given_up"]) == (2, 0)


def test_a_stuck_replica_mends_the_leader_before_it_gives_up_for_that():
    @story()
    async def _(ring):
        keys = await loaded(ring)
        leader, (stuck_one, away) = ring.leader(), ring.followers()
        ring.crash(away)
        flip(stuck_one, keys[3])
        flip(leader, keys[20])
        await ring.put(leader, keys[3], b"new")
        await asyncio.sleep(10)
        assert [await ring.get(stuck_one, keys[n], stale=True) for n in (3, 20)] == [b"new", VALUE]


@pytest.mark.parametrize("lost", ["the row", "its last write", "its delete"])
def test_a_write_that_the_leaders_disk_has_lost_does_not_spread_by_a_catch_up_copy(lost):
    @story(log_bytes=0)
    async def _(ring):
        keys = await loaded(ring)
        leader, (away, _) = ring.leader(), ring.followers()
        rows, key = leader.disk.tables["items"], keys[7]
        older = rows[key]
        if lost == "its delete":
            await ring.ask(leader, lambda node: node.database.delete_range(Span(key, key + b"\0")))
        else:
            await ring.put(leader, key, VALUE.upper())
        await asyncio.sleep(2)
        ring.crash(away)
        await ring.load(20, leader, stem=b"z")
        await asyncio.sleep(5)
        right = rows.pop(key, None)
        if lost != "the row":
            rows[key] = older
        ring.restart(away)
        await asyncio.sleep(10)
        assert (await verify(ring))["problems"] == []
        assert [machine.disk.tables["items"].get(key) for machine in ring.machines] == [right] * 3, (
            "a copy spread the loss of a write"
        )


def test_what_a_replica_has_built_on_a_lost_write_is_mended_too():
    @story()
    async def _(ring):
        ring.on_start.clear()  # The witness would object as soon as the replicas differ.
        await ring.grow(3)
        keys = await ring.load(1500)
        await asyncio.sleep(3)
        leader, (victim, _) = ring.leader(), ring.followers()
        version = (await ring.ask(leader, lambda node: node.database.get(keys[0]))).version
        del victim.disk.tables["items"][keys[0]]
        assert not (await transact(ring, Put(keys[0], b"new", version), Put(keys[-1], b"new"))).failures
        await asyncio.sleep(2)
        victim.node._scrubber.hurry()
        await asyncio.sleep(5)
        assert victim.node.contents.items.table.get(keys[-1]).endswith(b"new")


@pytest.mark.parametrize("losers", [2, 3])
def test_if_most_replicas_lose_a_write_the_sound_one_wins_or_else_the_operator_decides(losers):
    @story()
    async def _(ring):
        keys = await loaded(ring)
        ring.witness.durability.promised = False
        for machine in [ring.leader(), *ring.followers()][:losers]:
            del machine.disk.tables["items"][keys[7]]
        if losers == 3:
            assert (await verify(ring))["problems"]
            assert await ring.fails(ring.get(ring.running[0], keys[7])) == "unavailable"
            del keys[7]
        await verify(ring, "again", discard=True)
        await asyncio.sleep(5)
        assert [await ring.keys(machine) for machine in ring.machines] == [keys] * 3


def test_two_laggards_do_not_vouch_for_each_other_while_the_leader_is_damaged():
    @story(replicas=5, log_bytes=0, **STILL)
    async def _(ring):
        keys = await loaded(ring, 5)
        leader, (one, other, *rest) = ring.leader(), ring.followers()
        ring.isolate(one)
        ring.isolate(other)
        await ring.load(20, leader, stem=b"z")
        await asyncio.sleep(5)
        flip(leader, keys[7])
        for machine in rest:
            ring.crash(machine)
        ring.heal()
        await asyncio.sleep(20)
        assert await ring.get(leader, keys[7]) == VALUE


def test_a_check_from_long_ago_is_no_present_word(scripted):
    @story(**STILL)
    async def _(ring):
        (a, b, old), (c, *right) = await scripted(ring, 7)
        await split_without(ring, old)
        await replace(ring, LEFT, old, c)
        for gone, new in zip((old, b, a), right, strict=True):
            await replace(ring, RIGHT, gone, new)
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        for machine in right:
            ring.crash(machine)
        ring.restart(old)
        await asyncio.sleep(10)
        for machine in (a, b, c):
            flip(machine, LEFT)
        await asyncio.sleep(10)
        for machine in right:
            ring.restart(machine)
        await asyncio.sleep(15)
        assert old.node.contents.items.table.get(LEFT)


def test_a_lone_node_reports_a_lost_row_and_does_not_call_it_absent():
    @story()
    async def _(ring):
        keys, (node,) = await loaded(ring, 1), ring.machines
        del node.disk.tables["items"][keys[7]]
        (problem,) = (await verify(ring))["problems"]
        assert "missing or out of date" in problem
        assert await ring.fails(ring.get(node, keys[7])) == "unavailable"
        assert (await verify(ring, "again", discard=True))["problems"] == []
        assert await ring.keys() == keys[:7] + keys[8:]


def test_a_prepared_part_that_a_disk_has_lost_is_noticed_at_the_next_start():
    @story()
    async def _(ring):
        await three_slices(ring)
        go_on = await stuck(ring, *puts(b"new", b"z"))
        victim = next(each for each in ring.followers(b"z") if each is not ring.leader(b"a"))
        await asyncio.sleep(0.25)
        await ring.ask(victim, lambda node: node.store.flushed())
        ring.witness.durability.paused = True
        victim.disk.tables["prepared"].clear()
        ring.restart(victim)
        await asyncio.sleep(1)
        await go_on()
        await asyncio.sleep(3)
        assert victim.node.contents.items.table.get(b"z").endswith(b"new")


@pytest.mark.parametrize(("values", "copied"), [(5, 0), (18, 1)])
def test_wide_damage_is_mended_in_parts_or_by_a_copy(values, copied):
    @story(**STILL)
    async def _(ring):
        await ring.grow(3)
        keys, leader = [b"k%02d" % number for number in range(values)], ring.leader()
        for key in keys:
            await ring.put(leader, key, bytes(4 << 20))
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        for key in keys:
            flip(leader, key)
        assert await ring.get(leader, keys[0]) == bytes(4 << 20)
        await asyncio.sleep(5)
        for machine in ring.machines:
            assert (await ring.put(machine, keys[0], b"new")).effect is Effect.REPLACED
        await all_is_sound(ring, keys)
        assert ring.counters["replicas_given_up"] == copied
