"""Joins, moves, absences and losses."""

import asyncio

import pytest
from msgspec.structs import replace

from kvstore.peers import Peer
from kvstore.ring.position import Position
from kvstore.serving.forwarding import ATTEMPT_S
from kvstore.slices.descriptor import Route
from kvstore_sim.balance import run_balance
from tests.story import story


def id_of(machine):
    return machine.node.peers.me.id


async def decommission(ring, machine, force=False):
    via, name = next(other for other in ring.running if other is not machine), id_of(machine)
    async with asyncio.timeout(120):
        while not (await ring.ask(via, lambda node: node.decommissioning.drain(name, force)))["done"]:
            await asyncio.sleep(1)
    ring.remove(machine)


def test_the_first_nodes_take_the_starts_of_the_segments_even_when_they_come_together():
    @story(replicas=5)
    async def _(ring):
        for _ in range(5):
            ring.add()
        positions = [node["position"] for node in (await ring.settle())["nodes"]]
        assert positions == [{"segment": segment, "key": b""} for segment in range(5)]


def test_clients_see_no_error_while_the_ring_changes():
    @story(balance_min_bytes=100, chunk_rows=16)
    async def _(ring):
        await ring.grow(4)
        keys, via, served = await ring.load(200), ring.machines[0], 0

        async def client():
            nonlocal served
            while True:
                key, value = ring.random.choice(keys), b"%020d" % served
                await ring.put(via, key, value)
                assert await ring.get(via, key) == value
                served += 1
                await asyncio.sleep(0.03)

        task = asyncio.create_task(client())
        await ring.grow(2)
        await ring.ask(ring.machines[1], lambda node: node.membership.rename(Position(2, b"k0077")))
        await asyncio.sleep(10)
        await decommission(ring, ring.machines[2])
        view = await ring.settle()
        assert not task.done() and served > 100
        assert ring.counters["elections"] == 0 and ring.counters["merges"] > 0
        assert len({each["leader"] for each in view["slices"]}) >= len(view["slices"]) - 1


def test_a_short_absence_copies_nothing_and_a_long_one_is_made_good():
    @story(replace_after_s=20)
    async def _(ring):
        await ring.grow(5)
        absent, before = ring.followers()[0], ring.counters["snapshots_sent"]
        ring.crash(absent, silently=True)
        await asyncio.sleep(5)
        keys = await ring.load(100)
        await asyncio.sleep(10)
        ring.restart(absent)
        await ring.check()
        assert ring.counters["snapshots_sent"] == before
        ring.crash(absent, silently=True)
        await asyncio.sleep(20)
        await ring.check()
        assert len(ring.holders()) == 3
        ring.restart(absent)
        assert [item.key for item in await ring.check()] == keys


@pytest.mark.parametrize("change", ["new address", "wiped", "partition"])
def test_a_node_rejoins_by_itself(change):
    @story(replace_after_s=5)
    async def _(ring):
        await ring.grow(4)
        keys, machine = await ring.load(50), ring.leader()
        if change == "new address":
            ring.restart(machine, ring.new_address())
        elif change == "wiped":
            ring.remove(machine)
            machine = ring.add(machine.address)
        else:
            ring.isolate(machine)
            await asyncio.sleep(30)
            ring.heal()
        assert [item.key for item in await ring.check()] == keys
        assert await ring.keys(machine) == keys


@pytest.mark.parametrize(("replicas", "names_the_asker"), [(1, False), (3, False), (3, True)])
def test_a_cached_route_to_nodes_that_fell_silent_is_looked_up_again(replicas, names_the_asker):
    @story(replicas=replicas)
    async def _(ring):
        await ring.grow(2 * replicas)
        await ring.ask(ring.machines[-1], lambda node: node.membership.rename(Position(0, b"x")))
        await ring.put(ring.machines[0], b"k", b"1")
        await ring.settle()
        asker = next(machine for machine in ring.running if machine not in ring.holders())
        gone = tuple(Peer(f"gone{number}", f"gone{number}:7400") for number in range(replicas))
        ring.network.cuts |= {(asker.address, peer.address) for peer in gone}
        if names_the_asker:
            gone = (*gone[:-1], asker.node.peers.me)
        routes = asker.node.routes._routes
        assert await ring.get(asker, b"k") == b"1"
        old = routes[b""].descriptor
        routes[b""] = Route(replace(old, voters=gone, generation=old.generation - 1), gone[0].id)
        began_at = ring.clock.now
        assert await ring.get(asker, b"k") == b"1"
        assert ring.clock.now - began_at < min(replicas, 2) * ATTEMPT_S + 0.1


def test_decommission_keeps_the_replica_count_unless_forced():
    @story()
    async def _(ring):
        await ring.grow(4)
        keys = await ring.load(20)
        ring.crash(dead := ring.leader())
        await asyncio.sleep(3)
        await decommission(ring, dead)
        assert ring.clock.now < 45, "it should not have waited for replace-after"
        assert await ring.fails(decommission(ring, ring.leader())) == "condition_failed"
        await decommission(ring, ring.leader(), force=True)
        assert [item.key for item in await ring.check()] == keys


@pytest.mark.slow
def test_rising_keys_spread_by_weight_and_then_rest():
    spread = run_balance([1] * 7 + [2], 2000, seed=1)
    assert max(spread.loads) <= 1.25 and spread.loads[-1] >= 0.85
    assert spread.slices <= 9 and spread.renames > 0


def test_a_node_without_room_holds_up_neither_a_split_nor_other_joiners():
    @story(balance_min_bytes=1 << 30)
    async def _(ring):
        await ring.grow(2)
        await ring.load(4000)
        ring.add(quota_bytes=100_000)
        await asyncio.sleep(10)
        await ring.until(lambda: ring.replica(ring.leader()).descriptor.learners)
        for _ in range(3):
            ring.add()
        await ring.until(lambda: any(len(each.raft.voters) == 3 for each in ring.leader().node.replicas))
        assert ring.counters["splits"] > 0


def test_a_slice_does_not_freeze_while_its_left_neighbour_sends_a_long_copy():
    @story(log_bytes=0, chunk_rows=4, keep_past_s=1, copy_rate=2000)
    async def _(ring):
        await ring.grow(3)
        _, mover, laggard = sorted(ring.machines, key=lambda m: m.node.membership.ring.me.rank)
        await ring.ask(mover, lambda node: node.membership.rename(Position(1, b"x")))
        await ring.settle()
        ring.crash(laggard)
        keys = await ring.load(400)
        await asyncio.sleep(5)
        laggard.disk.flush_s = 0.05
        ring.restart(laggard)
        await ring.ask(mover, lambda node: node.membership.rename(Position(1, b"")))
        await ring.until(lambda: not ring.replica(laggard).whole)
        began_at = ring.clock.now
        await ring.until(lambda: ring.replica(laggard).whole)
        assert ring.clock.now - began_at > 3 and ring.counters["freezes"] == 0
        laggard.disk.flush_s = ring.flush_s
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["merges"] == 1


def test_a_copy_ends_though_writers_fill_a_stretch_in_each_round_trip():
    @story(chunk_bytes=12_000, keep_past_s=1)
    async def _(ring):
        await ring.grow(2)
        ring.network.latency_s = lambda source, target: 0.04
        written = 0

        async def client(number):
            nonlocal written
            while True:
                await ring.put(ring.leader(), b"k%d" % number, bytes(1000))
                written += 1

        clients = [asyncio.create_task(client(number)) for number in range(12)]
        ring.add()
        await ring.until(lambda: len(ring.replica(ring.leader()).raft.voters) == 3)
        assert written > 100 and not any(task.done() for task in clients)


@pytest.mark.parametrize("log_bytes", [0, 1 << 20])
def test_a_frozen_replica_is_kept_until_its_neighbour_catches_up_by_log_or_copy(log_bytes):
    @story(log_bytes=log_bytes)
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(40)
        left_leader, right_leader, laggard = sorted(
            ring.machines, key=lambda m: m.node.membership.ring.me.rank
        )
        await ring.ask(right_leader, lambda node: node.membership.rename(Position(1, b"k0020")))
        assert len((await ring.settle())["slices"]) == 2
        await ring.ask(right_leader, lambda node: node.membership.rename(Position(1, b"")))
        await ring.until(lambda: ring.replica(laggard, b"z").descriptor.frozen)
        ring.network.cuts.add((left_leader.address, laggard.address))
        await asyncio.sleep(5)
        assert ring.counters["merges"] == 1 and ring.counters["frozen_replicas_kept"] > 0
        ring.heal()
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["replicas_superseded_by_snapshot"] == (log_bytes == 0)
