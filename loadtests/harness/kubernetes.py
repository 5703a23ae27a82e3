"""Stands in for Kubernetes, and runs the shipped manifest's pods on hosts in network namespaces.

A pod gets the manifest's arguments, variables, user and probes, and a new address at each start. The headless
service is a hosts file that lags as DNS does. The clients' service is an address that nftables leads to some
ready pod, as kube-proxy does. Volumes are directories, whose paths replace those of the mounts.
"""

from __future__ import annotations

import http.client
import json
import os
import re
import shlex
import shutil
import signal
import ssl
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import click
import yaml  # type: ignore[import-untyped]

from loadtests.harness.cluster import Cluster, NodeProcess, wait_for
from loadtests.harness.namespaces import Network
from loadtests.harness.operating import CHECKOUT, PROGRAMS

_OBJECTS = list(yaml.safe_load_all((CHECKOUT / "config/kubernetes.yaml").read_text()))
(STATEFUL_SET,) = (each["spec"] for each in _OBJECTS if each["kind"] == "StatefulSet")
_SERVICES = {each["metadata"]["name"]: each["spec"] for each in _OBJECTS if each["kind"] == "Service"}
_POD = STATEFUL_SET["template"]["spec"]
(CONTAINER,) = _POD["containers"]
PORT: int = CONTAINER["ports"][0]["containerPort"]
ZONES = "east", "north", "west"
DNS_LAG_S = 3.0
_SERVICE_IP = "10.77.0.2"
_HOSTS_BYTES = 4096
_TURN_S = 0.1

#: A host's address, and the prefix that runs a command there.
Place = tuple[str, list[str]]


def _run(*command: str | Path, script: str = "") -> None:
    subprocess.run(command, input=script, text=True, check=True, timeout=60)


class Pod:
    """One life of a pod, with the kubelet's probes of it."""

    def __init__(self, number: int, place: Place, cluster: Cluster, secret: Path) -> None:
        self.name, self.place, self.ip = f"kvstore-{number}", place, place[0].partition(":")[0]
        self.created_at = time.monotonic()
        self.started = self.ready = self.terminating = False
        #: Why a kubelet would have restarted it.
        self.troubles: list[str] = []
        security = _POD["securityContext"]
        volume = cluster.directory / f"data-{self.name}"
        if not volume.exists():
            (volume / "lost+found").mkdir(parents=True)
            os.chown(volume, 0, security["fsGroup"])
            volume.chmod(0o2775)
        sources = {"data": volume, "secrets": secret}
        self._mounts = {each["mountPath"]: sources[each["name"]] for each in CONTAINER["volumeMounts"]}
        fields = {
            "status.podIP": self.ip,
            "metadata.labels['topology.kubernetes.io/zone']": ZONES[number % len(ZONES)],
        }
        self._variables = {"PATH": f"{PROGRAMS}:{os.environ['PATH']}"}
        for each in CONTAINER["env"]:
            match each.get("valueFrom"):
                case {"fieldRef": {"fieldPath": path}}:
                    self._variables[each["name"]] = fields[path]
                case {"secretKeyRef": {"key": key}}:
                    self._variables[each["name"]] = (secret / key).read_text()
                case _:
                    self._variables[each["name"]] = self._mounted(each["value"])
        self._inside = [*place[1], "unshare", "--uts", "sh", "-c", f'hostname {self.name} && exec "$@"', "-"]
        self._inside += ["setpriv", f"--reuid={security['runAsUser']}", f"--regid={security['runAsGroup']}"]
        # It keeps one capability, to read an installation that may lie in root's home.
        self._inside += ["--clear-groups", "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        # The shell drops the flags that `Cluster` adds, so only the manifest's count.
        command = shlex.join(["exec", "kvstore", *map(self._mounted, CONTAINER["args"])])
        self.node: NodeProcess = cluster.prepare(
            address=f"{self.ip}:{PORT}", prefix=[*self._inside, "sh", "-c", command]
        )
        self.node.data_dir, self.node.variables = volume, self._variables
        self.node.start(wait=False)
        threading.Thread(target=self._keep_probing, daemon=True).start()

    def execute(self, command: list[str]) -> str:
        variables = os.environ | self._variables
        done = subprocess.run(
            [*self._inside, *command], env=variables, capture_output=True, text=True, timeout=300
        )
        if done.returncode:
            raise click.ClickException(f"{shlex.join(command)} in {self.name}: {done.stdout}{done.stderr}")
        return done.stdout

    def passes(self, kind: str) -> bool:
        probe, tls = CONTAINER[kind], ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE  # As a kubelet's.
        connection = http.client.HTTPSConnection(self.ip, PORT, timeout=probe["timeoutSeconds"], context=tls)
        try:
            with closing(connection):
                connection.request("GET", probe["httpGet"]["path"])
                return 200 <= connection.getresponse().status < 400
        except (OSError, http.client.HTTPException):
            return False

    def terminate(self) -> None:
        self.terminating, pause_s = True, CONTAINER["lifecycle"]["preStop"]["sleep"]["seconds"]
        time.sleep(pause_s)
        self.node.signal(signal.SIGTERM)
        grace_s = _POD["terminationGracePeriodSeconds"] - pause_s
        if self.node.process and (status := self.node.process.wait(grace_s)):
            self.troubles.append(f"{self.name} stopped with status {status}")

    def kill(self) -> None:
        self.terminating = True
        self.node.kill()

    def _mounted(self, text: str) -> str:
        return re.sub("|".join(self._mounts), lambda match: str(self._mounts[match[0]]), text)

    def _keep_probing(self) -> None:
        kinds = "startupProbe", "readinessProbe", "livenessProbe"
        due_at, failures = dict.fromkeys(kinds, 0.0), dict.fromkeys(kinds, 0)
        while self.node.running and not self.terminating:
            for kind in kinds[1:] if self.started else kinds[:1]:
                if time.monotonic() < due_at[kind]:
                    continue
                due_at[kind] = time.monotonic() + CONTAINER[kind]["periodSeconds"]
                failures[kind] = 0 if self.passes(kind) else failures[kind] + 1
                has_failed = failures[kind] >= CONTAINER[kind]["failureThreshold"]
                self.started |= not failures[kind]
                if kind == "readinessProbe":
                    self.ready = not failures[kind] or (self.ready and not has_failed)
                elif has_failed:
                    self.troubles.append(f"{self.name} failed its {kind}")
            time.sleep(_TURN_S)
        self.ready = False
        if not self.terminating:
            self.troubles.append(f"{self.name} exited: {self.node.log()[-300:]}")


class Kubernetes:
    def __init__(self, cluster: Cluster, network: Network, secret: Path) -> None:
        #: By number. Other threads read it, so it is replaced whole.
        self.pods: dict[int, Pod] = {}
        self.all_pods: list[Pod] = []
        self._cluster, self._network, self._secret = cluster, network, secret
        self._hosts = cluster.directory / "hosts"

    @contextmanager
    def running(self) -> Iterator[None]:
        """The mounts are private to this process and its children, as `Network` has arranged."""
        files = {"hosts": "", "host.conf": "multi on\n", "nsswitch.conf": "passwd: files\nhosts: files\n"}
        for name, text in files.items():
            (self._cluster.directory / name).write_text(text)
            _run("mount", "--bind", self._cluster.directory / name, f"/etc/{name}")
        chain = "add chain ip services output { type nat hook output priority -100; }"
        _run("nft", "-f", "-", script=f"add table ip services\n{chain}\n")
        self._publish([])
        stop = threading.Event()
        (services := threading.Thread(target=self._keep_services, args=[stop])).start()
        try:
            yield
        finally:
            stop.set()
            services.join()
            _run("umount", *(f"/etc/{name}" for name in files))

    def create(self, number: int, place: Place | None = None) -> Pod:
        pod = Pod(number, place or self._network.add_host(), self._cluster, self._secret)
        self.pods = self.pods | {number: pod}
        self.all_pods.append(pod)
        return pod

    def remove(self, number: int, keeps_address: bool = False) -> None:
        """Of a pod that has ended. Its address then answers nothing at all, unless another is to get it."""
        pod = self.pods[number]
        self.pods = {at: each for at, each in self.pods.items() if at != number}
        if not keeps_address:
            _run("ip", "-n", pod.ip, "link", "set", "eth0", "down")

    def scale(self, count: int) -> None:
        for number in range(len(self.pods), count):
            if STATEFUL_SET["podManagementPolicy"] != "Parallel":
                self.wait_ready()
            self.create(number)
        ending = {at: threading.Thread(target=pod.terminate) for at, pod in self.pods.items() if at >= count}
        for thread in ending.values():
            thread.start()
        for number, thread in ending.items():
            thread.join()
            self.remove(number)

    def restart_in_turn(self) -> None:
        for number in sorted(self.pods, reverse=True):
            self.pods[number].terminate()
            self.remove(number)
            self.create(number)
            self.wait_ready()

    def wait_ready(self) -> None:
        wait_for(lambda: all(pod.ready for pod in self.pods.values()), "every pod to be ready", 90)

    def kubectl(self, lines: str) -> None:
        for line in lines.splitlines():
            match shlex.split(line):
                case ["kubectl", "apply", "-f", "config/kubernetes.yaml"]:
                    self.scale(STATEFUL_SET["replicas"])
                case ["kubectl", "exec", name, "--", *command]:
                    next(pod for pod in self.pods.values() if pod.name == name).execute(command)
                case ["kubectl", "scale", "statefulset", "kvstore", "--replicas", count]:
                    self.scale(int(count))
                case ["kubectl", "rollout", "restart", "statefulset", "kvstore"]:
                    self.restart_in_turn()
                case ["kubectl", "rollout", "status", "statefulset", "kvstore"]:
                    self.wait_ready()
                case ["kubectl", "delete", "pvc", *claims]:
                    for claim in claims:
                        shutil.rmtree(self._cluster.directory / claim)
                case _:
                    raise click.ClickException(f"nothing here stands in for: {line}")

    def _keep_services(self, stop: threading.Event) -> None:
        lists_all = _SERVICES[STATEFUL_SET["serviceName"]].get("publishNotReadyAddresses")
        answers: list[tuple[float, list[str]]] = []
        served: list[str] | None = None
        while not stop.wait(_TURN_S):
            pods = self.pods.values()
            answers.append((time.monotonic() + DNS_LAG_S, [pod.ip for pod in pods if pod.ready or lists_all]))
            while answers[0][0] < time.monotonic():
                self._publish(answers.pop(0)[1])
            if served != (served := [pod.ip for pod in pods if pod.ready and not pod.terminating]):
                rules = "flush chain ip services output\n"
                for at, ip in enumerate(served):
                    chance = f"numgen random mod {len(served) - at} 0"
                    rules += f"add rule ip services output ip daddr {_SERVICE_IP} {chance} dnat to {ip}\n"
                _run("nft", "-f", "-", script=rules)

    def _publish(self, ips: list[str]) -> None:
        """In one write of one length, so that no lookup finds the file empty."""
        names = [(ip, STATEFUL_SET["serviceName"]) for ip in ips]
        names += [(_SERVICE_IP, name) for name, spec in _SERVICES.items() if "clusterIP" not in spec]
        text = "".join(f"{ip} {name}\n" for ip, name in [("127.0.0.1", "localhost"), *names])
        with self._hosts.open("r+b", buffering=0) as file:
            file.write(text.encode().ljust(_HOSTS_BYTES, b"\n"))

    def view(self) -> Any:
        """Of a cluster that is healthy and settled, by the pods' own command."""
        return json.loads(self.pods[0].execute(["kvstore", "status", "--wait", "2m", "--json"]))
