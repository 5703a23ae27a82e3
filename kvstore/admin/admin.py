"""What an operator asks of a node. Results are ready for JSON, except that keys are bytes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kvstore.admin import activity
from kvstore.admin.census import AskReport, Census, DiskReport, NodeReport, ReplicaReport, Setup
from kvstore.admin.health import Health
from kvstore.contents.cluster_settings import KnownSettings
from kvstore.contents.items import Items
from kvstore.contents.mirrored import Mirrored
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Point, Span
from kvstore.membership import Membership
from kvstore.operations import Failure
from kvstore.past.retention import Retention
from kvstore.peers import Peers
from kvstore.placement.leading import Leading
from kvstore.placement.losses import Losses
from kvstore.placement.merges import Merges
from kvstore.release import PREVIOUS_VERSION, PROTOCOL, VERSION
from kvstore.ring.questions import Questions, ask_ring
from kvstore.ring.ring import LookupFailed
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.settings import Settings
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.slice_time import SLACK_US
from kvstore.slices.timekeeping import Timekeeping
from kvstore.store.store import Store

_UNKNOWN_TIME_US = 7 * 86400 * 10**6
_TIMEOUT_S = 1.0


@dataclass(eq=False, repr=False)
class Admin:
    """All that HTTP calls for an operator, and this node's part in other nodes' censuses."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _store: Store
    _items: Items
    _membership: Membership
    _questions: Questions
    _replicas: Replicas
    _routes: RouteCache
    _timekeeping: Timekeeping
    _leading: Leading
    _merges: Merges
    _mirrored: Mirrored
    _losses: Losses
    _activity: activity.Activity
    _known_settings: KnownSettings
    _retention: Retention
    #: The first slice's leader holds it while it judges a change of the settings or the nodes by a census.
    deciding: asyncio.Lock = field(default_factory=asyncio.Lock)
    setup: Callable[[], Setup] = Setup

    def listen(self) -> None:
        self._questions.handle(AskReport, self._answer_tree)
        self._peers.handle(AskReport, lambda sender, request: self._report(request))

    async def init(self) -> str:
        return await self._membership.init()

    def status(self) -> dict[str, Any]:
        me, membership = self._peers.me, self._membership
        status: dict[str, Any] = {"id": me.id, "address": me.address}
        status |= {"version": VERSION, "protocol": self._peers.protocol}
        if not membership.is_member:
            status |= {"cluster_id": None, "state": "waiting", "position": None, "zone": None}
            return status | {
                "predecessor": None,
                "successors": [],
                "fingers": [],
                "overlay": DEFAULT_OVERLAY,
                "links": [],
            }
        entry = membership.ring.me
        return status | {
            "cluster_id": self._peers.cluster_id,
            "state": "leaving" if entry.leaving else "up",
            "position": entry.position_json(),
            "zone": entry.zone or None,
            "past_seconds": self._reach_s(),
            **membership.ring.describe(),
        }

    def gauges_of_copies(self) -> dict[str, dict[str, float]]:
        """For each slice that is being copied to this node, by its id."""
        copies = {f"{replica.id:x}": replica.copying for replica in self._replicas if replica.copying}
        return {
            "copy_bytes": {name: copy.size for name, copy in copies.items()},
            "copy_bytes_left": {name: copy.left for name, copy in copies.items()},
            "copy_seconds_left": {
                name: copy.seconds_left for name, copy in copies.items() if copy.seconds_left is not None
            },
        }

    def gauges(self) -> dict[str, float]:
        store = self._store
        keys, size = self._items.measure(EVERYTHING)
        led = [(replica.raft, replica.leadership) for replica in self._replicas if replica.leadership]
        others = [(raft, progress) for raft, leadership in led for progress in leadership.progress.values()]
        return {
            "keys": keys,
            "bytes": size,
            "replicas": len(list(self._replicas)),
            "copies": sum(not replica.whole for replica in self._replicas),
            "leaders": len(led),
            "leaderless_replicas": sum(not replica.raft.leader for replica in self._replicas),
            "silent_members": sum(not progress.up for _, progress in others),
            "learners": sum(
                node not in raft.voters for raft, leadership in led for node in leadership.progress
            ),
            "lag_entries": max([0, *(raft.commit - progress.match for raft, progress in others)]),
            "disk_used_bytes": store.used_bytes,
            "disk_capacity_bytes": store.capacity_bytes,
            "clock_skew_seconds": self._timekeeping.skew_s(),
            "disk_file_bytes": store.file_bytes,
            "damaged_places": len(store.damage),
            "past_seconds": self._reach_s() or 0,
            "checksums_unfinished": store.lacks_checksums,
            "storage_full": store.room_bytes <= 0,
            "upgrade_unfinished": self._membership.is_member and self._peers.level < self._peers.protocol,
        }

    async def cluster(self, with_activity: bool = False) -> dict[str, Any]:
        census = await self.census(with_activity)
        view = census.to_json()
        health = Health(census, view, self._settings.replace_after_s, self._known_settings.newest).to_json()
        if with_activity:
            nodes = {node_id: node.activity for node_id, node in census.nodes.items() if node.activity}
            view["activity"] = activity.to_json(nodes, self._host.wall_us() / 1e6)
        return {"cluster_id": self._peers.cluster_id, **health, **view}

    async def locate(self, key: bytes) -> dict[str, Any]:
        try:
            found = await self._routes.look_up(Point(key))
        except LookupFailed as error:
            raise Failure("unavailable", f"the ring could not be searched ({error}); try again") from error
        if (route := self._routes.find(Point(key))) is None:
            raise Failure("unavailable", "the key's owner has not heard of its slice yet; try again")
        addresses = {voter.id: self._peers.current(voter).address for voter in route.descriptor.voters}
        return {
            "replicas": list(addresses.values()),
            "leader": addresses.get(route.leader),
            "route": [entry.address for entry in found.route],
        }

    async def lagging(self) -> str | None:
        """Why no other node should be restarted just now, if this one's replicas are a reason."""
        members = [each for each in self._replicas if each.descriptor.has_member(self._peers.me.id)]
        if any(not each.whole or each.amnesic for each in members):
            return "a replica here is being copied or mended"
        asked = [self._host.spawn(self._catch_up(each)) for each in members]
        return (
            None if all([await each for each in asked]) else "a replica here has no leader, or is behind it"
        )

    @staticmethod
    async def _catch_up(replica: Replica) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                return bool(await replica.reads.catch_up()) or replica.ended
        return False

    async def census(self, with_activity: bool = False) -> Census:
        ask = AskReport(with_activity)
        try:
            reports, _ = await ask_ring(self._membership.ring, None, ask, NodeReport, _TIMEOUT_S)
        except LookupFailed:
            reports = [self._report(ask)]
        census = Census(reports, self._membership.segments)
        # The tree misses a node that the ring has not taken in yet.
        known = [entry.peer for entry in self._membership.ring.known() if entry.id not in census.nodes]
        if missed := list(dict.fromkeys(census.silent + known)):
            reports += (await self._peers.call_each(missed, ask, NodeReport, _TIMEOUT_S / 2)).values()
            census = Census(reports, self._membership.segments)
        return census

    def _reach_s(self) -> float | None:
        """How far back all the keys of this node can be read."""
        reaches = [each for each in map(self._retention.reach_s, self._replicas) if each is not None]
        return round(min(reaches), 1) if reaches else None

    def _report(self, ask: AskReport) -> NodeReport:
        peers, held = self._peers, [self._report_of(replica) for replica in self._replicas]
        version = VERSION if peers.protocol == PROTOCOL else PREVIOUS_VERSION
        entry, weight, untidy = self._membership.ring.me, self._settings.weight, self._replicas.untidy
        mirrors, changing_role = list[tuple[bytes, bool]](), False
        if not entry.leaving:
            mirrors = [(each, self._mirrored.has(Span.of_prefix(each))) for each in self._settings.mirrors]
            changing_role = entry.zone != self._settings.zone or entry.is_gateway == bool(weight)
        skew_s, store = self._timekeeping.skew_s(), self._store
        return NodeReport(
            entry,
            weight,
            untidy,
            held,
            version,
            peers.protocol,
            peers.level,
            skew_s,
            tuple(mirrors),
            changing_role,
            DiskReport(store.used_bytes, max(store.capacity_bytes, 0), store.room_bytes <= 0),
            tuple(self._losses.recent()),
            self._activity.report() if ask.with_activity else None,
            self._known_settings.newest.number,
            self.setup(),
            self._membership.is_reshaping,
            self._membership.ring.overlays.name,
            not self._membership.ring.overlays.is_done,
            self._replicas.refusals.size(),
        )

    def _latest_time_us(self, replica: Replica) -> int:
        """After a restart, a slice without a majority has only the wall clock to go by.

        If that has been set back past the last entry, any time may have passed, and too much does no harm.
        """
        state = replica.known_state
        if now_us := replica.time.now_us():
            return max(state.clock_us, now_us)
        guess_us = self._host.wall_us() - state.wall_lead_us
        return guess_us if guess_us > state.clock_us - SLACK_US else state.clock_us + _UNKNOWN_TIME_US

    def _report_of(self, replica: Replica) -> ReplicaReport:
        raft, leadership = replica.raft, replica.leadership
        keys, size = self._items.measure(replica.descriptor.span)
        leads_term = raft.term if leadership and leadership.established else 0
        caught_up = bool(
            leadership and not leadership.transferee and all(map(leadership.is_caught_up, raft.voters))
        )
        return ReplicaReport(
            replica.descriptor,
            replica.whole,
            keys,
            size,
            leads_term,
            caught_up,
            replica.amnesic,
            self._leading.is_spread(replica) or self._merges.stays_apart(replica),
            max(replica.clock_us, replica.time.now_us()),
            max(replica.version, replica.known_state.version_at(self._latest_time_us(replica))),
            self._retention.reach_s(replica),
            replica.copying,
        )

    async def _answer_tree(self, spans: list[Span], question: AskReport) -> NodeReport:
        return self._report(question)
