"""A large value cannot be divided between nodes, and the ring comes to rest all the same."""

import asyncio

import pytest

from kvstore.keys import EVERYTHING
from tests.story import story

#: Slow ticks and surveys only spare idle messages.
QUIET = {"tick_s": 0.5, "steer_every_s": 2.0, "history_bytes": 0}
START, MIDDLE, END = b"a", b"k0250x", b"z"


async def comes_to_rest(ring, still_rounds=5, most_rounds=25):
    moves = []
    while len(moves) <= still_rounds or moves[-1] > moves[-1 - still_rounds]:
        assert len(moves) < most_rounds, f"the count of moves is still rising: {moves}"
        await asyncio.sleep(ring.settings.balance_every_s)
        moves.append(ring.moves())
    await ring.settle()


def sizes(ring):
    return sorted(machine.node.contents.items.measure(EVERYTHING)[1] for machine in ring.running)


def test_five_nodes_come_to_rest_with_one_large_value_among_small_ones():
    @story(**QUIET)
    async def _(ring):
        await ring.grow(5)
        keys = await ring.load(5000)
        await ring.put(ring.running[0], END, bytes(1_100_000))
        await comes_to_rest(ring)
        assert sizes(ring)[-1] < 1_250_000, "no node has more than the large value and one copy of the rest"
        assert [item.key for item in await ring.check()] == [*keys, END]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("weights", "large"),
    [
        ([1] * 4, {START: 40_000}),
        ([1] * 5, {MIDDLE: 110_000}),
        ([1] * 7, {START: 30_000, END: 60_000}),
        ([1] * 9, {b"k0100x": 50_000, MIDDLE: 20_000, b"k0400x": 50_000}),
        ([1, 2, 1, 0.5, 1, 3], {END: 110_000}),
        ([2, 1, 1, 1, 0.5, 1, 2, 1], {START: 60_000, MIDDLE: 60_000, MIDDLE + b"x": 60_000}),
    ],
)
def test_a_ring_comes_to_rest_wherever_the_large_values_lie(weights, large):
    @story(balance_min_bytes=100, **QUIET)
    async def _(ring):
        for weight in weights:
            ring.add(weight=weight)
            await asyncio.sleep(0.5)
        await ring.settle()
        keys = await ring.load(500)
        for key, size in large.items():
            await ring.put(ring.running[0], key, bytes(size))
        await comes_to_rest(ring)
        assert [item.key for item in await ring.check()] == sorted([*keys, *large])


def test_the_nodes_without_the_large_value_share_the_rest():
    @story(balance_min_bytes=100, **QUIET)
    async def _(ring):
        await ring.grow(9)
        await ring.load(2000)
        await ring.put(ring.running[0], END, bytes(60_000))
        await comes_to_rest(ring)
        assert sizes(ring)[-3:] == [60_001] * 3
        assert sizes(ring)[0] > 15_000 and sizes(ring)[-4] < 35_000, "an even share is 25,000 bytes"
