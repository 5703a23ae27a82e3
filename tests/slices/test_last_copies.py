"""No copy is dropped, or overwritten, while any of its keys may still need it."""

import asyncio

import pytest
from msgspec.structs import replace

from kvstore.slices.commands import Freeze
from kvstore.slices.descriptor import BIRTH
from tests.story import story


@pytest.mark.parametrize("with_a_spare", [True, False])
def test_a_voter_that_missed_a_split_keeps_the_right_half(with_a_spare):
    """With a spare node, the left half would replace that voter. Without, it would split again and copy."""

    @story(
        replace_after_s=4, log_bytes=0, chunk_rows=4, balance_min_bytes=1 << 40, keep_past_s=1, copy_rate=700
    )
    async def _(ring):
        await ring.grow(3)
        leader, (unaware, behind) = ring.leader(), ring.followers()
        ring.crash(behind)
        keys = await ring.load(600, leader, stem=b"z")
        await asyncio.sleep(6)
        leader.node.observers.reshaped.append(lambda new: new.made_by == BIRTH and ring.crash(unaware))
        await ring.move(unaware, b"m")
        await ring.until(lambda: not unaware.up)
        ring.slow_down(behind, 0.1)
        ring.restart(behind)
        await (ring.until(ring.add) if with_a_spare else ring.move(leader, b"c"))
        await asyncio.sleep(12)
        assert ring.replica(behind, b"a").whole and not ring.replica(behind, b"z").whole

        ring.remove(leader)
        ring.restart(unaware)
        await asyncio.sleep(60)
        halves = [ring.replica(machine, b"z") for machine in ring.holders(b"z")]
        assert any(half.leadership for half in halves), "the right half has lost its majority"
        assert await ring.keys(unaware) == keys


async def two_halves(ring):
    await ring.grow(3)
    keys = await ring.load(40)
    left_leader, right_leader, laggard = sorted(ring.machines, key=lambda m: m.node.membership.ring.me.rank)
    await ring.move(right_leader, b"k0020")
    await ring.settle()
    return keys, left_leader, right_leader, laggard


async def frozen_on_a_laggard(ring):
    """A node that has stored the right half's freeze, while the left half cannot take the merge up."""
    keys, left_leader, right_leader, laggard = await two_halves(ring)
    await ring.move(right_leader, b"")
    await ring.until(lambda: ring.replica(laggard, b"z").descriptor.frozen)
    return keys, left_leader, right_leader, laggard


def test_a_merge_waits_until_every_replica_has_the_freeze():
    @story()
    async def _(ring):
        keys, _, right_leader, laggard = await two_halves(ring)
        log = ring.replica(right_leader, b"z").log

        def cut_off_at_the_freeze(frame):
            if log.last.index > log.base.index and isinstance(log.entry(log.last.index).command, Freeze):
                ring.isolate(laggard)
            return frame

        ring.network.spoil = cut_off_at_the_freeze
        await ring.move(right_leader, b"")
        await ring.until(lambda: ring.counters["thaws"] or ring.counters["merges"])
        assert not ring.replica(laggard, b"z").descriptor.frozen
        assert not ring.counters["merges"], "a slice was merged before every replica froze"
        ring.network.spoil = None
        ring.heal()
        assert [item.key for item in await ring.check()] == keys


def test_a_frozen_replica_keeps_its_keys_through_a_restart():
    @story()
    async def _(ring):
        keys, _, right_leader, laggard = await two_halves(ring)

        def cut_off_at_the_merge(frame):
            if b"AskMerge" in frame:  # It is sent once every replica has stored the freeze.
                ring.isolate(laggard)
            return frame

        ring.network.spoil = cut_off_at_the_merge
        await ring.move(right_leader, b"")
        await ring.until(lambda: ring.counters["merges"])
        ring.network.spoil = None
        ring.restart(laggard)
        await asyncio.sleep(2)
        assert ring.replica(laggard, b"z").descriptor.frozen
        ring.heal()
        assert [item.key for item in await ring.check()] == keys


def test_a_frozen_replica_that_falls_behind_the_log_stays_whole():
    @story(log_bytes=0, defer_s=0.1)
    async def _(ring):
        keys, left_leader, right_leader, laggard = await frozen_on_a_laggard(ring)
        left, right = ring.replica(left_leader, b"a"), ring.replica(right_leader, b"z")
        left.leadership._reconfigured_index, awaited = 1 << 40, left.leadership._reconfigured_index
        await asyncio.sleep(0.1)
        ring.network.cuts.add((right_leader.address, laggard.address))
        right.raft.campaign(pre=False)  # A new term's first entry is all that a frozen log takes.
        await ring.until(lambda: right.log.base.index > ring.replica(laggard, b"z").log.last.index)
        wholeness = []
        laggard.node.observers.reshaped.append(lambda _: wholeness.append(ring.replica(laggard, b"z").whole))
        ring.heal()
        await ring.until(lambda: wholeness)
        assert wholeness == [True] and ring.counters["frozen_replicas_skipped_ahead"] == 1
        left.leadership._reconfigured_index = awaited
        assert [item.key for item in await ring.check()] == keys


def test_a_merge_over_a_half_that_is_not_whole_serves_none_of_it():
    """Release 0.1 could leave a directory so."""

    @story()
    async def _(ring):
        keys, left_leader, right_leader, laggard = await frozen_on_a_laggard(ring)
        right = ring.replica(laggard, b"z")
        await ring.until(lambda: right.raft.stored_generation == right.raft.generation)
        ring.network.cuts.add((left_leader.address, laggard.address))
        ring.network.cuts.add((right_leader.address, laggard.address))
        await ring.until(lambda: ring.counters["merges"])
        ring.witness.durability.promised = False
        right.install(replace(right.known_state, whole=False))
        laggard.node.contents.items.overwrite(keys[-1], None)
        ring.heal()
        await ring.until(lambda: right.ended)
        assert await ring.get(laggard, keys[-1], stale=True) is not None
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["merges_of_a_half_that_is_not_whole"] == 1
