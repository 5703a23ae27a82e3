"""The cluster's settings when they are large, and quotas over several slices."""

import asyncio

import pytest

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import Grant, KeptToken, Quota
from kvstore.keys import Span
from kvstore.operations import Delete, Failure, Put
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.past.stories import run_ahead
from tests.story import story
from tests.transactions.stories import three_slices, transact


def wish(ring, via=None, **fields):
    return ring.ask(via or ring.running[0], lambda node: node.configuring.change(Wish(**fields)))


def kept(name):
    return KeptToken(name, name.encode(), (Grant(b"", 1),))


def names(machine):
    return sorted(token.name for token in machine.node.contents.settings.tokens.values())


def test_a_node_that_was_away_or_is_new_hears_of_every_change_within_five_seconds():
    @story()
    async def _(ring):
        await ring.grow(4)
        await asyncio.gather(*[wish(ring, create=kept(f"t{n}")) for n in range(40)])
        assert all(len(names(each)) == 40 for each in ring.running)
        ring.crash(away := ring.running[-1])
        await asyncio.sleep(3)
        await wish(ring, revoke="t7")
        await wish(ring, create=kept("later"))
        ring.restart(away)
        ring.add(weight=0)
        await asyncio.sleep(5)
        assert all(names(each) == names(ring.running[0]) for each in ring.running) and "t7" not in names(away)


def test_no_revoked_token_returns_by_a_recovery():
    @story(**STILL)
    async def _(ring):
        await ring.grow(3)
        ring.add(weight=0)
        await ring.settle()
        gateway, leader, (survivor, other) = ring.running[-1], ring.leader(), ring.followers()
        await wish(ring, create=kept("revoked"))
        ring.crash(survivor)
        await wish(ring, leader, revoke="revoked")
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(20)
        await wish(ring, survivor, create=kept("new"))
        assert names(survivor) == names(gateway) == ["new"]


def test_a_quota_counts_all_its_slices_and_lets_through_what_frees_room_in_another():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring)
        via = ring.running[0]
        await wish(ring, quotas=(Quota(b"", 1000),))
        await ring.put(via, b"a", b"x" * 999)
        await asyncio.sleep(2.5)
        assert await ring.fails(ring.put(via, b"z", b"x")) == "storage_full"
        assert await ring.fails(transact(ring, Delete(b"b"), Put(b"z", b"x"))) == "storage_full"
        assert not (await transact(ring, Delete(b"a"), Put(b"z", b"x" * 999))).failures


def test_a_repeat_gets_its_first_answer_though_the_quota_is_reached_by_then():
    @story()
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        await wish(ring, quotas=(Quota(b"", 100),))
        first = await ring.put(via, b"a", b"x" * 99, request_id=b"1")
        await ring.write(via, Delete(b"a"))
        await ring.put(via, b"b", b"x" * 99)
        assert await ring.put(via, b"a", b"x" * 99, request_id=b"1") == first


async def attempt(request):
    try:
        return await request
    except Failure as failure:
        return failure.code


async def bytes_in(ring):
    return (await ring.ask(ring.running[0], lambda node: node.database.count(Span())))[1]


def test_of_moves_that_race_for_one_key_only_the_first_frees_its_room():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring)
        await wish(ring, quotas=(Quota(b"", 1000),))
        await ring.put(ring.running[0], b"a", b"x" * 999)
        await asyncio.sleep(3)
        moves = [transact(ring, Delete(b"a"), Put(b"z%02d" % n, b"x" * 990)) for n in range(20)]
        await asyncio.gather(*map(attempt, moves))
        assert await bytes_in(ring) == 993


def test_a_delete_that_may_fail_does_not_count_against_the_put_after_it():
    @story(**STILL)
    async def _(ring):
        await ring.grow(1)
        await ring.put(via := ring.running[0], b"a", b"x" * 999)
        await wish(ring, quotas=(Quota(b"", 500),))
        batch = [Delete(b"a", 12345), Put(b"a", b"x" * 10)]
        await ring.ask(via, lambda node: node.database.batch(batch, False))
        assert await bytes_in(ring) == 11


@pytest.mark.parametrize("restarts", [False, True])
def test_slices_go_on_counting_each_other_while_a_third_is_down(restarts):
    @story(**STILL, replicas=1, replace_after_s=3600)
    async def _(ring):
        await three_slices(ring)
        first, second, third = (ring.leader(key) for key in (b"a", b"k", b"z"))
        await wish(ring, quotas=(Quota(b"", 10_000),))
        await asyncio.sleep(3)
        ring.crash(third, True)
        if restarts:
            ring.crash(first)
            ring.restart(first)
        await asyncio.sleep(10)
        await ring.put(second, b"k", b"x" * 9000)
        await asyncio.sleep(2)
        assert await ring.fails(ring.put(first, b"a", b"x" * 2000)) == "storage_full"


@pytest.mark.parametrize("odd", ["versions ahead", "survivor's clock behind"])
def test_a_token_that_is_revoked_after_a_recovery_stays_revoked(odd):
    @story(**STILL)
    async def _(ring):
        await ring.grow(3)
        gateway = ring.add(weight=0)
        await ring.settle()
        leader, (survivor, other) = ring.leader(), ring.followers()
        await wish(ring, create=kept("leaked"))
        await asyncio.sleep(2)
        ring.crash(survivor)
        if odd == "versions ahead":
            await run_ahead(ring, b"")
        else:
            await asyncio.sleep(300)
            survivor.process.skew_us = -200 * 10**6
        await ring.put(leader, b"a", b"1")
        await wish(ring, leader, create=kept("late"))
        await asyncio.sleep(2)
        ring.crash(gateway)
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(80)
        await wish(ring, survivor, revoke="leaked")
        assert "leaked" not in names(survivor)
        ring.restart(gateway)
        await asyncio.sleep(15)
        assert "leaked" not in names(survivor) + names(gateway)
