"""Levels. Here a node that speaks only the older protocol stands in for the previous release."""

import asyncio

import pytest

from kvstore.damage import Damaged
from kvstore.keys import Span
from kvstore.release import PREVIOUS_PROTOCOL, PREVIOUS_VERSION, PROTOCOL, VERSION
from kvstore.ring.position import Position
from kvstore_storage import FORMAT, PREVIOUS_FORMAT
from tests.story import story


def formats(ring):
    return {machine.disk.format for machine in ring.machines}


def levels(view):
    return {each["level"] for each in view["slices"]}


async def upgrade(ring, machines, protocol=PROTOCOL):
    for machine in machines:
        ring.restart(machine, protocol=protocol)
        await ring.settle()
    await asyncio.sleep(5)
    return await ring.view()


def test_a_new_cluster_starts_at_the_newest_level():
    @story()
    async def _(ring):
        view = await ring.grow(4)
        assert (view["upgrade"], levels(view), formats(ring)) == (None, {PROTOCOL}, {FORMAT})
        assert ring.counters["levels_raised"] == 0


def test_nodes_can_go_back_until_the_last_is_upgraded():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(5)
        keys = await ring.load(50)
        *most, last = ring.machines
        view = await upgrade(ring, most)
        waiting_for = [last.node.peers.me.id]
        assert view["upgrade"] == {"version": VERSION, "waiting_for": waiting_for, "reversible": True}
        assert sorted((node["version"], node["protocol"]) for node in view["nodes"]) == [
            (PREVIOUS_VERSION, PREVIOUS_PROTOCOL),
            *[(VERSION, PROTOCOL)] * 4,
        ]
        assert (levels(view), formats(ring)) == ({PREVIOUS_PROTOCOL}, {PREVIOUS_FORMAT})
        assert (await upgrade(ring, most, PREVIOUS_PROTOCOL))["upgrade"] is None

        view = await upgrade(ring, ring.machines)
        assert (view["upgrade"], levels(view), formats(ring)) == (None, {PROTOCOL}, {FORMAT})
        assert [item.key for item in await ring.check()] == keys


def test_a_member_that_is_down_holds_the_upgrade_up_until_it_is_replaced():
    @story(protocol=PREVIOUS_PROTOCOL, replace_after_s=30)
    async def _(ring):
        await ring.grow(4)
        *most, last = ring.machines
        await upgrade(ring, most)
        ring.crash(last)
        await asyncio.sleep(25)
        assert (await ring.view())["upgrade"]["waiting_for"] == [last.node.peers.me.id]
        assert formats(ring) == {PREVIOUS_FORMAT}
        await asyncio.sleep(20)
        assert (await ring.view())["upgrade"] is None

        ring.restart(last)
        assert await ring.fails(ring.put(last, b"k", b"refused")) == "unavailable"
        await upgrade(ring, [last])
        assert formats(ring) == {FORMAT} and await ring.check() == []


@pytest.mark.slow
@pytest.mark.parametrize("delay_s", [0, 0.001, 0.003, 0.01, 0.5, 1.0])
def test_a_power_cut_as_the_upgrade_finishes_leaves_nothing_new_in_an_unmarked_directory(delay_s):
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(5)
        keys = await ring.load(50)
        for machine in ring.machines:
            ring.restart(machine, protocol=PROTOCOL)
        await ring.until(lambda: ring.counters["upgrades_finished"])
        await asyncio.sleep(delay_s)
        for machine in ring.machines:
            ring.crash(machine, silently=True)
        for machine in ring.machines:
            ring.restart(machine)  # The witness looks into each directory as it is opened.
        await asyncio.sleep(10)
        assert [item.key for item in await ring.check()] == keys
        assert levels(await ring.view()) == {PROTOCOL}


def test_slices_of_different_levels_do_not_merge():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(3)
        mover = ring.followers()[0]
        home = mover.node.membership.ring.me.position
        await ring.ask(mover, lambda node: node.membership.rename(Position(home.segment, b"m")))
        await upgrade(ring, ring.machines[:-1])
        ring.restart(ring.machines[-1], protocol=PROTOCOL)
        await ring.until(lambda: ring.counters["upgrades_finished"])
        left = ring.replica(ring.leader(b"a"), b"a")
        left.leadership._reconfigured_index = 1 << 40  # The left slice cannot raise its level.
        await ring.ask(mover, lambda node: node.membership.rename(home))
        await asyncio.sleep(10)
        assert [each["level"] for each in (await ring.view())["slices"]] == [PREVIOUS_PROTOCOL, PROTOCOL]
        assert ring.counters["freezes"] == 0
        ring.restart(ring.leader(b"a"))
        assert [each["level"] for each in (await ring.settle())["slices"]] == [PROTOCOL]


def test_a_lost_write_is_noticed_from_the_end_of_an_upgrade_on():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(20)
        await upgrade(ring, ring.machines)
        victim = ring.followers()[0]
        del victim.disk.tables["items"][keys[7]]
        with pytest.raises(Damaged):
            victim.node.contents.items.check(Span())
