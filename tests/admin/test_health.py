"""What the view of the cluster says of its health, its lost nodes and its activity."""

import asyncio

from kvstore.admin import activity
from kvstore.admin.activity import NodeActivity, Step
from tests.story import story


def said(view):
    return view["health"], " ".join(view["notes"])


def test_health_follows_the_live_copies():
    @story()
    async def scenario(ring):
        view = await ring.grow(1)
        assert view["settled"] and said(view) == (
            "under_replicated",
            "Keys in the one slice have only 1 of their 3 copies. "
            "The cluster waits for 2 more nodes to join.",
        )
        assert said(await ring.grow(2)) == ("ok", "")
        first, second = ring.followers()
        ring.crash(first)
        health, notes = said(await ring.view())
        assert health == "under_replicated" and f"no answer from {first.address}. No other node" in notes
        ring.crash(second)
        for _ in range(2):  # While its leader still thinks that it leads, and after.
            health, notes = said(await ring.view())
            assert health == "unavailable" and "no majority" in notes and second.address in notes
            await asyncio.sleep(5)
        ring.restart(first)
        ring.restart(second)
        assert said(await ring.settle()) == ("ok", "")


def test_moves_and_splits_of_a_sound_ring_never_look_like_trouble():
    @story()
    async def scenario(ring):
        await ring.grow(5)
        keys = await ring.load(200)
        for machine, key in zip(ring.machines, keys[20::40], strict=True):
            await ring.move(machine, key)
            for _ in range(40):
                assert (await ring.view())["health"] == "ok"
                await asyncio.sleep(0.03)
        assert (await ring.settle())["lost"] == []


async def replaced(ring):
    await ring.grow(4)
    victim = ring.followers()[0]
    ring.crash(victim)
    await asyncio.sleep(1)
    assert "take over once a node has been silent for 4 s" in said(await ring.view())[1]
    view = await ring.settle()
    assert [(node["id"], node["address"]) for node in view["lost"]] == [(victim.id, victim.address)]
    assert view["health"] == "ok" and victim.address in view["notes"][0]
    return victim


def test_a_lost_node_is_remembered_through_restarts_for_a_day():
    @story(replace_after_s=4.0)
    async def scenario(ring):
        await replaced(ring)
        for machine in ring.running:
            ring.restart(machine)
        assert len((await ring.settle())["lost"]) == 1
        for machine in ring.running:
            machine.process.skew_us += 24 * 3600 * 10**6
        assert (await ring.view())["lost"] == []


def test_a_lost_node_is_forgotten_when_it_returns_or_is_decommissioned():
    @story(replace_after_s=4.0)
    async def returns(ring):
        ring.restart(await replaced(ring))
        assert (await ring.settle())["lost"] == []

    @story(replace_after_s=4.0)
    async def is_decommissioned(ring):
        victim = await replaced(ring)
        assert (await ring.ask(ring.running[0], lambda node: node.decommissioning.drain(victim.id, False)))[
            "done"
        ]
        await asyncio.sleep(0.5)
        assert (await ring.view())["lost"] == []


def test_a_dead_node_that_is_decommissioned_in_time_is_never_lost():
    @story()
    async def scenario(ring):
        await ring.grow(4)
        ring.crash(victim := ring.followers()[0])
        while not (
            await ring.ask(ring.running[0], lambda node: node.decommissioning.drain(victim.id, False))
        )["done"]:
            assert (await ring.view())["lost"] == []
            await asyncio.sleep(0.5)
        assert (await ring.settle())["lost"] == []


def test_activity_has_events_and_counts_each_write_once():
    @story()
    async def scenario(ring):
        await ring.grow(3)
        ring.crash(ring.leader())
        await asyncio.sleep(3)
        for number in range(250):
            await asyncio.gather(
                ring.put(ring.running[0], b"log/%d" % number, b""),
                *(ring.get(machine, b"config/flag") for machine in ring.running),
                asyncio.sleep(0.02),
            )
        found = (await ring.ask(ring.running[0], lambda node: node.admin.cluster(True)))["activity"]
        flag, log = found["hot"]
        assert (flag["key"], log["prefix"]) == (b"config/flag", b"log/")
        assert 90 < flag["per_second"] < 110 and 45 < log["per_second"] < 55
        assert (found["events"][0]["node"], found["events"][0]["start"]) == (ring.leader().id, b"")
        assert {"start", "election"} <= {event["kind"] for event in found["events"]}


def test_the_nodes_steps_are_summed_from_the_latest_back():
    quick, slow = Step((0, 90)), Step((0, 0, 0, 0, 10), failed=5, failed_operations=50)
    nodes = {"old": NodeActivity([quick, Step()], [], []), "new": NodeActivity([slow], [], [])}
    assert activity.to_json(nodes, 0)["requests"] == [
        {"per_second": 0, "failed_per_second": 0, "failed_operations_per_second": 0}
        | {"p50_ms": None, "p99_ms": None},
        {"per_second": 20, "failed_per_second": 1, "failed_operations_per_second": 10}
        | {"p50_ms": 0.78, "p99_ms": 9.5},
    ]
