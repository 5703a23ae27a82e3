"""The pace and the place of the pass over all rows."""

import asyncio

from kvstore import periods
from tests.story import story


async def filled(ring):
    """With a step of 8 rows each second, a pass would take over five minutes."""
    await ring.grow(1)
    await ring.load(1000, value=bytes(200))
    await asyncio.sleep(2)
    (only,) = ring.machines
    ring.restart(only)
    return only


def test_a_pass_ends_though_its_node_never_runs_for_that_long():
    @story(chunk_rows=16, check_step_s=1)
    async def _(ring):
        only, passes = await filled(ring), ring.counters["scrub_passes"]
        began_at = ring.clock.now
        while await asyncio.sleep(70) or ring.counters["scrub_passes"] == passes:
            assert ring.clock.now - began_at < 600
            ring.restart(only)
        assert ring.clock.now - began_at > 300


def test_a_pass_that_would_take_longer_than_its_period_goes_more_quickly(monkeypatch):
    monkeypatch.setattr(periods, "SCRUB", 60)

    @story(chunk_rows=16, check_step_s=1)
    async def _(ring):
        await filled(ring)
        passes = ring.counters["scrub_passes"]
        _, took_s = await ring.timed(ring.until(lambda: ring.counters["scrub_passes"] > passes, 70))
        assert 40 < took_s < 66  # A virtual disk counts no room for a row's header.
