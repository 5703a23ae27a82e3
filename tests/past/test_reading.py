"""Reads of the past give exactly what was there, and do not walk what they do not need."""

import asyncio
from random import Random

import pytest

from kvstore.contents.paging import Pager
from kvstore.keys import MAX_VALUE_BYTES, Span
from kvstore.operations import Delete, Put, Touch, view_at
from kvstore.store.checksums import CheckedRows
from tests.past.stories import feed, now, state_at, value_at
from tests.story import story
from tests.transactions.stories import background, puts, three_slices, transact


@pytest.fixture
def rows_read(monkeypatch):
    """How many rows of the past's tables have come from disks."""
    scan, count = CheckedRows.scan, [0]

    def counting(table, *arguments):
        rows, whole = scan(table, *arguments)
        count[0] += len(rows) * (table.name in ("past", "changes"))
        return rows, whole

    monkeypatch.setattr(CheckedRows, "scan", counting)
    return count


async def write_all(ring, writes):
    return await ring.ask(ring.running[0], lambda node: node.database.batch(writes))


@pytest.mark.parametrize("seed", range(3))
def test_every_version_reads_as_a_model_has_it(seed):
    @story()
    async def _(ring):
        await three_slices(ring)
        random, model, states = Random(seed), {}, {}
        keys = [
            bytes([letter]) + suffix for letter in b"ahkz" for suffix in (b"", b"\0", b"\xff", b"1", b"11")
        ]
        keys += [b"k%04d" % number for number in range(random.choice([5, 2500]))]
        for turn in range(12):
            chosen = random.choices(keys, k=random.choice([3, 40, len(keys)])) + [b"k1"] * random.choice(
                [0, 300]
            )
            writes = [Delete(key) if random.random() < 0.4 else Put(key, b"%d" % turn) for key in chosen]
            await write_all(ring, writes)
            model |= {each.key: getattr(each, "value", None) for each in writes}
            states[await now(ring)] = {key: model[key] for key in sorted(model) if model[key]}
            await asyncio.sleep(random.choice([0, 1.5]))
        for version, state in states.items():
            for reverse in (False, True):
                limit = random.choice([7, 1000]) if len(state) < 100 else random.choice([300, 5000])
                found = await state_at(ring, version, limit=limit, reverse=reverse)
                assert list(found.items()) == list(state.items())[:: -1 if reverse else 1]


def test_a_key_with_many_versions_is_not_walked(rows_read):
    @story()
    async def _(ring):
        await ring.grow(1)
        await write_all(ring, puts(b"beside", b"j", b"l"))
        versions = [
            each.version for each in await write_all(ring, [Put(b"k", b"%d" % n) for n in range(10_000)])
        ]
        await asyncio.sleep(3)
        rows_read[0] = 0
        for number in (0, 5000, 9999):
            assert await value_at(ring, b"k", versions[number]) == b"%d" % number
            for reverse in (False, True):
                assert (await state_at(ring, versions[number], reverse=reverse))[b"k"] == b"%d" % number
        assert rows_read[0] < 300


def test_a_feed_of_quiet_keys_does_not_read_its_neighbours_changes(rows_read):
    @story()
    async def _(ring):
        await ring.grow(1)
        start = await now(ring)
        for _ in range(5):
            await write_all(
                ring, [Put(b"%c%04d" % (letter, n), b"") for letter in b"jl" for n in range(1000)]
            )
            await asyncio.sleep(0.3)
        await ring.put(ring.running[0], b"k", b"1")
        await asyncio.sleep(3)
        rows_read[0] = 0
        assert (await feed(ring, start, Span.of_prefix(b"k")))[0] == [{b"k": b"1"}]
        assert rows_read[0] < 100


def test_a_limit_cuts_between_commits():
    @story()
    async def _(ring):
        await three_slices(ring)
        after, commits = await now(ring), []
        made = [
            dict.fromkeys(keys, b"%d" % n) for n, keys in enumerate([(b"a", b"z"), (b"k",), (b"k", b"z")] * 3)
        ]
        for commit in made:
            await transact(ring, *[Put(key, value) for key, value in commit.items()])
        while len(commits) < len(made):
            page, after = await feed(ring, after, limit=2)
            assert 0 < len(page) <= 2
            commits += page
        assert commits == made and (await feed(ring, after))[0] == []


def test_a_commit_that_is_larger_than_a_frame_comes_whole():
    @story(tick_s=0.5)
    async def _(ring):
        await ring.grow(1)
        gateway, keys = ring.add(weight=0), [b"k%d" % number for number in range(10)]
        for key in keys:
            await ring.put(ring.running[0], key, key[1:] * MAX_VALUE_BYTES)
        await ring.settle()
        after = await now(ring)
        await transact(ring, *map(Delete, keys))
        page = await ring.ask(
            gateway, lambda node: node.database.commits(Span(), after, 1, with_previous=True)
        )
        ((_, commit),) = page.commits
        assert [(each.change.key, each.previous.value[-1:]) for each in commit] == [(k, k[1:]) for k in keys]


def test_a_feed_stops_for_its_own_slices_and_for_no_others():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        via, after = ring.leader(b"a"), await now(ring)
        await ring.put(via, b"a", b"1")
        ring.crash(ring.leader(b"z"))
        assert await ring.fails(feed(ring, after, via=via)) == "unavailable"
        assert (await feed(ring, after, Span(b"", b"h"), via))[0] == [{b"a": b"1"}]


def test_a_waiting_feed_is_woken_by_a_change_in_any_slice():
    @story()
    async def _(ring):
        await three_slices(ring)
        _, through = await feed(ring, await now(ring))
        waiting = background(
            ring.ask(ring.running[0], lambda node: node.database.wait_for_change(Span(), through))
        )
        await asyncio.sleep(1)
        assert not waiting.done()
        await ring.put(ring.running[1], b"z", b"1")
        assert (await ring.timed(waiting))[1] < 0.1


def test_the_past_goes_with_its_keys_through_splits_moves_and_merges():
    @story(chunk_rows=4)
    async def _(ring):
        await ring.grow(1)
        first, start = ring.running[0], await now(ring)
        keys, states = [b"%c%d" % (letter, n) for letter in b"akz" for n in range(5)], {}
        for value in (b"1", b"2", b"3"):
            states[(await transact(ring, *puts(value, *keys))).version] = dict.fromkeys(keys, value)
        await ring.grow(4)
        for key in (b"k2", b"z", b"b", b""):
            await ring.move(ring.machines[-1], key)
            await ring.settle()
        ring.remove(first)
        await ring.check()
        assert ring.counters["splits"] and ring.counters["merges"]
        for machine in ring.running:
            assert {version: await state_at(ring, version, via=machine) for version in states} == states
            assert (await feed(ring, start, via=machine))[0] == list(states.values())


def test_many_watches_of_one_span_share_their_polls():
    @story()
    async def _(ring):
        await ring.grow(1)
        gateway, seen = ring.add(weight=0), [[] for _ in range(50)]
        await ring.settle()

        async def watch(batches):
            async for changes, _ in gateway.node.database.watch(Span.of_prefix(b"k"), None, False):
                batches += [changes] if changes else []

        for batches in seen:  # Each begins at another version.
            gateway.process.host.spawn(watch(batches))
            await ring.put(ring.running[0], b"other", b"")
        await asyncio.sleep(1)
        before = ring.counters["forwards"]
        await ring.load(100)
        await asyncio.sleep(1)
        assert all(len(batches) == 1 and batches[0] is seen[0][0] for batches in seen)
        assert len(seen[0][0]) == 100 and ring.counters["forwards"] - before < 5


@pytest.mark.parametrize("in_a_snapshot", [False, True])
def test_a_count_of_the_past_reads_the_changes_since_and_not_every_key(in_a_snapshot, monkeypatch):
    @story(keep_past_s=20, chunk_rows=100, balance_min_bytes=1 << 40)
    async def _(ring):
        await ring.grow(3)
        keys, span, via = await ring.load(4000), Span(b"k0007", b"k3900"), ring.running[0]
        await ring.move(ring.followers()[0], b"k2")
        await ring.settle()
        if in_a_snapshot:
            view = (await ring.ask(via, lambda node: node.database.take_snapshot(Span(), 600_000_000))).name
        else:
            view = view_at(await now(ring))
        writes = [Delete(keys[10]), Put(keys[11], b""), Put(b"k1+", b"new"), Touch(keys[12], 5_000_000)]
        for write in [*writes, Put(keys[10], b"back"), Delete(b"k1+"), Put(b"outside", b"")]:
            await ring.write(via, write)
        await ring.ask(
            via, lambda node: node.database.transact([Delete(keys[20]), Put(keys[3000], b"x")], b"")
        )
        await asyncio.sleep(7)

        walked, count = [], Pager.count
        monkeypatch.setattr(Pager, "count", lambda *given: walked.append(1) or count(*given))
        right = 3893, 3893 * 25
        assert await ring.ask(via, lambda node: node.database.count(span, view=view)) == right and not walked
        await asyncio.sleep(30)
        counting = ring.ask(via, lambda node: node.database.count(span, view=view))
        assert (await counting == right) if in_a_snapshot else (await ring.fails(counting) == "history_lost")
