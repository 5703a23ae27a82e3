"""A touch leaves the version, so a transaction that has read a deadline makes a condition of that too."""

import asyncio
from random import Random

import pytest

from kvstore.client import calls
from kvstore.client.transactions import Run
from kvstore.keys import Span
from kvstore.operations import (
    PRESENT,
    Check,
    CheckRange,
    Delete,
    Effect,
    Failure,
    Put,
    Scan,
    Touch,
    deadlines_digest,
    range_digest,
)
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore_sim.workloads.sdk import SimulatedClient
from tests.story import story
from tests.transactions.stories import three_slices, transact

KEYS = b"a", b"k", b"z"
HOUR_US = 3600 * 10**6


async def commits(sdk, touched, written="session"):
    """Whether a run that reads `session`, and deletes a key, commits."""
    run = Run(sdk.session)
    (read,) = await sdk.run(run.get_many(["session"]))
    if touched:
        await sdk.run(calls.Touch("session", 3600, read.version).alone(sdk.session))
    run.delete(written)
    return await sdk.run(run.commit())


async def conditions(ring, key):
    """That the key, and that all keys, are as they now are."""
    page = await ring.ask(ring.running[0], lambda node: node.database.scan(Scan(Span())))
    item = await ring.ask(ring.running[0], lambda node: node.database.get(key))
    return (
        Check(key, item.version, if_expires_at=item.expires_us / 1e6),
        CheckRange(Span(), range_digest(page.rows) + deadlines_digest(page.rows), with_deadlines=True),
    )


async def failures(ring, *operations):
    return [outcome.effect for _, outcome in (await transact(ring, *operations)).failures]


@pytest.mark.parametrize("ttl", [10, None])
@pytest.mark.parametrize("written", ["session", "another"])
def test_a_run_does_not_commit_past_a_touch(ttl, written):
    @story()
    async def _(ring):
        await ring.grow(3)
        sdk = SimulatedClient(ring, Random(0))
        await sdk.put("session", "ada", ttl=ttl)
        assert not await commits(sdk, True, written)
        assert (await sdk.get("session")).value == b"ada"
        assert await commits(sdk, False, written)


@pytest.mark.parametrize("touched", KEYS)
def test_deadlines_are_checked_across_slices(touched):
    @story()
    async def _(ring):
        await three_slices(ring)
        await transact(ring, *[Put(key, b"", ttl_us=HOUR_US) for key in KEYS])
        of_key, of_range = await conditions(ring, touched)
        assert await failures(ring, of_key, of_range) == []
        await ring.write(ring.running[0], Touch(touched, HOUR_US))
        assert await failures(ring, of_key, *map(Delete, KEYS)) == [Effect.DEADLINE_CHANGED]
        assert await failures(ring, of_range, *map(Delete, KEYS)) == [Effect.RANGE_DEADLINE_CHANGED]
        assert await ring.keys() == list(KEYS)
        assert await failures(ring, CheckRange(Span(), of_range.digest[:16])) == []
        await ring.put(ring.running[0], touched, b"")
        assert await failures(ring, of_range) == [Effect.RANGE_CHANGED]


def test_deadlines_are_judged_as_reads_show_them_after_the_clocks_are_set():
    @story()
    async def _(ring):
        await ring.grow(3)
        await ring.put(ring.running[0], b"k", b"", ttl_us=2 * HOUR_US)
        before = await conditions(ring, b"k")
        for machine in ring.machines:
            machine.process.skew_us = HOUR_US
        await asyncio.sleep(5)
        assert [await failures(ring, each) for each in before] == [
            [Effect.DEADLINE_CHANGED],
            [Effect.RANGE_DEADLINE_CHANGED],
        ]
        of_key, of_range = await conditions(ring, b"k")
        assert await failures(ring, of_key, of_range) == []
        assert (await ring.write(ring.running[0], of_key)).effect is Effect.KEPT


def test_a_deadline_too_far_for_a_float_to_hold_exactly_can_be_asked_for():
    @story()
    async def _(ring):
        await ring.grow(1)
        for expires_us in range(8_900_000_000_000_001, 8_900_000_000_000_005):
            await ring.put(ring.running[0], b"k", b"", expires_us=expires_us)
            assert await failures(ring, *await conditions(ring, b"k")) == []


def test_conditions_on_deadlines_wait_for_the_end_of_an_upgrade_and_the_sdk_does_without():
    @story(protocol=PREVIOUS_PROTOCOL)
    async def _(ring):
        await ring.grow(3)
        *upgraded, last = ring.machines
        for machine in upgraded:
            ring.restart(machine, protocol=PROTOCOL)
            await ring.settle()
        sdk = SimulatedClient(ring, Random(0))
        await sdk.put("session", "ada", ttl=1000)
        of_key, of_range = await conditions(ring, b"session")
        put, delete = Put(b"session", b"", PRESENT, if_expires_at=0), Delete(b"session", PRESENT, b"", 0)
        for field, request in [
            ("if_expires_at", lambda node: node.database.transact([of_key])),
            ("with_deadlines", lambda node: node.database.transact([of_range])),
            ("if_expires_at", lambda node: node.database.batch([put])),
            ("if_expires_at", lambda node: node.database.write(delete)),
        ]:
            with pytest.raises(Failure, match=field) as caught:
                await ring.ask(upgraded[0], request)
            assert caught.value.code == "bad_request"
        assert await commits(sdk, False) and await sdk.get("session") is None

        ring.restart(last, protocol=PROTOCOL)
        await asyncio.sleep(10)
        await sdk.put("session", "ada", ttl=1000)
        assert not await commits(sdk, True)
