"""Damage that is met in the middle of a copy, a merge, a commit or its own mending."""

import asyncio

from kvstore.slices.replica_states import Event
from tests.slices.test_damage import VALUE, flip, loaded
from tests.story import has_copied, story


def test_a_row_that_is_damaged_during_a_copy_is_not_lost():
    @story(chunk_rows=8, check_every_s=1, check_step_s=0.01, copy_rate=1000)
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(300)
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        victim = ring.followers()[0]
        ring.slow_down(victim, 0.1)
        ring.replica(victim).note(Event.FOUND_UNSOUND)  # Any copy will do.
        await ring.until(lambda: has_copied(ring.replica(victim), keys[40]))
        flip(victim, keys[7])
        await ring.until(lambda: ring.replica(victim).whole)
        assert await ring.get(victim, keys[7]) == VALUE


async def merge_with_damage(ring, harm):
    await ring.grow(3)
    mover = ring.followers()[0]
    await ring.move(mover, b"m")
    await ring.settle()
    await ring.load(2000)
    replica = ring.replica(ring.leader(b"a"), b"a")
    replica.time.hear(replica.now_us() + 3600 * 10**6)  # As in test_time.
    await asyncio.sleep(3)
    for key, ttl_s in ((b"y", 500), (b"z", 600), (b"zz", 700)):
        await ring.put(mover, key, b"v", ttl_us=ttl_s * 10**6)
    await asyncio.sleep(3)
    ring.witness.durability.paused = True
    victim = next(each for each in ring.followers(b"a") if each is not ring.leader(b"z"))
    await ring.move(mover, b"")
    await ring.until(lambda: ring.replica(victim, b"z").descriptor.frozen)
    harm(victim)
    await asyncio.sleep(60)
    return victim


def test_a_damaged_row_of_the_index_of_deadlines_does_not_expire_a_key_early():
    @story(chunk_rows=20)
    async def _(ring):
        victim = await merge_with_damage(
            ring, lambda m: flip(m, m.disk.tables["deadlines"].keys()[1], "deadlines")
        )
        assert await ring.get(victim, b"z") == b"v"


def test_a_damaged_item_of_the_right_half_is_mended():
    @story()
    async def _(ring):
        victim = await merge_with_damage(ring, lambda m: flip(m, b"z"))
        assert len(list(victim.node.replicas)) == 1 and not victim.node.store.damage


def test_a_leader_survives_damage_to_its_last_committed_entry():
    @story()
    async def _(ring):
        await loaded(ring)
        leader, (other, away) = ring.leader(), ring.followers()
        ring.crash(away)  # So that the log is kept.
        await ring.put(leader, b"k", b"v")
        await asyncio.sleep(2)
        ring.slow_down(other, 0.3)
        first = asyncio.ensure_future(ring.put(leader, b"a", b"v"))
        await asyncio.sleep(0.05)
        flip(leader, ring.replica(leader).log._key(ring.replica(leader).raft.commit), "log")
        await asyncio.gather(first, ring.put(other, b"b", b"v"), return_exceptions=True)
        ring.restart(away)
        await ring.check()


def test_a_key_expires_though_its_row_in_the_index_was_damaged():
    @story(chunk_rows=20)
    async def _(ring):
        await ring.grow(3)
        await ring.load(3000)
        victim = ring.leader()
        await ring.put(victim, b"z", b"v", ttl_us=5 * 10**6)
        due_at = ring.clock.now + 5
        await asyncio.sleep(2)
        ring.witness.durability.paused = True
        flip(victim, victim.disk.tables["deadlines"].keys()[0], "deadlines")
        await asyncio.sleep(due_at + 1.5 - ring.clock.now)
        assert await ring.get(ring.followers()[0], b"z") is None


def test_a_restart_between_excising_and_salvaging_the_log():
    @story(check_every_s=2, check_step_s=0.01)
    async def _(ring):
        await loaded(ring)
        leader, (victim, away) = ring.leader(), ring.followers()
        ring.crash(away)  # So that the log is kept.
        await ring.put(leader, b"k", b"v")
        await asyncio.sleep(1.5)
        last = victim.disk.tables["log"].keys()[-1]
        flip(victim, last, "log")
        await ring.until(lambda: last not in victim.disk.tables["log"])
        ring.crash(victim)
        ring.crash(leader)
        ring.restart(victim)
        await asyncio.sleep(3)
        ring.restart(leader)
        ring.restart(away)
        await ring.check()


def test_a_row_that_the_leader_has_lost_does_not_spread_by_moves():
    @story()
    async def scenario(ring):
        await ring.grow(3)
        keys = await ring.load(20)
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        del ring.leader().disk.tables["items"][keys[7]]
        for old in ring.followers():
            ring.add()
            await asyncio.sleep(0.5)
            while not (await ring.ask(old, lambda node, old=old: node.decommissioning.drain(old.id, True)))[
                "done"
            ]:
                await asyncio.sleep(0.5)
            ring.remove(old)
        await ring.settle()
        assert all(keys[7] in machine.disk.tables["items"] for machine in ring.holders(keys[7]))
