"""One seeded run: a ring, clients and a watcher; a time of faults; a time to settle; and the checks.

Some seeds then put the settled ring through one of the `trials` or `traps`, or through a `disaster`.
"""

from __future__ import annotations

import asyncio
import gc
import math
import sys
import traceback
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from random import Random

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.keys import Span
from kvstore.operations import Failure
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore_sim.checkers.mirrors import wait_for_mirrors
from kvstore_sim.checkers.witness import Witness
from kvstore_sim.faults.disaster import Disaster
from kvstore_sim.faults.faults import MAX_NODES, MIRRORS, Faults
from kvstore_sim.faults.nemesis import Nemesis
from kvstore_sim.faults.traps import TRAPS, Traps
from kvstore_sim.faults.trials import TRIALS, Trials
from kvstore_sim.violation import Violation
from kvstore_sim.workloads import locks
from kvstore_sim.workloads.backups import BackupWorkload
from kvstore_sim.workloads.deadlines import DeadlineWorkload
from kvstore_sim.workloads.liveness import Liveness
from kvstore_sim.workloads.past import PastWorkload
from kvstore_sim.workloads.sharing import SharingWorkload
from kvstore_sim.workloads.transactions import LANDMARKS, TransactionWorkload
from kvstore_sim.workloads.watcher import Watcher
from kvstore_sim.workloads.workload import Workload
from kvstore_sim.world.cluster import Cluster
from kvstore_sim.world.logs import no_log, printed_log

# A small ring meets the same races sooner, and costs far less.
_SIZES = [*range(1, MAX_NODES + 1), *[2, 3, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 6] * 4]
_LONGEST_REPORT = 6000


@dataclass(frozen=True)
class Report:
    seed: int
    nodes: int
    replicas: int
    virtual_s: float
    #: The same for every run of this seed.
    steps: int
    counters: Counter[str]
    #: What went wrong, if anything did.
    violation: str | None


@dataclass(frozen=True)
class Plan:
    """What a seed will do, which is known without running it."""

    nodes: int
    replicas: int
    #: Whether some faults outlast every timer.
    lasting: bool
    transacts: bool
    zones: int
    mirrors: int
    #: The name of a trial or a trap, "disaster", or nothing.
    ending: str
    #: Whether clients contend for a lock.
    locks: bool
    backs_up: bool
    #: Whether there are tokens and a quota.
    shares: bool


def plan_of(seed: int) -> Plan:
    random = Random(f"plan {seed}")
    endings = [random.choice(TRIALS), random.choice(TRAPS), "disaster", ""]
    ending = random.choices(endings, [2, 2, 1, 5])[0]
    zones = random.randint(1, 5) if ending == "zone_away" or random.random() < 0.25 else 0
    return Plan(
        random.choice(_SIZES) + (2 if zones and random.random() < 0.5 else 0),
        random.choice([1, 3, 3, 3, 3, 5]),
        random.random() < 0.3,
        random.random() < 0.6,
        zones,
        random.choice([0, 0, 0, 0, 1, 2]),
        ending,
        random.random() < 0.25,
        random.random() < 0.3,
        random.random() < 0.3,
    )


def run_seed(seed: int, log: bool = False) -> Report:
    report = _run(seed, log)
    # A world ends in mid-stride, and Python would complain of the streams that it cannot close.
    hook, sys.unraisablehook = sys.unraisablehook, lambda unraisable: None
    try:
        gc.collect()
    finally:
        sys.unraisablehook = hook
        gc.enable()
    return report


def _run(seed: int, log: bool) -> Report:
    random, plan = Random(seed), plan_of(seed)
    nodes, replicas = plan.nodes, plan.replicas
    cluster = _new_cluster(random, replicas, plan.lasting)
    cluster.zones = [f"zone{number}" for number in range(plan.zones)] * 4 + [""] * (plan.zones and seed % 2)
    cluster.shared_name = "store:7400" if seed % 5 == 4 else ""
    violation = None
    gc.disable()  # A run is short, and nearly all that it allocates lives to its end or is freed at once.
    try:
        with printed_log(cluster) if log else no_log():
            cluster.clock.run(_scenario(cluster, random, plan))
    except Violation as error:
        violation = f"at {cluster.clock.now:.3f} s, {error}"[:_LONGEST_REPORT]
    except Exception:
        violation = traceback.format_exc()
    finally:
        cluster.clock.close()
    return Report(seed, nodes, replicas, cluster.clock.now, cluster.clock.steps, cluster.counters, violation)


def _new_cluster(random: Random, replicas: int, lasting: bool) -> Cluster:
    """Sizes and waits are shrunk, so that a few keys reach every path, and a fault can outlast them."""
    memory_s = 6 if lasting else random.choice([10, 300])
    cluster = Cluster(
        random.getrandbits(64),
        replicas=replicas,
        replace_after_s=random.choice([1.5, 4.0]),
        request_timeout_s=2.0 if lasting else random.choice([2.0, 2.0, 6.0]),
        balance_every_s=2.0,
        balance_min_bytes=random.choice([100, 1 << 30]),
        balance_min_rate=random.choice([4, 1000, 1000]),
        traffic_lasts_s=3.0,
        steer_every_s=random.choice([0.5, 1.0, 1.0]),
        target_stands_s=random.choice([0.0, 0.3]),
        log_bytes=random.choice([0, 0, 2000, 1 << 20]),
        chunk_rows=random.choice([4, 4, 16]),
        chunk_bytes=random.choice([600, 1 << 20]),
        defer_s=random.choice([0.1, 1.0]),
        read_share_s=0.001,
        check_every_s=random.choice([8.0, 600.0, 600.0]),
        check_step_s=0.05,
        saved_bytes=random.choice([500, 1 << 30, 1 << 30]),
        memory_s=memory_s,
        keep_past_s=memory_s,
        protocol=PREVIOUS_PROTOCOL if random.random() < 0.1 else PROTOCOL,
    )
    cluster.flush_s = random.choice([0.0005, 0.004, 0.02])
    cluster.journal_bytes = random.choice([32 << 10, 256 << 10])
    cluster.checkpoint_factor = random.choice([1, 5, 30])
    cluster.miss_s = random.choice([0, 0, 0.002])
    cluster.fetches = random.random() < 0.7
    latency_s = random.choice([0.0003, 0.003, 0.015])
    cluster.network.latency_s = lambda source, target: latency_s
    cluster.network.streams = random.random() < 0.5
    cluster.bytes_per_s = random.choice([2e6, math.inf])
    return cluster


async def _scenario(cluster: Cluster, random: Random, plan: Plan) -> None:
    lasting, transacts = plan.lasting, plan.transacts
    witness = Witness(cluster)

    def stage() -> tuple[Cluster, Witness, Random]:
        """What an `Actor` takes first."""
        return cluster, witness, Random(random.getrandbits(64))

    workload = Workload(*stage(), leisurely=lasting)
    transactions = TransactionWorkload(*stage(), leisurely=lasting)
    faults = Faults(*stage(), workload, 0.3 * lasting)
    faults.landmarks += LANDMARKS * transacts + locks.LANDMARKS * plan.locks
    contenders = locks.LockWorkload(*stage()) if plan.locks else None
    deadlines = DeadlineWorkload(*stage())
    readers = PastWorkload(*stage())
    backups = BackupWorkload(*stage())
    sharing = SharingWorkload(*stage())
    nemesis = Nemesis(*stage(), faults, transacts, plan.mirrors > 0)
    span = random.choice([Span(), Span(b"a01", b"z01"), Span.of_prefix(b"z")])
    watchers = [
        Watcher(*stage(), span) for _ in range(random.choice([1, 1, 4]))
    ]  # Several share their polls.
    cluster.add()
    await asyncio.sleep(0.5)
    await workload.load_fixed_keys()
    mirrors = [random.choice(MIRRORS) for _ in range(plan.mirrors)]
    for _ in range(plan.nodes - 1):
        cluster.add(mirrors=mirrors.pop() if mirrors and random.random() < 0.15 else ())
    for prefixes in mirrors:
        cluster.add(weight=0, mirrors=prefixes)
    await asyncio.sleep(random.choice([0.5, 2.5]))

    # An operator holds copies back, so that more faults meet them.
    limiting = None
    if witness.keeps_past and not workload.has_ballast and random.random() < 0.4:
        await _set_copy_rate(cluster, random.choice([1000, 5000]))
        limiting = asyncio.create_task(_set_copy_rate(cluster, 1 << 30, after_s=15))
    works = [*workload.clients(few=transacts), Liveness(*stage(), workload).run()]
    if transacts:
        works += [*transactions.clients(), Liveness(*stage(), transactions).run()]
    if random.random() < 0.5:
        works.append(deadlines.run())
    works += [*readers.clients(), *([backups.run()] if plan.backs_up else [])]
    works += [sharing.run()] if plan.shares else []
    works += contenders.clients() if contenders else ()
    clients = [asyncio.create_task(work) for work in works]
    watching = [asyncio.create_task(each.run()) for each in watchers]
    for task in [*clients, *watching, asyncio.create_task(witness.durability.run())]:
        task.add_done_callback(cluster.clock.fail_with)
    faults_s, gap_s = (15.0, random.choice([1.0, 2.0])) if lasting else (10.0, random.choice([0.4, 0.8, 1.5]))
    striking = asyncio.create_task(nemesis.run(faults_s, gap_s))
    await asyncio.wait([striking], timeout=faults_s + (28 if lasting else 5))
    if lasting:
        await asyncio.sleep(1)  # For what a node that has just woken may do.
    workload.running = transactions.running = deadlines.running = readers.running = backups.running = (
        sharing.running
    ) = False
    for watcher in watchers:
        watcher.fickle = False
    if contenders:
        contenders.running = False
    await asyncio.gather(striking, *clients)

    await faults.verify()
    if limiting:
        await limiting
    if workload.has_ballast:
        await cluster.come_to_rest()
    await _check_settled(cluster, witness, watchers)
    await workload.read_everything()
    workload.check()
    transactions.check()
    readers.check()
    backups.check()
    await sharing.check()
    if contenders:
        contenders.check()
    for task in watching:
        task.cancel()

    if plan.ending == "disaster":
        await Disaster(*stage(), faults).run()
    elif plan.ending:
        trials, traps = Trials(*stage(), workload.keys), Traps(*stage())
        await (trials if plan.ending in TRIALS else traps).run(plan.ending)
    if plan.ending:
        await _check_settled(cluster, witness, [])


async def _set_copy_rate(cluster: Cluster, rate: int, after_s: float = 0) -> None:
    await asyncio.sleep(after_s)
    for attempt in range(400):
        machine = cluster.machines[attempt % len(cluster.machines)]
        with suppress(Failure):
            if machine.up:
                await cluster.ask(
                    machine, lambda node: node.configuring.change(Wish(ClusterSettings(copy_rate=rate)))
                )
                return
        await asyncio.sleep(0.5)
    raise Violation("the cluster's settings cannot be changed")


async def _check_settled(cluster: Cluster, witness: Witness, watchers: list[Watcher]) -> None:
    # Expiry and the forgetting of answers go on, so a look at the replicas may fall between two applies.
    tries_left = 30
    if not witness.durability.promised:
        # A range that was founded anew from half a copy has old records without their index. Each node drops
        # them at its next pass, which would take ten minutes.
        await cluster.settle()
        for machine in cluster.running:
            machine.node._scrubber.hurry()
    while True:
        view = await cluster.settle()
        try:
            items = witness.check_settled() if witness.durability.promised else witness.check_replicas()
            if view["upgrade"]:
                raise Violation(f"every node is upgraded, and yet the upgrade is unfinished: {view}")
            if not all(watcher.mirrors(items) for watcher in watchers):
                raise Violation("the watcher's copy differs from the store")
            break
        except Violation:
            if not (tries_left := tries_left - 1):
                raise
    cluster.replica_counts.clear()
    await wait_for_mirrors(cluster)
