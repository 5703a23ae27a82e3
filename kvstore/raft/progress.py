"""A leader's record of each other member."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

from kvstore.raft.member import ELECTION_TICKS


@dataclass(slots=True)
class Progress:
    """What the leader knows of one other member."""

    next: int
    #: Its log is flushed, and is ours, up to here.
    match: int = 0
    #: While it is unknown where the logs agree, only empty appends are sent.
    probing: bool = True
    #: The log no longer reaches back far enough for it. The owner sends copies, and sets the next five.
    needs_copy: bool = False
    offered_at: float = 0.0
    out_of_room: bool = False
    #: It took a part of a copy, and then had no room for more.
    overflowed: bool = False
    #: Its copy is of release 0.2's kind, and cannot gain on the writers unless they wait.
    throttles_writes: bool = False
    #: Its copy needs the log from here on.
    resumes_after: int | None = None
    #: The last index and the weight of each append that is not acknowledged yet.
    in_flight: deque[tuple[int, int]] = field(default_factory=deque)
    in_flight_weight: int = 0
    stuck_ticks: int = 0
    silent_ticks: int = 0
    told_commit: int = 0
    round: int = 0
    #: The last that it answered while amnesic.
    amnesic_round: int = 0
    #: The place of its first reply to `round`, among all replies of this term.
    arrival: int = 0
    stored_generation: int = 0
    room_bytes: int = 1 << 62
    can_lead: bool = False
    flush_s: float = 0.0
    #: How many of the leader's slow flushes in a row it had finished first.
    times_ahead: int = 0

    @property
    def up(self) -> bool:
        return self.silent_ticks < ELECTION_TICKS

    @property
    def responsive(self) -> bool:
        """Whether it is worth waiting for. One whose disk hangs still answers heartbeats."""
        return self.up and self.can_lead
