"""Copies that take a while, and all that can happen meanwhile."""

import asyncio
import re
from contextlib import suppress
from itertools import count
from random import Random

import pytest

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Add, Delete, Failure, Put
from kvstore.slices.replica_states import Event
from tests.slices.test_damage import verify
from tests.story import story
from tests.transactions.stories import background, puts, transact

KEYS, VALUE = 500, b"v" * 1000
SIZE = KEYS * len(VALUE)
#: A copy then takes about twenty seconds.
SLOW = {
    "chunk_rows": 16,
    "chunk_bytes": 8000,
    "copy_rate": SIZE // 18,
    "log_bytes": 0,
    "balance_min_bytes": 1 << 40,
    "balance_min_rate": 1e9,
}


def sent(ring):
    return ring.counters["snapshot_bytes_sent"]


async def begin_a_copy(ring, nodes=3):
    """To a voter that has missed all the keys, and whose place in the past is gone."""
    await ring.grow(nodes)
    ring.crash(behind := ring.followers()[0])
    keys = await ring.load(KEYS, ring.leader(), value=VALUE)
    await ring.until(lambda: ring.leader().node.contents.past.size == 0)
    ring.restart(behind)
    await ring.until(lambda: not ring.replica(behind).whole)
    return keys, behind


async def write_on(ring, keys, every_s, times_s=None):
    """All kinds of changes, with answers to remember. Each must succeed if its time is wanted."""
    random = Random(1)
    for number in count():
        key, request_id = random.choice(keys), b"r%d" % number
        writes = [
            Put(key, VALUE.upper(), request_id=request_id),
            Delete(key),
            Add(b"n", 1, request_id=request_id),
        ]
        writes += [Put(key + b"+", VALUE, ttl_us=300_000), Delete(key, if_version=1, request_id=request_id)]
        with suppress(*[Failure] * (times_s is None)):
            took_s = (await ring.timed(ring.write(random.choice(ring.running), random.choice(writes))))[1]
            if times_s is not None:
                times_s.append(took_s)
        await asyncio.sleep(every_s)


async def pause(ring, machine):
    machine.process.loop.pause()
    await asyncio.sleep(1.2)
    machine.process.loop.resume()


async def cut_off(ring, machine):
    ring.isolate(machine)
    await asyncio.sleep(6)
    ring.heal()


async def restart(ring, machine):
    ring.restart(machine)


async def change_descriptor(ring, machine):
    """A new address for a voter takes a change of members."""
    ring.restart(next(each for each in ring.followers() if each is not machine), ring.new_address())


async def restart_the_leader(ring, machine):
    ring.restart(ring.leader())


async def restart_a_sender(ring, machine):
    ring.restart(next(each for each in ring.followers() if each is not machine))


@pytest.mark.parametrize(
    "interrupt", [pause, cut_off, restart, change_descriptor, restart_the_leader, restart_a_sender]
)
@pytest.mark.parametrize("streams", [False, True])
def test_a_copy_goes_on_where_it_was(interrupt, streams):
    @story(**SLOW, keep_past_s=20, defer_s=0.2)
    async def _(ring):
        ring.network.streams = streams
        keys, behind = await begin_a_copy(ring)
        before, interruptions = sent(ring), 0
        while await asyncio.sleep(5) or not ring.replica(behind).whole:
            interruptions += 1
            assert interruptions < 12 and sent(ring) - before < 1.5 * SIZE, "rows were copied twice"
            await ring.put(ring.leader(), keys[interruptions], b"changed behind the copy")
            await interrupt(ring, behind)
        assert interruptions >= 3 and SIZE < sent(ring) - before < 1.5 * SIZE
        assert [item.key for item in await ring.check()] == keys


def test_the_followers_share_the_sending_and_the_leader_steps_in_for_them():
    @story(**SLOW | {"copy_rate": 1 << 30}, replicas=5, keep_past_s=2)
    async def _(ring):
        _, behind = await begin_a_copy(ring, 5)
        leader, senders = ring.leader(), []
        for machine in ring.machines:
            read = machine.node.contents.read_runs
            machine.node.contents.read_runs = lambda *given, m=machine, f=read: senders.append(m) or f(*given)
        await ring.check()
        others = [each for each in ring.followers() if each is not behind]
        assert leader not in senders and min(map(senders.count, others)) >= 10

        for machine in others:
            ring.network.cuts.add((machine.address, behind.address))
        behind.disk.tables["items"].clear()
        await ring.until(lambda: behind.node._scrubber.hurry() or not ring.replica(behind).whole)
        await ring.until(lambda: ring.replica(behind).whole)
        ring.heal()
        assert senders.count(leader) > 50 and len(await ring.check()) == KEYS


def test_far_away_and_under_steady_writes_it_sends_little_twice_and_holds_no_writer():
    @story(**SLOW, keep_past_s=10, memory_s=5, request_timeout_s=2)
    async def _(ring):
        keys, behind = await begin_a_copy(ring)
        ring.network.latency_s = lambda *ends: 0.015 if behind.address in ends else 0.0003
        before, times_s = sent(ring), []
        writers = [background(write_on(ring, keys, 0.02, times_s))]
        await ring.until(lambda: ring.replica(behind).whole)
        for writer in writers:
            assert not writer.done()
            writer.cancel()
        assert len(times_s) > 300 and max(times_s) < 0.1
        assert sent(ring) - before < 2 * (SIZE + len(times_s) * len(VALUE) // 2)
        assert not ring.counters["copies_that_did_not_add_up"]
        await asyncio.sleep(30)
        await ring.check()


def test_it_takes_along_the_past_and_transactions_that_commit_late():
    @story(**SLOW, keep_past_s=600)
    async def _(ring):
        await ring.grow(3)
        await ring.move(ring.followers()[0], b"m")
        await ring.settle()
        keys = await ring.load(100, stem=b"z", value=VALUE)
        victim = ring.followers(b"z")[0]
        victim.disk.tables["items"].clear()
        ring.witness.durability.paused = True
        ring.replica(victim, b"z").note(Event.FOUND_UNSOUND)

        async def transact_on():
            for number in count():
                await transact(ring, *puts(b"%d" % number, b"a", keys[number % len(keys)]))

        await ring.until(lambda: not ring.replica(victim, b"z").whole)
        writers = [background(transact_on()), background(write_on(ring, keys, 0.003))]
        await asyncio.sleep(1)
        for writer in writers:
            writer.cancel()
        await ring.until(lambda: ring.replica(victim, b"z").whole)
        await asyncio.sleep(5)
        await ring.check()
        assert not ring.counters["copies_that_did_not_add_up"]


def test_a_replica_that_is_behind_the_log_gets_only_the_changes():
    @story(**SLOW)
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(KEYS, value=VALUE)
        await asyncio.sleep(2)
        ring.crash(behind := ring.followers()[0])
        await ring.load(20, ring.leader(), value=VALUE.upper())
        await ring.write(ring.leader(), Delete(keys.pop(), request_id=b"once"))
        await asyncio.sleep(3)
        before = sent(ring)
        ring.restart(behind)
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["copies_of_the_changes_alone"] == 1 and sent(ring) - before < SIZE / 10


def test_it_ends_though_the_floor_has_passed_it_and_then_fetches_only_what_differs():
    @story(**SLOW, keep_past_s=2)
    async def _(ring):
        keys, behind = await begin_a_copy(ring)
        before = sent(ring)
        await asyncio.sleep(12)
        ring.isolate(behind)
        await ring.write(ring.leader(), Delete(keys.pop(3)))
        await ring.put(ring.leader(), keys[100], b"changed")
        await asyncio.sleep(8)
        ring.heal()
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["copies_that_the_past_passed"] == 2 and sent(ring) - before < 1.5 * SIZE


def test_it_goes_on_with_the_left_half_when_its_slice_splits():
    @story(**SLOW, keep_past_s=20)
    async def _(ring):
        keys, behind = await begin_a_copy(ring)
        before = sent(ring)
        await asyncio.sleep(5)
        await ring.move(next(each for each in ring.followers() if each is not behind), keys[300])
        assert [item.key for item in await ring.check()] == keys
        assert ring.counters["copies_narrowed"] == 1 and sent(ring) - before < 1.5 * SIZE


@pytest.mark.parametrize("table", ["items", "past", "changes", "answers"])
@pytest.mark.parametrize("loser", ["the leader", "a follower", "the member"])
@pytest.mark.parametrize("when", ["before", "during"])
def test_a_row_that_any_disk_has_lost_does_not_spread(table, loser, when):
    @story(**SLOW | {"copy_rate": 20_000}, defer_s=0.1)
    async def _(ring):
        await ring.grow(3)
        leader, (member, follower) = ring.leader(), ring.followers()

        async def write_twice(stem):
            for request_id in (b"1", b"2"):
                batch = [Put(b"%b%02d" % (stem, n), VALUE, request_id=request_id) for n in range(30)]
                await ring.ask(leader, lambda node, batch=batch: node.database.batch(batch))

        ring.crash(member)
        await write_twice(b"k")
        await asyncio.sleep(1)
        ring.witness.durability.paused = True
        ring.restart(member)
        ring.replica(member).note(Event.FOUND_UNSOUND)
        machine = {"the leader": leader, "a follower": follower, "the member": member}[loser]
        rows, known = machine.disk.tables[table], set()
        if when == "during":
            await ring.until(lambda: member.disk.tables["past"])
        if when == "during":
            known = set(leader.disk.tables[table])
            ring.network.cuts.add((leader.address, member.address))
            await write_twice(b"a")
            await asyncio.sleep(0.3)
            ring.heal()
        await ring.until(lambda: rows.keys() - known)
        del rows[lost := min(rows.keys() - known)]
        await ring.until(lambda: ring.replica(member).serving and member.disk.tables["answers"])
        await asyncio.sleep(1)
        others = [each for each in ring.machines if each is not machine]
        assert all(lost in each.disk.tables[table] for each in others), "a copy spread the loss of a write"
        await verify(ring)
        assert len(await ring.check()) == 30 + 30 * (when == "during") and lost in machine.disk.tables[table]


@pytest.mark.parametrize("table", ["items", "past", "changes", "answers"])
def test_a_node_with_no_peers_notices_a_row_that_its_disk_has_lost(table):
    @story(chunk_rows=16)
    async def _(ring):
        await ring.grow(1)
        (only,) = ring.machines
        for request_id in (b"1", b"2"):
            for number in range(40):
                await ring.put(only, b"k%02d" % number, VALUE, request_id=request_id)
        await asyncio.sleep(2)
        ring.witness.durability.promised = False
        ring.crash(only)
        only.disk.tables[table].popitem(20)
        ring.restart(only)
        await asyncio.sleep(120)
        if table == "items":
            assert "missing or out of date" in (await verify(ring))["problems"][0]
        else:
            assert ring.counters["damaged_records_mended"] == 1
            assert len(await ring.keys()) == 40
            assert only.node.contents.tallies[table].check(EVERYTHING)


def test_status_says_how_far_it_is_and_an_operator_can_change_its_rate():
    @story(**SLOW, keep_past_s=2)
    async def _(ring):
        _, behind = await begin_a_copy(ring)

        notes = []

        async def copies():
            view = await ring.ask(ring.leader(), lambda node: node.admin.cluster())
            notes[:] = view["notes"]
            return view["slices"][0]["copies"]

        await asyncio.sleep(6)
        (copy,) = await copies()
        assert copy["node"] == behind.id and 0.95 * SIZE < copy["bytes"] < 1.05 * SIZE
        assert 0.6 * SIZE < copy["bytes_left"] < 0.75 * SIZE and 10 < copy["seconds_left"] < 15
        assert re.search(rf"MiB to {behind.address} is \d\d% done, with about 1\d s to go", notes[-1])
        (left,) = behind.node.admin.gauges_of_copies()["copy_bytes_left"].values()
        assert left == pytest.approx(copy["bytes_left"], rel=0.1)
        await ring.ask(
            behind, lambda node: node.configuring.change(Wish(ClusterSettings(copy_rate=SIZE // 100)))
        )
        await asyncio.sleep(25)
        (copy,) = await copies()
        assert 0.3 * SIZE < copy["bytes_left"] < 0.5 * SIZE and 30 < copy["seconds_left"] < 50
        await ring.ask(behind, lambda node: node.configuring.change(Wish(ClusterSettings(copy_rate=1 << 30))))
        await asyncio.sleep(2)
        assert await copies() == [] and ring.replica(behind).serving == Span()


def test_a_copy_of_the_changes_ends_over_a_narrow_link():
    @story(balance_min_bytes=1 << 40, log_bytes=0, replace_after_s=1e6)
    async def _(ring):
        ring.network.streams = True
        await ring.grow(3)
        ring.crash(behind := ring.followers()[0])
        for number in range(100):
            await ring.put(ring.leader(), b"k%04d" % number, b"v" * 100_000)
        await asyncio.sleep(3)
        ring.network.bandwidth = lambda *ends: 60_000 if behind.address in ends else 1e12
        ring.restart(behind)
        await asyncio.sleep(800)  # The link carries all the keys in 170 s.
        assert behind.node.contents.items.measure(Span())[0] == 100 and ring.replica(behind).whole


def test_old_records_from_a_sender_that_has_not_deleted_them_yet_do_not_stay():
    @story(**SLOW | {"copy_rate": 1 << 30}, keep_past_s=2)
    async def _(ring):
        await ring.grow(3)
        member, sender = ring.followers()
        ring.crash(member)
        # So it has deleted the rows of the index, and still has their records.
        replaced = sender.node.contents.past.replaced
        replaced.replace = lambda *row: None
        for _ in range(2):
            await ring.load(50, ring.leader())
        await asyncio.sleep(5)
        ring.restart(member)
        await ring.until(
            lambda: ring.counters["stretches_sent_as_follower"] > 8 and ring.replica(member).whole
        )
        await asyncio.sleep(3)
        assert len(sender.disk.tables["past"]) == 50 and not member.disk.tables["past"]


def test_a_long_backlog_of_changes_keeps_to_the_rate_and_shows_its_progress():
    @story(**SLOW)
    async def _(ring):
        await ring.grow(3)
        await ring.load(KEYS, value=VALUE)
        await asyncio.sleep(2)
        ring.crash(behind := ring.followers()[0])
        await ring.load(KEYS, ring.leader(), value=VALUE.upper())
        await asyncio.sleep(3)
        ring.restart(behind)
        await asyncio.sleep(18)
        size, left, seconds_left = ring.replica(behind).copying
        assert 0.3 * size < left < 0.7 * size
        await ring.until(lambda: ring.replica(behind).whole, 25)
        assert len(await ring.check()) == KEYS and seconds_left in (None, *range(12, 28))
