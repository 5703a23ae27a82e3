"""A slice's time, as one replica knows it. Keys expire by it. `timekeeping` has the protocol."""

from __future__ import annotations

from kvstore.host import Host


class SliceTime:
    """Runs with this process's steady clock, once it has been told what time it is."""

    def __init__(self, host: Host) -> None:
        self._steady_s = host.loop.time
        #: How far the slice's time is ahead of the steady clock.
        self._lead_us: int | None = None

    def now_us(self) -> int:
        """Zero while it is not known, as after a restart."""
        return 0 if self._lead_us is None else int(self._steady_s() * 1e6) + self._lead_us

    def hear(self, time_us: int) -> None:
        """The slice's time has reached `time_us`. News is always a little late, so the latest time wins."""
        if time_us > self.now_us():
            self._lead_us = time_us - int(self._steady_s() * 1e6)
