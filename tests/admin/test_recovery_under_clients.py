"""What clients that keep running are told when a recovery undoes writes in several slices."""

import asyncio

import pytest

from kvstore.contents.cluster_settings import Quota
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.admin.test_tokens_and_quotas import attempt, wish
from tests.clients import LATEST, Clients
from tests.past.stories import state_at
from tests.story import story
from tests.transactions.stories import three_slices


@pytest.mark.parametrize("protocol", [PREVIOUS_PROTOCOL, PROTOCOL], ids=["mixed releases", "one release"])
def test_a_backup_follows_through_a_recovery_and_readers_of_what_was_undone_are_told(protocol):
    @story(**STILL, protocol=protocol)
    async def _(ring):
        await three_slices(ring)
        await ring.load(20)
        survivor, *others = ring.machines
        ring.restart(survivor, protocol=PROTOCOL)
        await ring.settle()
        before = await Clients(ring).start()
        ring.crash(survivor)
        await asyncio.sleep(8)
        await before.stop_writing()
        await asyncio.sleep(1)
        await start_with(ring, survivor, lose(ring, *others))
        await asyncio.sleep(10)
        for _ in others:
            ring.add(protocol=PROTOCOL)
        await ring.settle()
        after = await Clients(ring).start()
        assert after.before != before.state(LATEST), "nothing was undone"
        await asyncio.sleep(2)
        await after.check()
        await asyncio.sleep(15)  # The longest pause of a backup that was held up.
        await before.stop()
        assert set(before.lost) == ({"watch", "feed"} if protocol == PROTOCOL else {"watch"})
        assert before.backed_up() == after.state(LATEST)
        for version in before.some(before.states):
            assert await attempt(state_at(ring, version)) in (before.states[version], "history_lost")
        if protocol == PROTOCOL:
            assert before.backed_up(max(before.written)[0]) == before.state(LATEST)


def test_a_quota_counts_only_what_a_recovery_has_left():
    @story(**STILL)
    async def _(ring):
        await three_slices(ring)
        survivor, *others = ring.machines
        await wish(ring, quotas=(Quota(b"", 1000),))
        await ring.put(survivor, b"a", b"x" * 499)
        await asyncio.sleep(2)
        ring.crash(survivor)
        await asyncio.sleep(5)
        await ring.put(others[0], b"k", b"x" * 499)
        await start_with(ring, survivor, lose(ring, *others))
        await asyncio.sleep(20)
        assert await ring.fails(ring.put(survivor, b"z", b"x" * 500)) == "storage_full"
        await ring.put(survivor, b"z", b"x" * 499)
