"""Rings of one to six under every fault at once. Set RING_SEEDS to run more seeds than usual."""

import contextlib
import os

import pytest
from msgspec.structs import replace

from kvstore.peers import Peer
from kvstore.ring.position import Position, clockwise
from kvstore.ring.ring import LookupFailed
from kvstore_sim.routing.measures import is_tiling, report_share
from kvstore_sim.routing.world import World
from kvstore_sim.world.weather import Weather

SEEDS = int(os.environ.get("RING_SEEDS", "200"))
GROUPS = 4


class Storm:
    def __init__(self, seed):
        self.world = world = World(seed, segments=(1, 3, 5)[seed % 3])
        self.random = world.random
        self.most = 1 + seed // 3 % 6
        self.addresses = []
        self.stopped = []
        self.counts = 0
        delay_s = self.random.choice([0.0002, 0.005, 0.04])
        world.network.latency_s = lambda source, target: delay_s
        self.join()

    def position(self):
        """One of so few that nodes often share it."""
        return Position(
            self.random.randrange(self.world.segments), self.random.choice([b"", b"a", b"m", b"z"])
        )

    def start(self, entry, remembered=()):
        member = self.world.start(entry, [*remembered, *(Peer("", address) for address in self.addresses)])
        member.answer = report_share
        if entry.address not in self.addresses:
            self.addresses.append(entry.address)

    def join(self):
        if len(self.world.members) < self.most:
            self.start(replace(self.world.new_entry(), position=self.position()))

    def crash(self):
        if len(self.world.members) > 1:
            member = self.world.anyone()
            self.world.kill(member, silently=self.random.random() < 0.5)
            self.stopped.append(member)

    def restart(self):
        if not self.stopped or len(self.world.members) >= self.most:
            return
        member = self.stopped.pop(self.random.randrange(len(self.stopped)))
        old, new = member.ring.me, self.world.new_entry()
        moved, wiped = replace(old, address=new.address), replace(new, address=old.address)
        self.start(self.random.choice([old, old, moved, wiped]), member.remembered)

    def power_cut(self):
        members = list(self.world.members.values())
        for member in members:
            self.world.kill(member)
        for member in members:
            self.start(member.ring.me, member.remembered)

    def rename(self):
        member = self.world.anyone()
        if member.process.loop.held is None:
            self.world.rename(member, self.position())

    def pause(self):
        loop = self.world.anyone().process.loop
        loop.pause() if loop.held is None else loop.resume()

    def cut(self):
        self.world.network.cuts.add(
            (self.world.anyone().ring.me.address, self.world.anyone().ring.me.address)
        )

    def weather(self):
        chance = self.random.random
        self.world.network.weather = Weather(0.3 * chance(), 0.1 * chance(), 0.3 * chance(), chance())

    def calm(self):
        self.world.network.cuts.clear()
        self.world.network.weather = Weather()
        for member in self.world.members.values():
            member.process.loop.resume()

    def ask(self):
        member = self.world.anyone()
        if member.process.loop.held is None:
            member.process.host.spawn(self.asking(member.ring, self.position(), self.position()))

    async def asking(self, ring, start, end):
        with contextlib.suppress(LookupFailed):
            found = await ring.lookup([start, end])
            assert found.position in (start, end)
        with contextlib.suppress(LookupFailed):
            gathered = await ring.gather(start, end, b"", 1.0)
            assert is_tiling(gathered.answers, start, end, self.world.segments)
            self.counts += 1

    def blow(self):
        faults = [self.crash, self.restart, self.rename, self.pause, self.cut, self.weather, self.calm]
        steps = [*faults, *faults, self.power_cut, *[self.join] * 5]
        for _ in range(40):
            self.random.choice(steps)()
            self.ask()
            self.world.run_for(self.random.choice([0.0001, 0.001, 0.01, 0.1, 0.3, 1.5]))
            for member in self.world.members.values():
                me, successors = member.ring.me, member.ring.successors
                assert len({me.id, *(entry.id for entry in successors)}) == 1 + len(successors)
                assert successors == clockwise(me.rank, successors)
        self.calm()


def weather_storm(seed):
    storm = Storm(seed)
    storm.blow()
    world = storm.world
    world.run_for(1)  # Frames that were held up are still arriving.
    took_s = world.run_until(lambda: world.ring_is_right() and world.fingers_are_right(), limit_s=30)
    assert took_s is not None, f"seed {seed} did not converge"
    world.run_for(3)  # So are timeouts.
    assert world.run_until(world.ring_is_right, limit_s=3) is not None, f"seed {seed} fell apart"
    for member in world.members.values():
        position = storm.position()
        [found] = world.finish([(member, member.ring.lookup([position]))])
        assert found.owner == world.owner(position), f"seed {seed}"
    return storm, took_s


@pytest.mark.slow
@pytest.mark.parametrize("group", range(GROUPS))
def test_one_right_ring_follows_any_storm(group):
    storms = [weather_storm(seed)[0] for seed in range(group, SEEDS, GROUPS)]
    assert sum(storm.counts for storm in storms) > 10 * len(storms)
    for rare in ("successors_lost", "lookup_detours", "branches_retried"):
        assert any(storm.world.network.counters[rare] for storm in storms)


@pytest.mark.parametrize("seed", [211, 249, 250])
def test_a_slide_past_a_listed_node_keeps_the_list_in_order(seed):
    weather_storm(seed)


def test_a_seed_replays_exactly():
    first, second = (weather_storm(17)[0].world for _ in range(2))
    assert (first.clock.steps, first.network.bytes_sent) == (second.clock.steps, second.network.bytes_sent)
