"""Whole nodes on virtual machines, which can be started, crashed and asked as a client would."""

from __future__ import annotations

import asyncio
import dataclasses
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from random import Random
from typing import Any, TypeVar

from kvstore.admin.configuring import ChangeSettings
from kvstore.admin.decommission import AskToLeave, Leave
from kvstore.node import Node
from kvstore.operations import Failure, Outcome, Write
from kvstore.peers import decode_frame
from kvstore.ring.tree import Branch
from kvstore.serving.proposals import Propose
from kvstore.serving.relaying import Relay
from kvstore.settings import Settings
from kvstore.transactions.messages import AskPrepare, Transact
from kvstore_sim.violation import Violation
from kvstore_sim.world.clock import Clock
from kvstore_sim.world.disk import JOURNAL_BYTES, VirtualDisk
from kvstore_sim.world.network import Process, VirtualNetwork

T = TypeVar("T")

_ROUNDS_TO_REST = 40


@dataclass(eq=False)
class Machine:
    """A disk, and the process and node that now run on it."""

    settings: Settings
    disk: VirtualDisk
    process: Process
    node: Node

    @property
    def id(self) -> str:
        return self.node.peers.me.id

    @property
    def address(self) -> str:
        return self.settings.address

    @property
    def up(self) -> bool:
        return not self.process.loop.dead


def _may_repeat(frame: bytes) -> bool:
    """A link delivers at most once. Only the messages that carry a write or an order depend on that."""
    return not any(
        isinstance(
            message, Propose | Branch | Transact | AskPrepare | Relay | ChangeSettings | AskToLeave | Leave
        )
        for _, message in decode_frame(frame).envelopes
    )


class Cluster:
    """The machines of one run, on one clock and one network."""

    def __init__(self, seed: int, **settings: Any) -> None:
        self.random = Random(seed)
        self.clock = Clock()
        self.network = VirtualNetwork(self.clock, Random(self.random.getrandbits(64)))
        self.network.may_repeat = _may_repeat
        self.counters = self.network.counters
        self.settings = Settings("", **settings)
        #: Every count of replicas that an operator has asked for since the ring was last settled.
        self.replica_counts: set[int] = set()
        #: For the disks of machines that are added from now on.
        self.flush_s = 0.002
        self.journal_bytes = JOURNAL_BYTES
        self.checkpoint_factor = 1.0
        self.miss_s = 0.0
        self.fetches = True
        #: The speed of a link, and that of those between particular addresses. Only streams have one.
        self.bytes_per_s = math.inf
        self.narrow_links: dict[tuple[str, str], float] = {}
        self.network.bandwidth = lambda *ends: self.narrow_links.get(ends, self.bytes_per_s)
        #: A machine that is added gets one of these, unless it is given a zone.
        self.zones: list[str] = []
        #: If set, it stands for the addresses of all machines, and is their whole join list.
        self.shared_name = ""
        #: Whether the first machine starts without a join list.
        self.founds_by_itself = True
        self.machines: list[Machine] = []
        #: When each was taken away for good.
        self.removed: list[tuple[float, Machine]] = []
        #: The nodes whose wall clock has jumped, as it also does when a frozen machine wakes.
        self.wrong_clocks: set[str] = set()
        #: Each is shown every node before it starts.
        self.on_start: list[Callable[[Machine], None]] = []
        self._addresses = 0

    @property
    def running(self) -> list[Machine]:
        return [machine for machine in self.machines if machine.up]

    @property
    def storing(self) -> list[Machine]:
        """The machines that are no gateways."""
        return [machine for machine in self.machines if machine.settings.weight]

    @property
    def leaders(self) -> list[Machine]:
        return [machine for machine in self.running if any(each.leadership for each in machine.node.replicas)]

    def new_address(self) -> str:
        self._addresses += 1
        return f"node{self._addresses}:7400"

    def add(self, address: str | None = None, **settings: Any) -> Machine:
        """Start a node on an empty disk. The first founds the cluster."""
        if self.zones:
            settings.setdefault("zone", self.random.choice(self.zones))
        own = dataclasses.replace(self.settings, address=address or self.new_address(), **settings)
        disk = VirtualDisk(
            Random(self.random.getrandbits(64)), self.flush_s, self.journal_bytes, self.counters
        )
        disk.checkpoint_factor, disk.cache.miss_s = self.checkpoint_factor, self.miss_s
        disk.cache.fetches = self.fetches
        machine = Machine(own, disk, *self._boot(own, disk))
        self.machines.append(machine)
        self._start(machine)
        return machine

    def crash(self, machine: Machine, silently: bool = False) -> None:
        if machine.up:
            machine.process.kill(silently)

    def restart(self, machine: Machine, address: str | None = None, **settings: Any) -> None:
        self.crash(machine)
        machine.settings = dataclasses.replace(
            machine.settings, address=address or machine.address, **settings
        )
        skew_us = machine.process.skew_us
        machine.process, machine.node = self._boot(machine.settings, machine.disk)
        machine.process.skew_us = skew_us
        self._start(machine)

    def remove(self, machine: Machine) -> None:
        self.crash(machine)
        self.machines.remove(machine)
        self.removed.append((self.clock.now, machine))

    async def ask(self, machine: Machine, request: Callable[[Node], Awaitable[T]], timeout_s: float = 0) -> T:
        """Run `request` inside a node's process. If that never answers, the outcome is unknown."""
        process, node = machine.process, machine.node
        if process.loop.dead:
            raise Failure("unavailable", "the connection was refused")
        answer: asyncio.Future[tuple[T] | Failure] = asyncio.get_running_loop().create_future()

        def settle(result: tuple[T] | Failure) -> None:
            if not answer.done():
                answer.set_result(result)

        async def serve() -> None:
            try:
                settle((await request(node),))
            except Failure as failure:
                settle(failure)

        process.host.spawn(serve())
        silence = Failure("outcome_unknown", "the node did not answer")
        timer = answer.get_loop().call_later(
            timeout_s or node.settings.request_timeout_s + 0.5, settle, silence
        )
        result = await answer
        timer.cancel()
        if isinstance(result, Failure):
            raise result
        return result[0]

    async def write(self, machine: Machine, write: Write) -> Outcome:
        return await self.ask(machine, lambda node: node.database.write(write))

    async def try_write(self, machine: Machine, write: Write) -> bool:
        """Whether it was answered."""
        try:
            await self.write(machine, write)
        except Failure:
            return False
        return True

    async def view(self) -> dict[str, Any]:
        return await self.ask(self.random.choice(self.running), lambda node: node.admin.cluster())

    async def settle(self, within_s: float = 120.0) -> dict[str, Any]:
        """Wait until the cluster says that it is settled with just the running nodes, and return its view.

        A large ring may take many steps to even its load out, so each of those starts the time anew, within
        limits.
        """
        give_up_at, latest, moves = self.clock.now + within_s, self.clock.now + 5 * within_s, self.moves()
        view: dict[str, Any] = {}
        while self.clock.now < give_up_at:
            await asyncio.sleep(0.5)
            if moves < (moves := self.moves()):
                give_up_at = min(self.clock.now + within_s, latest)
            try:
                view = await self.view()
            except Failure:
                continue
            if view["settled"] and len(view["nodes"]) == len(self.running):
                return view
        raise Violation(f"the ring of {len(self.running)} did not settle within {within_s:.0f} s: {view}")

    async def come_to_rest(self) -> None:
        """Wait until no node has taken a new position for some rounds of balancing."""
        for _ in range(_ROUNDS_TO_REST):
            moves = self.moves()
            await asyncio.sleep(3 * self.settings.balance_every_s)
            if self.moves() == moves:
                return
        raise Violation(f"the ring of {len(self.running)} never comes to rest")

    def moves(self) -> int:
        return sum(self.counters[name] for name in ("renames", "slides", "moves_for_zones"))

    def _boot(self, settings: Settings, disk: VirtualDisk) -> tuple[Process, Node]:
        others = [machine.address for machine in self.machines if machine.address != settings.address]
        join = tuple(others if len(others) <= 12 else self.random.sample(others, 4))
        if self.shared_name and (others or not self.founds_by_itself):
            join = (self.shared_name,)
        join = () if settings.listen_first_s else join  # As the first node of a real cluster may be started.
        process = self.network.start(settings.address)
        disk.attach(process.loop)
        node = Node(process.host, disk, dataclasses.replace(settings, join=join))
        process.peers = node.peers
        return process, node

    def _start(self, machine: Machine) -> None:
        self.network.names[self.shared_name] = [each.address for each in self.machines]
        for observe in self.on_start:
            observe(machine)
        machine.process.host.spawn(machine.node.start())
