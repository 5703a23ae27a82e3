"""Transactions across slices, through the faults that their protocol is there for."""

import asyncio

import pytest

from kvstore.keys import Span
from kvstore.operations import (
    Add,
    Check,
    CheckRange,
    Delete,
    Effect,
    Get,
    Put,
    Scan,
    Touch,
    range_digest,
)
from kvstore.release import PREVIOUS_PROTOCOL
from tests.story import story
from tests.transactions.stories import background, contents_of, locked, puts, stuck, three_slices, transact

KEYS = b"a", b"k", b"z"


async def values(ring, keys=KEYS):
    return [await ring.get(ring.running[-1], key) for key in keys]


async def tagged(ring, span):
    page = await ring.ask(ring.running[0], lambda node: node.database.scan(Scan(span)))
    return CheckRange(span, range_digest(page.rows))


async def tidy(ring):
    await asyncio.sleep(2)
    return await ring.check()


@pytest.mark.parametrize("failing", KEYS)
def test_one_failed_condition_in_any_slice_applies_nothing(failing):
    @story()
    async def _(ring):
        await three_slices(ring)
        verdict = await transact(ring, *puts(b"1", *KEYS), Check(failing, 7))
        assert [(place, outcome.effect) for place, outcome in verdict.failures] == [
            (3, Effect.CONDITION_FAILED)
        ]
        assert await tidy(ring) == []


@pytest.mark.parametrize("changed", [b"b", b"j", b"y"])
def test_a_range_is_checked_across_slices(changed):
    @story()
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *puts(b"1", *KEYS))
        check = await tagged(ring, Span(b"a"))
        assert not (await transact(ring, check, Put(b"A", b""))).failures
        await ring.put(ring.running[0], changed, b"a phantom")
        assert (await transact(ring, check, Put(b"A", b""))).failures[0][1].effect is Effect.RANGE_CHANGED


@pytest.mark.parametrize("phase", ["prepared", "decided"])
def test_the_keys_are_free_within_3_s_of_the_coordinators_death(phase):
    @story()
    async def _(ring):
        await three_slices(ring)
        home = ring.leader(b"a")
        if phase == "prepared":
            ring.replica(home, b"a").begin_hold()
        background(transact(ring, *puts(b"1", *KEYS), via=home))
        await ring.until(
            lambda: locked(ring, b"z") if phase == "prepared" else home.node.contents.decisions.rows
        )
        ring.crash(home)
        began_at, found = ring.clock.now, await values(ring)
        assert found == [None if phase == "prepared" else b"1"] * 3
        assert not (await transact(ring, *puts(b"2", *KEYS))).failures
        assert ring.clock.now - began_at < 3
        assert phase == "decided" or ring.counters["old_parts_aborted"]
        ring.restart(home)
        await tidy(ring)


def test_the_waiting_attempts_of_a_dead_coordinator_do_not_each_lock_the_keys_in_turn():
    @story()
    async def _(ring):
        await three_slices(ring)
        home = ring.leader(b"a")
        for _ in range(100):
            background(transact(ring, *puts(b"1", *KEYS), via=home))
        await ring.until(lambda: ring.leader(b"z").node.gauges()["lock_waiters"] > 90)
        ring.crash(home)
        verdict, took_s = await ring.timed(transact(ring, *puts(b"2", *KEYS), request_id=b"next"))
        assert not verdict.failures and took_s < 3


def test_a_coordinator_that_slept_cannot_commit_what_was_given_up():
    @story()
    async def _(ring):
        await three_slices(ring)
        home = ring.leader(b"a")
        ring.network.latency_s = lambda source, target: 0.01  # So it sleeps before it hears of the last lock.
        background(transact(ring, *puts(b"old", *KEYS), via=home))
        await ring.until(lambda: locked(ring, b"k"))
        home.process.loop.pause()
        await asyncio.sleep(5)
        awake = next(each for each in ring.machines if each is not home)
        await transact(ring, *puts(b"new", b"k", b"z"), via=awake)
        await asyncio.sleep(20)
        home.process.loop.resume()
        assert [item.value for item in await tidy(ring)] == [b"new", b"new"]


def test_a_decision_is_kept_for_a_part_that_is_down():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        go_on, part = await stuck(ring, Put(b"z", b"1")), ring.leader(b"z")
        ring.crash(part)
        assert not (await go_on()).failures
        await asyncio.sleep(3 * ring.settings.request_timeout_s)  # The first try to finish it is over.
        ring.restart(part)
        await ring.settle()
        assert await values(ring, [b"a", b"z"]) == [b"stuck", b"1"], "a transaction was applied in part"
        await tidy(ring)


def test_a_repeat_gets_the_first_answer_though_its_own_conditions_now_fail():
    @story()
    async def _(ring):
        await three_slices(ring)
        operations = Add(b"a", 5), Put(b"z", b"1", if_version=0), Get(b"z")
        answers = await asyncio.gather(
            *[transact(ring, *operations, via=each, request_id=b"once") for each in ring.machines]
        )
        ring.crash(ring.leader(b"a"))
        await asyncio.sleep(2)
        answers.append(await transact(ring, *operations, request_id=b"once"))
        assert [each.results for each in answers] == [answers[0].results] * 4
        assert await values(ring) == [b"5", None, b"1"]


def test_a_failure_is_remembered_too():
    @story()
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"z", b"in the way")
        operations = Put(b"a", b"1"), Check(b"z", 0)
        assert (await transact(ring, *operations, request_id=b"once")).failures
        await ring.write(ring.running[0], Delete(b"z"))
        assert (await transact(ring, *operations, request_id=b"once")).failures


def test_an_attempt_that_is_outdated_at_home_locks_nothing():
    @story()
    async def _(ring):
        await three_slices(ring)
        old = (await ring.put(ring.running[0], b"a", b"1")).version
        await ring.put(ring.running[0], b"a", b"2")
        entries = (upper := ring.replica(ring.leader(b"z"), b"z")).log.last
        verdict = await transact(ring, Put(b"z", b"1"), Check(b"a", old), request_id=b"once")
        assert [(place, outcome.effect) for place, outcome in verdict.failures] == [(1, Effect.OUTDATED)]
        assert upper.log.last == entries


def test_a_finish_shares_the_next_flush_unless_a_reader_wants_it_sooner():
    @story()
    async def _(ring):
        await three_slices(ring)
        ring.network.latency_s = lambda source, target: 0.0001
        for machine in ring.machines:
            ring.slow_down(machine, flush_s := 0.004)
        home = ring.leader(b"a")
        requests = (transact(ring, *puts(b"1", b"a", b"z"), via=home) for _ in range(9))
        assert sorted([(await ring.timed(each))[1] for each in requests])[4] < 2.5 * flush_s
        assert (await ring.timed(ring.get(home, b"z")))[1] < 1.5 * flush_s


def test_who_waits_for_which_lock():
    @story()
    async def _(ring):
        await three_slices(ring)
        via = ring.running[1]
        go_on = await stuck(ring, Check(b"k", 0), await tagged(ring, Span(b"m", b"n")), Put(b"z", b"1"))
        assert await ring.get(via, b"k") is None
        assert await ring.get(via, b"z", stale=True) is None
        assert not (await transact(ring, Check(b"k", 0), Put(b"l", b""))).failures
        waiting = [background(ring.put(via, key, b"2")) for key in (b"k", b"m1")]
        waiting += [
            background(ring.get(via, b"z")),
            background(ring.ask(via, lambda node: node.database.count(Span(b"y")))),
        ]
        await asyncio.sleep(0.5)
        assert not waiting[0].done(), "a key that a transaction has read was written"
        assert not waiting[1].done(), "a range that a transaction has read was written"
        assert not any(each.done() for each in waiting)
        await go_on()
        assert (await asyncio.gather(*waiting))[2:] == [b"1", (1, 2)]


def test_a_transaction_that_cannot_get_its_keys_is_a_conflict_and_a_write_is_unavailable():
    @story()
    async def _(ring):
        await three_slices(ring)
        await stuck(ring, Put(b"z", b"1"))
        via = ring.running[1]
        codes = asyncio.gather(
            ring.fails(transact(ring, *puts(b"2", b"k", b"z"))), ring.fails(ring.put(via, b"z", b"2"))
        )
        assert await codes == ["conflict", "unavailable"]
        assert await values(ring, [b"k"]) == [None]


def test_a_locked_key_does_not_expire_and_its_reader_waits_once_it_is_due():
    @story()
    async def _(ring):
        await three_slices(ring)
        via = ring.running[1]
        version = (await ring.put(via, b"z", b"lease", ttl_us=500_000)).version
        go_on = await stuck(ring, Touch(b"z", 60_000_000, version))
        await asyncio.sleep(1)
        reader = background(ring.get(via, b"z"))
        await asyncio.sleep(0.5)
        assert not reader.done() and not (await go_on()).failures
        assert await reader == b"lease"


def test_a_part_is_cut_by_a_split_and_commits_in_both_halves():
    @story(request_timeout_s=30)
    async def _(ring):
        await three_slices(ring, spare=1)
        go_on = await stuck(ring, *puts(b"1", b"q", b"y"), await tagged(ring, Span(b"r", b"x")))
        await ring.move(ring.machines[3], b"t")
        await ring.until(lambda: ring.counters["splits_while_prepared"])
        await asyncio.sleep(1)
        writer = background(ring.put(ring.running[1], b"w", b"2"))
        await asyncio.sleep(0.5)
        assert not writer.done(), "the right half has lost its locks"
        assert not (await go_on()).failures
        await writer
        assert await values(ring, [b"q", b"y"]) == [b"1", b"1"]
        await tidy(ring)


def test_a_crowd_in_every_order_neither_deadlocks_nor_starves_a_large_transaction_or_a_write():
    @story()
    async def _(ring):
        await three_slices(ring)
        keys, end = [b"%c%d" % (letter, n) for letter in b"akz" for n in range(3)], ring.clock.now + 3

        async def small(number):
            done = 0
            while ring.clock.now < end:
                await transact(
                    ring, *[Add(key, 1) for key in ring.random.sample(keys, 2)], via=ring.machines[number % 3]
                )
                done += 1
            return done

        crowd = asyncio.gather(*map(small, range(24)))
        await asyncio.sleep(1)
        for request in (
            transact(ring, *[Add(key, 0) for key in keys]),
            ring.write(ring.running[1], Add(keys[-1], 0)),
        ):
            assert (await ring.timed(request))[1] < 0.5
        done = await crowd
        assert min(done) > 5 and sum(map(int, await values(ring, keys))) == 2 * sum(done)


def test_a_commit_is_not_refused_for_room():
    @story()
    async def _(ring):
        await three_slices(ring)
        go_on = await stuck(ring, Put(b"z", bytes(20_000)))
        assert ring.leader(b"z").node.store.reserved_bytes > 20_000
        for machine in ring.machines:
            machine.disk.size = machine.disk.usage().used
        await asyncio.sleep(1.5)
        assert await ring.fails(transact(ring, *puts(b"1", b"k", b"y"))) == "storage_full"
        await go_on()
        assert await values(ring, [b"z"]) == [bytes(20_000)]


def test_a_watch_that_begins_during_a_commit_sees_each_write_once():
    @story()
    async def _(ring):
        await three_slices(ring)
        go_on, via = await stuck(ring, Put(b"z", b"1")), ring.running[1]
        stream = via.node.database.watch(Span(b"x"), None, initial=True)
        await ring.ask(via, lambda node: anext(stream))
        await go_on()
        await ring.put(via, b"zz", b"last")
        seen = []
        while b"zz" not in seen:
            seen += [change.key for change in (await ring.ask(via, lambda node: anext(stream), 10))[0]]
        assert seen == [b"z", b"zz"]


def test_transactions_and_snapshots_work_while_an_upgrade_is_unfinished():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await three_slices(ring)
        for machine in ring.machines[:2]:
            ring.restart(machine, protocol=PREVIOUS_PROTOCOL + 1)
        assert (await ring.settle())["upgrade"]
        for via in ring.machines:
            assert not (await transact(ring, *[Add(key, 1) for key in (b"a", b"k", b"z")], via=via)).failures
        snapshot = await ring.ask(ring.machines[0], lambda node: node.database.take_snapshot(Span(), 10**7))
        assert await contents_of(ring, snapshot) == {b"a": b"3", b"k": b"3", b"z": b"3"}
