"""What a transaction leaves behind counts against the quota, and so does what it frees."""

import asyncio

import pytest

from kvstore.operations import Add, Delete, Failure, Get, Put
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


@pytest.mark.parametrize("counter", [b"y", b"a"])
def test_a_full_node_takes_a_transaction_that_deletes_a_large_key_and_lowers_a_counter(counter):
    @story()
    async def _(ring):
        await three_slices(ring)
        assert not (await transact(ring, Put(b"z", bytes(500_000)), Add(counter, 1))).failures
        for machine in ring.machines:
            ring.restart(machine, quota_bytes=100_000)
        await ring.settle()
        for growing in ([Add(counter, 1)], [Delete(b"absent"), Add(b"new", 1)]):
            assert await ring.fails(transact(ring, *growing)) == "storage_full"
        assert not (await transact(ring, Delete(b"z"), Add(counter, -1), Put(b"zz", b"note"))).failures
        assert await ring.get(ring.running[0], counter) == b"0"
