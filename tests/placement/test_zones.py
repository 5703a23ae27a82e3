"""The copies of a key lie in different zones, as far as there are zones."""

import asyncio
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from kvstore.keys import Span
from kvstore.placement.moves import Mover
from kvstore.placement.target import target_for
from kvstore.placement.zones import new_positions, safety, zone_of
from kvstore.ring.position import Position, RingEntry
from kvstore_sim.violation import Violation
from tests.story import story

KEYS = [b"", b"b", b"d", b"f"]
NODES = st.tuples(
    st.sampled_from(["", *"aabbcde"]),
    st.integers(0, 4),
    st.sampled_from(KEYS),
    st.sampled_from([1, 1, 2, 0.5]),
)


@given(st.lists(NODES, min_size=1, max_size=14), st.integers(1, 5), st.randoms())
def test_nodes_that_obey_in_any_order_come_to_rest_as_safely_as_can_be(described, segments, random):
    nodes = {
        RingEntry(f"n{number}", "", Position(segment % segments, key), 0, zone=zone): weight
        for number, (zone, segment, key, weight) in enumerate(described)
    }
    for round in range(40):
        if not (moves := new_positions(nodes, segments)):
            break
        obeyed = {node: at for node, at in moves.items() if round > 2 or random.random() < 0.6}
        nodes = {replace(node, position=obeyed.get(node, node.position)): nodes[node] for node in nodes}
    assert round < 7
    zones = {node.id: zone_of(node) for node in nodes}
    for key in KEYS:
        voters = target_for(Span(key), nodes, segments).voters
        assert safety([zones[each.id] for each in voters], segments) == safety(zones.values(), segments)


async def zoned(ring, zones):
    ring.zones = [""]
    for zone in zones:
        ring.add(zone=zone.strip())
        await asyncio.sleep(0.5)
    await ring.settle()
    keys = await ring.load(300)
    await asyncio.sleep(15)
    await ring.check()
    return keys


def spreads(ring):
    """For each slice, how many voters each zone has."""
    zones = {machine.id: machine.settings.zone for machine in ring.machines}
    slices = {replica.descriptor for machine in ring.running for replica in machine.node.replicas}
    return {tuple(sorted(Counter(zones[voter.id] for voter in each.voters).values())) for each in slices}


@pytest.mark.slow
@pytest.mark.parametrize("zone", "abc")
def test_any_whole_zone_may_die_is_made_up_for_and_gets_its_copies_back(zone):
    @story(balance_min_bytes=100, balance_every_s=1, replace_after_s=10)
    async def _(ring):
        keys = await zoned(ring, "aaabbcc")
        assert spreads(ring) == {(1, 1, 1)}
        for machine in (away := [each for each in ring.machines if each.settings.zone == zone]):
            ring.crash(machine, silently=True)
        writes = [ring.put(ring.random.choice(ring.running), key, b"", request_id=key) for key in keys[::10]]
        assert (await ring.timed(asyncio.gather(*writes)))[1] < 3
        await ring.check()
        assert spreads(ring) == {(1, 2)}
        for machine in away:
            ring.restart(machine)
        await asyncio.sleep(1)
        assert len(await ring.check()) == 300 and spreads(ring) == {(1, 1, 1)}


def test_a_zone_that_restarts_in_time_moves_nothing():
    @story(balance_min_bytes=100, balance_every_s=1, replace_after_s=20)
    async def _(ring):
        await zoned(ring, "aabbcc")
        before = ring.counters.copy()
        for machine in ring.machines[2:4]:
            ring.crash(machine)
        await asyncio.sleep(15)
        for machine in ring.machines[2:4]:
            ring.restart(machine)
        await asyncio.sleep(10)
        assert not (ring.counters - before).keys() & {"moves_for_zones", "member_changes", "renames"}


def test_zones_are_given_to_a_running_cluster_a_node_at_a_time():
    @story(balance_min_bytes=100, balance_every_s=1)
    async def _(ring):
        await zoned(ring, "      ")
        by_rank = sorted(ring.machines, key=lambda machine: machine.node.membership.ring.me.rank)
        for machine, zone in zip(by_rank, "abcabc", strict=True):
            ring.restart(machine, zone=zone)
            await asyncio.sleep(1)
            await ring.settle()
        assert len(await ring.check()) == 300 and spreads(ring) == {(1, 1, 1)}
        assert Counter(node["zone"] for node in (await ring.view())["nodes"]) == dict.fromkeys("abc", 2)


@pytest.mark.parametrize("guarded", [True, False])
def test_no_move_makes_a_slice_less_safe_and_the_simulator_would_notice(guarded, monkeypatch):
    async def scenario(ring):
        await zoned(ring, "aabbcc")
        if not guarded:
            monkeypatch.setattr(Mover, "lowers_safety", lambda *_: False)
        monkeypatch.setattr("kvstore.admin.census.new_positions", lambda *_: {})
        stray, host = ring.machines[1], ring.machines[2]
        position = Position(host.node.membership.ring.me.position.segment, b"k0290")
        await ring.ask(stray, lambda node: node.membership.rename(position))
        await asyncio.sleep(20)
        assert spreads(ring) == {(1, 1, 1)}

    if guarded:
        story(balance_min_bytes=1 << 30)(scenario)
    else:
        with pytest.raises(Violation, match="has moved from zones"):
            story(balance_min_bytes=1 << 30)(scenario)


def test_the_last_node_of_a_zone_can_be_decommissioned():
    @story()
    async def _(ring):
        await zoned(ring, "aabbc")
        last = ring.machines[-1]
        async with asyncio.timeout(60):
            while not (await ring.ask(last, lambda node: node.decommissioning.drain(last.id, False)))["done"]:
                await asyncio.sleep(1)
        ring.remove(last)
        assert len(await ring.check()) == 300 and spreads(ring) == {(1, 2)}
