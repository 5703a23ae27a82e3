"""One node: its parts, put together and kept ticking. The server and the simulator both run this."""

from __future__ import annotations

import asyncio

from kvstore.contents import Contents
from kvstore.host import Host
from kvstore.membership import Membership, WrongCluster
from kvstore.recovery import Recovery
from kvstore.replication.directory import Directory
from kvstore.replication.holdings import Holdings
from kvstore.replication.replicas import Replicas
from kvstore.replication.snapshot_receiver import SnapshotReceiver
from kvstore.replication.snapshot_sender import SnapshotSender
from kvstore.replication.steering import Steering
from kvstore.replication.upkeep import Upkeep
from kvstore.ring.balance import Balance, choose_position
from kvstore.ring.ring import Ring
from kvstore.serving.database import Database
from kvstore.serving.fan_out import FanOut
from kvstore.serving.operator import Operator
from kvstore.serving.proposals import Proposals
from kvstore.serving.router import Router
from kvstore.serving.service import Service
from kvstore.serving.tails import Tails
from kvstore.settings import Settings
from kvstore.store import Store
from kvstore.upgrade import Upgrade
from kvstore_storage import Disk

__all__ = ["Node", "WrongCluster"]

_HAND_OVER_S = 2.0


class Node:
    def __init__(self, host: Host, disk: Disk, settings: Settings) -> None:
        """Reads the disk, and writes nothing before `start`."""
        self.host = host
        self.settings = settings
        self.store = store = Store(host, disk, settings)
        self.membership = membership = Membership(host, store, settings)
        self.peers = membership.peers
        self.contents = Contents(host, store, settings)
        self.replicas = replicas = Replicas(host, self.peers, store, self.contents, settings)
        directory = Directory(replicas, membership)
        self._fan_out = FanOut(membership)
        Steering(replicas, directory, membership)
        Proposals(replicas, directory)
        SnapshotReceiver(replicas)
        service = Service(replicas, directory)
        tails = Tails(service)
        self.database = Database(Router(replicas, directory, membership), service, tails, self._fan_out)
        self.operator = Operator(replicas, directory, membership, self._fan_out)
        self._ticking = (
            replicas,
            SnapshotSender(replicas, directory.learn),
            Upkeep(replicas),
            directory,
            tails,
            store,
        )
        self.recovery = Recovery(replicas, directory, membership, self.operator)
        self._upgrade = Upgrade(replicas, self.operator)
        self._timer: asyncio.TimerHandle | None = None
        membership.on_founding = replicas.found
        membership.on_member = self._take_part

    @property
    def ready(self) -> bool:
        return self.membership.is_member and self.membership.ring.joined

    @property
    def stalled_s(self) -> float:
        """How long the commit now under way has taken."""
        return self.store.stalled_s

    async def start(self) -> None:
        """Found a cluster, take up the one on disk, or begin to join one. Raises `WrongCluster`."""
        await self.membership.start(
            lambda members: choose_position(self.peers, members, self.settings.weight)
        )

    async def hand_over(self) -> None:
        """Pass every leadership on, so that stopping costs no election timeout."""
        self.replicas.stopping = True
        for replica in self.replicas:
            replica.raft.report()
        give_up_at = self.host.loop.time() + _HAND_OVER_S
        while self.host.loop.time() < give_up_at:
            led = [replica.raft.leadership for replica in self.replicas if replica.raft.leadership]
            if sum(leadership.hand_over() for leadership in led) == 0:
                return
            await asyncio.sleep(0.01)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.peers.close()
        self.store.close()
        self.host.cancel_tasks()

    def _take_part(self, ring: Ring) -> None:
        ring.answer = self._fan_out.answer
        Balance(self.host, self.peers, ring, self.membership, Holdings(self.replicas), self.settings).start()
        self.recovery.start()
        self._upgrade.start()
        self._tick()

    def _tick(self) -> None:
        # A pause of any length counts as one tick, so a node that wakes up does not blame the others.
        self._timer = self.host.later(self.settings.tick_s, self._tick)
        self.peers.clock.tick(self.settings.tick_s)
        for part in self._ticking:
            part.tick()
