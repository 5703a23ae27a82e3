"""Rows that a disk has lost, where that meets copies, mending and other slices."""

import asyncio

import pytest

from kvstore.operations import view_at
from kvstore.records import value_of
from kvstore.slices.replica_states import Event
from tests.slices.test_copies import KEYS, SLOW, VALUE
from tests.slices.test_damage import verify
from tests.story import has_copied, story
from tests.transactions.stories import three_slices

CALM = {"balance_min_bytes": 1 << 40, "balance_min_rate": 1e9, "log_bytes": 0, "replace_after_s": 1e6}


async def two_puts(ring, loser):
    """The row that the first left on the loser's disk, and the second's version."""
    await ring.put(ring.leader(), b"a", b"first")
    await asyncio.sleep(1)
    first = loser.disk.tables["items"][b"a"]
    version = (await ring.put(ring.leader(), b"a", b"second")).version
    await asyncio.sleep(1)
    ring.witness.durability.paused = True
    return first, version


async def all_have_the_second(ring, version):
    for job in ("once", "again"):
        assert not (await verify(ring, job))["problems"]
        await ring.settle()
    read = [
        await ring.ask(each, lambda node: node.database.get(b"a", view=view_at(version)))
        for each in ring.machines
    ]
    assert [item and item.value for item in read] == [b"second"] * 3
    stored = [each.node.contents.past.record_at(b"a", version, 0) for each in ring.machines]
    assert [record and value_of(record) for record in stored] == [b"second"] * 3


@pytest.mark.parametrize("loss", ["outdated", "missing"])
def test_a_lost_write_does_not_spread_by_a_copy_of_the_past(loss):
    @story(**SLOW, defer_s=0.1)
    async def _(ring):
        await ring.grow(3)
        leader, (member, follower) = ring.leader(), ring.followers()
        await ring.load(KEYS, value=VALUE)
        first, version = await two_puts(ring, follower)
        member.disk.tables["items"].clear()
        ring.replica(member).note(Event.FOUND_UNSOUND)
        await ring.until(lambda: has_copied(ring.replica(member), b"k0100"))
        if loss == "outdated":
            follower.disk.tables["items"][b"a"] = first
        else:
            del follower.disk.tables["items"][b"a"]
        await ring.put(leader, b"a", b"third")
        await ring.until(lambda: ring.replica(member).whole)
        await all_have_the_second(ring, version)


def test_a_lost_write_does_not_spread_by_mending_the_past():
    @story(**SLOW, defer_s=0.1)
    async def _(ring):
        await ring.grow(3)
        leader, member = ring.leader(), ring.followers()[0]
        leader.disk.tables["items"][b"a"], version = await two_puts(ring, leader)
        await ring.put(leader, b"a", b"third")
        await asyncio.sleep(1)
        rows = member.disk.tables["past"]
        row = min(rows)
        rows[row] = rows[row][:-1] + bytes([rows[row][-1] ^ 1])
        member.node._scrubber.hurry()
        await asyncio.sleep(5)
        await all_have_the_second(ring, version)


def test_a_lost_row_of_the_index_does_not_tie_a_slice_to_one_that_has_no_majority():
    @story(**CALM, chunk_rows=16)
    async def _(ring):
        await three_slices(ring, 2)
        await ring.load(60, stem=b"a")
        await ring.put(ring.running[0], b"\xf0", b"x")
        await asyncio.sleep(3)
        one, two, _, four, five = ring.machines
        assert ring.holders(b"k") == [one, two, five] and ring.holders(b"\xf0") == [one, four, five]
        ring.witness.durability.paused = True
        ring.crash(four)
        ring.crash(five)
        await asyncio.sleep(10)
        await ring.put(two, b"k", b"x")
        one.disk.tables["changes"].popitem(3)  # Of a key that begins with `a`.
        one.node._scrubber.hurry()
        await asyncio.sleep(120)
        await ring.put(two, b"k", b"y")


def test_slices_that_each_have_two_sound_replicas_outlive_lost_rows_of_the_index():
    @story(**CALM)
    async def _(ring):
        await three_slices(ring)
        for key in (b"a", b"k", b"z"):
            await ring.put(ring.running[0], key, b"x")
        await asyncio.sleep(3)
        ring.witness.durability.paused = True
        for machine, row in zip(ring.machines, list(ring.machines[0].disk.tables["changes"]), strict=True):
            del machine.disk.tables["changes"][row]
            machine.node._scrubber.hurry()
        await asyncio.sleep(120)
        assert await ring.get(ring.running[0], b"a") == b"x"
        await ring.check()
