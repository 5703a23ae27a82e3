"""A restore undoes writes. Neither a mirror nor its watchers go on as if it had not."""

import asyncio
from contextlib import aclosing

from tests.mirrors.test_mirrors import PREFIX
from tests.story import story


async def follow(ring, via, cursor):
    """The first batch after the opening one."""

    async def first_two(node):
        async with aclosing(node.database.watch(PREFIX, cursor, False)) as feed:
            return [await anext(feed), await anext(feed)]

    return (await ring.ask(via, first_two, timeout_s=20))[-1]


def test_a_watch_from_before_a_restore_has_lost_its_history_on_a_mirror_too():
    @story()
    async def _(ring):
        await ring.grow(3)
        await ring.put(ring.leader(), b"k", b"kept")
        mirror = ring.add(weight=0, mirrors=(b"k",))
        await ring.settle()
        _, kept = await follow(ring, mirror, None)
        images = [machine.disk.image() for machine in ring.machines]
        await asyncio.sleep(1)
        await ring.put(ring.leader(), b"k", b"undone")
        changes, undone = await follow(ring, mirror, kept)
        assert [change.value for change in changes] == [b"undone"]
        ring.witness.forget_the_past()
        for machine, image in zip(ring.machines, images, strict=True):
            ring.crash(machine)
            machine.disk.restore(image)
        for machine in ring.machines:
            ring.restart(machine)
        await asyncio.sleep(3)
        await ring.put(ring.leader(), b"k2", b"later")
        await asyncio.sleep(3)
        assert await ring.fails(follow(ring, mirror, undone)) == "history_lost"
        assert [change.value for change in (await follow(ring, mirror, kept))[0]] == [b"later"]
