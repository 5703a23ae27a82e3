"""A replica's log turns out to be damaged just as a copy ends, so that the copy cannot be installed."""

import asyncio
from contextlib import suppress

from kvstore.operations import Add, Failure
from tests.slices.test_damage import flip, loaded
from tests.story import story
from tests.transactions.stories import background


async def fail_to_end_a_copy(ring):
    """The counter `n` is 3. The victim has been sent that, and still has the three adds in its log."""
    await loaded(ring)
    leader, (victim, away) = ring.leader(), ring.followers()
    await ring.put(leader, b"n", b"0")
    await asyncio.sleep(3)
    ring.crash(away)
    await asyncio.sleep(3)
    for _ in range(3):
        await ring.write(leader, Add(b"n", 1))

    async def put_in_vain():
        with suppress(Failure):
            await ring.put(leader, b"k", b"v")

    ring.network.cuts.add((victim.address, leader.address))
    background(put_in_vain())  # So that the victim's log goes on beyond the copy's end.
    await asyncio.sleep(0.05)
    ring.crash(victim)  # Before a checkpoint has taken the adds.
    flip(victim, b"n")  # So that it is outrun, and asks for a copy.
    ring.heal()
    ring.restart(victim)
    replica = ring.replica(victim)
    async with asyncio.timeout(10):
        while not replica.state.copy or victim.node.store.damage:
            await asyncio.sleep(0.0005)
    flip(victim, replica.log._key(replica.raft.commit), "log")
    await asyncio.sleep(2)
    return leader, victim, away


def test_entries_are_not_applied_again_on_top_of_the_copy():
    @story()
    async def _(ring):
        _, victim, away = await fail_to_end_a_copy(ring)
        assert await ring.get(victim, b"n", stale=True) == b"3"
        ring.restart(away)
        await ring.check()


def test_a_damaged_leader_is_not_mended_from_a_copy_that_never_ended():
    @story()
    async def _(ring):
        leader, _, away = await fail_to_end_a_copy(ring)
        flip(leader, b"n")
        with suppress(Failure):
            await ring.get(leader, b"n", stale=True)
        await asyncio.sleep(2)
        ring.restart(away)
        await asyncio.sleep(20)
        assert await ring.get(leader, b"n") == b"3"
        await ring.check()
