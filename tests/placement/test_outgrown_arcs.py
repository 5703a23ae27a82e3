"""A node whose arc is too large for its disk does not hold the ring up."""

import asyncio

import pytest

from kvstore.ring.position import Position
from tests.admin.test_recovery_in_a_change import STILL
from tests.admin.test_tokens_and_quotas import attempt
from tests.placement.test_reshaping import reshape, voter_counts
from tests.story import story

VALUE = b"v" * 2000
BALANCED = {"balance_min_bytes": 50_000, "chunk_bytes": 20_000}


async def outgrow_two_small_nodes(ring, weight=0.1, zones=("",) * 5):
    """Under five replicas, which are then taken back."""
    for zone in zones[:3]:
        ring.add(zone=zone)
        await asyncio.sleep(0.5)
    await ring.settle()
    await ring.load(150, value=VALUE)
    for zone in zones[3:]:
        ring.add(quota_bytes=1_000_000, weight=weight, zone=zone)
    await ring.settle()
    await asyncio.sleep(30)
    await reshape(ring, 5)
    await write(ring, b"%c-%d", 500, pause_s=0.01)
    await asyncio.sleep(20)
    await reshape(ring, 3)
    await asyncio.sleep(100)


async def write(ring, form, count, pause_s):
    results = []
    for number in range(count):
        results.append(await attempt(ring.put(ring.machines[0], form % (b"akz"[number % 3], number), VALUE)))
        await asyncio.sleep(pause_s)
    return results


@pytest.mark.slow
@pytest.mark.parametrize("zones", [("",) * 5, "abcab"], ids=["no zones", "zones"])
def test_a_count_that_small_disks_could_not_carry_can_be_taken_back(zones):
    @story(**BALANCED)
    async def _(ring):
        await outgrow_two_small_nodes(ring, zones=zones)
        await ring.settle()
        assert "storage_full" not in await write(ring, b"%c-%dx", 100, pause_s=0.2)


def test_a_spare_voter_goes_though_a_learner_has_no_room():
    @story(**STILL, chunk_bytes=20_000)
    async def _(ring):
        await outgrow_two_small_nodes(ring, weight=1)
        assert voter_counts(ring) == {3}


@pytest.mark.parametrize("zones", [("",) * 4, "abca"], ids=["no zones", "zones"])
def test_a_small_node_leaves_an_arc_that_it_has_no_room_for(zones):
    @story(**BALANCED)
    async def _(ring):
        for zone in zones[:3]:
            ring.add(zone=zone)
            await asyncio.sleep(0.5)
        await ring.settle()
        await ring.load(600, value=VALUE)
        small = ring.add(quota_bytes=1_000_000, weight=0.1, zone=zones[3])
        await ring.settle()
        segment = small.node.membership.ring.me.position.segment
        await ring.ask(small, lambda node: node.membership.rename(Position(segment, b"\0")))
        await ring.until(lambda: small.node.replicas.refusals.size())
        view = await ring.view()
        assert any(f"no room for a copy on {small.address}" in note for note in view["notes"])
        await ring.settle()
