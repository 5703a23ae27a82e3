"""A late part commits below its slice's version, so a recovery can undo more than what lies above that."""

import asyncio

import pytest

from kvstore.operations import Failure
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.past.stories import now, value_at
from tests.past.test_versions import finishing_late
from tests.story import story
from tests.transactions.stories import locked, puts, three_slices, transact


async def or_code(request):
    try:
        return await request
    except Failure as failure:
        return failure.code


def test_a_version_reads_the_same_or_is_lost_after_a_recovery_has_undone_a_late_part():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *puts(b"old", b"a", b"z"))
        await asyncio.sleep(1)
        leader, (survivor, other) = ring.leader(b"z"), ring.followers(b"z")
        with pytest.MonkeyPatch.context() as monkeypatch:
            released = finishing_late(monkeypatch)
            version = (await transact(ring, *puts(b"new", b"a", b"z"), via=leader)).version
            await ring.put(leader, b"y", b"takes the slice past the commit")
            await asyncio.sleep(0.1)
            # The survivor stops hearing of `z`, and still follows the home as that forgets its decision.
            replica = ring.replica(survivor, b"z")
            monkeypatch.setattr(replica, "receive", lambda *message: None)
            released.append(True)
            assert await value_at(ring, b"z", version, leader) == b"new"
            await asyncio.sleep(0.6)
            ring.crash(survivor)
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(20)
        assert not locked(ring, b"z")
        again = await or_code(value_at(ring, b"z", version, survivor))
        assert again in (b"new", "history_lost"), "a version was read twice, and differed"


def test_now_is_chosen_anew_if_the_slice_goes_down_before_it_has_closed_that_version():
    @story(**STILL)
    async def _(ring):
        await ring.grow(1)
        only, gateway = ring.machines[0], ring.add(weight=0)
        await ring.settle()
        await ring.put(gateway, b"k", b"v")
        await asyncio.sleep(1)
        only.disk.full = True
        asking = asyncio.ensure_future(now(ring, via=gateway))
        await asyncio.sleep(0.5)
        ring.crash(only)
        only.disk.full = False
        await asyncio.sleep(2)
        ring.restart(only)
        assert await value_at(ring, b"k", await asking) == b"v"
