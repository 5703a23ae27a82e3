"""A file in memory for the real journal to write to. A crash can tear a write along its sectors."""

from __future__ import annotations

from pathlib import Path
from random import Random

SECTOR_BYTES = 512


class VirtualFile:
    """A `JournalFile` on a drive that stores each sector whole, but several in any order."""

    def __init__(self) -> None:
        self.path = Path("virtual/journal")
        self._data = bytearray()
        #: While set, a write stores only the sectors that this picks.
        self.tear: Random | None = None

    def read_all(self) -> bytes:
        return bytes(self._data)

    def read(self, size: int, offset: int) -> bytes:
        return bytes(self._data[offset : offset + size])

    def write(self, data: bytes, offset: int) -> None:
        if self.tear is None:
            self._data[offset : offset + len(data)] = data
            return
        # With even chances alone, a long record would never lack just a sector or two.
        share = self.tear.choice([0.1, 0.5, 0.9])
        for at in range(0, len(data), SECTOR_BYTES):
            if self.tear.random() < share:
                sector = data[at : at + SECTOR_BYTES]
                self._data[offset + at : offset + at + len(sector)] = sector

    def close(self) -> None:
        pass
