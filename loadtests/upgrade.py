"""Upgrade a loaded ring of five from the last release to this checkout, a node at a time.

Clients of every released SDK run throughout. Needs git, this repository's history, and pip.
"""

import hashlib
import re
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import click

import kvstore
from kvstore.release import PROTOCOL
from kvstore_storage import FORMAT
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.release import COMMITS, LAST, Release, installed, venvs_option
from loadtests.harness.released_clients import check_clients, released_clients
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.stirring import Cargo, Changes
from loadtests.harness.traffic import count_missing

# A megabyte is worth balancing, and soon, so that slices can be made to change.
FLAGS = "--balance-every 2s --balance-min 64KiB"
SETTLE_S = 120
#: Longer than nodes take to finish an upgrade, so that one that finishes too early is seen.
_LINGER_S = 3


class Rollout:
    """What an operator does to the ring, and what must hold after each step."""

    def __init__(self, report: Report, cluster: Cluster, release: Release) -> None:
        #: When each began, and when the ring had got over it.
        self.crashes: list[tuple[float, float]] = []
        self._report = report
        self._cluster = cluster
        self._old, self._new = release.program, cluster.program
        self._began = time.monotonic()

    def age(self, node: NodeProcess) -> str:
        return "old" if node.program == self._old else "new"

    def start_released(self, count: int) -> None:
        for _ in range(count):
            self._join(self._old)
        self._cluster.wait_settled(SETTLE_S)

    def add(self) -> NodeProcess:
        node = self._join(self._new)
        self._settle(node, "joined with today's code")
        return node

    def upgrade(self, node: NodeProcess) -> None:
        self._restart(node, self._new, "was upgraded")

    def roll_back(self, node: NodeProcess) -> None:
        self._restart(node, self._old, "went back to the release")

    def crash(self, node: NodeProcess) -> None:
        """It comes back with today's code, which must then read whatever its journal holds."""
        began, was = time.monotonic(), self.age(node)
        node.kill()
        time.sleep(3)
        node.program = self._new
        node.start()
        self._settle(node, f"was killed while {was}, and came back new")
        self.crashes.append((began, time.monotonic()))

    def check_unfinished(self) -> None:
        time.sleep(_LINGER_S)
        self._cluster.wait_settled(SETTLE_S)
        view = self._view(next(node for node in self._cluster.nodes if self.age(node) == "new"))
        old = {node.id for node in self._cluster.nodes if self.age(node) == "old"}
        upgrade = view["upgrade"] or {}
        self._report.check(
            upgrade.get("reversible")
            and upgrade["version"] == kvstore.__version__
            and set(upgrade["waiting_for"]) == old
            and {node["id"] for node in view["nodes"] if node["protocol"] < PROTOCOL} == old,
            f"the view says that the upgrade is reversible, and waits for just the old nodes: {len(old)}",
        )
        formats = self._formats()
        self._report.check(formats == {FORMAT - 1}, f"the directories are in formats {formats}")

    def check_finished(self) -> None:
        first = self._cluster.nodes[0]
        with suppress(TimeoutError):
            wait_for(lambda: not self._view(first)["upgrade"] and self._formats() == {FORMAT}, "the end", 30)
        view = self._view(first)
        nodes = {(node["version"], node["protocol"]) for node in view["nodes"]}
        levels = {piece["level"] for piece in view["slices"]}
        self._report.check(
            (view["upgrade"], nodes, levels) == (None, {(kvstore.__version__, PROTOCOL)}, {PROTOCOL}),
            f"the view has upgrade {view['upgrade']}, nodes at {nodes}, and slices at levels {levels}",
        )
        formats = self._formats()
        self._report.check(formats == {FORMAT}, f"the directories are in formats {formats}")

    def _join(self, program: list[str]) -> NodeProcess:
        node = self._cluster.prepare()
        node.program = program
        node.start()
        return node

    def _restart(self, node: NodeProcess, program: list[str], what: str) -> None:
        if status := node.stop():
            self._report.check(False, f"{node.data_dir.name} stopped with status {status}")
        node.program = program
        node.start()
        self._settle(node, what)

    def _settle(self, node: NodeProcess, what: str) -> None:
        self._cluster.wait_settled(SETTLE_S)
        self._report.note(f"{time.monotonic() - self._began:5.1f} s  {node.data_dir.name} {what}")

    def _view(self, node: NodeProcess) -> dict:
        return wait_for(lambda: node.get("/v1/cluster"), "a view of the cluster")

    def _formats(self) -> set[int]:
        return {int((node.data_dir / "FORMAT").read_text()) for node in self._cluster.nodes}


def check_directory_refused(report: Report, node: NodeProcess, release: Release) -> None:
    def contents() -> dict[str, tuple[bytes, int]]:
        files = node.data_dir.iterdir()
        return {f.name: (hashlib.sha256(f.read_bytes()).digest(), f.stat().st_mtime_ns) for f in files}

    node.kill()  # So that there may be records in the journal, which an opening would commit.
    before = contents()
    command = [*release.program, "serve", "--listen", node.address, "--data-dir", node.data_dir]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=30)
    said = ended.stderr.strip().replace(str(node.data_dir), "DIR")
    clear = f"is in format {FORMAT}" in said and "upgrade kvstore" in said
    report.check(ended.returncode == 1 and clear, f"the release ends with status {ended.returncode}: {said}")
    report.check(contents() == before, f"it leaves all {len(before)} files of the directory untouched")
    node.start()


def check_joiner_refused(report: Report, cluster: Cluster, release: Release) -> None:
    node = cluster.prepare()
    node.program = release.program
    node.start(wait=False)
    node.wait_ready("/healthz")
    time.sleep(_LINGER_S)
    said = re.search(rf"it (speaks|needs) protocol {PROTOCOL}.*", node.log())
    state = node.get("/v1/status")["state"]
    report.check(
        said and state == "waiting", f"a fresh released node is {state}, and logs: {said and said[0]}"
    )
    node.kill()


def upgrade_ring(report: Report, cluster: Cluster, rollout: Rollout, cargo: Cargo) -> None:
    nodes = list(cluster.nodes)
    report.heading("The first half")
    rollout.upgrade(nodes[0])
    rollout.upgrade(nodes[1])

    report.heading("Old and new nodes together")
    changes = Changes(cluster, rollout.age)
    added = rollout.add()
    changes.stir(cargo, SETTLE_S)
    changes.check(report)
    rollout.check_unfinished()
    # By now today's code has written splits, merges and snapshots to both, and made the second from nothing.
    for node in (nodes[0], added):
        rollout.roll_back(node)
        rollout.upgrade(node)
    rollout.crash(nodes[1])

    report.heading("The second half")
    rollout.crash(nodes[2])
    rollout.upgrade(nodes[3])
    rollout.check_unfinished()
    rollout.upgrade(nodes[4])
    rollout.check_finished()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--keys", type=click.IntRange(1024, 1_000_000), default=6400)
@click.option("--rate", type=click.IntRange(1, 2000), default=100, help="Plain calls a second, at most.")
@venvs_option
def main(keys: int, rate: int, venvs: Path | None) -> None:
    with reporting() as report, ExitStack() as environments:
        report.heading(f"Installing releases {', '.join(COMMITS)}, and starting five nodes of {LAST}")
        releases = [environments.enter_context(installed(version, venvs)) for version in COMMITS]
        release = releases[-1]
        with scratch_cluster(report, *FLAGS.split()) as cluster:
            rollout = Rollout(report, cluster, release)
            rollout.start_released(5)
            with kvstore.Client(cluster.urls) as client:
                cargo = Cargo(client, keys)
                with released_clients(releases, cluster, rate) as seen:
                    cluster.wait_settled(SETTLE_S)
                    upgrade_ring(report, cluster, rollout, cargo)

            report.heading("No way back")
            check_directory_refused(report, cluster.nodes[0], release)
            check_joiner_refused(report, cluster, release)

            report.heading("What the clients saw")
            cluster.wait_settled(SETTLE_S)
            missing = count_missing(cluster.nodes[0], cargo.values)
            report.check(not missing, f"{missing} of {len(cargo.values):,} loaded keys are missing or wrong")
            cluster.close()
            check_clients(report, cluster, seen, rollout.crashes)


if __name__ == "__main__":
    main()
