"""Nodes that went silent and were replaced. No slice names them any more, so their successors keep a note.

leader   Lost     to the slice's other voters, as it removes a silent one that nobody has decommissioned
admin    Excuse   to those who have the note, when an operator decommissions that node after all
"""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

from kvstore.host import Host
from kvstore.peers import Message, Peer, Peers
from kvstore.store.store import Store

_ROW = b"losses"
_KEPT_US = 24 * 3600 * 1_000_000
_MOST_KEPT = 64


class Loss(msgspec.Struct, frozen=True, array_like=True):
    node: Peer
    #: When it was replaced, by the wall clock of the node that keeps the note.
    at_us: int


class Lost(Message, frozen=True):
    node: Peer


class Excuse(Message, frozen=True):
    node_id: str


class Losses:
    """This node's notes, which outlast a restart."""

    def __init__(self, host: Host, peers: Peers, store: Store) -> None:
        self._host = host
        self._peers = peers
        self._store = store

    def listen(self) -> None:
        self._peers.handle(Lost, lambda sender, lost: self._note(lost.node))
        self._peers.handle(Excuse, lambda sender, excuse: self._keep(self._without(excuse.node_id)))

    def recent(self) -> list[Loss]:
        losses = self._store.tables["node"].decoded(_ROW, list[Loss]) or []
        return [loss for loss in losses if abs(self._host.wall_us() - loss.at_us) < _KEPT_US]

    def announce(self, node: Peer, voters: Iterable[Peer]) -> None:
        self._host.record("loss", f"{node.address} has not answered, and is replaced in a slice")
        for voter in voters:
            self._peers.send(voter, Lost(node))

    def _note(self, node: Peer) -> None:
        self._keep([*self._without(node.id), Loss(node, self._host.wall_us())])

    def _without(self, node_id: str) -> list[Loss]:
        return [loss for loss in self.recent() if loss.node.id != node_id]

    def _keep(self, losses: list[Loss]) -> None:
        self._store.tables["node"].put(_ROW, msgspec.msgpack.encode(losses[-_MOST_KEPT:]))
        self._store.flush()
