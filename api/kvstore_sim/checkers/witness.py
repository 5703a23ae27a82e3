"""Sees into every node, and objects as soon as two of them disagree about something committed."""

from __future__ import annotations

from contextlib import suppress

from kvstore import gates
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.node import Node
from kvstore.operations import Change, Item, item_of
from kvstore.raft.leadership import Leadership
from kvstore.records import Row, size_of, version_of
from kvstore.release import PREVIOUS_PROTOCOL
from kvstore.slices.commands import RaiseLevel
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.replica import Replica
from kvstore.slices.stored_log import SLICE_ID
from kvstore_sim.checkers.durability import Durability
from kvstore_sim.checkers.last_copies import guard_last_copies
from kvstore_sim.checkers.phases import count_phases
from kvstore_sim.checkers.zones import Moves, check_zones
from kvstore_sim.violation import Violation
from kvstore_sim.world.cluster import Cluster, Machine
from kvstore_storage import PREVIOUS_FORMAT


def _rows_of(node: Node, keys: Span) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for name, keyed in node.contents.by_key.items():
        found[name] = []
        rest: Span | None = keyed.rows_of(keys)
        while rest is not None:
            rows, rest = node.contents.scan(name, keys, rest, 10_000, 1 << 30)
            found[name] += rows
    return found


class Witness:
    """Observes every node of a cluster, from its start."""

    def __init__(self, cluster: Cluster) -> None:
        #: Every change that any replica has applied, by key and version, and when the first did.
        self.changes: dict[bytes, dict[int, tuple[Change, float]]] = {}
        #: The slice's version after each. A transaction's writes may be applied long after they got their
        #: versions.
        self.clocks: dict[tuple[bytes, int], int] = {}
        #: When each entered its leader's log, from which its age counts. An outage may delay its commit.
        self.proposed_at: dict[tuple[bytes, int], float] = {}
        #: Each key and deadline that a touch has given.
        self.touches: set[tuple[bytes, int]] = set()
        #: Those touches, by key and version.
        self.touched: dict[tuple[bytes, int], Change] = {}
        #: Whether every slice has kept a past from the start.
        self.keeps_past = cluster.settings.protocol >= gates.THE_PAST
        self.durability = Durability(cluster)
        self._cluster = cluster
        self._moves = Moves(cluster)
        self._elections: set[tuple[int, int]] = set()
        self._descriptors: dict[tuple[int, int], Descriptor] = {}
        self._latest: dict[int, Descriptor] = {}
        cluster.on_start.append(self._attach)

    def forget_the_past(self) -> None:
        """Every node is about to go back to an image of its disk, so all may happen anew and otherwise."""
        self.durability.promised = False
        self._elections.clear()

    def highest_version(self, span: Span) -> int:
        return max([max(changes) for key, changes in self.changes.items() if key in span], default=0)

    def check_absence(self, key: bytes, asked_at: float) -> None:
        """A read that began then has just found no such key. So any expiry has its version by now."""
        changes = list(self.changes.get(key, {}).values())
        since = max([place for place, (_, at) in enumerate(changes) if at < asked_at], default=None)
        if (
            self.keeps_past
            and since is not None
            and all(each.value is not None for each, _ in changes[since:])
        ):
            raise Violation(f"{key!r} was found absent before its removal had a version")

    def check_settled(self) -> list[Item]:
        """On a settled ring: slices tile the keys, replicas are identical, and nothing else is stored.

        Returns all the items.
        """
        items = self.check_replicas()
        latest = (changes[max(changes)][0] for _, changes in sorted(self.changes.items()))
        # A stored deadline is in its slice's time, which a merge may move.
        wanted = [(c.key, c.value, c.version, c.expires_us > 0) for c in latest if c.value is not None]
        if [(item.key, item.value, item.version, item.expires_us > 0) for item in items] != wanted:
            raise Violation("the stored items are not the last changes that were applied")
        return items

    def check_replicas(self) -> list[Item]:
        """The part of that which holds even after a recovery has undone writes."""
        nodes = [machine.node for machine in self._cluster.running]
        check_zones(self._cluster)
        copies = min(self._cluster.settings.replicas, sum(bool(node.settings.weight) for node in nodes))
        items: list[Item] = []
        start: bytes | None = b""
        while start is not None:
            holders = [replica for node in nodes if (replica := node.replicas.at(start))]
            if len(holders) != copies:
                raise Violation(f"{start!r} has {len(holders)} replicas, not {copies}")
            descriptor = holders[0].descriptor
            if descriptor.span.start != start or any(each.descriptor != descriptor for each in holders):
                raise Violation(f"the slices do not tile the keys at {start!r}")
            rows = [_rows_of(node, descriptor.span) for node in nodes if node.replicas.at(start)]
            if odd := [name for name in rows[0] if any(each[name] != rows[0][name] for each in rows)]:
                raise Violation(f"the replicas of {descriptor.span} differ in {odd}")
            floors = [
                node.contents.past.floor.within(descriptor.span) for node in nodes if node.replicas.at(start)
            ]
            if any(floor != floors[0] for floor in floors):
                raise Violation(f"the replicas of {descriptor.span} differ in their floors: {floors}")
            if left := [name for name in ("prepared", "decisions", "pins", "saved") if rows[0][name]]:
                raise Violation(f"{descriptor.span} has rows left over in {left}")
            items += [item_of(*row) for row in rows[0]["items"]]
            start = descriptor.span.end
        for node in nodes:
            stored = list(node.contents.items.table.walk(EVERYTHING))
            size = sum(size_of(key, record) for key, record in stored)
            if node.contents.items.measure(EVERYTHING) != (len(stored), size):
                raise Violation(f"the tally of {node.peers.me.address} is wrong")
            for gap in node.replicas.unclaimed():
                if any(_rows_of(node, gap).values()):
                    raise Violation(f"{node.peers.me.address} keeps leftovers in {gap}")
        return items

    def _attach(self, machine: Machine) -> None:
        node = machine.node
        guard_last_copies(self._cluster, machine)
        self._check_format(machine)

        def elected(replica: Replica, leadership: Leadership) -> None:
            if (replica.id, replica.raft.term) in self._elections:
                self._object(f"slice {replica.id:x} has elected two leaders in term {replica.raft.term}")
            self._elections.add((replica.id, replica.raft.term))

        def changed(changes: list[Change]) -> None:
            for change in changes:
                replica = node.replicas.at(change.key)
                if replica and change.value is None and change.expires_us and not change.touch:
                    self._check_expiry(change, node, replica)
                if change.touch:
                    self.touches.add((change.key, change.expires_us))
                    self.touched[change.key, change.version] = change
                elif self._see(change) and replica:
                    self.clocks[change.key, change.version] = replica.version
                    waited_s = max(0, replica.time.now_us() - replica.clock_us) / 1e6
                    self.proposed_at[change.key, change.version] = self._cluster.clock.now - waited_s
                    entry_id = replica.log.id_at(replica.known_state.applied)
                    self.durability.note_write(change, replica.id, entry_id)

        def reshaped(descriptor: Descriptor) -> None:
            self._see_descriptor(descriptor, node)
            replica = node.replicas.get(descriptor.id)
            if replica is None or not replica.whole:  # Its keys are going, so look again then.
                node.store.once_stored(self.durability.check)
            elif not self.durability.promised:
                self._check_clock(node, replica)

        def stored(row_key: bytes) -> None:
            if len(row_key) == SLICE_ID.size and node.store.tables["slices"].get(row_key):
                replica = node.replicas.get(*SLICE_ID.unpack(row_key))
                if replica is None or replica.ended:
                    self._object(f"{machine.address} has stored a replica that has ended")

        node.store.tables["slices"].taps.append(stored)
        node.observers.elected.append(elected)
        node.observers.changed.append(changed)
        node.observers.reshaped.append(reshaped)

    def _check_clock(self, node: Node, replica: Replica) -> None:
        with suppress(Damaged):
            for key, record in node.contents.items.table.walk(replica.descriptor.span):
                if version_of(record) > replica.version:
                    self._object(f"the versions of {key!r} are about to go back")

    def _check_expiry(self, change: Change, node: Node, replica: Replica) -> None:
        for part in node.contents.locks.within(replica.descriptor.span):
            if part.footprint.covers(change.key) and part.is_due(replica.clock_us):
                self._object(f"{change.key!r} expired while a transaction had it locked")

    def _count_reshape(self, new: Descriptor, node: Node) -> None:
        old, self._latest[new.id] = self._latest.get(new.id, new), new
        if old.span != new.span:
            event, span = ("splits", old.span) if old.span.covers(new.span) else ("merges", new.span)
            count_phases(self._cluster, event, node, span)
        elif old.voters != new.voters:
            count_phases(self._cluster, "moves", node, new.span)
            self._check_count(old, new)

    def _check_count(self, old: Descriptor, new: Descriptor) -> None:
        """While the count changes, no slice lets a sound voter go below the lowest that was asked for."""
        cluster = self._cluster
        is_too_few = len(new.voters) < min(
            len(old.voters), cluster.settings.replicas, *cluster.replica_counts
        )
        gone = {voter.id for voter in old.voters if not new.has_member(voter.id)}
        if cluster.replica_counts and is_too_few and any(each.id in gone for each in cluster.running):
            self._object(f"{new.span} has gone down to {len(new.voters)} voters")

    def _check_format(self, machine: Machine) -> None:
        """A directory that the previous release would open holds nothing that it could not read."""
        if machine.disk.format == PREVIOUS_FORMAT:
            for replica in machine.node.replicas:
                log = replica.log
                entries = map(log.entry, range(log.base.index + 1, log.last.index + 1))
                if replica.descriptor.level > PREVIOUS_PROTOCOL or any(
                    isinstance(entry.command, RaiseLevel) for entry in entries
                ):
                    self._object(f"{machine.address} stored a newer level in a directory of the older format")

    def _see(self, change: Change) -> bool:
        """Take note of a change, and say whether this is the first replica to apply it."""
        known = self.changes.setdefault(change.key, {})
        first = change.version not in known
        if first and known and self.durability.promised and change.version < next(reversed(known)):
            self._object(f"{change} was applied after a later version")
        if known.setdefault(change.version, (change, self._cluster.clock.now))[0] != change:
            self._object(f"{change} and {known[change.version][0]} were both applied")
        return first

    def _see_descriptor(self, descriptor: Descriptor, node: Node) -> None:
        name = descriptor.id, descriptor.generation
        if name not in self._descriptors:
            self._count_reshape(descriptor, node)
            self.durability.note_descriptor(descriptor)
            problem = self._moves.see(descriptor, node.replicas.get(descriptor.id))
            if problem and self.durability.promised:
                self._object(problem)
        # A recovery may commit an entry that the lost majority had replaced.
        if self._descriptors.setdefault(name, descriptor) != descriptor and self.durability.promised:
            self._object(f"slice {descriptor.id:x} has two descriptors of generation {descriptor.generation}")

    def _object(self, what: str) -> None:
        self._cluster.clock.fail(Violation(what))
