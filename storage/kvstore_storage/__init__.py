"""A node's disk: named, ordered tables of bytes in one LMDB environment, with a journal before it."""

from kvstore_storage.directory import FORMAT, PREVIOUS_FORMAT, DirectoryRefused
from kvstore_storage.disk import Disk, DiskFailed, DiskFull, Done, TableChanges, Usage
from kvstore_storage.lmdb_disk import LmdbDisk

__all__ = [
    "FORMAT",
    "PREVIOUS_FORMAT",
    "DirectoryRefused",
    "Disk",
    "DiskFailed",
    "DiskFull",
    "Done",
    "LmdbDisk",
    "TableChanges",
    "Usage",
]
