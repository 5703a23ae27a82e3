"""The faults, and the changes of the ring, that a run is put through. The seed picks the mix."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from random import Random
from typing import Any

from kvstore.operations import Failure
from kvstore.replication.descriptor import BIRTH, Descriptor
from kvstore.ring.position import Position
from kvstore.sim.cluster import Cluster, Machine
from kvstore.sim.linearizability import Violation
from kvstore.sim.network import Weather
from kvstore.sim.workload import FIXED_KEYS, Workload

MAX_NODES = 12


class Nemesis:
    def __init__(self, cluster: Cluster, workload: Workload, random: Random) -> None:
        self._cluster = cluster
        self._workload = workload
        self._random = random
        self._active = False
        self._tasks: list[asyncio.Task[None]] = []
        self._leaving: list[Machine] = []
        self._wiped: str | None = None
        self._loop = asyncio.get_running_loop()
        shares: dict[Callable[[], Coroutine[Any, Any, None]], int] = {
            self._crash: 3,
            self._crash_leader: 3,
            self._power_cut: 1,
            self._stop: 2,
            self._pause: 3,
            self._stampede: 3,
            self._partition: 4,
            self._cut_links: 2,
            self._storm: 3,
            self._jump_clock: 2,
            self._slow_disk: 2,
            self._wipe: 2,
            self._join: 2,
            self._decommission: 2,
        }
        # Leaving some kinds out of a run lets the others go deeper.
        chosen = [fault for fault, share in shares.items() if random.random() < 0.5 for _ in range(share)]
        self._faults = chosen + [self._rename] * random.choice([2, 8])
        self._gap_s = random.choice([0.4, 0.8, 1.5])
        self._ambush_chance = random.choice([0, 0.03, 0.1])
        cluster.on_start.append(self._lie_in_wait)

    async def run(self, seconds: float) -> None:
        """Cause faults for `seconds`, and return when the last has been undone."""
        self._active, end = True, self._cluster.clock.now + seconds
        while self._cluster.clock.now < end:
            self._spawn(self._random.choice(self._faults)())
            await asyncio.sleep(self._random.expovariate(1 / self._gap_s))
        self._active = False
        while self._tasks:
            await self._tasks.pop(0)
        self._correct_join_lists()
        await self._write_off_the_wiped()

    def _spawn(self, fault: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(self._loop.create_task(fault))

    def _victim(self) -> Machine:
        return self._random.choice(self._cluster.machines)

    async def _a_while(self) -> None:
        await asyncio.sleep(self._random.choice([0.05, 0.5, 2, 2, 4]) * self._random.uniform(0.5, 1.5))

    def _count(self, name: str) -> None:
        self._cluster.counters[name] += 1

    async def _crash(self, machine: Machine | None = None) -> None:
        machine = machine or self._victim()
        if not machine.up:
            return
        self._count("crashes")
        for replica in machine.node.replicas:
            unstored = replica.raft.stored_generation != replica.raft.generation
            if not replica.raft.whole:
                self._count("crashes_during_snapshot")
            elif replica.descriptor.frozen:
                self._count("crashes_during_merge")
            elif unstored and replica.descriptor.made_by == BIRTH:
                self._count("crashes_during_split")
        self._cluster.crash(machine, silently=self._random.random() < 0.4)
        await self._a_while()
        if machine in self._cluster.machines and not machine.up:
            # A node can find its cluster from a new address only if some other keeps its own.
            moves = self._random.random() < 0.1 and len(self._cluster.running) > 0
            self._cluster.restart(machine, self._cluster.new_address() if moves else None)

    def _lie_in_wait(self, machine: Machine) -> None:
        """Now and then crash a node, or cut it off, just as one of its replicas changes shape."""

        async def ambush() -> None:
            if self._random.random() < 0.6:
                await asyncio.sleep(self._random.choice([0, 0, 0.002, 0.01]))
                await self._crash(machine)
            else:
                leaders = [each.contact(each.raft.leader) for each in machine.node.replicas]
                await self._cut([(peer.address, machine.address) for peer in leaders if peer])

        def reshaped(descriptor: Descriptor) -> None:
            chance = self._ambush_chance * (4 if descriptor.frozen else 1)
            if self._active and self._random.random() < chance:
                self._spawn(ambush())

        machine.node.replicas.on_reshaped.append(reshaped)

    def _leader(self) -> Machine:
        leaders = [m for m in self._cluster.running if any(each.raft.leadership for each in m.node.replicas)]
        return self._random.choice(leaders or self._cluster.machines)

    async def _crash_leader(self) -> None:
        await self._crash(self._leader())

    async def _power_cut(self) -> None:
        self._count("power_cuts")
        for machine in self._cluster.machines:
            self._spawn(self._crash(machine))

    async def _stop(self) -> None:
        machine = self._victim()
        with contextlib.suppress(Failure):
            await self._cluster.ask(machine, lambda node: node.hand_over())
        await self._crash(machine)

    async def _pause(self) -> None:
        loop = self._leader().process.loop
        if loop.held is None:
            self._count("pauses")
            loop.pause()
            await asyncio.sleep(self._random.uniform(0.1, 3))
            loop.resume()

    async def _stampede(self) -> None:
        """Have several nodes campaign at the same instant. Safety must not rest on their timers."""

        def campaign(machine: Machine) -> None:
            for replica in machine.node.replicas:
                if not replica.raft.leadership:
                    replica.raft.campaign(pre=False)

        self._count("stampedes")
        for machine in self._cluster.running:
            if machine.node.ready and self._random.random() < 0.7:
                machine.process.loop.call_soon(campaign, machine)

    async def _partition(self) -> None:
        addresses = [machine.address for machine in self._cluster.machines]
        side = [
            self._leader().address,
            *self._random.sample(addresses, self._random.randint(0, len(addresses) // 2)),
        ]
        cuts = [(inside, outside) for inside in side for outside in addresses if outside not in side]
        back = [(outside, inside) for inside, outside in cuts]
        await self._cut(self._random.choice([cuts + back, cuts + back, cuts, back]))

    async def _cut_links(self) -> None:
        addresses = [machine.address for machine in self._cluster.machines]
        await self._cut(
            [(one, other) for one in addresses for other in addresses if self._random.random() < 0.25]
        )

    async def _cut(self, cuts: list[tuple[str, str]]) -> None:
        self._count("partitions")
        self._cluster.network.cuts.update(cuts)
        await self._a_while()
        self._cluster.network.cuts.difference_update(cuts)

    async def _storm(self) -> None:
        self._count("storms")
        uniform = self._random.uniform
        delay_s = self._random.choice([0.01, 0.2, 2.0])
        self._cluster.network.weather = Weather(uniform(0, 0.2), uniform(0, 0.2), uniform(0, 0.4), delay_s)
        await self._a_while()
        self._cluster.network.weather = Weather()

    async def _jump_clock(self) -> None:
        self._count("clock_jumps")
        skew_us = int(self._random.choice([0.5, 30, 3600]) * self._random.uniform(-1e6, 1e6))
        self._leader().process.skew_us = skew_us
        self._workload.slowest_clock_us = min(self._workload.slowest_clock_us, skew_us)

    async def _slow_disk(self) -> None:
        self._count("disk_troubles")
        disk = self._victim().disk
        disk.flush_s, disk.full = 0.2, self._random.random() < 0.3
        await self._a_while()
        disk.flush_s, disk.full = self._cluster.flush_s, False

    async def _wipe(self) -> None:
        """Lose a disk for good, provided that this is a minority of every slice."""
        cluster, machine = self._cluster, self._victim()
        descriptors = [replica.descriptor for each in cluster.machines for replica in each.node.replicas]
        if machine in self._leaving or any(
            len(d.voters) < 3 or d.has_member(self._wiped or "") for d in descriptors
        ):
            return
        self._count("wipes")
        self._wiped = machine.node.peers.me.id
        cluster.remove(machine)
        # With no more nodes than replicas, only its address shows that the old node will not be back.
        enough = len(cluster.machines) + 1 >= cluster.settings.replicas
        cluster.add(self._random.choice([machine.address, None]) if enough else machine.address)

    async def _join(self) -> None:
        for _ in range(self._random.choice([1, 1, 1, 3])):
            if len(self._cluster.machines) < MAX_NODES:
                self._count("joins")
                self._cluster.add()

    async def _decommission(self) -> None:
        cluster, machine = self._cluster, self._victim()
        spare = len(cluster.machines) - len(self._leaving) - cluster.settings.replicas
        if spare < 1 or machine in self._leaving or not machine.node.ready:
            return
        self._leaving.append(machine)
        await self._drain(machine.node.peers.me.id, force=False)
        self._count("decommissions")
        self._leaving.remove(machine)
        cluster.remove(machine)

    def _correct_join_lists(self) -> None:
        """A new node waits for an operator if every member that it was told of has left that address."""
        machines = self._cluster.machines
        members = {machine.address for machine in machines if machine.node.membership.is_member}
        for machine in machines:
            if not machine.node.membership.identity and members.isdisjoint(machine.node.settings.join):
                self._count("join_lists_corrected")
                self._cluster.restart(machine)

    async def _write_off_the_wiped(self) -> None:
        """A lost voter with no node to take its place, and none at its address, waits for an operator."""
        machines = self._cluster.machines
        addresses = [machine.address for machine in machines]
        voters = [voter for each in machines for r in each.node.replicas for voter in r.descriptor.voters]
        orphans = [voter for voter in voters if voter.id == self._wiped and voter.address not in addresses]
        if orphans and len(machines) < self._cluster.settings.replicas:
            self._count("forced_decommissions")
            await self._drain(orphans[0].id, force=True)

    async def _drain(self, node_id: str, force: bool) -> None:
        cluster = self._cluster
        give_up_at = cluster.clock.now + 200
        while cluster.clock.now < give_up_at:
            with contextlib.suppress(Failure):
                left = await cluster.ask(
                    self._victim(), lambda node: node.operator.decommission(node_id, force)
                )
                if left["done"]:
                    return
            await asyncio.sleep(1)
        raise Violation(f"node {node_id} was not decommissioned in time: {await cluster.view()}")

    async def _rename(self) -> None:
        key = self._random.choice([b"", *self._workload.keys, *FIXED_KEYS[::5]])
        position = Position(self._random.randrange(self._cluster.settings.replicas), key)
        if (machine := self._victim()).node.ready:
            self._count("forced_renames")
            with contextlib.suppress(Failure):
                await self._cluster.ask(machine, lambda node: node.membership.rename(position))
