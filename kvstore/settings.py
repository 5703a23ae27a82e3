"""What an operator chooses for a node's logic, and the pace and sizes that the simulator shrinks."""

from __future__ import annotations

from dataclasses import dataclass

from kvstore.release import PROTOCOL

#: A disk that flushes within this time is as good as any.
QUICK_FLUSH_S = 0.25


@dataclass(frozen=True)
class Settings:
    """Fixed for the life of a process."""

    #: Where other nodes reach this one.
    address: str
    join: tuple[str, ...] = ()
    replicas: int = 3
    replace_after_s: float = 60.0
    request_timeout_s: float = 5.0
    balance_every_s: float = 10.0
    balance_min_bytes: int = 1 << 20
    #: Requests a second on one node below which traffic moves nothing.
    balance_min_rate: float = 1000.0
    #: Zero for a gateway, which holds no slice.
    weight: float = 1.0
    zone: str = ""
    #: Prefixes of which the node keeps a copy without a vote.
    mirrors: tuple[bytes, ...] = ()
    #: None for the disk, less headroom.
    quota_bytes: int | None = None

    #: How long a node with nobody to join listens for an old cluster's calls before it founds one. A
    #: restarted node listens as long before it leads a slice alone.
    listen_first_s: float = 0.0

    #: The newest protocol to speak. With an older one, a simulated node stands in for the previous release.
    protocol: int = PROTOCOL
    #: Raft counts its heartbeats and elections in ticks.
    tick_s: float = 0.1
    #: How often a leader compares its slice with the ring, and how long a new target must stand.
    steer_every_s: float = 1.0
    target_stands_s: float = 1.0
    #: Traffic must have lasted this long to move anything.
    traffic_lasts_s: float = 10.0
    #: How much of a slice's log is kept for a replica that is behind.
    log_bytes: int = 256 << 20
    #: Bytes a second that copies may bring to one node, unless the cluster's settings say otherwise.
    copy_rate: int = 100_000_000
    #: The most that one step of a copy, a sweep or a range delete handles.
    chunk_rows: int = 2000
    chunk_bytes: int = 1 << 20
    #: The pause between passes over all rows, to check and to compare them, and that between their steps.
    check_every_s: float = 600.0
    check_step_s: float = 0.5
    #: Below 1 if the process has little memory.
    memory_share: float = 1.0
    #: How long applied entries wait in memory for a larger, sorted commit; eight times that in a large store.
    defer_s: float = 1.0
    #: How long readers may keep one turn of the loop waiting for the disk.
    read_share_s: float = 0.05
    #: How long answers to idempotent requests are kept, and before an upgrade the history for watches.
    memory_s: float = 300.0
    #: Unless the cluster's settings say otherwise.
    keep_past_s: int = 3600
    #: The past may take this much even of a full node, or a sixteenth of its capacity if that is less.
    history_bytes: int = 128 << 20
    #: How much a node may keep only for snapshots before it drops the oldest.
    saved_bytes: int = 1 << 30

    @property
    def write_lifetime_s(self) -> float:
        """How long after it reached a node a write may enter a log. Answers are kept this much longer."""
        return max(self.memory_s / 10, 2 * self.request_timeout_s + 4)
