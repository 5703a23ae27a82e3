"""The real journal on the virtual disk, under crashes that tear its records."""

import asyncio
from collections import Counter
from random import Random

import pytest

from kvstore_sim.world.clock import Clock
from kvstore_sim.world.disk import VirtualDisk
from kvstore_storage import TableChanges

KEYS = [b"%d" % number for number in range(6)]


def crash_often(seed):
    random, counters, clock = Random(seed), Counter(), Clock()
    disk = VirtualDisk(Random(seed), journal_bytes=32 << 10, counters=counters)
    disk.attach(loop := clock.new_loop())
    model = {}
    for _ in range(600):
        start, end, key = random.choices(KEYS, k=3)
        cleared = [(start, end)] if random.random() < 0.2 else []
        value = random.choice([None, b"same" * 300, random.randbytes(random.choice([5, 900, 5000, 13_000]))])
        after = {k: v for k, v in model.items() if not (cleared and start <= k < end)} | {key: value}
        after = {k: v for k, v in after.items() if v is not None}
        write = disk.commit if random.random() < 0.1 else disk.append
        write([TableChanges("log", cleared, [(key, value)])], lambda failure: None)
        if random.random() < 0.4:
            loop.dead = True
            disk.attach(loop := clock.new_loop())
            assert dict(disk.tables["log"]) in (model, after)
            model = dict(disk.tables["log"])
        else:
            clock.run(asyncio.sleep(1))
            model = after
        assert [disk.durable("log", key) for key in KEYS] == [model.get(key) for key in KEYS]
    return counters, model


@pytest.mark.parametrize("seed", range(5))
def test_a_crash_keeps_every_finished_write_and_all_or_none_of_the_next(seed):
    counters, _ = crash_often(seed)
    assert all(counters[f"journal_{name}"] for name in ("records_torn", "overflows", "replays"))


def test_a_seed_tears_the_same_sectors():
    assert crash_often(0) == crash_often(0)


def test_a_steady_disk_takes_exactly_its_time():
    clock, disk, times = Clock(), VirtualDisk(Random(0), 0.25), []
    disk.steady = True
    disk.attach(clock.new_loop())
    disk.commit([], lambda failure: times.append(clock.now))
    clock.run(asyncio.sleep(1))
    assert times == [0.25]
