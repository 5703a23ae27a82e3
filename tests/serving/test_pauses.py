"""A write that has waited for longer than answers are remembered is never applied a second time."""

import asyncio
from random import Random

import pytest

from kvstore.operations import Effect, Failure, Put
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.story import story


async def overwrite_and_forget(ring, via, sleeper, pause_s):
    """The client has its write applied elsewhere, another write follows, and much later the sleeper wakes."""
    await asyncio.sleep(3)
    await ring.put(via, b"k", b"old", request_id=b"repeated")
    await ring.put(via, b"k", b"new")
    await asyncio.sleep(pause_s)
    assert ring.counters["answers_forgotten"] > 0
    sleeper.process.loop.resume()
    await asyncio.sleep(15)
    assert await ring.get(via, b"k") == b"new", "an old write was applied again"


@pytest.mark.parametrize("clock_stops", [False, True])
@pytest.mark.parametrize("streams", [False, True])
@pytest.mark.parametrize("lies_in", ["a follower's socket", "the leader's socket", "a link", "the outbox"])
def test_a_node_that_wakes_refuses_the_write_that_it_slept_over(lies_in, streams, clock_stops):
    @story(memory_s=10, replace_after_s=600)
    async def _(ring):
        ring.network.streams = streams
        await ring.grow(3)
        leader, (follower, healthy) = ring.leader(), ring.followers()
        sleeper = follower if lies_in in ("a follower's socket", "the outbox") else leader
        taker = leader if lies_in == "the leader's socket" else follower
        loop, peers = sleeper.process.loop, sleeper.node.peers
        if lies_in == "the outbox":  # It has been checked, and is about to leave.
            post = peers._post

            def post_and_fall_asleep(peer, number, message):
                if hasattr(message, "writes"):
                    peers._post = post
                    loop.pause(clock_stops)
                return post(peer, number, message)

            peers._post = post_and_fall_asleep
        else:
            loop.pause(clock_stops)
        first = asyncio.create_task(ring.put(taker, b"k", b"old", request_id=b"repeated"))
        first.add_done_callback(lambda task: task.exception())
        await overwrite_and_forget(ring, healthy, sleeper, 60)


def test_the_sdk_rides_out_a_node_that_sleeps_over_its_put():
    @story(memory_s=10, replace_after_s=600)
    async def _(ring):
        await ring.grow(3)
        sdk, sleeper = SimulatedClient(ring, Random(0), timeout_s=8), ring.leader()
        await sdk.put(b"k", b"first")
        await asyncio.sleep(1)
        sleeper.process.loop.pause()
        await sdk.put(b"k", b"old")
        await sdk.put(b"k", b"new")
        await asyncio.sleep(60)
        sleeper.process.loop.resume()
        await asyncio.sleep(10)
        assert (await sdk.get(b"k")).value == b"new" and ring.counters["writes_too_old"] == 1


@pytest.mark.parametrize(("pause_s", "refused"), [(10, False), (3600, True)])
def test_a_lone_node_takes_writes_again_a_moment_after_a_pause(pause_s, refused):
    @story()
    async def _(ring):
        await ring.grow(1)
        (node,) = ring.machines
        node.process.loop.pause()
        await asyncio.sleep(pause_s)
        node.process.loop.resume()
        (result,) = await ring.ask(node, lambda node: node.database.batch([Put(b"a", b"")]))
        assert (isinstance(result, Failure) and result.code == "unavailable") == refused
        await asyncio.sleep(3.5)
        assert (await ring.put(node, b"k", b"")).effect is Effect.CREATED


def test_a_frozen_machine_notices_the_gap_though_all_its_peers_have_restarted():
    @story(memory_s=10, replace_after_s=600)
    async def _(ring):
        await ring.grow(3)
        leader, (sleeper, healthy) = ring.leader(), ring.followers()
        sleeper.process.loop.pause(clock_stops=True)
        first = asyncio.create_task(ring.put(sleeper, b"k", b"old", request_id=b"repeated"))
        first.add_done_callback(lambda task: task.exception())
        ring.isolate(sleeper)
        for machine in (leader, healthy):
            ring.restart(machine)
        await asyncio.sleep(3)
        asyncio.get_running_loop().call_later(62, ring.heal)
        await overwrite_and_forget(ring, healthy, sleeper, 60)


@pytest.mark.parametrize("clock_stops", [False, True])
def test_a_short_pause_counts_once_however_many_peers_show_it(clock_stops):
    @story(memory_s=10, replace_after_s=600, replicas=5)
    async def _(ring):
        ring.network.streams = True
        await ring.grow(5)
        sleeper = ring.leader()
        sleeper.process.loop.pause(clock_stops)
        await asyncio.sleep(5.5)
        sleeper.process.loop.resume()
        for _ in range(10):
            await asyncio.sleep(0.3)
            await ring.put(sleeper, b"k", b"v")
        assert ring.counters["writes_too_old"] == 0
        assert ring.counters["gaps_in_the_steady_clock"] == clock_stops
