"""How evenly real nodes share skewed data, what moving it costs, and whether clients notice."""

import time
from dataclasses import dataclass
from pathlib import Path

import click

from loadtests.harness.cluster import Cluster
from loadtests.harness.meters import MB, MemoryMeter, counters, wait_still
from loadtests.harness.report import Report, reporting
from loadtests.harness.scratch import scratch_cluster
from loadtests.harness.traffic import WORD_LIST, Writers, count_missing, decommission, load, read_words

NODES = 8
VALUE = "v" * 100
LARGE_VALUE = "v" * 4000


@dataclass(frozen=True)
class Plan:
    keys: int
    every_s: float
    timeout_s: float
    slice_mb: int
    file: Path

    @property
    def flags(self) -> list[str]:
        return ["--balance-every", f"{self.every_s}s", "--balance-min", "64KiB"]

    @property
    def rising_keys(self) -> list[str]:
        return [f"event/{number:012}" for number in range(self.keys)]


def judge(report: Report, cluster: Cluster, plan: Plan, keys: list[str], sent_before: int = 0) -> int:
    """Lets the ring balance under light traffic, and checks the result. Gives the bytes sent so far."""
    with Writers(cluster.nodes, keys, pause_s=0.2) as writers:
        view, took_s = wait_still(cluster, max(10 * plan.every_s, 10), plan.timeout_s)
    nodes = view["nodes"]
    stored, sent = sum(node["bytes"] for node in nodes), counters(cluster.nodes)["snapshot_bytes_sent"]
    mean = stored / sum(node["weight"] for node in nodes)
    heaviest = max(node["bytes"] / node["weight"] for node in nodes) / mean
    moved = sent - sent_before
    sizes = " ".join(f"{size / MB:.1f}" for size in sorted(node["bytes"] for node in nodes))
    report.note(f"still after {took_s:.0f} s; MB on each node: {sizes}")
    report.note(f"moved {moved / MB:.1f} MB, {moved / stored:.2f} times the {stored / MB:.1f} MB stored")
    report.check(heaviest <= 1.25, f"the heaviest node has {heaviest:.2f} times the mean load (at most 1.25)")
    report.check(len(view["slices"]) <= NODES + 1, f"{len(view['slices'])} slices (at most {NODES + 1})")
    report.check(writers.untroubled, str(writers))
    missing = count_missing(cluster.nodes[0], dict.fromkeys(keys, VALUE) | writers.acknowledged)
    report.check(not missing, f"{missing} keys are missing")
    return sent


def rising(report: Report, cluster: Cluster, plan: Plan) -> None:
    report.heading(f"{plan.keys:,} rising keys on {NODES} nodes")
    keys = plan.rising_keys
    load(cluster.start(NODES).nodes, ((key, VALUE) for key in keys))
    sent = judge(report, cluster, plan, keys)

    report.heading("The lower half of them deleted")
    kept = keys[len(keys) // 2 :]
    answer = cluster.nodes[0].request("DELETE", f"/v1/range?end={kept[0]}", timeout_s=plan.timeout_s)
    report.check(answer.status == 200, f"the range delete answers {answer.body.decode().strip()}")
    judge(report, cluster, plan, kept, sent)


def words(report: Report, cluster: Cluster, plan: Plan) -> None:
    keys = read_words(plan.file, plan.keys)
    report.heading(f"{len(keys):,} dictionary words on {NODES} nodes")
    load(cluster.start(NODES).nodes, ((key, VALUE) for key in keys))
    judge(report, cluster, plan, keys)


def weight(report: Report, cluster: Cluster, plan: Plan) -> None:
    report.heading(f"{NODES} nodes, one of them of weight 2")
    strong = cluster.start(NODES - 1).add("--weight", "2")
    cluster.wait_settled()
    keys = plan.rising_keys
    load(cluster.nodes, ((key, VALUE) for key in keys))
    judge(report, cluster, plan, keys)
    held = {node["address"]: node["bytes"] for node in cluster.wait_settled()["nodes"]}
    ratio = held.pop(strong.address) / (sum(held.values()) / len(held))
    report.check(1.6 <= ratio <= 2.4, f"it holds {ratio:.2f} times the mean of the others (1.6 to 2.4)")


def members(report: Report, cluster: Cluster, plan: Plan) -> None:
    report.heading("A join and a decommission under traffic")
    keys = plan.rising_keys
    load(cluster.start(4).nodes, ((key, VALUE) for key in keys))
    leaver, *stayers = cluster.nodes
    with Writers(cluster.nodes, keys) as joining:
        cluster.add()
        cluster.wait_settled(plan.timeout_s)
    report.check(joining.untroubled, f"join: {joining}")
    with Writers(stayers, keys) as leaving:
        decommission(stayers[0], leaver, plan.timeout_s)
        leaver.stop()
        cluster.wait_settled(plan.timeout_s)
    report.check(leaving.untroubled, f"decommission: {leaving}")
    missing = count_missing(
        stayers[0], dict.fromkeys(keys, VALUE) | joining.acknowledged | leaving.acknowledged
    )
    report.check(not missing, f"{missing} keys are missing")


def large(report: Report, cluster: Cluster, plan: Plan) -> None:
    """Three nodes hold twice the slice, and a fourth joins at the median."""
    report.heading(f"Move a slice of {plan.slice_mb:,} MB under writes")
    keys = [f"blob/{number:012}" for number in range(2 * plan.slice_mb * MB // len(LARGE_VALUE))]
    cluster.flags = []
    load(cluster.start(3).nodes, ((key, LARGE_VALUE) for key in keys), batch_size=250)
    cluster.wait_settled(plan.timeout_s)
    before, began = counters(cluster.nodes), time.monotonic()
    with Writers(cluster.nodes, keys) as writers:
        joiner = cluster.add(wait=False)
        joiner.wait_ready("/healthz")
        with MemoryMeter(node.pid for node in cluster.nodes) as memory:
            cluster.wait_settled(plan.timeout_s)
    took_s, events = time.monotonic() - began, counters(cluster.nodes) - before
    held_mb = joiner.metrics()["kvstore_bytes"] / MB
    report.note(f"{events['snapshot_bytes_sent'] / MB:,.0f} MB sent in {took_s:.1f} s")
    report.check(held_mb >= 0.9 * plan.slice_mb, f"the new node holds {held_mb:,.0f} MB")
    report.check(
        memory.growth_mb < 200, f"a node's private memory grew by {memory.growth_mb:.0f} MB (under 200)"
    )
    report.check(not events["elections"], f"{events['elections']} elections")
    report.check(writers.untroubled, str(writers))
    missing = count_missing(joiner, dict.fromkeys(keys, LARGE_VALUE) | writers.acknowledged)
    report.check(not missing, f"{missing} keys are missing")


SCENARIOS = {scenario.__name__: scenario for scenario in (rising, words, weight, members, large)}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("scenarios", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--keys", type=click.IntRange(10_000), default=300_000)
@click.option(
    "--every", type=click.FloatRange(0.1), default=2.0, help="The nodes' --balance-every, in seconds."
)
@click.option(
    "--timeout", type=click.FloatRange(1), default=600.0, help="Seconds for the ring to come to rest."
)
@click.option("--slice-mb", type=click.IntRange(1), default=1000, help="The size of the large move.")
@click.option("--file", type=click.Path(dir_okay=False, path_type=Path), default=WORD_LIST)
def main(
    scenarios: tuple[str, ...], keys: int, every: float, timeout: float, slice_mb: int, file: Path
) -> None:
    plan = Plan(keys, every, timeout, slice_mb, file)
    if "words" in (scenarios or SCENARIOS) and not file.exists():
        raise click.UsageError(f"{file} is missing: install wamerican-insane, or give --file")
    with reporting() as report:
        for name in scenarios or SCENARIOS:
            with scratch_cluster(report, *plan.flags) as cluster:
                try:
                    SCENARIOS[name](report, cluster, plan)
                except (TimeoutError, ConnectionError) as error:
                    report.check(False, str(error))


if __name__ == "__main__":
    main()
