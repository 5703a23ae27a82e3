"""Which node to go to next, of the neighbours and the overlay's links."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from kvstore.ring.contacts import Contacts
from kvstore.ring.fingers import Fingers
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.overlay import Choice, Hop
from kvstore.ring.position import Rank, RingEntry, between, distance, last_up_to
from kvstore.ring.switching import Switching


class RoutingTable:
    """Takes the owner if the neighbours show it, and else asks the overlay."""

    def __init__(
        self, contacts: Contacts, neighbours: Neighbours, overlays: Switching, fingers: Fingers
    ) -> None:
        """`fingers` are for measuring plain Chord#."""
        self._contacts = contacts
        self._neighbours = neighbours
        self._overlays = overlays
        self._fingers = fingers

    def known(self) -> list[RingEntry]:
        """The neighbours, and the links that are not under suspicion, each once."""
        entries = {entry.id: entry for entry in reversed(self._neighbours.all())}
        for overlay in self._overlays.running:
            for entry in overlay.links():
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

    def next_hop(self, target: Rank, avoid: Collection[str], nearest: float) -> Hop | None:
        """None if no node is known that brings a lookup closer."""
        contacts, start = self._contacts, self._contacts.me.rank
        if not contacts.pace.shortcuts:
            exact = [finger.node for finger in self._fingers.table if finger.node.id not in avoid]
            node = last_up_to(target, [contacts.me, *exact])
            return None if node is contacts.me else Hop(node, nearest)

        def is_usable(node_id: str) -> bool:
            return node_id not in avoid and not contacts.suspects(node_id)

        if (owner := self._evident_owner(target)) is contacts.me:
            return None
        if owner and is_usable(owner.id):
            return Hop(owner, nearest)
        onward = {
            each.id: each for each in self.known() if is_usable(each.id) and between(start, each.rank, target)
        }
        if hop := self._overlays.current.next_hop(Choice(target, onward, is_usable, nearest)):
            return hop
        return Hop(last_up_to(target, onward.values()), nearest) if onward else None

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
