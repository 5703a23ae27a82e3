"""The cluster's settings when they are large, and quotas over several slices."""

import asyncio

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import Grant, KeptToken, Quota
from kvstore.operations import Delete, Put
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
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
