"""Nodes of weight 0, in rings that have too few others."""

import asyncio

import pytest

from tests.story import story


@pytest.mark.parametrize("nodes", [1, 3])
def test_a_ring_of_nothing_but_gateways_can_be_turned_back(nodes):
    @story()
    async def _(ring):
        await ring.grow(nodes)
        await ring.load(10)
        for weight in (0, 1):
            for machine in ring.machines:
                ring.restart(machine, weight=weight)
                await asyncio.sleep(3)
        assert len(await ring.check()) == 10
