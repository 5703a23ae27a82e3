"""Fetching pages ahead, on a real file that is dropped from the system's cache."""

import asyncio
import os
import resource
from random import Random

import pytest

from kvstore_storage import LmdbDisk, TableChanges


def key_of(number):
    return b"key%07d" % number + b"." * (number % 41)


async def commit(disk, rows):
    done = asyncio.get_running_loop().create_future()
    disk.commit([TableChanges("items", [], rows)], done.set_result)
    assert await done is None


@pytest.fixture(params=[300, 9000], ids=["values in leaves", "values apart"])
async def cold(request, tmp_path):
    count = 12_000_000 // request.param
    rows = [(key_of(number), b"%d" % (number % 10) * request.param) for number in range(count)]
    disk = LmdbDisk(tmp_path, ["items", "empty"])
    for part in (rows[::2], rows[1::2]):
        await commit(disk, part)
    disk.close()
    with open(tmp_path / "data.mdb", "rb") as file:
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    disk = LmdbDisk(tmp_path, ["items", "empty"])
    try:
        if not await fetch(disk.fetch_keys, "items", [rows[count // 3][0]]):
            pytest.skip("this file system keeps the file in memory, or cannot say what is there")
        yield disk, rows
    finally:
        disk.close()


async def fetch(how, *arguments):
    done = asyncio.Event()
    if lacking := how(*arguments, done.set):
        await asyncio.wait_for(done.wait(), 30)
    return lacking


def faults():

    return resource.getrusage(resource.RUSAGE_THREAD).ru_majflt


async def test_gets_after_a_fetch_do_not_wait_for_the_disk(cold):
    disk, rows = cold
    wanted = dict([rows[0], rows[-1], *Random(0).sample(rows, 12)])
    keys = [*wanted, b"a", b"z", key_of(777) + b"+"]
    assert len(await fetch(disk.fetch_keys, "items", keys)) >= 8
    before = faults()
    assert [disk.get("items", key) for key in keys] == [*wanted.values(), None, None, None]
    assert faults() - before <= 2  # Pages may arrive in another order than they were asked for.
    assert await fetch(disk.fetch_keys, "items", keys) == [] == await fetch(disk.fetch_keys, "empty", keys)
    for key, _ in Random(1).sample(rows, 30):
        disk.get("items", key)
    assert faults() - before > 10


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("limit", "max_bytes"), [(200, 1 << 30), (10_000, 300_000)])
async def test_a_scan_is_fetched_as_far_as_it_will_read_and_no_further(cold, reverse, limit, max_bytes):
    disk, rows = cold
    scan = "items", key_of(100), key_of(len(rows) - 100), reverse, limit, max_bytes
    assert await fetch(disk.fetch_rows, *scan)
    await asyncio.sleep(0.2)
    before = faults()
    assert len(disk.scan(*scan)[0]) > 30 and faults() - before <= 4
    assert await fetch(disk.fetch_keys, "items", [key_of(len(rows) // 2 + step) for step in (0, 40, 80)])


async def test_a_fetch_ends_though_commits_reuse_its_pages(cold):
    disk, rows = cold
    fetches = [fetch(disk.fetch_rows, "items", key, None, False, 2000, 1 << 22) for key, _ in rows[::300]]
    fetches = asyncio.gather(*fetches, fetch(disk.fetch_keys, "items", [key for key, _ in rows[::7]]))
    await asyncio.sleep(0)
    for value in (None, b"new", None, bytes(5000)):
        await commit(disk, [(key, value) for key, _ in rows[:3000]])
    await fetches
    assert disk.get("items", rows[0][0]) == bytes(5000)
