"""Runs `sdk_clients` under the released SDK, and judges what they saw."""

import json
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import kvstore
from kvstore.sim.checkers.linearizability import Operation
from kvstore.sim.checkers.scans import as_reads
from kvstore.sim.violation import Violation
from loadtests.harness.cluster import Cluster
from loadtests.harness.histories import check_histories
from loadtests.harness.release import Release
from loadtests.harness.report import Report
from loadtests.harness.sdk_clients import LAST_VALUE, REGISTERS

_PROCESSES = 2
_THREADS = 4
_ENDING_S = 60


@dataclass
class Seen:
    """What the clients saw. It is filled when they end."""

    calls: list[dict] = field(default_factory=list)
    #: The key and version of each put that the watch showed, in order.
    watched: list[tuple[str, int]] = field(default_factory=list)


@contextmanager
def released_clients(release: Release, cluster: Cluster, rate: int) -> Iterator[Seen]:
    """Workers and a watcher, for as long as the block runs."""
    with ExitStack() as processes:

        def start(*arguments: object) -> subprocess.Popen[bytes]:
            command = [*release.command("loadtests.harness.sdk_clients"), *map(str, arguments), *cluster.urls]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        def result(process: subprocess.Popen[bytes]) -> list:
            output, _ = process.communicate(timeout=_ENDING_S)
            if process.returncode:
                raise RuntimeError(f"a client ended with status {process.returncode}")
            return json.loads(output)

        watcher = start("watch")
        if not (sdk := Path(watcher.stdout.readline().decode().strip())).is_relative_to(release.venv):
            raise RuntimeError(f"the watcher did not start under the released SDK, but {sdk}")
        workers = [start("work", f"c{n}", _THREADS, _PROCESSES * _THREADS / rate) for n in range(_PROCESSES)]
        yield (seen := Seen())
        for worker in workers:
            seen.calls += result(worker)
        # A watch keeps only each key's own events in order, so each key needs its own last one.
        with kvstore.Client(cluster.urls) as client:
            client.put_many(dict.fromkeys(REGISTERS, LAST_VALUE))
        seen.watched += map(tuple, result(watcher))


class _Histories:
    """The calls, in the form that `check_histories` takes from a `Recorder`."""

    def __init__(self, calls: list[dict]) -> None:
        self.history: list[tuple[bytes, Operation]] = []
        self.outcomes: Counter[str] = Counter()
        self.versions: set[tuple[str, int, str]] = set()
        self.violations: list[str] = []
        for call in calls:
            try:
                self.outcomes[f"{call['kind']} {self._add(call)}"] += 1
            except Violation as violation:
                self.violations.append(str(violation))

    def _add(self, call: dict) -> str:
        if "error" in call and not call["in_doubt"]:
            return "refused"
        kind, key, value = call["kind"], call["key"].encode(), call.get("value")
        times = call["call"], None if "error" in call else call["returned"]
        if "version" in call:
            self.versions.add((call["key"], call["version"], value))
        if kind == "scan":
            self.versions.update(map(tuple, call["rows"]))
            rows = [(name.encode(), text) for name, _, text in call["rows"]]
            bounds = key, call["end"].encode(), call["reverse"]
            self.history += as_reads(map(str.encode, REGISTERS), *bounds, rows, *times).items()
        elif kind == "cas":
            self.history.append((key, Operation("cas", *times, value, call["expect"], call.get("ok"))))
        elif kind == "get" or call.get("found") is False:
            self.history.append((key, Operation("read", *times, value)))
        else:
            self.history.append((key, Operation("write", *times, value)))
        return "unknown" if "error" in call else "done" if call.get("ok", True) else "mismatched"


def check_clients(report: Report, cluster: Cluster, seen: Seen, crashes: list[tuple[float, float]]) -> None:
    """An error is excused only if its call was open during one of the `crashes`."""
    errors = [call for call in seen.calls if "error" in call]
    unexcused = [
        call
        for call in errors
        if not any(call["call"] <= end and start <= call["returned"] for start, end in crashes)
    ]
    excused = len(errors) - len(unexcused)
    report.check(
        not unexcused, f"{len(seen.calls):,} calls met {len(unexcused)} errors, and {excused} in crashes"
    )
    for call in unexcused[:10]:
        report.note(f"{call['kind']} {call['key']}: {call['error']}")
    seconds = sorted(call["returned"] - call["call"] for call in seen.calls)
    report.note(
        f"99% took under {seconds[len(seconds) * 99 // 100]:.2f} s, and the slowest {seconds[-1]:.2f} s"
    )
    check_histories(report, cluster, [_Histories(seen.calls)])

    puts = {
        (call["key"], call["version"]) for call in seen.calls if call["kind"] != "get" and "version" in call
    }
    missed = puts - set(seen.watched)
    report.check(
        puts and not missed, f"one watch, open throughout, missed {len(missed)} of {len(puts):,} puts"
    )
