"""Telling nodes where to stand, so that the copies of a key lie in different zones, and that each segment
has nodes after their count has changed.

That takes a view of all nodes, so one node works it out from a census: whichever leads the first slice. It
keeps nothing, and only names positions. So a wrong or a second planner costs time and no data.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from kvstore import periods
from kvstore.admin.admin import Admin
from kvstore.admin.census import Census
from kvstore.contents.cluster_settings import KnownSettings
from kvstore.host import Host
from kvstore.membership import Membership
from kvstore.peers import Peers
from kvstore.placement.roles import Zoning
from kvstore.placement.zones import safety, zone_of, zones_matter
from kvstore.scheduler import repeat
from kvstore.settings import Settings
from kvstore.slices.replicas import Replicas


@dataclass(eq=False, repr=False)
class ZonePlanner:
    """Idle unless some node has a zone, or the count of replicas has ever been changed."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _membership: Membership
    _replicas: Replicas
    _admin: Admin
    _known: KnownSettings
    _silent_since: dict[str, float] = field(default_factory=dict)
    _last_nodes: object = None

    def start(self) -> None:
        period_s = periods.plan_zones(self._settings)
        self._host.spawn(repeat(self._plan, period_s, rest_first_s=period_s))

    async def _plan(self) -> None:
        matters = self._membership.ring.totals().zoned or self._known.newest.replicas
        if matters and (first := self._replicas.at(b"")) and first.leadership:
            if self._is_sure(census := await self._admin.census()):
                self._tell_nodes(census)
        else:
            self._silent_since, self._last_nodes = {}, None

    def _is_sure(self, census: Census) -> bool:
        """A node that is silent may only be restarting, and one census may have missed a node."""
        now = self._host.loop.time()
        self._silent_since = {peer.id: self._silent_since.get(peer.id, now) for peer in census.silent}
        nodes, before = {(entry.id, entry.zone) for entry in census.weights}, self._last_nodes
        self._last_nodes = nodes
        waited = all(now - since >= self._settings.replace_after_s for since in self._silent_since.values())
        return waited and nodes == before

    def _tell_nodes(self, census: Census) -> None:
        weights, segments, positions = census.weights, census.segments, census.moves
        placed_for = 0 if positions or len(weights) < segments else segments
        confined, best = zones_matter(weights, segments), safety(map(zone_of, weights), segments)
        for entry in (node.entry for node in census.nodes.values()):
            self._peers.send(
                entry.peer, Zoning(confined, best, positions.get(entry), entry.renames, placed_for)
            )
