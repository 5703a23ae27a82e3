"""The store as a client sees it, through any node. It is all that HTTP calls for keys."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence

from kvstore.keys import Span
from kvstore.operations import Change, Get, Item, Outcome, Page, Scan, Write
from kvstore.serving.batches import Batches, Result
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import Reader
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.watches.watch import Watches


class Database:
    """Hands each kind of request to the part that serves it. Every method may raise `Failure`."""

    def __init__(
        self,
        reader: Reader,
        writer: Writer,
        batches: Batches,
        scanner: Scanner,
        ranges: Ranges,
        watches: Watches,
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._batches = batches
        self._scanner = scanner
        self._ranges = ranges
        self._watches = watches

    def get(self, key: bytes, stale: bool = False) -> Awaitable[Item | None]:
        return self._reader.get(key, stale)

    def write(self, write: Write) -> Awaitable[Outcome]:
        return self._writer.write(write)

    def batch(
        self,
        operations: Sequence[Write | Get],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
    ) -> Awaitable[list[Result]]:
        """Each operation's result. Those on one key apply in order; the batch is not atomic."""
        return self._batches.run(operations, stale, hold_bytes)

    def scan(self, scan: Scan) -> Awaitable[Page]:
        return self._scanner.scan(scan)

    def count(self, span: Span, stale: bool = False) -> Awaitable[tuple[int, int]]:
        """How many keys `span` holds, and the bytes of those keys and their values."""
        return self._ranges.count(span, stale)

    def delete_range(self, span: Span) -> Awaitable[int]:
        return self._ranges.delete(span)

    def watch(
        self, span: Span, cursor: bytes | None, initial: bool
    ) -> AsyncGenerator[tuple[list[Change], bytes], None]:
        """Lists of changes, each with the cursor that resumes after it. The first is empty."""
        return self._watches.follow(span, cursor, initial)
