"""Finishing an upgrade, once every node runs this release.

A *level* is the protocol whose rules are in force. Until the end of an upgrade it is the previous release's,
and all that a node stores or sends can be read by that release.

1. The leader of the first slice takes a census until every member reports the new protocol.
2. It raises its own level. Its frames say so, and whoever receives one does the same before acting on it.
3. A node at the new level refuses older nodes, and marks its directory before it next writes to it.
4. A leader at the new level raises its slice's level by a log entry, so that all replicas change their rules
   at the same place in the log.

Only a node at the new level makes or sends anything that the previous release cannot read. So by steps 2
and 3, none of that ever lies in a directory that the previous release would open.
"""

from __future__ import annotations

import asyncio
import logging

from kvstore.release import VERSION
from kvstore.replication.replicas import Replicas
from kvstore.serving.operator import Operator

log = logging.getLogger("kvstore.upgrade")

_CHECK_EVERY_S = 1.0
#: A census that took longer, say through a pause, may show a node that has since gone back.
_FRESH_S = 3.0


class Upgrade:
    """Notices that the last node has been upgraded, and marks this node's directory from then on."""

    def __init__(self, replicas: Replicas, operator: Operator) -> None:
        self._replicas = replicas
        self._operator = operator
        self._peers = replicas.peers
        self._peers.on_level_raised.append(self._mark_directory)

    def start(self) -> None:
        self._replicas.host.spawn(self._wait_for_every_node())

    async def _wait_for_every_node(self) -> None:
        peers, loop = self._peers, self._replicas.host.loop
        while peers.level < peers.protocol:
            if (first := self._replicas.at(b"")) and first.raft.leadership:
                began_at = loop.time()
                census = await self._operator.census()
                if census.all_speak(peers.protocol) and loop.time() - began_at < _FRESH_S:
                    self._replicas.host.counters["upgrades_finished"] += 1
                    peers.raise_level()
            await asyncio.sleep(_CHECK_EVERY_S)

    def _mark_directory(self) -> None:
        log.info("this cluster needs release %s or later on every node", VERSION)
        self._replicas.store.raise_format()
