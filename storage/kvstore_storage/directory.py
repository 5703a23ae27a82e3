"""The data directory: its lock and its format number, both checked before anything in it is touched."""

from __future__ import annotations

import fcntl
import os
from contextlib import ExitStack
from pathlib import Path

#: The newest format. It rises by one, with a tested migration, in each release that changes what is stored.
FORMAT = 3
#: A new directory starts in this format, since its node may join a cluster whose upgrade is not finished.
PREVIOUS_FORMAT = 2
#: The format that brought checksums, the spare tables and the journal's halves.
CHECKED_FORMAT = 2
_FORMAT_FILE = "FORMAT"
_DRAFT_FILE = "FORMAT.new"


class DirectoryRefused(Exception):
    """The directory cannot be used, and is as it was."""


def claim(path: Path) -> tuple[int, int]:
    """Lock `path`, making it a data directory if it is new.

    Returns a descriptor, which unlocks it when closed, and its format.
    """
    try:
        _make(path.absolute())
        with ExitStack() as opened:
            descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
            opened.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            number = _check_format(path, descriptor)
            opened.pop_all()
            return descriptor, number
    except BlockingIOError:
        message = f"{path} is in use by another process; stop that one or choose another --data-dir"
        raise DirectoryRefused(message) from None
    except OSError as error:
        raise DirectoryRefused(f"cannot use {path} as a data directory: {error.strerror}") from error


def write_format(path: Path, descriptor: int, number: int) -> None:
    """Replace the format number. A crash at any moment leaves either the old one or the new one."""
    with open(path / _DRAFT_FILE, "w") as draft:
        draft.write(f"{number}\n")
        draft.flush()
        os.fsync(draft.fileno())
    os.rename(path / _DRAFT_FILE, path / _FORMAT_FILE)
    os.fsync(descriptor)


def _make(path: Path) -> None:
    """Create `path` and its parents so that they survive a power loss."""
    if path.exists():
        return
    _make(path.parent)
    path.mkdir(mode=0o700, exist_ok=True)
    parent = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(parent)
    finally:
        os.close(parent)


def _check_format(path: Path, descriptor: int) -> int:
    names = set(os.listdir(path)) - {_DRAFT_FILE, "lost+found"}
    if _FORMAT_FILE in names:
        text = (path / _FORMAT_FILE).read_bytes().strip()
        if not text.isdigit() or len(text) > 9 or int(text) == 0:
            raise DirectoryRefused(f"{path / _FORMAT_FILE} is damaged: it should hold a format number")
        if int(text) > FORMAT:
            raise DirectoryRefused(
                f"{path} is in format {int(text)}, and this release reads up to format {FORMAT}; "
                "upgrade kvstore on this node to the release that the others run"
            )
        return int(text)
    if names:
        raise DirectoryRefused(f"{path} holds other files and no kvstore data; choose an empty --data-dir")
    write_format(path, descriptor, PREVIOUS_FORMAT)
    return PREVIOUS_FORMAT
