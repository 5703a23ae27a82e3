"""A node's disk: named, ordered tables of bytes in one LMDB environment, with a journal before it.

An *append* makes changes durable with one write to the journal. A *commit* stores them in LMDB, together with
all that the journal holds, and so voids the journal. A *checkpoint* is a commit that appends need not wait
for. Opening a directory commits what a crash left in the journal.

Invariant: when `done` is called, the changes are flushed. A write is stored whole or not at all.

Read `disk.py` first, which is all that a node sees, and then `journaled.py`.
"""

from kvstore_storage.directory import CHECKED_FORMAT, FORMAT, PREVIOUS_FORMAT, DirectoryRefused
from kvstore_storage.disk import (
    WIDEST_LOOK,
    Disk,
    DiskFailed,
    DiskFull,
    Done,
    TableChanges,
    Usage,
    disk_bytes_for,
)
from kvstore_storage.lmdb_disk import LmdbDisk
from kvstore_storage.structure import FileDamaged

__all__ = [
    "CHECKED_FORMAT",
    "FORMAT",
    "PREVIOUS_FORMAT",
    "WIDEST_LOOK",
    "DirectoryRefused",
    "Disk",
    "DiskFailed",
    "DiskFull",
    "Done",
    "FileDamaged",
    "LmdbDisk",
    "TableChanges",
    "Usage",
    "disk_bytes_for",
]
