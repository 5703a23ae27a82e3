"""A mirror may have seen writes that a recovery loses."""

import asyncio

import pytest

from kvstore.admin.recovery import Order
from kvstore_sim.checkers.mirrors import wait_for_mirrors
from tests.admin.test_recovery import ids, recover
from tests.story import story


@pytest.mark.parametrize("replicas", [3, 5])
def test_it_drops_lost_writes_though_some_survivor_ran_all_along(replicas):
    @story(replicas=replicas)
    async def _(ring):
        await ring.grow(replicas)
        await ring.put(ring.leader(), b"k", b"kept")
        survivors = ring.followers()[: replicas // 2]
        lost = [machine for machine in ring.machines if machine not in survivors]
        mirror = ring.add(weight=0, mirrors=(b"k",))
        await ring.settle()
        for machine in survivors:
            ring.isolate(machine)
        await ring.put(ring.leader(), b"k", b"undone")
        assert await ring.get(mirror, b"k") == b"undone"
        for machine in lost:
            ring.remove(machine)
        ring.heal()
        ring.isolate(mirror)
        ring.witness.forget_the_past()
        await recover(ring, survivors[0], Order(ids(lost)))
        await asyncio.sleep(75)
        await ring.put(survivors[0], b"k2", b"later")
        ring.heal()
        await asyncio.sleep(5)
        assert await ring.get(mirror, b"k") == await ring.get(survivors[0], b"k") == b"kept"
        await wait_for_mirrors(ring)
