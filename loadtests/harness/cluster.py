"""A ring of real `kvstore serve` processes, for tests, benchmarks and fault runs.

with Cluster(directory, "--replace-after", "5s") as cluster:
    cluster.start(3)
    cluster.nodes[0].kill()
    cluster.nodes[0].start()
    cluster.wait_settled()
"""

from __future__ import annotations

import http.client
import json
import os
import signal
import socket
import ssl
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

T = TypeVar("T")


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


def wait_for(condition: Callable[[], T | None], what: str, timeout_s: float = 60.0) -> T:
    """The first true value of `condition`. A connection that fails counts as not yet."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            if value := condition():
                return value
        except (OSError, http.client.HTTPException):
            pass
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:g} s for {what}")
        time.sleep(0.05)


class NodeProcess:
    """One node, through all its restarts. Its program, flags, address and directory may change in between."""

    def __init__(
        self, cluster: Cluster, name: str, address: str, flags: list[str], prefix: list[str]
    ) -> None:
        self.address = address
        self.flags = flags
        #: What the command runs under, such as `ip netns exec NAME`. It must exec the node, not fork it.
        self.prefix = prefix
        #: Its own `kvstore` command, if not the cluster's.
        self.program: list[str] | None = None
        self.variables: dict[str, str] = {}
        self.data_dir = cluster.directory / name
        self.log_file = cluster.directory / f"{name}.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._cluster = cluster

    @property
    def url(self) -> str:
        return f"{'https' if self._cluster.tls else 'http'}://{self.address}"

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    @property
    def pid(self) -> int:
        if self.process is None:
            raise RuntimeError(f"{self.address} was never started")
        return self.process.pid

    @property
    def id(self) -> str:
        return str(self.get("/v1/status")["id"])

    def start(self, wait: bool = True) -> None:
        """Start the process, and unless told not to `wait`, return once it is ready."""
        if self.running:
            raise RuntimeError(f"{self.address} is running already")
        command = [*self.prefix, *(self.program or self._cluster.program), "serve", "--listen", self.address]
        command += ["--data-dir", str(self.data_dir), *self.flags]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("KVSTORE_")}
        with open(self.log_file, "ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=inherited | self.variables
            )
        if wait:
            self.wait_ready()

    def wait_ready(self, path: str = "/readyz") -> None:
        def ready() -> bool:
            if not self.running:
                raise RuntimeError(f"{self.address} has exited:\n{self.log()[-3000:]}")
            return self.request("GET", path).status == 200

        wait_for(ready, f"{path} of {self.address}")

    def signal(self, number: int) -> None:
        if self.process is not None:
            self.process.send_signal(number)

    def pause(self) -> None:
        self.signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.signal(signal.SIGCONT)

    def kill(self) -> None:
        """As `kill -9`."""
        self.signal(signal.SIGKILL)
        if self.process is not None:
            self.process.wait()

    def stop(self) -> int:
        """Send SIGTERM, and return the exit status."""
        self.signal(signal.SIGTERM)
        self.resume()
        return self.process.wait(30) if self.process else 0

    def restart(self, wait: bool = True) -> None:
        self.stop()
        self.start(wait)

    def request(
        self,
        method: str,
        target: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        timeout_s: float = 15.0,
    ) -> Answer:
        """One request on a new connection, with `target` sent exactly as given."""
        tls, token = self._cluster.tls, self._cluster.token
        connection = (
            http.client.HTTPSConnection(self.address, timeout=timeout_s, context=tls)
            if tls
            else http.client.HTTPConnection(self.address, timeout=timeout_s)
        )
        try:
            authorization = {"Authorization": f"Bearer {token}"} if token else {}
            connection.request(method, target, body, {**authorization, **(headers or {})})
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def _fetch(self, target: str) -> Answer:
        answer = self.request("GET", target)
        if answer.status != 200:
            raise ConnectionError(f"{self.url}{target}: {answer.status} {answer.body[:300]!r}")
        return answer

    def get(self, target: str) -> Any:
        """The JSON at `target`. Any status but 200 is a `ConnectionError`."""
        return self._fetch(target).json()

    def metrics(self) -> dict[str, float]:
        """Each sample by its name, labels included. Any status but 200 is a `ConnectionError`."""
        lines = self._fetch("/metrics").body.decode().splitlines()
        samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
        return {name: float(value) for name, _, value in samples}

    def private_bytes(self) -> int:
        """Resident memory, without the pages of the mapped database."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("RssAnon:")[2].split()[0]) * 1024

    def log(self) -> str:
        return self.log_file.read_text(errors="replace")


class Cluster:
    def __init__(
        self, directory: Path, *flags: str, token: str | None = None, tls: ssl.SSLContext | None = None
    ) -> None:
        """Every node gets `flags`. `token` and `tls` are for this class's own requests."""
        directory.mkdir(parents=True, exist_ok=True)
        self.directory = directory
        self.flags = list(flags)
        self.token = token
        self.tls = tls
        #: The `kvstore` command. Replace it to run another installation.
        self.program = [sys.executable, "-m", "kvstore_api"]
        self.nodes: list[NodeProcess] = []
        self._reserved: list[socket.socket] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def running(self) -> list[NodeProcess]:
        return [node for node in self.nodes if node.running]

    @property
    def urls(self) -> list[str]:
        return [node.url for node in self.nodes]

    def start(self, count: int) -> Self:
        """Add `count` nodes, and wait until the ring has settled."""
        for node in [self.add(wait=False) for _ in range(count)]:
            node.wait_ready()
        self.wait_settled()
        return self

    def add(
        self,
        *flags: str,
        address: str | None = None,
        prefix: Sequence[str] = (),
        join: Sequence[str] | None = None,
        wait: bool = True,
    ) -> NodeProcess:
        """Start one more node. By default the first founds the cluster, and later ones join those running."""
        node = self.prepare(*flags, address=address, prefix=prefix, join=join)
        node.start(wait)
        return node

    def prepare(
        self,
        *flags: str,
        address: str | None = None,
        prefix: Sequence[str] = (),
        join: Sequence[str] | None = None,
    ) -> NodeProcess:
        """As `add`, without starting it."""
        seeds = [node.address for node in self.running] if join is None else join
        all_flags = [*self.flags, *(["--join", ",".join(seeds)] if seeds else []), *flags]
        name = f"node{len(self.nodes) + 1}"
        self.nodes.append(NodeProcess(self, name, address or self.free_address(), all_flags, list(prefix)))
        return self.nodes[-1]

    def free_ports(self, count: int) -> int:
        """The first of so many in a row, which stay ours as those of `free_address` do."""
        while True:
            first = int(self.free_address().rpartition(":")[2])
            with suppress(OSError):
                for port in range(first + 1, first + count):
                    with socket.socket() as probe:  # Without SO_REUSEADDR, it fails on another's holder too.
                        probe.bind(("127.0.0.1", port))
                    self.free_address(port)
                return first

    def free_address(self, port: int = 0) -> str:
        """A loopback port that stays ours until `close`, even while its node is down.

        On Linux, a socket that is bound and never listens keeps the port from being handed out, yet
        lets a server that also sets SO_REUSEADDR listen on it.
        """
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", port))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        self._reserved.append(holder)
        if sys.platform != "linux":
            holder.close()
        return address

    def wait_settled(self, timeout_s: float = 60.0) -> Any:
        """The cluster view, once it is settled and the nodes that are up are just those running."""

        def settled() -> Any:
            view = self.running[0].get("/v1/cluster")
            up = {node["address"] for node in view["nodes"] if node["state"] != "down"}
            return view if view["settled"] and up == {node.address for node in self.running} else None

        return wait_for(settled, "the ring to settle", timeout_s)

    def close(self) -> None:
        for node in self.nodes:
            node.kill()
        for holder in self._reserved:
            holder.close()
