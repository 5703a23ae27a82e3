"""A read through a mirror waits for no slice that it does not need."""

import asyncio

from kvstore.operations import Put
from tests.mirrors.test_mirrors import mirrored, scan
from tests.story import story
from tests.transactions.stories import background, stuck


def test_a_page_that_meets_a_lock_does_not_wait_for_a_later_slice():
    async def never():
        return False

    @story()
    async def _(ring):
        mirror, keys = await mirrored(ring)
        go_on = await stuck(ring, Put(keys[-1], b"new"))
        for machine in ring.storing:
            ring.replica(machine, keys[0]).reads.catch_up = never
        reader = background(ring.timed(scan(ring, mirror, limit=2, reverse=True)))
        await asyncio.sleep(0.3)
        await go_on()
        rows, took_s = await reader
        assert [key for key, _ in rows] == keys[:-3:-1] and took_s < 1
