"""A virtual network that can be cut one way at a time, and the processes on it.

It has two modes. As datagrams, frames are delayed, lost, repeated and reordered one by one, which is harsher
than any real link. As streams, they go over the connections of `links.py`, which stall and break.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from random import Random

from kvstore.host import Host, Lane
from kvstore.peers import Peers
from kvstore_api.http.router import Router
from kvstore_sim.world.clock import Clock
from kvstore_sim.world.links import VirtualLinks
from kvstore_sim.world.weather import Weather

#: The wall clock when a run starts.
EPOCH_US = 1_800_000_000_000_000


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
        #: Made when the first HTTP request comes.
        self.router: Router | None = None
        random = Random(network.random.getrandbits(64))
        self.host = Host(self.loop, random, self._wall_us, self, network.clock.fail, network.counters)
        self._network = network
        self.links = VirtualLinks(network, self)
        #: The addresses that have had a connection to this process.
        self.callers: dict[str, None] = {}
        #: Clients that wait for an answer. Each is called if the process ends and its connections close.
        self.on_close: dict[Callable[[], None], None] = {}

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        if not self.loop.dead:
            self._network.carry(self, address, lane, frame, unsent, protocol)

    async def addresses_of(self, address: str) -> list[str]:
        return self._network.names.get(address, [address])

    def kill(self, silently: bool = False) -> None:
        """End the process. Its peers see their connections close, unless it went with its machine."""
        self.loop.dead = True
        self.loop.resume()  # So that the clock drops what a pause was holding.
        self.links.close()
        network = self._network
        if silently:
            return
        del network.processes[self.address]
        for tell in self.on_close:
            tell()
        for address in self.callers:
            caller = network.processes.get(address)
            if caller and network.streams:
                caller.links.listener_closed(self)
            elif caller and caller.peers and (self.address, address) not in network.cuts:
                delay_s = network.latency_s(self.address, address)
                caller.loop.call_later(delay_s, caller.peers.link_broke, self.address)

    def _wall_us(self) -> int:
        return EPOCH_US + int(self._network.clock.now * 1e6) + self.skew_us


class VirtualNetwork:
    """Carries frames between processes, as the cuts and the weather allow."""

    def __init__(self, clock: Clock, random: Random) -> None:
        self.clock = clock
        self.random = random
        self.counters: Counter[str] = Counter()
        self.processes: dict[str, Process] = {}
        #: The addresses that each shared name stands for.
        self.names: dict[str, list[str]] = {}
        self.weather = Weather()
        #: Whether frames go over connections. Choose before the first is sent.
        self.streams = False
        #: Bytes a second from the first address to the second, for each lane. It slows only streams.
        self.bandwidth: Callable[[str, str], float] = lambda source, target: math.inf
        #: Runs what happens between processes, and is never paused.
        self.wires = clock.new_loop()
        #: Datagrams from the first address to the second vanish. Streams between the two stall, both ways.
        self.cuts: set[tuple[str, str]] = set()
        self.latency_s: Callable[[str, str], float] = lambda source, target: 0.0005
        #: Which frames the weather may repeat. Real links repeat none.
        self.may_repeat: Callable[[bytes], bool] = lambda frame: True
        #: What becomes of a frame on its way, as in memory that flips a bit.
        self.spoil: Callable[[bytes], bytes] | None = None
        self.frames_sent = 0
        self.bytes_sent = 0

    def start(self, address: str) -> Process:
        self.processes[address] = process = Process(self, address)
        return process

    def reset(self, source: str, target: str) -> None:
        """Reset the connections that `source` has dialled to `target`."""
        if process := self.processes.get(source):
            process.links.reset(target)

    def carry(
        self,
        source: Process,
        address: str,
        lane: Lane,
        frame: bytes,
        unsent: Callable[[], None],
        protocol: int,
    ) -> None:
        self.frames_sent += 1
        self.bytes_sent += len(frame)
        frame = self.spoil(frame) if self.spoil else frame
        if self.streams and source.peers is not None:
            source.links.send(address, lane, frame, unsent, protocol)
            return
        if source.peers is None or (source.address, address) in self.cuts:
            return
        delay_s = self.latency_s(source.address, address)
        target = self.processes.get(address)
        if target is None or target.peers is None or not can_carry(source.peers, target.peers, protocol):
            source.loop.call_later(2 * delay_s, unsent)
            return
        target.callers[source.address] = None
        weather, chance = self.weather, self.random.random
        if weather.loss and chance() < weather.loss:
            return
        if weather.repeats and chance() < weather.repeats and self.may_repeat(frame):
            later_s = delay_s + chance() * weather.delay_s
            target.loop.call_later(later_s, target.peers.receive, source.peers.me, frame)
        if weather.delays and chance() < weather.delays:
            delay_s += chance() * weather.delay_s
        target.loop.call_later(delay_s, target.peers.receive, source.peers.me, frame)
