"""Damage to what snapshots and transactions keep never gives a wrong answer, and stops no slice for good."""

import asyncio

import pytest

from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.store.audit import audit
from kvstore.transactions.participant import Participant
from tests.slices.test_damage import OF_TRANSACTIONS, flip, verify
from tests.story import story
from tests.transactions.stories import contents_of, puts, three_slices, transact
from tests.transactions.test_snapshots import take


def story_with(table, **settings):
    """Only the previous release's rules save records for snapshots."""
    return story(**settings, protocol=PREVIOUS_PROTOCOL if table == "saved" else PROTOCOL)


async def alone_with_a_snapshot(ring):
    await ring.grow(1)
    node = ring.running[0]
    for key in (b"j", b"k"):
        await ring.put(node, key, b"then")
    snapshot = await take(ring, ttl_s=3600)
    await ring.put(node, b"k", b"now")
    await asyncio.sleep(3)
    ring.witness.durability.paused = True
    return node, snapshot


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("table", [*OF_TRANSACTIONS, "past"])
def test_damage_is_mended_from_another_replica_while_a_commit_is_unfinished(table, stopped, monkeypatch):
    @story_with(table, check_every_s=5, check_step_s=0.01)
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *puts(b"then", b"a", b"z"))
        snapshot, finish = await take(ring, ttl_s=3600), Participant._finish

        async def late(participant, request):
            while Participant._finish is late:
                await asyncio.sleep(0.5)
            return await finish(participant, request)

        monkeypatch.setattr(Participant, "_finish", late)
        await transact(ring, *puts(b"now", b"a", b"z"))
        await asyncio.sleep(3)
        ring.witness.durability.paused, victim = True, ring.leader(b"z")
        flip(victim, max(victim.disk.tables[table]), table)
        if stopped:
            ring.restart(victim)
        await asyncio.sleep(20)
        assert ring.counters["damaged_records_mended"] and not audit(victim.disk).damaged
        monkeypatch.undo()
        await asyncio.sleep(3)
        assert await ring.get(victim, b"z") == b"now"
        assert await contents_of(ring, snapshot) == {b"a": b"then", b"z": b"then"}


@pytest.mark.parametrize("table", ["saved", "past", "pins"])
def test_with_no_other_replica_a_damaged_snapshot_is_dropped_and_the_keys_are_served(table):
    @story_with(table)
    async def _(ring):
        node, snapshot = await alone_with_a_snapshot(ring)
        flip(node, max(node.disk.tables[table]), table)
        ring.restart(node)
        await asyncio.sleep(3)
        await ring.put(node, b"j", b"later")
        await ring.put(node, b"k", b"later")
        assert await ring.fails(contents_of(ring, snapshot)) == "snapshot_gone"
        assert await ring.keys() == [b"j", b"k"]


@pytest.mark.parametrize("table", ["saved", "past", "items"])
def test_a_pin_that_damage_hides_does_not_outlive_its_records(table):
    @story_with(table)
    async def _(ring):
        node, snapshot = await alone_with_a_snapshot(ring)
        other = await take(ring, ttl_s=3600)
        await asyncio.sleep(3)
        flip(node, min(node.disk.tables[table]), table)
        flip(node, next(row for row in node.disk.tables["pins"] if row.endswith(other.name)), "pins")
        ring.restart(node)
        await asyncio.sleep(3)
        await verify(ring, discard=True)
        assert await ring.fails(contents_of(ring, snapshot)) == "snapshot_gone"
