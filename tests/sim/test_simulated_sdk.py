"""The SDK's plans against simulated nodes."""

import asyncio
from random import Random

import pytest

from kvstore import BadRequest, ConditionFailed, OutcomeUnknown, Unavailable
from kvstore.client.async_driver import load_all
from kvstore.client.batches import BulkLoad
from kvstore.client.events import Follower
from kvstore_api.http import parameters
from kvstore_sim.workloads.sdk import SimulatedClient
from kvstore_sim.world.cluster import Cluster


def simulate(scenario, nodes=3, **options):
    cluster = Cluster(0)

    async def main():
        for _ in range(nodes):
            cluster.add()
            await cluster.settle()
        return await scenario(cluster, SimulatedClient(cluster, Random(0), **options))

    try:
        return cluster.clock.run(main())
    finally:
        cluster.clock.close()


def test_adds_and_the_gets_of_a_transaction_are_served():
    async def scenario(cluster, client):
        assert [await client.add("n", 2), await client.add("n", 3)] == [2, 5]
        found, absent, added = await client.txn(
            [{"op": "get", "key": "n"}, {"op": "get", "key": "m"}, {"op": "add", "key": "n", "amount": 1}]
        )
        assert (found["value"], absent["status"], added["value"]) == ("5", 404, "6")
        with pytest.raises(BadRequest, match="min is above max"):
            await client.txn([{"op": "add", "key": "n", "amount": 1, "min": 1, "max": 0}])

    simulate(scenario)


def test_a_watch_streams_changes_and_ends_on_the_node_when_its_client_leaves():
    async def scenario(cluster, client):
        follower = Follower(client.session, {"prefix": b"a"}, False, None, None)
        await client.run(follower.wait_until_ready())
        version = await client.put("a", "1")
        assert [(each.key, each.version) for each in await client.run(follower.next())] == [(b"a", version)]
        service = cluster.machines[0].process.router._service
        assert service.watch_slots.used == 1
        follower.close()
        await asyncio.sleep(0.1)
        assert service.watch_slots.used == service.requests == 0

    simulate(scenario, nodes=1)


def test_a_bug_in_a_handler_ends_the_run(monkeypatch):
    monkeypatch.setattr(parameters, "condition", lambda request: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulate(lambda cluster, client: client.put("a", "1"), nodes=1)


def test_calls_give_what_the_sdk_gives():
    async def scenario(cluster, client):
        key = b"a/\xff ?"
        assert await client.get(key) is None
        version = await client.put(key, b"1", ttl=5, if_version=0)
        item = await client.get(key)
        assert (item.value, item.version) == (b"1", version) and item.expires_at
        with pytest.raises(ConditionFailed):
            await client.put(key, b"2", if_version=0)
        with pytest.raises(ConditionFailed):
            await client.delete(key, if_version=version + 1)
        assert await client.delete(key, if_version=version)
        assert not await client.delete(key)
        load = BulkLoad(client.session, None)
        assert await load_all(client.run, load, [(b"x", b"\xff"), (b"\xfe", b"")]) == 2
        await asyncio.sleep(1)
        assert (await client.get(b"x", stale=True)).value == b"\xff"
        assert client.session.cluster_map.holders(b"x", leader=True)
        assert not cluster.counters["sdk_pauses"]

    simulate(scenario)


def test_a_dead_node_is_a_sure_no_and_a_death_meanwhile_is_doubt():
    async def scenario(cluster, client):
        put = asyncio.create_task(client.put("a", "1"))
        await asyncio.sleep(1e-6)
        cluster.crash(cluster.machines[0])
        await asyncio.sleep(0.1)
        assert cluster.counters["sdk_pauses"]
        with pytest.raises(OutcomeUnknown):
            await put
        with pytest.raises(Unavailable):
            await client.put("a", "2")
        put = asyncio.create_task(client.put("a", "3"))
        await asyncio.sleep(0.1)
        cluster.restart(cluster.machines[0], cluster.new_address())
        await put

    simulate(scenario, nodes=1)


def test_a_paused_node_serves_a_request_that_its_client_gave_up():
    async def scenario(cluster, client):
        loop = cluster.machines[0].process.loop
        loop.pause()
        with pytest.raises(OutcomeUnknown):
            await client.put("a", "1")
        loop.resume()
        await asyncio.sleep(1)
        assert (await client.get("a")).value == b"1"

    simulate(scenario, nodes=1, timeout_s=2)


def test_retries_ride_out_crashes_and_replay_from_the_seed():
    async def scenario(cluster, client):
        versions = []
        for machine in cluster.machines:
            cluster.crash(machine, silently=True)
            versions.append(await client.put("a", "1"))
            cluster.restart(machine)
            await cluster.settle()
        for machine in cluster.machines:
            cluster.crash(machine)
            asyncio.get_running_loop().call_later(0.5, cluster.restart, machine)
        versions.append(await client.put("a", "1"))
        assert cluster.counters["sdk_pauses"]
        return versions, cluster.clock.steps

    # Told the leader, the client might never meet a crashed node.
    assert simulate(scenario, discover=False) == simulate(scenario, discover=False)
