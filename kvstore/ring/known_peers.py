"""The peers that a node remembers, also across restarts.

Now and then it introduces itself to one that its tables do not hold. On a sound ring the introduction
ends at its own predecessor and nothing comes of it. Anywhere else it makes two rings touch. That is how
a node joins, how it returns, and how the halves of a healed partition find each other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from kvstore.peers import Done, Peer
from kvstore.ring.contacts import Contacts
from kvstore.ring.lookup import Introduce
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.routing_table import RoutingTable
from kvstore.scheduler import Rhythm

_MAX_REMEMBERED = 32
#: The rest of the room is for former neighbours, who may be on the far side of a partition.
_SUCCESSORS_KEPT = 8
_PROBES_WHEN_LOST = 8


class KnownPeers:
    """Keeps a bounded list of them, stores it, and probes them in turn."""

    def __init__(
        self,
        contacts: Contacts,
        neighbours: Neighbours,
        table: RoutingTable,
        remembered: Sequence[Peer],
        store: Callable[[list[Peer]], None],
    ) -> None:
        self.rhythm = Rhythm(contacts.host, contacts.pace.quick_s, contacts.pace.probe_s)
        self._contacts = contacts
        self._neighbours = neighbours
        self._table = table
        self._store = store
        me = contacts.me
        #: Bare addresses come from the settings, so they are neither stored nor crowded out.
        self._addresses = [peer for peer in remembered if not peer.id and peer.address != me.address]
        #: Oldest first.
        self._members = {peer.id: peer for peer in remembered if peer.id not in ("", me.id)}
        #: Empty at first, since those that the node met as it joined are not on its disk yet.
        self._stored: dict[str, Peer] = {}
        self._turn = contacts.host.random.getrandbits(16)

    def start(self) -> None:
        for peer in (*self._addresses, *self._members.values()):
            self.probe(peer)
        self._contacts.host.spawn(self._tend())

    def set_addresses(self, addresses: Sequence[str]) -> None:
        before, me = self._addresses, self._contacts.me
        self._addresses = [Peer("", address) for address in addresses if address != me.address]
        if not set(self._addresses) <= set(before):
            self.rhythm.hurry()

    def meet(self, peer: Peer) -> None:
        if peer.id not in self._members and peer.id not in ("", self._contacts.me.id):
            if len(self._members) < _MAX_REMEMBERED:
                self.rhythm.hurry()
            self._keep(peer)

    def probe(self, peer: Peer) -> None:
        contacts = self._contacts
        contacts.host.spawn(contacts.ask(peer, Introduce(None, contacts.me), Done, patient=True))

    async def _tend(self) -> None:
        neighbours = self._neighbours
        while True:
            await self.rhythm.wait()
            self._save()
            if neighbours.searching:
                self.rhythm.hurry()
            lost = neighbours.searching or not neighbours.successors or not neighbours.predecessor
            known = [] if lost else self._table.known()
            ids, addresses = {entry.id for entry in known}, {entry.address for entry in known}
            strangers = [peer for peer in self._members.values() if peer.id not in ids]
            # A founder that has lost its disk listens only briefly for a cluster before it founds another.
            for peer in self._addresses[:_PROBES_WHEN_LOST]:
                if peer.address not in addresses:
                    self.probe(peer)
            strangers += [
                peer for peer in self._addresses[_PROBES_WHEN_LOST:] if peer.address not in addresses
            ]
            for _ in range(min(len(strangers), _PROBES_WHEN_LOST if lost else 1)):
                self._turn += 1
                self.probe(strangers[self._turn % len(strangers)])

    def _keep(self, peer: Peer) -> None:
        self._members.pop(peer.id, None)
        self._members[peer.id] = peer
        while len(self._members) > _MAX_REMEMBERED:
            del self._members[next(iter(self._members))]

    def _save(self) -> None:
        for entry in (*self._neighbours.successors[:_SUCCESSORS_KEPT], self._neighbours.predecessor):
            if entry:
                self._keep(entry.peer)
        if self._members != self._stored:
            self._stored = dict(self._members)
            self._store(list(self._members.values()))
