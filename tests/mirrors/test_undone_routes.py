"""A mirror that runs on through a restore remembers slices that never were."""

import asyncio

from kvstore_sim.checkers.mirrors import wait_for_mirrors
from tests.mirrors.test_mirrors import mirrored
from tests.story import story


def test_it_follows_both_halves_of_a_merge_that_a_restore_has_undone():
    @story()
    async def _(ring):
        _, keys = await mirrored(ring)
        images = [machine.disk.image() for machine in ring.storing]
        await ring.move(ring.machines[1], b"h")
        await ring.settle()
        await asyncio.sleep(6)
        ring.witness.forget_the_past()
        for machine, image in zip(ring.storing, images, strict=True):
            ring.crash(machine)
            machine.disk.restore(image)
        for machine in ring.storing:
            ring.restart(machine)
        for key in (keys[0], keys[-1]):
            await asyncio.sleep(10)
            await ring.put(ring.running[0], key, b"new")
        await wait_for_mirrors(ring)
