"""How often the ring is tended: quickly after a change, and slowly while all is still."""

from __future__ import annotations

from dataclasses import dataclass

from kvstore import periods


@dataclass(frozen=True)
class Pace:
    neighbours_s: float = periods.CHECK_NEIGHBOURS
    fingers_s: float = periods.CHECK_FINGERS
    probe_s: float = periods.PROBE_A_REMEMBERED_PEER
    quick_s: float = periods.AFTER_A_CHANGE
    #: A short timeout is this plus two round trips.
    slack_s: float = 0.15
    #: The wait for a node whose round trip is not known, and for a node's last chance.
    timeout_s: float = 0.5
    lookup_s: float = 2.0
    #: How long a node looks for its place before it makes do with the one that it has.
    search_s: float = 1.5
    #: How many candidates for a near finger are timed at the outset. Zero means no near fingers.
    samples: int = 32
    #: Whether to route by anything but exact fingers. False is plain Chord#, to measure against.
    shortcuts: bool = True
