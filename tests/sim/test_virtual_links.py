"""The simulator's streams, between two processes that only note what they hear; and stopped clocks."""

import asyncio
from random import Random

import pytest

from kvstore.host import Lane
from kvstore_sim.world.clock import Clock
from kvstore_sim.world.links import WINDOW_BYTES
from kvstore_sim.world.network import EPOCH_US, VirtualNetwork
from kvstore_sim.world.weather import Weather


class Notes:
    """Stands in for `Peers`."""

    level = protocol = 1

    def __init__(self, me):
        self.me, self.frames, self.broken = me, [], []

    def receive(self, sender, frame):
        self.frames.append(frame)

    def link_broke(self, address):
        self.broken.append(address)


class Pair:
    """`a` has an open link to `b` on each lane."""

    def __init__(self, seed=0):
        self.clock = Clock()
        self.network = VirtualNetwork(self.clock, Random(seed))
        self.network.streams = True
        self.a, self.b, self.unsent = self.start("a"), self.start("b"), []
        for lane in Lane:
            self.send(b"hello", lane=lane)
        self.wait(0.1)
        self.heard, self.broken = self.b.peers.frames, self.a.peers.broken
        self.heard.clear()

    def start(self, address):
        process = self.network.start(address)
        process.peers = Notes(address)
        return process

    def send(self, *frames, lane=Lane.CONTROL, protocol=1):
        for frame in frames:
            self.a.send("b", lane, frame, lambda frame=frame: self.unsent.append(frame), protocol)

    def wait(self, seconds):
        self.clock.run(asyncio.sleep(seconds))


def test_a_large_frame_takes_its_time_and_holds_up_only_its_own_lane():
    pair = Pair()
    pair.network.bandwidth = lambda source, target: 1000
    pair.send(large := bytes(5000), b"behind", lane=Lane.DATA)
    pair.send(b"vote")
    pair.wait(4.9)
    assert pair.heard == [b"vote"]
    pair.wait(0.2)
    assert (pair.heard, pair.broken) == ([b"vote", large, b"behind"], [])


@pytest.mark.parametrize("cut", [("a", "b"), ("b", "a")])
def test_a_short_cut_only_delays(cut):
    pair = Pair()
    pair.network.cuts.add(cut)
    pair.send(b"1", b"2")
    pair.wait(2)
    assert not pair.heard
    pair.network.cuts.clear()
    pair.wait(5)
    assert (pair.heard, pair.unsent, pair.broken) == ([b"1", b"2"], [], [])


def test_a_long_cut_breaks_the_link_and_any_prefix_of_what_was_written_arrives():
    written, arrived = [b"1", bytes(WINDOW_BYTES)], set()
    for seed in range(20):
        pair = Pair(seed)
        pair.network.cuts.add(("a", "b"))
        pair.send(*written, b"queued")
        pair.wait(4.1)
        assert pair.broken and pair.unsent == [b"queued"] and pair.network.counters["links_broken"]
        pair.network.cuts.clear()
        pair.wait(1)
        assert pair.heard == written[: len(pair.heard)]
        arrived.add(len(pair.heard))
    assert arrived == {0, 1, 2}


def test_a_paused_listener_loses_its_links_and_fails_dials_but_reads_its_socket_later():
    pair = Pair()
    pair.b.loop.pause()
    pair.send(b"in the socket")
    pair.wait(4.1)
    assert pair.broken
    pair.send(b"never dialled")
    pair.wait(2.9)
    assert not pair.unsent
    pair.wait(1000)
    pair.b.loop.resume()
    pair.wait(1)
    assert (pair.heard, pair.unsent) == ([b"in the socket"], [b"never dialled"])


def test_a_paused_dialler_counts_no_beats():
    pair = Pair()
    pair.a.loop.pause()
    pair.network.cuts.add(("a", "b"))
    pair.wait(30)
    pair.network.cuts.clear()
    pair.a.loop.resume()
    pair.wait(5)
    assert not pair.broken


@pytest.mark.parametrize("silently", [False, True])
def test_a_connection_does_not_outlive_its_listener(silently):
    pair = Pair()
    pair.b.kill(silently)
    pair.send(b"lost")
    pair.wait(1)
    assert bool(pair.broken) != silently
    again = pair.start("b")
    pair.wait(0.5)
    pair.send(b"new")
    pair.wait(0.5)
    assert pair.broken and again.peers.frames == [b"new"]


def test_a_reset_is_heard_at_once_and_the_next_frame_dials_again():
    pair = Pair()
    pair.network.reset("a", "b")
    pair.wait(0.001)
    assert pair.broken and pair.network.counters["links_reset"] == len(Lane)
    pair.send(b"again")
    pair.wait(0.1)
    assert pair.heard == [b"again"]


def test_a_frame_for_a_newer_protocol_is_unsent():
    pair = Pair()
    pair.send(b"new", protocol=2)
    pair.send(b"old")
    pair.wait(1)
    assert (pair.heard, pair.unsent, pair.broken) == ([b"old"], [b"new"], [])


def test_weather_resets_links_but_repeats_nothing_and_replays_from_its_seed():
    def run():
        pair = Pair()
        pair.network.weather = Weather(0.2, 0.5, 0.2, 0.5)
        for number in range(1000):
            pair.send(b"%04d" % number)
            pair.wait(0.01)
        pair.wait(20)
        assert pair.network.counters["links_reset"]
        return pair.heard, pair.unsent

    heard, unsent = run()
    assert len(heard) > 300 and len({*heard, *unsent}) == len(heard) + len(unsent)
    assert run() == (heard, unsent)


@pytest.mark.parametrize(("clock_stops", "fired_at"), [(False, 100.1), (True, 2.1)])
def test_a_stopped_clock_leaves_the_pause_out_but_the_wall_clock_does_not(clock_stops, fired_at):
    pair, times = Pair(), []
    loop = pair.a.loop
    loop.call_later(2, lambda: times.append(loop.time()))
    loop.pause(clock_stops)
    pair.wait(100)
    loop.resume()
    loop.call_at(loop.time() + 3, lambda: times.append(pair.clock.now))
    pair.wait(5)
    assert times == pytest.approx([fired_at, 103.1])
    assert pair.a.host.wall_us() - EPOCH_US == pytest.approx(105.1e6)
