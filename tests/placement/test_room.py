"""A node gets no vote in a slice that it has no room for, since a full voter stops the slice's puts."""

import asyncio

from kvstore.operations import Outcome, Put
from tests.story import story


async def test_a_node_declines_a_copy_whose_values_take_twice_their_size_on_disk(ring):
    first = await ring.add()
    puts = [Put(b"k%04d" % number, bytes(2100)) for number in range(2000)]
    assert all(isinstance(each, Outcome) for each in await first.node.database.batch(puts))
    small = await ring.add(quota=6_800_000)
    async with asyncio.timeout(30):
        while not small.node.host.counters["snapshots_refused_for_room"]:
            assert not any(replica.whole for replica in small.node.replicas)
            await asyncio.sleep(0.05)
    await first.node.database.write(Put(b"more", b"v"))
    assert small.node.store.used_bytes < 1_000_000


def test_a_learner_that_fills_up_gives_its_keys_back_and_is_not_filled_again(monkeypatch):
    """Here the size of the copy is misjudged."""
    monkeypatch.setattr("kvstore.contents.tally.disk_bytes_for", lambda rows, size: 0, raising=False)

    @story(chunk_bytes=100_000, history_bytes=0, log_bytes=0)
    async def _(ring):
        await ring.grow(1)
        await ring.load(500, value=bytes(2100))
        small = ring.add(quota_bytes=1_700_000)
        await asyncio.sleep(10)
        sent = ring.counters["snapshot_bytes_sent"]
        await asyncio.sleep(10)
        await ring.put(small, b"more", b"v")
        assert 0 < sent == ring.counters["snapshot_bytes_sent"] and small.node.store.used_bytes < 100_000
