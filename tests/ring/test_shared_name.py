"""Nodes whose `--join` is one name that stands for all of them."""

import asyncio

import pytest

from kvstore.operations import Failure
from tests.story import Story, story


def start_three(ring):
    ring.shared_name, ring.founds_by_itself = "store:7400", False
    return [ring.add() for _ in range(3)]


def init(ring, machine):
    return ring.ask(machine, lambda node: node.membership.init())


@pytest.mark.parametrize("gap_s", [0, 0.0005, 0.003, 1])
def test_init_on_each_founds_one_cluster(gap_s):
    @story()
    async def _(ring):
        machines, inits = start_three(ring), []
        await asyncio.sleep(1)
        for machine in machines:
            inits.append(asyncio.ensure_future(init(ring, machine)))
            await asyncio.sleep(gap_s)
        answers = await asyncio.gather(*inits, return_exceptions=True)
        assert sum(isinstance(answer, str) for answer in answers) == 1
        assert len((await ring.settle())["nodes"]) == 3


@pytest.mark.parametrize("told", [slice(0, 3), slice(1, 3)], ids=["all", "those that it lacks"])
def test_init_at_once_founds_one_cluster_while_the_name_stands_for_one_node(told):
    @story()
    async def _(ring):
        machines = start_three(ring)
        ring.network.names["store:7400"] = [machines[0].address]
        await asyncio.sleep(1)
        answers = await asyncio.gather(*(init(ring, each) for each in machines[told]), return_exceptions=True)
        assert sum(isinstance(answer, str) for answer in answers) == 1
        ring.network.names["store:7400"] = [each.address for each in machines]
        assert len((await ring.settle())["nodes"]) == 3


def test_a_node_that_waits_says_why():
    @story()
    async def _(ring):
        first, *others = start_three(ring)
        await asyncio.sleep(1)
        with pytest.raises(Failure, match="no node at store:7400 has one either; run `kvstore init`"):
            await ring.get(first, b"k")
        for machine in others:
            ring.crash(machine)
        await asyncio.sleep(3)
        with pytest.raises(Failure, match="no node at store:7400 answers"):
            await ring.get(first, b"k")


@pytest.mark.parametrize("gap_s", [0, 20])
def test_all_return_at_new_addresses(gap_s):
    @story()
    async def _(ring):
        await init(ring, start_three(ring)[0])
        await ring.settle()
        await ring.load(20)
        for machine in ring.machines:
            ring.crash(machine)
        for machine in ring.machines:
            ring.restart(machine, ring.new_address())
            await asyncio.sleep(gap_s)
        assert len(await ring.check()) == 20
        assert await ring.fails(init(ring, ring.add())) == "condition_failed"


@pytest.mark.parametrize("gap_s", [0, 0.001, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_two_that_cannot_reach_each_other_do_not_both_found(seed, gap_s, monkeypatch):
    monkeypatch.setattr(Story, "seed", seed)

    @story()
    async def _(ring):
        one, other, third = start_three(ring)
        ring.network.cuts |= {(one.address, other.address), (other.address, one.address)}
        await asyncio.sleep(1)
        first = asyncio.ensure_future(init(ring, one))
        await asyncio.sleep(gap_s)
        answers = await asyncio.gather(first, init(ring, other), init(ring, third), return_exceptions=True)
        assert sum(isinstance(answer, str) for answer in answers) <= 1
        ring.heal()
        await asyncio.sleep(2)
        await asyncio.gather(init(ring, third), return_exceptions=True)
        assert len((await ring.settle())["nodes"]) == 3
