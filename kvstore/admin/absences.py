"""Nodes that have stopped answering: an event for each, and where it stood, which it can no longer say.

The ring drops a node for many reasons, and suspects one after a single missed call. So each node that it
drops or suspects is asked for its report, and is absent only if it fails to give one several times in a row.
While all is well, nothing is sent. Only the dashboard depends on this.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from kvstore import periods
from kvstore.admin.census import AskReport, NodeReport
from kvstore.host import Host
from kvstore.membership import Membership
from kvstore.peers import Peers
from kvstore.ring.position import RingEntry

_TIMEOUT_S = 1.0
_MISSES = 3
_MOST_ABSENT = 64


@dataclass
class _Seen:
    entry: RingEntry
    #: In a row.
    misses: int = 0

    @property
    def is_absent(self) -> bool:
        return self.misses >= _MISSES


class Absences:
    """Of this node's neighbours and fingers. It is kept in memory."""

    def __init__(self, host: Host, peers: Peers, membership: Membership) -> None:
        self._host = host
        self._peers = peers
        self._membership = membership
        self._seen: dict[str, _Seen] = {}

    def entries(self) -> tuple[RingEntry, ...]:
        """Of the nodes that did not answer when they were last asked."""
        self._note_known()  # So no node that an operator has seen in the ring goes without an event.
        return tuple(seen.entry for seen in self._seen.values() if seen.misses)

    async def watch(self) -> None:
        while True:
            if self._membership.is_member:
                await self._look()
            await asyncio.sleep(periods.LOOK_FOR_ABSENCES)

    def _note_known(self) -> dict[str, RingEntry]:
        known = {entry.id: entry for entry in self._membership.ring.known()}
        for entry in known.values():
            self._seen.setdefault(entry.id, _Seen(entry)).entry = entry
        return known

    async def _look(self) -> None:
        ring, known = self._membership.ring, self._note_known()
        trusted = {node_id for node_id in known if not ring.contacts.suspects(node_id)}
        doubtful = [
            seen
            for node_id, seen in self._seen.items()
            # One that is absent is asked again only once the ring has it back.
            if (node_id in trusted if seen.is_absent else seen.misses or node_id not in trusted)
        ]
        asked = [seen.entry.peer for seen in doubtful]  # An entry may be renewed while its node is asked.
        reports = await self._peers.call_each(asked, AskReport(), NodeReport, _TIMEOUT_S)
        for seen, peer in zip(doubtful, asked, strict=True):
            if peer in reports:
                self._answered(seen, is_known=seen.entry.id in known)
            else:
                self._missed(seen)
        for node_id in [node_id for node_id, seen in self._seen.items() if seen.is_absent][:-_MOST_ABSENT]:
            del self._seen[node_id]

    def _answered(self, seen: _Seen, is_known: bool) -> None:
        if seen.is_absent:
            self._host.record("up", f"{seen.entry.address} answers again")
        seen.misses = 0
        if not is_known:
            del self._seen[seen.entry.id]

    def _missed(self, seen: _Seen) -> None:
        seen.misses += 1
        if seen.entry.leaving:  # It is meant to go.
            del self._seen[seen.entry.id]
        elif seen.misses == _MISSES:
            self._host.record("down", f"{seen.entry.address} is down, or out of reach")
