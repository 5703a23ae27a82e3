"""A merge leaves each half's past as it was."""

import asyncio
from contextlib import aclosing

import pytest

from kvstore.keys import Span
from tests.past.stories import HOUR_US, run_ahead, unix_us, value_at
from tests.story import story
from tests.transactions.stories import three_slices

RIGHT = Span(b"z", b"z\0")


async def merge_k_and_z(ring):
    await ring.move(ring.machines[2], b"zz")
    await ring.settle()
    assert ring.replica(ring.leader(b"k"), b"k").id == ring.replica(ring.leader(b"z"), b"z").id


async def batches(ring, cursor, count):
    async def take(node):
        async with aclosing(node.database.watch(RIGHT, cursor, False)) as stream:
            return [await anext(stream) for _ in range(count)]

    return await ring.ask(ring.running[0], take)


def test_a_young_cursor_of_an_idle_slice_outlives_a_merge():
    @story(keep_past_s=60)
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"z", b"old")
        await asyncio.sleep(5)
        await ring.put(ring.running[0], b"k", b"of the neighbour")
        await asyncio.sleep(55)
        ((_, cursor),), taken_at = await batches(ring, None, 1), ring.clock.now
        await merge_k_and_z(ring)
        await ring.put(ring.running[0], b"z", b"new")
        await asyncio.sleep(20)
        assert ring.clock.now - taken_at < 30
        assert [each.value for each in (await batches(ring, cursor, 2))[1][0]] == [b"new"]


@pytest.mark.parametrize(("ahead", "behind"), [(b"k", b"z"), (b"z", b"k")])
def test_a_half_whose_versions_are_far_behind_keeps_its_past_for_the_whole_time(ahead, behind):
    @story(keep_past_s=120)
    async def _(ring):
        await three_slices(ring)
        await run_ahead(ring, ahead)
        await ring.put(ring.leader(ahead), ahead, b"an hour ahead")
        await asyncio.sleep(100)
        via = ring.leader(behind)
        version = (await ring.put(via, behind, b"first")).version
        assert version < unix_us(ring) + HOUR_US / 2
        await ring.put(via, behind, b"second")
        await merge_k_and_z(ring)
        await asyncio.sleep(60)
        assert await value_at(ring, behind, version) == b"first"
        await asyncio.sleep(150)
        assert await ring.fails(value_at(ring, behind, version)) == "history_lost"
