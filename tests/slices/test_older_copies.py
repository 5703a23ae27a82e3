"""Copies as release 0.2 makes them, which a cluster does until its upgrade is finished."""

import asyncio

import pytest

from kvstore.release import PREVIOUS_PROTOCOL
from kvstore.slices.older import copy_sender
from tests.slices.test_copies import change_descriptor, cut_off, pause, restart
from tests.story import Story, story


@pytest.fixture(autouse=True)
def _older_release(monkeypatch):
    monkeypatch.setattr(Story, "defaults", {"protocol": PREVIOUS_PROTOCOL, "memory_s": 1})


@pytest.mark.parametrize("interrupt", [pause, cut_off, restart, change_descriptor])
@pytest.mark.parametrize("streams", [False, True])
def test_a_copy_resumes(interrupt, streams):
    @story(chunk_rows=4, log_bytes=0, balance_min_bytes=1 << 40)
    async def _(ring):
        ring.network.streams = streams
        await ring.grow(3)
        ring.crash(behind := ring.followers()[0])
        keys = await ring.load(1000, ring.leader())
        await asyncio.sleep(3)
        ring.slow_down(behind, 0.1)
        ring.restart(behind)
        await ring.until(lambda: not ring.replica(behind).whole)
        before, interruptions = ring.counters["snapshot_bytes_sent"], 0
        while await asyncio.sleep(5) or not ring.replica(behind).whole:
            interruptions += 1
            assert interruptions < 10
            await ring.put(ring.leader(), keys[interruptions], b"changed behind the copy")
            await interrupt(ring, behind)
        assert interruptions >= 3
        assert interrupt is not cut_off or ring.counters["copies_resumed"]
        assert ring.counters["snapshot_bytes_sent"] - before < 1.1 * len(keys) * (5 + 16 + 20)
        assert [item.key for item in await ring.check()] == keys


def test_a_new_nodes_copy_outlives_its_silence():
    @story(chunk_rows=4)
    async def _(ring):
        await ring.grow(2)
        keys = await ring.load(400)
        await asyncio.sleep(3)
        ring.slow_down(learner := ring.add(), 0.1)
        await ring.until(lambda: ring.replica(learner))
        before = ring.counters["snapshot_bytes_sent"]
        await asyncio.sleep(5)
        await cut_off(ring, learner)
        assert [item.key for item in await ring.check()] == keys
        sent = ring.counters["snapshot_bytes_sent"] - before
        assert sent < 1.1 * len(keys) * (5 + 16 + 20), "rows were copied twice"


def test_a_copy_goes_on_with_the_left_half_when_its_slice_splits():
    @story(chunk_rows=4, log_bytes=0, balance_min_bytes=1 << 40)
    async def _(ring):
        await ring.grow(3)
        behind, mover = ring.followers()
        ring.crash(behind)
        keys = await ring.load(400, ring.leader())
        await asyncio.sleep(3)
        ring.slow_down(behind, 0.1)
        ring.restart(behind)
        await ring.until(lambda: not ring.replica(behind).whole)
        before = ring.counters["snapshot_bytes_sent"]
        await ring.move(mover, keys[300])
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["copies_narrowed"] == 1
        assert ring.counters["snapshot_bytes_sent"] - before < 1.1 * len(keys) * (5 + 16 + 20)


def test_a_disk_that_hangs_during_its_copy_does_not_hold_writes_up(monkeypatch):
    monkeypatch.setattr(copy_sender, "_MAX_CHANGED_KEYS", 50)

    @story(chunk_rows=4, log_bytes=0, balance_min_bytes=1 << 40)
    async def _(ring):
        await ring.grow(3)
        leader, behind = ring.leader(), ring.followers()[0]
        ring.crash(behind)
        await ring.load(400, leader)
        await asyncio.sleep(3)
        ring.slow_down(behind, 0.05)
        ring.restart(behind)
        await ring.until(lambda: behind.node.contents.items.table.get(b"k0100"))
        await ring.load(100, leader)
        await ring.until(lambda: ring.replica(leader).leadership.writes_throttled)
        ring.slow_down(behind, 1e6)
        await asyncio.sleep(5)
        assert (await ring.timed(ring.put(leader, b"k", b"v")))[1] < 0.1
