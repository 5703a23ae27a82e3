"""Transactions, watches, feeds, backups, tokens and quotas, while slices change their keys or voters."""

import asyncio

import pytest

from kvstore.contents.cluster_settings import Quota
from tests.admin.test_recovery_in_a_change import STILL
from tests.admin.test_tokens_and_quotas import attempt, bytes_in, kept, names, wish
from tests.clients import Clients, split_and_merge
from tests.placement.test_reshaping import reshape, voter_counts
from tests.story import story
from tests.transactions.stories import three_slices


def test_no_reader_or_backup_misses_a_write_while_slices_split_and_merge():
    @story(**STILL, chunk_rows=4)
    async def _(ring):
        await three_slices(ring, spare=2)
        await ring.load(30)
        clients, merges = await Clients(ring).start(), ring.counters["merges"]
        await split_and_merge(ring, 3)
        await clients.check()
        assert ring.counters["merges"] > merges


@pytest.mark.parametrize("counts", [(5, 3), (1, 3)])
def test_no_reader_or_backup_misses_a_write_while_the_count_of_replicas_changes(counts):
    @story(**STILL, chunk_rows=4)
    async def _(ring):
        await three_slices(ring, spare=2)
        await ring.load(30)
        clients = await Clients(ring).start()
        for count in counts:
            await reshape(ring, count)
            await ring.settle()
            assert voter_counts(ring) == {count}
        await clients.check()


def test_a_higher_count_loses_no_write_on_disks_that_fill_and_ends_once_they_have_room():
    @story(**STILL, chunk_bytes=20_000)
    async def _(ring):
        await three_slices(ring)
        keys = await ring.load(100, value=b"v" * 2000)
        small = [ring.add(quota_bytes=1_000_000) for _ in range(2)]
        await ring.settle()
        await reshape(ring, 5)
        for number in range(400):
            key = b"%c-%d" % (b"akz"[number % 3], number)
            if (result := await attempt(ring.put(ring.machines[0], key, b"w" * 2000))) != "storage_full":
                assert result.version
                keys.append(key)
            await asyncio.sleep(0.01)
        await asyncio.sleep(10)
        assert 3 <= min(voter_counts(ring)) < 5 and (await ring.view())["health"] == "under_replicated"
        for machine in small:
            ring.restart(machine, quota_bytes=None)
        assert [item.key for item in await ring.check()] == sorted(keys) and voter_counts(ring) == {5}


def test_a_revocation_and_a_quota_hold_after_their_slice_has_split_merged_and_changed_its_voters():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring, spare=2)
        await ring.load(10, value=b"v" * 95)
        await wish(ring, create=kept("revoked"))
        await wish(ring, quotas=(Quota(b"", 1000),))
        moving = asyncio.create_task(split_and_merge(ring))
        await asyncio.sleep(5)
        await wish(ring, revoke="revoked")
        await moving
        for count in (1, 5):
            await reshape(ring, count)
            await ring.settle()
        await asyncio.sleep(3)
        for machine, key in zip(ring.machines, (b"a", b"b", b"k", b"q", b"z"), strict=True):
            assert names(machine) == []
            assert await ring.fails(ring.put(machine, key, b"x")) == "storage_full"


def test_a_full_quota_stays_shut_while_slices_split_and_merge():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring, spare=2)
        for stem in (b"a", b"k", b"z"):
            await ring.load(10, stem=stem, value=b"v" * 95)
        await wish(ring, quotas=(Quota(b"", 3000),))
        await asyncio.sleep(3)
        moving, number = asyncio.create_task(split_and_merge(ring, 5)), 0
        while not moving.done():
            number += 1
            await attempt(ring.put(ring.running[0], b"%c/q%d" % (b"akz"[number % 3], number), b"x" * 100))
            await asyncio.sleep(0.02)
        assert await bytes_in(ring) == 3000
