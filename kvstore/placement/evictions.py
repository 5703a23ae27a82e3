"""Nodes that an operator is decommissioning, so that leaders do not wait for them to come back."""

from __future__ import annotations

from typing import NamedTuple

from kvstore.host import Host
from kvstore.peers import Message, Peer, Peers

_LASTS_S = 30.0


class Evict(Message, frozen=True):
    """It holds for a while, so the sender repeats it."""

    node_id: str
    #: Remove it even if there is no other node to take its place.
    force: bool
    #: Whether this takes an earlier one back.
    withdraws: bool = False


class _Eviction(NamedTuple):
    until: float
    force: bool


class Evictions:
    """Remembers each `Evict` until it runs out."""

    def __init__(self, host: Host, peers: Peers) -> None:
        self._host = host
        self._peers = peers
        self._evictions: dict[str, _Eviction] = {}

    def listen(self) -> None:
        self._peers.handle(Evict, self._hear)

    def is_evicted(self, node_id: str) -> bool:
        eviction = self._evictions.get(node_id)
        return eviction is not None and eviction.until > self._host.loop.time()

    def is_forced_out(self, node_id: str) -> bool:
        return self.is_evicted(node_id) and self._evictions[node_id].force

    def _hear(self, sender: Peer, evict: Evict) -> None:
        now = self._host.loop.time()
        self._evictions = {node_id: each for node_id, each in self._evictions.items() if each.until > now}
        self._evictions[evict.node_id] = _Eviction(now + (0 if evict.withdraws else _LASTS_S), evict.force)
