"""A backup's files of items and of commits: gzipped JSON Lines, as the HTTP interface gives them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import cast

import msgspec
from zlib_ng import zlib_ng

from kvstore_api.backup.places import BackupError, Place

_GZIP = 31
_ZlibError = cast(type[Exception], zlib_ng.error)
_CHUNK_BYTES = 1 << 20


class Unreadable(BackupError):
    """A file is missing or damaged."""

    def __init__(self, place: Place, name: str, how: str) -> None:
        super().__init__(f"{place}/{name} is {how}")
        self.name = name


class File(msgspec.Struct, frozen=True):
    name: str
    bytes: int
    sha256: str
    lines: int


class Packer:
    """A file in the making. It holds only what is compressed."""

    def __init__(self) -> None:
        self._compressor = zlib_ng.compressobj(2, wbits=_GZIP)
        self._pieces: list[bytes] = []
        self.lines = 0
        #: Before compression.
        self.size = 0

    def add(self, text: bytes) -> None:
        """Whole lines."""
        self._pieces.append(self._compressor.compress(text))
        self.lines, self.size = self.lines + text.count(b"\n"), self.size + len(text)

    def finish(self) -> bytes:
        return b"".join([*self._pieces, self._compressor.flush()])

    def store(self, place: Place, name: str) -> File:
        create(place, name, content := self.finish())
        return File(name, len(content), hashlib.sha256(content).hexdigest(), self.lines)


def create(place: Place, name: str, content: bytes) -> None:
    """For a name that nobody else has a use for. A request that was sent twice finds its own file."""
    if not place.create(name, content) and place.read(name) != content:
        raise Unreadable(place, name, "not what was just written there")


def fetch(place: Place, file: File) -> bytes:
    if (content := place.read(file.name)) is None:
        raise Unreadable(place, file.name, "missing")
    if hashlib.sha256(content).hexdigest() != file.sha256:
        raise Unreadable(place, file.name, "damaged: it fails its checksum")
    return content


def unpacked(content: bytes) -> Iterator[bytes]:
    """Whole lines, about a megabyte at a time. Raises `ValueError`."""
    stream, rest = zlib_ng.decompressobj(_GZIP), b""
    try:
        while not stream.eof:
            if not (more := stream.decompress(content, _CHUNK_BYTES)) and not stream.eof:
                raise ValueError("it is cut off")
            lines, end, rest = (rest + more).rpartition(b"\n")
            content = stream.unconsumed_tail
            if end:
                yield lines + end
    except _ZlibError as error:
        raise ValueError(error) from None
    if rest or stream.unused_data:
        raise ValueError("something follows its last line")
