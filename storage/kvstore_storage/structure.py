"""Damage to the structure of `data.mdb`, which no replica can mend from within.

LMDB trusts its file, and may crash on a bad page. Checking every page takes too long for each start. So
whatever looks like such damage leaves a mark in the directory, and the next start makes the full check before
LMDB sees the file. A node thus never crashes on it twice.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import BinaryIO

from lmdb.verify import VerifyError, _Verifier

from kvstore_storage.directory import DirectoryRefused

DATA_FILE = "data.mdb"
_SUSPECT_FILE = "SUSPECT"
#: A value that shrinks within a commit keeps its pages, which the checker takes for a fault, and miscounts.
#: Keys that are out of order within a page can be mended.
_HARMLESS = re.compile("!= OVPAGES|record says|neither reachable nor in the freeDB|leaf keys out of order")
REMEDY = (
    "if other nodes have this one's keys, empty the directory, so that it joins anew and gets fresh copies; "
    "otherwise restore a backup"
)
_PAGES_A_REPORT = 256

#: Told how many bytes have been checked, and the file's size. Free pages are not read, so it may end short.
Progress = Callable[[int, int], None]
#: Gives the context in which one check runs. What it or its `Progress` raises ends the check.
CheckObserver = Callable[[], AbstractContextManager[Progress]]


def unobserved() -> AbstractContextManager[Progress]:
    return nullcontext(lambda checked_bytes, file_bytes: None)


class FileDamaged(DirectoryRefused):
    """The node cannot run on this directory."""

    def __init__(self, directory: Path, reason: str) -> None:
        super().__init__(f"{directory / DATA_FILE} is damaged ({reason}); {REMEDY}")


def suspect(directory: Path) -> None:
    with suppress(OSError):
        (directory / _SUSPECT_FILE).touch(0o600)


class _Checker(_Verifier):
    """LMDB's own gives up after 200 findings, harmless or not. This one ends at the first that matters."""

    def __init__(self, file: BinaryIO, progress: Progress) -> None:
        super().__init__(file, os.fstat(file.fileno()).st_size)  # type: ignore[no-untyped-call]
        self._progress = progress
        self._pages = 0

    def _mark_live(self, pgno: int, what: str) -> bool:
        """Called once for each page that is in use."""
        self._pages += 1
        if self._pages % _PAGES_A_REPORT == 0:
            self._progress(self._pages * self.psize, self.filesize)
        return bool(super()._mark_live(pgno, what))  # type: ignore[no-untyped-call]

    def err(self, msg: str) -> None:
        if not _HARMLESS.search(msg):
            raise VerifyError(msg)


def check(directory: Path, observer: CheckObserver) -> None:
    """Read every page, without LMDB's help, and raise `FileDamaged` unless all fit together."""
    with open(directory / DATA_FILE, "rb") as file, observer() as progress:
        try:
            _Checker(file, progress).verify()  # type: ignore[no-untyped-call]
        except (VerifyError, struct.error, LookupError, ValueError, RecursionError, MemoryError) as error:
            raise FileDamaged(directory, ascii(str(error)[:200]).strip("'")) from None


def check_if_suspect(directory: Path, anyway: bool, observer: CheckObserver) -> None:
    """The mark stays unless the check comes to its end."""
    if (anyway or (directory / _SUSPECT_FILE).exists()) and (directory / DATA_FILE).exists():
        check(directory, observer)
    (directory / _SUSPECT_FILE).unlink(missing_ok=True)
