"""Bringing a backup up to now, and keeping it there."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from kvstore.client.backoff import backoff
from kvstore.client.errors import Error, HistoryLost, SnapshotGone, Unavailable
from kvstore.client.snapshots import Lease
from kvstore.client.steps import Join, Plan, Sleep
from kvstore_api.backup import tidying
from kvstore_api.backup.bases import BaseReader
from kvstore_api.backup.catalog import Base, Catalog, Changes, Era, Record, Source
from kvstore_api.backup.files import Packer, Unreadable
from kvstore_api.backup.journal import Tenure
from kvstore_api.backup.places import BackupError, Place, PlaceFailed
from kvstore_api.backup.source import Keys
from kvstore_api.backup.timeline import Mark, Marks
from kvstore_api.timestamps import time_text

DEFAULT_EVERY_S = 2.0
_LOOK_EVERY_S = 0.02
#: A run that does not follow gives up after losing so many snapshots or eras.
_MOST_LOSSES = 5


@dataclass(eq=False, repr=False)
class Writer:
    _keys: Keys
    _place: Place
    _prefix: bytes
    #: Take what the user should know, and how far the work is.
    _tell: Callable[[str], None]
    _report: Callable[[str], None]
    _keep_s: float | None = None
    _every_s: float = DEFAULT_EVERY_S
    #: Before compression. A run that is killed loses the files that it was filling.
    _file_bytes: int = 16 << 20

    def __post_init__(self) -> None:
        self._sources = self._keys.session.sources
        self.tenure = Tenure(self._place, lambda: self._sources.secret_bytes(8).hex())
        self._reader: BaseReader | None = None
        self._reading: Any = None
        #: Files that the catalog names, and that are known to be of no use.
        self._spoilt: set[str] = set()
        self._last_mark: Mark | None = None
        self._losses = self._rounds = self._bases = 0
        #: Clear it to end a run that follows.
        self.following = False

    def run(self, follow: bool) -> Plan[Catalog]:
        """One that follows outlasts any trouble that may pass."""
        self.following, pauses = follow, backoff(0.5, 15.0, self._sources)
        while True:
            rounds = self._rounds
            try:
                return (yield from self._run())
            except (Error, BackupError) as error:
                yield from self._stop_reading()
                if isinstance(error, SnapshotGone):
                    self._count_loss(error)
                    continue
                if not (self.following and isinstance(error, Unavailable | PlaceFailed)):
                    raise
                self._tell(f"the backup is held up, and tries again: {error}")
            if self._rounds > rounds:
                pauses = backoff(0.5, 15.0, self._sources)
            yield Sleep(next(pauses))

    def _run(self) -> Plan[Catalog]:
        yield from self._keys.version_at()
        for fault in self.tenure.take_over(Source(self._keys.cluster, self._keys.span, self._prefix)):
            self._note_spoilt(fault)
        self.tenure.catalog.spoilt = self._spoilt
        while True:
            next_at = self._sources.now() + self._every_s
            try:
                yield from self._round()
            except HistoryLost as error:
                yield from self._stop_reading()
                self._count_loss(error)
                yield from self._begin_era(str(error))
                continue
            self._rounds += 1
            if not (self.following or self._reading):
                return self.tenure.catalog
            while self._reader and self._reader.running and self._sources.now() < next_at:
                self._report(f"the base has {self._reader.items:,} items")
                yield Sleep(_LOOK_EVERY_S)
            if not self._reading:
                yield Sleep(max(0.0, next_at - self._sources.now()))

    def _round(self) -> Plan[None]:
        if self._reader and self._reading and not self._reader.running:
            reading, self._reading = self._reading, None
            yield Join(reading)
            self._reader, self._bases = None, self._bases + 1
        if not self.tenure.catalog.eras:
            yield from self._begin_era("")
        yield from self._catch_up()
        keep_us = round(self._keep_s * 1e6) if self._keep_s else None
        tidying.drop_unneeded(self.tenure, keep_us, self._keys.wall_us())
        if not self._reading:
            yield from self._see_to_the_base(keep_us)
        if not self._is_spoilt():
            try:
                tidying.merge(self.tenure, self._era)
            except Unreadable as fault:
                self._note_spoilt(fault)

    @property
    def _era(self) -> Era:
        return self.tenure.catalog.eras[-1]

    def _catch_up(self) -> Plan[None]:
        now = yield from self._keys.version_at()
        while (era := self._era).through < now:
            packer, through, give_up_at = Packer(), era.through, self._sources.now() + self._every_s
            while (
                through < now
                and packer.size < self._file_bytes
                and (through == era.through or self._sources.now() < give_up_at)
            ):
                lines, through = yield from self._keys.commits(through)
                packer.add(lines)
                self._report(f"the commits up to {time_text(era.marks.time_of(through))} are read")
            added: list[Record] = [
                replace(era, through=through, marks=(yield from self._marks(era, max(now, through))))
            ]
            if packer.lines:
                file = self.tenure.store("changes", packer)
                added.append(Changes(file.name, era.number, era.through, through, file))
            self.tenure.commit(added)

    def _marks(self, era: Era, now: int) -> Plan[Marks]:
        marks = era.marks
        last = self._last_mark or Mark(marks.time_of(era.through), era.through)
        if last.version < now and (mark := (yield from self._keys.mark_near(now, last.lead_us))):
            for each in (yield from self._keys.marks_between(last, mark)):
                marks = marks.adding(each)
            self._last_mark = mark
        return marks

    def _begin_era(self, cause: str) -> Plan[None]:
        catalog = self.tenure.catalog
        number = max([era.number for era in catalog.eras], default=0) + 1
        base, lease = yield from self._new_base(number)
        mark = (yield from self._keys.mark_near(base.version, 0)) or Mark(self._keys.wall_us(), base.version)
        self.tenure.commit([Era(f"era {number}", number, base.version, base.version, Marks((mark,))), base])
        self._reader, self._last_mark = (
            BaseReader(self._keys, self.tenure, base, self._file_bytes, lease),
            None,
        )
        if stretches := catalog.stretches:
            last, until_us = stretches[-1], base.version - mark.lead_us
            missing = f"after {time_text(last.era.marks.time_of(last.last))} and before {time_text(until_us)}"
            self._tell(f"a new base is taken, and the moments {missing} are missing: {cause}")

    def _see_to_the_base(self, keep_us: int | None) -> Plan[None]:
        catalog, era = self.tenure.catalog, self._era
        base = catalog.bases(era)[-1]
        is_sound, may_rest = not self._is_spoilt(), self._bases and not self.following
        if is_sound and not base.whole:
            if not (self._reader and self._reader.base.id == base.id):
                self._reader = BaseReader(self._keys, self.tenure, base, self._file_bytes)
            with suppress(HistoryLost):
                self._reading = yield from self._reader.start()
                return
            self._tell("the unfinished base is begun again, since its version can no longer be read")
        elif is_sound and (may_rest or not tidying.needs_base(catalog, era, keep_us)):
            return
        new, lease = yield from self._new_base(era.number)
        self.tenure.commit([new], [] if base.whole else [base, *catalog.parts(base)])
        self._reader = BaseReader(self._keys, self.tenure, new, self._file_bytes, lease)
        self._reading = yield from self._reader.start()

    def _new_base(self, era: int) -> Plan[tuple[Base, Lease]]:
        version = yield from self._keys.version_at()
        lease = Lease(self._keys.session, self._keys.bounds, self._keys.lease_s, version)
        yield from lease.take()
        return Base(f"base {self._sources.secret_bytes(8).hex()}", era, version, lease.id), lease

    def _stop_reading(self) -> Plan[None]:
        if self._reader and self._reading:
            reading, self._reading = self._reading, None
            self._reader.stop()
            with suppress(Error, BackupError):  # If that lasts, it is met again.
                yield Join(reading)

    def _count_loss(self, error: Error) -> None:
        self._losses += 1
        if not self.following and self._losses > _MOST_LOSSES:
            raise BackupError(f"the cluster keeps dropping the past that the backup is reading: {error}")

    def _note_spoilt(self, fault: Unreadable) -> None:
        if fault.name not in self._spoilt:
            self._spoilt.add(fault.name)
            self._tell(f"{fault}, so the moments that need it are lost")

    def _is_spoilt(self) -> bool:
        """Whether the newest moment needs such a file, and so a new base."""
        if not self._spoilt:
            return False
        catalog = self.tenure.catalog
        base = catalog.bases(self._era)[-1]
        needed = [*catalog.parts(base), *catalog.changes(self._era, base.version)]
        return not self._spoilt.isdisjoint(each.id for each in needed)
