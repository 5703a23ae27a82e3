"""A mirror's latest changes, for its watches. They are only in memory, since the replicas have them too."""

from __future__ import annotations

from bisect import bisect_right, insort
from operator import attrgetter
from typing import NamedTuple

from kvstore.contents.history import news_in
from kvstore.contents.version_map import VersionMap
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Change
from kvstore.settings import Settings
from kvstore.store.table import ROW_OVERHEAD
from kvstore.watches.waiters import Waiters

_MAX_BYTES = 32 << 20
_CLOCK = attrgetter("clock_us")


class _Record(NamedTuple):
    clock_us: int
    span: Span
    changes: list[Change]
    size: int
    arrived_at: float


class Recent:
    """Records in the order of their slices' clocks, as in `History`."""

    def __init__(self, host: Host, settings: Settings, seen: VersionMap) -> None:
        #: For each key, the clock up to which changes are missing.
        self.lost = seen.within(EVERYTHING)
        self.waiters = Waiters(host)
        self._host = host
        self._settings = settings
        self._records: list[_Record] = []
        self._size = 0

    def append(self, clock_us: int, span: Span, changes: list[Change]) -> None:
        if changes := [change for change in changes if not change.touch]:
            size = sum([2 * ROW_OVERHEAD + len(each.key) + len(each.value or b"") for each in changes])
            insort(self._records, _Record(clock_us, span, changes, size, self._host.loop.time()), key=_CLOCK)
            self._size += size
            self.waiters.wake(changes)
            if self._size > _MAX_BYTES:
                self.trim()

    def start_over(self, seen: VersionMap) -> None:
        self.lost, self._records, self._size = seen.within(EVERYTHING), [], 0

    def reaches_back(self, span: Span, after: VersionMap) -> bool:
        return after.is_at_least(self.lost, span)

    def read(self, span: Span, after: VersionMap, through_us: int) -> tuple[list[Change], int]:
        """The next changes of `span`, and the clock that they reach."""
        records, found, budget = self._records, list[Change](), self._settings.chunk_bytes
        reached = min(seen for _, seen in after.runs(span))
        for place in range(
            bisect_right(records, reached, key=_CLOCK), bisect_right(records, through_us, key=_CLOCK)
        ):
            record = records[place]
            if budget <= 0 and record.clock_us > reached:
                return found, reached
            if record.span.overlaps(span):
                found += news_in(record.changes, record.clock_us, span, after)
                reached, budget = record.clock_us, budget - record.size
        return found, through_us

    def trim(self) -> None:
        dropped, too_old = 0, self._host.loop.time() - self._settings.memory_s
        for record in self._records:
            if self._size <= 0.9 * _MAX_BYTES and record.arrived_at > too_old:
                break
            self.lost.advance(record.span, record.clock_us)
            self._size, dropped = self._size - record.size, dropped + 1
        del self._records[:dropped]
