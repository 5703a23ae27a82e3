"""A slice's time, as one replica knows it. Keys expire by it. `timekeeping` has the protocol."""

from __future__ import annotations

from kvstore.host import Host
from kvstore.raft.leadership import Leadership

#: Two readings that differ by no more than this count as the same.
SAME_TIME_US = 25_000
#: A client may name a version that is this far ahead of the time, since clocks and slices differ a little.
SLACK_US = 250_000
_UNKNOWN_US = -(1 << 62)


class SliceTime:
    """Runs with this process's steady clock, once it has been told what time it is."""

    def __init__(self, host: Host) -> None:
        self._steady_s = host.loop.time
        #: How far the slice's time is ahead of the steady clock.
        self.lead_us = _UNKNOWN_US
        #: A leader goes by its reading only once it has held that against the other voters'.
        self.found_by: Leadership | None = None

    def steady_us(self) -> int:
        return int(self._steady_s() * 1e6)

    def now_us(self) -> int:
        """Zero while it is not known, as after a restart."""
        return max(0, self.steady_us() + self.lead_us)

    def hear(self, time_us: int) -> None:
        """The slice's time has reached `time_us`. News is always a little late, so the latest time wins."""
        if time_us > self.now_us():
            self.lead_us = time_us - self.steady_us()
