"""A read that finds no replica says what it lacked."""

import pytest

from kvstore.keys import Span
from kvstore.operations import Failure, Scan
from tests.story import story

READS = {
    "get": lambda database, stale: database.get(b"k", stale),
    "scan": lambda database, stale: database.scan(Scan(Span(), 10, stale=stale)),
    "count": lambda database, stale: database.count(Span(), stale),
}


@pytest.mark.parametrize("read", READS)
@pytest.mark.parametrize(("stale", "lacking"), [(False, "no majority of"), (True, "none of")])
def test_only_a_linearizable_read_blames_a_majority(read, stale, lacking):
    @story()
    async def _(ring):
        await ring.grow(5)
        await ring.put(ring.running[0], b"k", b"v")
        outsider = next(machine for machine in ring.running if machine not in ring.holders())
        ring.isolate(outsider)
        with pytest.raises(Failure) as caught:
            await ring.ask(outsider, lambda node: READS[read](node.database, stale), timeout_s=15)
        assert caught.value.code == "unavailable"
        assert caught.value.message.startswith(f"{lacking} this key's replicas answered")
