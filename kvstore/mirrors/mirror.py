"""Serving reads and watches from a mirror. Each method gives None if the request must go to a replica."""

from __future__ import annotations

import asyncio
from bisect import bisect_left
from contextlib import suppress
from typing import NamedTuple

from kvstore.contents.mirrored import Mirrored
from kvstore.contents.paging import Pager
from kvstore.contents.version_map import VersionMap
from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.mirrors.follower import Follower
from kvstore.operations import Failure, Page, Scan
from kvstore.records import Record, deadline_of
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.mirroring import Rounds
from kvstore.store.pace import Pace
from kvstore.watches.subscriptions import Follow, Followed

_MOST_BYTES = 4 << 20
#: By this time no key has expired. Those that do are removed by the replicas' changes.
_NEVER_US = 0


def _has_deadline(record: Record | None) -> bool:
    """If so, its `expires_at` may have moved with the clocks since, and a condition on that would fail."""
    return bool(record and deadline_of(record))


class _Reader(NamedTuple):
    part: Span
    began_at: float
    #: The keys of `part` that the mirror then has as they were after this reader came, or later.
    current: asyncio.Future[list[Span]]


class Mirror:
    """Readers of one slice that come together share a round trip."""

    def __init__(self, host: Host, mirrored: Mirrored, follower: Follower, pace: Pace) -> None:
        self._host = host
        self._mirrored = mirrored
        self._follower = follower
        self._pace = pace
        self._pager = Pager(mirrored.table, pace)
        self._coalescer = Coalescer(host, self._catch_up)

    def has(self, span: Span) -> bool:
        spans = self._follower.spans
        return bool(spans) and any(each.covers(span) for each in spans) and self._mirrored.has(span)

    async def records(self, keys: list[bytes], stale: bool, began_at: float) -> list[bytes | None] | None:
        """Those of the first of the sorted `keys`."""
        if not (self._follower.spans and self.has(first := Span(keys[0], keys[0] + b"\0"))):
            return None
        with suppress(Damaged):
            if not stale and _has_deadline(self._mirrored.table.get(keys[0])):
                return None
        spans = self._follower.spans if stale else await self._current(self._rounds(first, began_at))
        if not await self._pace.turn():
            return None
        span = next((each for each in spans if keys[0] in each), None)
        if span is None or not self.has(first):
            return None
        gap = self._mirrored.first_gap(span := span & Span(keys[0]))
        end = gap.start if gap else span.end
        records, size = list[bytes | None](), 0
        with suppress(Damaged):
            for key in keys[: None if end is None else bisect_left(keys, end)]:
                if _has_deadline(record := self._mirrored.table.get(key)) and not stale:
                    break
                records.append(record)
                if (size := size + len(record or b"")) >= _MOST_BYTES or self._pace.is_spent():
                    break
        self._host.counters["reads_from_a_mirror"] += len(records)
        return records or None

    @if_damaged(None)
    async def page(self, scan: Scan, rounds: Rounds, began_at: float) -> Page | None:
        """The first rows. The pages of one request pass the same `rounds`, which begins empty."""
        if scan.view or not self.has(scan.span):
            return None
        if not (scan.stale or rounds):
            rounds += self._rounds(scan.span, began_at)[:: -1 if scan.reverse else 1]
        current: list[Span] = []
        for each in [None] if scan.stale else rounds:
            current += await asyncio.shield(each) if each else [EVERYTHING]
            if not await self._pace.turn():
                break
            first = scan.span.without(current)[:: -1 if scan.reverse else 1][:1]
            # As far as the first key that is not known to be current.
            within = scan.span.beyond(first[0], not scan.reverse) if first else scan.span
            if within and self.has(within):
                page = self._pager.page(scan, within, _NEVER_US, all_live=True)
                if not scan.stale and any(_has_deadline(record) for _, record in page.rows):
                    break
                self._host.counters["reads_from_a_mirror"] += 1
                return page
            if any(map(scan.span.overlaps, current)):
                break  # The later slices say nothing of its first key.
        return None

    @if_damaged(None)
    async def count(self, span: Span, stale: bool) -> tuple[int, int] | None:
        if not self.has(span):
            return None
        if not stale and span.without(await self._current(self._rounds(span, self._host.loop.time()))):
            return None
        keys = size = 0
        rest: Span | None = span
        while rest is not None and await self._pace.turn() and self.has(rest):
            more_keys, more_size, rest = self._pager.count(rest, _NEVER_US)
            keys, size = keys + more_keys, size + more_size
            await asyncio.sleep(0)
        return (keys, size) if rest is None else None

    @if_damaged(None)
    def present_items(self, scan: Scan, after: VersionMap) -> Page | None:
        """For a watch that has seen `after`. They must hold every version up to there."""
        mirrored = self._mirrored
        if self.has(scan.span) and mirrored.seen.is_at_least(after, scan.span):
            page = self._pager.page(scan, scan.span, _NEVER_US, all_live=True)
            return None if any(doubt for _, doubt in mirrored.unsettled.runs(page.covered(scan))) else page
        return None

    async def follow(self, follow: Follow) -> Followed | None:
        """As a replica would answer, but as far as the mirror has come."""
        span, after, seen = follow.span, follow.after, self._mirrored.seen
        if not self.has(span):
            return None
        if after and not follow.subscription_id and not seen.is_at_least(after, span):
            # The watcher comes from a node that is further on, or from a past that a restore has undone.
            reached = await self._current(self._rounds(span, self._host.loop.time()))
            if reached and not seen.is_at_least(after, span):
                return None
        followed = self._followed(follow)
        if not (followed and follow.subscription_id) or followed.changes:
            return followed
        if followed.slice_span.covers(span) and followed.through_us == seen.at(span.start):
            await self._follower.recent.waiters.wait(span)
        return self._followed(follow)

    def _followed(self, follow: Follow) -> Followed | None:
        if not self.has(follow.span):
            return None
        run, seen_us = next(self._mirrored.seen.runs(Span(follow.span.start)))
        span, after, recent = follow.span & run, follow.after, self._follower.recent
        if after is None:
            return Followed(run, [], seen_us)
        if not recent.reaches_back(span, after):
            return None
        return (
            Followed(run, *recent.read(span, after, seen_us), recent.lost.highest(span))
            if follow.subscription_id
            else Followed(run, [], 0)
        )

    def _rounds(self, span: Span, began_at: float) -> Rounds:
        """Ask every slice of `span` at once."""
        readers = [
            _Reader(part, began_at, self._host.loop.create_future())
            for part in self._follower.parts
            if part.overlaps(span)
        ]
        for reader in readers:
            self._coalescer.join(reader.part, reader, 0)
        return [reader.current for reader in readers]

    @staticmethod
    async def _current(rounds: Rounds) -> list[Span]:
        return [span for each in rounds for span in await each]

    async def _catch_up(self, readers: list[_Reader]) -> None:
        current: list[Span] = []
        with suppress(Failure):
            current = await self._follower.pull(
                readers[0].part, False, min(each.began_at for each in readers)
            )
        for reader in readers:
            if not reader.current.done():
                reader.current.set_result(current)
