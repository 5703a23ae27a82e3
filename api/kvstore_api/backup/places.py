"""Where a backup's files lie. `s3` has the other kind of place."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol


class BackupError(Exception):
    """Trying again will not help."""


class PlaceFailed(BackupError):
    """Except for this one. A file that was being created may be there or not."""


class Place(Protocol):
    """A file's name is `FOLDER/NAME`. Each method may raise `PlaceFailed`."""

    def create(self, name: str, content: bytes) -> bool:
        """Whole and durable, or not at all. False if there is such a file already."""

    def read(self, name: str) -> bytes | None: ...

    def sizes(self, folder: str) -> dict[str, int]:
        """Of all its files, by name."""

    def delete(self, name: str) -> None: ...


class Directory:
    """It needs hard links, which is how a whole file gets a name that must be new."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()

    def __str__(self) -> str:
        return str(self._path)

    def create(self, name: str, content: bytes) -> bool:
        path = self._path / name
        with _failing("write", path):
            _make_folder(path.parent)
            descriptor, partial = tempfile.mkstemp(".partial", f"{path.name}.", path.parent)
            try:
                with open(descriptor, "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(descriptor)
                os.link(partial, path)
            except FileExistsError:
                return False
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(partial)
            _flush(path.parent)
        return True

    def read(self, name: str) -> bytes | None:
        with _failing("read", self._path / name), suppress(FileNotFoundError):
            return (self._path / name).read_bytes()
        return None

    def sizes(self, folder: str) -> dict[str, int]:
        found = {}
        with _failing("list", self._path / folder), suppress(FileNotFoundError):
            for name in os.listdir(self._path / folder):
                found[f"{folder}/{name}"] = (
                    0  # One that has just gone still shows that another writer is at work.
                )
                with suppress(FileNotFoundError):
                    found[f"{folder}/{name}"] = (self._path / folder / name).stat().st_size
        return found

    def delete(self, name: str) -> None:
        with _failing("delete", self._path / name):
            (self._path / name).unlink(missing_ok=True)


@contextmanager
def _failing(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PlaceFailed(f"cannot {verb} {path}: {error.strerror}") from None


def _make_folder(path: Path) -> None:
    if not path.exists():
        _make_folder(path.parent)
        path.mkdir(0o700, exist_ok=True)
        _flush(path.parent)


def _flush(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
