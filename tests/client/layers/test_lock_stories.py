"""A holder that is cut off gives the lock up in time, and what it has guarded is refused."""

from contextlib import suppress
from random import Random

from kvstore.client.errors import LockLost
from kvstore.client.layers.lock import Contender
from kvstore.client.transactions import Run
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.story import story

TTL_S = 10


async def holder(ring):
    """A new client, once it holds the lock."""
    sdk = SimulatedClient(ring, Random(ring.random.getrandbits(64)))
    contender = Contender(sdk.session, b"lock", TTL_S, None, set())
    contender.begin()
    await sdk.run(contender.acquire())
    return sdk, contender


def test_a_holder_stops_counting_on_the_lock_before_the_next_gets_it():
    @story()
    async def _(ring):
        await ring.grow(3)
        sdk, first = await holder(ring)
        assert first.left_s
        sdk.cut_off = True
        _, second = await holder(ring)
        assert second.left_s and not first.left_s, "two clients hold the lock"


def test_a_guarded_write_that_arrives_after_the_lock_has_passed_on_is_refused():
    @story()
    async def _(ring):
        await ring.grow(3)
        sdk, first = await holder(ring)
        first.guard(run := Run(sdk.session))
        run.put(b"guarded", b"late", None, False)
        sdk.cut_off = True
        await holder(ring)
        sdk.cut_off = False
        with suppress(LockLost):
            assert not await sdk.run(run.commit()), "a former holder wrote"
        assert await sdk.get(b"guarded") is None
