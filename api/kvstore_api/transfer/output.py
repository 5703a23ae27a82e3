"""The file that an export is written to. What it held before stays until the export is complete."""

import gzip
import io
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DESCRIPTOR = re.compile(r"/(?:dev|proc/([0-9]+)(?:/task/[0-9]+)?)/fd/([0-9]+)")
_MOST_LINKS = 40


@contextmanager
def whole_file(path: Path) -> Iterator[io.BufferedIOBase]:
    """It is gzipped if the name says so."""
    with _in_place(path) or _replacing(path.resolve()) as file:
        if path.suffix.lower() != ".gz":
            yield file
        else:
            with gzip.GzipFile("", "wb", 4, file) as packed, io.BufferedWriter(packed, 1 << 16) as buffered:
                yield buffered
        _flush(file)


def _in_place(path: Path) -> io.BufferedWriter | None:
    """A descriptor, a pipe or a device is written to from where it stands."""
    name = path
    for _ in range(_MOST_LINKS):
        name = name.parent.resolve() / name.name
        if found := _DESCRIPTOR.fullmatch(str(name)):
            is_own = found[1] in (None, str(os.getpid()))
            return open(os.dup(int(found[2])), "wb") if is_own else name.open("ab")
        if not name.is_symlink():
            break
        name = name.parent / name.readlink()
    return path.open("wb") if path.exists() and not path.is_file() else None


def _flush(file: io.BufferedIOBase) -> None:
    file.flush()
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        os.fsync(file.fileno())


@contextmanager
def _replacing(path: Path) -> Iterator[io.BufferedIOBase]:
    """A file that cannot be renamed over, such as one that is mounted by itself, gets a copy at the end."""
    try:
        descriptor, partial = tempfile.mkstemp(".partial", f".{path.name[:100]}.", path.parent)
    except OSError:
        if not os.access(path, os.W_OK):
            raise
        descriptor, partial = tempfile.mkstemp(".partial")
    try:
        with open(descriptor, "wb") as file:
            yield file
        try:
            with suppress(FileNotFoundError):
                os.chmod(partial, stat.S_IMODE(path.stat().st_mode))
            os.replace(partial, path)
        except OSError:
            with open(partial, "rb") as whole, path.open("wb") as file:
                shutil.copyfileobj(whole, file)
                _flush(file)
            return
    finally:
        with suppress(FileNotFoundError):
            os.unlink(partial)
    if os.name == "posix":
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
