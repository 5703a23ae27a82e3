"""One node's view of the ring: the parts put together, and all that the rest of the node asks of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from kvstore.host import Host
from kvstore.peers import Peer, Peers
from kvstore.ring.can import Can
from kvstore.ring.chord import Chord
from kvstore.ring.contacts import Contacts
from kvstore.ring.known_peers import KnownPeers
from kvstore.ring.lookup import Found, LookupFailed, Lookups
from kvstore.ring.neighbours import Neighbours, Nudge
from kvstore.ring.pace import Pace
from kvstore.ring.position import GATEWAY, Position, RingEntry, clockwise, last_up_to
from kvstore.ring.routing_table import RoutingTable
from kvstore.ring.switching import DEFAULT_OVERLAY, Switching
from kvstore.ring.totals import Totals
from kvstore.ring.tree import Answer, Folded, Trees

__all__ = ["Found", "LookupFailed", "Pace", "Ring", "Totals"]

OVERLAYS = (DEFAULT_OVERLAY, "can")


class Ring:
    """Starts the ring's parts, and answers for them."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        segments: int,
        me: RingEntry,
        remembered: Sequence[Peer],
        remember: Callable[[list[Peer]], None],
        answer: Answer,
        pace: Pace = Pace(),  # noqa: B008 (it is frozen)
        overlay: str = DEFAULT_OVERLAY,
    ) -> None:
        """`remembered` are the peers to join through, and `remember` stores that list for the next start.

        `answer` answers a question of `gather` for a share of the ring. It must not raise.
        """
        self.contacts = contacts = Contacts(host, peers, me, pace)
        self.neighbours = neighbours = Neighbours(contacts, segments)
        chord, self.overlays = Chord(contacts, neighbours), Switching(contacts, overlay)
        self.fingers, self.proximity = chord.fingers, chord.proximity
        self._table = table = RoutingTable(contacts, neighbours, self.overlays, self.fingers)
        self._lookups = Lookups(contacts, neighbours, table)
        self._trees = Trees(contacts, table, answer)
        can = Can(contacts, neighbours, self._lookups, self._trees, lambda: self.segments)
        self.overlays.all = dict(zip(OVERLAYS, (chord, can), strict=True))
        self._known_peers = KnownPeers(contacts, neighbours, table, remembered, remember)
        neighbours.on_change = self._on_new_neighbours
        neighbours.on_stranded = self._on_stranded
        neighbours.send_on = self._lookups.introduce

    def start(self, alone: bool) -> None:
        """Take part. Unless `alone`, the node counts as joined only once it has looked for its place."""
        self.neighbours.start(alone)
        self.overlays.start()
        self._lookups.start()
        self._trees.start()
        self._known_peers.start()

    @property
    def segments(self) -> int:
        return self.neighbours.segments

    @property
    def me(self) -> RingEntry:
        return self.contacts.me

    @property
    def predecessor(self) -> RingEntry | None:
        return self.neighbours.predecessor

    @property
    def successors(self) -> list[RingEntry]:
        return self.neighbours.successors

    @property
    def joined(self) -> bool:
        return self.neighbours.joined

    def rename(self, me: RingEntry) -> None:
        """Go by `me`, which has a higher rename count and is already stored."""
        known, old = self.known(), self.me
        self.contacts.me = me
        for entry in known:
            self.contacts.peers.send(entry.peer, Nudge(me))
        if not known or me.position == old.position:
            return
        if self.predecessor is None or clockwise(me.rank, known) != clockwise(old.rank, known):
            for overlay in self.overlays.running:
                overlay.hurry(moved=True)
            self.neighbours.jumped(known)
            self._known_peers.probe(last_up_to(me.rank, known).peer)
            self._known_peers.rhythm.hurry()

    def meet(self, peer: Peer) -> None:
        """Take a hint that `peer` is a member: remember it, and probe it some time."""
        self._known_peers.meet(peer)

    def known(self) -> list[RingEntry]:
        """The neighbours and long links, each once."""
        return self._table.known()

    def set_load(self, stored_bytes: int, weight: float, rate: float = 0.0) -> None:
        roles = int(self.me.is_gateway), int(bool(self.me.zone)), self.contacts.load.off_default
        self.contacts.load = Totals(1, stored_bytes, weight, rate, *roles)

    def totals(self) -> Totals:
        """Sums over the whole ring. They are exact once it has been still for about log2 n rounds."""
        if not (listed := len(self.successors)):
            return self.contacts.load
        # A node that has not been counted yet is an empty one of the usual weight.
        missed = max(listed - (others := self.overlays.current.others()).nodes, 0)
        return self.contacts.load + others + Totals(missed, 0, missed)

    def remember_addresses(self, addresses: Sequence[str]) -> None:
        """In the place of those that it was given to join through."""
        self._known_peers.set_addresses(addresses)

    def round_trip_s(self, node_id: str) -> float | None:
        return 0.0 if node_id == self.me.id else self.contacts.round_trip_s(node_id)

    def keep_timed(self, peer: Peer) -> None:
        """Keep `round_trip_s` fresh for a peer that need not be in the tables. Cheap to call often."""
        self.proximity.keep_timed(peer)

    async def lookup(self, positions: Sequence[Position], before: bool = False) -> Found:
        """The owner of the handiest of `positions`, or of the point just below it. Raises `LookupFailed`."""
        found = await self._lookups.find(positions, before)
        # What lies before the first node belongs to the last that is no gateway.
        return await self._lookups.find([GATEWAY], True) if found.owner.is_gateway else found

    async def gather(self, start: Position, end: Position, question: bytes, timeout_s: float) -> Folded:
        """Have `answer` run on disjoint shares that cover the arc. Equal ends ask every node of the ring.

        `timeout_s` is what one answer may take. Raises `LookupFailed` at most `Pace.lookup_s` after that,
        and some shares may then have been answered.
        """
        return await self._trees.gather(start, end, question, timeout_s)

    def describe(self) -> dict[str, Any]:
        return {
            "overlay": self.overlays.name,
            "links": [
                self._describe(each) for each in {e.id: e for e in self.overlays.current.links()}.values()
            ],
            "predecessor": self._describe(self.predecessor) if self.predecessor else None,
            "successors": [self._describe(entry) for entry in self.successors],
            "fingers": [
                {"exact": self._describe(finger.node), "near": self._describe(self.proximity.near(level))}
                for level, finger in enumerate(self.fingers.table)
            ],
        }

    def _describe(self, entry: RingEntry) -> dict[str, Any]:
        round_trip_s = self.round_trip_s(entry.id)
        return {
            "id": entry.id,
            "address": entry.address,
            "position": entry.position_json(),
            "round_trip_ms": None if round_trip_s is None else round(round_trip_s * 1000, 3),
        }

    def _on_new_neighbours(self) -> None:
        for overlay in self.overlays.running:
            overlay.hurry(moved=False)
        self._known_peers.rhythm.hurry()

    def _on_stranded(self) -> None:
        for entry in self.known():
            self.neighbours.consider(entry)
