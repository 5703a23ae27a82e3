"""The store as a client sees it, through any node. It is all that HTTP calls for keys."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence

from kvstore import gates
from kvstore.keys import Span
from kvstore.operations import (
    Change,
    CheckRange,
    DeadlineChecking,
    Failure,
    Get,
    Item,
    Operation,
    Outcome,
    Page,
    Scan,
    Verdict,
    Write,
)
from kvstore.peers import Peers
from kvstore.serving.batches import Batches, Result
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import Reader
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.transactions.asking import Transactions
from kvstore.transactions.snapshots import Snapshot, Snapshots
from kvstore.watches.watch import Watches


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
        peers: Peers,
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._batches = batches
        self._scanner = scanner
        self._ranges = ranges
        self._watches = watches
        self._transactions = transactions
        self._snapshots = snapshots
        self._peers = peers

    def get(self, key: bytes, stale: bool = False, snapshot: bytes = b"") -> Awaitable[Item | None]:
        return self._reader.get_from(snapshot, key) if snapshot else self._reader.get(key, stale)

    def write(self, write: Write) -> Awaitable[Outcome]:
        if write.if_version is not None:
            self._refuse_what_is_new([write])
        return self._writer.write(write)

    def batch(
        self,
        operations: Sequence[Write | Get | Scan],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
        snapshot: bytes = b"",
    ) -> Awaitable[list[Result]]:
        """Each operation's result. Those on one key apply in order; the batch is not atomic."""
        self._refuse_what_is_new(operations)
        return self._batches.run(operations, stale, hold_bytes, snapshot)

    def scan(self, scan: Scan) -> Awaitable[Page]:
        return self._scanner.scan(scan)

    def count(self, span: Span, stale: bool = False, snapshot: bytes = b"") -> Awaitable[tuple[int, int]]:
        """How many keys `span` holds, and the bytes of those keys and their values."""
        return self._ranges.count_in(snapshot, span) if snapshot else self._ranges.count(span, stale)

    def delete_range(self, span: Span) -> Awaitable[int]:
        return self._ranges.delete(span)

    def watch(
        self, span: Span, cursor: bytes | None, initial: bool
    ) -> AsyncGenerator[tuple[list[Change], bytes], None]:
        """Lists of changes, each with the cursor that resumes after it. The first is empty."""
        return self._watches.follow(span, cursor, initial)

    def transact(self, operations: Sequence[Operation], request_id: bytes = b"") -> Awaitable[Verdict]:
        """All the operations at one instant, or none."""
        self._refuse_what_is_new(operations)
        return self._transactions.run(operations, request_id)

    def take_snapshot(self, span: Span, ttl_us: int, token: str = "") -> Awaitable[Snapshot]:
        """`token` is the name of the one whose share of the limit it takes."""
        return self._snapshots.take(span, ttl_us, token)

    def renew_snapshot(self, snapshot: Snapshot, ttl_us: int) -> Awaitable[None]:
        """With a `ttl_us` of zero, let it go."""
        return self._snapshots.renew(snapshot, ttl_us)

    def _refuse_what_is_new(self, operations: Sequence[Operation | Scan]) -> None:
        """The SDK knows this refusal by the field's name, as it does that of an older node."""
        if self._peers.level >= gates.DEADLINE_CONDITIONS:
            return
        for place, each in enumerate(operations):
            if isinstance(each, CheckRange) and each.with_deadlines:
                field = "with_deadlines"
            elif isinstance(each, DeadlineChecking) and each.if_expires_at is not None:
                field = "if_expires_at"
            else:
                continue
            raise Failure(
                "bad_request",
                f"ops[{place}]: {field} needs release 0.3.0 on every node; until then, leave it out",
            )
