"""`kvstore dev`: a ring of `kvstore serve` processes on loopback, to try things on."""

from __future__ import annotations

import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from kvstore_api.addresses import split

_MOST_NODES = 64
_START_S = 60.0
_SETTLE_S = 15.0
_STOP_S = 10.0
_INVITATION = """
A ring of {count} is ready, with its data in {data}. Try:

  curl -X PUT --data-binary 3.7M {first}/v1/kv/city/berlin
  curl -X PUT --data-binary 2.1M {first}/v1/kv/city/paris
  curl {last}/v1/kv/city/berlin
  curl '{last}/v1/range?prefix=city/'
  curl -N '{first}/v1/watch?prefix=city/&initial=true'

The dashboard is at {first}/. Enter adds a node, and Ctrl-C stops the ring."""


@click.command()
@click.option(
    "--nodes",
    type=click.IntRange(1, _MOST_NODES),
    help="How many nodes. All that --data-dir has are started in any case.  [default: those, or 3]",
)
@click.option(
    "--port", type=click.IntRange(1, 65_000), default=7400, show_default=True, help="The first port."
)
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the data here between runs.  [default: a temporary directory]",
)
def dev(nodes: int | None, port: int, data_dir: Path | None) -> None:
    """Run a local ring until Ctrl-C. Enter or SIGUSR1 adds a node."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    kept = _nodes_in(data_dir) if data_dir else 0
    if nodes and nodes < kept:
        click.echo(
            f"Starting all {kept} nodes of {data_dir}, since each may hold a part of the data.", err=True
        )
    with ExitStack() as cleanup:
        root = data_dir or Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="kvstore-dev-")))
        ring = _Ring(root, port)
        signal.signal(signal.SIGUSR1, lambda *_: ring.ask_for_a_node())
        cleanup.callback(_stop, ring.running)
        try:
            ring.grow(max(nodes or kept or 3, kept))
            ring.wait_until_served()
            addresses = list(ring.running)
            count = f"{len(addresses)} nodes" if len(addresses) > 1 else "one node"
            first, last = f"http://{addresses[0]}", f"http://{addresses[-1]}"
            data = data_dir or "a temporary directory"
            click.echo(_INVITATION.format(count=count, data=data, first=first, last=last))
            ring.attend()
        except KeyboardInterrupt:
            click.echo("\nStopping.", err=True)


def _nodes_in(data_dir: Path) -> int:
    numbers = (re.fullmatch(r"node([1-9][0-9]?)", each.name) for each in data_dir.glob("node*"))
    return max((int(found[1]) for found in numbers if found), default=0)


class _Ring:
    """The processes of one `kvstore dev`."""

    def __init__(self, root: Path, port: int) -> None:
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._root = root
        self._port = port
        self._started = 0
        self._asked_for = 0

    def ask_for_a_node(self) -> None:
        self._asked_for += 1

    def grow(self, count: int) -> None:
        addresses = [f"127.0.0.1:{self._port + self._started + index}" for index in range(count)]
        for address in addresses:  # Or the others would join whichever ring has the port.
            _check_free(address)
        for address in addresses:
            self._started += 1
            self.running[address] = _start(
                address, self._root / f"node{self._started}", list(self.running)[:3]
            )
        _wait_until_ready({address: self.running[address] for address in addresses})
        for address in addresses:
            click.echo(f"http://{address}  process {self.running[address].pid}")

    def wait_until_served(self) -> None:
        """Until it has settled, the first node may hold the only copy. With nodes lost, it never does."""
        deadline, complained = time.monotonic() + _SETTLE_S, False
        while not (view := _get(next(iter(self.running)), "/v1/cluster")).get("settled"):
            if time.monotonic() > deadline:
                if view.get("health") in ("ok", "under_replicated"):
                    break
                if not complained:
                    complained = True
                    _tell(["The ring is not ready.", *view.get("notes", ())])
            self._pause()
        if view["health"] != "ok":
            _tell(view["notes"])

    def attend(self) -> None:
        """The ring goes on when a node is killed, so that failures can be tried too."""
        while True:
            self._pause()
            if self._asked_for:
                self._asked_for -= 1
                try:
                    if self._started >= _MOST_NODES:
                        raise click.ClickException(f"a local ring may have {_MOST_NODES} nodes")
                    self.grow(1)
                except click.ClickException as error:
                    error.show()

    def _pause(self) -> None:
        time.sleep(0.1)
        self._asked_for += _enter_was_pressed()
        for address in [address for address, process in self.running.items() if process.poll() is not None]:
            click.echo(
                f"The node on {address} has exited with status {self.running.pop(address).returncode}."
            )
        if not self.running:
            raise click.ClickException("every node has exited")


def _tell(notes: list[str]) -> None:
    for note in notes:
        click.echo(note, err=True)


def _enter_was_pressed() -> bool:
    try:
        in_front = os.tcgetpgrp(0) == os.getpgrp()  # In the background, reading would stop the ring.
        return bool(in_front and select.select([0], [], [], 0)[0] and os.read(0, 1024).endswith(b"\n"))
    except OSError:
        return False


def _check_free(address: str) -> None:
    try:
        socket.create_server(split(address)).close()
    except OSError:
        raise click.ClickException(
            f"{address} is in use; stop what has it, or choose another --port"
        ) from None


def _start(address: str, data_dir: Path, join: list[str]) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "kvstore_api", "serve", "--listen", address, "--data-dir", str(data_dir)]
    command += ["--join", ",".join(join), "--log-level", "error"]
    # Variables meant for a real node must not make these join its cluster or take its address.
    variables = {name: value for name, value in os.environ.items() if not name.startswith("KVSTORE_")}
    return subprocess.Popen(command, env=variables, stdin=subprocess.DEVNULL)


def _wait_until_ready(running: dict[str, subprocess.Popen[bytes]]) -> None:
    deadline = time.monotonic() + _START_S
    while not all(_get(address, "/readyz") for address in running):
        for address, process in running.items():
            if process.poll() is not None:
                raise click.ClickException(f"the node on {address} did not start")
        if time.monotonic() > deadline:
            raise click.ClickException(f"the ring was not ready in {_START_S:.0f} seconds")
        time.sleep(0.1)


def _get(address: str, path: str) -> dict[str, Any]:
    """The JSON answer, or an empty one after any error."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://{address}{path}", timeout=5) as response:
            return dict(json.load(response))
    except OSError:
        return {}


def _stop(running: dict[str, subprocess.Popen[bytes]]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for process in running.values():
        process.terminate()
    deadline = time.monotonic() + _STOP_S
    for process in running.values():
        try:
            process.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
