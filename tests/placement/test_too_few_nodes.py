"""A slice does not wait for a safety that the remaining nodes cannot give it."""

import asyncio

from tests.story import story


def test_a_slice_that_keeps_a_gateway_as_a_voter_still_takes_up_new_addresses():
    @story()
    async def _(ring):
        await ring.grow(3)
        ring.restart(ring.machines[0], weight=0)
        await asyncio.sleep(5)
        ring.restart(ring.machines[1], address=ring.new_address())
        await asyncio.sleep(10)
        voters = ring.replica(ring.leader()).descriptor.voters
        assert {voter.address for voter in voters} == {machine.address for machine in ring.machines}
