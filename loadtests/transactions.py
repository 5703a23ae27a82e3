"""What transactions and snapshots cost on four nodes with two slices, and how soon a dead node's locks are
free."""

import asyncio
import random
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from http.client import HTTPConnection
from operator import truediv
from statistics import median

import click
import orjson

from kvstore import AsyncClient, AsyncTransaction, Client, Error
from loadtests.harness.cluster import Cluster, NodeProcess
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import NO_ANSWER, load
from loadtests.harness.wrk import key_of, pairs

KEYS = 2000
LOW, HIGH = key_of(0), key_of(KEYS - 1)
CLIENTS = 64
BOTH = orjson.dumps({"ops": [{"op": "put", "key": key, "value": "1"} for key in (LOW, HIGH)]})


def leader_of(cluster: Cluster, key: str) -> NodeProcess:
    address = cluster.running[0].get(f"/v1/locate/{key}")["leader"]
    return next(node for node in cluster.nodes if node.address == address)


def timed(connection: HTTPConnection, method: str, target: str, body: bytes) -> float:
    began = time.perf_counter()
    connection.request(method, target, body)
    response = connection.getresponse()
    if response.read() and response.status >= 300:
        raise ConnectionError(f"{method} {target}: {response.status}")
    return time.perf_counter() - began


def one_client(report: Report, cluster: Cluster) -> None:
    def flushes() -> float:
        return sum(node.metrics()["kvstore_flush_seconds_count"] for node in cluster.nodes)

    def cost(method: str, target: str, body: bytes) -> tuple[float, float]:
        before = flushes()
        return median(timed(connection, method, target, body) for _ in range(200)), flushes() - before

    report.heading("One client, which asks the leader of its first key")
    ratios = []
    with closing(HTTPConnection(leader_of(cluster, LOW).address, timeout=10)) as connection:
        for _ in range(5):
            put, both = cost("PUT", f"/v1/kv/{LOW}", b"1"), cost("POST", "/v1/txn", BOTH)
            ratios.append(list(map(truediv, both, put)))
            report.note(
                f"a put {put[0] * 1e3:.2f} ms, a transaction across two slices {both[0] * 1e3:.2f} ms"
            )
    in_time, in_flushes = map(median, zip(*ratios, strict=True))
    report.note(f"it takes {in_time:.2f} times as long as a put")
    report.check(in_flushes <= 3, f"it takes {in_flushes:.2f} times as many flushes (at most 3)")


async def crowd(seconds: float, call: Callable[[int], Awaitable[object]]) -> list[int]:
    """How many calls each of the clients has made."""
    end = time.monotonic() + seconds

    async def client(number: int) -> int:
        calls = 0
        while time.monotonic() < end:
            await call(number)
            calls += 1
        return calls

    return await asyncio.gather(*map(client, range(CLIENTS)))


async def many_clients(report: Report, cluster: Cluster, seconds: float) -> None:
    report.heading(f"{CLIENTS} clients of the SDK")
    async with AsyncExitStack() as stack:
        # Tasks that shared one client would send their puts in batches.
        dbs = [await stack.enter_async_context(AsyncClient(cluster.urls)) for _ in range(CLIENTS)]
        db = dbs[0]
        await crowd(1, lambda n: dbs[n].get(LOW))
        ratios, added = [], 0
        for _ in range(3):
            puts = sum(
                await crowd(seconds / 3, lambda n: dbs[n].put(key_of(random.randrange(KEYS // 4)), "1"))
            )
            adds = sum(await crowd(seconds / 3, lambda n: dbs[n].add("hits")))
            ratios.append(adds / puts)
            added += adds
            report.note(f"{3 * puts / seconds:,.0f} puts a second, {3 * adds / seconds:,.0f} adds to one key")
        report.check(await db.add("hits", 0) == added, f"the key holds all {added:,} adds")
        report.check(
            median(ratios) >= 0.5, f"adds reach {median(ratios):.2f} times the rate of puts (at least 0.5)"
        )

        accounts = [key_of(number) + "/account" for number in range(0, KEYS, KEYS // 10)]
        await db.put_many(dict.fromkeys(accounts, "0"))

        async def pay(tx: AsyncTransaction) -> None:
            for item, amount in zip(await tx.get_many(random.sample(accounts, 2)), (-1, 1), strict=True):
                if item:
                    tx.put(item.key, str(int(item.value) + amount))

        began, done = time.monotonic(), await crowd(2 * seconds, lambda n: db.transact(pay))
        rate = sum(done) / (time.monotonic() - began)
        report.check(
            min(done) > 1,
            f"on ten keys, {rate:,.0f} transfers a second; each client made {min(done)} to {max(done)}",
        )
        report.check(
            sum(int(item.value) for item in await db.get_many(accounts) if item) == 0, "the total is right"
        )


def writes_during_snapshots(report: Report, cluster: Cluster, seconds: float) -> None:
    report.heading("One client's puts, while four others take snapshots without a pause")
    done, taken = threading.Event(), []

    def take() -> None:
        with Client(cluster.urls) as db:
            while not done.is_set():
                taken.append(db.snapshot().close())

    takers = [threading.Thread(target=take) for _ in range(4)]
    for taker in takers:
        taker.start()
    times, end = [], time.monotonic() + seconds
    try:
        with closing(HTTPConnection(leader_of(cluster, HIGH).address, timeout=10)) as connection:
            while time.monotonic() < end:
                times.append(timed(connection, "PUT", f"/v1/kv/{HIGH}", b"1") * 1e3)
    finally:
        done.set()
        for taker in takers:
            taker.join()
    figures = (
        f"{len(taken)} snapshots; the median put took {median(times):.1f} ms, the slowest {max(times):.0f} ms"
    )
    report.check(taken and max(times) <= 250, f"{figures} (at most 250)")


def kill_the_coordinator(report: Report, cluster: Cluster, rounds: int) -> None:
    report.heading("kill -9 of the node that takes and coordinates a stream of transactions")

    def stream(address: str) -> None:
        with suppress(*NO_ANSWER), closing(HTTPConnection(address, timeout=10)) as connection:
            while True:
                timed(connection, "POST", "/v1/txn", BOTH)

    for _ in range(rounds):
        victim = leader_of(cluster, LOW)
        streams = [threading.Thread(target=stream, args=[victim.address]) for _ in range(8)]
        for each in streams:
            each.start()
        time.sleep(random.uniform(0.5, 1))
        victim.kill()
        began = time.monotonic()
        with Client([node.url for node in cluster.running], discover=False) as db, suppress(Error):
            db.transact(lambda tx: [tx.put(key, "free") for key in (LOW, HIGH)])
        took_s = time.monotonic() - began
        report.check(took_s <= 3, f"both keys were written again after {took_s:.2f} s (at most 3)")
        for each in streams:
            each.join()
        victim.start()
        cluster.wait_settled()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--seconds", type=click.FloatRange(1, 600), default=6.0, help="For each measurement.")
@click.option("--kills", type=click.IntRange(0, 100), default=5)
def main(seconds: float, kills: int) -> None:
    with reporting() as report, scratch_cluster(report) as cluster:
        load(cluster.start(3).nodes, pairs(range(KEYS)))
        cluster.add()
        slices = cluster.wait_settled()["slices"]
        report.check(len(slices) == 2 and LOW < slices[1]["start"] <= HIGH, "the keys lie in two slices")
        one_client(report, cluster)
        asyncio.run(many_clients(report, cluster, seconds))
        writes_during_snapshots(report, cluster, seconds)
        kill_the_coordinator(report, cluster, kills)


if __name__ == "__main__":
    main()
