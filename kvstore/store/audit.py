"""Checking every row of a disk that no node runs on."""

from __future__ import annotations

from dataclasses import dataclass, field

from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING
from kvstore.store.store import open_tables
from kvstore_storage import Disk


@dataclass
class Audit:
    rows: int = 0
    #: How many of those have no checksum yet.
    unchecked: int = 0
    #: The names of the tables with damage.
    damaged: list[str] = field(default_factory=list)


def audit(disk: Disk) -> Audit:
    found = Audit()
    resident, large = open_tables(disk, lambda table, near: None)
    found.damaged += [table.name for table in resident if not table.check()]
    for table in large:
        below = table.stored.summed_below
        try:
            for key, _ in table.walk(EVERYTHING):
                found.rows += 1
                found.unchecked += below is not None and key >= below
        except Damaged:
            found.damaged.append(table.name)
    return found
