"""A virtual network that delays, loses, repeats and reorders frames, and can be cut one way at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from random import Random

from kvstore.host import Host, Lane
from kvstore.peers import Peers
from kvstore.sim.clock import Clock

#: The wall clock when a run starts.
EPOCH_US = 1_800_000_000_000_000


@dataclass
class Weather:
    """The chance that a frame is lost, repeated, or held up for as much as `delay_s` and so overtaken."""

    loss: float = 0.0
    repeats: float = 0.0
    delays: float = 0.0
    delay_s: float = 0.0


def can_carry(source: Peers, target: Peers, protocol: int) -> bool:
    """Whether a link between the two would open, and would take a frame that needs `protocol`."""
    return max(protocol, target.level) <= min(source.protocol, target.protocol)


class Process:
    """One life of a node: from its start at an address until it is killed."""

    def __init__(self, network: VirtualNetwork, address: str) -> None:
        self.address = address
        self.loop = network.clock.new_loop()
        #: How far this process's wall clock is off.
        self.skew_us = 0
        #: Set this to start receiving.
        self.peers: Peers | None = None
        random = Random(network.random.getrandbits(64))
        self.host = Host(self.loop, random, self._wall_us, self, network.clock.fail, network.counters)
        self._network = network
        self._callers: dict[str, None] = {}

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        if not self.loop.dead:
            self._network.carry(self, address, frame, unsent, protocol)

    def kill(self, silently: bool = False) -> None:
        """End the process. Its peers see their connections close, unless it went with its machine."""
        self.loop.dead = True
        self.loop.resume()  # So that the clock drops what a pause was holding.
        network = self._network
        if silently:
            return
        del network.processes[self.address]
        for address in self._callers:
            caller = network.processes.get(address)
            if caller and caller.peers and (self.address, address) not in network.cuts:
                delay_s = network.latency_s(self.address, address)
                caller.loop.call_later(delay_s, caller.peers.link_broke, self.address)

    def _wall_us(self) -> int:
        return EPOCH_US + int(self.loop.time() * 1e6) + self.skew_us


class VirtualNetwork:
    def __init__(self, clock: Clock, random: Random) -> None:
        self.clock = clock
        self.random = random
        self.counters: Counter[str] = Counter()
        self.processes: dict[str, Process] = {}
        self.weather = Weather()
        #: Frames from the first address to the second vanish.
        self.cuts: set[tuple[str, str]] = set()
        self.latency_s: Callable[[str, str], float] = lambda source, target: 0.0005
        #: Which frames the weather may repeat. Real links repeat none.
        self.may_repeat: Callable[[bytes], bool] = lambda frame: True
        self.frames_sent = 0
        self.bytes_sent = 0

    def start(self, address: str) -> Process:
        self.processes[address] = process = Process(self, address)
        return process

    def carry(
        self, source: Process, address: str, frame: bytes, unsent: Callable[[], None], protocol: int
    ) -> None:
        self.frames_sent += 1
        self.bytes_sent += len(frame)
        if source.peers is None or (source.address, address) in self.cuts:
            return
        delay_s = self.latency_s(source.address, address)
        target = self.processes.get(address)
        if target is None or target.peers is None or not can_carry(source.peers, target.peers, protocol):
            source.loop.call_later(2 * delay_s, unsent)
            return
        target._callers[source.address] = None
        weather, chance = self.weather, self.random.random
        if weather.loss and chance() < weather.loss:
            return
        if weather.repeats and chance() < weather.repeats and self.may_repeat(frame):
            later_s = delay_s + chance() * weather.delay_s
            target.loop.call_later(later_s, target.peers.receive, source.peers.me, frame)
        if weather.delays and chance() < weather.delays:
            delay_s += chance() * weather.delay_s
        target.loop.call_later(delay_s, target.peers.receive, source.peers.me, frame)
