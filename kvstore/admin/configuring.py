"""The cluster's settings: one record, whose changes go through the log of the first slice.

Every node keeps the newest that it has heard, and serves with that. Nodes tell their neighbours its number
now and then, and at once when it rises. Whoever has a higher one answers with the record, and the shards that
are newer than that number. A change is answered only once it was sent to every node that is up.

Before it changes the record, the first slice's leader fetches any newer one that a census shows. So a change
that a recovery has undone in that slice still stands, if a node that heard of it is up by the next change.
After that it is void: it cannot come back with its node, and undo a later one.
"""

from __future__ import annotations

import asyncio
import math
from dataclasses import dataclass
from typing import ClassVar

from kvstore import gates, periods
from kvstore.admin.admin import Admin
from kvstore.admin.drafts import Declined, Draft, Wish
from kvstore.contents.cluster_settings import ClusterSettings, KnownSettings, Shard
from kvstore.host import Host
from kvstore.keys import Natural, Point
from kvstore.membership import Membership
from kvstore.operations import Failure
from kvstore.peers import LATE_S, DataMessage, Done, Message, Peer, Peers
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.scheduler import repeat
from kvstore.serving.admission import Busy
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.proposals import Undecided
from kvstore.settings import Settings
from kvstore.slices.commands import LEAP, SetSettings, Writes
from kvstore.slices.fates import Fate
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

_FIRST = Point(b"")
_MOST_WAITING = 256


class SettingsNumber(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    number: Natural


class AskSettings(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: Whether only an up-to-date replica of the first slice may answer.
    current: bool
    #: Shards up to this number are left out.
    known: Natural = 0


class SettingsAre(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    settings: ClusterSettings
    shards: tuple[Shard, ...] = ()


class ChangeSettings(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    wish: Wish


@dataclass(eq=False, repr=False)
class Configuring:
    """All sides of the messages above."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _known: KnownSettings
    _membership: Membership
    _replicas: Replicas
    _routes: RouteCache
    _forwarder: Forwarder
    _admin: Admin

    def __post_init__(self) -> None:
        self._wishes: list[tuple[Wish, asyncio.Future[Message]]] = []
        #: The number of the last change that this node has put in the log, and under which leadership.
        self._logged: tuple[object, int] = None, 0
        self._is_fetching = False
        self._started_at = math.inf

    def listen(self) -> None:
        self._peers.handle(SettingsNumber, self._compare)
        self._peers.handle(SettingsAre, self._take)
        self._peers.handle(AskSettings, self._tell)
        self._peers.handle(ChangeSettings, self._change)
        self._known.on_change.append(lambda: self._host.soon(self._announce))
        self._known.on_change.append(self._follow)
        self._follow()

    def start(self) -> None:
        async def announce() -> None:
            self._announce()

        self._started_at = self._host.loop.time()
        self._host.spawn(repeat(announce, periods.COMPARE_SETTINGS))

    @property
    def may_be_behind(self) -> bool:
        """Whether the node has had no time yet to hear of changes that were made without it."""
        return self._host.loop.time() < self._started_at + 2 * periods.COMPARE_SETTINGS

    async def read(self) -> ClusterSettings:
        """As the first slice has them, or as this node does while that is down."""
        self._forwarder.require_cluster()
        if self._peers.level >= gates.THE_PAST:
            began_at = self._host.loop.time() + 2 * LATE_S - self._settings.request_timeout_s
            try:
                for known in (self._known.newest.number, 0):
                    ask = AskSettings(True, known)
                    told = await self._forwarder.ask(_FIRST, ask, SettingsAre, Need.CURRENT, began_at)
                    if self._known.hear(told.settings, told.shards):
                        break
            except Failure:
                self._host.counters["settings_read_without_their_slice"] += 1
        return self._in_full(self._known.newest)

    async def change(self, wish: Wish) -> ClusterSettings:
        self._forwarder.require_cluster()
        if self._peers.level < gates.THE_PAST:
            raise Failure("unavailable", "settings need release 0.3.0 on every node; finish the upgrade")
        request = Request(lambda _: ChangeSettings(wish), repeatable=False)
        reply = await ask_leader(self._forwarder.delivery(Need.LEADER), _FIRST, lambda descriptor: request)
        if isinstance(reply, Failure | Declined):
            version = (
                (await self.read()).number if wish.if_number and reply.code == "condition_failed" else None
            )
            raise Failure(reply.code, reply.message, version)
        if not isinstance(reply, SettingsAre):
            raise Failure("outcome_unknown", "the settings may or may not have been changed; read them")
        if not self._known.hear(reply.settings, reply.shards):
            await self.read()
        return self._in_full(reply.settings)

    def _in_full(self, settings: ClusterSettings) -> ClusterSettings:
        """No version is 0, so settings that were never changed show as 1."""
        own, segments = self._settings, self._membership.segments
        return settings.over(
            ClusterSettings(1, own.keep_past_s, own.copy_rate, (), segments, DEFAULT_OVERLAY)
        )

    def _follow(self) -> None:
        self._membership.follow(self._known.newest.replicas, self._known.newest.overlay)

    def _since(self, number: int) -> SettingsAre:
        return SettingsAre(self._known.newest, self._known.shards_since(number))

    def _announce(self) -> None:
        if self._membership.is_member and self._peers.level >= gates.THE_PAST:
            for entry in self._membership.ring.known():
                self._peers.send(entry.peer, SettingsNumber(self._known.newest.number))

    def _compare(self, sender: Peer, theirs: SettingsNumber) -> None:
        if theirs.number != (own := self._known.newest.number):
            self._peers.send(
                sender, self._since(theirs.number) if own > theirs.number else SettingsNumber(own)
            )

    async def _take(self, sender: Peer, news: SettingsAre) -> Message:
        """Shards are missing if this node was further behind, or had a change that a recovery undid."""
        if not self._known.hear(news.settings, news.shards) and not self._is_fetching:
            self._is_fetching = True
            try:
                await self._fetch([sender])
            finally:
                self._is_fetching = False
        return Done()

    async def _fetch(self, peers: list[Peer]) -> None:
        for told in (
            await self._peers.call_each(peers, AskSettings(False), SettingsAre, 2 * LATE_S)
        ).values():
            self._known.hear(told.settings, told.shards)

    async def _tell(self, sender: Peer, ask: AskSettings) -> Message:
        if ask.current and not (
            (first := self._replicas.at(b"")) and await first.reads.catch_up() and first.serving
        ):
            return self._routes.describe(_FIRST)
        return self._since(ask.known)

    async def _change(self, sender: Peer, change: ChangeSettings) -> Message:
        """Those that come while one is being made share the next entry."""
        if len(self._wishes) >= _MOST_WAITING:
            return Busy()
        reply: asyncio.Future[Message] = self._host.loop.create_future()
        self._wishes.append((change.wish, reply))
        async with self._admin.deciding:
            if not reply.done():
                waiting, self._wishes = self._wishes, []
                for (_, each), answer in zip(waiting, await self._make([w for w, _ in waiting]), strict=True):
                    each.set_result(answer)
        return reply.result()

    async def _make(self, wishes: list[Wish]) -> list[Message]:
        first, known = self._replicas.at(b""), self._known
        if not (first and (leadership := first.leadership) and first.known_state.keeps_past):
            return [self._routes.describe(_FIRST)] * len(wishes)
        nodes = (census := await self._admin.census()).nodes.values()
        newest = max([node.settings_number for node in nodes], default=0)
        if newest > known.newest.number:
            await self._fetch([node.entry.peer for node in nodes if node.settings_number == newest][:3])
        # Once this entry is applied, so is every earlier change that ever will be.
        is_settled = not isinstance(await first.decide(Writes([])), Fate) and first.leadership is leadership
        if not is_settled or newest > known.newest.number:
            return [self._routes.describe(_FIRST)] * len(wishes)
        old = known.newest.number
        # A recovery makes the generation leap, as soon as the voters that were written off are removed.
        descriptor = first.descriptor
        generation = descriptor.generation + LEAP * (len(first.raft.voters) < len(descriptor.voters))
        number = known.newest.next_number(first.version, generation > known.newest.generation + LEAP // 2)
        draft = Draft(known, number, generation, census)
        refusals = [draft.grant(wish) for wish in wishes]
        settings, shards = draft.result
        answer: Message = SettingsAre(settings, tuple(each for each in shards if each.number > old))
        if draft.is_changed:
            # Each replica must be able to take the entry from its log alone.
            logged = old if self._logged == (leadership, old) else 0
            fate = await first.decide(SetSettings(settings, tuple(s for s in shards if s.number > logged)))
            if isinstance(fate, Fate):
                lost = Undecided() if fate is Fate.UNKNOWN else self._routes.describe(_FIRST)
                return [self._routes.describe(_FIRST) if refusal else lost for refusal in refusals]
            self._logged = leadership, settings.number
            await self._peers.call_each([node.entry.peer for node in nodes], answer, Done, LATE_S / 2)
        return [refusal or answer for refusal in refusals]
