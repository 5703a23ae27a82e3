"""The cluster's settings: one record, whose changes go through the log of the first slice.

Every node keeps the newest that it has heard, and serves with that. Nodes tell their neighbours its number
now and then, and at once when it rises. Whoever has a higher one answers with the record.

Before it changes the record, the first slice's leader fetches any newer one that a census shows. So a change
that a recovery has undone in that slice still stands, as long as some node heard of it.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from typing import ClassVar

from msgspec.structs import replace

from kvstore import gates, periods
from kvstore.admin.admin import Admin
from kvstore.contents.cluster_settings import ClusterSettings, KnownSettings
from kvstore.host import Host
from kvstore.keys import Natural, Point
from kvstore.membership import Membership
from kvstore.operations import Failure
from kvstore.peers import LATE_S, Message, Peer, Peers
from kvstore.scheduler import repeat
from kvstore.serving.admission import Busy
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.proposals import Undecided
from kvstore.settings import Settings
from kvstore.slices.commands import SetSettings, Writes
from kvstore.slices.fates import Fate
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

_FIRST = Point(b"")


class SettingsNumber(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    number: Natural


class AskSettings(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: Whether only an up-to-date replica of the first slice may answer.
    current: bool


class SettingsAre(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    settings: ClusterSettings
    #: In answer to a change: whether its condition failed.
    refused: bool = False


class ChangeSettings(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    if_number: int | None
    #: Its zeros leave settings as they are.
    wanted: ClusterSettings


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
        self._changing = asyncio.Lock()

    def listen(self) -> None:
        self._peers.handle(SettingsNumber, self._compare)
        self._peers.handle(SettingsAre, lambda sender, news: self._known.hear(news.settings))
        self._peers.handle(AskSettings, self._tell)
        self._peers.handle(ChangeSettings, self._change)
        self._known.on_change.append(lambda: self._host.soon(self._announce))

    def start(self) -> None:
        async def announce() -> None:
            self._announce()

        self._host.spawn(repeat(announce, periods.raise_floors(self._settings) / 2))

    async def read(self) -> ClusterSettings:
        """As the first slice has them, or as this node does while that is down."""
        self._forwarder.require_cluster()
        if self._peers.level >= gates.THE_PAST:
            began_at = self._host.loop.time() + 2 * LATE_S - self._settings.request_timeout_s
            try:
                told = await self._forwarder.ask(
                    _FIRST, AskSettings(True), SettingsAre, Need.CURRENT, began_at
                )
                self._known.hear(told.settings)
            except Failure:
                self._host.counters["settings_read_without_their_slice"] += 1
        return self._in_full(self._known.newest)

    async def change(
        self, if_number: int | None, keep_past_s: int = 0, copy_rate: int = 0
    ) -> ClusterSettings:
        """Zero leaves a setting as it is."""
        self._forwarder.require_cluster()
        if self._peers.level < gates.THE_PAST:
            raise Failure("unavailable", "settings need release 0.3.0 on every node; finish the upgrade")
        change = ChangeSettings(if_number, ClusterSettings(0, keep_past_s, copy_rate))
        request = Request(lambda _: change, repeatable=False)
        reply = await ask_leader(self._forwarder.delivery(Need.LEADER), _FIRST, lambda descriptor: request)
        if isinstance(reply, Failure):
            raise Failure(reply.code, reply.message)
        if not isinstance(reply, SettingsAre):
            raise Failure("outcome_unknown", "the settings may or may not have been changed; read them")
        self._known.hear(reply.settings)
        settings = self._in_full(reply.settings)
        if reply.refused:
            message = f"the settings are at version {settings.number}, so nothing changed; read them again"
            raise Failure("condition_failed", message, settings.number)
        return settings

    def _in_full(self, settings: ClusterSettings) -> ClusterSettings:
        """No version is 0, so settings that were never changed show as 1."""
        return settings.over(ClusterSettings(1, self._settings.keep_past_s, self._settings.copy_rate))

    def _announce(self) -> None:
        if self._membership.is_member and self._peers.level >= gates.THE_PAST:
            for entry in self._membership.ring.known():
                self._peers.send(entry.peer, SettingsNumber(self._known.newest.number))

    def _compare(self, sender: Peer, theirs: SettingsNumber) -> None:
        if theirs.number != (own := self._known.newest).number:
            self._peers.send(
                sender, SettingsAre(own) if own.number > theirs.number else SettingsNumber(own.number)
            )

    async def _tell(self, sender: Peer, ask: AskSettings) -> Message:
        if ask.current and not (
            (first := self._replicas.at(b"")) and await first.reads.catch_up() and first.serving
        ):
            return self._routes.describe(_FIRST)
        return SettingsAre(self._known.newest)

    async def _change(self, sender: Peer, change: ChangeSettings) -> Message:
        first = self._replicas.at(b"")
        if not (first and (leadership := first.leadership) and first.known_state.keeps_past):
            return self._routes.describe(_FIRST)
        if self._changing.locked():
            return Busy()
        async with self._changing:
            nodes = (await self._admin.census()).nodes.values()
            ahead = [node.entry.peer for node in nodes if node.settings_number > self._known.newest.number]
            for told in (
                await self._peers.call_each(ahead, AskSettings(False), SettingsAre, LATE_S)
            ).values():
                self._known.hear(told.settings)
            # Once this entry is applied, so is every earlier change that ever will be.
            if isinstance(await first.decide(Writes([])), Fate) or first.leadership is not leadership:
                return self._routes.describe(_FIRST)
            old = self._known.newest
            if change.if_number not in (None, self._in_full(old).number):
                return SettingsAre(old, refused=True)
            number = max(first.version, old.number + 1)
            new = replace(change.wanted.over(old), number=number)
            fate = await first.decide(SetSettings(new))
        if isinstance(fate, Fate):
            return Undecided() if fate is Fate.UNKNOWN else self._routes.describe(_FIRST)
        return SettingsAre(new)
