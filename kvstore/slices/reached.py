"""How far a copy has come. `copies` has the protocol."""

from __future__ import annotations

from collections.abc import Callable

import msgspec

from kvstore.contents.contents import KeyedName
from kvstore.contents.version_map import VersionMap
from kvstore.keys import EVERYTHING, Span
from kvstore.raft.log import EntryId

#: In the order in which they are fetched. The past of a stretch grows until the copy ends, so it comes late.
BY_VERSION: tuple[KeyedName, ...] = "items", "changes", "past"
TABLES: tuple[KeyedName, ...] = *BY_VERSION, "answers"


def _nowhere() -> dict[KeyedName, VersionMap]:
    return {name: VersionMap() for name in TABLES}


class Reached(msgspec.Struct, array_like=True):
    #: For each table's rows, a version, or for the answers a log index. Zero if they are yet to be fetched.
    tables: dict[KeyedName, VersionMap] = msgspec.field(default_factory=_nowhere)
    #: No row here is from a later entry.
    applied: EntryId = EntryId(0, 0)
    #: The highest of the senders' floors.
    floor: VersionMap = msgspec.field(default_factory=VersionMap)

    def __post_init__(self) -> None:
        if sorted(self.tables) != sorted(TABLES):
            raise ValueError("a copy has these tables and no others")

    def copy(self) -> Reached:
        tables = {name: each.within(EVERYTHING) for name, each in self.tables.items()}
        return Reached(tables, self.applied, self.floor.within(EVERYTHING))

    def gaps(self, name: KeyedName, rows: Span) -> list[Span]:
        return [span for span, version in self.tables[name].runs(rows) if not version]

    def lowest(self, *names: KeyedName) -> int:
        """Among the rows that have been fetched. Zero if there are none."""
        return min([each for name in names for each in self.tables[name].versions if each], default=0)

    def drop_passed(self, oldest: int, log_base: int) -> bool:
        """Those whose changes the past or the log no longer has. Says whether there were any."""
        before = self.lowest(*BY_VERSION), self.lowest("answers")
        self._change(lambda old, least: old if old >= least else 0, oldest, log_base)
        return before != (self.lowest(*BY_VERSION), self.lowest("answers"))

    def advance(self, version: int, index: int) -> None:
        """All rows that have been fetched."""
        self._change(lambda old, new: old and max(old, new), version, index)

    def _change(self, change: Callable[[int, int], int], version: int, index: int) -> None:
        for name, old in self.tables.items():
            self.tables[name] = new = VersionMap()
            for span, each in old.runs(EVERYTHING):
                new.advance(span, change(each, version if name in BY_VERSION else index))
