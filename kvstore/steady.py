"""How long ago a request can have reached this node, even if the node slept in between.

A slice recognises a repeated write only while it remembers its answer. So a write that has been on its way
for long must be refused: it may have been repeated, applied, overwritten and forgotten since. No wall clock
is asked, and no two clocks are compared but by how far each has advanced.

- A request may have lain in its socket through a pause of this process. The node cannot see for how long, but
  it works off such a backlog within a few ticks. So each request is dated to the tick of some seconds before.
- A pause may also come between checking a write and sending it on. So the write carries its date as a reading
  of the *leader's* clock, worked out from the last reading that the leader sent, and the leader judges it.
- A frozen virtual machine's clock stands still. Then the readings of its peers show how much it has missed.
  A peer that has restarted meanwhile shows only that time is missing, by having run for longer than it was
  silent. Every write that is under way is then taken to be too old.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from kvstore.host import Host

#: Longer than a node takes to read what is in its sockets, plus a request's longest wait in its queue.
BACKLOG_S = 3.0
#: A smaller gain of a peer's clock may be a frame that was late.
_FREEZE_S = 5.0
#: Clocks drift apart, so an older reading is not used.
_READING_LASTS_S = 60.0
#: A reading is a random number that names the process, times this, plus the milliseconds that it has run.
_PROCESS_MS = 1 << 37
#: How late the last frame of a peer's former process may have come without looking like a freeze.
_LATE_FRAME_S = 0.25
#: What a gap of unknown length counts as. It is more than any write may live.
_UNKNOWN_GAP_S = 1e6
_MAX_PEERS = 4096


def process_of(reading_ms: int) -> int:
    return reading_ms // _PROCESS_MS


class _Heard(NamedTuple):
    reading_ms: int
    #: When, by this process's own clock; and how long the gaps were that it had measured by then.
    at: float
    measured_s: float
    #: How far that clock has lately gained on this one. After a frame that came late it is below zero, but
    #: only until a backlog must have been read. The frames that then catch up are no sign of a freeze.
    gain_s: float = 0.0
    late_until: float = 0.0
    #: The peer's process before this one, of which a frame may still come.
    former: int = 0


class SteadyClock:
    """This process's steady clock, and what it knows of its peers'."""

    def __init__(self, host: Host, me: str) -> None:
        self._host = host
        self._time = host.loop.time
        self._me = me
        self._origin_ms = host.random.randrange(1, 1 << 24) * _PROCESS_MS - int(self._time() * 1000)
        self._missed_s = 0.0
        #: The part of that whose length is known. Every peer shows the same gap, which must count once.
        self._measured_s = 0.0
        self._ticks: deque[float] = deque()
        self._heard: dict[str, _Heard] = {}

    def now(self) -> float:
        """Seconds, plus those that this machine may have been frozen for. It errs on the side of more."""
        return self._time() + self._missed_s

    def reading_ms(self) -> int:
        """What to tell peers. It leaves out what was missed, or they would think that they had missed it."""
        return self._origin_ms + int(self._time() * 1000)

    def tick(self, tick_s: float) -> None:
        """A pause of any length counts as one tick."""
        self._ticks.append(self.now())
        if len(self._ticks) * tick_s > BACKLOG_S + tick_s:
            self._ticks.popleft()

    def earliest_arrival(self) -> float:
        """A request that is taken up now reached this machine no earlier than this."""
        return self._ticks[0] if self._ticks else self.now()

    def hear(self, node_id: str, reading_ms: int) -> None:
        time, last, process = self._time(), self._heard.get(node_id), reading_ms // _PROCESS_MS
        if last is None:
            if len(self._heard) >= _MAX_PEERS:
                del self._heard[next(iter(self._heard))]
            self._heard[node_id] = _Heard(reading_ms, time, self._measured_s)
            return
        silent_s, recent = (
            time - last.at + self._measured_s - last.measured_s,
            time - last.at < _READING_LASTS_S,
        )
        if process == last.reading_ms // _PROCESS_MS:
            if reading_ms <= last.reading_ms and recent:
                return
            # Frames that waited in a socket show the gain a little at a time. A thousandth may be drift.
            step_s = (reading_ms - last.reading_ms) * 0.000999 - silent_s
            gain_s = step_s + (last.gain_s if time < last.late_until else max(0.0, last.gain_s))
            late_until = time + BACKLOG_S if step_s < -_LATE_FRAME_S else last.late_until
            if gain_s > _FREEZE_S:
                self._miss(gain_s)
                self._measured_s, gain_s = self._measured_s + gain_s, 0.0
            self._heard[node_id] = _Heard(reading_ms, time, self._measured_s, gain_s, late_until, last.former)
        elif process != last.former or not recent:
            if reading_ms % _PROCESS_MS * 0.000999 > silent_s + _LATE_FRAME_S:
                self._miss(_UNKNOWN_GAP_S)
            self._heard[node_id] = _Heard(
                reading_ms, time, self._measured_s, 0.0, 0.0, last.reading_ms // _PROCESS_MS
            )

    def on_clock_of(self, node_id: str, moment: float) -> int | None:
        """What that node's clock read at `moment`, or before. None if it is not known."""
        time = self._time()
        heard = _Heard(self.reading_ms(), time, 0.0) if node_id == self._me else self._heard.get(node_id)
        if heard is None or time - heard.at > _READING_LASTS_S:
            return None
        return heard.reading_ms + math.floor((time - heard.at - (self.now() - moment)) * 1000)

    def age_s(self, reading_ms: int) -> float:
        """How long ago this clock read so. For a reading of another process it is huge."""
        return abs(self.reading_ms() - reading_ms) / 1000

    def _miss(self, seconds: float) -> None:
        self._host.counters["gaps_in_the_steady_clock"] += 1
        self._missed_s += seconds
