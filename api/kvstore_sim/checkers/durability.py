"""Checks, all through a run, that every committed write would outlive the loss of any minority of its voters.

It looks only at disks, as if every process had been killed. A disk holds a write if a whole replica on it has
applied the write, or has it in its log. The write is safe while more disks of its slice's voters hold it than
may still be lost.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import msgspec

from kvstore.operations import Change, item_of
from kvstore.raft.log import EntryId
from kvstore.records import Row
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.state import ReplicaState
from kvstore.slices.stored_log import stored_term
from kvstore.store.checksums import CheckedRows
from kvstore.store.resident import spare_name
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster, Machine

_EVERY_S = 1.0
_decode_state = msgspec.msgpack.Decoder(ReplicaState).decode


class _Write(NamedTuple):
    change: Change
    slice_id: int
    entry_id: EntryId


def stored_states(machine: Machine) -> list[ReplicaState]:
    for table in ("slices", spare_name("slices")):
        with suppress(msgspec.DecodeError):
            return [_decode_state(_bare(machine, table, row)) for row in machine.disk.tables[table].items()]
    return []


def _bare(machine: Machine, table: str, row: Row) -> bytes:
    """A value without its checksum, if it has one."""
    rows = CheckedRows(table, machine.disk, lambda table, near: None)
    return rows.bare(row)[1] if rows.is_sound(row) else row[1]


class Durability:
    """Knows each key's last committed write and newest descriptor, from what the witness sees applied."""

    def __init__(self, cluster: Cluster) -> None:
        #: Cleared before a majority is lost on purpose.
        self.promised = True
        #: Set while a disk has lost data that is about to be copied back.
        self.paused = False
        #: The nodes whose disks were damaged. They are taken to hold what they should, until that is mended.
        self.damaged: list[str] = []
        self._cluster = cluster
        self._last_writes: dict[bytes, _Write] = {}
        #: From the newest to the oldest, without those that a newer one covers.
        self._descriptors: list[Descriptor] = []
        self._every_descriptor: set[Descriptor] = set()

    def newest(self, key: bytes) -> Descriptor:
        return next(each for each in self._descriptors if key in each.span)

    def successors(self, held: Descriptor) -> list[Descriptor]:
        """All later descriptors that there ever were for any of its keys, in no order."""
        later = (each for each in self._every_descriptor if each.generation > held.generation)
        return [each for each in later if each.span.overlaps(held.span)]

    def is_deleted(self, key: bytes) -> bool:
        return self._last_writes[key].change.value is None

    def note_write(self, change: Change, slice_id: int, entry_id: EntryId) -> None:
        self._last_writes[change.key] = _Write(change, slice_id, entry_id)
        self.check([change.key])

    def note_descriptor(self, new: Descriptor) -> None:
        self._every_descriptor.add(new)
        kept = [
            old
            for old in self._descriptors
            if old.generation > new.generation or not new.span.covers(old.span)
        ]
        self._descriptors = sorted([*kept, new], key=lambda each: -each.generation)

    def may_lose(self, machine: Machine) -> bool:
        """Whether that would leave a majority in each slice, by the word of any of its voters."""
        left = {each.id: each for each in self._cluster.machines if each is not machine}
        descriptors = [each for each in self._descriptors if self.newest(each.span.start) is each]
        descriptors += [
            state.descriptor
            for node_id, each in left.items()
            for state in stored_states(each)
            if self.newest(state.descriptor.span.start).has_member(node_id)
        ]
        # A learner may be a voter at any moment.
        groups = [group for each in descriptors for group in (each.voters, each.members)]
        return all(2 * sum(peer.id in left for peer in group) > len(group) for group in groups)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY_S)
            self.check()

    def check(self, keys: Iterable[bytes] | None = None) -> None:
        if self.paused or not self.promised:
            return
        machines = {machine.id: machine for machine in self._cluster.machines}
        states: dict[str, list[ReplicaState]] = {}
        for key in self._last_writes if keys is None else keys:
            write, voters = self._last_writes[key], self.newest(key).voters
            left = [voter.id for voter in voters if voter.id in machines]
            may_be_lost = max(0, (len(voters) - 1) // 2 - (len(voters) - len(left)))
            holders = []
            for node_id in left:
                if node_id not in states and node_id not in self.damaged:
                    states[node_id] = [state for state in stored_states(machines[node_id]) if state.whole]
                if node_id in self.damaged or _holds(machines[node_id], states[node_id], write):
                    holders.append(machines[node_id].address)
                    if len(holders) > may_be_lost:
                        break
            else:
                self._cluster.clock.fail(
                    Violation(
                        f"version {write.change.version} of {key!r} is committed, and of its {len(voters)} "
                        f"voters only {holders} have it on disk"
                    )
                )
                return


def _holds(machine: Machine, states: list[ReplicaState], write: _Write) -> bool:
    change, disk = write.change, machine.disk
    for state in states:
        if state.descriptor.id == write.slice_id and state.applied < write.entry_id.index:
            if stored_term(disk.durable, write.slice_id, write.entry_id.index) == write.entry_id.term:
                return True
        elif change.key in state.descriptor.span and state.version >= change.version:
            record = disk.tables["items"].get(change.key)
            held = record and item_of(change.key, _bare(machine, "items", (change.key, record)))
            if (held and (held.version, held.value)) == (
                None if change.value is None else (change.version, change.value)
            ):
                return True
    return False
