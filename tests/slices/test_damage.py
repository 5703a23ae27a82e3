"""What one disk has damaged reaches no client and no other replica, and is mended while the node runs."""

import asyncio
from random import Random

import pytest

from kvstore.keys import Span
from kvstore.operations import Effect
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.store.audit import audit
from kvstore.store.store import TABLES
from tests.story import story

VALUE = b"v" * 20
#: These are empty here. `tests/transactions` damages them, as `tests/mirrors` does the mirror.
OF_TRANSACTIONS = "prepared", "decisions", "pins", "saved"


async def loaded(ring, nodes=3):
    await ring.grow(nodes)
    keys = await ring.load(30)
    await asyncio.sleep(3)
    ring.witness.durability.paused = True
    return keys


def protocol_with(table):
    return PREVIOUS_PROTOCOL if table in ("history", "arrivals") else PROTOCOL


def flip(machine, key, table="items"):
    rows = machine.disk.tables[table]
    rows[key] = bytes([rows[key][0] ^ 1]) + rows[key][1:]


def lose_row(machine, key, unnoticed=False):
    """If `unnoticed`, the tally loses it too, so that only a comparison can tell."""
    del machine.disk.tables["items"][key]
    if unnoticed:
        machine.node.contents.items.recount(Span())


def garble_key(machine, key):
    machine.disk.tables["items"][key + b"x"] = machine.disk.tables["items"].pop(key)


async def verify(ring, job="job", discard=False):
    async with asyncio.timeout(120):
        while not (
            found := await ring.ask(ring.running[0], lambda node: node.verification.poll(job, discard))
        )["done"]:
            await asyncio.sleep(0.5)
    return found


async def all_is_sound(ring, keys):
    assert [item.key for item in await ring.check()] == keys
    await asyncio.sleep(1.5)
    assert [audit(machine.disk).damaged for machine in ring.machines] == [[]] * len(ring.machines)


@pytest.mark.parametrize("harm", [flip, garble_key])
@pytest.mark.parametrize("read", ["get", "stale get", "scan", "count"])
def test_a_read_goes_to_another_replica_and_the_record_is_fetched(harm, read):
    @story()
    async def _(ring):
        keys, victim = await loaded(ring), ring.leader()
        harm(victim, keys[7])
        if read == "scan":
            assert await ring.keys(victim) == keys
        elif read == "count":
            assert (await ring.ask(victim, lambda node: node.database.count(Span(keys[7], keys[9]))))[0] == 2
        else:
            assert await ring.get(victim, keys[7], stale=read == "stale get") == VALUE
        await ring.until(lambda: ring.counters["damaged_records_mended"])
        await asyncio.sleep(1)
        await all_is_sound(ring, keys)
        assert ring.counters["replicas_given_up"] == 0


@pytest.mark.parametrize("harm", [flip, garble_key])
@pytest.mark.parametrize("leads", [True, False])
def test_a_write_never_builds_on_a_damaged_record(harm, leads):
    @story()
    async def _(ring):
        keys = await loaded(ring)
        victim, via = ring.leader() if leads else ring.followers()[0], ring.followers()[1]
        version = (await ring.ask(via, lambda node: node.database.get(keys[7]))).version
        harm(victim, keys[7])
        outcome = await ring.put(via, keys[7], b"new", if_version=version, request_id=b"once")
        assert outcome.effect is Effect.REPLACED
        await asyncio.sleep(2)
        await all_is_sound(ring, keys)
        assert await ring.get(victim, keys[7], stale=True) == b"new"


def test_damage_is_not_copied_to_new_nodes():
    @story(replace_after_s=2)
    async def _(ring):
        keys, victim = await loaded(ring), ring.leader()
        flip(victim, keys[7])
        flip(ring.followers()[1], keys[20])
        for old in ring.followers():
            ring.remove(old)
            ring.add(old.address)
            await ring.settle()
        await all_is_sound(ring, keys)


def test_every_replica_may_have_damage_of_its_own():
    @story()
    async def _(ring):
        keys = await loaded(ring)
        for number, machine in enumerate(ring.machines):
            flip(machine, keys[10 * number])
        found = await verify(ring)
        assert found["records_mended"] and (found["replicas_copied"], found["problems"]) == (0, [])
        assert ring.counters["damaged_records_mended"] == 3
        await all_is_sound(ring, keys)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("table", [name for name in TABLES if name not in (*OF_TRANSACTIONS, "mirror")])
def test_damage_to_any_table_is_found_and_mended_unasked(table, stopped):
    @story(check_every_s=5, check_step_s=0.01, protocol=protocol_with(table), chunk_rows=16)
    async def _(ring):
        keys, victim = await loaded(ring), ring.leader()
        away = ring.followers()[0]
        ring.crash(away)  # So that the log is kept.
        for key in keys[:3]:
            await ring.put(victim, key, VALUE, ttl_us=10**9, request_id=key)
        await asyncio.sleep(2)
        victim.disk.damage(table, victim.disk.tables[table].keys()[-1], Random(len(table) + stopped))
        if stopped:
            ring.restart(victim)
        ring.restart(away)
        await asyncio.sleep(20)
        await all_is_sound(ring, keys)
        assert len(victim.disk.tables["deadlines"]) == 3


def test_a_replica_does_not_vote_as_if_it_had_the_entries_that_it_lost():
    @story()
    async def _(ring):
        await loaded(ring)
        leader, (victim, behind) = ring.leader(), ring.followers()
        ring.crash(behind)
        await ring.put(leader, b"k", b"acknowledged")
        ring.crash(leader)
        ring.restart(victim)  # Which commits its journal.
        flip(victim, victim.disk.tables["log"].keys()[-1], "log")
        ring.restart(victim)
        ring.restart(behind)
        await asyncio.sleep(10)
        assert await ring.fails(ring.get(behind, b"k")) == "unavailable"
        ring.restart(leader)
        await ring.check()
        assert await ring.get(victim, b"k", stale=True) == b"acknowledged"


@pytest.mark.parametrize("leads", [True, False])
def test_a_missing_row_is_found_by_comparing(leads):
    @story(check_every_s=20, check_step_s=0.01)
    async def _(ring):
        keys = await loaded(ring)
        lose_row(ring.leader() if leads else ring.followers()[0], keys[7], unnoticed=True)
        await asyncio.sleep(30)
        await all_is_sound(ring, keys)
        assert ring.counters["replicas_given_up"] == 1


def test_an_idle_slice_is_not_judged_by_the_digests_of_its_last_comparison():
    @story()
    async def _(ring):
        keys = await loaded(ring)
        await verify(ring, "before")
        lose_row(ring.followers()[0], keys[7], unnoticed=True)
        await verify(ring, "after")
        assert ring.counters["replicas_given_up"] == 1


def test_a_new_leader_compares_at_once():
    @story()
    async def _(ring):
        keys = await loaded(ring)
        await asyncio.sleep(10)
        lose_row(ring.followers()[0], keys[7], unnoticed=True)
        ring.restart(ring.leader())
        await asyncio.sleep(20)
        assert ring.counters["replicas_given_up"] == 1
        await all_is_sound(ring, keys)


@pytest.mark.parametrize("odd", [0, 1])
@pytest.mark.parametrize("mender", [0, 1])
def test_a_trail_that_differs_has_the_replicas_compared(odd, mender):
    """Its rows add up, so reading them finds nothing."""

    @story()
    async def _(ring):
        keys = await loaded(ring)
        await asyncio.sleep(10)
        members = [peer.id for peer in ring.replica(ring.leader()).descriptor.members]
        machines = [
            ring.leader(),
            min(ring.followers(), key=lambda each: members.index(each.node.peers.me.id)),
        ]
        lose_row(machines[odd], keys[7], unnoticed=True)
        await ring.put(machines[0], keys[7], b"new")
        await asyncio.sleep(2)
        flip(machines[mender], keys[20])
        machines[mender].node._scrubber.hurry()
        await asyncio.sleep(20)
        assert ring.counters["replicas_given_up"] == 1
        await all_is_sound(ring, keys)


def test_without_a_majority_nothing_is_changed():
    @story()
    async def _(ring):
        keys = await loaded(ring)
        for machine, key in zip(ring.machines[:2], keys, strict=False):
            lose_row(machine, key, unnoticed=True)
        (problem,) = (await verify(ring))["problems"]
        assert "no majority agrees" in problem and ring.counters["replicas_given_up"] == 0


def test_a_lone_node_serves_its_other_keys_and_drops_the_damaged_one_only_on_order():
    @story()
    async def _(ring):
        keys, (node,) = await loaded(ring, 1), ring.machines
        flip(node, keys[7])
        assert await ring.fails(ring.get(node, keys[7])) == "unavailable"
        assert await ring.fails(ring.put(node, keys[7], b"")) == "unavailable"
        await ring.put(node, keys[20], b"new")
        (problem,) = (await verify(ring))["problems"]
        assert "from b'k0006\\x00' up to b'k0008'" in problem
        assert (await verify(ring, "again", discard=True))["problems"] == []
        assert await ring.keys() == keys[:7] + keys[8:]


@pytest.mark.parametrize("seed", range(3))
def test_released_rows_get_their_checksums_through_writes_and_crashes(seed, monkeypatch):
    monkeypatch.setattr("kvstore_sim.world.disk.PREVIOUS_FORMAT", 1)
    monkeypatch.setattr("kvstore.admin.upgrade.PREVIOUS_FORMAT", 1)

    @story(protocol=PREVIOUS_PROTOCOL, chunk_rows=8)
    async def _(ring):
        await ring.grow(3)
        keys, random = await ring.load(300), Random(seed)
        await asyncio.sleep(2)
        assert all(audit(machine.disk).unchecked >= 300 for machine in ring.machines)
        monkeypatch.undo()
        for machine in ring.machines:
            ring.restart(machine, protocol=PROTOCOL)
        for _ in range(8):
            await asyncio.sleep(random.uniform(1, 2))
            ring.restart(random.choice(ring.machines))
            await asyncio.sleep(0.1)
            await ring.put(
                random.choice(ring.machines), random.choice(keys), b"new", request_id=random.randbytes(8)
            )
        await ring.until(lambda: not any(machine.node.store.lacks_checksums for machine in ring.machines))
        await all_is_sound(ring, keys)
        assert [audit(machine.disk).unchecked for machine in ring.machines] == [0, 0, 0]
        assert ring.counters["damaged_records_mended"] == 0


@pytest.mark.parametrize("table", ["history", "changes"])
def test_a_watch_outlives_damage_to_the_history_of_its_replica(table):
    @story(protocol=protocol_with(table))
    async def _(ring):
        await loaded(ring)
        victim = ring.leader()
        stream = victim.node.database.watch(Span(), None, initial=False)
        _, cursor = await ring.ask(victim, lambda node: anext(stream))
        await ring.put(victim, b"new", b"1")
        await asyncio.sleep(3)
        flip(victim, max(victim.disk.tables[table]), table)
        await verify(ring)
        resumed, changes = victim.node.database.watch(Span(), cursor, initial=False), []
        while not changes:
            changes, _ = await ring.ask(victim, lambda node: anext(resumed), 10)
        assert [change.key for change in changes] == [b"new"]
        assert ring.counters["history_found_elsewhere"] or table == "changes"
