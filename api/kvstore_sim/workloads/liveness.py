"""Checks, while faults go on, that a healthy and connected majority of a slice's voters serves its keys."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, cycle, permutations

from kvstore.operations import Failure
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.transactions import TransactionWorkload
from kvstore_sim.workloads.workload import Workload
from kvstore_sim.world.cluster import Machine
from kvstore_sim.world.network import can_carry
from kvstore_sim.world.weather import Weather

#: From when a majority is healthy until one of its nodes has answered both a put and a get.
SERVES_WITHIN_S = 10.0
_LOOK_EVERY_S = 0.05
#: A write that began on a slow disk or a narrow link stays slow. The fault lasts until it is nearly over.
_AFTERMATH_S = 2.0


@dataclass(eq=False)
class Liveness(Actor):
    """Picks a key now and then, and tries it for as long as some majority of its voters stays healthy."""

    #: Its keys are tried through it, so that the tries enter its history.
    _workload: Workload | TransactionWorkload
    _given_up = False

    async def run(self) -> None:
        while self._workload.running:
            await asyncio.sleep(self._random.uniform(0.1, 0.6))
            keys = self._workload.keys
            key = self._random.choice([key for key in keys if self._homes_of(key)] or keys)
            voters = self._durability.newest(key).voters
            fit = [machine for machine in self._cluster.machines if self._is_healthy(machine, key)]
            majorities = [
                each for each in combinations(fit, len(voters) // 2 + 1) if self._can_serve(each, key)
            ]
            if majorities:
                await self._demand_service(self._random.choice(majorities), key)

    async def _demand_service(self, majority: tuple[Machine, ...], key: bytes) -> None:
        clock, counters = self._cluster.clock, self._cluster.counters
        began_at, processes = clock.now, [machine.process for machine in majority]
        trying = asyncio.create_task(self._try_until_served(majority, key))
        trying.add_done_callback(clock.fail_with)
        while not (await asyncio.wait([trying], timeout=_LOOK_EVERY_S))[0]:
            if not self._can_serve(majority, key) or processes != [machine.process for machine in majority]:
                self._given_up = True
                await trying  # So that its write enters the history.
                return
            if not all(self._reaches_home(key, home) for home in self._homes_of(key)):
                began_at = clock.now
            if clock.now - began_at > SERVES_WITHIN_S:
                names = [machine.address for machine in majority]
                raise Violation(
                    f"{names} were a healthy majority from {began_at:.2f} s on, and did not serve {key!r} "
                    f"within {SERVES_WITHIN_S:g} s"
                )
        counters["majorities_that_served"] += 1
        counters["majorities_that_took_over_3_s"] += clock.now - began_at > 3

    async def _try_until_served(self, majority: tuple[Machine, ...], key: bytes) -> None:
        """The leader may be a node outside the majority that only some of them reach, so ask each."""
        self._given_up = False
        for machine in cycle(majority):
            with suppress(Failure):
                await self._workload.write_and_read(key, machine)
                return
            await asyncio.sleep(_LOOK_EVERY_S)
            if self._given_up:
                return

    def _can_serve(self, machines: tuple[Machine, ...], key: bytes) -> bool:
        network, voters = self._cluster.network, self._durability.newest(key).voters
        return (
            network.weather == Weather()
            and 2 * len(machines) > len(voters)
            and all(self._is_healthy(machine, key) for machine in machines)
            and all(self._are_connected(*pair) for pair in permutations(machines, 2))
        )

    def _homes_of(self, key: bytes) -> set[bytes]:
        """The first keys of the transactions that have it locked."""
        holders = [machine.node for machine in self._cluster.running if machine.node.replicas.at(key)]
        parts = [part for node in holders for part in node.contents.locks.rows.values()]
        return {part.home for part in parts if part.footprint.covers(key)}

    def _reaches_home(self, key: bytes, home: bytes) -> bool:
        """Whether that slice's leader has a healthy majority, of which the key's leader reaches one."""
        fit = [machine for machine in self._cluster.machines if self._is_healthy(machine, home)]
        leaders = self._leaders_of(home)
        near = [each for each in fit if leaders and all(self._can_talk(each, leader) for leader in leaders)]
        return (
            set(leaders) <= set(near)
            and 2 * len(near) > len(self._durability.newest(home).voters)
            and all(any(self._can_talk(asker, each) for each in near) for asker in self._leaders_of(key))
        )

    def _leaders_of(self, key: bytes) -> list[Machine]:
        return [m for m in self._cluster.running if (held := m.node.replicas.at(key)) and held.leadership]

    def _can_talk(self, one: Machine, other: Machine) -> bool:
        return one is other or (self._are_connected(one, other) and self._are_connected(other, one))

    def _is_healthy(self, machine: Machine, key: bytes) -> bool:
        """A voter that waits for a copy is not, since a copy takes as long as the data is large.

        Nor is one whose log was damaged, until a majority of the others has confirmed its leader.
        """
        replica, disk = machine.node.replicas.at(key), machine.disk
        return (
            machine.up
            and machine.process.loop.held is None
            and not (disk.full or disk.flush_s > self._cluster.flush_s)
            and disk.busy_until < self._cluster.clock.now + _AFTERMATH_S
            and machine.node.ready
            and bool(replica and replica.whole and not (replica.wants_copy or replica.amnesic))
            and any(voter.id == machine.id for voter in self._durability.newest(key).voters)
        )

    def _are_connected(self, one: Machine, other: Machine) -> bool:
        ends, peers = (one.address, other.address), one.node.peers
        return (
            ends not in self._cluster.network.cuts
            and ends not in self._cluster.narrow_links
            and one.process.links.busy_until(other.address) < self._cluster.clock.now + _AFTERMATH_S
            and can_carry(peers, other.node.peers, peers.level)
        )
