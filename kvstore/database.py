"""The store as a client sees it, through any node. It is all that HTTP calls for keys."""

from __future__ import annotations

from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from dataclasses import dataclass

from kvstore import gates
from kvstore.keys import Span
from kvstore.operations import (
    Add,
    Change,
    CheckRange,
    DeadlineChecking,
    Failure,
    Get,
    Item,
    Moment,
    Operation,
    Outcome,
    Page,
    Scan,
    Verdict,
    View,
    Write,
)
from kvstore.past.feeds import Commits, Feeds, HistoryIs
from kvstore.peers import Peers
from kvstore.serving.batches import Batches, Result
from kvstore.serving.counting import Counting
from kvstore.serving.moments import AskMoment, Moments
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import OnItem, Reader
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.transactions.asking import Transactions
from kvstore.transactions.snapshots import Open, Snapshot, Snapshots
from kvstore.watches.watch import Watches


@dataclass(eq=False, repr=False)
class Database:
    """Hands each kind of request to the part that serves it. Every method may raise `Failure`.

    If a `view` is a snapshot's, the caller has checked that it holds the keys.
    """

    _reader: Reader
    _writer: Writer
    _batches: Batches
    _scanner: Scanner
    _ranges: Ranges
    _counting: Counting
    _watches: Watches
    _transactions: Transactions
    _snapshots: Snapshots
    _moments: Moments
    _feeds: Feeds
    _peers: Peers

    @property
    def latest_version(self) -> int:
        """At least that of every write that this node has acknowledged. Its next ones are above it."""
        return self._moments.seen

    async def write_after(self, version: int) -> None:
        """Have the writes from now on get higher versions than this one, which a client has named."""
        if version > self._moments.seen and self._peers.level >= gates.THE_PAST:
            await self._moments.vouch(version, "Kvstore-After")
            self._moments.see(version)

    def version_at(self, span: Span, moment: Moment) -> Awaitable[int]:
        return self._moments.resolve(span, moment)

    async def oldest(self, span: Span) -> int:
        """The first version at which all of `span` can be read."""
        return max(each.oldest for each in await self._moments.ask_all(AskMoment(span)))

    def commits(
        self, span: Span, after: Moment, limit: int, with_previous: bool = False
    ) -> Awaitable[Commits]:
        return self._feeds.commits(span, after, limit, with_previous)

    def wait_for_change(self, span: Span, after: int) -> Awaitable[None]:
        """`after` is how far `commits` has come. It returns within seconds, even if nothing has changed."""
        return self._feeds.wait_for_change(span, after)

    def history(self, key: bytes, through: int, limit: int) -> Awaitable[HistoryIs]:
        """The key's changes, from that version back. Zero begins with the newest."""
        return self._feeds.history(key, through, limit)

    def get(self, key: bytes, stale: bool = False, view: View = b"") -> Awaitable[Item | None]:
        return self._reader.get(key, stale, view)

    def get_then(self, key: bytes, done: OnItem) -> None:
        """As `get`, with no task. `done` is told the result or the failure, in a later turn of the loop."""
        self._reader.get_then(key, done)

    def write(self, write: Write) -> Awaitable[Outcome]:
        if write.if_version is not None:
            self._refuse_what_is_new([write])
        return self._writer.write(write)

    def write_then(self, write: Write, done: Callable[[Outcome | Failure], None]) -> None:
        """As `write`, in the manner of `get_then`."""
        if write.if_version is not None:
            self._refuse_what_is_new([write])
        self._writer.write_then(write, done)

    def batch(
        self,
        operations: Sequence[Write | Get | Scan],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
        view: View = b"",
    ) -> Awaitable[list[Result]]:
        """Each operation's result. Those on one key apply in order; the batch is not atomic."""
        self._refuse_what_is_new(operations)
        return self._batches.run(operations, stale, hold_bytes, view)

    def scan(self, scan: Scan) -> Awaitable[Page]:
        return self._scanner.scan(scan)

    def count(self, span: Span, stale: bool = False, view: View = b"") -> Awaitable[tuple[int, int]]:
        """How many keys `span` holds, and the bytes of those keys and their values."""
        return self._counting.count_in(view, span) if view else self._ranges.count(span, stale)

    def delete_range(self, span: Span, by: str = "") -> Awaitable[int]:
        return self._ranges.delete(span, by)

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

    def take_snapshot_at(self, span: Span, version: int, ttl_us: int, token: str = "") -> Awaitable[Snapshot]:
        return self._snapshots.take_at(span, version, ttl_us, token)

    def open_snapshots(self, spans: list[Span]) -> Awaitable[list[Open]]:
        return self._snapshots.open_in(spans)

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
            elif isinstance(each, DeadlineChecking) and each.if_value is not None:
                field = "if_value"
            elif isinstance(each, Add) and each.if_new:
                field = "ttl_if_new"
            else:
                continue
            raise Failure(
                "bad_request",
                f"ops[{place}]: {field} needs release 0.3.0 on every node; until then, leave it out",
            )
