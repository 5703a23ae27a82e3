"""Background work: one round at a time, and what damage does to a chore and to a step."""

import asyncio
from random import Random

from kvstore.damage import MENDED_BY, Damaged
from kvstore.host import Host
from kvstore.scheduler import Ticker, repeat
from kvstore.store.resident import spare_name
from kvstore.store.store import TABLES


def new_host(failures):
    return Host(asyncio.get_running_loop(), Random(0), lambda: 0, None, failures.append)


def meet_damage():
    raise Damaged("items")


async def test_damage_ends_a_chores_round_and_no_more():
    rounds, failures, enough = [], [], asyncio.Event()

    async def slow_part():
        meet_damage()

    def chore():
        rounds.append(None)
        if len(rounds) == 3:
            enough.set()
        return slow_part()

    ticker = Ticker(new_host(failures), 0.001, [], [meet_damage, chore])
    ticker.tick()
    await enough.wait()
    ticker.stop()
    await repeat(lambda: chore(), 0, lambda: len(rounds) < 6)
    assert (len(rounds), failures) == (6, [])


async def test_damage_that_escapes_from_a_step_fails_the_node():
    failures = []
    host = new_host(failures)
    ticker = Ticker(host, 60, [meet_damage], [])
    host.run(ticker.tick)
    ticker.stop()
    assert [type(failure) for failure in failures] == [Damaged]


async def test_a_chore_has_one_round_under_way_at_a_time():
    begun, ticks, may_end = [], asyncio.Queue(), asyncio.Event()

    async def chore():
        begun.append(None)
        await may_end.wait()

    ticker = Ticker(new_host([]), 0.001, [lambda: ticks.put_nowait(None)], [chore])
    ticker.tick()
    for _ in range(5):
        await ticks.get()
    assert len(begun) == 1
    may_end.set()
    while len(begun) == 1:
        await ticks.get()
    ticker.stop()


def test_every_table_says_how_it_is_mended():
    assert set(MENDED_BY) == set(TABLES) - set(map(spare_name, TABLES))
