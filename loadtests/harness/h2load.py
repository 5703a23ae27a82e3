"""Drives etcd's gRPC interface with h2load.

One h2load process sends one body again and again. So a run asks about only a few keys, which favours etcd.
"""

import random
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import quantiles
from urllib.request import ProxyHandler, build_opener

import click

from loadtests.harness.meters import cpu_seconds
from loadtests.harness.wrk import CONNECTIONS, SCAN_KEYS, VALUE, Result, Target, key_of

_METHODS = {"get": "Range", "scan": "Range", "put": "Put", "txn": "Txn"}
_HEADERS = ("-H", "content-type: application/grpc", "-H", "te: trailers")
_KEYS_A_NODE = 3
_ABSENT = 5 * 10**8
_FAILED_CALLS = re.compile(r'^grpc_server_handled_total\{grpc_code="(?!OK)\w+".*\} (\S+)$', re.M)


def require_h2load() -> None:
    if not (shutil.which("h2load") and shutil.which("nghttp")):
        raise click.ClickException("h2load is not on the PATH: install the package nghttp2-client")


def _field(number: int, data: bytes) -> bytes:
    """A protobuf field of bytes, or of a message, of under 16 KiB."""
    size = len(data)
    return bytes([number << 3 | 2, *([size] if size < 128 else [size & 127 | 128, size >> 7])]) + data


def _body(work: str, number: int) -> bytes:
    def key(offset: int = 0) -> bytes:
        return key_of(number + offset).encode()

    def put(offset: int) -> bytes:
        return _field(1, key(offset)) + _field(2, VALUE.encode())

    def is_absent(offset: int) -> bytes:
        return _field(3, key(_ABSENT + offset)) + b"\x20\0"  # Its version equals zero.

    message = {
        "get": _field(1, key()),
        "scan": _field(1, key()) + _field(2, key(SCAN_KEYS)),
        "put": put(0),
        "txn": b"".join(_field(1, is_absent(n)) + _field(2, _field(2, put(n))) for n in (0, 1)),
    }[work]
    return b"\0" + len(message).to_bytes(4) + message


def _is_answered(work: str, arguments: list[str]) -> bool:
    answer = subprocess.check_output(["nghttp", *arguments], timeout=30)
    if work == "txn":  # After the frame's five bytes and the header comes `succeeded`.
        return len(answer) > 7 and answer[7 + answer[6] :].startswith(b"\x10\x01")
    return len(answer) > 5 and answer.count(VALUE.encode()) == {"get": 1, "scan": SCAN_KEYS, "put": 0}[work]


def _failed_calls(targets: Sequence[Target]) -> int:
    """h2load does not see gRPC's status, so etcd is asked."""
    opener, total = build_opener(ProxyHandler({})), 0.0
    for target in targets:
        with opener.open(f"http://{target.address}/metrics", timeout=30) as page:
            total += sum(map(float, _FAILED_CALLS.findall(page.read().decode())))
    return int(total)


def run(
    work: str, targets: Sequence[Target], pids: Sequence[int], seconds: int, connections: int = CONNECTIONS
) -> Result:
    """As `wrk.run`. One answer for each key is checked first."""
    work = "put" if work == "once" else work  # etcd has no idempotency keys.
    senders = list(targets) * min(_KEYS_A_NODE, connections // len(targets))
    with tempfile.TemporaryDirectory() as directory, ExitStack() as running:
        failed_before, errors, commands = _failed_calls(targets), 0, []
        for place, target in enumerate(senders):
            body = Path(directory, f"{place}.body")
            body.write_bytes(_body(work, random.choice(target.keys[:-SCAN_KEYS])))
            call = [*_HEADERS, "-d", str(body), f"http://{target.address}/etcdserverpb.KV/{_METHODS[work]}"]
            errors += not _is_answered(work, call)
            options = [f"-c{connections // len(senders)}", f"-D{seconds}", f"--log-file={body}.log"]
            commands.append(["h2load", *options, *call])
        cpu_before = cpu_seconds(pids)
        processes = [
            running.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
            for command in commands
        ]
        for process in processes:
            running.callback(process.kill)
        errors += sum(process.wait(seconds + 60) != 0 for process in processes)
        cpu_us = (cpu_seconds(pids) - cpu_before) * 1e6
        logs = [file.read_text() for file in Path(directory).glob("*.log")]
    rows = [line.split() for log in logs for line in log.splitlines()]
    if len(rows) < 2:
        raise ConnectionError(f"no {work} was answered in {seconds} s")
    # The end of a run cuts off one call on each connection.
    errors += max(0, _failed_calls(targets) - failed_before - connections)
    errors += sum(row[1] != "200" for row in rows)
    cuts_ms = quantiles([int(row[2]) / 1e3 for row in rows], n=100)
    return Result(len(rows), errors, len(rows) / seconds, cuts_ms[49], cuts_ms[98], cpu_us / len(rows))
