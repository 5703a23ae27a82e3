"""A copy that missed its slice's moves is kept for a recovery, but never outranks a newer one."""

import asyncio

import pytest

from kvstore.admin.recovery import Order
from kvstore.placement.moves import Pause
from kvstore.placement.steering import Steering
from kvstore.slices.commands import SetMembers, Split
from tests.admin.test_recovery import recover
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.story import story

LEFT, MIDDLE, RIGHT = b"k0000", b"k0010", b"k0015"
LONGER_THAN_PATIENCE_S = 90


@pytest.fixture
def scripted(monkeypatch):
    """Grows a ring whose leaders then move nothing by themselves. Gives a slice's voters, and the rest."""

    async def only_announce(steering, term):
        await steering._survey(term)
        return Pause.CONTENT

    async def grow(ring, nodes):
        await ring.grow(nodes)
        await ring.load(20)
        await ring.settle()
        monkeypatch.setattr(Steering, "_look_and_step", only_announce)
        await asyncio.sleep(1)
        voters = [ring.leader(), *ring.followers()]
        return voters, [machine for machine in ring.machines if machine not in voters]

    return grow


def propose(ring, key, add=None, drop=None, learner=None):
    leading = ring.replica(ring.leader(key), key)
    voters = [peer for peer in leading.descriptor.voters if not (drop and peer.id == drop.id)]
    voters += [add.node.peers.me] if add else []
    learners = (learner.node.peers.me,) if learner else ()
    leading.propose(SetMembers(leading.descriptor.generation, tuple(voters), learners))


async def change(ring, key, **members):
    propose(ring, key, **members)
    await asyncio.sleep(1.5)


async def replace(ring, key, old, new):
    await change(ring, key, learner=new)
    await change(ring, key, add=new)
    if old is ring.leader(key):
        ring.replica(old, key).leadership.hand_over()
        await asyncio.sleep(2)
    await change(ring, key, drop=old)


async def split_without(ring, machine):
    ring.crash(machine)
    leading = ring.replica(ring.leader())
    leading.propose(Split(leading.descriptor.generation, MIDDLE, 77))
    await asyncio.sleep(2)


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [False, True])
def test_a_copy_from_before_a_split_spares_the_living_half_though_cut_off(scripted, restarts):
    @story(**STILL)
    async def _(ring):
        (a, b, old), (c, d, e, f) = await scripted(ring, 7)
        await split_without(ring, old)
        await replace(ring, LEFT, old, c)
        for gone, new in ((old, d), (b, e), (a, f)):
            await replace(ring, RIGHT, gone, new)
        await start_with(ring, old, lose(ring, a, b, c))
        await asyncio.sleep(LONGER_THAN_PATIENCE_S)
        await ring.put(d, RIGHT, b"after the disaster")
        ring.isolate(old)
        if restarts:
            ring.restart(old)
        await asyncio.sleep(LONGER_THAN_PATIENCE_S)
        ring.heal()
        await asyncio.sleep(20)
        assert await ring.get(d, RIGHT) == b"after the disaster"
        whole = ring.replica(old, LEFT).descriptor.span
        await recover(ring, old, Order(old.node.recovery.order.lost, (whole,)))
        await asyncio.sleep(20)
        assert [await ring.get(d, key) for key in (LEFT, RIGHT)] == [b"v" * 20, b"after the disaster"]


def test_an_outdated_copy_waits_for_a_node_that_it_never_knew_to_be_a_member(scripted):
    @story(**STILL)
    async def _(ring):
        (a, b, old), (c, newest, bystander) = await scripted(ring, 6)
        ring.crash(old)
        await replace(ring, LEFT, old, c)
        await ring.get(bystander, LEFT)
        ring.isolate(bystander)
        await replace(ring, LEFT, b, newest)
        await ring.put(newest, LEFT, b"newer")
        await asyncio.sleep(1)
        ring.crash(newest)
        order = lose(ring, a, b, c)
        ring.heal()
        await start_with(ring, old, order)
        await asyncio.sleep(LONGER_THAN_PATIENCE_S)
        await start_with(ring, newest, order)
        await asyncio.sleep(20)
        assert await ring.get(newest, LEFT) == b"newer"


def test_an_order_to_refound_an_outdated_copy_names_the_better_one(scripted, caplog):
    @story(**STILL)
    async def _(ring):
        (a, b, old), (c, learner, bystander) = await scripted(ring, 6)
        span = ring.replica(a).descriptor.span
        ring.crash(old)
        await replace(ring, LEFT, old, c)
        await change(ring, LEFT, learner=learner)
        await ring.put(a, LEFT, b"newer")
        await ring.get(bystander, LEFT)
        await asyncio.sleep(1)
        refound = Order(lose(ring, a, b, c).lost, (span,))
        await start_with(ring, old, refound)
        await asyncio.sleep(20)
        assert f"{learner.address} has a better copy" in caplog.text
        await recover(ring, learner, refound)
        await asyncio.sleep(20)
        assert await ring.get(bystander, LEFT) == b"newer"


def test_a_learner_whose_promotion_the_survivor_had_only_logged_can_come_late(scripted):
    @story(**STILL)
    async def _(ring):
        (leader, other, survivor), (learner,) = await scripted(ring, 4)
        await change(ring, LEFT, learner=learner)
        propose(ring, LEFT, add=learner)
        await ring.until(lambda: ring.replica(survivor).log.last == ring.replica(leader).log.last)
        ring.isolate(survivor)
        await asyncio.sleep(0.3)
        ring.crash(survivor)
        ring.heal()
        await ring.put(leader, LEFT, b"undone")
        await asyncio.sleep(3)
        ring.crash(learner)
        order = lose(ring, leader, other)
        await start_with(ring, survivor, order)
        await asyncio.sleep(LONGER_THAN_PATIENCE_S)
        await start_with(ring, learner, order)
        await asyncio.sleep(20)
        assert [await ring.get(machine, LEFT) for machine in (survivor, learner)] == [b"v" * 20] * 2
