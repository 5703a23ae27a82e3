"""One client's watch: it follows each slice of its span, and its cursor says how far it has come in each."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator

import msgspec

from kvstore.contents.version_map import VersionMap
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Change, Failure, Scan, item_of
from kvstore.peers import Peers
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.scans import Scanner
from kvstore.watches.subscriptions import HOLD_S, Follow, Followed, Subscriptions

Batch = tuple[list[Change], bytes]


class Cursor(msgspec.Struct, array_like=True):
    """Clients keep these, so its fields may only ever be added to."""

    cluster_id: str
    span: Span
    #: Versions rise for each key through every split and merge, so this means the same on any replica.
    seen: VersionMap
    #: The keys whose present items are still to be sent.
    unsent: Span | None


class Watches:
    """Starts watches."""

    def __init__(
        self, host: Host, peers: Peers, forwarder: Forwarder, scanner: Scanner, subscriptions: Subscriptions
    ) -> None:
        self._host = host
        self._peers = peers
        self._forwarder = forwarder
        self._scanner = scanner
        self._subscriptions = subscriptions

    def follow(self, span: Span, cursor: bytes | None, initial: bool) -> AsyncGenerator[Batch, None]:
        start = Cursor(self._peers.cluster_id, span, VersionMap(), None)
        watch = _RunningWatch(self._host, self._forwarder, self._scanner, self._subscriptions, start)
        return watch.follow(cursor, initial)


class _RunningWatch:
    """Polls each slice of its span, and moves its cursor on with what they answer."""

    def __init__(
        self, host: Host, forwarder: Forwarder, scanner: Scanner, subscriptions: Subscriptions, cursor: Cursor
    ) -> None:
        self._host = host
        self._forwarder = forwarder
        self._scanner = scanner
        self._subscriptions = subscriptions
        self._span = cursor.span
        self._cursor = cursor

    async def follow(self, cursor: bytes | None, initial: bool) -> AsyncGenerator[Batch, None]:
        if cursor is not None:
            self._resume(cursor)
        elif initial:
            self._cursor.unsent = self._span
        parts = await self._survey(from_now=cursor is None)
        yield self._batch([])
        while self._cursor.unsent is not None:
            yield self._batch(await self._present_items(self._cursor.unsent))
        while not parts:
            await asyncio.sleep(HOLD_S)
            yield self._batch([])
        polls: dict[Span, asyncio.Task[Followed | Failure]] = {}
        try:
            while True:
                part, followed = await self._next(parts, polls)
                changes = self._take(part, followed)
                if followed.slice_span & self._span != part:  # It has split or merged.
                    self._cancel(polls)
                    parts = await self._survey(from_now=False)
                yield self._batch(changes)
        finally:
            self._cancel(polls)

    def _resume(self, encoded: bytes) -> None:
        try:
            cursor = msgspec.msgpack.decode(encoded, type=Cursor)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise Failure("bad_request", "the cursor is not the id of an event of a watch") from None
        self._forwarder.require_cluster()  # Without a cluster, no cursor can be judged.
        if cursor.cluster_id != self._cursor.cluster_id or not (
            self._span.empty or cursor.span.covers(self._span)
        ):
            raise Failure("bad_request", "the cursor belongs to a watch of other keys or of another cluster")
        self._cursor.seen = cursor.seen.within(self._span)
        self._cursor.unsent = cursor.unsent and cursor.unsent & self._span

    async def _survey(self, from_now: bool) -> dict[Span, int]:
        """The span's part in each slice, and an id for that part's subscription."""
        parts: dict[Span, int] = {}
        rest = None if self._span.empty else self._span
        while rest is not None:
            follow = Follow(rest, None if from_now else self._cursor.seen.within(rest), 0)
            followed = await self._forwarder.ask(Point(rest.start), follow, Followed, Need.CURRENT)
            self._take(rest, followed)
            parts[rest & followed.slice_span] = self._host.random.getrandbits(62) + 1
            rest = rest.beyond(followed.slice_span)
        return parts

    async def _present_items(self, span: Span) -> list[Change]:
        page = await self._scanner.scan(Scan(span, max_bytes=1 << 20))
        self._cursor.unsent = page.rest
        # An item that is newer than the cursor comes later, in its turn among the changes.
        items = [item_of(*row) for row in page.rows]
        seen = self._cursor.seen
        return [Change(i.key, i.version, i.value, i.expires_us) for i in items if i.version <= seen.at(i.key)]

    async def _next(
        self, parts: dict[Span, int], polls: dict[Span, asyncio.Task[Followed | Failure]]
    ) -> tuple[Span, Followed]:
        if len(parts) == 1:
            part = next(iter(parts))
            result = await self._poll(part, parts[part])
        else:
            for part, subscription_id in parts.items():
                if part not in polls:
                    polls[part] = self._host.spawn(self._poll(part, subscription_id))
            while not (done := [part for part, poll in polls.items() if poll.done()]):
                await asyncio.wait(polls.values(), return_when=asyncio.FIRST_COMPLETED)
            part = done[0]
            result = polls.pop(part).result()
        if isinstance(result, Failure):
            raise result
        return part, result

    async def _poll(self, part: Span, subscription_id: int) -> Followed | Failure:
        if isinstance(
            here := await self._subscriptions.follow(Follow(part, self._cursor.seen, subscription_id)),
            Followed,
        ):
            return here
        follow = Follow(part, self._cursor.seen.within(part), subscription_id)
        try:
            return await self._forwarder.ask(
                Point(part.start), follow, Followed, Need.CURRENT, holds_s=HOLD_S + 1
            )
        except Failure as failure:
            return failure

    def _take(self, asked: Span, followed: Followed) -> list[Change]:
        if followed.changes is None:
            raise Failure(
                "history_lost", "changes since this cursor are no longer kept; watch anew with initial=true"
            )
        self._cursor.seen.advance(asked & followed.slice_span, followed.through_us)
        return followed.changes

    def _batch(self, changes: list[Change]) -> Batch:
        return changes, msgspec.msgpack.encode(self._cursor)

    @staticmethod
    def _cancel(polls: dict[Span, asyncio.Task[Followed | Failure]]) -> None:
        while polls:
            polls.popitem()[1].cancel()
