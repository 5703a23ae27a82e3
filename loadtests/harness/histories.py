"""Judges what `recorder` clients saw, with the simulator's checker."""

from collections import Counter, defaultdict

import orjson

from kvstore_sim.checkers.linearizability import Inconclusive, Operation, check
from loadtests.harness.cluster import Cluster
from loadtests.harness.recorder import Recorder
from loadtests.harness.report import Report


def check_histories(report: Report, cluster: Cluster, clients: list[Recorder]) -> None:
    outcomes = sum((client.outcomes for client in clients), Counter[str]())
    for kind in ("get", "put", "cas", "delete", "scan"):
        tally = ", ".join(f"{n:,} {name.split()[1]}" for name, n in sorted(outcomes.items()) if kind in name)
        report.check(outcomes[f"{kind} done"], f"{kind}: {tally}")

    violations = [violation for client in clients for violation in client.violations]
    versions = set().union(*(client.versions for client in clients))
    for clash in (Counter((key, version) for key, version, _ in versions), Counter(v for *_, v in versions)):
        violations += [f"versions and values do not pair up at {one}" for one, n in clash.items() if n > 1]
    histories: defaultdict[str, list[Operation]] = defaultdict(list)
    for client in clients:
        for key, operation in client.history:
            histories[key.decode()].append(operation)
    (cluster.directory / "histories.json").write_bytes(orjson.dumps(histories))
    for name, history in sorted(histories.items()):
        try:
            if problem := check(history):
                violations.append(f"{name}: {problem}")
        except Inconclusive as error:
            violations.append(f"{name} is undecided: {error} {getattr(error, '__notes__', '')}")
    operations = sum(map(len, histories.values()))
    report.check(not violations, f"{len(violations)} violations in {operations:,} register operations")
    for violation in violations[:20]:
        report.note(violation)
