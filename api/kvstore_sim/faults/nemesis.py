"""When faults strike, and whom. The seed picks the mix.

Some strike at random times. But a bug often needs one fault in a state that lasts a millisecond, and another
while the first still holds, and chance seldom lines those up. So each run also lays a few *ambushes*: a fault
that waits for a rare moment, and that may in turn set a second ambush for as long as it lasts.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any

from kvstore.release import PROTOCOL
from kvstore.slices.descriptor import Descriptor
from kvstore_sim.faults.faults import Faults
from kvstore_sim.faults.moments import Moment, report_moments
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.world.cluster import Machine

Fault = Callable[[Machine], Coroutine[Any, Any, None]]

_MOMENTS = {
    Moment.SPLIT_LOGGED: 4,
    Moment.MEMBERS_LOGGED: 2,
    Moment.MERGE_LOGGED: 3,
    Moment.BORN: 3,
    Moment.FROZEN: 4,
    Moment.COPY_BEGUN: 3,
    Moment.COPY_ENDED: 1,
    Moment.DROPPED: 1,
    Moment.ELECTED: 1,
}

_MOMENTS_OF_TRANSACTIONS = {
    Moment.PREPARE_LOGGED: 6,
    Moment.DECIDE_LOGGED: 6,
    Moment.FINISH_LOGGED: 4,
    Moment.PIN_LOGGED: 4,
}


@dataclass(eq=False)
class _Ambush:
    moment: Moment
    chance: float
    fault: Fault
    #: Whether it strikes the node that has the moment, or another member of that slice.
    direct: bool
    #: Lies in wait while this one's fault lasts, and a little longer.
    sequel: _Ambush | None
    #: Each strikes once at a time, or a run would be nothing but faults.
    busy: bool = False


@dataclass(eq=False)
class Nemesis(Actor):
    """Draws one run's faults and ambushes, and lets them loose."""

    _faults: Faults
    _transacts: bool
    _mirrored: bool

    def __post_init__(self) -> None:
        cluster, faults, random = self._cluster, self._faults, self._random
        self._active = False
        self._tasks: list[asyncio.Task[None]] = []
        self._loop = asyncio.get_running_loop()
        self._upgrading = cluster.settings.protocol < PROTOCOL
        shares: dict[Fault, int] = {
            faults.crash: 6,
            faults.power_cut: 2,
            faults.crash_slice: 2,
            faults.part_leaders: 3,
            faults.stop: 2,
            faults.pause: 4,
            faults.stampede: 3,
            faults.jump_clock: 2,
            faults.run_ahead: 3,
            faults.partition: 4,
            faults.cut_links: 2,
            faults.storm: 3,
            faults.reset_links: 2,
            faults.narrow_links: 2,
            faults.slow_disk: 3,
            faults.squeeze: 2,
            faults.rot: 5,
            faults.lose: 3,
            faults.join: 2,
            faults.decommission: 2,
            faults.orders.change_replicas: 3 * (random.random() < 0.6),
            faults.orders.change_overlay: 3,
            faults.orders.init_again: 1,
            faults.crash_zone: 3 * bool(cluster.zones),
            faults.change_zone: 2 * bool(cluster.zones),
            faults.change_mirrors: 2 * self._mirrored,
        }
        # Leaving some kinds out of a run lets the others go deeper.
        kept = random.choice([0.15, 0.5, 0.5])
        self._mix = [fault for fault, share in shares.items() if random.random() < kept for _ in range(share)]
        self._mix += [faults.rename] * random.choice([2, 8, 16])
        self._mix += [faults.change_release] * (len(self._mix) if self._upgrading else 0)
        self._ambushes = [self._new_ambush(random.random() < 0.6) for _ in range(random.choice([0, 1, 2, 4]))]
        cluster.on_start.append(partial(report_moments, report=self._notice))

    async def run(self, seconds: float, gap_s: float) -> None:
        """Cause a fault about every `gap_s` for `seconds`, and return when the last has been undone."""
        self._active, end = True, self._cluster.clock.now + seconds
        while self._cluster.clock.now < end:
            self._spawn(self._random.choice(self._mix)(self._victim()))
            await asyncio.sleep(min(self._random.expovariate(1 / gap_s), 3 * gap_s))
        self._active = False
        self._faults.finish_upgrade()
        while self._tasks:
            await self._tasks.pop(0)
        self._faults.finish_upgrade()
        self._faults.correct_join_lists()
        await self._faults.orders.conclude()
        await self._faults.write_off_the_lost()

    def _spawn(self, fault: Coroutine[Any, Any, None]) -> None:
        self._tasks.append(self._loop.create_task(fault))

    def _victim(self) -> Machine:
        leaders, random = self._cluster.leaders, self._random
        return random.choice(leaders if leaders and random.random() < 0.5 else self._cluster.machines)

    def _new_ambush(self, with_sequel: bool) -> _Ambush:
        random, faults = self._random, self._faults
        moments = (
            _MOMENTS
            | {Moment.LEVEL_LOGGED: 30 * self._upgrading}
            | (_MOMENTS_OF_TRANSACTIONS if self._transacts else {})
        )
        shares: dict[Fault, int] = {
            faults.crash: 6,
            faults.deafen: 3,
            faults.part_leaders: 3,
            faults.rot: 1,
            faults.leave_behind: 2,
            faults.lose: 3,
            faults.slow_disk: 2,
            faults.pause: 1,
            faults.partition: 1,
            faults.rename: 2,
            faults.orders.change_replicas: 1,
            faults.orders.change_overlay: 1,
        }
        return _Ambush(
            random.choices(list(moments), list(moments.values()))[0],
            random.choice([0.1, 0.3, 0.7]),
            random.choices(list(shares), list(shares.values()))[0],
            random.random() < 0.7,
            self._new_ambush(False) if with_sequel else None,
        )

    def _notice(self, moment: Moment, machine: Machine, descriptor: Descriptor) -> None:
        for ambush in self._ambushes:
            due = self._active and ambush.moment is moment and not ambush.busy
            if due and self._random.random() < ambush.chance:
                ambush.busy = True
                self._spawn(self._strike(ambush, machine, descriptor))

    async def _strike(self, ambush: _Ambush, machine: Machine, descriptor: Descriptor) -> None:
        cluster = self._cluster
        cluster.counters[f"ambushes_at_{ambush.moment.value}"] += 1
        others = [each for each in cluster.machines if each is not machine and descriptor.has_member(each.id)]
        victim = machine if ambush.direct or not others else self._random.choice(others)
        # Before the flush, or just after what it lets the node say.
        await asyncio.sleep(self._random.choice([0, 1, 1, 3]) * self._random.expovariate(1 / cluster.flush_s))
        if ambush.sequel:
            cluster.counters["second_ambushes_laid"] += 1
            self._ambushes.append(ambush.sequel)
        if victim in cluster.machines and ambush.fault == self._faults.rename:
            await self._faults.rename(victim, descriptor.span)
        elif victim in cluster.machines:
            await ambush.fault(victim)
        await asyncio.sleep(3 if ambush.sequel else 1)
        if ambush.sequel:
            self._ambushes.remove(ambush.sequel)
        ambush.busy = False
