"""Small transactions share messages and entries with writes, and large ones prepare their parts at once."""

import asyncio

import pytest

from kvstore.operations import Add, Check, Delete, Effect, Get, Put
from kvstore.release import PREVIOUS_PROTOCOL
from kvstore.slices.locking import MAX_READ_BYTES
from tests.story import story
from tests.transactions.stories import background, locked, puts, stuck, three_slices, transact

NINE = [bytes([letter]) for letter in b"bdfhjlnpr"]


def test_transactions_in_one_entry_each_apply_whole_or_not_at_all_and_see_those_before():
    @story()
    async def _(ring):
        await ring.grow(3)
        via, log = ring.followers()[0], ring.replica(ring.leader()).log
        before = log.last.index
        first, second, third, plain = await asyncio.gather(
            transact(ring, Check(b"k", 0), *puts(b"1", b"a", b"k"), via=via),
            transact(ring, Put(b"b", b"2"), Put(b"k", b"2", 0), via=via),
            transact(ring, Add(b"c", 1), Add(b"c", 1), Delete(b"k"), via=via),
            ring.put(via, b"z", b"plain"),
        )
        assert log.last.index - before == 1
        assert {each.version for each in first.results[1:]} == {
            first.version
        } and first.version < third.version
        assert [(place, each.version) for place, each in second.failures] == [(1, first.version)]
        assert (third.results[1].number, third.results[2].effect) == (2, Effect.DELETED)
        assert plain.version > third.version and await ring.keys() == [b"a", b"c", b"z"]


@pytest.mark.parametrize("operation", [Check(b"z", 0), Put(b"z", b"small", 0)])
def test_a_small_transaction_that_meets_a_lock_waits_for_it(operation):
    @story()
    async def _(ring):
        await three_slices(ring)
        go_on = await stuck(ring, Put(b"z", b"large"))
        small = background(transact(ring, Put(b"y", b"small"), operation))
        await asyncio.sleep(0.1)
        assert not small.done(), "a transaction went past a lock"
        await go_on()
        assert (await small).failures and ring.counters["bundles_handed_back"] == 1


@pytest.mark.parametrize("request_id", [b"", b"once"])
def test_one_whose_slice_splits_on_its_way_commits_across_both_halves(request_id):
    @story()
    async def _(ring):
        await ring.grow(3)
        via, stale = ring.followers()[0], ring.replica(ring.leader()).route
        await ring.move(ring.machines[1], b"h")
        await ring.settle()
        find = via.node.routes.find
        via.node.routes.find = lambda point: setattr(via.node.routes, "find", find) or stale
        verdict = await transact(ring, Add(b"a", 1), Add(b"z", 1), via=via, request_id=request_id)
        assert [each.number for each in verdict.results] == [1, 1] and ring.counters[
            "bundles_handed_back"
        ] == 1
        assert len(await ring.check()) == 2


def test_a_repeat_gets_the_first_answer_whichever_way_each_went():
    @story()
    async def _(ring):
        await ring.grow(3)
        operations, vias = [Add(b"a", 1), Add(b"b", 1)], ring.followers()
        vias[0].node.database._transactions._as_bundle = lambda *_: None
        for request_id, order in ((b"1", vias), (b"2", vias[::-1]), (b"3", vias[1:] * 2)):
            first, again = [
                await transact(ring, *operations, via=via, request_id=request_id) for via in order
            ]
            assert (again.results, again.version) == (first.results, first.version)
            assert first.results[0].number == int(request_id)


@pytest.mark.parametrize("request_id", [b"", b"once"])
def test_one_whose_leader_dies_unheard_is_unknown_or_applied_once(request_id):
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, (via, other) = ring.leader(), ring.followers()
        ring.network.cuts.add((leader.address, via.address))
        asking = background(transact(ring, Add(b"a", 1), Add(b"b", 1), via=via, request_id=request_id))
        await ring.until(lambda: leader.node.contents.items.table.get(b"a"))
        ring.crash(leader)
        ring.heal()
        if request_id:
            assert (await asking).results[0].number == 1
        else:
            assert await ring.fails(asking) == "outcome_unknown"
        assert await ring.get(other, b"b") == b"1"


def test_none_is_bundled_before_the_upgrade():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(3)
        assert not (await transact(ring, *puts(b"1", b"a", b"b"))).failures
        assert ring.counters["transactions_sharing_an_entry"] == ring.counters["bundles_handed_back"] == 0


async def nine_far_slices(ring):
    """With 30 ms there and back between any two nodes."""
    await ring.grow(11)
    movers = [each for each in ring.machines if each.node.membership.ring.me.position.key]
    for machine, key in zip(movers, NINE[1:], strict=True):
        await ring.move(machine, key)
    await ring.settle()
    assert len({ring.replica(ring.leader(key), key).id for key in NINE}) == 9
    ring.network.latency_s = lambda source, target: 0.015
    await transact(ring, *puts(b"0", *NINE))
    await asyncio.sleep(6)


def test_nine_slices_cost_about_what_two_do_and_rivals_for_them_all_get_their_turn():
    @story(request_timeout_s=20)
    async def _(ring):
        await nine_far_slices(ring)
        home = ring.leader(NINE[0])
        far = next(key for key in NINE if ring.leader(key) is not home)
        _, two_s = await ring.timed(transact(ring, *puts(b"1", NINE[0], far), via=home))
        await asyncio.sleep(1)
        _, nine_s = await ring.timed(transact(ring, *puts(b"0", *NINE), via=home))
        assert nine_s < 1.25 * two_s
        adds = [Add(key, 1) for key in NINE]
        verdicts, all_s = await ring.timed(asyncio.gather(*[transact(ring, *adds) for _ in range(16)]))
        assert sorted({each.number for each in verdict.results}.pop() for verdict in verdicts) == [
            *range(1, 17)
        ]
        assert all_s < 16 * 2.5 * two_s


def test_rivals_with_different_homes_all_commit():
    @story()
    async def _(ring):
        await nine_far_slices(ring)
        rivals = [transact(ring, *[Add(key, 1) for key in NINE[first:]]) for first in (0, 1, 2, 3, 0, 1)]
        assert not any(verdict.failures for verdict in await asyncio.gather(*rivals))
        assert ring.counters["attempts_that_needed_more_care"]
        assert [await ring.get(ring.running[0], key) for key in NINE[::4]] == [b"2", b"6", b"6"]


def test_parts_that_are_tried_at_once_may_read_as_much_as_in_turn_and_no_more():
    @story(request_timeout_s=20)
    async def _(ring):
        await three_slices(ring)
        for key in (b"k", b"y", b"z"):
            await ring.put(ring.running[0], key, bytes(MAX_READ_BYTES * 3 // 8))
        verdict = await transact(ring, Put(b"a", b""), Get(b"j"), Get(b"y"), Get(b"z"))
        assert not verdict.failures and ring.counters["attempts_that_needed_more_care"] == 1
        await asyncio.sleep(6)
        verdict = await transact(ring, Put(b"a", b""), Get(b"k"), Get(b"y"), Get(b"z"))
        assert verdict.failures[0][1].effect is Effect.TOO_LARGE


def test_a_slice_that_has_just_gone_silent_keeps_the_others_keys_locked_for_under_a_second():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        home = ring.leader(b"a")
        await transact(ring, *puts(b"0", b"a", b"k", b"z"), via=home)
        ring.crash(ring.leader(b"z"), silently=True)
        failing = [background(transact(ring, *puts(b"1", b"a", b"k", b"z"), via=home)) for _ in range(5)]
        await asyncio.sleep(0.9)
        failing += [background(transact(ring, *puts(b"2", b"a", b"k", b"z"), via=home))]
        while not all(each.done() for each in failing):
            assert not locked(ring, b"k")
            await asyncio.sleep(0.01)
        assert {each.exception().code for each in failing} == {"unavailable"}


@pytest.mark.parametrize(("latency_s", "flush_s"), [(0.19, 0), (0, 0.8)], ids=["far", "slow disks"])
def test_parts_that_each_take_long_to_prepare_still_commit(latency_s, flush_s):
    @story()
    async def _(ring):
        await ring.grow(6)
        movers = [each for each in ring.machines if each.node.membership.ring.me.position.key]
        for machine, key in zip(movers, NINE[1:4], strict=False):
            await ring.move(machine, key)
        await ring.settle()
        await transact(ring, *puts(b"0", *NINE[:4]))
        if latency_s:
            ring.network.latency_s = lambda source, target: latency_s
        for machine in ring.machines if flush_s else ():
            ring.slow_down(machine, flush_s)
        await asyncio.sleep(15)
        errors = []
        for _ in range(4):
            asking = background(transact(ring, *puts(b"1", *NINE[:4]), via=ring.leader(NINE[0])))
            await asyncio.wait([asking])
            errors.append(asking.exception())
            await asyncio.sleep(1.5)
        assert errors[1:] == [None] * 3, "the first try has shown that they must go in turn"


def test_a_transaction_that_only_deletes_does_not_wait_for_room():
    @story()
    async def _(ring):
        await ring.grow(3)
        keys, via = await ring.load(20, value=bytes(10_000)), ring.running[0]
        await ring.write(via, Put(keys[0], b"new"))
        for machine in ring.machines:
            machine.disk.size = machine.disk.usage().used
        await asyncio.sleep(1.5)
        waits_s = []
        for key in keys[:4]:
            waits_s.append((await ring.timed(transact(ring, Delete(key))))[1])
        assert max(waits_s) < 0.1, waits_s
