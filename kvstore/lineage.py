"""Telling whether a peer's process carries on from the one before it.

A directory that was rolled back, or copied and started, has the node's id but not all that the node has done.
It cannot know that, but its peers can. A node counts its flushes on its disk, and every frame says how many
there have been, and how many there were when the process started. So a new process must have started from at
least the count that its predecessor had reached. Otherwise its frames are dropped; `admin.lookalikes` has
what follows.

A vote or an acknowledgement leaves after its flush, so whoever relied on one has seen that count. Counts are
kept in memory only. If every node goes back to an image, none objects to another.
"""

from __future__ import annotations

from dataclasses import dataclass

_MAX_PEERS = 4096


@dataclass
class FlushCount:
    """Of one node."""

    #: One more than it was when the process started.
    first: int = 1
    #: As far as it is on disk.
    now: int = 0


@dataclass(slots=True)
class Sighting:
    """The last frame of a node's present process."""

    process: int
    flushes: int
    address: str
    at: float


class Lineages:
    """What this process has seen of each peer's."""

    def __init__(self) -> None:
        self._seen: dict[str, Sighting] = {}

    def objection(self, node_id: str, first: int, frame: Sighting) -> Sighting | None:
        """Take note of a frame; or return the sighting of a process that had got further than its sender."""
        last = self._seen.get(node_id)
        if last is None:
            if len(self._seen) >= _MAX_PEERS:
                del self._seen[next(iter(self._seen))]
        elif last.process == frame.process:
            frame.flushes = max(frame.flushes, last.flushes)
        elif first <= last.flushes:
            return last
        self._seen[node_id] = frame
        return None
