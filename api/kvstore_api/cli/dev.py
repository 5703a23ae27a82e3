"""`kvstore dev`: a ring of `kvstore serve` processes on loopback, to try things on."""

from __future__ import annotations

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import click

from kvstore_api.addresses import split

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

The dashboard is at {first}/. Ctrl-C stops the ring."""


@click.command()
@click.option("--nodes", type=click.IntRange(1, 64), default=3, show_default=True, help="How many nodes.")
@click.option(
    "--port", type=click.IntRange(1, 65_000), default=7400, show_default=True, help="The first port."
)
@click.option(
    "--data-dir",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the data here between runs.  [default: a temporary directory]",
)
def dev(nodes: int, port: int, data_dir: Path | None) -> None:
    """Run a local ring until Ctrl-C."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    addresses = [f"127.0.0.1:{port + index}" for index in range(nodes)]
    running: dict[str, subprocess.Popen[bytes]] = {}
    with ExitStack() as cleanup:
        root = data_dir or Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="kvstore-dev-")))
        cleanup.callback(_stop, running)
        try:
            for address in addresses:  # Or the others would join whichever ring has the port.
                _check_free(address)
            for index, address in enumerate(addresses):
                running[address] = _start(address, root / f"node{index + 1}", addresses[:1] if index else [])
            _wait_until_ready(running)
            for address, process in running.items():
                click.echo(f"http://{address}  process {process.pid}")
            count = f"{nodes} nodes" if nodes > 1 else "one node"
            first, last = f"http://{addresses[0]}", f"http://{addresses[-1]}"
            data = data_dir or "a temporary directory"
            click.echo(_INVITATION.format(count=count, data=data, first=first, last=last))
            _report_exits(running)
        except KeyboardInterrupt:
            click.echo("\nStopping.", err=True)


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
    # Until it has settled, the first node may hold the only copy. One that has lost nodes never does.
    deadline = time.monotonic() + _SETTLE_S
    while not _get(next(iter(running)), "/v1/cluster").get("settled") and time.monotonic() < deadline:
        time.sleep(0.1)


def _get(address: str, path: str) -> dict[str, object]:
    """The JSON answer, or an empty one after any error."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://{address}{path}", timeout=5) as response:
            return dict(json.load(response))
    except OSError:
        return {}


def _report_exits(running: dict[str, subprocess.Popen[bytes]]) -> None:
    """The ring goes on when a node is killed, so that failures can be tried too."""
    while running:
        time.sleep(0.2)
        for address in [address for address, process in running.items() if process.poll() is not None]:
            click.echo(f"The node on {address} has exited with status {running.pop(address).returncode}.")
    raise click.ClickException("every node has exited")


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
