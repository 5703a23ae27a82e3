"""Links that behave as the server's do over TCP: one ordered connection for each address and lane.

A frame waits in the dialler's *queue*, is written to the *wire*, and lies in the listener's *socket* until
that process runs. Only a frame still in the queue is known not to arrive. The wire is the kernels' work, so
it goes on while either process is paused.

Beats are not sent. Once a second the dialler looks whether one would have come, which costs far less.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from random import Random
from typing import Protocol

from kvstore.host import Lane
from kvstore.peers import Peers
from kvstore_sim.world.clock import Clock, VirtualLoop
from kvstore_sim.world.weather import Weather

# These are the server's figures.
_BEAT_S = 1.0
_DEAD_AFTER_BEATS = 3
_IDLE_AFTER_BEATS = 60
_HANDSHAKE_S = 3.0
_REDIAL_S = 0.05
_REDIAL_REFUSED_S = 1.0
_GONE_AFTER_S = 10.0
_MAX_QUEUED_BYTES = {Lane.CONTROL: 16 << 20, Lane.DATA: 64 << 20}

#: What the kernels hold for a listener that does not read. Past it, frames stay in the queue.
WINDOW_BYTES = 256 << 10
#: The least time before TCP sends a lost segment again.
_RETRANSMIT_S = 0.2
#: The share of the weather's losses and delays that reset the connection instead.
_RESETS = 0.02


class End(Protocol):
    """A process, at either end of a link."""

    address: str
    loop: VirtualLoop
    peers: Peers | None
    callers: dict[str, None]


class Medium(Protocol):
    """The network that links cross."""

    clock: Clock
    wires: VirtualLoop
    random: Random
    counters: Counter[str]
    weather: Weather
    cuts: set[tuple[str, str]]
    bandwidth: Callable[[str, str], float]
    latency_s: Callable[[str, str], float]

    @property
    def processes(self) -> Mapping[str, End]: ...


class _VirtualLink:
    """One connection, from its dialling until the last of its frames has arrived or is lost."""

    def __init__(self, address: str, lane: Lane) -> None:
        self.address = address
        self.lane = lane
        self.queue: deque[tuple[bytes, Callable[[], None], int]] = deque()
        self.queued_bytes = 0
        #: Each frame, and when it was written.
        self.wire: deque[tuple[bytes, float]] = deque()
        self.socket: deque[bytes] = deque()
        #: The bytes on the wire and in the socket.
        self.unread_bytes = 0
        #: When the last frame had left in full.
        self.free_at = 0.0
        #: Both are set once a listener has answered.
        self.listener: End
        self.protocol = 0
        self.open = False
        #: When the connection ended, which the dialler may not have heard yet.
        self.severed_at: float | None = None
        self.silent_beats = 0
        self.idle_beats = 0


class VirtualLinks:
    """The connections that one process has dialled."""

    def __init__(self, network: Medium, process: End) -> None:
        self._network = network
        self._process = process
        self._loop = process.loop
        self._links: dict[tuple[str, Lane], _VirtualLink] = {}
        self._redial_at: dict[str, float] = {}
        self._checking = False

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        link = self._links.get((address, lane))
        if link is None:
            link = self._links[address, lane] = _VirtualLink(address, lane)
            wait_s = max(0.0, self._redial_at.get(address, 0.0) - self._loop.time())
            give_up_at = self._loop.time() + wait_s + _HANDSHAKE_S
            self._loop.call_later(wait_s + self._round_trip_s(address), self._dial, link, give_up_at)
        if link.queued_bytes + len(frame) > _MAX_QUEUED_BYTES[lane]:
            self._loop.call_soon(unsent)
            return
        link.queue.append((frame, unsent, protocol))
        link.queued_bytes += len(frame)
        self._write(link)

    def busy_until(self, address: str) -> float:
        """When all that has been written to `address` will have left."""
        return max((link.free_at for link in self._links.values() if link.address == address), default=0.0)

    def reset(self, address: str) -> None:
        for lane in Lane:
            if (link := self._links.get((address, lane))) and link.protocol:
                self._reset(link)

    def listener_closed(self, listener: End) -> None:
        """A process has ended, and its kernel closes its connections."""
        for lane in Lane:
            link = self._links.get((listener.address, lane))
            if link and link.protocol and link.listener is listener and not self._is_cut(link):
                self._hang_up_on(link)

    def close(self) -> None:
        """This process has ended. Some of what it wrote may still arrive."""
        for link in self._links.values():
            self._sever(link)
        self._links.clear()

    # The dialler's side. All of it runs on the dialler's loop, and so waits out a pause.

    def _dial(self, link: _VirtualLink, give_up_at: float) -> None:
        if not self._is_current(link):
            return
        listener = self._network.processes.get(link.address)
        if self._loop.time() >= give_up_at:
            self._broke(link, _REDIAL_S)
        elif self._is_cut(link) or (listener and not _is_running(listener)):
            self._loop.call_later(_RETRANSMIT_S, self._dial, link, give_up_at)
        elif listener is None or listener.peers is None:
            self._broke(link, _REDIAL_S)
        else:
            ours, theirs = _peers_of(self._process), listener.peers
            protocol = min(ours.protocol, theirs.protocol)
            if protocol < max(ours.level, theirs.level):
                self._broke(link, _REDIAL_REFUSED_S)
                return
            link.listener, link.protocol = listener, protocol
            listener.callers[self._process.address] = None
            self._loop.call_later(2 * self._round_trip_s(link.address), self._opened, link)

    def _opened(self, link: _VirtualLink) -> None:
        if link.severed_at is None:
            link.open = True
            self._write(link)
            if not self._checking:
                self._checking = True
                self._loop.call_later(_BEAT_S, self._check_links)

    def _write(self, link: _VirtualLink) -> None:
        while link.queue and link.open and link.severed_at is None and link.unread_bytes < WINDOW_BYTES:
            frame, unsent, protocol = link.queue.popleft()
            link.queued_bytes -= len(frame)
            link.idle_beats = 0
            if protocol > link.protocol:
                self._loop.call_soon(unsent)
                continue
            link.unread_bytes += len(frame)
            link.wire.append((frame, self._network.clock.now))
            if len(link.wire) == 1:
                self._transmit(link)

    def _check_links(self) -> None:
        self._loop.call_later(_BEAT_S, self._check_links)
        for link in [link for link in self._links.values() if link.open]:
            link.idle_beats += 1
            heard = _is_running(link.listener) and not self._is_cut(link)
            link.silent_beats = 0 if heard else link.silent_beats + 1
            if link.silent_beats > _DEAD_AFTER_BEATS or link.protocol < _peers_of(self._process).level:
                self._broke(link, 0)
            elif link.idle_beats > _IDLE_AFTER_BEATS and not link.unread_bytes:
                self._end(link)

    def _broke(self, link: _VirtualLink, redial_s: float) -> None:
        if not self._is_current(link):
            return
        self._network.counters["links_broken" if link.protocol else "dials_failed"] += 1
        self._redial_at[link.address] = self._loop.time() + redial_s
        # `link_broke` puts every call to the address in doubt, so first clear those that never left.
        for lane in Lane:
            other = self._links.get((link.address, lane))
            if other is not None and (other is link or not other.open):
                self._end(other)
        self._loop.call_soon(_peers_of(self._process).link_broke, link.address)

    def _end(self, link: _VirtualLink) -> None:
        del self._links[link.address, link.lane]
        self._sever(link)
        while link.queue:
            self._loop.call_soon(link.queue.popleft()[1])

    def _is_current(self, link: _VirtualLink) -> bool:
        return self._links.get((link.address, link.lane)) is link

    # The wire. Only its first frame has a timer, so none can overtake another.

    def _transmit(self, link: _VirtualLink) -> None:
        network, source = self._network, self._process.address
        frame, written_at = link.wire[0]
        link.free_at = max(link.free_at, written_at) + len(frame) / network.bandwidth(source, link.address)
        due_at = link.free_at + network.latency_s(source, link.address)
        weather, chance = network.weather, network.random.random
        if weather.loss or weather.delays:
            if chance() < _RESETS * (weather.loss + weather.delays):
                network.wires.call_soon(self._reset, link)
            wait_s = _RETRANSMIT_S
            while wait_s < _GONE_AFTER_S and chance() < weather.loss:
                due_at, wait_s = due_at + wait_s, 2 * wait_s
            if chance() < weather.delays:
                due_at += chance() * weather.delay_s
        network.wires.call_at(due_at, self._arrive, link)

    def _arrive(self, link: _VirtualLink) -> None:
        network = self._network
        now = network.clock.now
        # The kernel goes on trying for a closed socket, until the listener gives the connection up.
        if not link.wire or now > _GONE_AFTER_S + (math.inf if link.severed_at is None else link.severed_at):
            link.wire.clear()
        elif self._is_cut(link) or (link.listener.loop.dead and self._is_silent(link.address)):
            link.free_at = now
            network.wires.call_later(_RETRANSMIT_S, self._arrive, link)
        elif link.listener.loop.dead:  # Whoever has the address now knows nothing of this connection.
            self._hang_up_on(link)
        else:
            link.socket.append(link.wire.popleft()[0])
            link.listener.loop.call_soon(self._receive, link)
            if link.wire:
                self._transmit(link)

    def _receive(self, link: _VirtualLink) -> None:
        """Runs on the listener's loop."""
        frame, peers = link.socket.popleft(), _peers_of(link.listener)
        link.unread_bytes -= len(frame)
        if link.protocol < peers.level:
            self._hang_up_on(link)
            return
        if link.queue:
            self._loop.call_soon(self._write, link)
        peers.receive(_peers_of(self._process).me, frame)

    def _hang_up_on(self, link: _VirtualLink) -> None:
        """The listener's end is closed. Until the dialler hears so, it writes in vain."""
        self._loop.call_later(
            self._network.latency_s(link.address, self._process.address), self._broke, link, 0
        )

    def _reset(self, link: _VirtualLink) -> None:
        if link.severed_at is None:
            self._network.counters["links_reset"] += 1
            self._sever(link)
            self._loop.call_soon(self._broke, link, 0)

    def _sever(self, link: _VirtualLink) -> None:
        """Of the frames on the wire, only the first so many are left to arrive."""
        if link.severed_at is None:
            link.severed_at = self._network.clock.now
            for _ in range(self._network.random.randint(0, len(link.wire)) if link.wire else 0):
                link.wire.pop()

    def _is_cut(self, link: _VirtualLink) -> bool:
        cuts, source = self._network.cuts, self._process.address
        return bool(cuts) and ((source, link.address) in cuts or (link.address, source) in cuts)

    def _is_silent(self, address: str) -> bool:
        """Whether the machine is gone, so that not even a kernel answers there."""
        process = self._network.processes.get(address)
        return process is not None and process.loop.dead

    def _round_trip_s(self, address: str) -> float:
        latency_s, source = self._network.latency_s, self._process.address
        return latency_s(source, address) + latency_s(address, source)


def _is_running(process: End) -> bool:
    return not process.loop.dead and process.loop.held is None


def _peers_of(process: End) -> Peers:
    assert process.peers is not None, "a process has its peers before it sends or is dialled"
    return process.peers
