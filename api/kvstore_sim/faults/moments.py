"""The rare and brief states of a replica, reported as they begin, so that faults can be aimed at them."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum

from kvstore.raft.leadership import Leadership
from kvstore.slices.commands import (
    Decide,
    Finish,
    Freeze,
    Merge,
    Prepare,
    RaiseLevel,
    SetMembers,
    SetPin,
    Split,
    Thaw,
)
from kvstore.slices.descriptor import BIRTH, Descriptor
from kvstore.slices.replica import Replica
from kvstore.slices.stored_log import slice_of_row
from kvstore_sim.world.cluster import Machine


class Moment(Enum):
    #: An entry of this kind is in a replica's log, and not applied.
    SPLIT_LOGGED = "a_split_in_the_log"
    MEMBERS_LOGGED = "a_change_of_members_in_the_log"
    MERGE_LOGGED = "a_step_of_a_merge_in_the_log"
    LEVEL_LOGGED = "a_new_level_in_the_log"
    PREPARE_LOGGED = "a_prepare_in_the_log"
    DECIDE_LOGGED = "a_decision_in_the_log"
    FINISH_LOGGED = "a_finish_in_the_log"
    PIN_LOGGED = "a_pin_in_the_log"
    BORN = "a_birth"
    FROZEN = "a_freeze"
    COPY_BEGUN = "the_start_of_a_copy"
    COPY_ENDED = "the_end_of_a_copy"
    DROPPED = "the_drop_of_a_replica"
    ELECTED = "an_election"


_LOGGED: dict[type, Moment] = {
    Split: Moment.SPLIT_LOGGED,
    SetMembers: Moment.MEMBERS_LOGGED,
    Freeze: Moment.MERGE_LOGGED,
    Merge: Moment.MERGE_LOGGED,
    Thaw: Moment.MERGE_LOGGED,
    RaiseLevel: Moment.LEVEL_LOGGED,
    Prepare: Moment.PREPARE_LOGGED,
    Decide: Moment.DECIDE_LOGGED,
    Finish: Moment.FINISH_LOGGED,
    SetPin: Moment.PIN_LOGGED,
}


def report_moments(machine: Machine, report: Callable[[Moment, Machine, Descriptor], None]) -> None:
    """Have `report` told of each moment of the machine's present process. It must not act at once."""
    replicas, observers = machine.node.replicas, machine.node.observers
    copying: set[int] = set()

    def logged(row_key: bytes) -> None:
        replica = replicas.get(slice_of_row(row_key))
        if replica and replica.state:
            log = replica.log
            if moment := _LOGGED.get(type(log.entry(log.last.index).command)):
                report(moment, machine, replica.descriptor)

    def reshaped(descriptor: Descriptor) -> None:
        replica = replicas.get(descriptor.id)
        if replica is None:
            report(Moment.DROPPED, machine, descriptor)
        elif not replica.whole:
            copying.add(replica.id)
            report(Moment.COPY_BEGUN, machine, descriptor)
        elif replica.id in copying:
            copying.remove(replica.id)
            report(Moment.COPY_ENDED, machine, descriptor)
        elif descriptor.frozen or descriptor.made_by == BIRTH:
            report(Moment.FROZEN if descriptor.frozen else Moment.BORN, machine, descriptor)

    def elected(replica: Replica, leadership: Leadership) -> None:
        report(Moment.ELECTED, machine, replica.descriptor)

    machine.node.store.tables["log"].taps.append(logged)
    observers.reshaped.append(reshaped)
    observers.elected.append(elected)
