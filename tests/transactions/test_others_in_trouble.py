"""A key whose slice has a healthy majority is served, whatever befalls the links and slices around it."""

import asyncio
from collections import Counter
from contextlib import suppress
from itertools import count, pairwise

import pytest

from kvstore.host import Lane
from kvstore.keys import Span
from kvstore.operations import Add, Failure, Put
from kvstore.slices.commands import Decide
from tests.story import story
from tests.transactions.stories import background, contents_of, puts, stuck, three_slices, transact


def cut(ring, one, other):
    ring.network.cuts |= {(one.address, other.address), (other.address, one.address)}


def is_deciding(replica):
    log = replica.log
    return log.last.index > log.base.index and isinstance(log.entry(log.last.index).command, Decide)


@pytest.mark.parametrize("streams", [False, True])
def test_one_cut_link_between_two_leaders_keeps_no_key_locked(streams):
    @story()
    async def _(ring):
        ring.network.streams = streams
        await three_slices(ring)
        home, part = ring.leader(b"a"), ring.leader(b"z")
        committing = background(transact(ring, *puts(b"new", b"a", b"z"), via=home))
        await ring.until(lambda: is_deciding(ring.replica(home, b"a")))
        cut(ring, home, part)
        assert not (await committing).failures
        await asyncio.sleep(5)
        assert [await ring.get(machine, b"z") for machine in ring.machines] == [b"new"] * 3
        await asyncio.sleep(70)  # Neither has a reading of the other's steady clock any more.
        for machine in ring.machines:
            await ring.put(machine, b"z", bytes(200_000))
            assert not (await transact(ring, Add(b"b", 1), Add(b"y", 1), via=machine)).failures
        assert await ring.ask(part, lambda node: node.database.delete_range(Span(b"a", b"z")), 20) == 3
        await transact(ring, Add(b"b", 3), Add(b"y", 3))
        snapshot = await ring.ask(home, lambda node: node.database.take_snapshot(Span(b"b", b"z"), 10**7))
        assert await contents_of(ring, snapshot) == {b"b": b"3", b"y": b"3"}


def test_one_cut_link_between_two_leaders_keeps_no_slice_frozen():
    @story()
    async def _(ring):
        await three_slices(ring)
        left, right = ring.leader(b"k"), ring.leader(b"z")
        right.node.observers.reshaped.append(lambda new: new.frozen and cut(ring, left, right))
        await ring.move(right, b"h")
        await ring.until(lambda: ring.network.cuts)
        await asyncio.sleep(5)
        await ring.put(right, b"z", b"v")


def test_a_node_that_is_cut_off_from_the_leader_writes_by_way_of_another():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, via = ring.leader(), ring.followers()[0]
        cut(ring, leader, via)
        await asyncio.sleep(5)
        assert await longest_wait_s(ring, via, b"k", 10) < 6, "a healthy majority did not serve a key"
        assert ring.leader() is leader


async def longest_wait_s(ring, via, key, seconds):
    served_at, end = [ring.clock.now], ring.clock.now + seconds
    while ring.clock.now < end:
        with suppress(Failure):
            await ring.write(via, Add(key, 1))
            served_at.append(ring.clock.now)
        await asyncio.sleep(0.2)
    return max(later - earlier for earlier, later in pairwise([*served_at, ring.clock.now]))


async def keep_ordering(ring, via, *keys):
    for _ in count():
        background(transact(ring, *puts(b"", *keys), Add(b"z", 1), via=via))
        await asyncio.sleep(ring.random.expovariate(40))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["crashes", "falls silent", "has a disk that hangs"])
def test_transactions_that_wait_for_a_dead_slice_hold_no_lock(how):
    @story(replicas=1, balance_min_bytes=1 << 40)
    async def _(ring):
        await three_slices(ring)
        home, middle, last = (ring.leader(key) for key in (b"a", b"k", b"z"))
        background(keep_ordering(ring, home, b"a", b"k"))
        await asyncio.sleep(1)
        if how == "has a disk that hangs":
            ring.slow_down(middle, 1000)
        else:
            ring.crash(middle, silently=how == "falls silent")
        assert await longest_wait_s(ring, last, b"z", 10) < 6
        assert await longest_wait_s(ring, last, b"z", 10) < 1


def test_a_trickle_of_transactions_over_a_dead_slice_keeps_no_other_key_locked():
    @story(replicas=1)
    async def _(ring):
        await three_slices(ring)
        home, middle, last = (ring.leader(key) for key in (b"a", b"k", b"z"))
        ring.crash(middle)

        async def trickle():
            while True:
                background(transact(ring, *puts(b"", b"a", b"k"), Add(b"z", 1), via=home))
                await asyncio.sleep(1)

        background(trickle())
        await asyncio.sleep(7)
        assert await longest_wait_s(ring, last, b"z", 5) < 1, "a dead slice kept another's key locked"


def test_transactions_that_wait_for_a_stalled_part_hold_no_lock():
    @story(balance_min_bytes=1 << 40, request_timeout_s=3.0)
    async def _(ring):
        await three_slices(ring)
        await stuck(ring, Put(b"k", b""))
        background(keep_ordering(ring, ring.leader(b"k"), b"k"))
        await asyncio.sleep(4)
        assert await longest_wait_s(ring, ring.leader(b"z"), b"z", 6) < 1


def test_a_crowd_on_the_same_keys_is_told_of_conflicts_and_nothing_else():
    """A small reply takes another lane than the answer to `AskAfterCall`, and may come behind that."""

    @story()
    async def _(ring):
        await three_slices(ring)
        carry = ring.network.carry
        ring.network.carry = lambda source, address, lane, *rest: ring.network.wires.call_later(
            0.02 * (lane is Lane.CONTROL), carry, source, address, lane, *rest
        )

        async def ending(number):
            await asyncio.sleep(number / 1000)
            try:
                await transact(ring, Add(b"a", 1), Add(b"z", 1), via=ring.leader(b"a"))
            except Failure as failure:
                return failure.code
            return "committed"

        assert Counter(await asyncio.gather(*map(ending, range(300)))).keys() == {"committed", "conflict"}
