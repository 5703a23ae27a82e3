"""Changing the count of replicas and the overlay of a running cluster."""

import asyncio
from dataclasses import replace

import pytest

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.keys import Span
from kvstore.operations import Failure
from kvstore.placement.moves import Mover
from kvstore_sim.violation import Violation
from tests.placement.test_zones import spreads, zoned
from tests.slices.test_damage import flip, lose_row
from tests.story import story


async def reshape(ring, replicas=0, overlay=""):
    if replicas:
        ring.replica_counts.add(replicas)
    wish = Wish(ClusterSettings(replicas=replicas, overlay=overlay))
    await ring.ask(ring.running[0], lambda node: node.configuring.change(wish))
    ring.settings = replace(ring.settings, replicas=replicas or ring.settings.replicas)


def voter_counts(ring):
    return {len(replica.descriptor.voters) for each in ring.running for replica in each.node.replicas}


async def keep_writing(ring):
    for number in range(10**6):
        await ring.put(ring.running[number % len(ring.running)], b"k%04d" % (number * 37 % 300), b"w" * 20)
        await asyncio.sleep(0.1)


def test_eight_nodes_go_to_five_replicas_survive_the_loss_of_two_and_go_back():
    @story(balance_min_bytes=100, balance_every_s=2, replace_after_s=600)
    async def _(ring):
        await zoned(ring, " " * 8)
        writing = asyncio.create_task(keep_writing(ring))
        await reshape(ring, 5)
        view = await ring.view()
        assert not view["settled"] and "The settings ask for 5 replicas" in " ".join(view["notes"])
        assert (await ring.settle())["replicas"] == 5 and voter_counts(ring) == {5}
        assert not writing.done() and writing.cancel()
        lost = ring.holders()[:2]
        for machine in lost:
            ring.crash(machine)
        await asyncio.sleep(5)
        assert len(await ring.keys()) == 300
        await ring.load(300)
        for machine in lost:
            ring.restart(machine)
        await ring.settle()
        writing = asyncio.create_task(keep_writing(ring))
        await reshape(ring, 3)
        view = await ring.settle()
        assert not writing.done() and writing.cancel()
        assert len(await ring.check()) == 300 and not view["notes"]
        assert {each.node.membership.ring.me.position.segment for each in ring.running} == {0, 1, 2}


@pytest.mark.parametrize("after_s", [0.01, 1, 3, 6])
def test_a_change_can_be_taken_back_half_way(after_s):
    @story()
    async def _(ring):
        await zoned(ring, " " * 6)
        await reshape(ring, 5)
        await asyncio.sleep(after_s)
        await reshape(ring, 3)
        assert len(await ring.check()) == 300


def test_zones_hold_at_each_count():
    @story()
    async def _(ring):
        await zoned(ring, "aabbcc")
        for count, spread in ((5, (1, 2, 2)), (3, (1, 1, 1))):
            await reshape(ring, count)
            await ring.check()
            assert spreads(ring) == {spread}


def test_a_node_that_was_away_and_a_new_one_take_up_the_count():
    @story(replace_after_s=600)
    async def _(ring):
        await zoned(ring, " " * 6)
        ring.crash(away := ring.machines[-1])
        await asyncio.sleep(5)
        await reshape(ring, 5)
        await asyncio.sleep(20)
        ring.restart(away)
        ring.add(replicas=3)
        await ring.check()
        assert {each.node.membership.segments for each in ring.machines} == {5}


@pytest.mark.parametrize("odd", range(3))
@pytest.mark.parametrize(("count", "harm"), [(1, "one damaged"), (2, "one sound"), (1, "one lost a row")])
def test_fewer_replicas_do_not_drop_the_last_good_row(count, harm, odd):
    @story()
    async def _(ring):
        await ring.grow(3)
        await ring.load(30)
        await asyncio.sleep(3)
        for place, machine in enumerate(ring.machines):
            if (place == odd) != (harm == "one sound"):
                ring.witness.durability.damaged.append(machine.id)
                lose_row(machine, b"k0007", True) if harm == "one lost a row" else flip(machine, b"k0007")
        await reshape(ring, count)
        await ring.settle()
        assert len(await ring.keys()) == 30


def test_a_lower_count_can_be_taken_back_while_a_node_is_down():
    @story(replicas=5, replace_after_s=600)
    async def _(ring):
        await ring.grow(5)
        ring.crash(ring.followers()[0])
        await asyncio.sleep(3)
        await reshape(ring, 1)
        await reshape(ring, 5)
        assert (await ring.view())["replicas"] == 5


def test_one_cut_link_does_not_stand_in_the_way_of_a_higher_count():
    @story()
    async def _(ring):
        await zoned(ring, " " * 6)
        one, other = ring.leader(b"").address, ring.machines[-1].address
        ring.network.cuts |= {(one, other), (other, one)}
        await asyncio.sleep(5)
        await reshape(ring, 5)
        ring.heal()
        assert len(await ring.check()) == 300


def test_a_count_that_the_nodes_cannot_carry_is_refused_with_the_cause():
    @story(quota_bytes=2_000_000)
    async def _(ring):
        await ring.grow(3)
        await ring.load(100, value=b"v" * 3000)
        with pytest.raises(Failure, match="5 replicas need as many nodes, and 3 are up"):
            await reshape(ring, 5)
        for _ in range(2):
            ring.add(quota_bytes=100_000)
        await asyncio.sleep(5)
        with pytest.raises(Failure, match="have room for"):
            await reshape(ring, 5)
        assert (await ring.view())["replicas"] == 3


def test_the_simulator_would_notice_a_slice_with_too_few_voters(monkeypatch):
    async def drop_a_follower(self, target, entries):
        voters = self._replica.descriptor.voters
        return await self._set_members(tuple(each for each in voters if each.id == self._replica.raft.me))

    async def scenario(ring):
        await ring.grow(2)
        ring.replica_counts.add(5)
        monkeypatch.setattr(Mover, "step", drop_a_follower)
        await asyncio.sleep(10)

    with pytest.raises(Violation, match="has gone down to 1 voters"):
        story()(scenario)


def test_the_overlay_is_switched_both_ways_while_no_key_moves_and_a_watch_goes_on():
    @story(balance_min_bytes=100, balance_every_s=1)
    async def _(ring):
        await zoned(ring, " " * 8)
        await ring.come_to_rest()
        await ring.settle()
        via = ring.machines[-1]
        before = {replica.descriptor for each in ring.running for replica in each.node.replicas}
        stream = via.node.database.watch(Span(), None, initial=False)
        await ring.ask(via, lambda node: anext(stream))
        for name in ("can", "chord"):
            await reshape(ring, overlay=name)
            assert name in " ".join((await ring.view())["notes"])
            await ring.put(via, b"k0100", name.encode().ljust(20))
            await ring.settle()
            assert {each.node.membership.ring.overlays.name for each in ring.running} == {name}
            changes = []
            while not changes:
                changes, _ = await ring.ask(via, lambda node: anext(stream))
            assert [change.value.strip() for change in changes] == [name.encode()]
            assert (await ring.ask(via, lambda node: node.database.count(Span())))[0] == 300
        assert before == {replica.descriptor for each in ring.running for replica in each.node.replicas}
