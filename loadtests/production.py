"""Follows the operators' docs on hosts in network namespaces, with the shipped unit and configuration.

The page's commands run as printed, except that addresses, the group and absolute paths are replaced,
and that this script stands in for pip, useradd and systemctl. The run ends with that of `pods`.
"""

import os
import re
import shutil
import signal
import socket
import ssl
import subprocess
import time
from pathlib import Path

import click

import kvstore
from loadtests import pods
from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.namespaces import PORT, Network
from loadtests.harness.operating import CHECKOUT, PROGRAMS, printed, sdk_load
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster

UNIT = (CHECKOUT / "config/kvstore.service").read_text()


def unit_setting(name: str) -> str:
    return UNIT.partition(f"\n{name}=")[2].partition("\n")[0]


class Site:
    """Four hosts, and the operator's machine."""

    def __init__(self, cluster: Cluster, network: Network) -> None:
        self.cluster = cluster
        self.home = cluster.directory / "cluster"
        self.hosts = [network.add_host() for _ in range(4)]
        self.ips = [address.partition(":")[0] for address, _ in self.hosts]
        self._exports = ""

    def localised(self, text: str, ip: str = "") -> str:
        text = re.sub(r"10\.0\.0\.([1-4])", lambda match: self.ips[int(match[1]) - 1], text)
        text = re.sub(r" /(etc|var)/", rf" {self.cluster.directory}/{ip}/\1/", text)
        text = text.replace("/opt/kvstore/bin", str(PROGRAMS)).replace("-g kvstore", "-g root")
        return text.replace(":7400", f":{PORT}")

    def shell(self, commands: str, directory: Path | None = None, ip: str = "") -> str:
        commands = re.sub("(?m)^systemctl .*", "", self.localised(commands, ip))
        variables = {"PATH": f"{PROGRAMS}:{os.environ['PATH']}", "PYTHONPATH": os.getenv("PYTHONPATH", "")}
        command = ["sh", "-ec", self._exports + commands]
        done = subprocess.run(
            command, cwd=directory or self.home, env=variables, capture_output=True, text=True, timeout=300
        )
        if done.returncode:
            raise click.ClickException(f"{commands}\nfailed: {done.stdout}{done.stderr}")
        self._exports += "".join(re.findall("(?m)^export .*\n", commands))
        return done.stdout + done.stderr

    def make_secrets(self) -> None:
        checkout = self.cluster.directory / "checkout"
        shutil.copytree(CHECKOUT / "config", checkout / "config")
        self.shell(printed("1. Make the secrets"), checkout)
        (self.home / "kvstore.toml").write_text(self.localised((self.home / "kvstore.toml").read_text()))
        self.cluster.token = (self.home / "operator.token").read_text()
        self.cluster.tls = ssl.create_default_context(cafile=self.home / "ca.pem")
        self.cluster.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # The default from Python 3.13 on.

    def install(self, ip: str) -> None:
        (self.cluster.directory / ip / "etc/systemd/system").mkdir(parents=True, exist_ok=True)
        self.shell(re.sub("in 10.*;", f"in {ip};", printed("2. Make a bundle for each host")))
        self.shell(printed("3. Install", 1), self.home / ip, ip)

    def start(self, number: int) -> NodeProcess:
        """Start a host's node as the unit would, and wait for it to tell systemd that it is ready."""
        (address, on_host), ip = self.hosts[number], self.ips[number]
        # The shell drops the flags that `Cluster` adds, so only the unit and the shipped file count.
        command = ["sh", "-c", "exec " + self.localised(unit_setting("ExecStart"), ip)]
        node = self.cluster.prepare(address=address, prefix=on_host + command)
        notify = self.cluster.directory / f"notify{len(self.cluster.nodes)}"
        node.variables = {
            "CREDENTIALS_DIRECTORY": f"{self.cluster.directory}/{ip}/etc/kvstore",
            "KVSTORE_DATA_DIR": str(node.data_dir),
            "NOTIFY_SOCKET": str(notify),
        }
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(str(notify))
            systemd.settimeout(60)
            node.start(wait=False)
            while not systemd.recv(999).startswith(b"READY=1"):
                pass
        del node.variables["NOTIFY_SOCKET"]
        return node

    def client(self) -> kvstore.Client:
        token = (self.home / "app.token").read_text()
        return kvstore.Client(self.cluster.urls[:3], token, ca_file=self.home / "ca.pem")


def check_unit(report: Report, directory: Path) -> None:
    report.heading("The unit")
    unit = directory / "kvstore.service"
    unit.write_text(UNIT.replace("/opt/kvstore/bin", str(PROGRAMS)))
    verified = subprocess.run(["systemd-analyze", "verify", "--recursive-errors=no", unit], check=False)
    report.check(verified.returncode == 0, "systemd-analyze verify passes")
    analysis = subprocess.check_output(["systemd-analyze", "security", "--offline=true", unit], text=True)
    exposure = float(re.findall(r"kvstore.service: ([0-9.]+)", analysis)[0])
    report.check(exposure <= 2.0, f"systemd-analyze security scores {exposure} (at most 2.0)")


def set_up(report: Report, site: Site) -> None:
    report.heading("Three hosts with TLS and tokens")
    site.make_secrets()
    for number in range(3):
        site.install(site.ips[number])
        site.start(number)
    waiting = [node.request("GET", "/readyz").status for node in site.cluster.nodes]
    report.check(waiting == [503] * 3, "each told systemd that it is ready, and waits for a cluster")
    site.shell(printed("4. Found the cluster"))
    view = site.cluster.wait_settled()
    report.check(all(len(each["voters"]) == 3 for each in view["slices"]), "every slice has three voters")
    for node in site.cluster.nodes:
        value = node.request("GET", "/v1/kv/greeting").body
        refusal = node.request("GET", "/v1/kv/greeting", headers={"Authorization": ""}).status
        report.check(
            (value, refusal) == (b"hello", 401), f"{node.url} serves the key, but not without a token"
        )


def change(report: Report, site: Site) -> None:
    report.heading("Changes under SDK load")
    cluster = site.cluster
    with sdk_load(report, site.client, "rolling restart"):
        for node in cluster.nodes:
            began = time.monotonic()
            status = node.stop()
            report.check(status == 0, f"{node.address} stopped in {time.monotonic() - began:.2f} s")
            node.start()
            cluster.wait_settled()
    with sdk_load(report, site.client, "new certificate"):
        first = cluster.nodes[0]
        site.install(site.ips[0])
        first.signal(signal.SIGHUP)
        issued = (site.home / site.ips[0] / "node.pem").read_text()
        wait_for(lambda: ssl.get_server_certificate((site.ips[0], PORT)) == issued, "the new certificate")
    with sdk_load(report, site.client, "add a node"):
        site.install(site.ips[3])
        added = site.start(3)
        cluster.wait_settled()
    with sdk_load(report, site.client, "remove a node"):
        site.shell(printed("Remove a node"))
        added.stop()
        cluster.wait_settled()
    with sdk_load(report, site.client, "replace a disk"):
        dead_id = cluster.nodes[2].id
        cluster.nodes[2].kill()
        site.start(2).wait_ready()
        site.shell(f"kvstore decommission {dead_id}")
        cluster.wait_settled()


def restore_and_recover(report: Report, site: Site) -> None:
    report.heading("Back up, restore and recover")
    cluster = site.cluster

    def contents() -> list[tuple[bytes, bytes | None]]:
        with site.client() as db:
            return [(item.key, item.value) for item in db.range()]

    before = contents()
    example = printed("Backups", pages=("backups",)).replace("/tmp/", "").replace(" --prefix city/", "")
    _, back_up, _, _, restore = example.splitlines()
    site.shell(back_up)
    deleted = cluster.nodes[0].request("DELETE", "/v1/range?all=true").json()["deleted"]
    site.shell(restore)
    report.check(contents() == before and deleted == len(before), f"{deleted:,} keys are back from a backup")

    cluster.wait_settled()
    survivor, *lost = cluster.running
    options = " ".join(f"--lost {node.id}" for node in lost)
    for node in lost:
        node.kill()
    report.check(survivor.request("GET", "/v1/kv/greeting").status == 503, "without a majority, 503")
    survivor.stop()
    commands = printed("3. Tell every survivor").replace("runuser -u kvstore -- ", "")
    site.shell(
        commands.replace("/var/lib/kvstore", str(survivor.data_dir)).replace("--lost NODE_ID", options)
    )
    survivor.start()
    for number in (1, 2):
        site.start(number)
    cluster.wait_settled(120)
    report.check(contents() == before, "recovered from one node, and three hold every key again")


def run_on_hosts(report: Report, network: Network) -> None:
    with scratch_cluster(report) as cluster:
        check_unit(report, cluster.directory)
        site = Site(cluster, network)
        set_up(report, site)
        change(report, site)
        restore_and_recover(report, site)
        secrets = [file.read_text().strip() for file in [site.home / "secret", *site.home.glob("*.token")]]
        logs = "".join(node.log() for node in cluster.nodes)
        report.check(
            not any(text in logs for text in [*secrets, "hello"]), "no log holds a secret or a value"
        )


@click.command(help=__doc__)
def main() -> None:
    network = Network()
    with reporting() as report:
        run_on_hosts(report, network)
        pods.run(report, network)


if __name__ == "__main__":
    main()
