"""The events of a node that goes down and comes back, and its last position."""

import asyncio

from tests.story import story


async def watched(ring, nodes):
    """A server starts the watch, so a story has to."""
    view = await ring.grow(nodes)
    for machine in ring.running:
        await ring.ask(machine, start_watching)
    await asyncio.sleep(2)
    return view


async def start_watching(node):
    node.host.spawn(node.absences.watch())


async def activity(ring, machine):
    return (await ring.ask(machine, lambda node: node.admin.cluster(True)))["activity"]


async def told(ring, machine):
    events = (await activity(ring, machine))["events"]
    return [(event["kind"], event["text"].split()[0]) for event in events if event["kind"] in ("down", "up")]


def test_a_node_that_goes_and_comes_is_told_of_once_each_time():
    @story()
    async def scenario(ring):
        await watched(ring, 3)
        witness, victim = ring.running[0], ring.running[1]
        for _ in range(2):
            ring.crash(victim)
            await asyncio.sleep(15)
            ring.restart(victim)
            await ring.settle()
            await asyncio.sleep(15)
        assert await told(ring, witness) == [("up", victim.address), ("down", victim.address)] * 2
        assert (await activity(ring, witness))["last_positions"] == []


def test_the_last_survivor_knows_where_the_others_stood():
    @story()
    async def scenario(ring):
        positions = {node["id"]: node["position"] for node in (await watched(ring, 3))["nodes"]}
        survivor, *victims = ring.running
        del positions[survivor.id]
        for victim in victims:
            ring.crash(victim)
        await asyncio.sleep(120)
        found = (await activity(ring, survivor))["last_positions"]
        assert {each["node"]: each["position"] for each in found} == positions
        assert sorted(await told(ring, survivor)) == sorted(("down", victim.address) for victim in victims)


def test_nodes_that_move_or_are_decommissioned_are_not_down():
    @story()
    async def scenario(ring):
        await watched(ring, 6)
        keys = await ring.load(200)
        for machine, key in zip(ring.machines, keys[20::30], strict=True):
            await ring.move(machine, key)
        await ring.settle()
        first, leaver = ring.running[0], ring.running[-1]
        while not (await ring.ask(first, lambda node: node.decommissioning.drain(leaver.id, False)))["done"]:
            await asyncio.sleep(0.5)
        await asyncio.sleep(5)
        ring.crash(leaver)
        await asyncio.sleep(20)
        assert await told(ring, first) == []
