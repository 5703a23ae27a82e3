"""What a node does when a peer says that it is not the node that it takes itself for. See `lineage`.

Either its directory was rolled back, or lost the end of its journal. Then every replica turns forgetful, and
counts again once a leader has caught it up. Or a copy of the directory runs elsewhere, and then this process
must end.
"""

from __future__ import annotations

import logging

from kvstore.host import Host
from kvstore.membership import Membership, RunsTwice
from kvstore.peers import Peer, Peers, Superseded
from kvstore.slices.replicas import Replicas
from kvstore.steady import process_of
from kvstore.store.store import Store

log = logging.getLogger("kvstore.node")

#: The other process must have been heard this long after this one started. A last frame may come late.
_SURELY_ALIVE_S = 3.0
#: More flushes, and more renames, than any other peer can have seen beyond the one that objects.
_LEAP = 1 << 20


class Lookalikes:
    """Answers `Superseded`."""

    def __init__(
        self, host: Host, peers: Peers, store: Store, membership: Membership, replicas: Replicas
    ) -> None:
        self._host = host
        self._peers = peers
        self._store = store
        self._membership = membership
        self._replicas = replicas
        self._started_at = host.loop.time()
        self._catching_up = False

    def listen(self) -> None:
        self._peers.handle(Superseded, self._hear)

    def _hear(self, sender: Peer, news: Superseded) -> None:
        me = self._peers.me
        if news.process != process_of(self._peers.clock.reading_ms()):
            return
        ran_s = self._host.loop.time() - self._started_at
        if news.address != me.address and news.silent_s < ran_s - _SURELY_ALIVE_S:
            self._host.fail(RunsTwice(me.id, news.address))
        elif news.flushes >= self._store.flushes.first and not self._catching_up:
            log.error(
                "%s has seen this node further on than its data directory is: that was rolled back, or lost "
                "its last writes. Its replicas do not count until they have caught up",
                sender.address,
            )
            self._host.counters["rollbacks_noticed"] += 1
            self._catching_up = True
            self._replicas.forget_all()
            self._host.spawn(self._carry_on_from(news.flushes))

    async def _carry_on_from(self, flushes: int) -> None:
        await self._store.count_flushes_from(flushes + _LEAP)
        await self._membership.rename(leap=_LEAP)
        self._catching_up = False
