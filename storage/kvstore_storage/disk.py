"""What a node asks of its disk. LMDB provides it on a server, and the simulator has one in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

Row = tuple[bytes, bytes]
#: The most that `around` is asked for.
WIDEST_LOOK = 64
_PAGE_BYTES, _USABLE_BYTES = 4096, 4072
#: LMDB's own, and a checksum.
_ROW_HEADER_BYTES = 14


def disk_bytes_for(rows: int, row_bytes: int) -> int:
    """What so many rows of this size take. A page holds at least two, and a larger one gets whole pages."""
    row_bytes += _ROW_HEADER_BYTES
    if (in_a_page := _USABLE_BYTES // row_bytes) >= 2:
        return rows * _PAGE_BYTES // in_a_page
    return rows * _PAGE_BYTES * -(-row_bytes // _USABLE_BYTES)


class DiskFailed(Exception):
    """A commit failed, and nothing of it is stored."""


class DiskFull(DiskFailed):
    """A commit found no room. It may be tried again."""


class TableChanges(NamedTuple):
    table: str
    #: Ranges `[start, end)` to empty, before `rows` are written.
    cleared: Sequence[tuple[bytes, bytes]]
    #: In key order. A value of None deletes.
    rows: Sequence[tuple[bytes, bytes | None]]


class Usage(NamedTuple):
    #: Bytes in pages that hold data.
    used: int
    #: Bytes in freed pages. A large value can use them only where enough lie side by side.
    freed: int
    #: The file system's free space.
    free: int


Done = Callable[[DiskFailed | None], None]


class Disk(Protocol):
    """Use it from one thread. One write is under way at a time, but appends may go on beside a checkpoint."""

    #: The format that the directory is marked with.
    format: int

    @property
    def read_s(self) -> float:
        """The time that reads have taken so far."""

    @property
    def misses(self) -> int:
        """It rises whenever a read has waited for a page that was not in memory."""

    def raise_format(self, number: int) -> None:
        """Mark the directory with at least this format, for good, before the next commit or append."""

    def get(self, table: str, key: bytes) -> bytes | None: ...

    def scan(
        self, table: str, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> tuple[list[Row], bool]:
        """Rows of `[start, end)`, up to `limit` or just past `max_bytes`, and whether that is all."""

    def fetch_keys(self, table: str, keys: Sequence[bytes], done: Callable[[], None]) -> list[bytes]:
        """The keys for which a `get` would wait for the disk. If there are any, it fetches their pages
        meanwhile, and then calls `done`. A disk that cannot tell gives none."""

    def fetch_rows(
        self,
        table: str,
        start: bytes,
        end: bytes | None,
        reverse: bool,
        limit: int,
        max_bytes: int,
        done: Callable[[], None],
    ) -> bool:
        """The same for a `scan`. Says whether it would wait."""

    def around(self, table: str, key: bytes, count: int) -> tuple[list[Row], list[Row]]:
        """The `count` rows before the place where a search for `key` ends, and the `count` from there on.

        They come as they lie, which a damaged key can make differ from their order.
        """

    def excise(self, table: str, near: bytes, rows: Sequence[Row]) -> None:
        """Have the next commit first delete these rows, which `around` gave. No search may find them."""

    def commit(self, changes: Sequence[TableChanges], done: Done) -> None:
        """Store and flush all of `changes` or none, then call `done`. From then on, reads see them."""

    def append(self, changes: Sequence[TableChanges], done: Done) -> None:
        """As durable as `commit` and quicker, but reads may miss it until the next commit or reopening."""

    def checkpoint(self, changes: Sequence[TableChanges], done: Done) -> None:
        """Commit `changes`, which must be of tables that take no appends, and all that is appended so far.

        After a failure it may be called again at any time, even during an append.
        """

    @property
    def can_checkpoint(self) -> bool:
        """False until the first commit in format 2."""

    @property
    def journal_is_filling(self) -> bool:
        """If so, a checkpoint should begin, since an append that finds no room waits for a commit."""

    def usage(self) -> Usage: ...

    def broken(self, reason: str) -> Exception:
        """Note that the file's structure is broken, and return the error to raise."""
