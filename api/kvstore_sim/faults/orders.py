"""Operators who do not talk to each other. They drain nodes, call that off, and reshape the cluster."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.node import Node
from kvstore.operations import Failure
from kvstore.ring.ring import OVERLAYS
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.world.cluster import Machine

log = logging.getLogger("kvstore.sim")
T = TypeVar("T")

_TRIES = 300


@dataclass(eq=False)
class Orders(Actor):
    #: The machines that somebody is draining.
    _leaving: list[Machine]

    async def change_replicas(self, _: Machine) -> None:
        """Often it is taken back half way."""
        for _turn in range(self._random.choice([1, 2])):
            count = self._random.choice([1, 2, 3, 3, 4, 5, 5, 5])
            self._cluster.replica_counts.add(count)
            await self._change("replica_counts_changed", ClusterSettings(replicas=count))
            await asyncio.sleep(self._random.choice([0.05, 0.5, 3]))

    async def change_overlay(self, _: Machine) -> None:
        await self._change("overlays_changed", ClusterSettings(overlay=self._random.choice(list(OVERLAYS))))

    async def race_to_leave(self, machine: Machine) -> None:
        """Several ask at the same moment, whether or not the cluster can spare them."""
        others = self._random.sample(self._cluster.machines, min(2, len(self._cluster.machines)))
        asking = [m for m in dict.fromkeys([machine, *others]) if m.node.ready and m not in self._leaving]
        self._leaving += asking
        await asyncio.gather(*map(self._leave, asking))

    async def init_again(self, machine: Machine) -> None:
        if machine.node.membership.identity:
            with suppress(Failure):
                await self._cluster.ask(machine, lambda node: node.membership.init())
                raise Violation(f"{machine.address} has founded a second cluster")
            self._cluster.counters["inits_refused"] += 1

    async def conclude(self) -> None:
        """Find out which orders came through, and call off any drain that a late message has begun."""
        cluster = self._cluster
        if cluster.replica_counts:
            settings = await self._insist(lambda node: node.configuring.change(Wish()))
            cluster.settings = replace(cluster.settings, replicas=settings.replicas)
            cluster.replica_counts.add(settings.replicas)
        for machine in list(cluster.machines):
            if _is_leaving(machine):
                await self._cancel(machine)

    async def _change(self, name: str, settings: ClusterSettings) -> None:
        with suppress(Failure):
            await self._ask(lambda node: node.configuring.change(Wish(settings)))
            log.info("fault: %s, to %s", name.replace("_", " "), settings.replicas or settings.overlay)
            self._cluster.counters[name] += 1

    async def _leave(self, machine: Machine) -> None:
        cluster, may_have_begun = self._cluster, _is_leaving(machine)
        log.info("fault: %s asks to leave", machine.address)
        for _ in range(self._random.choice([1, 3, 20])):
            try:
                progress: dict[str, Any] = await self._ask(
                    lambda node: node.decommissioning.drain(machine.id, False)
                )
            except Failure as failure:
                if failure.code == "condition_failed" and not may_have_begun:
                    if _is_leaving(machine):
                        raise Violation(f"{machine.address} was refused, and yet is leaving") from None
                    cluster.counters["drains_refused"] += 1
                    break
            else:
                if progress["done"] and machine.up and _is_leaving(machine):
                    cluster.counters["decommissions"] += 1
                    cluster.remove(machine)
                    break
            may_have_begun = True
            await asyncio.sleep(self._random.choice([0.01, 1]))
        else:
            await self._cancel(machine)
        self._leaving.remove(machine)

    async def _cancel(self, machine: Machine) -> None:
        await self._insist(lambda node: node.decommissioning.cancel(machine.id))
        log.info("fault: the drain of %s is cancelled", machine.address)
        self._cluster.counters["drains_cancelled"] += 1

    async def _insist(self, request: Callable[[Node], Awaitable[T]]) -> T:
        for _ in range(_TRIES):
            with suppress(Failure):
                return await self._ask(request)
            await asyncio.sleep(0.5)
        raise Violation(f"an operator's order is never taken: {await self._cluster.view()}")


def _is_leaving(machine: Machine) -> bool:
    return (identity := machine.node.membership.identity) is not None and identity.entry.leaving
