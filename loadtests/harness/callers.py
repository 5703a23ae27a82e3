"""Calls as fast as it can with whichever SDK its interpreter has, and prints their rate and CPU time in µs.

Usage: python callers.py WORK SECONDS URL...
"""

import asyncio
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import kvstore

KEYS = 50_000
#: Whether it is async, whether it puts, and how many tasks or threads call.
WORKS = {
    "async-get": (True, False, 64),
    "async-put": (True, True, 64),
    "async-put512": (True, True, 512),
    "async-get1": (True, False, 1),
    "get1": (False, False, 1),
    "threads-get": (False, False, 32),
    "threads-put": (False, True, 32),
}
_VALUE = b"0123456789abcdef" * 16


def some_key() -> bytes:
    return b"key%09d" % (random.random() * KEYS)


def check(puts: bool, result: object) -> None:
    if not (isinstance(result, int) if puts else result and result.value == _VALUE):
        raise LookupError(f"a call gave {result!r}")


def report(counts: list[int], seconds: float, cpu_before_s: float) -> None:
    print([sum(counts) / seconds, (time.process_time() - cpu_before_s) * 1e6 / sum(counts)])


async def by_tasks(urls: list[str], puts: bool, callers: int, seconds: float) -> None:
    async def call_for(seconds: float) -> int:
        count, ends_at = 0, time.monotonic() + seconds
        while time.monotonic() < ends_at:
            check(puts, await (db.put(some_key(), _VALUE) if puts else db.get(some_key())))
            count += 1
        return count

    async with kvstore.AsyncClient(urls) as db:
        await asyncio.gather(*map(call_for, [0.3] * callers))
        cpu_s = time.process_time()
        report(await asyncio.gather(*map(call_for, [seconds] * callers)), seconds, cpu_s)


def by_threads(urls: list[str], puts: bool, callers: int, seconds: float) -> None:
    def call_for(seconds: float) -> int:
        count, ends_at = 0, time.monotonic() + seconds
        while time.monotonic() < ends_at:
            check(puts, db.put(some_key(), _VALUE) if puts else db.get(some_key()))
            count += 1
        return count

    with kvstore.Client(urls) as db, ThreadPoolExecutor(callers) as pool:
        list(pool.map(call_for, [0.3] * callers))
        cpu_s = time.process_time()
        report(list(pool.map(call_for, [seconds] * callers)), seconds, cpu_s)


if __name__ == "__main__":
    (is_async, *work), run_s, endpoints = WORKS[sys.argv[1]], float(sys.argv[2]), sys.argv[3:]
    if is_async:
        asyncio.run(by_tasks(endpoints, *work, run_s))
    else:
        by_threads(endpoints, *work, run_s)
