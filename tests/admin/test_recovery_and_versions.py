"""After a recovery, versions go on rising, and what it has undone stays undone."""

import asyncio

import pytest

from kvstore.admin.recovery import Order
from kvstore.keys import Span
from kvstore.operations import Delete
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.admin.test_recovery_of_outdated_copies import change, scripted
from tests.past.stories import now, value_at
from tests.story import has_copied, story
from tests.transactions.stories import puts, transact

__all__ = ["scripted"]

PREFIX = Span.of_prefix(b"k")


async def set_clocks_back(ring):
    for machine in ring.machines:
        machine.process.skew_us = -3600 * 10**6
    await asyncio.sleep(3)


def test_a_range_founded_from_half_a_copy_raises_versions_and_applies_transactions_whole():
    @story(log_bytes=0, chunk_rows=4, defer_s=0.1, keep_past_s=1, copy_rate=500, **STILL)
    async def _(ring):
        await ring.grow(3)
        await set_clocks_back(ring)
        leader, (survivor, other) = ring.leader(), ring.followers()
        ring.crash(survivor)
        keys = await ring.load(400, leader)
        before = await ring.ask(leader, lambda node: node.database.get(keys[0]))
        await asyncio.sleep(3)
        ring.slow_down(survivor, 0.1)
        ring.restart(survivor)
        await ring.until(lambda: has_copied(ring.replica(survivor), keys[40]))
        order = Order(lose(ring, leader, other).lost, (Span(),))
        ring.slow_down(survivor, 0.002)
        await start_with(ring, survivor, order)
        await ring.settle()
        ring.add()
        await ring.settle()
        await ring.move(ring.followers()[0], b"h")
        await ring.settle()
        assert (await ring.put(survivor, keys[0], b"new")).version > before.version
        assert not (await transact(ring, *puts(b"new", b"a", keys[1]))).failures
        assert [await ring.get(survivor, key) for key in (b"a", keys[1])] == [b"new", b"new"]


def test_a_range_founded_from_nothing_takes_its_neighbours_time():
    @story(replicas=1, **STILL)
    async def _(ring):
        await ring.grow(2)
        await ring.move(ring.machines[1], b"m")
        await ring.settle()
        await set_clocks_back(ring)
        survivor, lost = ring.leader(b"a"), ring.leader(b"z")
        before = await ring.put(lost, b"z", b"lost")
        await start_with(ring, survivor, Order(lose(ring, lost).lost, (Span(b"m"),)))
        await ring.until(lambda: ring.replica(survivor, b"z"))
        assert (await ring.put(survivor, b"z", b"new")).version > before.version


def test_a_former_learner_tells_no_mirror_or_watch_of_writes_that_were_undone(scripted):
    async def first_cursor(node):
        return (await anext(node.database.watch(PREFIX, None, False)))[1]

    async def events_since(node, cursor):
        watch = node.database.watch(PREFIX, cursor, False)
        await anext(watch)
        return (await anext(watch))[0]

    @story(**STILL)
    async def _(ring):
        (leader, survivor, other), (learner,) = await scripted(ring, 4)
        mirror = ring.add(weight=0, mirrors=(b"k",))
        await asyncio.sleep(5)
        cursor = await ring.ask(leader, first_cursor)
        await change(ring, b"k", learner=learner)
        ring.isolate(mirror)
        ring.crash(survivor)
        await ring.put(leader, b"k-undone", b"undone")
        await ring.write(leader, Delete(b"k0000"))
        await asyncio.sleep(2)
        order = lose(ring, leader, other)
        for machine in (survivor, learner):
            await start_with(ring, machine, order)
        await ring.until(lambda: ring.replica(survivor).descriptor.generation > 1000, within_s=100)
        await asyncio.sleep(3)
        await change(ring, b"k", learner=learner)
        await change(ring, b"k", add=learner)
        ring.heal()
        ring.network.cuts |= {(mirror.address, survivor.address), (survivor.address, mirror.address)}
        await asyncio.sleep(20)  # So the mirror asks the former learner first.
        ring.heal()
        await asyncio.sleep(5)
        assert [await ring.get(mirror, key) for key in (b"k0000", b"k-undone")] == [b"v" * 20, None]
        assert await ring.ask(learner, lambda node: events_since(node, cursor), 20) == []


@pytest.mark.parametrize("is_down", [False, True])
def test_a_range_that_is_founded_anew_refuses_the_versions_read_while_the_survivor_was_idle(is_down):
    """Its wall clock is an hour back, and its own slice's last entry is older than the read.

    If it was down, it does not even know by how much its clock has been set.
    """

    @story(**STILL)
    async def _(ring):
        await ring.grow(4)
        await ring.put(ring.running[0], b"a", b"before")
        if not is_down:
            await set_clocks_back(ring)
        lost, (survivor,) = (
            ring.holders(b"a"),
            [each for each in ring.machines if not ring.replica(each, b"a")],
        )
        if is_down:
            ring.crash(survivor)
            await set_clocks_back(ring)
        await asyncio.sleep(30)
        version, span = (
            await now(ring, Span(b"a", b"b"), lost[0]),
            ring.replica(lost[0], b"a").descriptor.span,
        )
        await start_with(ring, survivor, Order(lose(ring, *lost).lost, (span,)))
        await ring.settle()
        assert await ring.fails(value_at(ring, b"a", version, survivor)) == "history_lost"
