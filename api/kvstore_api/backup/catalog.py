"""What a backup holds, and which moments that can restore. These records are stored, so they may only gain
fields with defaults."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import msgspec

from kvstore.keys import Span
from kvstore_api.backup.files import File
from kvstore_api.backup.timeline import Marks


class _Record(msgspec.Struct, frozen=True, tag=str.lower):
    #: Unique in the catalog. A record replaces any other of its id.
    id: str


class Era(_Record, frozen=True):
    """Every commit in (`after`, `through`] is in some `Changes` of it."""

    #: Later eras have higher ones.
    number: int
    after: int
    through: int
    marks: Marks


class Base(_Record, frozen=True):
    era: int
    version: int
    #: The snapshot that it is read from, for the run that goes on with it.
    snapshot: str
    whole: bool = False


class Part(_Record, frozen=True):
    """All the items of a base that lie in `span`."""

    base: str
    span: Span
    file: File


class Changes(_Record, frozen=True):
    """All the commits in (`after`, `through`]."""

    era: int
    after: int
    through: int
    file: File
    #: How often its commits have been merged into a larger file.
    level: int = 0


Record = Era | Base | Part | Changes
R = TypeVar("R", Era, Base, Part, Changes)


class Source(msgspec.Struct, frozen=True):
    """What a backup is of. It never changes."""

    cluster: str
    span: Span
    #: If that is how the keys were named.
    prefix: bytes


class Stretch(NamedTuple):
    """Moments that can be restored."""

    era: Era
    first: int
    last: int


@dataclass
class Catalog:
    source: Source
    records: dict[str, Record] = field(default_factory=dict)
    #: Files that this program has found missing or damaged. It is not stored, since they may come back.
    spoilt: set[str] = field(default_factory=set)

    def apply(self, added: Iterable[Record], dropped: Iterable[str]) -> None:
        """The dict is replaced, since another thread may be reading it."""
        records = self.records | {record.id: record for record in added}
        for name in dropped:
            records.pop(name, None)
        self.records = records

    def all(self, kind: type[R]) -> list[R]:
        return [record for record in self.records.values() if isinstance(record, kind)]

    @property
    def eras(self) -> list[Era]:
        return sorted(self.all(Era), key=lambda era: era.number)

    @property
    def files(self) -> list[File]:
        return [record.file for record in self.records.values() if isinstance(record, Part | Changes)]

    def bases(self, era: Era) -> list[Base]:
        return sorted(
            [base for base in self.all(Base) if base.era == era.number], key=lambda base: base.version
        )

    def parts(self, base: Base) -> list[Part]:
        return sorted(
            [part for part in self.all(Part) if part.base == base.id], key=lambda part: part.span.start
        )

    def changes(self, era: Era, after: int) -> list[Changes]:
        found = [each for each in self.all(Changes) if each.era == era.number and each.through > after]
        return sorted(found, key=lambda each: each.after)

    def reach_of(self, era: Era, base: Base) -> int:
        """The last version that it can restore. Below its own, if there is none."""
        if not base.whole or (self.spoilt and any(part.id in self.spoilt for part in self.parts(base))):
            return -1
        gaps = [each.after for each in self.changes(era, base.version) if each.id in self.spoilt]
        return min([era.through, *[max(after, base.version) for after in gaps]])

    def base_for(self, era: Era, version: int) -> Base | None:
        usable = [base for base in self.bases(era) if base.version <= version <= self.reach_of(era, base)]
        return usable[-1] if usable else None

    @property
    def stretches(self) -> list[Stretch]:
        """Oldest first."""
        found: list[Stretch] = []
        for era in self.eras:
            for base in self.bases(era):
                if (last := self.reach_of(era, base)) >= base.version:
                    goes_on = found and found[-1].era is era and found[-1].last >= base.version
                    found.append(Stretch(era, found.pop().first if goes_on else base.version, last))
        return found

    def find(self, version: int | None = None, unix_us: int | None = None) -> tuple[Era, int] | None:
        """The moment that one of them names, or else the newest. None if that cannot be restored."""
        for era, first, last in reversed(self.stretches):
            named = last if version is None else version
            if unix_us is not None:
                named = era.marks.version_at(unix_us)
            if first <= named <= last:
                return era, named
        return None
