"""Follows the Kubernetes part of docs/containers.md, with pods under one name in network namespaces.

The page's commands and the manifest's arguments and probes run as they are written. This script stands in for
kubectl, the kubelet, DNS and the service.
"""

import re
import shlex
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

import kvstore
from loadtests.harness.cluster import wait_for
from loadtests.harness.kubernetes import CONTAINER, PORT, ZONES, Kubernetes
from loadtests.harness.namespaces import Network
from loadtests.harness.operating import CHECKOUT, printed, sdk_load
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster


def on_the_page(heading: str, number: int = 0) -> str:
    return printed(heading, number, ("containers",))


def make_secret(directory: Path) -> None:
    """Leaves the operator's files in `cluster`, and those that the pods get in `secret`."""
    shutil.copytree(CHECKOUT / "config", directory / "checkout/config")
    issue, _, create = on_the_page("Make the secret").partition("kubectl create secret")
    script = printed("1. Make the secrets") + issue
    subprocess.run(["sh", "-ec", script], cwd=directory / "checkout", capture_output=True, check=True)
    (directory / "secret").mkdir()
    for name in create.partition("--from-file=")[2].strip().split(","):
        shutil.copy(directory / "cluster" / name, directory / "secret")


class Play:
    def __init__(self, report: Report, kubernetes: Kubernetes, home: Path) -> None:
        self.report, self.kubernetes, self._home = report, kubernetes, home

    def client(self) -> kvstore.Client:
        token = (self._home / "app.token").read_text()
        return kvstore.Client(f"https://kvstore:{PORT}", token, ca_file=self._home / "ca.pem")

    def contents(self) -> list[tuple[bytes, bytes | None]]:
        with self.client() as db:
            return [(item.key, item.value) for item in db.range()]

    def check_members(self) -> set[str]:
        """Returns their ids."""
        view, pods = self.kubernetes.view(), self.kubernetes.pods.values()
        addresses = sorted(node["address"] for node in view["nodes"])
        self.report.check(
            addresses == sorted(f"{pod.ip}:{PORT}" for pod in pods),
            f"healthy and settled, with just the pods' own addresses: {', '.join(addresses)}",
        )
        zones = {node["id"]: node["zone"] for node in view["nodes"]}
        spread = all(sorted(map(zones.__getitem__, each["voters"])) == [*ZONES] for each in view["slices"])
        self.report.check(spread, "every slice has a voter in each zone")
        return set(zones)

    def found(self) -> None:
        self.report.heading("Three pods under one name")
        self.kubernetes.kubectl(on_the_page("Start"))
        init, wait = on_the_page("Start", 1).splitlines()
        command = shlex.split(init.partition(" -- ")[2])
        with ThreadPoolExecutor() as pool:  # Before the name has any address.
            said = list(pool.map(lambda pod: pod.execute(command), self.kubernetes.pods.values()))
        founders, ids = "".join(said).count("Founded"), set(re.findall("[0-9a-f]{16}", "".join(said)))
        self.report.check(
            founders == len(ids) == 1,
            f"`{shlex.join(command)}` on each at once: {founders} founded, and they name {len(ids)} cluster",
        )
        self.kubernetes.kubectl(wait)
        self.kubernetes.wait_ready()

    def restart_in_turn(self) -> None:
        self.report.heading("A rolling restart by the probes, each pod at a new address")
        began = time.monotonic()
        with sdk_load(self.report, self.client, "rolling restart"):
            self.kubernetes.kubectl(on_the_page("Restart"))
        self.report.note(f"it took {time.monotonic() - began:.0f} s")

    def return_all(self, swapping: bool) -> None:
        kubernetes, before = self.kubernetes, self.contents()
        self.report.heading(f"All are killed, and return at {'swapped' if swapping else 'new'} addresses")
        places = [pod.place for _, pod in sorted(kubernetes.pods.items())]
        for number, pod in kubernetes.pods.items():
            pod.kill()
            kubernetes.remove(number, keeps_address=swapping)
        began = time.monotonic()
        for number in range(len(places)):
            kubernetes.create(number, places[number - 1] if swapping else None)
        kubernetes.wait_ready()
        took_s = time.monotonic() - began
        self.report.check(self.contents() == before, f"ready in {took_s:.0f} s with all {len(before):,} keys")

    def lose_the_majority(self) -> None:
        self.report.heading("Two of three are away")
        kubernetes, survivor, probe = self.kubernetes, self.kubernetes.pods[0], CONTAINER["readinessProbe"]
        for number in (1, 2):
            kubernetes.pods[number].kill()
            kubernetes.remove(number)
        wait_for(lambda: not survivor.passes("startupProbe"), "the third to say that it is not caught up")
        time.sleep(probe["periodSeconds"] * (probe["failureThreshold"] + 2))
        self.report.check(survivor.ready, "the third is not caught up, and stays in service")
        with self.client() as db:
            self.report.check(db.count(stale=True), "it serves stale reads through the service")
        kubernetes.scale(3)
        kubernetes.wait_ready()

    def grow_and_shrink(self) -> None:
        self.report.heading("From three to five and back")
        with sdk_load(self.report, self.client, "to five"):
            self.kubernetes.kubectl(on_the_page("Grow and shrink"))
            self.check_members()
        with sdk_load(self.report, self.client, "to three"):
            self.kubernetes.kubectl(on_the_page("Grow and shrink", 1))
            self.kubernetes.view()


def run(report: Report, network: Network) -> None:
    with scratch_cluster(report) as cluster:
        make_secret(cluster.directory)
        kubernetes = Kubernetes(cluster, network, cluster.directory / "secret")
        play = Play(report, kubernetes, cluster.directory / "cluster")
        with kubernetes.running():
            play.found()
            founders = play.check_members()
            for act in (
                play.restart_in_turn,
                lambda: play.return_all(swapping=False),
                lambda: play.return_all(swapping=True),
                play.lose_the_majority,
                play.grow_and_shrink,
            ):
                act()
                report.check(play.check_members() == founders, "they are the three nodes that began")
        troubles = [trouble for pod in kubernetes.all_pods for trouble in pod.troubles]
        report.check(not troubles, f"pods that exited, stopped badly or failed a probe: {troubles or 'none'}")


@click.command(help=__doc__)
def main() -> None:
    network = Network()
    with reporting() as report:
        run(report, network)


if __name__ == "__main__":
    main()
