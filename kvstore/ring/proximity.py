"""Near fingers: for each level, the node with the shortest round trip from that finger up to the next.

Any node of that stretch takes a lookup about as far as the exact finger does. Candidates come from a
sweep along it: each node that is timed names its successor, which is timed next. A new stretch gets its
first samples in a few rounds. After that, one stretch a round gets one more, and its near finger a check.
"""

from __future__ import annotations

from dataclasses import dataclass

from kvstore.peers import Peer
from kvstore.ring.contacts import Contacts
from kvstore.ring.fingers import Fingers
from kvstore.ring.neighbours import Greet, Greeting
from kvstore.ring.position import RingEntry, between

_SAMPLES_A_ROUND = 8
#: A node must be this much nearer to take over, so that jitter on an even network changes nothing.
_MARGIN = 0.9
MARGIN_S = 0.001


@dataclass(slots=True)
class _Stretch:
    #: None while no node is known to be nearer than the exact finger.
    near: RingEntry | None = None
    next_sample: RingEntry | None = None
    samples: int = 0


class Proximity:
    """Times other nodes, and keeps a near stand-in for each finger."""

    def __init__(self, contacts: Contacts, fingers: Fingers) -> None:
        self._contacts = contacts
        self._fingers = fingers
        self._stretches: dict[int, _Stretch] = {}
        self._rounds = 0
        contacts.on_heard.append(self._on_heard)

    def near(self, level: int) -> RingEntry:
        """The node to route by at `level`, which is the exact finger unless a nearer one is known."""
        stretch = self._stretches.get(level)
        if stretch and stretch.near and not self._contacts.suspects(stretch.near.id):
            return stretch.near
        return self._fingers.table[level].node

    def keep_timed(self, peer: Peer) -> None:
        if peer.id != self._contacts.me.id and self._contacts.due_for_timing(peer.id):
            self._contacts.host.spawn(self._time(peer))

    def owes_samples(self) -> bool:
        """Whether any stretch still lacks some of its first samples."""
        return any(self._owed(level) > 0 for level in range(1, len(self._fingers.table)))

    async def sample(self) -> None:
        levels = range(1, len(self._fingers.table) if self._contacts.pace.samples else 0)
        self._stretches = {level: self._stretches.get(level) or _Stretch() for level in levels}
        self._rounds += 1
        for level, stretch in self._stretches.items():
            its_turn = self._rounds % len(levels) == level - 1
            if stretch.near and its_turn and (greeting := await self._time(stretch.near.peer)):
                self._contacts.heard(greeting.node)
            if stretch.near and not self._qualifies(level, stretch.near):
                stretch.near, stretch.samples = None, 0
            owed = self._owed(level)
            for _ in range(min(owed, _SAMPLES_A_ROUND) if owed > 0 else its_turn):
                if not await self._sample(level, stretch):
                    break

    def _owed(self, level: int) -> int:
        stretch = self._stretches.get(level)
        return min((1 << level) - 1, self._contacts.pace.samples) - (stretch.samples if stretch else 0)

    async def _sample(self, level: int, stretch: _Stretch) -> bool:
        """Time the next node of the sweep, and say whether the sweep can go on."""
        if level >= len(self._fingers.table):
            return False
        stretch.samples += 1
        candidate = stretch.next_sample
        if candidate is None or not self._inside(level, candidate):
            greeting = await self._time(self._fingers.table[level].node.peer)
            candidate = greeting.successor if greeting else None
            if candidate is None:
                return False
            if not self._inside(level, candidate):
                return True  # The last stretch may hold no node but its finger.
        greeting = await self._time(candidate.peer)
        stretch.next_sample = greeting.successor if greeting else None
        if greeting is None:
            return False
        node = greeting.node
        if (stretch.near is None or self._beats(node, stretch.near)) and self._qualifies(level, node):
            stretch.near = node
        return True

    async def _time(self, peer: Peer) -> Greeting | None:
        return await self._contacts.ask(peer, Greet(), Greeting)

    def _inside(self, level: int, node: RingEntry) -> bool:
        table, me = self._fingers.table, self._contacts.me
        if level >= len(table) or node.id == me.id:
            return False
        end = table[level + 1].node if level + 1 < len(table) else me
        return between(table[level].node.rank, node.rank, end.rank)

    def _qualifies(self, level: int, node: RingEntry) -> bool:
        return (
            self._inside(level, node)
            and not self._contacts.suspects(node.id)
            and self._beats(node, self._fingers.table[level].node)
        )

    def _beats(self, node: RingEntry, other: RingEntry) -> bool:
        return self._contacts.cost_s(node.id) < _MARGIN * self._contacts.cost_s(other.id) - MARGIN_S

    def _on_heard(self, entry: RingEntry) -> None:
        for stretch in self._stretches.values():
            if stretch.near and stretch.near.id == entry.id and entry.renames >= stretch.near.renames:
                stretch.near = entry
