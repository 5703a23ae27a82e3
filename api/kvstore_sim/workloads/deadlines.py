"""A client that gives keys a `ttl`, and checks that none expires before that has passed."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from kvstore.operations import Change, Put
from kvstore_sim.checkers.durability import Durability
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.world.cluster import Cluster

#: The first letters of this client's keys.
LETTERS = b"eu"
#: What the guarantees allow a ttl to fall short by.
_PRECISION_S = 0.05


class _Lease(NamedTuple):
    sent_at: float
    ttl_s: float
    #: How many outages of whole slices there had been by then.
    outages: int


def may_expire_early(cluster: Cluster, durability: Durability, key: bytes, outages: int) -> bool:
    """Only wall clocks can say how long a whole slice was down, and most of them may be wrong.

    Release 0.2 is misled by fewer.
    """
    voters = durability.newest(key).voters
    wrong = sum(voter.id in cluster.wrong_clocks for voter in voters)
    if cluster.counters["upgrades"] or cluster.counters["upgrades_finished"]:
        return bool(cluster.wrong_clocks)
    return cluster.counters["times_resumed"] > outages and 2 * wrong > len(voters)


@dataclass(eq=False)
class DeadlineWorkload(Actor):
    def __post_init__(self) -> None:
        self.running = True
        self._leases: dict[bytes, _Lease] = {}
        self._cluster.on_start.append(lambda machine: machine.node.observers.changed.append(self._see))

    async def run(self) -> None:
        cluster, random = self._cluster, self._random
        puts: list[asyncio.Task[None]] = []
        while self.running:
            key, ttl_s = b"%c%04d" % (random.choice(LETTERS), len(puts)), random.uniform(0.5, 6)
            self._leases[key] = _Lease(cluster.clock.now, ttl_s, cluster.counters["times_resumed"])
            puts.append(asyncio.create_task(self._put(Put(key, key, ttl_us=int(ttl_s * 1e6)))))
            await asyncio.sleep(random.expovariate(4))
        await asyncio.gather(*puts)

    async def _put(self, put: Put) -> None:
        await self._cluster.try_write(self._random.choice(self._cluster.machines), put)

    def _see(self, changes: list[Change]) -> None:
        cluster = self._cluster
        for change in changes:
            if change.value is None and (lease := self._leases.pop(change.key, None)):
                cluster.counters["deadlines_checked"] += 1
                lived_s = cluster.clock.now - lease.sent_at
                if lived_s < lease.ttl_s - _PRECISION_S and not (
                    may_expire_early(cluster, self._durability, change.key, lease.outages)
                ):
                    problem = f"{change.key!r} expired early: after {lived_s:.3f} of {lease.ttl_s:.3f} s"
                    cluster.clock.fail(Violation(problem))
