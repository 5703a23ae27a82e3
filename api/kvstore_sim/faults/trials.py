"""Lasting conditions that a settled ring must bear, each with what clients may expect of it meanwhile.

Among faults that come and go, almost any request may fail, so those cannot show that a ring is useless.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from kvstore.node import Node
from kvstore.operations import Failure, Put
from kvstore.steady import BACKLOG_S
from kvstore.store.table import Table
from kvstore_sim.checkers.zones import check_zones
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.world.cluster import Machine, T

#: How long a ring has to notice a slow disk, and how long a request may take from then on.
ADAPTS_WITHIN_S = 10.0
PROMPT_S = 1.0
#: A copy's time, in multiples of what it would take undisturbed.
_SLOW_COPY_RATE = 2000
_COPY_ALLOWANCE = 6
#: Transactions a second. On the slowest rings that is about as many as can take turns on one key.
_BUSY_RATE = 4.0

TRIALS = "all_disks_slow", "one_disk_slow", "interrupted_copy", "all_links_narrow", "zone_away", "busy_keys"


class _Reshaped(Exception):
    """A slice changed meanwhile, which rightly takes more than one commit. The trial proves nothing."""


@dataclass(eq=False)
class Trials(Actor):
    """Each method is one trial, and leaves the ring to settle again."""

    _keys: list[bytes]
    _written = 0
    _reshapes = 0

    async def run(self, name: str) -> None:
        cluster, trial = self._cluster, getattr(self, name)
        await asyncio.sleep(BACKLOG_S + 0.5)  # Until then, a node that has just woken may refuse writes.
        self._reshapes = self._count_reshapes()
        try:
            await trial()
        except _Reshaped:
            cluster.counters["trials_cut_short"] += 1
        cluster.narrow_links.clear()
        for machine in cluster.machines:
            machine.disk.flush_s, machine.disk.steady = cluster.flush_s, False

    async def all_disks_slow(self) -> None:
        """A write waits for the flush under way and then for its own, and both fit in the timeout."""
        cluster = self._cluster
        flush_s = cluster.settings.request_timeout_s * self._random.uniform(0.15, 0.35)
        for machine in cluster.machines:
            machine.disk.flush_s, machine.disk.steady = flush_s, True
        for _ in range(3):
            await self._write_once_and_read(b"", f"flushes take {flush_s:.1f} s")
        cluster.counters["trials_of_slow_disks"] += 1

    async def all_links_narrow(self) -> None:
        """A value crosses a link to a former leader at worst, one to the leader, and one to each follower."""
        cluster, value = self._cluster, bytes(400_000)
        if not cluster.network.streams or any(machine.settings.mirrors for machine in cluster.machines):
            return  # Only streams have a speed, and a mirror would fetch the value over the same link.
        crossing_s = cluster.settings.request_timeout_s * self._random.uniform(0.15, 0.27)
        pairs = [(one.address, other.address) for one in cluster.machines for other in cluster.machines]
        cluster.narrow_links.update(dict.fromkeys(pairs, len(value) / crossing_s))
        await self._write_once_and_read(value, f"a value crosses a link in {crossing_s:.1f} s")
        cluster.counters["trials_of_narrow_links"] += 1

    async def one_disk_slow(self) -> None:
        cluster, random = self._cluster, self._random
        if min(len(cluster.storing), cluster.settings.replicas) < 3:
            return
        slow = random.choice(cluster.leaders)
        slow.disk.flush_s, slow.disk.steady = random.uniform(0.6, 2.8), True
        if random.random() < 0.5:
            cluster.restart(slow)
        await self._write_for(ADAPTS_WITHIN_S)
        circumstance = f"only {slow.address} is slow, with flushes of {slow.disk.flush_s:.1f} s"
        for _ in range(12):
            began_at = cluster.clock.now
            await self._write_once_and_read(b"", circumstance)
            if (took_s := cluster.clock.now - began_at) > PROMPT_S:
                self._object(f"a put and a get took {took_s:.1f} s, though {circumstance}")
            await asyncio.sleep(random.choice([0.1, 3.0]))
        cluster.counters["trials_of_one_slow_disk"] += 1

    async def zone_away(self) -> None:
        """The others serve meanwhile and make up for it, and the next settling gives it its copies back."""
        cluster, zone = self._cluster, self._random.choice(self._cluster.storing).settings.zone
        away = [machine for machine in cluster.machines if machine.settings.zone == zone]
        ids, copies = {machine.id for machine in away}, cluster.settings.replicas
        voters = [replica.raft.voters for machine in cluster.machines for replica in machine.node.replicas]
        if not zone or any(2 * len(ids.intersection(each)) >= len(each) for each in voters):
            return
        for machine in away:
            cluster.crash(machine, silently=self._random.random() < 0.5)
        await asyncio.sleep(ADAPTS_WITHIN_S)
        if sum(machine.up for machine in cluster.storing) >= copies:
            await cluster.settle()
            check_zones(cluster)
        await self._write_once_and_read(b"", f"only zone {zone} is away")
        for machine in away:
            cluster.restart(machine)
        cluster.counters["trials_of_a_zone_away"] += 1

    async def busy_keys(self) -> None:
        """Transactions on the same keys never let up, while a link between leaders or a slice is down."""
        cluster, random = self._cluster, self._random
        leaders = {
            each.descriptor.span: m for m in cluster.machines for each in m.node.replicas if each.leadership
        }
        by_key = {key: leader for span, leader in leaders.items() if (key := span.start + b"\0busy") in span}
        keys = sorted(random.sample(sorted(by_key), min(3, len(by_key))))
        if len({by_key[key] for key in keys}) < 2:
            return
        sending = [asyncio.create_task(self._keep_transacting(keys))]
        for _ in range(3000):
            if not by_key[keys[-1]].node.contents.locks.rows:
                await asyncio.sleep(0.001)
        can_relay = min(cluster.settings.replicas, len(cluster.storing)) >= 3
        if not can_relay or (len(keys) > 2 and random.random() < 0.5):
            voters = [machine for machine in cluster.machines if machine.node.replicas.at(keys[1])]
            down = random.sample(voters, (len(voters) + 1) // 2)
            for machine in down:
                cluster.crash(machine, silently=random.random() < 0.5)
            if len(keys) > 2:  # None of them can commit now, so their clients come back all the more.
                sending += [asyncio.create_task(self._keep_transacting(keys)) for _ in range(4)]
        else:
            down = []
            one, other = random.sample(list(dict.fromkeys(by_key[key].address for key in keys)), 2)
            cluster.network.cuts |= {(one, other), (other, one)}
        await asyncio.sleep(ADAPTS_WITHIN_S)
        if self._has_majority(keys[0]):
            for key in filter(self._has_majority, keys):
                await self._demand_service(key, self._any())
            cluster.counters["trials_of_busy_keys"] += 1
        for task in sending:
            task.cancel()
        cluster.network.cuts.clear()
        for machine in down:
            cluster.restart(machine)

    async def _keep_transacting(self, keys: list[bytes]) -> None:
        puts = [Put(key, b"") for key in keys]

        async def send() -> None:
            with suppress(Failure):
                await self._cluster.ask(self._any(), lambda node: node.database.transact(puts))

        while True:
            asyncio.create_task(send()).add_done_callback(self._cluster.clock.fail_with)
            await asyncio.sleep(self._random.expovariate(_BUSY_RATE))

    async def _demand_service(self, key: bytes, via: Machine) -> None:
        give_up_at, failures = self._cluster.clock.now + ADAPTS_WITHIN_S, 0
        while self._cluster.clock.now < give_up_at and failures < 3:
            if await self._cluster.try_write(via, Put(key, b"")):
                return
            failures += 1
        self._object(f"{key!r} has a healthy majority, and is not served")

    def _has_majority(self, key: bytes) -> bool:
        held = [replica for machine in self._cluster.running if (replica := machine.node.replicas.at(key))]
        return bool(held) and sum(each.whole for each in held) >= held[0].raft.majority

    async def interrupted_copy(self) -> None:
        """A copy that outlasts the node's timers ends, though it is never left in peace for long."""
        cluster, random, chunks, flush_s = self._cluster, self._random, 40, 0.2
        is_large = any(machine.node.store.used_bytes > 200_000 for machine in cluster.machines)
        if cluster.settings.chunk_rows > 4 or len(cluster.machines) > 4 or is_large:
            return  # It would take many keys, or long.
        puts = [Put(b"n%04d" % number, b"") for number in range(chunks * cluster.settings.chunk_rows)]
        await self._demand(lambda node: node.database.batch(puts), "nothing is wrong")
        newcomer = cluster.add(weight=4.0, copy_rate=_SLOW_COPY_RATE)
        newcomer.disk.flush_s, newcomer.disk.steady, newcomer.disk.checkpoint_factor = flush_s, True, 1
        await asyncio.sleep(3)
        longest_s = 0.0
        copied: set[int] = set()  # With so short a log, one may need another copy while the next is made.
        for _ in range(200):
            copied.update(replica.id for replica in newcomer.node.replicas if replica.whole)
            if copied.issuperset(replica.id for replica in newcomer.node.replicas):
                cluster.counters["trials_of_an_interrupted_copy"] += longest_s > 0
                return
            longest_s += await self._interrupt(newcomer, random.randrange(3))
            if longest_s > _COPY_ALLOWANCE * self._undisturbed_s(flush_s):
                break
        raise Violation(
            f"{newcomer.address} still had no whole copy after {longest_s:.0f} s of interruptions"
        )

    async def _interrupt(self, machine: Machine, how: int) -> float:
        began_at, loop = self._cluster.clock.now, machine.process.loop
        if how == 0:
            self._cluster.restart(machine)
        elif how == 1:
            loop.pause()
            await asyncio.sleep(1.2)
            loop.resume()
        else:
            for other in self._cluster.machines:
                self._cluster.network.reset(other.address, machine.address)
        await asyncio.sleep(self._random.uniform(1.5, 2.5))
        return self._cluster.clock.now - began_at

    def _undisturbed_s(self, flush_s: float) -> float:
        """How long it would take to copy all that the fullest node holds, at two flushes a chunk."""
        settings, longest_s = self._cluster.settings, 0.0
        for machine in self._cluster.machines:
            for table in (
                machine.disk.tables[name] for name in ("items", "answers", "history", "past", "changes")
            ):
                chunks = (
                    len(table) / settings.chunk_rows
                    + 2 * sum(map(len, table.values())) / settings.chunk_bytes
                )
                longest_s = max(longest_s, 2 * flush_s * chunks)
            longest_s = max(longest_s, machine.node.store.used_bytes / _SLOW_COPY_RATE)
        return longest_s

    async def _write_for(self, seconds: float) -> None:
        end = self._cluster.clock.now + seconds
        while self._cluster.clock.now < end:
            for key in self._random.sample(self._keys, 2):
                await self._cluster.try_write(self._any(), Put(key, b""))
            await asyncio.sleep(1)

    async def _write_once_and_read(self, padding: bytes, circumstance: str) -> None:
        """Through any nodes. The write is of the kind that may be repeated, yet must take one entry."""
        self._written += 1
        name = b"<trial %d>" % self._written
        put = Put(self._random.choice(self._keys), name + padding, request_id=name)
        entries: set[bytes] = set()
        logs = [machine.node.store.tables["log"] for machine in self._cluster.machines]

        def note(log: Table, key: bytes) -> None:
            if name in (log.get(key) or b""):
                entries.add(key)

        taps = [partial(note, log) for log in logs]
        for log, tap in zip(logs, taps, strict=True):
            log.taps.append(tap)
        try:
            await self._demand(lambda node: node.database.write(put), circumstance)
        finally:
            for log, tap in zip(logs, taps, strict=True):
                log.taps.remove(tap)
        if len(entries) != 1:
            self._object(f"one write took {len(entries)} entries, though {circumstance}")
        item = await self._demand(lambda node: node.database.get(put.key), circumstance)
        if item is None or item.value != put.value:
            raise Violation(f"{name!r} was written to {put.key!r}, and not read back")

    async def _demand(self, request: Callable[[Node], Awaitable[T]], circumstance: str) -> T:
        try:
            return await self._cluster.ask(self._any(), request)
        except Failure as failure:
            self._object(f"a request failed, though {circumstance}: {failure}")

    def _object(self, what: str) -> NoReturn:
        raise _Reshaped if self._count_reshapes() != self._reshapes else Violation(what)

    def _count_reshapes(self) -> int:
        counters = self._cluster.counters
        return self._cluster.moves() + counters["splits"] + counters["merges"]

    def _any(self) -> Machine:
        return self._random.choice(self._cluster.running)
