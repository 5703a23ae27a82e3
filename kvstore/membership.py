"""Who this node is, which cluster it belongs to, and how it comes to found or join one."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import ClassVar

import msgspec
from msgspec.structs import replace

from kvstore.host import Host
from kvstore.operations import Failure
from kvstore.peers import Message, Peer, Peers, Unreachable, reply_or_none
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.ring.position import Position, RingEntry
from kvstore.ring.questions import Questions
from kvstore.ring.ring import Ring
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore_storage import FORMAT

log = logging.getLogger("kvstore.node")

_IDENTITY = b"identity"
_PEERS = b"peers"
_ASK_TIMEOUT_S = 1.0

#: Given some members, the position for a new node; or None if none can be had just now.
_ChoosePosition = Callable[[tuple[RingEntry, ...]], Awaitable[Position | None]]


class WrongDirectory(Exception):
    """The node must not take part with this data directory. The message says why, and what to do."""


class RunsTwice(WrongDirectory):
    """The directory is a copy of one that is in use."""

    def __init__(self, node_id: str, address: str) -> None:
        super().__init__(
            f"node {node_id} is already running at {address}, so one of the two data directories is a copy; "
            "to add a node, start it with an empty --data-dir"
        )


class Identity(msgspec.Struct, frozen=True, array_like=True):
    cluster_id: str
    segments: int
    entry: RingEntry


class AskCluster(Message, frozen=True):
    from_strangers: ClassVar[bool] = True


class ClusterIs(Message, frozen=True):
    #: Empty if the node has none.
    cluster_id: str
    segments: int = 0
    #: Itself and those that it knows, once it is on the ring.
    members: tuple[RingEntry, ...] = ()
    level: int = 1


class AskNode(Message, frozen=True):
    from_strangers: ClassVar[bool] = True


class NodeIs(Message, frozen=True):
    node_id: str
    address: str


class Membership:
    """Keeps the node's identity, and makes its `peers` at once and its `ring` once it is in a cluster."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        store: Store,
        questions: Questions,
        on_founding: Callable[[], None],
        on_member: Callable[[], None],
    ) -> None:
        """`on_founding` makes the first slice, which is stored together with the identity. `on_member` is
        called once, when the node has its identity on disk and a ring that is about to start."""
        self.identity = store.tables["node"].decoded(_IDENTITY, Identity)
        # A new id is told to no slice and no ring before it is stored.
        me = Peer(self.identity.entry.id if self.identity else self._new_id(host), settings.address)
        level = PROTOCOL if store.format == FORMAT else PREVIOUS_PROTOCOL
        self.peers = Peers(host, me, "", level, settings.protocol, store.flushes)
        self.peers.listening = False
        self._on_founding = on_founding
        self._on_member = on_member
        self._questions = questions
        self._host = host
        self._store = store
        self._settings = settings
        self._ring: Ring | None = None
        self._joining: asyncio.Task[None] | None = None
        self._founding = ""

    def listen(self) -> None:
        self.peers.handle(AskCluster, self._tell_cluster)
        self.peers.handle(AskNode, lambda sender, ask: NodeIs(self.peers.me.id, self._settings.address))

    @property
    def ring(self) -> Ring:
        return self._ring or self.require_cluster()

    def require_cluster(self) -> Ring:
        if self._ring is None:
            raise Failure(
                "unavailable",
                "this node is in no cluster yet; "
                + (
                    "start a node of its --join list, or run `kvstore init`"
                    if self._settings.join
                    else "try again shortly"
                ),
            )
        return self._ring

    @property
    def is_member(self) -> bool:
        return self._ring is not None

    @property
    def segments(self) -> int:
        return self.identity.segments if self.identity else self._settings.replicas

    def remembered(self) -> list[Peer]:
        """Nodes that this one has met in its cluster. Some may be long gone."""
        return self._store.tables["node"].decoded(_PEERS, list[Peer]) or []

    async def start(self, choose_position: _ChoosePosition) -> None:
        if identity := self.identity:
            await self._check_directory(identity)
            if identity.entry.address != self._settings.address:
                await self._save(identity, address=self._settings.address)
            self._take_part([], alone=False)
        elif self._settings.join:
            self._joining = self._host.spawn(self._join(choose_position))
        elif self._settings.listen_first_s:
            self._joining = self._host.spawn(self._listen_first(choose_position))
        else:
            await self._found(self._new_id(self._host))

    async def init(self) -> str:
        """Found a cluster on a node that waits for one."""
        if self.identity or self._founding or self.peers.cluster_id:
            raise Failure("condition_failed", "this node already belongs to a cluster")
        if not self._settings.weight:
            raise Failure(
                "condition_failed", "a node of weight 0 holds no slice; found the cluster on another"
            )
        # From here on it claims the cluster, so of two nodes told to found at once, at most one does.
        self._founding = cluster_id = self._new_id(self._host)
        try:
            for address, reply in (await self._ask_join_list()).items():
                if reply.cluster_id not in ("", cluster_id):
                    raise Failure(
                        "condition_failed", f"{address} already has a cluster, which this node will join"
                    )
            if self._joining:
                self._joining.cancel()
            await asyncio.shield(self._host.spawn(self._found(cluster_id)))
        finally:
            self._founding = ""
        return cluster_id

    async def rename(self, position: Position | None = None, leaving: bool = False, leap: int = 0) -> None:
        """Take another position, or start to leave. The change is on disk before anyone hears of it.

        It outranks `leap` renames that this node may have forgotten.
        """
        if identity := self.identity:
            entry = identity.entry
            identity = replace(identity, entry=replace(entry, renames=entry.renames + leap))
            entry = await self._save(
                identity,
                position=position or entry.position,
                leaving=leaving or entry.leaving,
                zone=self._settings.zone,
            )
            self.ring.rename(entry)

    async def _found(self, cluster_id: str) -> None:
        self.peers.raise_level()  # A new cluster has no older node to wait for.
        self._on_founding()
        await self._become(cluster_id, self._settings.replicas, Position(0, b""))
        log.info("founded cluster %s with %d replicas", cluster_id, self.segments)
        self._take_part([], alone=True)

    async def _listen_first(self, choose_position: _ChoosePosition) -> None:
        """This may be a founder that has lost its disk. If so, its old cluster keeps calling this address."""
        give_up_at = self._host.loop.time() + self._settings.listen_first_s
        while not self.peers.callers and (self._founding or self._host.loop.time() < give_up_at):
            await asyncio.sleep(0.05)
        if self.peers.callers:
            log.warning(
                "a cluster calls this address from %s, so this node joins it and founds none",
                *list(self.peers.callers)[:1],
            )
            await self._join(choose_position)
        else:
            self._founding = self._new_id(self._host)
            await self._found(self._founding)

    async def _join(self, choose_position: _ChoosePosition) -> None:
        while True:
            replies = [reply for reply in (await self._ask_join_list()).values() if reply.members]
            if replies and not self._founding:
                cluster = self._host.random.choice(replies)
                self.peers.cluster_id = cluster.cluster_id
                if position := await choose_position(cluster.members):
                    if cluster.level > PREVIOUS_PROTOCOL:
                        self.peers.raise_level()
                    await self._become(cluster.cluster_id, cluster.segments, position)
                    log.info("joined cluster %s", cluster.cluster_id)
                    self._take_part([entry.peer for entry in cluster.members], alone=False)
                    return
                self.peers.cluster_id = ""
            await asyncio.sleep(self._host.random.uniform(0.1, 0.4))

    async def _check_directory(self, identity: Identity) -> None:
        if (former := identity.entry.address) != self._settings.address:
            there = await reply_or_none(self.peers.call(Peer("", former), AskNode(), NodeIs, _ASK_TIMEOUT_S))
            # Its old address may be another name for its new one.
            if there and there.node_id == identity.entry.id and there.address != self._settings.address:
                raise RunsTwice(there.node_id, former)
        replies = await self._ask_join_list()
        theirs = {address: reply.cluster_id for address, reply in replies.items() if reply.members}
        if theirs and identity.cluster_id not in theirs.values():
            address, cluster_id = next(iter(theirs.items()))
            raise WrongDirectory(
                f"the data directory belongs to cluster {identity.cluster_id}, but {address} is in cluster "
                f"{cluster_id}; correct --join, or use an empty --data-dir"
            )

    async def _ask_join_list(self) -> dict[str, ClusterIs]:
        others = [at for at in self._settings.join or self.peers.callers if at != self._settings.address]
        calls = {at: self.peers.call(Peer("", at), AskCluster(), ClusterIs, _ASK_TIMEOUT_S) for at in others}
        replies = {}
        for address, call in calls.items():
            try:
                replies[address] = await call
            except Unreachable as error:
                log.debug("cannot ask %s", error)
        return replies

    def _tell_cluster(self, sender: Peer, request: AskCluster) -> ClusterIs:
        if self._ring and self._ring.joined:
            return ClusterIs(
                self.peers.cluster_id, self.segments, (self._ring.me, *self._ring.known()), self.peers.level
            )
        return ClusterIs(
            self.identity.cluster_id if self.identity else self._founding or self.peers.cluster_id
        )

    async def _become(self, cluster_id: str, segments: int, position: Position) -> None:
        me = self.peers.me
        await self._save(
            Identity(
                cluster_id, segments, RingEntry(me.id, me.address, position, 0, zone=self._settings.zone)
            )
        )

    async def _save(self, identity: Identity, **changes: object) -> RingEntry:
        entry = replace(identity.entry, renames=identity.entry.renames + 1, **changes)
        self.identity = replace(identity, entry=entry)
        self._store.tables["node"].put(_IDENTITY, msgspec.msgpack.encode(self.identity))
        await self._store.flushed()
        return entry

    def _take_part(self, met: list[Peer], alone: bool) -> None:
        identity = self.identity
        if identity is None:
            raise RuntimeError("a node cannot take part before it has an identity")
        self.peers.cluster_id, self.peers.listening = identity.cluster_id, True
        known = met + self.remembered()
        known += [Peer("", address) for address in self._settings.join if address != self._settings.address]
        self._ring = Ring(
            self._host,
            self.peers,
            identity.segments,
            identity.entry,
            known,
            self._remember,
            self._questions.answer,
        )
        self._on_member()
        self._ring.start(alone or not known)

    def _remember(self, peers: list[Peer]) -> None:
        self._store.tables["node"].put(_PEERS, msgspec.msgpack.encode(peers))
        self._store.flush()

    @staticmethod
    def _new_id(host: Host) -> str:
        return f"{host.random.getrandbits(64):016x}"
