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

A directory that is older still is marked with the previous format as its node starts. That release links to
none of today's nodes, so its whole cluster must have been stopped. Its slices' levels rise by step 4.
"""

from __future__ import annotations

import logging

from kvstore import periods
from kvstore.admin.admin import Admin
from kvstore.host import Host
from kvstore.peers import Peers
from kvstore.release import PREVIOUS_VERSION, VERSION
from kvstore.scheduler import repeat
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store
from kvstore_storage import FORMAT, PREVIOUS_FORMAT

log = logging.getLogger("kvstore.upgrade")

#: A census that took longer, say through a pause, may show a node that has since gone back.
_FRESH_S = 3.0


class Upgrade:
    """Notices that the last node has been upgraded, and marks this node's directory from then on."""

    def __init__(self, host: Host, peers: Peers, store: Store, replicas: Replicas, admin: Admin) -> None:
        self._host = host
        self._peers = peers
        self._store = store
        self._replicas = replicas
        self._admin = admin

    def listen(self) -> None:
        self._peers.on_level_raised.append(self._mark_directory)

    def start(self) -> None:
        if self._store.format < PREVIOUS_FORMAT:
            log.warning("this directory now needs release %s or later", PREVIOUS_VERSION)
            self._store.raise_format(PREVIOUS_FORMAT)
        peers = self._peers
        self._host.spawn(
            repeat(self._try_to_finish, periods.FINISH_THE_UPGRADE, lambda: peers.level < peers.protocol)
        )

    async def _try_to_finish(self) -> None:
        if (first := self._replicas.at(b"")) and first.leadership:
            began_at = self._host.loop.time()
            census = await self._admin.census()
            if census.all_speak(self._peers.protocol) and self._host.loop.time() - began_at < _FRESH_S:
                self._host.counters["upgrades_finished"] += 1
                self._peers.raise_level()

    def _mark_directory(self) -> None:
        log.info("this cluster needs release %s or later on every node", VERSION)
        self._store.raise_format(FORMAT)
