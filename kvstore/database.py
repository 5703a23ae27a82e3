"""The store as a client sees it, through any node. It is all that HTTP calls for keys."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from typing import NoReturn, Protocol

from msgspec.structs import replace

from kvstore.keys import Span
from kvstore.operations import (
    Change,
    Get,
    Item,
    Operation,
    Outcome,
    Page,
    Put,
    Scan,
    Verdict,
    Write,
    is_of_protocol_1,
)
from kvstore.serving.batches import Batches, Result
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import Reader
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.transactions.asking import Transactions
from kvstore.transactions.snapshots import Snapshot, Snapshots
from kvstore.watches.watch import Watches


class Upgrading(Protocol):
    """What is new in this release must wait until every node has it."""

    @property
    def finished(self) -> bool: ...

    async def refuse(self) -> NoReturn: ...


class Database:
    """Hands each kind of request to the part that serves it. Every method may raise `Failure`.

    Where a method takes a `snapshot`, that is one's name, and the caller has checked that it holds the keys.
    """

    def __init__(
        self,
        reader: Reader,
        writer: Writer,
        batches: Batches,
        scanner: Scanner,
        ranges: Ranges,
        watches: Watches,
        transactions: Transactions,
        snapshots: Snapshots,
        upgrade: Upgrading,
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._batches = batches
        self._scanner = scanner
        self._ranges = ranges
        self._watches = watches
        self._transactions = transactions
        self._snapshots = snapshots
        self._upgrade = upgrade

    def get(self, key: bytes, stale: bool = False, snapshot: bytes = b"") -> Awaitable[Item | None]:
        if not snapshot:
            return self._reader.get(key, stale)
        return self._reader.get_from(snapshot, key) if self._upgrade.finished else self._upgrade.refuse()

    def write(self, write: Write) -> Awaitable[Outcome]:
        if self._upgrade.finished or is_of_protocol_1(write):
            return self._writer.write(write)
        if isinstance(write, Put) and write.if_version is not None and write.if_version >= 0:
            return self._keep_ttl_by_naming_it(write)
        return self._upgrade.refuse()

    def batch(
        self,
        operations: Sequence[Write | Get | Scan],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
        snapshot: bytes = b"",
    ) -> Awaitable[list[Result]]:
        """Each operation's result. Those on one key apply in order; the batch is not atomic."""
        if not self._upgrade.finished and (
            snapshot
            or any(
                each.snapshot if isinstance(each, Scan) else not is_of_protocol_1(each) for each in operations
            )
        ):
            return self._upgrade.refuse()
        return self._batches.run(operations, stale, hold_bytes, snapshot)

    def scan(self, scan: Scan) -> Awaitable[Page]:
        return (
            self._upgrade.refuse()
            if scan.snapshot and not self._upgrade.finished
            else self._scanner.scan(scan)
        )

    def count(self, span: Span, stale: bool = False, snapshot: bytes = b"") -> Awaitable[tuple[int, int]]:
        """How many keys `span` holds, and the bytes of those keys and their values."""
        if not snapshot:
            return self._ranges.count(span, stale)
        return self._ranges.count_in(snapshot, span) if self._upgrade.finished else self._upgrade.refuse()

    def delete_range(self, span: Span) -> Awaitable[int]:
        return self._ranges.delete(span)

    def watch(
        self, span: Span, cursor: bytes | None, initial: bool
    ) -> AsyncGenerator[tuple[list[Change], bytes], None]:
        """Lists of changes, each with the cursor that resumes after it. The first is empty."""
        return self._watches.follow(span, cursor, initial)

    def transact(self, operations: Sequence[Operation], request_id: bytes = b"") -> Awaitable[Verdict]:
        """All the operations at one instant, or none."""
        return (
            self._transactions.run(operations, request_id)
            if self._upgrade.finished
            else self._upgrade.refuse()
        )

    def take_snapshot(self, span: Span, ttl_us: int) -> Awaitable[Snapshot]:
        return self._snapshots.take(span, ttl_us) if self._upgrade.finished else self._upgrade.refuse()

    def renew_snapshot(self, snapshot: Snapshot, ttl_us: int) -> Awaitable[None]:
        """With a `ttl_us` of zero, let it go."""
        return self._snapshots.renew(snapshot, ttl_us) if self._upgrade.finished else self._upgrade.refuse()

    async def _keep_ttl_by_naming_it(self, put: Put) -> Outcome:
        """The SDK's `update` must work during an upgrade too. Until its end no deadline changes without the
        version."""
        item = await self._reader.get(put.key)
        if self._upgrade.finished:
            return await self._writer.write(put)
        return await self._writer.write(
            replace(put, keep_ttl=False, expires_us=item.expires_us if item else 0)
        )
