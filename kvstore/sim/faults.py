"""One seeded run: a ring, clients and watchers; a time of faults; a time to settle; and the checks."""

from __future__ import annotations

import asyncio
import gc
import traceback
from collections import Counter
from dataclasses import dataclass
from random import Random

from kvstore.keys import Span
from kvstore.sim.cluster import Cluster
from kvstore.sim.linearizability import Violation
from kvstore.sim.nemesis import MAX_NODES, Nemesis
from kvstore.sim.watcher import Watcher
from kvstore.sim.witness import Witness
from kvstore.sim.workload import Workload

_FAULTS_S = 10.0
# A small ring meets the same races sooner, and costs far less.
_SIZES = [*range(1, MAX_NODES + 1), *[2, 3, 3, 3, 4, 4, 4, 4, 5, 5, 6] * 3]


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


def run_seed(seed: int) -> Report:
    random = Random(seed)
    nodes, replicas = (
        random.choice(_SIZES),
        random.choice([1, 3, 3, 3, 5]),
    )
    # Sizes and waits are shrunk so that a few keys and seconds reach every path.
    cluster = Cluster(
        random.getrandbits(64),
        replicas=replicas,
        replace_after_s=random.choice([1.5, 4.0]),
        request_timeout_s=2.0,
        balance_every_s=2.0,
        balance_min_bytes=random.choice([100, 1 << 20]),
        steer_every_s=random.choice([0.5, 1.0, 1.0]),
        wish_stands_s=random.choice([0.0, 0.3]),
        log_bytes=random.choice([0, 2000, 1 << 20]),
        chunk_rows=random.choice([4, 16]),
        chunk_bytes=random.choice([600, 1 << 20]),
        defer_s=random.choice([0.1, 1.0]),
        memory_s=random.choice([10.0, 300.0]),
    )
    cluster.flush_s = random.choice([0.0005, 0.004, 0.02])
    latency_s = random.choice([0.0003, 0.003, 0.015])
    cluster.network.latency_s = lambda source, target: latency_s
    violation = None
    gc.disable()  # A run is short, and nearly all that it allocates lives to its end or is freed at once.
    try:
        cluster.clock.run(_scenario(cluster, random, nodes))
    except Violation as error:
        violation = str(error)
    except Exception:
        violation = traceback.format_exc()
    finally:
        cluster.clock.close()
        gc.enable()
    return Report(seed, nodes, replicas, cluster.clock.now, cluster.clock.steps, cluster.counters, violation)


async def _scenario(cluster: Cluster, random: Random, nodes: int) -> None:
    witness = Witness(cluster)
    workload = Workload(cluster, Random(random.getrandbits(64)))
    nemesis = Nemesis(cluster, workload, Random(random.getrandbits(64)))
    watcher = Watcher(
        cluster, witness, random, random.choice([Span(), Span(b"a01", b"z01"), Span.of_prefix(b"z")])
    )
    cluster.add()
    await asyncio.sleep(0.5)
    await workload.load_fixed_keys()
    for _ in range(nodes - 1):
        cluster.add()
    await asyncio.sleep(random.choice([0.5, 2.5]))

    clients = [asyncio.create_task(workload.client()) for _ in range(5)]
    for task in [*clients, asyncio.create_task(watcher.run())]:
        task.add_done_callback(cluster.clock.fail_with)
    faults = asyncio.create_task(nemesis.run(_FAULTS_S))
    await asyncio.wait([faults], timeout=_FAULTS_S + 5)
    workload.running = watcher.fickle = False
    await asyncio.gather(faults, *clients)

    # Expiry and the forgetting of answers go on, so a look at the replicas may fall between two applies.
    for last_try in [*[False] * 20, True]:
        await cluster.settle()
        try:
            if not watcher.mirrors(witness.check_settled()):
                raise Violation("the watcher's copy differs from the store")
            break
        except Violation:
            if last_try:
                raise
    await workload.read_everything()
    workload.check()
