"""What a transaction leaves behind counts against the quota."""

import asyncio

import pytest

from kvstore.operations import Delete, Failure, Get
from tests.story import story
from tests.transactions.stories import three_slices, transact


@pytest.mark.parametrize("large", [b"b", b"z"])
def test_remembered_values_cannot_outgrow_the_quota(large):
    @story(quota_bytes=1_000_000)
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], large, bytes(50_000))
        with pytest.raises(Failure, match="out of room"):
            for number in range(60):
                await transact(ring, Delete(b"a"), Get(large), request_id=b"%d" % number)
                await asyncio.sleep(0.3)
        # The last one that was let in may overshoot by its own answer.
        assert max(machine.node.store.used_bytes for machine in ring.running) < 1_060_000
        assert (await transact(ring, Delete(b"a"), Get(large), request_id=b"0")).repeated
        assert not (await transact(ring, Get(large))).failures
        assert not (await transact(ring, Delete(b"a"), Delete(large), request_id=b"last")).failures
