"""Keeping a backup small: merging its little files, dropping its old ones, and asking for a new base."""

from __future__ import annotations

from msgspec.structs import replace

from kvstore_api.backup import files
from kvstore_api.backup.catalog import Catalog, Changes, Era, Record
from kvstore_api.backup.files import Packer
from kvstore_api.backup.journal import Tenure

#: So many files of one level become one of the next, unless that would be larger than this.
MERGED_AT_ONCE = 32
_MOST_MERGED_BYTES = 8 << 20
#: Fewer bytes of commits are restored so quickly that no new base pays.
_LEAST_FOR_A_BASE = 64 << 20


def merge(tenure: Tenure, era: Era) -> None:
    """Raises `Unreadable`."""
    catalog = tenure.catalog
    newest = catalog.changes(era, catalog.bases(era)[-1].version)[-MERGED_AT_ONCE:]
    if len(newest) < MERGED_AT_ONCE or len({each.level for each in newest}) > 1:
        return
    if sum(each.file.bytes for each in newest) > _MOST_MERGED_BYTES:
        return
    packer = Packer()
    for each in newest:
        for lines in files.unpacked(files.fetch(tenure.place, each.file)):
            packer.add(lines)
    file = tenure.store("changes", packer)
    merged = Changes(file.name, era.number, newest[0].after, newest[-1].through, file, newest[0].level + 1)
    tenure.commit([merged], newest)
    merge(tenure, era)


def needs_base(catalog: Catalog, era: Era, keep_us: int | None) -> bool:
    """Once the commits since the last outweigh it, or keep it from ever being dropped."""
    base = catalog.bases(era)[-1]
    changed = sum(each.file.bytes for each in catalog.changes(era, base.version))
    if keep_us and changed and era.marks.time_of(era.through) - era.marks.time_of(base.version) > keep_us:
        return True
    return changed > max(_LEAST_FOR_A_BASE, sum(part.file.bytes for part in catalog.parts(base)))


def drop_unneeded(tenure: Tenure, keep_us: int | None, now_us: int) -> None:
    """Time counts back from the earlier of `now_us` and the newest moment. One fast clock drops nothing."""
    catalog = tenure.catalog
    if not (stretches := catalog.stretches):
        return
    newest = stretches[-1].era
    oldest_us = min(now_us, newest.marks.time_of(stretches[-1].last)) - keep_us if keep_us else 0
    changed: list[Record] = []
    dropped: list[Record] = []
    for era in catalog.eras:
        if era.number > newest.number:
            break
        bases = catalog.bases(era)
        whole = [base for base in bases if base.whole and base.version <= era.through]
        if not whole or era.marks.time_of(era.through) < oldest_us:
            unneeded, after = bases, era.through
            dropped.append(era)
        else:
            sound = [base for base in whole if catalog.reach_of(era, base) >= base.version]
            first = ([whole[0]] + [base for base in sound if era.marks.time_of(base.version) <= oldest_us])[
                -1
            ]
            is_over = era is not catalog.eras[-1]
            unneeded = [
                base for base in bases if base.version < first.version or (is_over and base not in whole)
            ]
            if (after := first.version) > era.after:
                changed.append(replace(era, after=after, marks=era.marks.since(after)))
        dropped += [*unneeded, *[part for base in unneeded for part in catalog.parts(base)]]
        dropped += [each for each in catalog.changes(era, 0) if each.through <= after]
    if dropped:
        tenure.commit(changed, dropped)
