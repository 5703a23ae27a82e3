"""Drives nodes on loopback with wrk, over numbered keys that are chosen evenly at random."""

import base64
import os
import random
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import click

from loadtests.harness.meters import cpu_seconds

WORKS = ("get", "scan", "put")
VALUE = "0123456789abcdef" * 16
SCAN_KEYS = 100
CONNECTIONS = 63


def key_of(number: int) -> str:
    return f"key{number:09}"


def pairs(numbers: range) -> Iterator[tuple[str, str]]:
    return ((key_of(number), VALUE) for number in numbers)


class Target(NamedTuple):
    """A node, and the keys to ask it about. Each target gets the same number of connections."""

    address: str
    keys: range


@dataclass(frozen=True)
class Result:
    requests: int
    errors: int
    per_second: float
    p50_ms: float
    p99_ms: float
    #: The CPU time of all the servers together, for each request.
    cpu_us: float

    def __str__(self) -> str:
        latency = f"p50 {self.p50_ms:6.2f} ms  p99 {self.p99_ms:7.2f} ms"
        return f"{self.per_second:8,.0f} a second  {latency}  CPU {self.cpu_us:5.0f} µs  {self.errors} errors"


def require_wrk() -> None:
    if not shutil.which("wrk"):
        raise click.ClickException("wrk is not on the PATH: install the package wrk")


def run(
    work: str,
    targets: Sequence[Target],
    pids: Sequence[int],
    seconds: int,
    connections: int = CONNECTIONS,
    dialect: str = "kvstore",
    verify: bool = False,
    tls: bool = False,
    token: str | None = None,
    rate: float | None = None,
    value: str = VALUE,
) -> Result:
    """With `verify`, an answer that lacks the values it should hold counts as an error too.

    With `rate`, each connection pauses at random. If there are many, requests come at about that rate,
    however long their answers take.
    """
    value = base64.b64encode(value.encode()).decode() if dialect == "etcd" else value
    command = ["wrk", f"-t{len(targets)}", f"-c{connections}", f"-d{seconds}s", "--timeout=10s"]
    command += [
        "-s",
        str(Path(__file__).with_suffix(".lua")),
        f"{'https' if tls else 'http'}://{targets[0].address}",
        "--",
    ]
    command += [dialect, work, value, str(SCAN_KEYS), "verify" if verify else "measure"]
    command += [f"{target.keys.start} {target.keys.stop}" for target in targets]
    variables = os.environ | {"WRK_PORTS": " ".join(target.address.rpartition(":")[2] for target in targets)}
    variables["WRK_SEED"] = str(random.getrandbits(40))
    variables |= {"WRK_TOKEN": token} if token else {}
    variables |= {"WRK_PAUSE_MS": str(1000 * connections / rate)} if rate else {}
    cpu_before = cpu_seconds(pids)
    output = subprocess.check_output(command, env=variables, text=True, timeout=seconds + 60)
    cpu_us = (cpu_seconds(pids) - cpu_before) * 1e6
    requests, errors, duration_us, p50_us, p99_us = map(int, output.splitlines()[-1].split())
    if not requests:
        raise ConnectionError(f"no {work} was answered in {seconds} s")
    return Result(
        requests, errors, requests / duration_us * 1e6, p50_us / 1e3, p99_us / 1e3, cpu_us / requests
    )


def measure(
    work: str,
    targets: Sequence[Target],
    pids: Sequence[int],
    seconds: int,
    connections: int = CONNECTIONS,
    dialect: str = "kvstore",
) -> Result:
    """A second of warm-up in which every answer is checked, and then the measurement."""
    warm_up = run(work, targets, pids, 1, connections, dialect, verify=True)
    result = run(work, targets, pids, seconds, connections, dialect)
    return replace(result, errors=result.errors + warm_up.errors)
