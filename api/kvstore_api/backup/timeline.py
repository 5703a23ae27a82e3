"""Which version a time names, for when the cluster cannot be asked any more.

Versions keep pace with time, in microseconds, but may be ahead of it by a *lead*, which changes only when a
slice or a clock jumps. So a few answers of the cluster tell all the others.
"""

from __future__ import annotations

from typing import NamedTuple

import msgspec

#: Leads that differ by less are one. It is about what a slice's own time is uncertain by.
SAME_LEAD_US = 20_000


class Mark(NamedTuple):
    unix_us: int
    version: int

    @property
    def lead_us(self) -> int:
        return self.version - self.unix_us


class Marks(msgspec.Struct, frozen=True):
    #: In the order of their versions, and never empty. Each holds until the next.
    known: tuple[Mark, ...]

    def adding(self, mark: Mark) -> Marks:
        last = self.known[-1]
        is_new = mark.version >= last.version and abs(mark.lead_us - last.lead_us) > SAME_LEAD_US
        return Marks((*self.known, mark)) if is_new else self

    def since(self, version: int) -> Marks:
        return Marks(self.known[max(0, sum(mark.version <= version for mark in self.known) - 1) :])

    def version_at(self, unix_us: int) -> int:
        place = max([n for n, mark in enumerate(self.known) if mark.unix_us <= unix_us], default=0)
        return min(
            [unix_us + self.known[place].lead_us, *[m.version for m in self.known[place + 1 : place + 2]]]
        )

    def time_of(self, version: int) -> int:
        place = max([n for n, mark in enumerate(self.known) if mark.version <= version], default=0)
        return min(
            [version - self.known[place].lead_us, *[m.unix_us for m in self.known[place + 1 : place + 2]]]
        )
