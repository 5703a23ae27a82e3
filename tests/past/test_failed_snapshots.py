"""A snapshot that fails halfway must leave the past as it was."""

import asyncio

import pytest

from kvstore.slices.slice_time import SLACK_US
from tests.past.stories import run_ahead, state_at, unix_us, value_at
from tests.story import story
from tests.transactions.stories import background, locked, puts, three_slices, transact
from tests.transactions.test_snapshots import take


async def commit_beside_a_failed_snapshot(ring, ahead_by):
    """The pin of `z` is set, and that of the home `a` is lost. Returns as the commit is acknowledged."""
    await three_slices(ring)
    home, taker, far = (ring.leader(key) for key in (b"a", b"k", b"z"))
    start = (await transact(ring, *puts(b"old", b"a", b"z"), via=home)).version
    await state_at(ring, start, via=taker)
    await asyncio.sleep(1)
    ring.network.latency_s = lambda *ends: 0.05 if set(ends) == {home.address, far.address} else 0.0005
    writing = background(transact(ring, *puts(b"new", b"a", b"z"), via=home))
    await ring.until(lambda: locked(ring, b"z"))
    if ahead_by == "a clock":
        await run_ahead(ring, b"k", 10**6)
    else:
        await value_at(ring, b"k", unix_us(ring) + SLACK_US - 5000, taker)
    background(take(ring, via=taker))
    await ring.until(lambda: ring.replica(home, b"a").held is not None)
    ring.network.cuts.add((taker.address, home.address))
    version = (await writing).version
    ring.heal()
    return version, taker


@pytest.mark.parametrize("ahead_by", ["a clock", "a reader"])
def test_a_transaction_is_whole_at_its_version_after_a_snapshot_has_failed(ahead_by):
    @story(replicas=1)
    async def _(ring):
        version, via = await commit_beside_a_failed_snapshot(ring, ahead_by)
        found = await state_at(ring, version, via=via)
        assert found == {b"a": b"new", b"z": b"new"}, "a version has a part of a transaction"
