"""An operator's orders after a majority is lost. They bring back the newest copy left, and erase none."""

import asyncio

import pytest

from kvstore.admin.recovery import Order
from kvstore.keys import Span
from kvstore.operations import Failure
from kvstore.slices.commands import SetMembers
from tests.story import story


def ids(machines):
    return tuple(machine.id for machine in machines)


async def recover(ring, machine, order):
    await ring.ask(machine, lambda node: node.recovery.store(order))
    ring.restart(machine)


@pytest.mark.parametrize("replicas", [3, 5])
def test_recover_brings_back_a_slice_from_its_best_survivor(replicas):
    @story(replicas=replicas, replace_after_s=5)
    async def _(ring):
        await ring.grow(replicas)
        survivors = ring.followers()[: replicas // 2]
        for behind in survivors[1:]:
            ring.isolate(behind)
        keys = await ring.load(20, ring.leader())
        await asyncio.sleep(0.1)
        lost = [machine for machine in ring.machines if machine not in survivors]
        for machine in lost:
            ring.crash(machine)
        ring.heal()
        await asyncio.sleep(30)
        assert await ring.fails(ring.keys()) == "unavailable", "recovery is never automatic"
        for survivor in survivors:
            await recover(ring, survivor, Order(ids(lost)))
        await ring.settle()
        await ring.put(survivors[0], b"z", b"after")
        for machine in lost:
            ring.restart(machine)
        assert [item.key for item in await ring.check()] == [*keys, b"z"]


def test_a_range_with_no_copy_left_is_founded_anew_but_a_living_one_is_not():
    @story(replicas=1, balance_min_bytes=1 << 30)
    async def _(ring):
        await ring.grow(1)
        keys = await ring.load(40)
        await ring.grow(2)
        lost, survivor = ring.leader(b"k0015"), ring.leader(b"k0000")
        span = ring.replica(lost, b"k0015").descriptor.span
        ring.remove(lost)
        await recover(ring, survivor, Order((lost.id,), (Span(),)))
        await asyncio.sleep(10)
        with pytest.raises(Failure):
            await ring.keys()
        await recover(ring, survivor, Order((lost.id,), (span,)))
        await ring.settle()
        assert await ring.keys() == [key for key in keys if key not in span]


@pytest.mark.parametrize("part", [Span(b"m", None), Span(b"", b"m"), Span(b"b", b"y"), Span()])
def test_founding_part_of_a_slice_anew_is_refused(part):
    @story()
    async def _(ring):
        await ring.grow(3)
        survivor, lost = ring.leader(), ring.followers()
        keys = await ring.load(20, stem=b"a") + await ring.load(20, stem=b"z")
        for machine in lost:
            ring.remove(machine)
        await recover(ring, survivor, Order(tuple(machine.id for machine in lost), (part,)))
        await asyncio.sleep(20)
        assert await ring.keys() == keys
        assert (ring.counters["refoundings_refused"], ring.counters["slices_refounded"]) == (1, 0)


def test_a_range_is_not_founded_anew_while_a_node_that_may_hold_it_is_only_stopped():
    @story(replicas=1, balance_min_bytes=1 << 30)
    async def _(ring):
        await ring.grow(1)
        keys = await ring.load(40)
        await ring.grow(2)
        lost, stopped, survivor = (ring.leader(key) for key in (b"k0015", b"k0039", b"k0000"))
        gone = ring.replica(lost, b"k0015").descriptor.span
        ring.remove(lost)
        ring.crash(stopped)
        await recover(ring, survivor, Order((lost.id,), (Span(gone.start),)))
        await asyncio.sleep(30)
        ring.restart(stopped)
        await asyncio.sleep(10)
        await recover(ring, survivor, Order((lost.id,), (gone,)))
        await ring.settle()
        assert await ring.keys() == [key for key in keys if key not in gone]


def test_a_stopped_node_is_awaited_though_only_other_nodes_know_of_it():
    @story(replicas=1, balance_min_bytes=1 << 30)
    async def _(ring):
        await ring.grow(1)
        keys = await ring.load(40)
        await ring.grow(3)
        survivor, witness, stopped, lost = sorted(ring.machines, key=lambda m: m.node.membership.ring.me.rank)
        rest = Span(stopped.node.membership.ring.me.position.key)
        await asyncio.sleep(5)
        ring.witness.durability.promised = False
        ring.remove(lost)
        ring.crash(stopped)
        await asyncio.sleep(20)
        survivor.node.membership._remember([witness.node.peers.me])  # As in a ring too large to know.
        await recover(ring, survivor, Order((lost.id,), (rest,)))
        await asyncio.sleep(90)
        assert ring.counters["slices_refounded"] == 0
        ring.restart(stopped)
        await asyncio.sleep(10)
        key = next(key for key in keys if key in rest)
        assert await ring.get(survivor, key) is not None


def test_a_survivor_that_missed_a_split_gives_way_to_one_that_did_not():
    @story(replace_after_s=2, balance_min_bytes=1 << 40)
    async def _(ring):
        await ring.grow(4)
        stale, (mover, other) = ring.leader(), ring.followers()
        (spare,) = (machine for machine in ring.machines if machine not in (stale, mover, other))
        await ring.put(mover, b"k", b"old")
        await asyncio.sleep(2)
        ring.crash(stale)
        await ring.move(mover, b"c")
        await ring.settle()
        await ring.put(mover, b"k", b"new")
        await asyncio.sleep(2)
        ring.witness.durability.promised = False
        ring.remove(mover)
        ring.remove(other)
        ring.crash(spare)
        ring.restart(stale)
        await recover(ring, stale, Order(ids([mover, other])))
        await asyncio.sleep(20)
        ring.restart(spare)
        await recover(ring, spare, Order(ids([mover, other])))
        await ring.settle()
        assert await ring.get(stale, b"k") == b"new"


def test_a_learners_last_copy_is_founded_anew_only_on_the_learner():
    @story(replicas=1, balance_min_bytes=1 << 30)
    async def _(ring):
        await ring.grow(1)
        keys = await ring.load(40)
        await ring.grow(1)
        learner = ring.add()
        await ring.until(lambda: any(each.whole for each in learner.node.replicas))
        (copy,) = (each.descriptor for each in learner.node.replicas)
        lost = ring.leader(copy.span.start)
        assert lost is not learner
        ring.witness.durability.promised = False
        ring.remove(lost)
        (other,) = (machine for machine in ring.machines if machine is not learner)
        held = [each.descriptor.span for machine in ring.machines for each in machine.node.replicas]
        gaps = tuple(Span().without(held))
        await recover(ring, other, Order((lost.id,), (copy.span,)))
        await asyncio.sleep(10)
        assert (ring.counters["refoundings_refused"], ring.counters["slices_refounded"]) == (1, 0)
        await recover(ring, learner, Order((lost.id,), (copy.span, *gaps)))
        await ring.settle()
        assert await ring.keys() == [key for key in keys if not any(key in gap for gap in gaps)]


def test_a_survivor_with_a_longer_log_but_half_a_copy_does_not_block_recovery():
    @story(replicas=5, log_bytes=0, chunk_rows=4, defer_s=0.1, keep_past_s=1, copy_rate=1000)
    async def _(ring):
        await ring.grow(5)
        whole, half, *_ = ring.followers()
        keys = await ring.load(10, stem=b"a")
        await asyncio.sleep(1)
        ring.crash(whole)
        await ring.put(ring.leader(), b"b", b"")
        await asyncio.sleep(1)
        ring.crash(half)
        await ring.load(400, ring.leader())
        await asyncio.sleep(2)
        ring.slow_down(half, 0.1)
        ring.restart(half)
        await ring.until(lambda: not ring.replica(half).whole)
        await asyncio.sleep(1)
        ring.witness.durability.promised = False
        lost = [machine for machine in ring.machines if machine not in (whole, half)]
        for machine in lost:
            ring.remove(machine)
        ring.restart(whole)
        for survivor in (whole, half):
            await recover(ring, survivor, Order(ids(lost)))
        await ring.settle()
        assert await ring.keys() == keys


def test_the_last_survivor_is_not_removed_by_an_entry_that_it_had_not_applied():
    @story()
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(20)
        survivor, leading = ring.followers()[0], ring.replica(ring.leader())
        staying = tuple(peer for peer in leading.descriptor.voters if peer.id != survivor.id)
        leading.propose(SetMembers(leading.descriptor.generation, staying, ()))
        await ring.until(lambda: ring.replica(survivor).log.last == leading.log.last)
        lost = [machine for machine in ring.machines if machine is not survivor]
        for machine in lost:
            ring.remove(machine)
        await recover(ring, survivor, Order(ids(lost)))
        await asyncio.sleep(10)
        assert await ring.keys() == keys
