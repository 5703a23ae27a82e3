"""All that can go wrong in a run, and all that an operator does. Each undoes itself before it returns.

`nemesis` decides when, and to whom.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Awaitable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from kvstore.keys import Span
from kvstore.node import Node
from kvstore.operations import Failure
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.ring.position import Position
from kvstore.slices.commands import SetLead
from kvstore.slices.descriptor import BIRTH
from kvstore.store.store import TABLES
from kvstore_sim.checkers.phases import count_phases
from kvstore_sim.faults.orders import Orders
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.workload import FIXED_KEYS, Workload
from kvstore_sim.world.cluster import Cluster, Machine
from kvstore_sim.world.weather import Weather
from kvstore_storage import PREVIOUS_FORMAT

log = logging.getLogger("kvstore.sim")

MAX_NODES = 12
#: What a node may be given to mirror.
MIRRORS = [(b"",), (b"",), (b"a", b"m", b"c", b"k"), (b"z", b"l", b"m", b"n", b"o", b"w")]


def _verify(job: str, node: Node) -> Awaitable[dict[str, Any]]:
    return node.verification.poll(job)


async def mend_all(cluster: Cluster, job: str) -> None:
    """Run `kvstore verify` until it finds all whole."""
    found, runs = dict[str, Any](), 0
    for _ in range(600):
        with contextlib.suppress(Failure):  # That node may still be joining.
            found = await cluster.ask(cluster.machines[0], partial(_verify, f"{job} {runs}"), 10)
        if found.get("done"):
            if not found["problems"]:
                return
            found, runs = found | {"done": False}, runs + 1
        await asyncio.sleep(0.5)
    raise Violation(f"damage was not mended: {found}")


@dataclass(eq=False)
class Faults(Actor):
    """Most take the machine that they happen to."""

    _workload: Workload
    #: So many of the faults outlast every timer of a node.
    _lasting_share: float

    def __post_init__(self) -> None:
        #: The keys that a node may be made to take as its position.
        self.landmarks = [b"", *self._workload.keys, *FIXED_KEYS[::5]]
        self._leaving: list[Machine] = []
        self.orders = Orders(self._cluster, self._witness, self._random, self._leaving)
        self._lost: list[str] = []
        self._rotten: list[Machine] = []
        self._rotted: set[tuple[str, bytes]] = set()

    # Processes.

    async def crash(self, machine: Machine, eagerness: int = 1) -> None:
        if not machine.up:
            return
        self._count("crashes", machine)
        count_phases(self._cluster, "crashes", machine.node, Span())
        for replica in machine.node.replicas:
            unstored = replica.raft.stored_generation != replica.raft.generation
            if not replica.whole:
                self._count("crashes_during_copy")
            elif replica.descriptor.frozen:
                self._count("crashes_during_merge")
            elif unstored and replica.descriptor.made_by == BIRTH:
                self._count("crashes_during_split")
        self._cluster.crash(machine, silently=self._random.random() < 0.4)
        await self._a_while(eagerness)
        if machine in self._cluster.machines and not machine.up:
            # Without a shared name, a node can find its cluster from a new address only if another is up.
            chance = 0.6 if self._cluster.shared_name else 0.1 * bool(self._cluster.running)
            moves = self._random.random() < chance
            self._cluster.restart(machine, self._cluster.new_address() if moves else None)

    async def power_cut(self, _: Machine) -> None:
        """A clock may be wrong when its machine comes back."""
        self._count("power_cuts")
        for machine in self._cluster.machines if self._random.random() < 0.4 else ():
            if self._random.random() < 0.4:
                await self.jump_clock(machine)
        await asyncio.gather(*map(self.crash, self._cluster.machines))

    async def crash_slice(self, machine: Machine) -> None:
        """Stop a majority of one of its slices, and leave the others to bear that."""
        if replicas := list(machine.node.replicas):
            self._count("slices_crashed", machine)
            voters = self._random.choice(replicas).raft.voters
            victims = self._random.sample(voters, (len(voters) + 1) // 2)
            machines = [each for each in self._cluster.machines if each.id in victims]
            await asyncio.gather(*[self.crash(each, eagerness=3) for each in machines])

    async def crash_zone(self, machine: Machine) -> None:
        self._count("zones_crashed", machine)
        machines = [each for each in self._cluster.machines if each.settings.zone == machine.settings.zone]
        await asyncio.gather(*map(self.crash, machines))

    async def stop(self, machine: Machine) -> None:
        process = machine.process
        with contextlib.suppress(Failure):
            await self._cluster.ask(machine, lambda node: node.hand_over())
        if machine.process is process:
            await self.crash(machine)

    async def pause(self, machine: Machine) -> None:
        loop = machine.process.loop
        if machine.up and loop.held is None:
            self._count("pauses", machine)
            clock_stops = self._random.random() < 0.5
            if clock_stops:
                self._cluster.wrong_clocks.add(machine.id)
            loop.pause(clock_stops)
            await self._a_while()
            loop.resume()

    async def run_ahead(self, machine: Machine) -> None:
        """Put one slice's versions far ahead of the others', as an outage under wrong clocks would."""

        async def put_forward(node: Node) -> None:
            for replica in [
                each for each in node.replicas if each.leadership and each.known_state.keeps_past
            ][:1]:
                self._count("slices_run_ahead", machine)
                lead_us = replica.known_state.version_at(now_us := replica.now_us()) - now_us
                ahead_us = self._random.choice([400_000, 5 * 10**6, 3600 * 10**6])
                replica.propose(SetLead(replica.descriptor.generation, lead_us + ahead_us))

        with contextlib.suppress(Failure):
            await self._ask(put_forward, machine)

    async def stampede(self, victim: Machine, spare_it: bool = False) -> None:
        """Have several nodes campaign at the same instant. Safety must not rest on their timers."""

        def campaign(machine: Machine) -> None:
            for replica in machine.node.replicas:
                if not replica.leadership:
                    replica.raft.campaign(pre=False)

        self._count("stampedes")
        for machine in self._cluster.running:
            if machine.node.ready and not (spare_it and machine is victim) and self._random.random() < 0.7:
                machine.process.loop.call_soon(campaign, machine)

    async def jump_clock(self, machine: Machine) -> None:
        self._count("clock_jumps", machine)
        skew_us = int(self._random.choice([0.5, 30, 3600]) * self._random.uniform(-1e6, 1e6))
        machine.process.skew_us = skew_us
        self._cluster.wrong_clocks.add(machine.id)

    # The network.

    async def partition(self, machine: Machine) -> None:
        addresses = self._addresses()
        others = self._random.sample(addresses, self._random.randint(0, len(addresses) // 2))
        side = [machine.address, *others]
        cuts = [(inside, outside) for inside in side for outside in addresses if outside not in side]
        back = [(outside, inside) for inside, outside in cuts]
        await self._cut(self._random.choice([cuts + back, cuts + back, cuts, back]))

    async def cut_links(self, _: Machine) -> None:
        await self._cut([pair for pair in self._pairs() if self._random.random() < 0.25])

    async def part_leaders(self, machine: Machine) -> None:
        """Cut the one link between it and a node that leads, so that every slice keeps its majority."""
        if others := [each.address for each in self._cluster.leaders if each is not machine]:
            self._count("leaders_parted", machine)
            other = self._random.choice(others)
            await self._cut([(machine.address, other), (other, machine.address)], eagerness=3)

    async def deafen(self, machine: Machine) -> None:
        """It hears the leader of one of its slices no more, or those of all."""
        leaders = [each.contact(each.raft.leader) for each in machine.node.replicas]
        cuts = [(peer.address, machine.address) for peer in leaders if peer and peer.id != machine.id]
        await self._cut(self._random.choice([cuts, cuts[:1]]))

    async def leave_behind(self, machine: Machine) -> None:
        """Cut it off while the others hold elections, which moves even a frozen slice's log on."""
        self._count("nodes_left_behind", machine)
        cut = asyncio.create_task(self._cut([pair for pair in self._pairs() if machine.address in pair]))
        for _ in range(3):
            await self.stampede(machine, spare_it=True)
            await asyncio.wait([cut], timeout=self._random.uniform(0.1, 0.7))
        await cut

    async def storm(self, _: Machine) -> None:
        self._count("storms")
        uniform = self._random.uniform
        delay_s = self._random.choice([0.01, 0.2, 2.0])
        self._cluster.network.weather = Weather(uniform(0, 0.2), uniform(0, 0.2), uniform(0, 0.4), delay_s)
        await self._a_while()
        self._cluster.network.weather = Weather()

    async def reset_links(self, machine: Machine) -> None:
        for pair in self._pairs():
            if machine.address in pair and self._random.random() < 0.6:
                self._cluster.network.reset(*pair)

    async def narrow_links(self, machine: Machine) -> None:
        pairs = [pair for pair in self._pairs() if machine.address in pair]
        if self._cluster.network.streams:
            self._count("narrow_links", machine)
            self._cluster.narrow_links.update(dict.fromkeys(pairs, self._random.choice([10e3, 50e3, 300e3])))
            await self._a_while()
            for pair in pairs:
                self._cluster.narrow_links.pop(pair, None)

    # Disks.

    async def slow_disk(self, machine: Machine) -> None:
        self._count("disk_troubles", machine)
        disk = machine.disk
        disk.flush_s, disk.full = self._random.choice([0.1, 0.2, 1.5]), self._random.random() < 0.2
        await self._a_while()
        disk.flush_s, disk.full = self._cluster.flush_s, False

    async def squeeze(self, machine: Machine) -> None:
        """Leave it so little room, by a quota or on its disk, that it soon has none."""
        self._count("squeezes", machine)
        disk, size = machine.disk, machine.disk.usage().used + self._random.choice([0, 3000, 30_000])
        if machine.up and self._random.random() < 0.5:
            self._cluster.restart(machine, quota_bytes=max(size, 1))
        else:
            disk.size = 3 * size // 2
        await self._a_while()
        disk.size = 1 << 40
        if machine.settings.quota_bytes and machine in self._cluster.machines:
            self._cluster.restart(machine, quota_bytes=None)

    async def rot(self, machine: Machine) -> None:
        """Damage a few rows, on at most two machines of the run, and only where another has the same keys.

        The log is damaged on the first alone, since two logs may be all that hold a committed entry.
        """
        random = self._random
        if machine not in self._rotten and len(self._rotten) == 2:
            machine = random.choice(self._rotten)
        node, disk = machine.node, machine.disk
        if node.store.lacks_checksums or not self._durability.may_lose(machine) or self._leaving:
            return
        if not node.ready or machine not in self._cluster.machines or (self._lost and self._rotten):
            return
        if machine not in self._rotten:
            self._cluster.counters["second_machines_damaged"] += len(self._rotten)
            self._rotten.append(machine)
            self._durability.damaged.append(machine.id)
        tables = ["items"] * 6 + ["answers", "mirror", "past", "changes"] * 3 + ["log"] * 3
        tables += [name for name in TABLES if "spare" not in name]
        for _ in range(random.choice([1, 1, 4])):
            table = random.choice([name for name in tables if name != "log" or machine is self._rotten[0]])
            if keys := [key for key in disk.tables[table] if (table, key) not in self._rotted]:
                self._count("rows_damaged", machine)
                self._cluster.counters["history_rows_damaged"] += table in ("history", "past", "changes")
                key = random.choice([key for key in keys if key in self._workload.keys] or keys)
                self._rotted |= {(table, key), (table, key + b"\0")}
                disk.damage(table, key, random)

    async def lose(self, machine: Machine) -> None:
        """Lose a node for good, provided that this is a minority of every slice, and start an empty one."""
        cluster = self._cluster
        if self._rotten not in ([], [machine]):
            return
        if machine not in cluster.machines or self._leaving or not self._durability.may_lose(machine):
            return
        self._count("wipes", machine)
        self._lost.append(machine.id)
        cluster.crash(machine, silently=self._random.random() < 0.4)
        cluster.remove(machine)
        self._durability.check()
        own = machine.settings
        cluster.add(self._random.choice([machine.address, None]), weight=own.weight, mirrors=own.mirrors)

    # Operators.

    async def join(self, _: Machine) -> None:
        for _count in range(self._random.choice([1, 1, 1, 3])):
            if len(self._cluster.machines) < MAX_NODES:
                self._count("joins")
                self._cluster.add()

    async def decommission(self, machine: Machine) -> None:
        """The release before cannot call a drain off, so its operators ask only for what can be done."""
        cluster = self._cluster
        if cluster.settings.protocol == PROTOCOL:
            await self.orders.race_to_leave(machine)
            return
        spare = len(cluster.storing) - len(self._leaving) - cluster.settings.replicas
        if spare < 1 or machine in self._leaving or machine not in cluster.machines or not machine.node.ready:
            return
        self._leaving.append(machine)
        await self._drain(machine.id, force=False)
        self._count("decommissions", machine)
        self._leaving.remove(machine)
        cluster.remove(machine)

    async def rename(self, machine: Machine, span: Span | None = None) -> None:
        """Make slices split, move and merge, as the balancer would. With `span`, split that."""
        keys = self.landmarks
        key = self._random.choice([key for key in keys if span and key in span] or keys)
        if machine.node.ready and machine.settings.weight:
            # In its own segment, a node of a small ring cuts a slice and keeps its replicas.
            segments = machine.node.membership.ring.me.position.segment, self._cluster.settings.replicas
            position = Position(self._random.choice([segments[0], self._random.randrange(segments[1])]), key)
            self._count("forced_renames", machine)
            with contextlib.suppress(Failure):
                await self._cluster.ask(machine, lambda node: node.membership.rename(position))

    async def change_zone(self, machine: Machine) -> None:
        if machine.up:
            self._count("zones_changed", machine)
            self._cluster.restart(machine, zone=self._random.choice(self._cluster.zones))

    async def change_mirrors(self, machine: Machine) -> None:
        if machine.up:
            self._count("mirrors_changed", machine)
            self._cluster.restart(machine, mirrors=self._random.choice([(), *MIRRORS]))

    async def change_release(self, machine: Machine) -> None:
        """Upgrade the node, or now and then take it back, if the old release would open its directory."""
        if machine.up and machine.settings.protocol == PREVIOUS_PROTOCOL:
            self._count("upgrades", machine)
            self._cluster.restart(machine, protocol=PROTOCOL)
        elif machine.up and machine.disk.format == PREVIOUS_FORMAT and self._random.random() < 0.3:
            self._count("rollbacks", machine)
            self._cluster.restart(machine, protocol=PREVIOUS_PROTOCOL)

    async def verify(self) -> None:
        """If anything was damaged, have the cluster find and mend what no read has met yet."""
        if self._rotted:
            await mend_all(self._cluster, "after the faults")
            self._durability.damaged.clear()

    def finish_upgrade(self) -> None:
        self._cluster.settings = replace(self._cluster.settings, protocol=PROTOCOL)
        for machine in self._cluster.machines:
            if machine.settings.protocol == PREVIOUS_PROTOCOL:
                self._cluster.restart(machine, protocol=PROTOCOL)

    def correct_join_lists(self) -> None:
        """A new node waits for an operator if every member that it was told of has left that address."""
        machines = self._cluster.machines
        members = {machine.address for machine in machines if machine.node.membership.is_member}
        for machine in machines:
            if not machine.node.membership.identity and members.isdisjoint(machine.node.settings.join):
                self._count("join_lists_corrected")
                self._cluster.restart(machine)

    async def write_off_the_lost(self) -> None:
        """A lost voter with no node to take its place, and none at its address, waits for an operator."""
        machines = self._cluster.machines
        voters = [voter for each in machines for r in each.node.replicas for voter in r.descriptor.voters]
        orphans = [
            voter for voter in voters if voter.id in self._lost and voter.address not in self._addresses()
        ]
        if len(self._cluster.storing) < self._cluster.settings.replicas:
            for node_id in dict.fromkeys(orphan.id for orphan in orphans):
                self._count("forced_decommissions")
                await self._drain(node_id, force=True)

    async def _drain(self, node_id: str, force: bool) -> None:
        cluster = self._cluster
        give_up_at = cluster.clock.now + 300
        while cluster.clock.now < give_up_at:
            with contextlib.suppress(Failure):
                via = self._random.choice(cluster.machines)
                if (await cluster.ask(via, lambda node: node.decommissioning.drain(node_id, force)))["done"]:
                    return
            await asyncio.sleep(1)
        raise Violation(f"node {node_id} was not decommissioned in time: {await cluster.view()}")

    async def _cut(self, cuts: list[tuple[str, str]], eagerness: int = 1) -> None:
        self._count("partitions")
        log.info("cut: %s", ", ".join(f"{source} to {target}" for source, target in cuts))
        self._cluster.network.cuts.update(cuts)
        await self._a_while(eagerness)
        self._cluster.network.cuts.difference_update(cuts)

    async def _a_while(self, eagerness: int = 1) -> None:
        """With `eagerness`, it is so many times as likely to last."""
        if self._random.random() < eagerness * self._lasting_share:
            self._count("lasting_faults")
            await asyncio.sleep(self._random.uniform(17, 25))
        else:
            await asyncio.sleep(self._random.choice([0.05, 0.5, 2, 2, 4]) * self._random.uniform(0.5, 1.5))

    def _addresses(self) -> list[str]:
        return [machine.address for machine in self._cluster.machines]

    def _pairs(self) -> list[tuple[str, str]]:
        return [(one, other) for one in self._addresses() for other in self._addresses() if one != other]

    def _count(self, name: str, machine: Machine | None = None) -> None:
        self._cluster.counters[name] += 1
        log.info("fault: %s%s", name.replace("_", " "), f", at {machine.address}" if machine else "")
