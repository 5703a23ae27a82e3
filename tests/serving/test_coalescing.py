"""Requests that share a message, a log entry or a read round still get what each would get alone."""

import asyncio
from collections import Counter
from functools import partial

import pytest

from kvstore.operations import ABSENT, Delete, Effect, Get, Put
from kvstore.serving.coalescing import LINGER_S
from tests.story import story

KEYS = [b"k%04d" % number for number in range(10)]


async def outsider_of_four(ring):
    """A node that holds no replica of `KEYS`, but knows the way."""
    await ring.grow(4)
    for key in KEYS:
        await ring.put(ring.running[0], key, key.upper())
    (outsider,) = [machine for machine in ring.running if machine not in ring.holders(KEYS[0])]
    assert ring.replica(ring.leader(KEYS[0]), KEYS[0]).descriptor.span.reaches(KEYS[-1])
    await ring.get(outsider, KEYS[0])
    return outsider


async def after(delay_s, request):
    await asyncio.sleep(delay_s)
    return await request


async def in_one_bunch(ring, *requests):
    """The results of writes that reach the leader while it commits another."""
    return (await asyncio.gather(ring.put(ring.leader(), b"ahead", b""), *requests))[1:]


async def timed(ring, request):
    began = ring.clock.now
    return await request, ring.clock.now - began


def test_writes_that_arrive_during_a_commit_share_the_next_entry():
    @story()
    async def _(ring):
        await ring.grow(3)
        log = ring.replica(ring.leader()).log
        before, followers = log.last.index, ring.followers()
        puts = [
            after(number / 10_000, ring.put(followers[number % 2], b"k", b"%d" % number, if_version=ABSENT))
            for number in range(12)
        ]
        outcomes = await asyncio.gather(*puts)
        assert log.last.index - before == 2
        (winner,) = [number for number, outcome in enumerate(outcomes) if outcome.effect is Effect.CREATED]
        assert await ring.get(ring.leader(), b"k") == b"%d" % winner
        assert {outcome.version for outcome in outcomes} == {outcomes[winner].version}


def test_a_lone_write_is_not_held():
    @story()
    async def _(ring):
        await ring.grow(3)
        for _ in range(2):
            assert (await timed(ring, ring.put(ring.followers()[0], b"k", b"lone")))[1] < LINGER_S / 2


@pytest.mark.parametrize("own", [False, True])
def test_a_slow_commit_holds_the_next_write_briefly_and_the_leaders_own_not_at_all(own):
    @story()
    async def _(ring):
        await ring.grow(3)
        leader = ring.leader()
        sender, log = leader if own else ring.followers()[0], ring.replica(leader).log
        before = log.last.index
        ring.network.latency_s = lambda source, target: 0.1 if source == leader.address else 0.0005
        puts = asyncio.gather(ring.put(sender, b"k", b"1"), after(0.001, ring.put(sender, b"k", b"2")))
        await asyncio.sleep(0.003)
        assert log.last.index - before == (2 if own else 1)
        await asyncio.sleep(LINGER_S)
        assert log.last.index - before == 2
        await puts
        assert await ring.get(leader, b"k") == b"2"


def test_a_leaders_own_write_takes_those_that_were_held_along_in_their_order():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, follower = ring.leader(), ring.followers()[0]
        ring.network.latency_s = lambda source, target: 0.1 if source == leader.address else 0.0005
        held, own = await in_one_bunch(
            ring, ring.put(follower, b"k", b"held"), after(0.003, ring.put(leader, b"k", b"own"))
        )
        assert ring.counters["proposals_sharing_an_entry"] == 1
        assert (held.effect, await ring.get(leader, b"k")) == (Effect.CREATED, b"own")
        assert held.version < own.version


def test_a_retry_that_shares_an_entry_with_its_original_applies_once():
    @story()
    async def _(ring):
        await ring.grow(3)
        put = Put(b"k", b"v", request_id=b"once")
        first, second = await in_one_bunch(ring, *[ring.write(machine, put) for machine in ring.followers()])
        assert ring.counters["proposals_sharing_an_entry"] == 1
        assert first == second
        assert first.effect is Effect.CREATED


def test_writes_that_share_an_entry_each_get_their_own_answer():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, (one, other) = ring.leader(), ring.followers()
        await ring.put(leader, b"old", b"")
        ring.network.latency_s = lambda source, target: 0.1 if source == leader.address else 0.0005
        outcomes = await in_one_bunch(ring, ring.put(one, b"new", b""), ring.put(other, b"old", b""))
        assert ring.counters["proposals_sharing_an_entry"] == 1
        effects = [outcome.effect for outcome in outcomes]
        assert effects == [Effect.CREATED, Effect.REPLACED], "a write got another's answer"


def test_a_put_without_room_takes_no_other_down_with_it():
    @story(quota_bytes=100_000)
    async def _(ring):
        await ring.grow(3)
        one, other = ring.followers()
        batch = [Delete(b"absent"), Put(b"large", b"x" * 50_000)]
        assert await ring.fails(ring.write(one, batch[1])) == "storage_full"  # The first waits for room.
        (_, refusal), outcome = await in_one_bunch(
            ring, ring.ask(one, lambda node: node.database.batch(batch)), ring.put(other, b"small", b"x")
        )
        assert ring.counters["proposals_sharing_an_entry"] == 1
        assert (refusal.code, outcome.effect) == ("storage_full", Effect.CREATED)
        assert await ring.keys() == [b"ahead", b"small"]


def test_puts_that_fit_alone_do_not_pass_the_quota_together():
    @story(quota_bytes=100_000)
    async def _(ring):
        await ring.grow(3)
        one, other = ring.followers()
        value = b"x" * (ring.replica(ring.leader()).leadership.room_bytes() * 2 // 3)
        outcome, refusal = await in_one_bunch(
            ring, ring.put(one, b"first", value), ring.fails(ring.put(other, b"second", value))
        )
        assert (outcome.effect, refusal) == (Effect.CREATED, "storage_full")


def test_a_node_that_stops_proposes_nothing_that_it_was_holding():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader = ring.leader()
        log = ring.replica(leader).log
        before = log.last.index
        ring.network.latency_s = lambda source, target: 0.1 if source == leader.address else 0.0005
        puts = [ring.fails(ring.put(machine, b"k", b"v")) for machine in (leader, ring.followers()[0])]
        failures = asyncio.gather(*puts)
        await asyncio.sleep(0.003)
        leader.node.stop()
        await failures
        assert log.last.index - before == 1


def test_gets_share_a_message_and_each_has_its_own_value():
    @story()
    async def _(ring):
        outsider = await outsider_of_four(ring)
        before = ring.counters["forwards"]
        keys = [*KEYS[::-1], KEYS[3], KEYS[3] + b" is absent"]
        values = await asyncio.gather(*[ring.get(outsider, key) for key in keys])
        assert values == [*[key.upper() for key in keys[:-1]], None]
        assert ring.counters["forwards"] - before == 1


def test_gets_whose_values_overflow_one_reply_are_all_answered():
    @story()
    async def _(ring):
        outsider = await outsider_of_four(ring)
        values = {key: key * 600_000 for key in KEYS[:4]}
        for key, value in values.items():
            await ring.put(outsider, key, value)
        assert await asyncio.gather(*[ring.get(outsider, key) for key in values]) == list(values.values())


def test_a_get_never_takes_the_answer_of_one_that_left_before_it():
    @story()
    async def _(ring):
        outsider = await outsider_of_four(ring)
        leader = ring.leader(KEYS[0])
        ring.network.latency_s = lambda source, target: 0.1 if target == outsider.address else 0.0005
        early = asyncio.create_task(ring.get(outsider, KEYS[0]))
        await asyncio.sleep(0.005)
        await ring.put(leader, KEYS[0], b"new")
        assert not early.done()
        assert await ring.get(outsider, KEYS[0]) == b"new"
        assert await early == KEYS[0].upper()


@pytest.mark.parametrize("silently", [False, True])
def test_a_get_does_not_fail_with_its_companion_when_their_route_is_out_of_date(silently):
    @story()
    async def _(ring):
        await ring.grow(3)
        keys = [bytes([first]) for first in range(1, 250, 8)]
        for key in keys:
            await ring.put(ring.running[0], key, b"v")
        old_route = ring.replica(ring.leader()).route
        await ring.grow(9)
        lost = ring.holders(keys[0])
        assert {voter.address for voter in old_route.descriptor.voters} == {each.address for each in lost}
        healthy = [key for key in keys if not set(ring.holders(key)) & set(lost)][-1]
        outsider = next(each for each in ring.running if each not in lost + ring.holders(healthy))
        for machine in lost:
            ring.crash(machine, silently)
        await asyncio.sleep(3)
        routes = outsider.node.routes
        routes._routes, routes._starts = {b"": old_route}, [b""]
        answers = await asyncio.gather(ring.fails(ring.get(outsider, keys[0])), ring.get(outsider, healthy))
        assert answers == ["unavailable", b"v"]
        assert ring.counters["gets_sharing_a_message"] == 1


def test_a_leader_confirms_reads_with_its_quickest_follower_and_does_not_wait_long_for_it():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader = ring.leader()
        await ring.put(leader, b"k", b"v")
        for far in ring.followers():
            ring.network.latency_s = lambda *ends, far=far: 0.01 if far.address in ends else 0.0005
            await asyncio.sleep(1)
            assert (await timed(ring, ring.get(leader, b"k")))[1] < 0.002
        before = ring.network.frames_sent
        for _ in range(100):
            await ring.get(leader, b"k")
        assert ring.network.frames_sent - before < 250
        ring.isolate(ring.followers()[0])
        value, took_s = await timed(ring, ring.get(leader, b"k"))
        assert (value, ring.counters["read_rounds_widened"]) == (b"v", 1)
        assert took_s < 0.05
        assert (await timed(ring, ring.get(leader, b"k")))[1] < 0.021


def test_large_values_that_are_asked_for_together_are_not_all_read_at_once():
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(1)
        node, times = ring.running[0], Counter()
        await ring.put(node, b"k", bytes(4 << 20))

        async def read(node):
            await node.database.batch([Get(b"k")])
            times[ring.clock.now] += 1

        await asyncio.gather(*[ring.ask(node, read) for _ in range(30)])
        assert times.total() == 30 and max(times.values()) <= 5


def test_busy_readers_fall_into_one_group():
    @story()
    async def _(ring):
        await ring.grow(3)
        via, before = ring.followers()[0], ring.network.frames_sent

        async def client(node, delay_s):
            await asyncio.sleep(delay_s)
            for _ in range(20):
                await node.database.get(b"k")

        await asyncio.gather(*[ring.ask(via, partial(client, delay_s=each)) for each in [0, 0.0003] * 10])
        assert ring.network.frames_sent - before < 2 * 30


@pytest.mark.parametrize(("clients", "one_way_s"), [(4, 0.0005), (20, 0.015)])
def test_no_get_waits_for_a_few_clients_or_for_those_of_a_long_round(clients, one_way_s):
    @story()
    async def _(ring):
        await ring.grow(3)
        ring.network.latency_s = lambda source, target: one_way_s
        via = ring.followers()[0]
        await ring.get(via, b"k")
        others = asyncio.gather(*[ring.get(via, b"k") for _ in range(clients)])
        late = asyncio.create_task(after(0.0001, ring.get(via, b"k")))
        await asyncio.sleep(0.0002)
        assert len(ring.replica(via).reads._readers) == 1
        await asyncio.gather(others, late)
