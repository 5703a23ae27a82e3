"""Runs `sdk_clients` and `sdk_features` under the released SDKs, and judges what they saw."""

import json
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import kvstore
from kvstore_sim.checkers.linearizability import Operation
from kvstore_sim.checkers.scans import as_reads
from kvstore_sim.violation import Violation
from loadtests.harness.cluster import Cluster
from loadtests.harness.histories import check_histories
from loadtests.harness.release import Release
from loadtests.harness.report import Report
from loadtests.harness.sdk_clients import LAST_VALUE, REGISTERS
from loadtests.harness.sdk_features import THREADS

_THREADS = 4
_ENDING_S = 60


@dataclass
class Seen:
    """What the clients of one SDK saw. It is filled when they end."""

    release: Release
    calls: list[dict] = field(default_factory=list)
    #: The key and version of each put that the watch showed, in order.
    watched: list[tuple[str, int]] = field(default_factory=list)
    #: The calls of `sdk_features`.
    feature_calls: list[dict] = field(default_factory=list)


@contextmanager
def released_clients(releases: list[Release], cluster: Cluster, rate: int) -> Iterator[list[Seen]]:
    """Workers and a watcher of each release, all on the same keys, for as long as the block runs."""
    with ExitStack() as processes:

        def start(release: Release, module: str, *arguments: object) -> subprocess.Popen[bytes]:
            command = [*release.command(f"loadtests.harness.{module}"), *map(str, arguments), *cluster.urls]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        def stand(release: Release, module: str, *arguments: object) -> subprocess.Popen[bytes]:
            process = start(release, module, *arguments)
            if not (sdk := Path(process.stdout.readline().decode().strip())).is_relative_to(release.venv):
                raise RuntimeError(f"{module} did not start under the SDK of {release.version}, but {sdk}")
            return process

        def result(process: subprocess.Popen[bytes]) -> list:
            output, _ = process.communicate(timeout=_ENDING_S)
            if process.returncode:
                raise RuntimeError(f"a client ended with status {process.returncode}")
            return json.loads(output)

        pause_s = len(releases) * _THREADS / rate
        watchers = {each: stand(each, "sdk_clients", "watch") for each in releases}
        workers = {
            each: start(each, "sdk_clients", "work", each.version, _THREADS, pause_s) for each in releases
        }
        features = {each: stand(each, "sdk_features") for each in releases if each.has_transactions}
        yield (sdks := [Seen(each) for each in releases])
        for seen in sdks:
            seen.calls += result(workers[seen.release])
            if seen.release in features:
                seen.feature_calls += result(features[seen.release])
        # A watch keeps only each key's own events in order, so each key needs its own last one.
        with kvstore.Client(cluster.urls) as client:
            client.put_many(dict.fromkeys(REGISTERS, LAST_VALUE))
        for seen in sdks:
            seen.watched += map(tuple, result(watchers[seen.release]))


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


def check_clients(
    report: Report, cluster: Cluster, sdks: list[Seen], crashes: list[tuple[float, float]]
) -> None:
    calls = [call for seen in sdks for call in seen.calls]
    check_histories(report, cluster, [_Histories(calls)])
    puts = {(call["key"], call["version"]) for call in calls if call["kind"] != "get" and "version" in call}
    for seen in sdks:
        report.heading(f"The SDK of {seen.release.version}")
        _check_errors(report, seen.calls + seen.feature_calls, crashes)
        seconds = sorted(call["returned"] - call["call"] for call in seen.calls)
        report.note(
            f"99% of plain calls took under {seconds[len(seconds) * 99 // 100]:.2f} s, "
            f"and the slowest {seconds[-1]:.2f} s"
        )
        missed = puts - set(seen.watched)
        report.check(
            puts and not missed, f"one watch, open throughout, missed {len(missed)} of {len(puts):,} puts"
        )
        if seen.release.has_transactions:
            _check_features(report, seen.feature_calls)


def _check_errors(report: Report, calls: list[dict], crashes: list[tuple[float, float]]) -> None:
    """An error is excused only if its call was open during one of the `crashes`."""
    errors = [call for call in calls if "error" in call]
    unexcused = [
        call
        for call in errors
        if not any(call["call"] <= end and start <= call["returned"] for start, end in crashes)
    ]
    excused = len(errors) - len(unexcused)
    report.check(not unexcused, f"{len(calls):,} calls met {len(unexcused)} errors, and {excused} in crashes")
    for call in unexcused[:10]:
        report.note(f"{call['kind']} {call.get('key', '')}: {call['error']}")


def _check_features(report: Report, calls: list[dict]) -> None:
    for kind in THREADS:
        answered = [call for call in calls if call["kind"] == kind and "error" not in call]
        wrong = [call["wrong"] for call in answered if "wrong" in call]
        name = kind.replace("_", " ")
        report.check(answered and not wrong, f"{name}: {len(wrong)} of {len(answered):,} results are wrong")
        for text in wrong[:3]:
            report.note(text)
