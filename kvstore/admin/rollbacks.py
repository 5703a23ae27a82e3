"""What a node does when a peer says that it is not the node that it takes itself for. See `lineage`.

Either its directory was rolled back, or lost the end of its journal. Then every replica turns amnesic, and
counts again once a leader has caught it up. Or a copy of the directory runs elsewhere, and then this process
must end.

A replica that is its slice's only voter has no leader to catch it up. But the directory may be from before
the slice had others. So after a start such a replica listens for objections before it leads, and after an
objection it waits for a census.
"""

from __future__ import annotations

import asyncio
import logging
import math

from kvstore import periods
from kvstore.admin.admin import Admin
from kvstore.host import Host
from kvstore.lineage import went_through
from kvstore.membership import Membership, RunsTwice
from kvstore.peers import Peer, Peers, Superseded
from kvstore.settings import Settings
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.steady import process_of
from kvstore.store.store import Store

log = logging.getLogger("kvstore.node")

#: The other process must have been heard this long after this one started. A last frame may come late.
_SURELY_ALIVE_S = 3.0
#: More flushes, and more renames, than any other peer can have seen beyond the one that objects.
_LEAP = 1 << 32


class Rollbacks:
    """Answers `Superseded`."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        peers: Peers,
        store: Store,
        membership: Membership,
        replicas: Replicas,
        admin: Admin,
    ) -> None:
        self._host = host
        self._peers = peers
        self._store = store
        self._membership = membership
        self._replicas = replicas
        self._started_at = host.loop.time()
        self._catching_up = False
        self._admin = admin
        # With one replica and other nodes, the directory may be from before that count was raised.
        may_share = membership.identity and (membership.segments > 1 or membership.remembered())
        self._listen_s = settings.listen_first_s if may_share else 0

    def start(self) -> None:
        self._replicas.lead_alone_from = self._host.loop.time() + self._listen_s

    def listen(self) -> None:
        self._peers.handle(Superseded, self._hear)

    def _hear(self, sender: Peer, news: Superseded) -> None:
        me = self._peers.me
        if news.process != process_of(self._peers.clock.reading_ms()):
            return
        ran_s = self._host.loop.time() - self._started_at
        if news.address != me.address and news.silent_s < ran_s - _SURELY_ALIVE_S:
            self._host.fail(RunsTwice(me.id, news.address))
        elif news.address != me.address and ran_s < 2 * _SURELY_ALIVE_S:
            return  # It is too early to say whether the other process runs. The peer will object again.
        elif not went_through(self._store.flushes.past, news.flushes) and not self._catching_up:
            log.error(
                "%s has seen this node further on than its data directory is: that was rolled back, or lost "
                "its last writes. Its replicas do not count until they have caught up",
                sender.address,
            )
            self._host.counters["rollbacks_noticed"] += 1
            self._host.record("repair", "Its data directory was rolled back, and is catching up")
            self._catching_up = True
            self._replicas.forget_all()
            self._replicas.lead_alone_from = math.inf
            self._host.spawn(self._carry_on_from(news.flushes, sender))

    async def _carry_on_from(self, flushes: int, objector: Peer) -> None:
        await self._store.count_flushes_from(flushes + _LEAP)
        await self._membership.rename(leap=_LEAP)
        self._catching_up = False
        while self._replicas.lead_alone_from == math.inf and (alone := self._sole_voters()):
            census = await self._admin.census()
            reported = [held.descriptor for node in census.nodes.values() for held in node.replicas]
            for replica in alone:
                mine = replica.descriptor
                later = (each for each in reported if each.generation > mine.generation)
                if (
                    not replica.ended
                    and replica.amnesic
                    and any(each.span.overlaps(mine.span) for each in later)
                ):
                    self._replicas.disown(replica)
            if objector.id in census.nodes:
                break
            await asyncio.sleep(periods.LOOK_FOR_LATER_SLICES)
        self._replicas.lead_alone_from = 0

    def _sole_voters(self) -> list[Replica]:
        return [each for each in self._replicas if each.raft.voters == [self._peers.me.id]]
