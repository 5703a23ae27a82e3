"""Telling whether a peer's process carries on from the one before it.

A directory that was rolled back, or copied and started, has the node's id but not all that the node has done.
It cannot know that, but its peers can. A node counts its flushes on its disk, and at each start the count
leaps ahead by a random amount. Every frame says how far the count is, and which counts the node's last few
processes went through. The count that a peer last saw must be among those. Otherwise it drops the frames;
`admin.rollbacks` has what follows. So a node cannot make up for lost flushes by making others.

A vote or an acknowledgement leaves after its flush, so whoever relied on one has seen that count. What peers
have seen is kept in memory only. If every node goes back to an image, none objects to another.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import msgspec

from kvstore.keys import Natural

_MAX_PEERS = 4096
_PROCESSES = 4
#: The first and the last count of each process, oldest first. Whatever lies before those passes too.
Past = Annotated[tuple[Natural, ...], msgspec.Meta(max_length=2 * _PROCESSES)]


def went_through(past: Past, count: int) -> bool:
    return count < past[0] or any(
        first <= count <= last for first, last in zip(past[::2], past[1::2], strict=False)
    )


@dataclass
class FlushCount:
    """Of one node."""

    past: Past = (0, 0)
    #: As far as it is on disk.
    now: int = 0
    #: Those of this process's first flush, and of the latest that it has begun.
    _first: int = 1
    _begun: int = 0

    @classmethod
    def resume(cls, stored: bytes | None, leap: int) -> FlushCount:
        past = tuple(map(int, (stored or b"0 0").split()))[-2 * _PROCESSES :]
        return cls(past, past[-1], past[-1] + leap + 1, past[-1] + leap)

    def begin(self) -> tuple[int, bytes]:
        """The count of another flush, and what that must store."""
        self._begun += 1
        return self._begun, b" ".join([b"%d" % count for count in (*self.past, self._first, self._begun)])

    def skip_to(self, count: int) -> None:
        """Once the next flush is stored, the directory claims to have gone through every count up to this."""
        self._first, self._begun = 0, max(count, self._begun)

    def claim_all(self) -> None:
        """Tell peers so too."""
        self.past = 0, self.now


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

    def objection(self, node_id: str, past: Past, frame: Sighting) -> Sighting | None:
        """Take note of a frame; or return the sighting of a process that its sender does not descend from."""
        last = self._seen.get(node_id)
        if last is None:
            if len(self._seen) >= _MAX_PEERS:
                del self._seen[next(iter(self._seen))]
        elif last.process == frame.process:
            frame.flushes = max(frame.flushes, last.flushes)
        elif not went_through(past, last.flushes):
            return last
        self._seen[node_id] = frame
        return None
