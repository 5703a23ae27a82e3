"""Crashes, pauses, partitions and membership changes on real processes, under the simulator's checkers.

Meanwhile other clients transfer between accounts, and audit their total by transaction, snapshot and export,
and in a copy that the feed of commits keeps. Yet others contend for a lock.

Needs Linux, root, iproute2 and nftables. The seed fixes the choice of faults, but not their timing.
"""

import random
import shutil
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Protocol

import click

from loadtests.harness.bank import Exporter, Teller, check_books, open_accounts
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.copier import Copier
from loadtests.harness.histories import check_histories
from loadtests.harness.holders import Contender, Holders
from loadtests.harness.meters import counters
from loadtests.harness.namespaces import DROP, DROP_DIALLED, LOSE_SOME, RESET, Network
from loadtests.harness.recorder import KEYS, Recorder
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import NO_ANSWER, decommission, pages

# Some faults outlast --replace-after and some do not, and a few dozen keys are worth balancing.
FLAGS = "--insecure --replace-after 6s --request-timeout 2s --balance-every 3s --balance-min 8KiB"
FAULTS = ("kill", "kill all", "pause", "partition", "reset", "one-way", "one-way dial", "partial", "loss")
SETTLE_S = 180


class Saboteur:
    def __init__(self, report: Report, cluster: Cluster, network: Network, seed: int, epoch: float) -> None:
        self.members: list[NodeProcess] = []
        self.done: Counter[str] = Counter()
        #: What the nodes had counted when they were stopped.
        self.events: Counter[str] = Counter()
        self._report = report
        self._cluster = cluster
        self._network = network
        self._rng = random.Random(seed)
        self._epoch = epoch
        self._killed: set[NodeProcess] = set()
        self._paused: set[NodeProcess] = set()

    def round(self) -> None:
        """Perhaps a change of members, then one or two faults at once, then repair."""
        rng = self._rng
        if rng.random() < 0.3:
            self._change_members()
        for fault in rng.sample(FAULTS, rng.choice([1, 1, 2])):
            self._inflict(fault)
            time.sleep(rng.uniform(0, 2))
        time.sleep(rng.uniform(1, 9))
        self._repair()
        time.sleep(rng.uniform(2, 7))

    def join(self) -> NodeProcess:
        address, prefix = self._network.add_host()
        self.members.append(self._cluster.add(address=address, prefix=prefix, wait=False))
        return self.members[-1]

    def _change_members(self) -> None:
        change = self._rng.choice(["join"] if len(self.members) <= 4 else ["join", "decommission", "wipe"])
        if change == "join" and len(self.members) < 7:
            self._log("join", self.join().address)
            return
        wait_for(self._can_lose_a_node, "every slice to have three live voters", SETTLE_S)
        node = self.members.pop(self._rng.randrange(len(self.members)))
        self._log("wipe" if change == "wipe" else "decommission", node.address)
        if change != "wipe":
            decommission(self.members[0], node, SETTLE_S)
        self._kill([node])
        self._killed.remove(node)
        if change == "wipe":
            shutil.rmtree(node.data_dir)
            node.flags = [*self._cluster.flags, "--join", ",".join(other.address for other in self.members)]
            node.start(wait=False)
            self.members.append(node)

    def _can_lose_a_node(self) -> bool:
        """Weaker than settled, so that nodes are also lost in the middle of a move."""
        view = self.members[0].get("/v1/cluster")
        up = {node["id"] for node in view["nodes"] if node["state"] == "up"}
        return len(up) == len(self.members) and all(
            piece["leader"] and len(piece["voters"]) >= 3 and up.issuperset(piece["voters"])
            for piece in view["slices"]
        )

    def _inflict(self, fault: str) -> None:
        nodes = self._rng.sample(self.members, len(self.members))
        cut = len(nodes) if fault == "kill all" else self._rng.randint(1, len(nodes) // 2)
        few, rest = [node.address for node in nodes[:cut]], [node.address for node in nodes[cut:]]
        if fault == "partial":
            rest = rest[1:]  # one node still reaches both sides
        if fault in ("kill", "kill all"):
            self._kill(nodes[:cut])
        elif fault == "pause":
            for node in nodes[:cut]:
                node.pause()
                self._paused.add(node)
        elif fault in ("one-way", "one-way dial"):
            if self._rng.random() < 0.5:
                few, rest = rest, few
            self._network.spoil(few, rest, DROP if fault == "one-way" else DROP_DIALLED)
        else:
            how = {"reset": RESET, "loss": LOSE_SOME}.get(fault, DROP)
            self._network.spoil(few, rest, how)
            self._network.spoil(rest, few, how)
        sides = [few] if fault in ("kill", "kill all", "pause") else [few, rest]
        self._log(
            fault, " | ".join(" ".join(address.partition(":")[0] for address in side) for side in sides)
        )

    def _kill(self, nodes: list[NodeProcess]) -> None:
        self._check_alive()
        for node in nodes:
            if node.running and node not in self._paused:
                with suppress(*NO_ANSWER):  # it may still be starting
                    self.events += counters([node])
        for node in nodes:
            node.kill()
            self._killed.add(node)

    def _repair(self) -> None:
        self._check_alive()
        self._network.heal()
        while self._paused:
            self._paused.pop().resume()
        while self._killed:
            self._killed.pop().start(wait=False)

    def _check_alive(self) -> None:
        for node in self.members:
            if not node.running and node not in self._killed:
                raise RuntimeError(f"{node.address} ended by itself:\n{node.log()[-3000:]}")

    def _log(self, what: str, whom: str) -> None:
        self.done[what] += 1
        self._report.note(f"{time.monotonic() - self._epoch:7.1f} s  {what}: {whom}")


class Stepping(Protocol):
    def step(self) -> None: ...


@contextmanager
def running(clients: Sequence[Stepping], pause_s: float) -> Iterator[None]:
    done = threading.Event()

    def run(client: Stepping) -> None:
        while not done.wait(random.expovariate(1 / pause_s)):
            client.step()

    with ThreadPoolExecutor(len(clients)) as pool:
        endings = pool.map(run, clients)
        try:
            yield
        finally:
            done.set()
        list(endings)


def check_ring(report: Report, cluster: Cluster, reader: Recorder) -> None:
    began = time.monotonic()
    cluster.wait_settled(SETTLE_S)
    report.note(f"{len(cluster.running)} nodes settled {time.monotonic() - began:.1f} s after the last round")
    answers = Counter(reader.get(key, node.address) for node in cluster.running for key in KEYS)
    report.check(set(answers) == {"done"}, f"a read of every key through every node: {dict(answers)}")
    items = list(pages(cluster.running[0]))

    def converged() -> bool:
        copies = sum(node.metrics()["kvstore_keys"] for node in cluster.running)
        same = all(list(pages(node, consistency="stale")) == items for node in cluster.running)
        return same and copies == 3 * len(items)

    with suppress(TimeoutError):
        wait_for(converged, "the replicas to agree", 60)
    report.check(converged(), f"stale scans agree on all nodes, which hold 3 copies of {len(items)} keys")
    gauges = [f"kvstore_{name}" for name in ("prepared_parts", "decisions", "open_snapshots", "saved_bytes")]

    def tidy() -> bool:
        return not any(
            metrics[name] for metrics in map(NodeProcess.metrics, cluster.running) for name in gauges
        )

    with suppress(TimeoutError):
        wait_for(tidy, "abandoned snapshots to run out", 90)
    report.check(tidy(), "no lock, decision, pin or saved record is left")


def _listed(tally: Counter[str]) -> str:
    return ", ".join(f"{name} {number:,}" for name, number in sorted(tally.items()))


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--minutes", type=click.FloatRange(0.1, 600), default=20.0)
@click.option("--seed", type=int, default=1)
@click.option("--clients", "client_count", type=click.IntRange(1, 32), default=12)
@click.option("--rate", type=click.IntRange(1, 2000), default=60, help="Operations a second, at most.")
def main(minutes: float, seed: int, client_count: int, rate: int) -> None:
    if missing := [program for program in ("ip", "nft", "mount") if not shutil.which(program)]:
        raise click.ClickException(f"{' and '.join(missing)} not found: install iproute2 and nftables")
    try:
        network = Network()
    except PermissionError as error:
        raise click.ClickException(f"{error}; run this as root") from None
    with reporting() as report, scratch_cluster(report, *FLAGS.split()) as cluster:
        report.heading(f"Faults for {minutes:g} minutes with seed {seed}")
        epoch = time.monotonic()
        saboteur = Saboteur(report, cluster, network, seed, epoch)
        for _ in range(5):
            saboteur.join()
        cluster.wait_settled(SETTLE_S)
        clients = [Recorder(cluster, f"c{number}", seed, epoch) for number in range(client_count)]
        open_accounts(cluster)
        tellers, exporter = [Teller(cluster, f"t{number}", seed) for number in range(6)], Exporter(cluster)
        holders, copier = Holders(), Copier(cluster)
        contenders = [Contender(cluster, holders, number) for number in range(4)]
        try:
            with running([*clients, *tellers, exporter, copier, *contenders], client_count / rate):
                deadline = time.monotonic() + 60 * minutes
                time.sleep(3)
                while time.monotonic() < deadline:
                    saboteur.round()
            report.heading("The ring afterwards")
            report.note(f"faults: {_listed(saboteur.done)}")
            check_ring(report, cluster, clients[0])
            copier.check(report)
            report.note(f"events: {_listed(saboteur.events + counters(cluster.running))}")
        except TimeoutError as error:
            report.check(False, str(error))
            for node in cluster.running:
                with suppress(*NO_ANSWER):
                    node.log_file.with_suffix(".json").write_bytes(node.request("GET", "/v1/cluster").body)
        finally:
            copier.kill()
            cluster.close()
            report.heading("What the clients saw")
            check_histories(report, cluster, clients)
            report.heading("The accounts")
            check_books(report, tellers, exporter, cluster.directory)
            report.heading("The lock")
            holders.check(report)


if __name__ == "__main__":
    main()
