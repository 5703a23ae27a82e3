"""Checks that slices are as safe against the loss of a zone as they can be, and that no move makes one less
so."""

from __future__ import annotations

from collections.abc import Iterable

from kvstore.placement.zones import safety
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.replica import Replica
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster, Machine

#: A leader may act for so long on a zone that has since been changed.
_NEWS_TAKES_S = 8.0


def _safety(machines: Iterable[Machine], copies: int) -> int:
    return safety([each.settings.zone or each.id for each in machines], copies)


def check_zones(cluster: Cluster) -> None:
    """For a settled ring."""
    copies, running = cluster.settings.replicas, [machine for machine in cluster.storing if machine.up]
    for descriptor in {replica.descriptor for machine in running for replica in machine.node.replicas}:
        voters = [machine for machine in running if descriptor.has_member(machine.id)]
        if _safety(voters, copies) < _safety(running, copies):
            zones = [machine.settings.zone for machine in voters]
            raise Violation(f"the ring is settled, and {descriptor.span} has its copies in zones {zones}")


class Moves:
    """Compares each slice's voters with those that it had before its move began."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        #: By slice. A move that replaces a voter who is lost or leaving has no entry.
        self._before: dict[int, list[Machine]] = {}
        self._dropped: dict[int, int] = {}
        self._zones: dict[str, str] = {}
        self._rezoned_at = -_NEWS_TAKES_S

    def see(self, descriptor: Descriptor, replica: Replica | None) -> str | None:
        """Given each new descriptor, and the replica that applied it first. Returns what is wrong, if
        anything."""
        cluster, copies = self._cluster, self._cluster.settings.replicas
        if not cluster.zones or cluster.replica_counts:
            self._before = {}
            return None
        entries = {each.id: each.node.membership.identity for each in cluster.machines}
        zones = {node_id: identity.entry.zone for node_id, identity in entries.items() if identity}
        if any(
            zones.get(each.id) != each.settings.zone
            or self._zones.get(each.id, each.settings.zone) != each.settings.zone
            for each in cluster.machines
            if each.id in zones
        ):
            self._rezoned_at, self._before = cluster.clock.now, {}
        self._zones = zones
        voters = [
            each for each in cluster.machines if any(each.id == voter.id for voter in descriptor.voters)
        ]
        before = self._before.pop(descriptor.id, None)
        # The leader that has just removed a voter no longer knows whether that one was silent.
        if self._dropped.get(descriptor.id) != (dropped := cluster.counters["overdue_voters_removed"]):
            before, self._dropped[descriptor.id] = None, dropped
        if cluster.clock.now < self._rezoned_at + _NEWS_TAKES_S or len(voters) < len(descriptor.voters):
            return None
        if not (
            replica and replica.leadership and all(self._stays(each, replica) for each in before or voters)
        ):
            return None
        if len(voters) > copies:
            if before:
                self._before[descriptor.id] = before
            return None
        self._before[descriptor.id] = voters
        if before and before != voters:
            cluster.counters["moves_checked_for_zones"] += 1
            if _safety(voters, copies) < _safety(before, copies):
                old, new = ([each.settings.zone for each in group] for group in (before, voters))
                return f"{descriptor.span} has moved from zones {old} to {new}"
        return None

    def _stays(self, machine: Machine, leader: Replica) -> bool:
        identity = machine.node.membership.identity
        progress = leader.leadership.progress.get(machine.id) if leader.leadership else None
        is_heard = machine.up and machine in self._cluster.machines and (progress is None or progress.up)
        return bool(is_heard and identity and identity.entry.takes_slices)
