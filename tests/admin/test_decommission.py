"""Drains that race, are called off, or cannot finish."""

import asyncio

import pytest

from kvstore.operations import Failure
from tests.story import story


def drain(ring, machine, via=None, **options):
    return ring.ask(via or machine, lambda node: node.decommissioning.drain(machine.id, False, **options))


def cancel(ring, machine):
    return ring.ask(ring.running[0], lambda node: node.decommissioning.cancel(machine.id))


def leaving(ring):
    return [each for each in ring.machines if each.node.membership.identity.entry.leaving]


def test_of_two_that_ask_at_once_one_leaves_and_the_other_is_refused_unchanged():
    @story()
    async def _(ring):
        await ring.grow(4)
        await ring.load(50)
        answers = await asyncio.gather(*[drain(ring, m) for m in ring.machines[2:]], return_exceptions=True)
        [refusal] = [each for each in answers if isinstance(each, Failure)]
        assert "2 nodes would be left for 3 replicas" in refusal.message
        [leaver] = leaving(ring)
        await ring.settle()
        assert (await drain(ring, leaver))["done"]
        ring.remove(leaver)
        assert len(await ring.check()) == 50


@pytest.mark.parametrize("after_s", [0, 0.5, 20])
def test_a_cancelled_drain_stays_cancelled_through_a_restart(after_s):
    @story()
    async def _(ring):
        await ring.grow(4)
        await ring.load(50)
        await drain(ring, machine := ring.leader())
        await asyncio.sleep(after_s)
        await cancel(ring, machine)
        assert await ring.fails(drain(ring, machine, follows=True)) == "condition_failed"
        ring.restart(machine)
        assert len(await ring.check()) == 50 and not leaving(ring)


def test_status_says_why_a_drain_is_stuck():
    @story(replace_after_s=600)
    async def _(ring):
        await ring.grow(4)
        await ring.load(50)
        [spare] = [each for each in ring.machines if not ring.replica(each)]
        ring.slow_down(spare, 0.5)
        await drain(ring, machine := ring.followers()[0])
        ring.crash(spare)
        await asyncio.sleep(15)
        assert (await drain(ring, machine))["stuck"]
        assert f"The drain of {machine.address} is stuck" in " ".join((await ring.view())["notes"])
        await cancel(ring, machine)
        await asyncio.sleep(5)
        assert "drain" not in " ".join((await ring.view())["notes"])


def test_a_forced_drain_that_is_cancelled_evicts_nobody():
    @story(replace_after_s=600)
    async def _(ring):
        await ring.grow(3)
        machine = ring.followers()[0]
        await ring.ask(ring.leader(), lambda node: node.decommissioning.drain(machine.id, True))
        await cancel(ring, machine)
        ring.crash(machine)
        await asyncio.sleep(15)
        assert len(ring.replica(ring.leader()).descriptor.voters) == 3
