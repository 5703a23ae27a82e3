"""Fills one node's disk, and offers a cluster eleven times the load that it can serve."""

import asyncio
import random
import resource
import ssl
import subprocess
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import count

import click
import orjson
import uvloop

from kvstore_api.addresses import split
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.meters import MemoryMeter, check_calm, counters
from loadtests.harness.namespaces import Network
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.security import use_tls

PARTS = ("disk", "largest", "batches", "values")
MEMORY_BOUND_MB = 600
BATCH_KEYS = 500
MAX_CONNECTIONS = 15_000


def value_of(key: str, size: int) -> bytes:
    return random.Random(key).randbytes(size)


def stored_keys(node: NodeProcess) -> set[str]:
    *lines, last = node.request(
        "GET", "/v1/range?format=ndjson&keys_only=true", timeout_s=120
    ).body.splitlines()
    if not orjson.loads(last).get("done"):
        raise ConnectionError(last)
    return {orjson.loads(line)["key"] for line in lines}


def fill_disk(report: Report, cluster: Cluster, size: int) -> None:
    """Three nodes, one of them on a 64 MiB tmpfs."""
    report.heading(f"Fill a small disk with values of {size:,} bytes")
    cluster.start(2)
    small = cluster.prepare()
    small.data_dir.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "small", small.data_dir], check=True)
    try:
        small.start()
        cluster.wait_settled()
        with MemoryMeter(node.pid for node in cluster.nodes) as memory:
            _fill_and_free(report, cluster, small, size)
            _crowd_out(report, small)
        report.check(memory.peak_mb < MEMORY_BOUND_MB, f"at most {memory.peak_mb:.0f} MB of memory a node")
    finally:
        small.kill()
        subprocess.run(["umount", small.data_dir], check=True)


def _fill_and_free(report: Report, cluster: Cluster, small: NodeProcess, size: int) -> None:
    def put(key: str) -> int:
        return random.choice(cluster.nodes).request("PUT", f"/v1/kv/{key}", value_of(key, size)).status

    statuses: dict[str, int] = {}
    refused_since = None
    for number in range((256 << 20) // size):
        key = f"{random.randrange(1 << 32):08x}-{number}"
        statuses[key] = put(key)
        refused_since = (refused_since or time.monotonic()) if statuses[key] == 507 else None
        if refused_since and time.monotonic() - refused_since > 3:
            break
    stored = {key for key, status in statuses.items() if status == 201}
    tally = dict(Counter(statuses.values()))
    report.check(
        refused_since and set(tally) == {201, 507}, f"full after {len(stored) * size >> 20} MiB: {tally}"
    )

    small.kill()
    small.start()
    cluster.wait_settled()
    intact = all(small.request("GET", f"/v1/kv/{key}").body == value_of(key, size) for key in stored)
    report.check(intact, "after kill -9 the full node starts, and serves every acknowledged write")
    report.check(stored_keys(small) == stored, "no refused write is stored")
    deleted = small.request("DELETE", "/v1/range?end=8")
    report.check(deleted.status == 200, f"deleting half of the keys works: {deleted.body.decode()}")
    began = time.monotonic()
    wait_for(lambda: put("again") < 300, "writes to resume")
    report.note(f"writes resumed after {time.monotonic() - began:.1f} s")


def _crowd_out(report: Report, small: NodeProcess) -> None:
    """Something else takes the disk's last free byte."""
    filler = small.data_dir / "filler"
    with suppress(OSError):
        filler.write_bytes(bytes(64 << 20))
    statuses: dict[str, int] = {}
    while len(statuses) < 5000 and 507 not in statuses.values():
        key = f"crowded{len(statuses)}"
        statuses[key] = small.request("PUT", f"/v1/kv/{key}", bytes(20_000)).status
    report.check(
        507 in statuses.values(), f"with the disk taken by another file: {dict(Counter(statuses.values()))}"
    )
    report.check(small.request("GET", "/v1/kv/again").status == 200, "reads go on")
    filler.unlink()
    wait_for(lambda: small.request("PUT", "/v1/kv/again").status == 200, "writes to resume")
    acknowledged = {key for key, status in statuses.items() if status == 201}
    report.check(acknowledged <= stored_keys(small), "once the file is gone writes resume, and none is lost")


def largest_batches(report: Report, cluster: Cluster) -> None:
    report.heading("Send batches of 10,000 operations and 16 MiB")
    cluster.start(3)
    elections = counters(cluster.nodes)["elections"]
    statuses: Counter[int] = Counter()
    for node in cluster.nodes * 2:
        keys = [f"{random.randrange(1 << 64):016x}" for _ in range(10_000)]
        for op in ({"op": "put", "value": "v" * 1620}, {"op": "get"}):
            body = orjson.dumps({"ops": [op | {"key": key} for key in keys]})
            results = node.request("POST", "/v1/batch", body, timeout_s=60).json()["results"]
            statuses.update(result["status"] for result in results)
    report.check(set(statuses) == {200, 201}, f"results: {dict(statuses)}")
    check_calm(report, cluster, elections)


class Flood:
    """Sends writes at a set rate, whether or not earlier ones have been answered."""

    def __init__(
        self, nodes: Iterable[NodeProcess], batches: bool, size: int, tls: ssl.SSLContext | None
    ) -> None:
        self._tls = tls
        self.statuses: Counter[int | str] = Counter()
        self.acknowledged: list[str] = []
        self.refused: list[str] = []
        self.slowest_refusal_s = 0.0
        self._batches = batches
        self._numbers = count()
        self._idle: dict[str, list[tuple[asyncio.StreamReader, asyncio.StreamWriter]]] = {
            node.address: [] for node in nodes
        }
        # Made once, so that the sender is not what limits the rate.
        ops = [{"op": "put", "key": f"@@@@@@@@@@@@/{n}", "value": "v" * size} for n in range(BATCH_KEYS)]
        self._body = orjson.dumps({"ops": ops}) if batches else b"v" * size

    async def capacity(self, seconds: float) -> float:
        """Requests served a second, with a few always under way."""

        async def client() -> None:
            while time.monotonic() < end:
                await self._write()

        end = time.monotonic() + seconds
        await asyncio.gather(*(client() for _ in range(12)))
        return self.statuses.pop("served") / (seconds + time.monotonic() - end)

    async def offer(self, per_second: float, seconds: float) -> float:
        """Returns the rate that was really offered."""
        began, sent = time.monotonic(), 0
        running: set[asyncio.Task[None]] = set()
        while (elapsed := time.monotonic() - began) < seconds:
            while sent < elapsed * per_second and len(running) < MAX_CONNECTIONS:
                running.add(task := asyncio.create_task(self._write()))
                task.add_done_callback(running.discard)
                sent += 1
            await asyncio.sleep(0.005)
        await asyncio.gather(*running)
        for connections in self._idle.values():
            for _, writer in connections:
                writer.close()
        return sent / elapsed

    async def _write(self) -> None:
        number = next(self._numbers)
        name = f"{number * 2654435761 % (1 << 32):08x}{number % 10_000:04}"
        line = "POST /v1/batch" if self._batches else f"PUT /v1/kv/{name}"
        began = time.monotonic()
        try:
            async with asyncio.timeout(60):
                status, body = await self._exchange(list(self._idle)[number % len(self._idle)], line, name)
        except (OSError, asyncio.IncompleteReadError) as error:
            self.statuses[type(error).__name__] += 1
            return
        if status == 429:
            self.slowest_refusal_s = max(self.slowest_refusal_s, time.monotonic() - began)
        results = {f"{name}/0" if self._batches else name: status}
        if self._batches and status == 200:
            results = {f"{name}/{n}": r["status"] for n, r in enumerate(orjson.loads(body)["results"])}
        self.acknowledged += [key for key, result in results.items() if result == 201]
        self.refused += [key for key, result in results.items() if result in (429, 503)]
        worst = max(results.values())
        self.statuses["served" if worst == 201 else worst] += 1

    async def _exchange(self, address: str, line: str, name: str) -> tuple[int, bytes]:
        idle = self._idle[address]
        reader, writer = idle.pop() if idle else await asyncio.open_connection(*split(address), ssl=self._tls)
        reusable = False
        try:
            body = self._body.replace(b"@" * 12, name.encode()) if self._batches else self._body
            writer.write(
                f"{line} HTTP/1.1\r\nHost: {address}\r\nContent-Length: {len(body)}\r\n\r\n".encode()
            )
            writer.write(body)
            del body
            head = await reader.readuntil(b"\r\n\r\n")
            answer = await reader.readexactly(int(head.partition(b"Content-Length:")[2].split()[0]))
            reusable = b"Connection: close" not in head
            return int(head.split()[1]), answer
        finally:
            if reusable:
                idle.append((reader, writer))
            else:
                writer.transport.abort()


def flood_cluster(report: Report, cluster: Cluster, batches: bool, size: int, seconds: float) -> None:
    report.heading(
        f"Flood three nodes with {f'batches of {BATCH_KEYS}' if batches else 'puts'}, {size:,} bytes a value"
    )
    cluster.start(3)
    flood = Flood(cluster.nodes, batches, size, cluster.tls)

    async def run() -> tuple[float, float]:
        capacity = await flood.capacity(3)
        return capacity, await flood.offer(11 * capacity, seconds)

    elections = counters(cluster.nodes)["elections"]
    with MemoryMeter(node.pid for node in cluster.nodes) as memory:
        capacity, offered = uvloop.run(run())
    began = time.monotonic()
    for node in cluster.nodes:
        wait_for(lambda node=node: node.request("PUT", "/v1/kv/after").status < 300, "service")  # type: ignore[misc]
    report.note(f"every node served again {time.monotonic() - began:.1f} s after the last answer")
    # The sender shares the cores, so how much it can offer depends on the machine.
    report.check(
        offered > capacity and flood.statuses[429],
        f"it serves {capacity:,.0f} a second, was offered {offered:,.0f}, and refused some",
    )
    report.note(f"answers: {dict(flood.statuses)}; the slowest 429 took {flood.slowest_refusal_s:.1f} s")
    report.check(memory.peak_mb < MEMORY_BOUND_MB, f"at most {memory.peak_mb:.0f} MB of memory a node")
    check_calm(report, cluster, elections)
    stored = stored_keys(cluster.nodes[0])
    report.check(
        stored.issuperset(flood.acknowledged), f"all {len(flood.acknowledged):,} acknowledged keys are there"
    )
    report.check(stored.isdisjoint(flood.refused), f"none of {len(flood.refused):,} refused keys is")


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--seconds", type=click.FloatRange(1, 120), default=10.0, help="How long each flood lasts.")
@click.option("--tls", is_flag=True)
def main(parts: tuple[str, ...], seconds: float, tls: bool) -> None:
    Network()  # For its private mounts and loopback.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with reporting() as report:
        for part in parts or PARTS:
            # A ring that moves no data keeps its leaders, so that every election is the flood's doing.
            with scratch_cluster(report, "--balance-min", "1TiB") as cluster:
                if tls:
                    use_tls(cluster)
                if part == "disk":
                    fill_disk(report, cluster, 20_000)
                elif part == "largest":
                    largest_batches(report, cluster)
                else:
                    flood_cluster(
                        report, cluster, part == "batches", 100 if part == "batches" else 200_000, seconds
                    )


if __name__ == "__main__":
    main()
