"""The overlays side by side, and what it takes to switch a ring from one to the other."""

from __future__ import annotations

import math
from statistics import fmean

from kvstore.peers import Peer
from kvstore.ring.pace import Pace
from kvstore.ring.position import Position
from kvstore.ring.ring import OVERLAYS, LookupFailed, Ring
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore_sim.routing.measures import Figures, Keys, NotStable, lookups
from kvstore_sim.routing.world import World

_LOOKUPS_A_SECOND = 50
_MOST_S = 300
#: Under churn, half of the nodes are replaced in this time.
HALF_LIFE_S = 600
#: For the chores to slow down after a change, and then to measure them.
_CALM_S, _MEASURE_S = 10, 6


def there_and_back(seed: int, size: int, keys: Keys, churns: bool) -> Figures:
    """For each overlay, the switch to it; and on a still ring, what it is like afterwards."""
    world = World(seed, Pace(samples=1))
    world.populate(size, lambda: keys(world.random), fingers=True)
    world.run_for(_CALM_S)
    figures = {}
    for name in sorted(OVERLAYS, key=lambda name: name == DEFAULT_OVERLAY):
        figures[name] = _switch(world, name, keys, size * math.log(2) / HALF_LIFE_S * churns)
        if not churns:
            figures[name] |= _at_rest(world)
    return figures


def _switch(world: World, name: str, keys: Keys, deaths_a_second: float) -> Figures:
    """The word reaches the nodes within a second. A lookup is lost unless it names the position's owner."""
    random, outcomes, began = world.random, list[bool](), world.clock.now

    async def look(ring: Ring) -> None:
        position = Position(random.randrange(world.segments), keys(random))
        owner = world.owner(position)
        try:
            outcomes.append((await ring.lookup([position])).owner in (owner, world.owner(position)))
        except LookupFailed:
            outcomes.append(False)

    world.overlay, world.network.frames_sent = name, 0
    for member in world.members.values():
        member.process.loop.call_later(random.random(), member.ring.overlays.want, name)
    rings = [member.ring for member in world.members.values()]
    while not all(ring.overlays.is_done and ring.overlays.name == name for ring in rings):
        if world.clock.now > began + _MOST_S:
            raise NotStable(f"{len(rings)} nodes did not switch to {name}")
        world.run_for(random.expovariate(deaths_a_second + _LOOKUPS_A_SECOND))
        member = world.anyone()
        if random.random() < deaths_a_second / (deaths_a_second + _LOOKUPS_A_SECOND):
            world.kill(member)
            through = [Peer("", world.anyone().ring.me.address) for _ in range(3)]
            world.start(world.new_entry(keys(random)), through)
            rings = [member.ring for member in world.members.values()]
        elif member.ring.joined:
            member.process.host.spawn(look(member.ring))
    figures = {"seconds": world.clock.now - began, "messages": world.network.frames_sent / len(rings)}
    world.run_for(world.pace.lookup_s)
    return figures | {"lookups": len(outcomes), "lost": outcomes.count(False)}


def _at_rest(world: World) -> Figures:
    network, rings = world.network, [member.ring for member in world.members.values()]
    world.run_for(_CALM_S)
    network.bytes_sent = network.frames_sent = 0
    world.run_for(_MEASURE_S)
    known = [len({entry.id for entry in ring.known()}) for ring in rings]
    figures = {
        "bytes_a_second": network.bytes_sent / len(rings) / _MEASURE_S,
        "messages_a_second": network.frames_sent / len(rings) / _MEASURE_S,
        "mean_links": fmean(known),
        "max_links": max(known),
    }
    routes = lookups(world, 1)
    return figures | {name: routes[name] for name in ("mean_hops", "max_hops")}
