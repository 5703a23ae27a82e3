"""Which node to go to next, of the neighbours, exact fingers and near fingers."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from kvstore.ring.contacts import Contacts
from kvstore.ring.fingers import Fingers
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.position import Rank, RingEntry, between, distance, last_up_to
from kvstore.ring.proximity import MARGIN_S, Proximity


class RoutingTable:
    """Chooses a next hop among the neighbours, the fingers and their stand-ins."""

    def __init__(
        self, contacts: Contacts, neighbours: Neighbours, fingers: Fingers, proximity: Proximity
    ) -> None:
        self._contacts = contacts
        self._neighbours = neighbours
        self._fingers = fingers
        self._proximity = proximity

    def known(self) -> list[RingEntry]:
        """The neighbours, and the fingers that are not under suspicion, each once."""
        entries = {entry.id: entry for entry in reversed(self._neighbours.all())}
        for level, finger in enumerate(self._fingers.table):
            for entry in (finger.node, self._proximity.near(level)):
                if entry.id not in entries and not self._contacts.suspects(entry.id):
                    entries[entry.id] = entry
        return list(entries.values())

    def best_of(self, targets: Sequence[Rank]) -> Rank:
        """The target with the nearest owner, if the neighbours show any owner; else the fewest nodes on."""
        me, contacts = self._contacts.me, self._contacts
        costs_s = {
            target: -1.0 if owner is me else contacts.cost_s(owner.id)
            for target in targets
            if (owner := self._evident_owner(target)) and not contacts.suspects(owner.id)
        }
        if costs_s:
            return min(costs_s, key=costs_s.__getitem__)
        return min(targets, key=lambda target: distance(me.rank, target))

    def next_hop(self, target: Rank, avoid: Collection[str]) -> RingEntry | None:
        """A node strictly between this one and `target`, or None if none is known."""
        contacts, start = self._contacts, self._contacts.me.rank
        if not contacts.pace.shortcuts:
            exact = [finger.node for finger in self._fingers.table if finger.node.id not in avoid]
            hop = last_up_to(target, [contacts.me, *exact])
            return None if hop is contacts.me else hop
        owner = self._evident_owner(target)
        if owner is contacts.me:
            return None
        if owner and owner.id not in avoid and not contacts.suspects(owner.id):
            return owner
        usable = {
            entry.id: entry
            for entry in self.known()
            if entry.id not in avoid
            and between(start, entry.rank, target)
            and not contacts.suspects(entry.id)
        }
        if not usable:
            return None
        furthest = last_up_to(target, usable.values())
        # A near finger of the two highest levels that fit goes about half as far at worst. So it pays if
        # it costs less than half as much.
        levels = [level for level, finger in enumerate(self._fingers.table) if finger.node.id in usable]
        worth_s = contacts.cost_s(furthest.id) / 2 - MARGIN_S
        for level in reversed(levels[-2:] if contacts.pace.samples else []):
            near = self._proximity.near(level)
            if near.id == furthest.id:
                break
            if near.id in usable and contacts.cost_s(near.id) < worth_s:
                return usable[near.id]
        return furthest

    def _evident_owner(self, target: Rank) -> RingEntry | None:
        """The owner of `target`, if that lies between two nodes known to be adjacent."""
        me, successors, predecessor = (
            self._contacts.me,
            self._neighbours.successors,
            self._neighbours.predecessor,
        )
        if not successors:
            return me
        if between(me.rank, target, successors[-1].rank):
            return last_up_to(target, [me, *successors])
        if predecessor and between(predecessor.rank, target, me.rank):
            return predecessor
        return None
