"""The whole cluster at about one moment, put together from what each node says of itself."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import msgspec

from kvstore.admin.activity import NodeActivity
from kvstore.peers import Message, Peer
from kvstore.placement.losses import Loss
from kvstore.placement.target import target_for
from kvstore.placement.zones import new_positions
from kvstore.ring.position import Position, RingEntry
from kvstore.ring.switching import DEFAULT_OVERLAY
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.state import CopyStatus


class AskReport(Message, frozen=True):
    with_activity: bool = False


class DiskReport(msgspec.Struct, frozen=True, array_like=True):
    used_bytes: int
    capacity_bytes: int
    full: bool


class ReplicaReport(msgspec.Struct, frozen=True, array_like=True):
    descriptor: Descriptor
    whole: bool
    keys: int
    size: int
    #: If it leads: in which term, and whether every member has caught up.
    leads_term: int
    all_caught_up: bool
    amnesic: bool = False
    #: It keeps its leader and its start: its writes are many, or its time is not its neighbour's.
    spread: bool = False
    time_us: int = 0
    #: What a write would get now.
    version: int = 0
    #: How far back it can be read.
    past_s: float | None = None
    copying: CopyStatus | None = None


class Setup(msgspec.Struct, frozen=True, array_like=True):
    """What only the server around a node knows."""

    #: Of what its tokens file grants. Empty if it has none.
    tokens_digest: bytes = b""
    #: Until its certificate, or an authority above that, expires.
    certificate_s: float = math.inf
    authority_s: float = math.inf
    #: Its option, if that is given.
    replicas: int = 0


class NodeReport(Message, frozen=True):
    entry: RingEntry
    weight: float
    untidy: bool
    replicas: list[ReplicaReport]
    version: str = "0.1.0"
    protocol: int = 1
    level: int = 1
    clock_skew_s: float | None = None
    #: Each prefix that it mirrors, and whether it has all the keys yet.
    mirrors: tuple[tuple[bytes, bool], ...] = ()
    #: Its entry does not yet say what its options do.
    changing_role: bool = False
    disk: DiskReport | None = None
    losses: tuple[Loss, ...] = ()
    activity: NodeActivity | None = None
    settings_number: int = 0
    setup: Setup | None = None
    #: See `Membership.is_reshaping`.
    reshaping: bool = False
    overlay: str = DEFAULT_OVERLAY
    #: Whether it keeps the links of two overlays.
    switching: bool = False
    #: The bytes of the copies for which it has no room.
    refused_bytes: int = 0


class Census:
    """Puts the reports together into slices, and says what each is busy with."""

    def __init__(self, reports: list[NodeReport], segments: int) -> None:
        self.nodes = {report.entry.id: report for report in sorted(reports, key=lambda each: each.entry.rank)}
        self.segments = segments
        #: The newest report of each slice that no newer one overlaps, in key order, and who leads it.
        self.slices: list[tuple[ReplicaReport, str | None]] = []
        held = [(replica, node_id) for node_id, node in self.nodes.items() for replica in node.replicas]
        held.sort(
            key=lambda each: (each[0].descriptor.generation, each[0].leads_term, each[0].size), reverse=True
        )
        for replica, node_id in held:
            if not any(replica.descriptor.span.overlaps(other.descriptor.span) for other, _ in self.slices):
                self.slices.append((replica, node_id if replica.leads_term else None))
        self.slices.sort(key=lambda each: each[0].descriptor.span.start)

    @property
    def silent(self) -> list[Peer]:
        """Members of slices that did not report."""
        members = {peer.id: peer for replica, _ in self.slices for peer in replica.descriptor.members}
        return [peer for peer in members.values() if peer.id not in self.nodes]

    @property
    def lost(self) -> list[Loss]:
        """Nodes that were replaced, and have not come back."""
        noted = sorted(
            (loss for node in self.nodes.values() for loss in node.losses), key=lambda loss: loss.at_us
        )
        present = {*self.nodes, *(peer.id for peer in self.silent)}
        return list({loss.node.id: loss for loss in noted if loss.node.id not in present}.values())

    @property
    def weights(self) -> dict[RingEntry, float]:
        """Of the nodes that take slices."""
        return {node.entry: node.weight or 1.0 for node in self.nodes.values() if node.entry.takes_slices}

    @property
    def is_reshaping(self) -> bool:
        """With fewer nodes than segments, each holds everything, wherever it stands."""
        weights = self.weights
        reported = any(node.reshaping for node in self.nodes.values())
        return len(weights) >= self.segments and (
            reported or any(e.position.segment >= self.segments for e in weights)
        )

    @property
    def moves(self) -> dict[RingEntry, Position]:
        """Those that zones or a new count of segments ask of the nodes."""
        return new_positions(self.weights, self.segments, self.is_reshaping)

    @property
    def complete(self) -> bool:
        """Whether the slices that were reported tile the keys."""
        spans = [replica.descriptor.span for replica, _ in self.slices]
        tiled = all(left.end == right.start for left, right in pairwise(spans))
        return bool(spans) and tiled and spans[0].start == b"" and spans[-1].end is None

    def all_speak(self, protocol: int) -> bool:
        """Whether every node is known to. Only a slice with a leader is sure to name all its members."""
        whole_view = self.complete and all(leader for _, leader in self.slices)
        return whole_view and not self._not_known_to_speak(protocol)

    def to_json(self) -> dict[str, Any]:
        slices = [self._slice(replica, leader) for replica, leader in self.slices]
        copies = sum(len(replica.descriptor.members) for replica, _ in self.slices)
        tidy = copies == sum(len(node.replicas) for node in self.nodes.values())
        tidy &= not any(node.untidy or node.changing_role for node in self.nodes.values())
        tidy &= all(whole for node in self.nodes.values() for _, whole in node.mirrors)
        tidy &= not (self.moves or self.is_reshaping or any(node.switching for node in self.nodes.values()))
        return {
            "replicas": self.segments,
            "settled": self.complete and tidy and not any(each["busy"] for each in slices),
            "upgrade": self._upgrade(),
            "past_seconds": min(
                [each["past_seconds"] for each in slices if each["past_seconds"] is not None], default=None
            ),
            "nodes": [*map(self._node, self.nodes.values()), *map(self._silent_node, self.silent)],
            "lost": [
                {"id": loss.node.id, "address": loss.node.address, "replaced_at": loss.at_us // 1_000_000}
                for loss in self.lost
            ],
            "slices": slices,
        }

    def _not_known_to_speak(self, protocol: int) -> list[str]:
        older = [node_id for node_id, node in self.nodes.items() if node.protocol < protocol]
        return older + [peer.id for peer in self.silent]

    def _upgrade(self) -> dict[str, Any] | None:
        """The upgrade that is unfinished, if one is."""
        newest = max(self.nodes.values(), key=lambda node: node.protocol)
        levels = [node.level for node in self.nodes.values()]
        levels += [replica.descriptor.level for replica, _ in self.slices]
        if min(levels) == newest.protocol:
            return None
        return {
            "version": newest.version,
            "waiting_for": self._not_known_to_speak(newest.protocol),
            "reversible": all(node.level < newest.protocol for node in self.nodes.values()),
        }

    def _slice(self, replica: ReplicaReport, leader: str | None) -> dict[str, Any]:
        descriptor = replica.descriptor
        return {
            "start": descriptor.span.start,
            "end": descriptor.span.end,
            "leader": leader,
            "voters": [peer.id for peer in descriptor.voters],
            "learners": [peer.id for peer in descriptor.learners],
            "keys": replica.keys,
            "bytes": replica.size,
            "level": descriptor.level,
            "past_seconds": None if replica.past_s is None else round(replica.past_s, 1),
            "busy": self._business(replica, leader),
            "copies": [
                {
                    "node": node_id,
                    "bytes": copy.size,
                    "bytes_left": copy.left,
                    "seconds_left": copy.seconds_left,
                }
                for node_id, node in self.nodes.items()
                for held in node.replicas
                if (copy := held.copying) and held.descriptor.id == descriptor.id
            ],
        }

    def _business(self, replica: ReplicaReport, leader: str | None) -> str | None:
        descriptor = replica.descriptor
        target = target_for(descriptor.span, (node.entry for node in self.nodes.values()), self.segments)
        if leader is None:
            return "election"
        if descriptor.learners:
            return "move"
        if any(voter.id not in self.nodes for voter in descriptor.voters):
            return "waiting"
        if target and target.split_points:
            return "split"
        if target is None or set(target.voters) != set(descriptor.voters):
            return "move"
        if descriptor.frozen or (target.merges_left and not replica.spread):
            return "merge"
        if not replica.all_caught_up:
            return "catch-up"
        return None if leader == target.leader or replica.spread else "handover"

    @staticmethod
    def _node(node: NodeReport) -> dict[str, Any]:
        entry = node.entry
        return {
            "id": entry.id,
            "address": entry.address,
            "state": "leaving" if entry.leaving else "up",
            "position": entry.position_json(),
            "zone": entry.zone or None,
            "mirrors": [{"prefix": prefix, "whole": whole} for prefix, whole in node.mirrors],
            "keys": sum(replica.keys for replica in node.replicas),
            "bytes": sum(replica.size for replica in node.replicas),
            "weight": node.weight,
            "version": node.version,
            "protocol": node.protocol,
            "clock_skew": None if node.clock_skew_s is None else round(node.clock_skew_s, 3),
            "settings_version": node.settings_number or 1,
            "disk": node.disk and msgspec.structs.asdict(node.disk),
        }

    def _silent_node(self, peer: Peer) -> dict[str, Any]:
        held = [replica for replica, _ in self.slices if replica.descriptor.has_member(peer.id)]
        return {
            "id": peer.id,
            "address": peer.address,
            "state": "down",
            "position": None,
            "zone": None,
            "mirrors": [],
            "keys": sum(replica.keys for replica in held),
            "bytes": sum(replica.size for replica in held),
            "weight": None,
            "version": None,
            "protocol": None,
            "clock_skew": None,
            "settings_version": None,
            "disk": None,
        }
