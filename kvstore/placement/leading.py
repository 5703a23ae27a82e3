"""Spreading leaders by their work.

A write costs its leader several times what it costs a follower. Left alone, the node whose position starts a
slice leads it, however large or busy the slices are. So a busy leader compares the writes that it leads with
those that the slice's other voters lead. It hands the slice to the idlest, or first splits off as much as
that one should have. No key moves.

A slice that carries a fair share of such work is *spread*: it keeps its leader and its start. Once the writes
have ended it is merged and handed back.
"""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

from kvstore.host import Host
from kvstore.keys import Span
from kvstore.placement.traffic import Traffic
from kvstore.raft.leadership import Leadership
from kvstore.settings import Settings
from kvstore.slices.commands import Split
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas

# These are multiples of the mean that a slice's voters lead.
#: The difference between the leader and the idlest voter that calls for a step.
_WIDEST_GAP = 0.45
#: No split makes a slice with less, and a slice with far less is not worth keeping apart.
_SMALLEST_SHARE = 0.2
_LEAST_KEPT = 0.12


class Leading:
    """Decides for the slices that this node leads."""

    def __init__(self, host: Host, settings: Settings, replicas: Replicas, traffic: Traffic) -> None:
        self._host = host
        self._settings = settings
        self._replicas = replicas
        self._traffic = traffic
        self._weight = settings.weight or 1.0
        self._spread_until: WeakKeyDictionary[Replica, float] = WeakKeyDictionary()
        self._next_step_at = 0.0

    def load(self) -> float:
        """The writes a second that this node leads, over its weight."""
        writes = self._traffic.rates(only_writes=True)
        return (
            sum([writes.size(each.descriptor.span) for each in self._replicas if each.leadership])
            / self._weight
        )

    def is_spread(self, replica: Replica) -> bool:
        return self._spread_until.get(replica, 0.0) > self._host.loop.time()

    def step(self, replica: Replica, leadership: Leadership, loads: Mapping[str, float]) -> bool:
        """Given the `load` of each other voter, take a step if one is due, and say whether."""
        now, least_rate, mine = self._host.loop.time(), self._settings.balance_min_rate, self.load()
        mean = (mine + sum(loads.values())) / (len(loads) + 1)
        share = self._traffic.rates(only_writes=True).size(replica.descriptor.span) / self._weight
        if not loads or mean < least_rate / 8 or share < _LEAST_KEPT * mean:
            return False
        self._spread_until[replica] = now + self._settings.traffic_lasts_s
        idlest = min(loads, key=loads.__getitem__)
        gap, busy = mine - loads[idlest], mine * self._weight >= least_rate and self._traffic.has_lasted
        if not busy or gap < _WIDEST_GAP * mean or mine < 1.15 * mean or now < self._next_step_at:
            return False
        wanted = max(min(mine - mean, mean - loads[idlest]), _SMALLEST_SHARE * mean)
        if share < min(1.3 * wanted, 0.75 * gap) and leadership.hand_over(idlest):
            self._host.counters["handovers_for_traffic"] += 1
        elif share - wanted >= _SMALLEST_SHARE * mean and (key := self._cut(replica.descriptor.span, wanted)):
            self._host.counters["splits_for_traffic"] += 1
            replica.propose(Split(replica.descriptor.generation, key, self._replicas.new_slice_id()))
        else:
            return False
        self._next_step_at = (
            now + 1.5 * self._settings.steer_every_s
        )  # Until the others' loads are heard anew.
        return True

    def _cut(self, span: Span, wanted: float) -> bytes | None:
        """A key with `wanted` below it. The latest writes must agree, which those of rising keys do not."""
        rate = wanted * self._weight
        key = self._traffic.rates(only_writes=True).key_after(span.start, rate)
        if key is None or key == span.start or key not in span:
            return None
        latest = self._traffic.rates(only_writes=True, only_latest=True)
        return key if 0.7 * rate < latest.size(Span(span.start, key)) < 1.3 * rate else None
