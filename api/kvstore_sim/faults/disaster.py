"""The loss of a majority for good, and an operator who recovers from it, not always with the right orders."""

from __future__ import annotations

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from kvstore.admin.recovery import Order
from kvstore.keys import EVERYTHING, Span
from kvstore.node import Node
from kvstore.operations import Failure, Item, Put, Scan, Time, item_of, view_at
from kvstore.slices.commands import Merge, SetMembers
from kvstore.slices.descriptor import Descriptor, lacks_majority
from kvstore_sim.checkers.mirrors import wait_for_mirrors
from kvstore_sim.faults.faults import Faults
from kvstore_sim.faults.moments import Moment, report_moments
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.workload import FIXED_KEYS
from kvstore_sim.world.cluster import Machine

_ORDER_TAKES_S = 8.0
_ROUNDS_OF_ORDERS = 4
_RENAMES = 8
_HOUR_US = 3600 * 10**6


async def _get_at(key: bytes, version: int, node: Node) -> Item | None:
    return await node.database.get(key, view=view_at(version))


@dataclass(eq=False)
class Disaster(Actor):
    """Starts on a settled ring. Whatever a surviving member of a key's slice holds must come back."""

    _faults: Faults

    async def run(self) -> None:
        cluster, random = self._cluster, self._random
        if len(cluster.storing) < 2:
            return
        cluster.counters["disasters"] += 1
        if random.random() < 0.6:  # The slices' time is then ahead of the wall clocks, for good.
            for machine in cluster.machines:
                machine.process.skew_us -= _HOUR_US
            await asyncio.sleep(2)
        luck = random.random()
        if luck < 0.7:
            await self._unsettle()
        caught = await self._stop_one_in_a_change() if luck > 0.4 and len(cluster.storing) > 2 else None
        if not caught and random.random() < 0.6:
            caught = await self._stop_one_in_a_copy()
        seen = await self._read_at_now()
        self._durability.promised = False
        members = [machine for machine in cluster.storing if machine.node.membership.identity]
        laggard, key = caught or (None, b"")
        others = [machine for machine in members if machine is not laggard]
        if laggard and random.random() < 0.7:
            lost = [machine for machine in others if self._durability.newest(key).has_member(machine.id)]
        else:
            lost = random.sample(others, random.randint((len(members) + 1) // 2, len(members) - 1))
        lost += [machine for machine in cluster.storing if machine not in members]
        lost_ids = tuple(machine.id for machine in lost)
        for machine in lost:
            cluster.remove(machine)
        for machine in cluster.machines:
            machine.disk.flush_s = cluster.flush_s
            # One that runs on can tell the laggard of the routes that it has heard.
            if machine is laggard or not (laggard and machine.up):
                cluster.restart(machine)
        if laggard:
            expected = self._what_is_left() + self._outdated_last_copies(laggard, lost_ids)
            if random.random() < 0.5:  # Otherwise it runs without an order at first.
                await self._give(laggard, Order(lost_ids))
            await asyncio.sleep(_ORDER_TAKES_S)
        else:
            await asyncio.sleep(2)
            expected = self._what_is_left()
        await self._recover(lost_ids)
        for _ in range(cluster.settings.replicas - len(cluster.storing)):  # As the manual says.
            cluster.add()
        await cluster.settle()
        found = await self._scan()
        # A survivor's log may have held a delete that it had not applied yet.
        expected = [item for item in expected if not self._durability.is_deleted(item.key)]
        if missing := [item.key for item in expected if found.get(item.key, 0) < item.version]:
            raise Violation(f"recovery lost {missing}, of which a copy was left")
        await self._check_undone(seen)
        await self._check_writes(found)
        await asyncio.sleep(8)  # For a mirror to hear that what it has seen is undone.
        await wait_for_mirrors(cluster)

    async def _read_at_now(self) -> list[tuple[bytes, int, Item | None]]:
        """Some keys, each with a version at which it was read, and what it was then."""
        seen = []

        async def read(key: bytes, node: Node) -> None:
            version = await node.database.version_at(Span(key, key + b"\0"), Time())
            seen.append((key, version, await _get_at(key, version, node)))

        for key in (b"a", FIXED_KEYS[3], b"z"):
            with suppress(Failure):
                await self._cluster.ask(self._random.choice(self._cluster.machines), partial(read, key), 0.3)
        return list(seen)

    async def _check_undone(self, seen: list[tuple[bytes, int, Item | None]]) -> None:
        """Every node reads those versions as before, or says that they are lost."""
        for machine in self._cluster.running:
            for key, version, before in seen:
                try:
                    item = await self._cluster.ask(machine, partial(_get_at, key, version))
                except Failure as failure:
                    self._cluster.counters[f"reads_of_before_a_disaster_{failure.code}"] += 1
                    continue
                if (item and item.version) != (before and before.version):
                    raise Violation(f"{key!r} at {version} was {before}, and after a recovery it is {item}")

    async def _check_writes(self, found: dict[bytes, int]) -> None:
        """A transaction across the recovered ring applies whole, and raises every version."""
        cluster, keys = self._cluster, self._random.sample(sorted(found), min(len(found), 40))
        puts = [Put(key, b"after the disaster") for key in (b"0", *keys)]
        for _ in range(10):
            with suppress(Failure):
                await cluster.ask(cluster.machines[0], lambda node: node.database.transact(puts, b"after"))
                break
        else:
            raise Violation("a recovered ring takes no transaction")
        now = await self._scan()
        if back := [key for key in keys if now.get(key, 0) <= found[key]]:
            raise Violation(f"after a recovery, a transaction did not raise the versions of {back}")

    async def _stop_one_in_a_copy(self) -> tuple[Machine, bytes] | None:
        """Stop a node that has a part of a copy. Returns it, and the first key of that slice."""
        cluster, machine = self._cluster, self._cluster.add()
        machine.process.skew_us, machine.disk.flush_s = cluster.machines[0].process.skew_us, 0.05
        for _ in range(2000):
            await asyncio.sleep(0.005)
            for replica in machine.node.replicas:
                if (copy := replica.known_state.copy) and copy.stored > 1:
                    cluster.counters["disasters_in_a_copy"] += 1
                    cluster.crash(machine)
                    return machine, replica.descriptor.span.start
        return None

    async def _unsettle(self) -> None:
        """Leave nodes behind while slices change, so that the survivors know different things."""
        cluster, random = self._cluster, self._random
        cluster.counters["disasters_on_an_unsettled_ring"] += 1
        for _ in range(random.randint(2, 8)):
            machine, luck = random.choice(cluster.machines), random.random()
            if luck < 0.25:
                cluster.crash(machine)
            elif luck < 0.35:
                machine.disk.flush_s = 0.2
            elif luck < 0.45:
                cluster.add()
            elif machine.up:
                await self._faults.rename(machine)
            await self._write_through(random.choice(cluster.machines))
            await asyncio.sleep(random.choice([0.05, 0.5, 2.5]))

    async def _stop_one_in_a_change(self) -> tuple[Machine, bytes] | None:
        """Stop a follower that has logged a merge or its own removal, and let the others go on without it.

        Returns it, and the first key of that slice.
        """
        cluster, random, loop = self._cluster, self._random, asyncio.get_running_loop()
        aims = random.choice([[Moment.MEMBERS_LOGGED], [Moment.MEMBERS_LOGGED, Moment.MERGE_LOGGED]])
        delay_s = random.choice([0, 1.5 * cluster.flush_s])
        caught: list[tuple[Machine, bytes]] = []

        def strike(moment: Moment, machine: Machine, descriptor: Descriptor) -> None:
            replica = machine.node.replicas.get(descriptor.id)
            if moment not in aims or replica is None or replica.leadership:
                return
            change = replica.log.entry(replica.log.last.index).command
            staying = change.voters + change.learners if isinstance(change, SetMembers) else ()
            if isinstance(change, Merge) or (staying and all(peer.id != machine.id for peer in staying)):
                aims.clear()
                caught.append((machine, descriptor.span.start))
                loop.call_later(delay_s, cluster.crash, machine)

        for machine in cluster.running:
            report_moments(machine, strike)
        for _ in range(_RENAMES):
            if cluster.running and not caught:
                await self._faults.rename(random.choice(cluster.running))
                await asyncio.sleep(1)
        aims.clear()
        if not caught:
            return None
        cluster.counters["disasters_in_a_change"] += 1
        await asyncio.sleep(delay_s + random.choice([0.1, 1.0]))
        for machine in cluster.running:
            await self._write_through(machine)
        return caught[0]

    def _outdated_last_copies(self, machine: Machine, lost: tuple[str, ...]) -> list[Item]:
        """The items of its replicas that missed a change, where no later majority or whole copy is left."""
        whole = [each.descriptor for m in self._cluster.machines for each in m.node.replicas if each.whole]
        items: list[Item] = []
        for replica in machine.node.replicas:
            later = self._durability.successors(replica.descriptor)
            gone = all(lacks_majority(each.voters, lost) and each not in whole for each in later)
            if later and gone and replica.whole and machine.id in replica.raft.voters:
                self._cluster.counters["outdated_last_copies"] += 1
                rows = machine.node.contents.items.table.walk(replica.descriptor.span)
                items += (item_of(*row) for row in rows)
        return [item for item in items if not item.expires_us]

    async def _write_through(self, machine: Machine) -> None:
        puts = [Put(key, b"before the disaster") for key in (b"a", *FIXED_KEYS[::3], b"z")]
        with suppress(Failure):
            await self._cluster.ask(machine, lambda node: node.database.batch(puts), timeout_s=0.5)

    def _what_is_left(self) -> list[Item]:
        """The items of the last generation's whole replicas. A learner's count only if no voter has one."""
        of_voters: list[Item] = []
        of_learners: list[Item] = []
        about_to_catch_up = set()
        for machine in self._cluster.machines:
            for replica in machine.node.replicas:
                held = replica.descriptor
                rows = machine.node.contents.items.table.walk(held.span) if replica.whole else ()
                items = [item_of(*row) for row in rows if self._durability.newest(row[0]) == held]
                (of_voters if machine.id in replica.raft.voters else of_learners).extend(items)
                newest = self._durability.newest(held.span.start)
                if replica.whole and machine.id in replica.raft.voters and replica.log.has(newest.made_by):
                    about_to_catch_up.add(held.id)
        voted = {self._durability.newest(item.key).id for item in of_voters} | about_to_catch_up
        items = of_voters + [
            item for item in of_learners if self._durability.newest(item.key).id not in voted
        ]
        return [item for item in items if not item.expires_us]

    async def _recover(self, lost: tuple[str, ...]) -> None:
        cluster, random = self._cluster, self._random
        # A slip of the hand, on the first survivor. Another may be stopped just then.
        bounds = sorted(random.sample([b"", b"a01", b"m", b"m15", b"z", b"z01"], 2))
        stopped = random.choice([None, *cluster.storing[1:]])
        known = [peer.id for machine in cluster.machines for peer in machine.node.membership.remembered()]
        known += [peer.id for m in cluster.machines for r in m.node.replicas for peer in r.descriptor.members]
        present = [machine.id for machine in cluster.machines]
        # A node's log asks for those that left before the disaster, too.
        gone = tuple(node_id for node_id in dict.fromkeys([*lost, *known]) if node_id not in present)
        if stopped:
            cluster.crash(stopped)
        slip = Span(bounds[0], random.choice([bounds[1], None]))
        await self._give(cluster.storing[0], Order(lost, (slip,)))
        await asyncio.sleep(_ORDER_TAKES_S)
        if stopped:
            cluster.restart(stopped)
        for machine in cluster.machines:
            await self._give(machine, Order(gone))
        await asyncio.sleep(_ORDER_TAKES_S)

        for _ in range(_ROUNDS_OF_ORDERS):
            if not (orders := self._ranges_to_refound()):
                return
            for machine, span in orders:
                await self._give(machine, Order(gone, (span,)))
                await asyncio.sleep(_ORDER_TAKES_S)

    def _ranges_to_refound(self) -> list[tuple[Machine, Span]]:
        """Those without a leader, each on a node that has a replica of it; else those that nobody holds."""
        machines = self._cluster.storing
        held = [(machine, replica) for machine in machines for replica in machine.node.replicas]
        stuck = [(machine, each.descriptor.span) for machine, each in held if each.leaderless_ticks > 30]
        self._random.shuffle(stuck)
        gaps = EVERYTHING.without(replica.descriptor.span for _, replica in held)
        return stuck + [(self._random.choice(machines), gap) for gap in gaps]

    async def _give(self, machine: Machine, order: Order) -> None:
        """As the command does, but unchecked, since the running node must refuse a bad order too."""
        await self._cluster.ask(machine, lambda node: node.recovery.store(order))
        self._cluster.restart(machine)

    async def _scan(self) -> dict[bytes, int]:
        scan = Scan(EVERYTHING, 10_000, 1 << 30)
        try:
            page = await self._cluster.ask(self._cluster.machines[0], lambda node: node.database.scan(scan))
        except Failure as failure:
            raise Violation(f"a recovered ring cannot be scanned: {failure}") from failure
        return {key: item_of(key, record).version for key, record in page.rows}
