"""Damages one node's files at random, over and over, while a client checks every answer.

Each round harms a value, a key, a log entry, the journal, a whole page or the file's length, with the node
running or stopped. The node must then mend itself, or be refused with the remedy, which the run follows.
"""

import http.client
import os
import random
import shutil
import time
from collections import Counter
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click
import lmdb
import orjson

from kvstore import Client
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.report import reporting
from loadtests.harness.scratch import scratch_cluster

KEYS = [f"key{number:05}".encode() for number in range(1500)]
KINDS = ("value", "value", "key", "key", "log", "journal", "page", "bit", "cut")
PAGE_BYTES = 4096


def flip(path: Path, offset: int, chance: random.Random) -> None:
    with open(path, "r+b") as file:
        os.pwrite(
            file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1 << chance.randrange(8)]), offset
        )


def places(data: bytes, text: bytes) -> list[int]:
    found = [data.find(text)]
    while found[-1] >= 0:
        found.append(data.find(text, found[-1] + 1))
    return found[:-1]


def stored_row(node: NodeProcess, table: str, chance: random.Random) -> bytes | None:
    """A row's key and the start of its value, as they lie in a page. It is read from a copy of the file."""
    copy = shutil.copy(node.data_dir / "data.mdb", node.data_dir.parent / "copy.mdb")
    with (
        closing(lmdb.open(str(copy), subdir=False, readonly=True, lock=False, max_dbs=32)) as environment,
        environment.begin(db=environment.open_db(table.encode(), create=False)) as transaction,
    ):
        rows = [(key, value) for key, value in transaction.cursor() if len(value) < 1000]
    return b"".join(chance.choice(rows)) if rows else None


class Run:
    """Keeps what each key should hold, and takes the ring through the rounds."""

    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.cluster = cluster
        self.chance = random.Random(seed)
        self.values = dict.fromkeys(KEYS, b"")
        self.wrong: list[str] = []
        self._last_round: tuple[NodeProcess, str, str] | None = None
        self.outcomes: Counter[tuple[str, str]] = Counter()

    def write(self, keys: list[bytes], nodes: list[NodeProcess]) -> None:
        with Client([node.url for node in nodes], discover=False, timeout=60) as db:
            for key in keys:
                self.values[key] = b"value of %b is %012d" % (key, self.chance.getrandbits(36))
            db.put_many((key, self.values[key]) for key in keys)

    def read_through(self, node: NodeProcess) -> None:
        """An error is no wrong answer, and neither is a node that ends."""
        try:
            page = node.request("GET", "/v1/range?limit=10000")
            if page.status == 200:
                found = {item["key"].encode(): item["value"].encode() for item in page.json()["items"]}
                self.wrong += [f"a scan through {node.address}"] * (found != self.values)
            keys = self.chance.sample(KEYS, 300)
            gets = orjson.dumps({"ops": [{"op": "get", "key": key.decode()} for key in keys]})
            if (answer := node.request("POST", "/v1/batch", gets)).status == 200:
                for key, result in zip(keys, answer.json()["results"], strict=True):
                    if result["status"] < 500 and result.get("value", "").encode() != self.values[key]:
                        self.wrong.append(f"a get of {key!r} through {node.address} gave {result}")
        except (OSError, http.client.HTTPException):
            pass

    def harm(self, node: NodeProcess, kind: str) -> None:
        chance, path = self.chance, node.data_dir / "data.mdb"
        data = path.read_bytes()
        if kind == "journal":
            records = (node.data_dir / "journal").read_bytes()
            half = chance.choice([0, len(records) // 2])
            epoch = records[half : half + 16]
            starts = [at for at in range(half, len(records), PAGE_BYTES) if records.startswith(epoch, at)]
            flip(
                node.data_dir / "journal",
                chance.choice([starts[-1], chance.choice(starts)]) + chance.randrange(80),
                chance,
            )
        elif kind == "cut":
            os.truncate(path, chance.randrange(len(data)))
        elif kind == "bit" or not (row := stored_row(node, "log" if kind == "log" else "items", chance)):
            flip(path, chance.randrange(len(data)), chance)
        elif kind == "page":
            with open(path, "r+b") as file:
                fill = chance.choice([bytes(PAGE_BYTES), chance.randbytes(PAGE_BYTES)])
                for at in places(data, row):
                    os.pwrite(file.fileno(), fill, at - at % PAGE_BYTES)
        else:
            within = (
                chance.randrange(len(KEYS[0])) if kind == "key" else chance.randrange(len(KEYS[0]), len(row))
            )
            for at in places(data, row):  # Freed pages may hold it too.
                flip(path, at + within, chance)

    def one_round(self) -> None:
        chance, cluster = self.chance, self.cluster
        victim, kind, running = chance.choice(cluster.nodes), chance.choice(KINDS), chance.random() < 0.5
        healthy = [node for node in cluster.nodes if node is not victim]
        logged, counted = len(victim.log()), [_mended(node) for node in healthy]
        mended_before = _mended(victim) if running else 0
        if kind == "log":  # A log is kept for as long as a member lacks it.
            healthy[0].pause()
            for key in chance.sample(KEYS, 3):
                self.write([key], [victim, healthy[1]])
            time.sleep(1.3)
        else:
            self.write(chance.sample(KEYS, 20), healthy)
        victim.pause() if running else victim.kill()
        self.harm(victim, kind)
        healthy[0].resume()
        victim.resume() if running else victim.start(wait=False)
        _has_started(victim)
        self.read_through(victim)
        self.write(chance.sample(KEYS, 20), healthy)
        outcome = self._recover(victim, healthy[0], mended_before)
        if outcome == "refused" and not all(
            word in victim.log()[logged:] for word in ("damaged", "empty the directory")
        ):
            self.wrong.append(f"no remedy after damage to a {kind}: {victim.log()[logged:][-500:]}")
        self.outcomes[kind, outcome] += 1
        earlier, self._last_round = self._last_round, (victim, kind, outcome)
        for node in cluster.nodes:
            self.read_through(node)
        for node, count in zip(healthy, counted, strict=True):
            # A node may find its own damaged log entry only in the round after.
            if _mended(node) != count and earlier != (node, "log", "nothing to mend"):
                said = [line for line in node.log().splitlines() if '"audit"' not in line][-5:]
                self.wrong.append(f"damage to a {kind} of {victim.address} made another mend itself: {said}")

    def _recover(self, victim: NodeProcess, asked: NodeProcess, mended_before: float) -> str:
        """As systemd and an operator would: start it again, and if it is refused, empty its directory."""
        refused = False
        for _ in range(6):
            if not victim.running and not self._start_again(victim) and not self._start_again(victim):
                refused = True
                shutil.rmtree(victim.data_dir)
                victim.start()
            with suppress(OSError, TimeoutError, http.client.HTTPException):
                wait_for(lambda: not victim.running or asked.get("/v1/cluster")["settled"], "settling", 30)
                order = orjson.dumps({"job": str(self.chance.getrandbits(64))})
                if (
                    victim.running
                    and not wait_for(partial(_verified, asked, order), "kvstore verify")["problems"]
                ):
                    mended = _mended(victim) > mended_before
                    return "refused" if refused else "mended" if mended else "nothing to mend"
        raise RuntimeError(f"{victim.address} neither mends itself nor is refused:\n{victim.log()[-2000:]}")

    def _start_again(self, node: NodeProcess) -> bool:
        if (status := node.stop()) != 1:
            self.wrong.append(f"a damaged node ended with status {status}")
        node.start(wait=False)
        return _has_started(node)


def _has_started(node: NodeProcess) -> bool:
    wait_for(lambda: not node.running or node.request("GET", "/readyz").status == 200, "a start or a refusal")
    return node.running


def _verified(node: NodeProcess, order: bytes) -> Any:
    found = node.request("POST", "/v1/verify", order).json()
    return found if found.get("done") else None


def _mended(node: NodeProcess) -> float:
    metrics, names = node.metrics(), ("damaged_records_mended", "replicas_given_up", "rollbacks_noticed")
    return sum(metrics.get(f"kvstore_{name}_total", 0) for name in names)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--rounds", type=click.IntRange(1, 10_000), default=200)
@click.option("--seed", type=int, default=0)
def main(rounds: int, seed: int) -> None:
    with reporting() as report, scratch_cluster(report, "--replace-after", "2s") as cluster:
        cluster.start(3)
        cluster.nodes[0].flags += ["--join", cluster.nodes[1].address]
        run = Run(cluster, seed)
        run.write(KEYS, cluster.nodes)
        time.sleep(2)
        for number in range(1, rounds + 1):
            run.one_round()
            if number % 20 == 0:
                report.note(f"{number} rounds, {len(run.wrong)} faults")
        for (kind, outcome), count in sorted(run.outcomes.items()):
            report.note(f"{kind}: {outcome} {count}")
        report.check(not run.wrong, f"{len(run.wrong)} wrong answers, harmed nodes or missing remedies")
        for fault in run.wrong[:20]:
            report.note(fault)


if __name__ == "__main__":
    main()
