"""The export format: JSON Lines, between a first line that names it and a last line that counts the items."""

import gzip
import io
import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import orjson

from kvstore.client.items import Item, Json, write_field
from kvstore_api.transfer.records import Notes
from kvstore_api.transfer.text import Malformed

FORMAT = "kvstore-export"
FORMAT_VERSION = 1


def write_export(
    write: Callable[[bytes], object],
    bounds: dict[str, bytes],
    items: Iterable[Item],
    snapshot: bool = False,
    at: int | None = None,
) -> int:
    first: Json = {"format": FORMAT, "format_version": FORMAT_VERSION}
    first["started_at"] = datetime.now(UTC).isoformat(timespec="seconds")
    first["snapshot"] = snapshot
    if at is not None:
        first["at"] = at
    for name, bound in bounds.items():
        write_field(first, name, bound)
    write(orjson.dumps(first, option=orjson.OPT_APPEND_NEWLINE))
    count = 0
    for item in items:
        fields: Json = {}
        write_field(fields, "key", item.key)
        write_field(fields, "value", item.value)
        if item.expires_at:
            fields["expires_at"] = item.expires_at
        write(orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE))
        count += 1
    write(orjson.dumps({"done": True, "count": count}, option=orjson.OPT_APPEND_NEWLINE))
    return count


class Framing:
    """Checks the first and last lines of the exports in a file. Other JSON has neither, and passes.

    The stream of `GET /v1/range?format=ndjson` has the same last line, and no first one.
    """

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        #: Items since the last marker.
        self.items = 0
        self._open = False

    def is_marker(self, line: int, fields: dict[str, Any]) -> bool:
        if fields.get("format") == FORMAT:
            self.finish(line)
            if fields.get("format_version") != str(FORMAT_VERSION):
                raise Malformed(
                    line, f"format_version is not {FORMAT_VERSION}: import this with a newer kvstore"
                )
            if fields.get("snapshot") is not True:
                self._notes.add(
                    line, "this export is a scan and not of one instant, so it may have half a transaction"
                )
            self._open = True
        elif fields.keys() == {"done", "count"}:
            if fields["done"] is not True or fields["count"] != str(self.items):
                raise Malformed(
                    line,
                    f"the export should have {fields['count']} items, but has {self.items}: "
                    "if it was edited on purpose, remove its first and last lines",
                )
            self._open = False
        else:
            return False
        self.items = 0
        return True

    def finish(self, line: int) -> None:
        if self._open:
            raise Malformed(
                line, f"the export is cut off: its last line is missing, after {self.items} items"
            )


@contextmanager
def whole_file(path: Path) -> Iterator[io.BufferedIOBase]:
    """A file that takes `path`'s place once it is complete and flushed. It is gzipped if the name says so."""
    with _replacing(path) as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile("", "wb", 4, file) as packed, io.BufferedWriter(packed, 1 << 16) as buffered:
            yield buffered


@contextmanager
def _replacing(path: Path) -> Iterator[io.BufferedIOBase]:
    if path.exists() and not path.is_file():  # a pipe or a device is written to, never replaced
        with path.open("wb") as file:
            yield file
        return
    path = path.resolve()
    descriptor, partial = tempfile.mkstemp(".partial", f".{path.name[:100]}.", path.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        with suppress(FileNotFoundError):
            os.chmod(partial, stat.S_IMODE(path.stat().st_mode))
        os.replace(partial, path)
    except BaseException:
        os.unlink(partial)
        raise
    if os.name == "posix":
        directory = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)
