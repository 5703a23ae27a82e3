"""Counting keys: a replica's side of it, and counting at a version or in a snapshot.

The tally knows only the present. So the keys at a version are those that it has now, less what the changes
since have added. That takes as long as there are changes. Where those are many, or below the floor, the keys
are walked instead.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from kvstore import gates
from kvstore.contents import change_index
from kvstore.contents.contents import Contents
from kvstore.contents.past import PastRows
from kvstore.keys import Natural, Point, Span
from kvstore.operations import Failure, View, view_at
from kvstore.peers import Message, Peer, Peers
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.replica_reads import Look, Readable, ReplicaReads
from kvstore.slices.replicas import Replicas

#: A change takes as long to count as so many keys. Up to the second number, they are counted in any case.
_KEYS_A_CHANGE = 10
_FEW_CHANGES = 3000


class Count(Message, frozen=True):
    span: Span
    stale: bool
    view: View = b""
    takes_the_present: bool = False


class Counted(Message, frozen=True):
    keys: int
    size: int
    rest: Span | None
    #: If the count is of the present: the version that was asked for, and the slice's own.
    between: tuple[Natural, Natural] | None = None


class CountGrowth(Message, frozen=True):
    """See `Past.growth`."""

    since: ClassVar[int] = gates.THE_PAST
    span: Span
    version: Natural
    after: Natural
    through: Natural


class Growth(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    keys: int
    size: int
    #: The first part of the span, and the version that it has reached there.
    span: Span
    reached: Natural


@dataclass(eq=False, repr=False)
class Counting:
    """Both sides of the messages above."""

    _peers: Peers
    _contents: Contents
    _replicas: Replicas
    _forwarder: Forwarder
    _reads: ReplicaReads

    def listen(self) -> None:
        self._peers.handle(Count, self._count)
        self._peers.handle(CountGrowth, self._count_growth)

    async def count_in(self, view: View, span: Span, takes_the_present: bool = True) -> tuple[int, int]:
        keys = size = 0
        rest: Span | None = span
        while rest is not None:
            ask = Count(rest, False, view, takes_the_present)
            counted = await self._forwarder.ask(Point(rest.start), ask, Counted, Need.CURRENT)
            found = counted.keys, counted.size
            if counted.between:
                try:
                    grown = await self._growth(part := rest.before(counted.rest), *counted.between)
                    found = counted.keys - grown[0], counted.size - grown[1]
                except Failure as failure:
                    if failure.code != "history_lost":  # A snapshot outlives the floor.
                        raise
                    found = await self.count_in(view, part, takes_the_present=False)
            keys, size, rest = keys + found[0], size + found[1], counted.rest
        return keys, size

    async def _growth(self, span: Span, version: int, through: int) -> tuple[int, int]:
        keys = size = 0
        left = [(span, version)] if version < through else []
        while left:
            span, after = left.pop()
            ask = CountGrowth(span, version, after, through)
            growth = await self._forwarder.ask(Point(span.start), ask, Growth, Need.CURRENT)
            keys, size = keys + growth.keys, size + growth.size
            if beyond := span.beyond(growth.span):  # The slice has split.
                left.append((beyond, after))
            if growth.reached < through:
                left.append((growth.span, growth.reached))
        return keys, size

    async def _count(self, sender: Peer, count: Count) -> Message:
        reads, tally = self._reads, self._contents.items.tally

        def look(ready: Readable) -> Look[Counted]:
            span, rows = count.span & ready.span, ready.pinned
            if (
                count.takes_the_present
                and isinstance(rows, PastRows)
                and self._has_changed_little(span, rows)
            ):
                between = rows.version, ready.replica.version
                counted = Counted(*tally.measure(span, exactly=True), count.span.beyond(span), between)
            else:
                keys, size, rest = reads.pager(ready).count(span, ready.now_us)
                counted = Counted(
                    keys, size, Span(rest.start, count.span.end) if rest else count.span.beyond(span)
                )
            return reads.of_range(counted, span, ready)

        if reads.ahead.is_cold and (replica := self._replicas.at(count.span.start)):
            await tally.fetch_ends(span := count.span & replica.descriptor.span)
            if count.view:
                await tally.fetch(span.start)
        return await reads.serve(Point(count.span.start), look, count.span, count.view, count.stale)

    def _has_changed_little(self, span: Span, rows: PastRows) -> bool:
        contents = self._contents
        changes = contents.past.index.tally.roughly(Span(change_index.bucket_of(rows.version))).keys
        most = max(_FEW_CHANGES, contents.items.tally.roughly(span).keys // _KEYS_A_CHANGE)
        return changes <= most and contents.history.oldest(span) <= rows.version

    async def _count_growth(self, sender: Peer, ask: CountGrowth) -> Message:
        def look(ready: Readable) -> Look[Growth]:
            span = ask.span & ready.span
            keys, size, reached = self._contents.past.growth(span, ask.version, ask.after, ask.through)
            return Look(Growth(keys, size, span, reached), None)

        return await self._reads.serve(
            Point(ask.span.start), look, ask.span, view_at(ask.through), since=ask.version
        )
