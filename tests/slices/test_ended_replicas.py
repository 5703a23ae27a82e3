"""A replica that has ended must stay so, whatever background work was about to begin on it."""

import asyncio

from tests.admin.test_recovery_in_a_change import STILL
from tests.story import story
from tests.transactions.stories import three_slices


def test_a_half_that_was_absorbed_does_not_return_with_a_restart_and_have_live_keys_swept():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring)
        for key in (b"a", b"k", b"z"):
            await ring.put(ring.running[0], key, b"v")
        machine = ring.followers()[0]
        replicas, retention = machine.node.replicas, machine.node._retention
        end = replicas.end

        def end_just_after_a_tick(replica, proof):
            replica.known_state.has_strays = b"k" in replica.descriptor.span
            retention._collected.pop(replica, None)
            retention._collecting.pop(replica, None)
            retention.tick()
            end(replica, proof)
            replica.save()  # As any other late task might.

        replicas.end = end_just_after_a_tick
        for each in ring.machines:
            await ring.move(each, b"")
            await ring.settle()
        assert len(list(replicas)) == 1
        await asyncio.sleep(3)
        ring.restart(machine)
        await asyncio.sleep(3)
        table = machine.node.contents.items.table
        assert [key for key in (b"a", b"k", b"z") if not table.get(key)] == []
        assert len(list(machine.node.replicas)) == 1
