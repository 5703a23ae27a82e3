"""The feed of commits, and a key's history.

    asking node   AskMoment     to each slice of the span, to learn which version now is
    asking node   AskChanged    to each again: what changed after that version, and through this one?
    any replica   Changed       as far as one reply goes
    asking node   AwaitChange   if nothing had, and the client would rather wait

The answer reaches as far as the shortest reply, so every commit in it is whole.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import ClassVar, NamedTuple

from kvstore import gates
from kvstore.contents.change_index import Indexed
from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.past import weight_of
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Key, Natural, Point, Span
from kvstore.operations import Committed, Failure, Moment, Time, view_at
from kvstore.peers import DataMessage, Message, Peer, Peers
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.moments import Moments
from kvstore.serving.replica_reads import Look, Readable, ReplicaReads
from kvstore.slices.route_cache import RouteCache
from kvstore.watches.subscriptions import LONG_POLL_S
from kvstore.watches.waiters import Waiters

#: A reply, and an answer, end with the commit that takes them past these.
_PAGE_BYTES = 2 << 20
_REPLY_CHANGES = 2000
#: A reply ends even within a commit after this. Only the previous values can take an answer past the second.
_REPLY_BYTES = 4 << 20
_MOST_BYTES = 64 << 20
_HISTORY_STEP = 200
#: For an answer that passes over a long past in which only other keys have changed.
_LONGEST_S = 2.0
_VERSION = attrgetter("change.version")


class AskChanged(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    span: Span
    after: Natural
    through: Natural
    #: Of commits.
    limit: Natural
    with_previous: bool


class Changed(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: The first part of what was asked for.
    span: Span
    changes: list[Committed]
    through: Natural


class AwaitChange(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    span: Span
    after: Natural


class Awaited(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    span: Span


class AskHistory(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    key: Key
    #: Zero for the present.
    through: Natural
    limit: Natural


class HistoryIs(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: Newest first.
    changes: list[Committed]
    #: The version of the next one, or zero if none is kept.
    next: Natural
    oldest: Natural


class Commits(NamedTuple):
    #: Each version and its changes, oldest first.
    commits: list[tuple[int, list[Committed]]]
    through: int


def weight_of_committed(each: Committed) -> int:
    return weight_of(each.change) + (len(each.previous.value) if each.previous else 0)


def _first_commits(changes: list[Committed], through: int, limit: int) -> Commits:
    changes.sort(key=lambda each: (each.change.version, each.change.key))
    commits, size = list[tuple[int, list[Committed]]](), 0
    for version, group in groupby(changes, _VERSION):
        if version > through:
            break
        size_before, size = size, size + sum(map(weight_of_committed, commit := list(group)))
        if commits and (len(commits) >= limit or size_before >= _PAGE_BYTES or size > _MOST_BYTES):
            return Commits(commits, commits[-1][0])
        commits.append((version, commit))
    if size > _MOST_BYTES:
        message = (
            f"the next commit has over {_MOST_BYTES >> 20} MiB; leave previous out, or narrow the bounds"
        )
        raise Failure("too_large", message)
    return Commits(commits, through)


@dataclass(eq=False, repr=False)
class Feeds:
    """Both sides of the messages above."""

    _host: Host
    _peers: Peers
    _contents: Contents
    _routes: RouteCache
    _forwarder: Forwarder
    _moments: Moments
    _reads: ReplicaReads
    _waiters: Waiters

    def listen(self) -> None:
        self._peers.handle(AskChanged, self._tell_changed)
        self._peers.handle(AwaitChange, self._await_change)
        self._peers.handle(AskHistory, self._tell_history)

    async def commits(self, span: Span, after: Moment, limit: int, with_previous: bool) -> Commits:
        """Up to now, unless there are more than `limit` or a few MiB, or it takes seconds."""
        reached, now = await self._moments.resolve(span, after), await self._moments.resolve(span, Time())
        if reached > now:
            await self._moments.vouch(reached, "after")
        page, stop_at = Commits([], now := max(now, reached)), self._host.loop.time() + _LONGEST_S
        while not span.empty:
            changes = [each for _, commit in page.commits for each in commit]
            page = await self._step(AskChanged(span, reached, now, limit, with_previous), changes)
            is_full = len(page.commits) >= limit or sum(map(weight_of_committed, changes)) >= _PAGE_BYTES
            if is_full or page.through >= now or self._host.loop.time() > stop_at:
                break
            reached = page.through
        return page

    async def wait_for_change(self, span: Span, after: int) -> None:
        """It may return though there is none. The slices of `span` must be closed at `after`."""

        async def await_first(part: Span) -> Awaited:
            ask, point = AwaitChange(part, after), Point(part.start)
            return await self._forwarder.ask(point, ask, Awaited, Need.CURRENT, long_poll_s=LONG_POLL_S + 1)

        if span.empty:
            return await asyncio.sleep(LONG_POLL_S)
        await self._moments.each_slice(span, await_first, lambda reply: True, at_once=1 << 10)

    async def history(self, key: bytes, through: int, limit: int) -> HistoryIs:
        self._moments.require_past("a key's history")
        changes: list[Committed] = []
        while True:
            ask = AskHistory(key, through, limit - len(changes))
            reply = await self._forwarder.ask(Point(key), ask, HistoryIs, Need.CURRENT)
            changes, through = changes + reply.changes, reply.next
            if not through or len(changes) >= limit or sum(map(weight_of_committed, changes)) >= _PAGE_BYTES:
                return HistoryIs(changes, through, reply.oldest)

    async def _step(self, ask: AskChanged, changes: list[Committed]) -> Commits:
        """Add one reply for each key to `changes`. Each that is cut short cuts the others as short."""
        page = Commits([], ask.through)

        async def ask_first(part: Span) -> Changed:
            request = AskChanged(part, ask.after, page.through, ask.limit, ask.with_previous)
            return await self._forwarder.ask(Point(part.start), request, Changed, Need.CURRENT)

        def take(reply: Changed) -> None:
            nonlocal page
            page = _first_commits(changes + reply.changes, min(page.through, reply.through), ask.limit)
            changes[:] = [each for _, commit in page.commits for each in commit]

        await self._moments.each_slice(ask.span, ask_first, take)
        return page

    async def _tell_changed(self, sender: Peer, ask: AskChanged) -> Message:
        def look(ready: Readable) -> Look[Changed]:
            span = ask.span & ready.span
            return Look(self._changed(ask, span, ready), Footprint(ranges=[span]))

        point = Point(ask.span.start)
        return await self._reads.serve(point, look, ask.span, view_at(ask.through), since=ask.after)

    def _changed(self, ask: AskChanged, span: Span, ready: Readable) -> Changed:
        changes: list[Committed] = []
        size, offset_us = 0, ready.replica.known_state.offset_us
        rows, through = self._contents.history.indexed(span, ask.after, ask.through)
        for count, (version, commit) in enumerate(groupby(_of_feeds(rows), attrgetter("version"))):
            if count and (count >= ask.limit or size >= _PAGE_BYTES or len(changes) >= _REPLY_CHANGES):
                return Changed(span, changes, changes[-1].change.version)
            for row in commit:
                if size >= _REPLY_BYTES:  # The keys from here on are asked for as if in another slice.
                    passed = Span(span.start, row.key)
                    return Changed(passed, [each for each in changes if each.change.key in passed], version)
                changes.append(self._contents.past.committed(row, offset_us, ask.with_previous))
                size += weight_of_committed(changes[-1])
        return Changed(span, changes, through)

    async def _await_change(self, sender: Peer, ask: AwaitChange) -> Message:
        point = Point(ask.span.start)
        if (ready := await self._reads.readable(point)) is None:
            return self._routes.describe(point)
        span = ask.span & ready.span
        if span == ask.span and self._is_quiet(span, ask.after, ready):
            await self._waiters.wait(span)
        return Awaited(span)

    @if_damaged(False)
    def _is_quiet(self, span: Span, after: int, ready: Readable) -> bool:
        through = max(after, ready.replica.version)
        return self._contents.past.indexed(span, after, through) == ([], through)

    async def _tell_history(self, sender: Peer, ask: AskHistory) -> Message:
        past, span = self._contents.past, Span(ask.key, ask.key + b"\0")

        def look(ready: Readable) -> Look[HistoryIs]:
            state, changes, size = ready.replica.known_state, list[Committed](), 0
            row = past.last_change(ask.key, ask.through or state.version)
            while row and len(changes) < min(ask.limit, _HISTORY_STEP) and size < _PAGE_BYTES:
                changes.append(past.committed(row, state.offset_us, False))
                size, row = (
                    size + weight_of_committed(changes[-1]),
                    past.last_change(ask.key, row.version - 1),
                )
            reply = HistoryIs(changes, row.version if row else 0, past.floor.at(ask.key))
            return Look(reply, Footprint([ask.key]), self._contents.items.overdue(span, ready.now_us))

        view = view_at(ask.through) if ask.through else b""
        return await self._reads.serve(Point(ask.key), look, span, view)


def _of_feeds(rows: list[Indexed]) -> Iterator[Indexed]:
    return (row for row in rows if row.place == row.version)
