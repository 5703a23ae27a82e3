"""Who this node is, which cluster it belongs to, and how it comes to found or join one."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from itertools import takewhile
from typing import ClassVar

import msgspec
from msgspec.structs import replace

from kvstore import periods
from kvstore.host import Host
from kvstore.operations import Failure
from kvstore.peers import Message, Peer, Peers, Unreachable, reply_or_none
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.ring.position import Position, RingEntry
from kvstore.ring.questions import Questions
from kvstore.ring.ring import OVERLAYS, Ring
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.scheduler import repeat
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore_storage import FORMAT

log = logging.getLogger("kvstore.node")

_IDENTITY = b"identity"
_PEERS = b"peers"
_ASK_TIMEOUT_S = 1.0
_INIT_PATIENCE_S = 3.0
_REMIND_S = 60.0
#: For how long, and of how many, a node passes on that they mean to found a cluster.
_RIVAL_S = 10.0
_MAX_RIVALS = 64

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
    #: The count for which its position was chosen. The cluster's settings may have a newer one.
    segments: int
    entry: RingEntry


class AskCluster(Message, frozen=True):
    from_strangers: ClassVar[bool] = True
    #: Whether the sender has been told to found one.
    intends: bool = False


class ClusterIs(Message, frozen=True):
    #: Empty if the node has none.
    cluster_id: str
    segments: int = 0
    #: Itself and those that it knows, once it is on the ring.
    members: tuple[RingEntry, ...] = ()
    level: int = 1
    #: Whether it has only been told to found that cluster, and may still give way.
    intends: bool = False
    #: The addresses of others that have said so before the asker. A name may not stand for them yet.
    rivals: tuple[str, ...] = ()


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
        self._is_founding_for_good = False
        #: When each last asked this node while it meant to found a cluster.
        self._rivals: dict[str, float] = {}
        #: From the cluster's settings.
        self._wanted_segments, self._overlay = 0, DEFAULT_OVERLAY
        #: What the join list stood for when it was last looked up.
        self._join_addresses = list(settings.join)
        self._waits_for = "try again shortly"

    def listen(self) -> None:
        self.peers.handle(AskCluster, self._tell_cluster)
        self.peers.handle(AskNode, lambda sender, ask: NodeIs(self.peers.me.id, self._settings.address))

    @property
    def ring(self) -> Ring:
        return self._ring or self.require_cluster()

    def require_cluster(self) -> Ring:
        if self._ring is None:
            raise Failure("unavailable", f"this node is in no cluster yet; {self._waits_for}")
        return self._ring

    @property
    def is_member(self) -> bool:
        return self._ring is not None

    @property
    def segments(self) -> int:
        return self._wanted_segments or (self.identity.segments if self.identity else self._settings.replicas)

    @property
    def is_reshaping(self) -> bool:
        """Whether the count of segments has changed, and the nodes may not stand in the new ones yet."""
        return self.identity is not None and self.identity.segments != self.segments

    def follow(self, segments: int, overlay: str) -> None:
        """Take up the cluster's settings. Zero and empty stand for the defaults."""
        self._wanted_segments, self._overlay = segments, overlay if overlay in OVERLAYS else DEFAULT_OVERLAY
        if self._ring:
            self._ring.neighbours.segments = self.segments
            self._ring.overlays.want(self._overlay)

    def note_placed(self, segments: int) -> None:
        if self.identity and self.is_reshaping and segments == self.segments:
            self.identity = replace(self.identity, segments=segments)
            self._store.tables["node"].put(_IDENTITY, msgspec.msgpack.encode(self.identity))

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
            await self._make_sure_of_no_other(cluster_id)
            self._is_founding_for_good = True
            if self._joining:
                self._joining.cancel()
            await asyncio.shield(self._host.spawn(self._found(cluster_id)))
        finally:
            self._founding = ""
        return cluster_id

    async def _make_sure_of_no_other(self, cluster_id: str) -> None:
        """Of those that are told at once, all give way but that with the lowest id, which waits for them to.

        A node that is slow to answer may be one of them. One that stays silent is taken to be down.
        Two that do not know each other meet through any node that both ask. If they cannot reach each
        other, the later one gives way.
        """
        give_up_at = self._host.loop.time() + _INIT_PATIENCE_S
        rivals: list[str] = []
        while True:
            replies, slow = await self._ask_join_list(rivals)
            if self._settings.join and not self._join_addresses:
                names = ", ".join(self._settings.join)
                raise Failure(
                    "unavailable",
                    f"{names} has no address, so this node cannot tell whether there is a cluster already; "
                    "check --join, or try again shortly",
                )
            asked = {self._settings.address, *replies, *rivals}
            unasked = sorted({at for each in replies.values() for at in each.rivals} - asked)
            rivals += unasked
            others = {at: each for at, each in replies.items() if each.cluster_id not in ("", cluster_id)}
            is_late = self._host.loop.time() > give_up_at
            for address, reply in others.items():
                if not reply.intends or reply.cluster_id < cluster_id or is_late:
                    what = "is founding a cluster" if reply.intends else "already has a cluster"
                    raise Failure("condition_failed", f"{address} {what}, which this node will join")
            if silent := [at for at in rivals if at not in replies and at not in unasked]:
                message = f"{silent[0]} may be founding a cluster, and does not answer; try again shortly"
                raise Failure("unavailable", message)
            if not others and not unasked and (is_late or not slow):
                return
            await asyncio.sleep(0.05)

    async def rename(
        self, position: Position | None = None, leaving: bool | None = None, leap: int = 0
    ) -> None:
        """Take another position, or start or cease to leave. The change is on disk before anyone hears of it.

        It outranks `leap` renames that this node may have forgotten.
        """
        if identity := self.identity:
            entry = identity.entry
            identity = replace(identity, entry=replace(entry, renames=entry.renames + leap))
            entry = await self._save(
                identity,
                position=position or entry.position,
                leaving=entry.leaving if leaving is None else leaving,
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
            self._founding, self._is_founding_for_good = self._new_id(self._host), True
            await self._found(self._founding)

    async def _join(self, choose_position: _ChoosePosition) -> None:
        began_at, said = self._host.loop.time(), ("", 0.0)
        while True:
            answers, _ = await self._ask_join_list()
            self._waits_for, now = self._reason_to_wait(answers), self._host.loop.time()
            if now > began_at + 2 and now > said[1] + (_REMIND_S if self._waits_for == said[0] else 2):
                log.warning("this node waits for a cluster: %s", self._waits_for)
                said = self._waits_for, now
            replies = [reply for reply in answers.values() if reply.members]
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

    def _reason_to_wait(self, answers: dict[str, ClusterIs]) -> str:
        names, others = ", ".join(self._settings.join), set(self._join_addresses) - {self._settings.address}
        if any(reply.cluster_id for reply in answers.values()):
            return "its cluster has no place for it just now; try again shortly"
        if answers:
            return f"no node at {names} has one either; run `kvstore init` on one of them"
        if others:
            return f"no node at {names} answers; start one, or run `kvstore init`"
        if self._join_addresses:
            return f"{names} stands for no other node; start more, or run `kvstore init`"
        return f"{names} has no address; check --join"

    async def _check_directory(self, identity: Identity) -> None:
        if (former := identity.entry.address) != self._settings.address:
            there = await reply_or_none(self.peers.call(Peer("", former), AskNode(), NodeIs, _ASK_TIMEOUT_S))
            # Its old address may be another name for its new one.
            if there and there.node_id == identity.entry.id and there.address != self._settings.address:
                raise RunsTwice(there.node_id, former)
        replies, _ = await self._ask_join_list()
        theirs = {address: reply.cluster_id for address, reply in replies.items() if reply.members}
        if theirs and identity.cluster_id not in theirs.values():
            address, cluster_id = next(iter(theirs.items()))
            raise WrongDirectory(
                f"the data directory belongs to cluster {identity.cluster_id}, but {address} is in cluster "
                f"{cluster_id}; correct --join, or use an empty --data-dir"
            )

    async def _look_up_join_list(self) -> None:
        lookups = [self._host.spawn(self._host.network.addresses_of(each)) for each in self._settings.join]
        self._join_addresses = list(dict.fromkeys([at for lookup in lookups for at in await lookup]))
        if self._ring:
            self._ring.remember_addresses(self._join_addresses)

    async def _ask_join_list(self, more: Sequence[str] = ()) -> tuple[dict[str, ClusterIs], bool]:
        """The replies, and whether some node may have got the question and has not answered."""
        await self._look_up_join_list()
        callers = () if self._settings.join and not self._founding else self.peers.callers
        others = dict.fromkeys((*self._join_addresses, *callers, *more))
        others.pop(self._settings.address, None)
        ask = AskCluster(intends=bool(self._founding))
        calls = {at: self.peers.call(Peer("", at), ask, ClusterIs, _ASK_TIMEOUT_S) for at in others}
        replies, slow = {}, False
        for address, call in calls.items():
            try:
                replies[address] = await call
            except Unreachable as error:
                slow |= error.maybe_delivered
                log.debug("cannot ask %s", error)
        return replies, slow

    def _tell_cluster(self, sender: Peer, request: AskCluster) -> ClusterIs:
        if self._ring and self._ring.joined:
            return ClusterIs(
                self.peers.cluster_id, self.segments, (self._ring.me, *self._ring.known()), self.peers.level
            )
        cluster_id = self.identity.cluster_id if self.identity else self._founding or self.peers.cluster_id
        now = self._host.loop.time()
        self._rivals = {at: asked_at for at, asked_at in self._rivals.items() if asked_at > now - _RIVAL_S}
        if request.intends and len(self._rivals) < _MAX_RIVALS:
            self._rivals[sender.address] = now
        intends = bool(self._founding) and not self._is_founding_for_good
        earlier = takewhile(lambda address: address != sender.address, self._rivals)
        return ClusterIs(cluster_id, intends=intends, rivals=tuple(earlier))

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
        known += [Peer("", address) for address in self._join_addresses if address != self._settings.address]
        self._ring = Ring(
            self._host,
            self.peers,
            self.segments,
            identity.entry,
            known,
            self._remember,
            self._questions.answer,
            overlay=self._overlay,
        )
        self._on_member()
        self._ring.start(alone or not known)
        if self._settings.join:
            self._host.spawn(repeat(self._look_up_join_list, periods.LOOK_UP_NAMES))

    def _remember(self, peers: list[Peer]) -> None:
        self._store.tables["node"].put(_PEERS, msgspec.msgpack.encode(peers))
        self._store.flush()

    @staticmethod
    def _new_id(host: Host) -> str:
        return f"{host.random.getrandbits(64):016x}"
