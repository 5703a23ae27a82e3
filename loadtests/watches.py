"""What watches cost writers, how soon their events come, and what crowds and a mass expiry do."""

import asyncio
import random
import re
import resource
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from functools import partial
from itertools import count, cycle, takewhile
from statistics import fmean, median, quantiles
from typing import Self

import aiohttp
import click
import uvloop

from kvstore import Client
from loadtests.harness import wrk
from loadtests.harness.cluster import Cluster, wait_for
from loadtests.harness.meters import MB, MemoryMeter, check_calm, counters
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import Writers, load

KEYS_A_WATCH = 10
_TIMED_VALUE = re.compile(rb'"value": ?"timed (\d+)"')


class Events:
    """What all the watches have received."""

    def __init__(self) -> None:
        self.ready = 0
        self.puts = 0
        self.errors = 0
        self.arrivals: dict[int, float] = {}


class Watcher(asyncio.Protocol):
    """Reads one watch as cheaply as it can, since it shares the machine with the nodes."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._partial_line = b""

    def data_received(self, data: bytes) -> None:
        lines, _, self._partial_line = (self._partial_line + data).rpartition(b"\n")
        events = self._events
        events.ready += lines.count(b"event: ready")
        events.puts += lines.count(b"event: put")
        events.errors += lines.count(b"event: error")
        for number in _TIMED_VALUE.findall(lines):
            events.arrivals[int(number)] = time.monotonic()


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return condition()


def own_prefixes(watches: int) -> list[str]:
    """Each covers ten keys, which share all but their last digit."""
    return [f"prefix={wrk.key_of(number * KEYS_A_WATCH)[:-1]}" for number in range(watches)]


def allow_many_files() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


@asynccontextmanager
async def watching(cluster: Cluster, queries: list[str]) -> AsyncIterator[Events]:
    """A watch for each, spread over the nodes."""
    events, transports, watches = Events(), [], len(queries)
    try:
        for number, query in enumerate(queries):
            host, port = cluster.nodes[number % len(cluster.nodes)].address.split(":")
            loop = asyncio.get_running_loop()
            transport, _ = await loop.create_connection(partial(Watcher, events), host, int(port))
            transports.append(transport)
            transport.write(f"GET /v1/watch?{query} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        if not await until(lambda: events.ready == watches, 60):
            raise TimeoutError(f"only {events.ready} of {watches} watches became ready")
        yield events
    finally:
        for transport in transports:
            transport.close()
        await asyncio.sleep(1)


async def compare_throughput(
    report: Report, cluster: Cluster, watches: int, rounds: int, seconds: int
) -> None:
    watched = watches * KEYS_A_WATCH
    spans = {"outside": range(watched, 2 * watched), "inside": range(watched)}
    shares: dict[str, list[float]] = {where: [] for where in spans}

    async def put(where: str, label: str) -> wrk.Result:
        targets = [wrk.Target(node.address, spans[where]) for node in cluster.nodes]
        result = await asyncio.to_thread(
            wrk.run, "put", targets, [node.pid for node in cluster.nodes], seconds
        )
        report.check(not result.errors, f"{label:16}{result}")
        return result

    # The machine's speed drifts, so each round is held against the runs just before and just after it.
    before = await put("inside", "no watches")
    for _ in range(rounds):
        rates = {}
        async with watching(cluster, own_prefixes(watches)) as events:
            for where in spans:
                result = await put(where, f"puts {where}")
                rates[where] = result.per_second
            await until(lambda: events.puts >= result.requests, 30)  # noqa: B023
            whole = events.puts >= result.requests and not events.errors
            report.check(whole, f"{events.puts:,} events for {result.requests:,} acknowledged puts inside")
        after = await put("inside", "no watches")
        for where, rate in rates.items():
            shares[where].append(rate / fmean([before.per_second, after.per_second]))
        before = after

    def kept(where: str) -> str:
        each = shares[where]
        spread = f"{min(each):.0%} to {max(each):.0%}"
        return f"puts {where} the prefixes keep {median(each):.0%} of their throughput ({spread})"

    report.check(median(shares["outside"]) >= 0.8, f"{kept('outside')}, at least 80%")
    # These also pay for the watchers, which read their events on the nodes' cores.
    report.note(kept("inside"))


async def time_events(report: Report, cluster: Cluster, watches: int, rate: int, seconds: int) -> None:
    acknowledged: dict[int, float] = {}

    async def put(number: int) -> None:
        url = f"{random.choice(cluster.urls)}/v1/kv/{wrk.key_of(random.randrange(watches * KEYS_A_WATCH))}"
        async with session.put(url, data=b"timed %d" % number, raise_for_status=True):
            acknowledged[number] = time.monotonic()

    async with watching(cluster, own_prefixes(watches)) as events, aiohttp.ClientSession() as session:
        began = time.monotonic()
        async with asyncio.TaskGroup() as puts:
            for number in range(rate * seconds):
                await asyncio.sleep(began + number / rate - time.monotonic())
                puts.create_task(put(number))
        complete = await until(lambda: events.arrivals.keys() == acknowledged.keys(), 10)
    report.check(
        complete, f"{len(events.arrivals):,} events for {len(acknowledged):,} puts at {rate} a second"
    )
    delays_ms = [1000 * (arrived - acknowledged[number]) for number, arrived in events.arrivals.items()]
    cuts = quantiles(delays_ms, n=100)
    report.check(
        cuts[98] <= 50,
        f"after the acknowledgement: p50 {cuts[49]:.1f} ms, p99 {cuts[98]:.1f} ms (at most 50)",
    )


@click.group(help=__doc__, context_settings={"show_default": True})
def main() -> None:
    pass


@main.command("open")
@click.option("--watches", type=click.IntRange(1, 6000), default=1000)
@click.option("--rounds", type=click.IntRange(1, 99), default=9)
@click.option("--seconds", type=click.IntRange(1, 600), default=3)
@click.option(
    "--rate", type=click.IntRange(10, 5000), default=1000, help="Puts a second while events are timed."
)
def open_watches(watches: int, rounds: int, seconds: int, rate: int) -> None:
    """Put throughput and event delay on three nodes, with many watches on separate prefixes."""
    wrk.require_wrk()
    allow_many_files()
    with reporting() as report, scratch_cluster(report) as cluster:
        load(cluster.start(3).nodes, wrk.pairs(range(2 * watches * KEYS_A_WATCH)))
        report.heading(f"Put throughput with {watches:,} watches")
        uvloop.run(compare_throughput(report, cluster, watches, rounds, seconds))
        report.heading("The delay of events")
        uvloop.run(time_events(report, cluster, watches, rate, seconds))


class Prober:
    """Gets one key through each node in turn while its block runs."""

    def __init__(self, cluster: Cluster) -> None:
        self.slowest_s = 0.0
        self.statuses: Counter[int] = Counter()
        self._nodes = cluster.nodes
        self._done = threading.Event()
        self._pool = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        self._running = self._pool.submit(self._run)
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._running.result()
        self._pool.shutdown()

    def _run(self) -> None:
        for node in cycle(self._nodes):
            began = time.monotonic()
            self.statuses[node.request("GET", "/v1/kv/unrelated").status] += 1
            self.slowest_s = max(self.slowest_s, time.monotonic() - began)
            if self._done.wait(0.02):
                return


@contextmanager
def unstalled(report: Report, cluster: Cluster) -> Iterator[None]:
    elections = counters(cluster.nodes)["elections"]
    with MemoryMeter(node.pid for node in cluster.nodes) as meter, Prober(cluster) as prober:
        yield
    check_calm(report, cluster, elections)
    report.check(
        prober.slowest_s < 1 and set(prober.statuses) == {200},
        f"the slowest of {prober.statuses.total()} unrelated gets took {prober.slowest_s:.2f} s",
    )
    report.check(meter.peak_mb < 400, f"a node had at most {meter.peak_mb:.0f} MB")


async def crowd_on_one_prefix(report: Report, cluster: Cluster, watches: int) -> None:
    async with watching(cluster, ["prefix=key"] * watches) as events:
        with unstalled(report, cluster):
            began = time.monotonic()
            await asyncio.to_thread(load, cluster.nodes, wrk.pairs(range(1000)))
            await until(lambda: events.puts >= 1000 * watches, 120)
            report.check(
                (events.puts, events.errors) == (1000 * watches, 0),
                f"{events.puts:,} events and {events.errors} errors in {time.monotonic() - began:.1f} s",
            )


async def crowd_that_resumes(report: Report, cluster: Cluster, watches: int) -> None:
    with Client(cluster.urls) as db, db.watch(prefix="key") as watch:
        cursor = watch.cursor
    load(cluster.nodes, ((f"other{number}", wrk.VALUE) for number in range(20 * MB // len(wrk.VALUE))))
    load(cluster.nodes, wrk.pairs(range(0, watches * KEYS_A_WATCH, KEYS_A_WATCH)))
    with unstalled(report, cluster):
        began = time.monotonic()
        async with watching(cluster, [f"{each}&cursor={cursor}" for each in own_prefixes(watches)]) as events:
            await until(lambda: events.puts >= watches, 120)
            report.check(
                (events.puts, events.errors) == (watches, 0),
                f"{events.puts:,} had caught up after {time.monotonic() - began:.1f} s",
            )


@main.command()
@click.option("--watches", type=click.IntRange(1, 2000), default=2000, help="On each of three nodes.")
def crowds(watches: int) -> None:
    """Whether many watchers stall a node: all of one prefix, and each resuming its own."""
    allow_many_files()
    with reporting() as report, scratch_cluster(report) as cluster:
        load(cluster.start(3).nodes, [("unrelated", "")])
        report.heading(f"{3 * watches:,} watches of one prefix, and one batch of 1,000 puts")
        uvloop.run(crowd_on_one_prefix(report, cluster, 3 * watches))
        report.heading(f"{3 * watches:,} watches of separate prefixes resume after 20 MB of other writes")
        uvloop.run(crowd_that_resumes(report, cluster, 3 * watches))


def expire_wave(report: Report, cluster: Cluster, numbers: range) -> None:
    deadline = time.time() + 2 + len(numbers) / 10_000
    load(cluster.nodes, wrk.pairs(numbers), expires_at=deadline)

    def visible() -> int:
        return int(cluster.nodes[0].get("/v1/count?prefix=key")["count"])

    before = visible()
    time.sleep(max(0, deadline - time.time()))
    with Writers(cluster.nodes, ["other"]) as writers:
        after = visible()
        wait_for(
            lambda: all(
                node.metrics()["kvstore_keys"] <= len(writers.acknowledged) + 4 for node in cluster.nodes
            ),
            "the expired keys to be removed",
            120,
        )
        took_s = time.time() - deadline
        time.sleep(0.5)
    cluster.nodes[0].request("DELETE", "/v1/range?prefix=other")
    counts = f"{before:,} keys before the deadline and {after} after, removed in {took_s:.1f} s"
    report.check((before, after) == (len(numbers), 0), counts)
    report.check(writers.untroubled, f"meanwhile, {writers}")


@main.command("expiry")
@click.option("--keys", type=click.IntRange(1000, 10**7), default=100_000)
@click.option("--minutes", type=click.IntRange(7, 600), default=8)
def expiry(keys: int, minutes: int) -> None:
    """Waves of new keys that all expire at one instant.

    The files grow for five minutes, the shortest `keep_past`. From then on a wave must fit in the space of
    those before it.
    """
    with reporting() as report, scratch_cluster(report) as cluster:
        elections = counters(cluster.start(3).nodes)["elections"]
        changed = cluster.nodes[0].request("PATCH", "/v1/settings", b'{"keep_past": 300}')
        report.check(changed.status == 200, "the past is kept for five minutes")
        sizes_mb, ends_at = [0.0], time.monotonic() + 60 * minutes
        for wave in takewhile(lambda _: time.monotonic() < ends_at, count()):
            report.heading(f"Wave {wave + 1}")
            expire_wave(report, cluster, range(wave * keys, (wave + 1) * keys))
            sizes_mb.append(max((node.data_dir / "data.mdb").stat().st_size for node in cluster.nodes) / MB)
            report.note(f"the largest data file has {sizes_mb[-1]:.0f} MB")
        report.heading("In all")
        elections = counters(cluster.nodes)["elections"] - elections
        report.check(not elections, f"{elections} elections")
        added, wave_mb = sizes_mb[-1] - sizes_mb[-2], keys * len(wrk.VALUE) / MB
        report.check(
            added < wave_mb / 4, f"the last wave, {wave_mb:.0f} MB of values, added {added:.1f} MB of file"
        )


@main.command("mass")
@click.option("--keys", type=click.IntRange(1000, 10**7), default=400_000)
@click.option(
    "--lead", "lead_s", type=click.IntRange(5, 3600), default=60, help="Seconds to allow for loading."
)
def mass(keys: int, lead_s: int) -> None:
    """While many keys expire at once, time a scan past them, and the events of other keys' expiry."""
    with reporting() as report, scratch_cluster(report) as cluster, Client(cluster.start(3).urls) as db:
        deadline = time.time() + lead_s
        load(cluster.nodes, wrk.pairs(range(keys)), expires_at=deadline)
        db.put("last", b"")
        report.check(time.time() < deadline, "loaded before the deadline")
        time.sleep(max(0, deadline - time.time()))
        scans_s, events_s = [], []
        with db.watch(prefix="a-lock") as events:
            while cluster.nodes[0].metrics()["kvstore_keys"] > keys / 10:
                began = time.time()
                first = cluster.nodes[len(scans_s) % 3].get("/v1/range?limit=1")["items"]
                scans_s.append(time.time() - began)
                if [item["key"] for item in first] != ["last"]:
                    report.check(False, f"a scan gave {first}")
                db.put("a-lock", b"", ttl=0.3)
                expires_at = next(events).expires_at
                next(events)
                events_s.append(time.time() - expires_at)
        report.note(f"nine tenths were removed in {time.time() - deadline:.1f} s")
        report.check(max(scans_s) < 1, f"the slowest of {len(scans_s)} scans took {max(scans_s):.2f} s")
        report.check(max(events_s) < 1, f"the latest event came {max(events_s):.2f} s after its deadline")


if __name__ == "__main__":
    main()
