"""A repeat is never told that nothing was applied while its first attempt may commit."""

import asyncio

from kvstore.operations import Add, Put
from tests.story import story
from tests.transactions.stories import stuck, three_slices, transact


def test_a_repeat_that_waits_for_its_first_attempts_locks_is_no_conflict():
    @story()
    async def _(ring):
        await three_slices(ring)
        home, operations = ring.leader(b"a"), (Add(b"a", 1), Add(b"z", 1))
        replica = ring.replica(home, b"a")
        send = replica.send
        # The home goes on leading, but commits nothing.
        replica.send = lambda to, message: None if getattr(message, "entries", None) else send(to, message)
        codes = [await ring.fails(transact(ring, *operations, via=home, request_id=b"once")) for _ in "12"]
        replica.send = send
        await asyncio.sleep(3)
        assert [await ring.get(home, key) for key in (b"a", b"z")] == [b"1", b"1"]
        assert codes == ["outcome_unknown"] * 2


def test_the_locks_of_another_transaction_are_still_a_conflict():
    @story()
    async def _(ring):
        await three_slices(ring)
        await stuck(ring, Put(b"z", b"1"))
        assert await ring.fails(transact(ring, Add(b"k", 1), Add(b"z", 1), request_id=b"once")) == "conflict"
