"""Several faults that are lined up on purpose, for states that even the nemesis's ambushes seldom reach.

Each starts on a settled ring, and the seed picks its victims and its timing. The witness and the durability
check judge it, as they do the rest of the run.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from random import Random

from msgspec.structs import replace

from kvstore import gates
from kvstore.client.errors import Error
from kvstore.keys import MAX_VALUE_BYTES
from kvstore.operations import Failure, Get, Item, Put
from kvstore.ring.position import Position
from kvstore.slices.replica import Replica
from kvstore_sim.faults.faults import mend_all
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.sdk import SimulatedClient
from kvstore_sim.world.cluster import Machine

#: No other key of a run begins so. The traps cut the slice that holds it.
_STEM = b"t"

TRAPS = (
    "split_with_two_laggards",
    "merge_with_a_laggard",
    "roll_back_a_voter",
    "lose_a_row",
    "damage_widely",
    "sleep_over_a_write",
    "expire_under_wrong_clocks",
)


def _has_split(machine: Machine, key: bytes) -> bool:
    right = machine.node.replicas.at(key)
    return bool(right and right.descriptor.span.start == key)


def _is_whole(machine: Machine, key: bytes) -> bool:
    replica = machine.node.replicas.at(key)
    return bool(replica and replica.whole)


def _begin_to_overwrite(frozen: Replica) -> None:
    """Release 0.1 could do this to a frozen replica, so a directory may still hold such a one."""
    if not frozen.ended:
        frozen.install(replace(frozen.known_state, whole=False))


class Traps(Actor):
    """Each method but the first is one trap. It is given the voters of one slice, in a random order."""

    async def run(self, name: str) -> None:
        cluster = self._cluster
        voters = [machine for machine in cluster.machines if machine.node.replicas.at(_STEM)]
        self._random.shuffle(voters)
        if name == "sleep_over_a_write":
            fits = len(cluster.machines) >= 2 and cluster.settings.memory_s <= 10
        else:
            fits = len(voters) >= 3
        await (getattr(self, name) if fits else self.expire_under_wrong_clocks)(voters)

    async def split_with_two_laggards(self, voters: list[Machine]) -> None:
        """One voter needs a copy, another misses that the split is committed, and the left half moves on."""
        cluster, random = self._cluster, self._random
        minority = (len(voters) - 1) // 2
        behind, mover = voters[:minority], voters[-1]
        for machine in behind:
            cluster.crash(machine)
        await asyncio.sleep(2)
        puts = [Put(b"%b9%03d" % (_STEM, n), b"") for n in range(100 * cluster.settings.chunk_rows)]
        with suppress(Failure):
            await cluster.ask(mover, lambda node: node.database.batch(puts))
        await asyncio.sleep(cluster.settings.replace_after_s)
        await self._split_at(mover, _STEM + b"5")
        await self._wait_for(lambda: any(_has_split(machine, _STEM + b"5") for machine in voters[minority:]))
        unaware = min(voters[minority:], key=lambda machine: _has_split(machine, _STEM + b"5"))
        cluster.counters["traps_at_a_split"] += 1
        cluster.crash(unaware)
        for machine in behind:
            machine.disk.flush_s = 0.1
            cluster.restart(machine)
        await asyncio.sleep(cluster.settings.replace_after_s)
        await self._wait_for(lambda: all(_is_whole(machine, _STEM) for machine in behind))
        if random.random() < 0.3:
            cluster.add()
        else:
            await self._split_at(random.choice([machine for machine in voters if machine.up]), _STEM + b"2")
        await asyncio.sleep(random.uniform(3, 6))
        cluster.restart(unaware)
        await asyncio.sleep(3)
        for machine in behind:
            machine.disk.flush_s = cluster.flush_s

    async def merge_with_a_laggard(self, voters: list[Machine]) -> None:
        """A voter is left behind just as it freezes, or just as the others merge."""
        for _ in range(3):
            if (mover := voters[0]).node.replicas.at(_STEM):
                await self._merge_once(mover)
                await self._cluster.settle()

    async def _merge_once(self, mover: Machine) -> None:
        cluster, random = self._cluster, self._random
        position = mover.node.membership.ring.me.position
        await self._split_at(mover, _STEM + b"5")
        await cluster.settle()
        keys = _STEM, _STEM + b"5"
        halves = [(m, r) for m in cluster.machines for key in keys if (r := m.node.replicas.at(key))]
        leaders = [machine for machine, replica in halves if replica.leadership]
        laggard = random.choice([machine for machine, _ in halves if machine not in leaders])
        await self._rename(mover, position)
        if not await self._wait_for(lambda: any(each.descriptor.frozen for each in laggard.node.replicas)):
            return
        cluster.counters["traps_at_a_merge"] += 1
        right = next(each for each in laggard.node.replicas if each.descriptor.frozen)
        if random.random() < 0.35:
            with self._cut_off(laggard):
                await self._outrun(laggard, right)
            return
        # It reports its freeze, and hears no more.
        while not right.ended and right.raft.stored_generation < right.raft.generation:
            await asyncio.sleep(0.0005)
        await asyncio.sleep(1.5 * cluster.network.latency_s(laggard.address, mover.address))
        with self._cut_off(laggard):
            await asyncio.sleep(random.choice([1.0, 3.0]))
            await self._after_a_missed_merge(laggard, right)

    async def _after_a_missed_merge(self, laggard: Machine, frozen: Replica) -> None:
        """News of the merge comes before its entry. Then the frozen half is spoilt, or the log moves on."""
        cluster, key = self._cluster, frozen.descriptor.span.start
        for machine in cluster.running:
            if (merged := machine.node.replicas.at(key)) and merged.leadership and merged.id != frozen.id:
                laggard.process.host.soon(laggard.node.routes.learn, merged.route)
                if self._random.random() < 0.4:
                    laggard.process.host.soon(_begin_to_overwrite, frozen)
                    return
                for _ in range(40):
                    await cluster.try_write(machine, Put(_STEM + b"6", bytes(80)))
                    await asyncio.sleep(0.05)
                return

    async def _outrun(self, laggard: Machine, frozen: Replica) -> None:
        """Hold elections until they have moved the log past `laggard`. Each puts the thaw off, too."""
        cluster = self._cluster
        others = [
            (m, r) for m in cluster.running if m is not laggard and (r := m.node.replicas.get(frozen.id))
        ]
        for _ in range(12):
            machine, replica = self._random.choice(others)
            if not (replica.ended or replica.leadership):
                machine.process.host.soon(replica.raft.campaign, False)
            await asyncio.sleep(0.3)
            if all(each.log.base.index > frozen.log.last.index for _, each in others):
                break

    async def sleep_over_a_write(self, voters: list[Machine]) -> None:
        """A node sleeps on the SDK's put until its answer is forgotten. Its peers may restart meanwhile."""
        cluster, random = self._cluster, self._random
        settings, key = cluster.settings, _STEM + b"0"
        sdk = SimulatedClient(cluster, Random(random.getrandbits(64)), 0.8 * settings.memory_s)
        with suppress(Error):
            await sdk.put(key, b"first")
            await asyncio.sleep(1)
            sleeper = next((m for m in voters if (r := m.node.replicas.at(key)) and r.leadership), voters[0])
            loop, others = sleeper.process.loop, [m for m in cluster.machines if m is not sleeper]
            loop.pause(clock_stops=random.random() < 0.5)
            try:
                await sdk.put(key, b"old")
                await sdk.put(key, b"new")
                for machine in others if random.random() < 0.5 else []:
                    cluster.restart(machine)
                await asyncio.sleep(1.5 * (settings.memory_s + settings.write_lifetime_s) + 3)
            finally:
                loop.resume()
            cluster.counters["traps_at_a_long_pause"] += 1
            await asyncio.sleep(settings.request_timeout_s + 3)
            if (item := await sdk.get(key)) is None or item.value != b"new":
                raise Violation(f"after {sleeper.address} woke, {key!r} went back to {item}")

    async def roll_back_a_voter(self, voters: list[Machine]) -> None:
        """A bare majority has a write, and one of them goes back to an image. Then the others fall silent."""
        cluster, random, key = self._cluster, self._random, _STEM + b"1"
        minority = (len(voters) - 1) // 2
        behind, victim, rest = voters[:minority], voters[minority], voters[minority + 1 :]
        image = victim.disk.image()
        if random.random() < 0.5:
            await self._split_at(rest[0], _STEM)
            await asyncio.sleep(random.uniform(0, 3))
        with ExitStack() as cuts, suppress(Failure):
            for machine in behind:
                cuts.enter_context(self._cut_off(machine))
            await cluster.write(rest[0], Put(key, b"acknowledged"))
            self._durability.paused = True
            cluster.crash(victim)
            victim.disk.restore(image)
            cluster.restart(victim)
            noticed = cluster.counters["rollbacks_noticed"]
            for _ in range(50):  # Only a peer that can still be reached can tell it.
                if cluster.counters["rollbacks_noticed"] == noticed:
                    await asyncio.sleep(0.1)
            cuts.close()
            for machine in rest:
                cuts.enter_context(self._cut_off(machine))
            cluster.counters["traps_at_a_rollback"] += 1
            await asyncio.sleep(3)
            if await cluster.ask(victim, lambda node: node.database.get(key)) is None:
                raise Violation(f"after {victim.address} was rolled back, {key!r} was gone")
        await cluster.settle()
        self._durability.paused = False

    async def lose_a_row(self, voters: list[Machine]) -> None:
        """A disk loses a write, unseen by checksums. Copies follow, and are at first spoilt in transit."""
        cluster, key, spoilt = self._cluster, _STEM + b"3", list[bytes]()

        def spoil(frame: bytes) -> bytes:
            if b"Parcel" in frame and b"<sound>" in frame and len(spoilt) < 2:
                spoilt.append(frame)
                return frame.replace(b"<sound>", b"<wrong>")
            return frame

        async def put(value: bytes) -> None:
            await cluster.try_write(voters[0], Put(key, value))
            await asyncio.sleep(cluster.settings.defer_s + 1)

        # Rows of an older release are not in the tally's digests yet.
        await mend_all(cluster, "before the loss")
        await put(b"<older>")
        older = {machine: machine.disk.tables["items"].get(key) for machine in voters}
        await put(b"<sound>")
        self._durability.paused, cluster.network.spoil = True, spoil
        holders = [(replica, m) for m in cluster.machines if (replica := m.node.replicas.at(key))]
        leaders = [machine for replica, machine in holders if replica.leadership]
        sequel = self._random.choice(["", "move", "catch up"])
        victim = self._random.choice([*leaders, voters[0]])
        other = self._random.choice([m for _, m in holders if m is not victim])
        rows = victim.disk.tables["items"]
        if sequel == "catch up":
            cluster.crash(other)
            await asyncio.sleep(0.5)
            await self._outgrow_the_log(victim)
        others = victim.disk.tables[self._random.choice(["past", "changes", "answers"])]
        if others and victim.disk.format >= gates.DIGESTS and self._random.random() < 0.5:
            others.popitem(self._random.randrange(len(others)))
            cluster.counters["rows_lost_beside_the_items"] += 1
        else:
            cluster.counters["rows_lost"] += rows.pop(key, None) is not None
            if (row := older.get(victim)) and self._random.random() < 0.5:
                rows[key] = row
        if sequel == "catch up":
            cluster.restart(other)
            await asyncio.sleep(3)
        elif sequel and len(holders) == cluster.settings.replicas:
            await self._replace(other)
        await mend_all(cluster, "after the loss")
        await cluster.settle()
        self._durability.paused, cluster.network.spoil = False, None

    async def damage_widely(self, voters: list[Machine]) -> None:
        """More neighbouring values than fit in one message are damaged on one node. They stay writable."""
        cluster, keys = self._cluster, [b"%b7%d" % (_STEM, number) for number in range(5)]
        cluster.bytes_per_s = math.inf
        with suppress(Failure):
            for key in keys:
                await cluster.write(voters[0], Put(key, bytes(MAX_VALUE_BYTES)))
        await cluster.come_to_rest()
        await cluster.settle()
        await asyncio.sleep(cluster.settings.defer_s + 1)
        victim = self._random.choice([each for each in cluster.machines if each.node.replicas.at(keys[0])])
        self._durability.damaged.append(victim.id)
        for key in filter(victim.disk.tables["items"].__contains__, keys):
            victim.disk.damage("items", key, self._random)
        cluster.counters["traps_of_wide_damage"] += 1
        for _ in range(10):
            if await cluster.try_write(victim, Put(keys[0], b"")):
                break
        else:
            raise Violation(f"{keys[0]!r} cannot be written, though only {victim.address} is damaged")
        await mend_all(cluster, "after the wide damage")

    async def _outgrow_the_log(self, machine: Machine) -> None:
        for number in range(12):
            await self._cluster.try_write(machine, Put(b"%b4%02d" % (_STEM, number), bytes(200)))
        await asyncio.sleep(self._cluster.settings.defer_s + 0.3)

    async def expire_under_wrong_clocks(self, voters: list[Machine]) -> None:
        """A minority's clocks jump, or all do, while slices change and a node restarts. A `ttl` is kept."""
        cluster, random = self._cluster, self._random
        keys, ttl_s = [b"a" + _STEM, _STEM, b"z" + _STEM], random.uniform(8, 12)
        await asyncio.sleep(1.5)  # For every replica to have heard the time.
        began_at, puts = cluster.clock.now, [Put(key, b"", ttl_us=int(ttl_s * 1e6)) for key in keys]
        with suppress(Failure):
            results = await cluster.ask(voters[0], lambda node: node.database.batch(puts))
            if any(isinstance(result, Failure) for result in results):
                return
            put_s, jump_us = cluster.clock.now - began_at, random.choice([-1, 1]) * 8 * 3600 * 10**6
            for machine in random.choice([cluster.machines, voters[: (len(voters) - 1) // 2]]):
                machine.process.skew_us += jump_us
            await self._split_at(random.choice(voters), _STEM + b"5")
            await asyncio.sleep(3)
            cluster.restart(random.choice(voters))
            for wait_s, alive in ((ttl_s - 1, True), (ttl_s + put_s + 1, False)):
                await asyncio.sleep(began_at + wait_s - cluster.clock.now)
                found = await cluster.ask(voters[0], lambda node: node.database.batch([*map(Get, keys)]))
                late = cluster.clock.now > began_at + ttl_s - 0.5
                if any(each is None and not late if alive else isinstance(each, Item) for each in found):
                    raise Violation(
                        f"{wait_s:.1f} s after puts with a ttl of {ttl_s:.1f} s, gets gave {found}"
                    )
            cluster.counters["traps_under_wrong_clocks"] += 1

    @contextmanager
    def _cut_off(self, machine: Machine) -> Iterator[None]:
        cuts = {(machine.address, other.address) for other in self._cluster.machines}
        cuts |= {(other, one) for one, other in cuts}
        self._cluster.network.cuts |= cuts
        yield
        self._cluster.network.cuts -= cuts

    async def _replace(self, old: Machine) -> None:
        cluster = self._cluster
        cluster.add(zone=old.settings.zone)
        await asyncio.sleep(1)
        for _ in range(240):
            with suppress(Failure):
                if (await cluster.ask(old, lambda node: node.decommissioning.drain(old.id, False)))["done"]:
                    return cluster.remove(old)
            await asyncio.sleep(0.5)
        raise Violation(f"{old.address} was not drained in two minutes")

    async def _split_at(self, machine: Machine, key: bytes) -> None:
        await asyncio.sleep(0.1)  # For a node that has just started to take up its ring.
        if machine.node.membership.is_member:
            await self._rename(machine, Position(machine.node.membership.ring.me.position.segment, key))

    async def _rename(self, machine: Machine, position: Position) -> None:
        with suppress(Failure):
            await self._cluster.ask(machine, lambda node: node.membership.rename(position))

    async def _wait_for(self, condition: Callable[[], bool]) -> bool:
        """Returns within the step in which some node's slices change so that `condition` holds."""
        if condition():
            return True
        met: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        def look(_: object) -> None:
            if not met.done() and condition():
                met.set_result(None)

        listeners = [machine.node.observers.reshaped for machine in self._cluster.running]
        for each in listeners:
            each.append(look)
        await asyncio.wait([met], timeout=8)
        for each in listeners:
            each.remove(look)
        return met.done()
