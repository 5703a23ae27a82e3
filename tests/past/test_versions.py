"""One order of versions across slices, whatever their clocks say."""

import asyncio
from random import Random

import pytest

from kvstore.keys import Span
from kvstore.operations import Check, CheckRange, Delete, Get, Put, Time, Touch, item_of, range_digest
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.slices.slice_time import SLACK_US
from kvstore.transactions.participant import Participant
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.past.stories import HOUR_US, feed, now, run_ahead, state_at, unix_us, value_at
from tests.story import story
from tests.transactions.stories import background, puts, three_slices, transact


def finishing_late(monkeypatch):
    """Parts stay prepared after their commit, until the returned list is given an item."""
    finish, released = Participant._finish, []

    async def late(participant, request):
        while not released:
            await asyncio.sleep(0.01)
        return await finish(participant, request)

    monkeypatch.setattr(Participant, "_finish", late)
    return released


@pytest.mark.parametrize("ahead", [b"a", b"z"])
def test_all_writes_of_a_transaction_have_one_version_and_it_is_whole_or_absent(ahead):
    @story()
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *puts(b"old", b"a", b"k", b"z"))
        await run_ahead(ring, ahead)
        verdict = await transact(ring, Put(b"a", b"new"), Delete(b"k"), Put(b"z", b"new"), Get(b"z"))
        *outcomes, record = verdict.results
        assert {each.version for each in outcomes} | {item_of(b"z", record).version} == {verdict.version}
        before, after = await state_at(ring, verdict.version - 1), await state_at(ring, verdict.version)
        assert before == dict.fromkeys([b"a", b"k", b"z"], b"old"), "a version has a part of a transaction"
        assert after == {b"a": b"new", b"z": b"new"}, "a version has a part of a transaction"


def test_a_read_waits_for_a_part_that_may_commit_below_its_version_and_a_watch_does_not():
    @story()
    async def _(ring):
        await three_slices(ring)
        start = (await transact(ring, *puts(b"old", b"a", b"z"))).version
        stream = ring.running[0].node.database.watch(Span(b"p"), None, False)
        await asyncio.sleep(1)
        await ring.ask(ring.running[0], lambda node: anext(stream))
        with pytest.MonkeyPatch.context() as monkeypatch:
            released = finishing_late(monkeypatch)
            await transact(ring, *puts(b"new", b"a", b"z"))
            later = (await ring.put(ring.running[0], b"y", b"later")).version
            reading, following = background(state_at(ring, later)), background(feed(ring, start))
            assert await state_at(ring, start) == {b"a": b"old", b"z": b"old"}
            changes, _ = await ring.ask(ring.running[0], lambda node: anext(stream))
            assert [change.key for change in changes] == [b"y"]
            await asyncio.sleep(0.2)
            released.append(True)
            whole = {b"a": b"new", b"y": b"later", b"z": b"new"}
            assert await reading == whole, "a read missed a part that had committed"
        assert (await following)[0] == [{b"a": b"new", b"z": b"new"}, {b"y": b"later"}]
        changes, _ = await ring.ask(ring.running[0], lambda node: anext(stream))
        assert [change.key for change in changes] == [b"z"]


@pytest.mark.parametrize("read", [Check(b"z", 0), CheckRange(Span(b"y"), range_digest([]))])
def test_a_later_write_of_what_a_transaction_only_read_has_a_higher_version(read):
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        await run_ahead(ring, b"a")
        verdict = await transact(ring, Put(b"a", b"1"), read, via=ring.leader(b"a"))
        later = await ring.put(ring.leader(b"z"), b"z", b"1")
        assert later.version > verdict.version, "a write came before a transaction that had not seen it"


def test_a_slice_stays_closed_under_its_next_leader():
    @story()
    async def _(ring):
        await three_slices(ring)
        await run_ahead(ring, b"a")
        reader, old = ring.leader(b"z"), ring.leader(b"z")
        version = await now(ring, Span(b"a", b"b"), via=reader)
        assert await value_at(ring, b"z", version, via=reader) is None
        ring.crash(old)
        await asyncio.sleep(3)
        writer = ring.leader(b"z")
        await ring.put(writer, b"z", b"1")
        assert await value_at(ring, b"z", version, via=writer) is None, (
            "a version was read twice, and differed"
        )


def test_readers_of_an_idle_slice_share_one_entry():
    @story()
    async def _(ring):
        await ring.grow(3)
        await ring.put(ring.running[0], b"k", b"1")
        await asyncio.sleep(5)
        version = await now(ring)
        found = await asyncio.gather(*[value_at(ring, b"k", version, each) for each in ring.running * 30])
        assert set(found) == {b"1"} and ring.counters["closing_entries"] == 1


def test_raising_the_versions_expires_no_key():
    @story()
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"z", b"1", ttl_us=20 * 10**6)
        await run_ahead(ring, b"a")
        await transact(ring, *puts(b"1", b"a", b"y"))
        await asyncio.sleep(19)
        assert await ring.get(ring.running[0], b"z") == b"1"
        await asyncio.sleep(2)
        assert await ring.get(ring.running[0], b"z") is None


@pytest.mark.parametrize("reader", ["get", "scan", "count", "check"])
def test_a_key_that_was_found_expired_is_absent_at_the_version_of_the_next_write(reader):
    @story(tick_s=0.5)
    async def _(ring):
        await ring.grow(1)
        node = ring.running[0]
        await ring.put(node, b"k", b"1", ttl_us=10_000)
        await asyncio.sleep(0.012)
        if reader == "get":
            assert await ring.get(node, b"k") is None
        elif reader == "scan":
            assert await ring.keys() == []
        elif reader == "count":
            assert await ring.ask(node, lambda node: node.database.count(Span())) == (0, 0)
        else:
            assert not (await transact(ring, CheckRange(Span(), range_digest([])))).failures
        version = (await ring.put(node, b"x", b"1")).version
        assert await value_at(ring, b"k", version) is None, "an expiry was acted on before its version"


def test_the_past_shows_a_key_until_its_removal_and_a_touch_is_a_change():
    @story()
    async def _(ring):
        await ring.grow(1)
        node = ring.running[0]
        version = (await ring.put(node, b"k", b"1", ttl_us=10**6)).version
        await ring.write(node, Touch(b"k", 2 * 10**6))
        await asyncio.sleep(5)
        assert await value_at(ring, b"k", version) == b"1"
        told = await ring.ask(node, lambda node: node.database.history(b"k", 0, 10))
        expiry, touch, put = (each.change for each in told.changes)
        assert (expiry.value, bool(expiry.expires_us), touch.touch, put.value) == (None, True, True, b"1")
        assert put.version < touch.version < expiry.version and touch.expires_us > put.expires_us


def test_one_clients_writes_get_rising_versions_through_any_node():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        sdk = SimulatedClient(ring, Random(0))
        for key in (b"a", b"z") * 3:  # So that it knows each key's node.
            await sdk.get(key)
            await asyncio.sleep(0.1)
        await run_ahead(ring, b"a")
        assert await sdk.put(b"a", b"1") < await sdk.put(b"z", b"1"), "a client's versions went back"


def test_a_client_forgets_a_number_that_is_refused():
    @story()
    async def _(ring):
        await ring.grow(1)
        sdk = SimulatedClient(ring, Random(0))
        first = await sdk.put(b"k", b"1")
        (cluster_id,) = sdk.session.written_through
        sdk.session.written_through[cluster_id] += HOUR_US
        assert first < await sdk.put(b"k", b"2") < first + HOUR_US


def test_clients_cannot_run_the_versions_up_step_by_step():
    @story()
    async def _(ring):
        await three_slices(ring)
        highest = 0
        for step in range(300):
            machine, key = ring.running[step % 3], (b"a", b"k", b"z")[step // 3 % 3]
            wanted = max(highest, unix_us(ring)) + SLACK_US // 2
            await asyncio.wait(
                [background(ring.ask(machine, lambda node, v=wanted: node.database.write_after(v)))]
            )
            highest = (await ring.put(machine, key, b"")).version
            await asyncio.sleep(0.02)
        assert ring.counters["versions_not_vouched_for"] and highest < unix_us(ring) + 2 * SLACK_US


def test_one_wrong_clock_neither_runs_the_versions_up_nor_moves_a_time():
    @story()
    async def _(ring):
        await ring.grow(3)
        right, wrong = ring.followers()[0], ring.leader()
        wrong.process.skew_us += HOUR_US
        first = await ring.put(wrong, b"k", b"1")
        await asyncio.sleep(2)
        between = Time(right.node.host.wall_us())
        await asyncio.sleep(2)
        assert (await ring.put(wrong, b"k", b"2")).version < first.version + 5 * 10**6
        version = await ring.ask(wrong, lambda node: node.database.version_at(Span(), between))
        assert await value_at(ring, b"k", version) == b"1"
        assert await ring.fails(value_at(ring, b"k", first.version + HOUR_US, wrong)) == "bad_request"


def test_a_time_still_names_its_moment_after_the_versions_have_jumped():
    @story()
    async def _(ring):
        await three_slices(ring)
        moments = {}
        for number in range(8):
            if number == 3:
                await run_ahead(ring, b"a")
            await transact(ring, *puts(b"%d" % number, b"a", b"z"))
            await asyncio.sleep(2)
            moments[b"%d" % number] = Time(unix_us(ring))
            await asyncio.sleep(2)
        for value, moment in moments.items():
            for span in (Span(), Span(b"z")):
                version = await ring.ask(
                    ring.running[0], lambda n, m=moment, s=span: n.database.version_at(s, m)
                )
                assert await value_at(ring, b"z", version) == value


def test_the_past_begins_with_the_upgrade_and_a_watch_goes_on_through_it():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await three_slices(ring)
        stream = ring.running[0].node.database.watch(Span(), None, False)
        _, cursor = await ring.ask(ring.running[0], lambda node: anext(stream))
        old = (await transact(ring, *puts(b"old", b"a", b"z"))).results[0].version
        await ring.put(ring.running[0], b"a", b"older than the past")
        assert await ring.fails(now(ring)) == "unavailable"
        for machine in ring.machines:
            ring.restart(machine, protocol=PROTOCOL)
            await asyncio.sleep(3)
        await ring.until(lambda: all(r.known_state.keeps_past for m in ring.running for r in m.node.replicas))
        version = await now(ring)
        await transact(ring, *puts(b"new", b"a", b"z"))
        assert await state_at(ring, version) == {b"a": b"older than the past", b"z": b"old"}
        assert await ring.fails(state_at(ring, old)) == "history_lost"
        stream, values = ring.running[1].node.database.watch(Span(b"a", b"b"), cursor, False), []
        while len(values) < 3:
            values += [each.value for each in (await ring.ask(ring.running[1], lambda n: anext(stream)))[0]]
        assert values == [b"old", b"older than the past", b"new"]


def test_a_write_that_follows_the_answer_to_now_is_not_in_it_though_its_slice_is_behind():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        await run_ahead(ring, b"a", 100_000)
        version = await now(ring, via=ring.leader(b"a"))
        assert (await ring.put(ring.leader(b"z"), b"z", b"later")).version > version
