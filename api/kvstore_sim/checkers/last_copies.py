"""Checks that no node gives up the last whole copy of any key, even once a majority is lost."""

from __future__ import annotations

from kvstore.release import PROTOCOL
from kvstore.slices.descriptor import Descriptor
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster, Machine

#: A node that was lost within this time may have given its word just before.
_JUST_LOST_S = 3.5


def guard_last_copies(cluster: Cluster, machine: Machine) -> None:
    node, whole = machine.node, _whole(machine)

    def look() -> None:
        before, whole[:] = list(whole), _whole(machine)
        for held in before:
            if held not in whole and node.peers.level == PROTOCOL:
                _check(cluster, machine, held)

    # One step may end a replica and make another of its keys.
    node.observers.reshaped.append(lambda descriptor: node.host.soon(look))


def _check(cluster: Cluster, machine: Machine, held: Descriptor) -> None:
    just_lost = [each for at, each in cluster.removed if cluster.clock.now - at < _JUST_LOST_S]
    copies = [copy for each in cluster.machines + just_lost for copy in _whole(each)]
    if gone := held.span.without(copy.span for copy in copies if copy.generation >= held.generation):
        cluster.clock.fail(Violation(f"{machine.address} gave up the last whole copy of {gone}"))


def _whole(machine: Machine) -> list[Descriptor]:
    return [replica.descriptor for replica in machine.node.replicas if replica.whole]
