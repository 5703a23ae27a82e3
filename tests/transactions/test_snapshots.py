"""A snapshot is one instant, lasts while its keys move, and costs writers little."""

import asyncio
from random import Random

import pytest

from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Delete, Put, Touch
from kvstore.transactions.barrier import MAX_SNAPSHOTS
from tests.past.stories import run_ahead
from tests.story import story
from tests.transactions.stories import background, contents_of, puts, stuck, three_slices, transact

SECOND_US = 10**6


async def take(ring, span=EVERYTHING, ttl_s=60, via=None):
    return await ring.ask(
        via or ring.running[0], lambda node: node.database.take_snapshot(span, ttl_s * SECOND_US)
    )


async def renew(ring, snapshot, ttl_s):
    await ring.ask(ring.running[0], lambda node: node.database.renew_snapshot(snapshot, ttl_s * SECOND_US))


pytestmark = pytest.mark.usefixtures("both_releases")


def saved_bytes(ring):
    return max(machine.node.gauges()["saved_bytes"] for machine in ring.running)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_overlapping_snapshots_each_equal_a_model_at_every_page_size(seed):
    @story(chunk_rows=4)
    async def _(ring):
        await three_slices(ring)
        random, model, standing = Random(seed), {}, {}
        keys = [b"%c%d" % (letter, n) for letter in b"akz" for n in range(6)]
        for step in range(40):
            for key in random.sample(keys, 4):
                if random.random() < 0.4:
                    await ring.write(ring.running[0], Delete(key))
                    model.pop(key, None)
                else:
                    model[key] = b"%d" % step
                    await ring.put(ring.running[0], key, model[key])
            if len(standing) > 3:
                await renew(ring, gone := random.choice(list(standing)), 0)
                del standing[gone]
            span = random.choice([Span(), Span(b"a3", b"z2")])
            standing[await take(ring, span)] = {key: model[key] for key in model if key in span}
            await asyncio.sleep(random.choice([0, 0.3]))
            for snapshot, then in standing.items():
                options = {"limit": random.choice([1, 3, 100]), "reverse": random.random() < 0.5}
                assert await contents_of(ring, snapshot, **options) == then
        for snapshot in standing:
            await renew(ring, snapshot, 0)
        await asyncio.sleep(2)
        await ring.check()
        assert saved_bytes(ring) == 0


@pytest.mark.slow
def test_it_stays_readable_for_an_hour_while_its_keys_move_and_expire():
    @story(tick_s=0.5, steer_every_s=3, check_every_s=10_000)
    async def _(ring):
        await three_slices(ring, spare=1)
        keys, via = [b"%c" % letter for letter in b"acfkmqtz"], ring.running[0]
        await transact(ring, *puts(b"then", *keys))
        await ring.write(via, Touch(b"z", 5 * SECOND_US))
        snapshot, end = await take(ring, ttl_s=900), ring.clock.now + 3600
        while ring.clock.now < end:
            for machine in ring.random.sample(ring.machines, 2):
                await ring.move(machine, ring.random.choice([b"", *keys]))
            await transact(ring, *puts(b"now", *ring.random.sample(keys[:-1], 2)))
            await asyncio.sleep(400)
            await renew(ring, snapshot, 900)
            assert await contents_of(ring, snapshot) == dict.fromkeys(keys, b"then")
        assert all(ring.counters[f"{event}_while_pinned"] for event in ("splits", "moves", "merges"))
        assert await ring.get(via, b"z") is None


def test_it_runs_out_unless_renewed_and_then_saves_nothing_more():
    @story()
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"k", b"then")
        snapshot = await take(ring, ttl_s=2)
        await ring.put(ring.running[0], b"k", b"later")
        await asyncio.sleep(1.5)
        await renew(ring, snapshot, 2)
        await asyncio.sleep(1.5)
        assert await contents_of(ring, snapshot) == {b"k": b"then"} and saved_bytes(ring)
        await asyncio.sleep(1.5)
        assert [
            await ring.fails(each) for each in (contents_of(ring, snapshot), renew(ring, snapshot, 2))
        ] == ["snapshot_gone"] * 2
        assert saved_bytes(ring) == 0


def test_it_has_a_transaction_that_is_decided_and_not_one_that_is_only_prepared():
    @story()
    async def _(ring):
        await three_slices(ring)
        go_on = await stuck(ring, *puts(b"1", b"k", b"z"))
        before = await take(ring, Span(b"h"))
        assert ring.counters["snapshots_that_met_a_part"]
        await go_on()
        after = await take(ring, Span(b"h"))
        assert [await contents_of(ring, each) for each in (before, after)] == [{}, {b"k": b"1", b"z": b"1"}]


def test_it_does_not_have_a_write_without_an_earlier_one_though_one_pin_comes_late():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        near, far = ring.leader(b"a"), ring.leader(b"z")
        if ring.witness.keeps_past:
            await run_ahead(ring, b"a")
        for machine in ring.machines:
            ring.slow_down(machine, 0.002)
        ring.network.latency_s = lambda *ends: 0.05 if ends == (near.address, far.address) else 0.0005
        taking = background(take(ring, via=near))
        await ring.until(lambda: near.node.contents.pins.within(EVERYTHING))
        await ring.put(near, b"a", b"earlier")
        await ring.put(far, b"z", b"later")
        assert await contents_of(ring, await taking) == {}, "a snapshot is not of one instant"


@pytest.mark.parametrize("trouble", ["a slice is down", "a slice falls silent", "the taker dies"])
def test_no_write_waits_over_250_ms(trouble):
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        home, taker, other = (ring.leader(key) for key in (b"a", b"k", b"z"))
        if trouble == "a slice is down":
            ring.crash(other)
        background(take(ring, via=taker))
        if trouble != "a slice is down":
            if trouble == "a slice falls silent":
                ring.slow_down(other, 3)
            await ring.until(lambda: ring.replica(home, b"a").holds)
            if trouble == "the taker dies":
                ring.crash(taker, silently=True)
        times_s, end = [], ring.clock.now + 6
        while ring.clock.now < end:
            times_s.append((await ring.timed(ring.put(home, b"a", b"")))[1])
        assert max(times_s) < (0.05 if trouble == "a slice is down" else 0.25)
        assert trouble == "a slice is down" or max(times_s) > 0.15


@pytest.mark.slow
def test_many_takers_share_holds_which_take_a_tenth_of_the_time():
    @story()
    async def _(ring):
        await three_slices(ring)
        end, held = ring.clock.now + 8, []

        async def taker(machine):
            taken = 0
            while ring.clock.now < end:
                await renew(ring, await take(ring, via=machine), 0)
                taken += 1
            return taken

        takers = asyncio.gather(*map(taker, ring.machines * 4))
        while not takers.done():
            held.append(ring.replica(ring.leader(), b"k").holds)
            await asyncio.sleep(0.002)
        assert min(await takers) > 10 and ring.counters["holds_shared"] > ring.counters["holds"]
        assert sum(held) / len(held) < 0.1 + 0.4 / 8  # What a slice may have saved up.


def test_a_snapshot_is_dropped_before_a_write_is_refused():
    @story(quota_bytes=600_000, memory_s=1)
    async def _(ring):
        await ring.grow(1)
        via, snapshots = ring.running[0], []
        for _ in range(40):
            await ring.put(via, b"k", bytes(30_000))
            snapshots.append(await take(ring, ttl_s=3600))
            await asyncio.sleep(2)
        assert await ring.fails(contents_of(ring, snapshots[0])) == "snapshot_gone"
        assert await contents_of(ring, snapshots[-1]) == {b"k": bytes(30_000)}


def test_open_snapshots_are_limited():
    @story()
    async def _(ring):
        await ring.grow(1)
        snapshots = [await take(ring, ttl_s=3600) for _ in range(MAX_SNAPSHOTS)]
        assert await ring.fails(take(ring)) == "overloaded"
        await ring.write(ring.running[0], Put(b"k", bytes(1000)))
        await ring.write(ring.running[0], Put(b"k", b""))
        assert saved_bytes(ring) < 1000  # They share one record, which says that the key was absent.
        await renew(ring, snapshots[0], 0)
        assert await contents_of(ring, await take(ring)) == {b"k": b""}


def test_the_limit_on_saved_records_holds_while_other_snapshots_come_and_go():
    @story(saved_bytes=100_000, chunk_rows=4)
    async def _(ring):
        await ring.grow(1)
        await ring.load(4000)
        await take(ring, Span.of_prefix(b"k"), 3600)

        async def come_and_go():
            while True:
                await renew(ring, await take(ring, Span.of_prefix(b"other")), 0)
                await asyncio.sleep(0.5)

        background(come_and_go())
        await ring.load(4000)
        await ring.until(lambda: ring.counters["snapshots_dropped_for_room"], within_s=40)
        await ring.until(lambda: saved_bytes(ring) <= 100_000, within_s=40)
        assert ring.counters["snapshots_dropped_for_room"] == 1


def test_it_can_be_taken_across_long_round_trips(both_releases):
    @story(tick_s=0.2)
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *puts(b"1", b"a", b"z"))
        ring.network.latency_s = lambda *ends: 0.08
        assert await contents_of(ring, await take(ring)) == {b"a": b"1", b"z": b"1"}
