"""Calls to other nodes, and what they teach: how far away a node is, and whether it has gone silent."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from kvstore.host import Host
from kvstore.peers import Message, Peer, Peers, Unreachable, reply_or_none
from kvstore.ring.pace import Pace
from kvstore.ring.position import RingEntry
from kvstore.ring.totals import Totals

M = TypeVar("M", bound=Message)
_MAX_NOTES = 1024
_TIMING_LASTS_S = 10.0


def _note(notes: dict[str, float], node_id: str, value: float) -> None:
    notes.pop(node_id, None)
    notes[node_id] = value
    if len(notes) > _MAX_NOTES:
        del notes[next(iter(notes))]


class Contacts:
    """What all the parts of one node's ring share."""

    def __init__(self, host: Host, peers: Peers, me: RingEntry, pace: Pace) -> None:
        self.host = host
        self.peers = peers
        self.me = me
        self.pace = pace
        #: This node's part of the ring's totals.
        self.load = Totals(1, 0, 1.0)
        #: Each is told of an entry that came from the very node that it names.
        self.on_heard: list[Callable[[RingEntry], None]] = []
        self._round_trips_s: dict[str, float] = {}
        self._suspect_until: dict[str, float] = {}
        self._timed_until: dict[str, float] = {}

    def round_trip_s(self, node_id: str) -> float | None:
        return self._round_trips_s.get(node_id)

    def due_for_timing(self, node_id: str) -> bool:
        """True for each node at most once in a while."""
        now = self.host.loop.time()
        if self._timed_until.get(node_id, now) > now:
            return False
        _note(self._timed_until, node_id, now + _TIMING_LASTS_S)
        return True

    def cost_s(self, node_id: str) -> float:
        """The round trip, or a pessimist's guess at it."""
        return self._round_trips_s.get(node_id, self.pace.timeout_s)

    def short_timeout_s(self, node_id: str) -> float:
        round_trip_s = self._round_trips_s.get(node_id)
        return self.pace.timeout_s if round_trip_s is None else self.pace.slack_s + 2 * round_trip_s

    def suspects(self, node_id: str) -> bool:
        """Whether the node has lately missed a call, and not been heard from since."""
        return node_id in self._suspect_until and self._suspect_until[node_id] > self.host.loop.time()

    def heard(self, entry: RingEntry) -> None:
        self._suspect_until.pop(entry.id, None)
        for listener in self.on_heard:
            listener(entry)

    async def ask(self, peer: Peer, request: Message, expected: type[M], patient: bool = False) -> M | None:
        """One try, for a request that is answered at once. None if no reply came."""
        return await reply_or_none(self._call(peer, request, expected, patient))

    async def _call(self, peer: Peer, request: Message, expected: type[M], patient: bool = False) -> M:
        timeout_s = self.short_timeout_s(peer.id) + (self.pace.timeout_s if patient else 0)
        loop = self.host.loop
        sent_at = loop.time()
        try:
            reply = await self.peers.call(peer, request, expected, timeout_s)
        except Unreachable:
            _note(self._suspect_until, peer.id, loop.time() + 3 * self.pace.fingers_s)
            raise
        self._suspect_until.pop(peer.id, None)
        # A pause of this process must not pass for distance.
        sample_s = min(loop.time() - sent_at, timeout_s)
        smoothed_s = self._round_trips_s.get(peer.id, sample_s)
        # Queues and handshakes only ever add time, so a low sample deserves more trust than a high one.
        gain = 0.75 if sample_s < smoothed_s else 0.25
        _note(self._round_trips_s, peer.id, smoothed_s + gain * (sample_s - smoothed_s))
        return reply

    async def insist(self, peer: Peer, request: Message, expected: type[M]) -> M:
        """Up to three tries, for when a lost frame or a busy moment must not pass for a death."""
        for _ in range(1 if self.round_trip_s(peer.id) is None else 2):
            try:
                return await self._call(peer, request, expected)
            except Unreachable as error:
                if not error.maybe_delivered:
                    raise
        return await self._call(peer, request, expected, patient=True)
