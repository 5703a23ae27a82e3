"""The majority is lost in the middle of a move or a merge, so the survivor is behind what others know."""

import asyncio

import pytest

from kvstore.admin.recovery import Order
from kvstore.slices.commands import Merge, SetMembers, Split
from tests.admin.test_recovery import ids, recover
from tests.story import story

STILL = {"balance_min_bytes": 1 << 40}
SLOW_COPIES = {"replicas": 4, "log_bytes": 0, "chunk_rows": 4, "defer_s": 0.1}


async def log_removal(ring, leaver, logged_by):
    leading = ring.replica(ring.leader())
    staying = tuple(peer for peer in leading.descriptor.voters if peer.id != leaver.id)
    leading.propose(SetMembers(leading.descriptor.generation, staying, ()))
    await ring.until(lambda: ring.replica(logged_by).log.last == leading.log.last)


def lose(ring, *machines):
    ring.witness.durability.promised = False
    for machine in machines:
        ring.remove(machine)
    return Order(ids(machines))


async def start_with(ring, machine, order):
    """Give the order to a stopped node."""
    ring.restart(machine)
    await recover(ring, machine, order)


async def leave_far_behind(ring, machine):
    keys = await ring.load(10, stem=b"a")
    await asyncio.sleep(1)
    ring.crash(machine)
    keys += await ring.load(400, ring.leader())
    await asyncio.sleep(3)
    return keys


async def removed_unawares(ring):
    """A stopped voter whose removal was committed, and a node without a replica that has heard of that."""
    await ring.grow(4)
    keys, removed = await ring.load(20), ring.followers()[0]
    (bystander,) = (machine for machine in ring.machines if machine not in ring.holders())
    await asyncio.sleep(1)  # So that it has the keys on its disk.
    await log_removal(ring, removed, removed)
    ring.crash(removed)
    rest = ring.holders()
    await asyncio.sleep(1)
    await ring.get(bystander, keys[0])
    return keys, removed, rest


def test_the_last_copy_outlives_the_news_that_it_was_removed():
    @story(**STILL)
    async def _(ring):
        keys, removed, rest = await removed_unawares(ring)
        await start_with(ring, removed, lose(ring, *rest))
        await asyncio.sleep(20)
        assert await ring.keys() == keys
        assert ring.counters["replicas_kept_for_recovery"] > 0


def test_a_removed_copy_gives_way_to_a_newer_one_however_long_that_is_silent():
    @story(**STILL)
    async def _(ring):
        keys, removed, (stopped, lost) = await removed_unawares(ring)
        await ring.put(lost, b"z", b"newer")
        ring.crash(stopped)
        order = lose(ring, lost)
        await start_with(ring, removed, order)
        await asyncio.sleep(100)
        assert ring.counters["slices_recovered"] == 0
        await start_with(ring, stopped, order)
        await ring.settle()
        assert await ring.keys() == [*keys, b"z"]


def test_a_removed_voter_is_recovered_if_the_voter_that_is_left_has_half_a_copy():
    @story(**SLOW_COPIES)
    async def _(ring):
        await ring.grow(4)
        leader, (removed, half, other) = ring.leader(), ring.followers()
        keys = await leave_far_behind(ring, half)
        await log_removal(ring, removed, removed)
        ring.network.cuts |= {(leader.address, removed.address), (other.address, removed.address)}
        await ring.until(lambda: not ring.replica(leader).descriptor.has_member(removed.id))
        await asyncio.sleep(0.05)
        ring.crash(removed)
        ring.slow_down(half, 0.1)
        ring.restart(half)
        await ring.until(lambda: not ring.replica(half).whole)
        await asyncio.sleep(1)
        order = lose(ring, leader, other)
        ring.heal()
        ring.crash(half)
        for survivor in (removed, half):
            await start_with(ring, survivor, order)
        await asyncio.sleep(60)
        assert await ring.keys() == keys


def test_a_survivor_that_already_leads_can_drop_its_own_removal():
    @story(**SLOW_COPIES)
    async def _(ring):
        await ring.grow(4)
        leader, (leaving, behind, other) = ring.leader(), ring.followers()
        keys = await leave_far_behind(ring, behind)
        await log_removal(ring, leaving, leaving)
        order = lose(ring, leader, other)
        await asyncio.sleep(0.5)
        ring.slow_down(behind, 0.1)
        ring.restart(behind)
        for survivor in (leaving, behind):
            await recover(ring, survivor, order)
        await asyncio.sleep(60)
        assert await ring.keys() == keys


def test_an_order_is_kept_while_a_logged_change_may_yet_need_it():
    @story()
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(20)
        leader, (staying, leaving) = ring.leader(), ring.followers()
        ring.crash(leaving)
        ring.network.cuts.add((staying.address, leader.address))
        await log_removal(ring, leaving, staying)
        order = lose(ring, leader)
        await recover(ring, staying, order)
        await asyncio.sleep(20)
        await start_with(ring, leaving, order)
        await asyncio.sleep(20)
        assert await ring.keys() == keys


@pytest.mark.parametrize("pause_s", [0, 0.37])
def test_a_survivor_that_missed_a_merge_keeps_both_halves(pause_s):
    @story(**STILL)
    async def _(ring):
        await ring.grow(4)
        keys = await ring.load(10)
        await ring.settle()
        survivor, leading = ring.followers()[0], ring.replica(ring.leader())
        lost = [machine for machine in ring.holders() if machine is not survivor]
        (bystander,) = (machine for machine in ring.machines if machine not in ring.holders())
        for replica in map(ring.replica, lost):

            def propose(command, done=None, propose=replica.propose):
                if isinstance(command, Merge):
                    ring.crash(survivor)
                propose(command, done)

            replica.propose = propose
        merges = ring.counters["merges"]
        leading.propose(Split(leading.descriptor.generation, keys[5], 77))
        for _ in range(2):  # The merged slice then outranks the right half even once that has thawed.
            await asyncio.sleep(0.08)
            leading.propose(SetMembers(leading.descriptor.generation, leading.descriptor.voters, ()))
        await ring.until(lambda: ring.counters["merges"] > merges)
        assert not survivor.up
        await asyncio.sleep(2)
        await ring.get(bystander, keys[7])
        order = lose(ring, *lost)
        await asyncio.sleep(pause_s)
        await start_with(ring, survivor, order)
        await asyncio.sleep(30)
        assert await ring.keys() == keys


@pytest.mark.parametrize("misses_the_recovery", [False, True])
def test_a_learner_that_is_ahead_of_the_last_voter_starts_again(misses_the_recovery):
    @story(**STILL)
    async def _(ring):
        await ring.grow(4)
        keys = await ring.load(20)
        leader, (survivor, other) = ring.leader(), ring.followers()
        (learner,) = (machine for machine in ring.machines if machine not in ring.holders())
        leading = ring.replica(leader)
        propose = leading.propose  # The leader must not drop the learner, which the ring does not want.
        leading.propose = lambda command, done=None: isinstance(command, SetMembers) or propose(command, done)
        held = leading.descriptor
        propose(SetMembers(held.generation, held.voters, (learner.node.peers.me,)))
        await ring.until(lambda: ring.replica(learner) and ring.replica(learner).whole)
        await asyncio.sleep(0.5)
        ring.crash(survivor)
        await ring.put(leader, b"k-undone", b"")
        await asyncio.sleep(0.5)
        assert ring.replica(learner).raft.commit == leading.raft.commit
        order = lose(ring, leader, other)
        if misses_the_recovery:
            ring.crash(learner)
        await start_with(ring, survivor, order)
        await ring.until(lambda: ring.replica(survivor).descriptor.generation > 1000, within_s=100)
        if misses_the_recovery:
            recovered = ring.replica(survivor)
            held = recovered.descriptor
            recovered.propose(SetMembers(held.generation, held.voters, (learner.node.peers.me,)))
            await asyncio.sleep(0.05)
            ring.restart(learner)
        await asyncio.sleep(5)
        await ring.grow(1)
        assert [await ring.keys(machine) for machine in (survivor, learner)] == [keys, keys]
        assert ring.counters["replicas_left_behind"] == misses_the_recovery
