"""One client's watch: it follows each slice of its span, and its cursor says how far it has come in each."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import msgspec

from kvstore.contents.version_map import VersionMap
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Change, Failure, Page, Scan, item_of
from kvstore.peers import Peers
from kvstore.serving.forwarding import ATTEMPT_S, Forwarder, Need
from kvstore.serving.scans import Scanner
from kvstore.store.table import ROW_OVERHEAD
from kvstore.watches.sharing import Sharing
from kvstore.watches.subscriptions import LONG_POLL_S, Follow, Followed, Subscriptions

Batch = tuple[list[Change], bytes]

# The watches that send present items share these bytes, so that a crowd of them gets small pages.
_ALL_PAGES_BYTES = 8 << 20
_LARGEST_PAGE_BYTES = 1 << 20
_SMALLEST_PAGE_BYTES = 16 << 10
#: For the changes that polls have fetched and their watches have not yet taken.
_ALL_FETCHED_BYTES = 32 << 20


class Cursor(msgspec.Struct, array_like=True):
    """Clients keep these, so its fields may only ever be added to."""

    cluster_id: str
    span: Span
    #: Versions rise for each key through every split and merge, so this means the same on any replica.
    seen: VersionMap
    #: The keys whose present items are still to be sent.
    unsent: Span | None
    #: Until the watcher has been sent every key that exists: where it began. The present items have all the
    #: versions up to there, even those of transactions that were still to be finished.
    began: VersionMap | None = None


def has_items_left(cursor: bytes) -> bool:
    """Whether the batch that follows a running watch's `cursor` is a page of present items."""
    return msgspec.msgpack.decode(cursor, type=Cursor).unsent is not None


def is_syncing(cursor: bytes) -> bool:
    """Whether a running watch with this `cursor` has yet to be sent some key that exists."""
    return msgspec.msgpack.decode(cursor, type=Cursor).began is not None


class WatchMirror(Protocol):
    """This node's mirror. Each method gives None if a replica must be asked."""

    async def follow(self, follow: Follow) -> Followed | None: ...

    def present_items(self, scan: Scan, after: VersionMap) -> Page | None: ...


@dataclass
class _Crowd:
    """What all the watches of a node are holding."""

    sharing: Sharing
    sending_items: int = 0
    fetched_bytes: int = 0


class Watches:
    """Starts watches."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        forwarder: Forwarder,
        scanner: Scanner,
        subscriptions: Subscriptions,
        mirror: WatchMirror,
    ) -> None:
        self._mirror = mirror
        self._host = host
        self._peers = peers
        self._forwarder = forwarder
        self._scanner = scanner
        self._subscriptions = subscriptions
        self._crowd = _Crowd(Sharing(host))

    def follow(self, span: Span, cursor: bytes | None, initial: bool) -> AsyncGenerator[Batch, None]:
        start = Cursor(self._peers.cluster_id, span, VersionMap(), None)
        watch = _RunningWatch(
            self._host, self._forwarder, self._scanner, self._subscriptions, self._mirror, self._crowd, start
        )
        return watch.follow(cursor, initial)


class _RunningWatch:
    """Polls each slice of its span, and moves its cursor on with what they answer."""

    def __init__(
        self,
        host: Host,
        forwarder: Forwarder,
        scanner: Scanner,
        subscriptions: Subscriptions,
        mirror: WatchMirror,
        crowd: _Crowd,
        cursor: Cursor,
    ) -> None:
        self._mirror = mirror
        self._host = host
        self._forwarder = forwarder
        self._scanner = scanner
        self._subscriptions = subscriptions
        self._span = cursor.span
        self._cursor = cursor
        self._crowd = crowd
        #: The span's part in each slice, and an id for that part's subscription.
        self._parts: dict[Span, int] = {}
        #: A poll gives None if it had changes and no room to keep them.
        self._polls: dict[Span, asyncio.Task[Followed | Failure | None]] = {}
        #: This watch's share of the crowd's `fetched_bytes`, by part.
        self._fetched: dict[Span, int] = {}
        #: The watcher has synced once it has seen this far.
        self._goal = VersionMap()
        self._paged_from_ring = False

    async def follow(self, cursor: bytes | None, initial: bool) -> AsyncGenerator[Batch, None]:
        if cursor is not None:
            self._resume(cursor)
        else:
            self._require_cluster()
            self._cursor.unsent = self._span if initial else None
        try:
            self._take_parts(await self._survey(from_now=cursor is None))
            if self._cursor.unsent is not None and self._cursor.began is None:
                self._cursor.began = self._cursor.seen.within(self._span)
            # No variable here holds a batch, which would live on while the client is slow or nothing changes.
            yield self._batch([])
            self._crowd.sending_items += 1
            try:
                while self._cursor.unsent is not None:
                    yield self._batch(await self._present_items(self._cursor.unsent))
            finally:
                self._crowd.sending_items -= 1
            if self._cursor.began is not None:
                # An item that has changed since the watch began was left out, and is among these changes.
                self._goal = await self._present_versions()
                if self._has_synced():
                    yield self._batch([])
            while not self._parts:
                await asyncio.sleep(LONG_POLL_S)
                yield self._batch([])
            while True:
                yield self._batch(await self._next_changes())
        finally:
            self._take_parts({})

    def _require_cluster(self) -> None:
        """A cursor names its cluster. A mirror has its keys from the disk before its node knows that name."""
        self._forwarder.require_cluster()
        if not self._cursor.cluster_id:
            raise Failure("unavailable", "this node was still starting; try again")

    def _resume(self, encoded: bytes) -> None:
        try:
            cursor = msgspec.msgpack.decode(encoded, type=Cursor)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise Failure("bad_request", "the cursor is not the id of an event of a watch") from None
        self._require_cluster()
        if not (self._span.empty or cursor.span.covers(self._span)):
            raise Failure("bad_request", "the cursor belongs to a watch of other keys")
        if cursor.cluster_id != self._cursor.cluster_id:  # As after a restore from an export.
            raise Failure("history_lost", "the cursor is from another cluster; watch anew with initial=true")
        self._cursor.seen = cursor.seen.within(self._span)
        self._cursor.unsent = cursor.unsent and cursor.unsent & self._span
        self._cursor.began = cursor.began and cursor.began.within(self._span)
        self._paged_from_ring = cursor.began is not None

    async def _survey(self, from_now: bool) -> dict[Span, int]:
        parts: dict[Span, int] = {}
        rest = None if self._span.empty else self._span
        while rest is not None:
            follow = Follow(rest, None if from_now else self._cursor.seen.within(rest), 0)
            followed = await self._confirm_loss(follow, await self._ask(follow))
            self._take(rest, followed)
            parts[rest & followed.slice_span] = self._host.random.getrandbits(62) + 1
            rest = rest.beyond(followed.slice_span)
        return parts

    async def _present_versions(self) -> VersionMap:
        versions = VersionMap()
        rest = None if self._span.empty else self._span
        while rest is not None:
            follow = Follow(rest, None, 0)
            # The pages that the ring gave are ahead of the mirror, and left out what changed meanwhile.
            followed = await (self._ask_replica(follow) if self._paged_from_ring else self._ask(follow))
            versions.advance(rest & followed.slice_span, followed.through_us)
            rest = rest.beyond(followed.slice_span)
        return versions

    async def _ask(self, follow: Follow) -> Followed:
        return await self._mirror.follow(follow) or await self._ask_replica(follow)

    async def _ask_replica(self, follow: Follow) -> Followed:
        return await self._forwarder.ask(Point(follow.span.start), follow, Followed, Need.CURRENT)

    def _has_synced(self) -> bool:
        if self._cursor.seen.is_at_least(self._goal, self._span):
            self._cursor.began = None
        return self._cursor.began is None

    async def _present_items(self, span: Span) -> list[Change]:
        share = max(_SMALLEST_PAGE_BYTES, _ALL_PAGES_BYTES // self._crowd.sending_items)
        scan = Scan(span, max_bytes=min(share, _LARGEST_PAGE_BYTES))
        if (page := self._mirror.present_items(scan, self._cursor.seen)) is None:
            self._paged_from_ring = True
            page = await self._scanner.scan(scan)
        self._cursor.unsent = page.rest
        # An item that is newer than the cursor comes later, in its turn among the changes.
        items = [item_of(*row) for row in page.rows]
        seen = self._cursor.seen
        return [Change(i.key, i.version, i.value, i.expires_us) for i in items if i.version <= seen.at(i.key)]

    async def _next_changes(self) -> list[Change]:
        part, result = (next(iter(self._parts)), None) if len(self._parts) == 1 else await self._first_poll()
        followed = result or await self._poll(part)
        if isinstance(followed, Failure):
            raise followed
        changes = self._take(part, followed)
        if began := self._cursor.began:
            changes = [change for change in changes if change.version > began.at(change.key)]
            self._has_synced()
        if followed.slice_span & self._span != part:  # It has split or merged.
            self._cancel_polls()
            self._take_parts(await self._survey(from_now=False))
        return changes

    async def _first_poll(self) -> tuple[Span, Followed | Failure | None]:
        polls = self._polls
        for part in self._parts:
            if part not in polls:
                polls[part] = self._host.spawn(self._poll_ahead(part))
        while not (done := [part for part, poll in polls.items() if poll.done()]):
            await asyncio.wait(polls.values(), return_when=asyncio.FIRST_COMPLETED)
        self._crowd.fetched_bytes -= self._fetched.pop(done[0], 0)
        return done[0], polls.pop(done[0]).result()

    async def _poll_ahead(self, part: Span) -> Followed | Failure | None:
        """Changes that are let go here are still in the history when the watch is ready for them."""
        result = await self._poll(part)
        if isinstance(result, Followed) and result.changes:
            size = sum([ROW_OVERHEAD + len(each.key) + len(each.value or b"") for each in result.changes])
            if self._crowd.fetched_bytes + size > _ALL_FETCHED_BYTES:
                return None
            self._fetched[part] = size
            self._crowd.fetched_bytes += size
        return result

    async def _poll(self, part: Span) -> Followed | Failure:
        seen = self._cursor.seen.within(part)
        if (after := seen.throughout(part)) is None:
            return await self._ask_for(part, seen, self._parts[part])
        return await self._crowd.sharing.poll(
            part, after, self._parts[part], partial(self._ask_for, part, seen)
        )

    async def _ask_for(self, part: Span, seen: VersionMap, subscription_id: int) -> Followed | Failure:
        follow, point = Follow(part, seen, subscription_id), Point(part.start)
        followed = await self._mirror.follow(follow) or await self._subscriptions.follow(follow)
        if isinstance(followed, Followed) and followed.changes is not None:
            return followed
        try:
            if not isinstance(followed, Followed):
                followed = await self._forwarder.ask(
                    point, follow, Followed, Need.CURRENT, long_poll_s=LONG_POLL_S + 1
                )
        except Failure as failure:
            return failure
        return await self._confirm_loss(follow, followed)

    async def _confirm_loss(self, follow: Follow, followed: Followed) -> Followed:
        """One replica may have lost history that the others have, as by damage to its disk."""
        if followed.changes is None:
            replies = self._forwarder.ask_all(Point(follow.span.start), follow, ATTEMPT_S)
            for reply in await asyncio.gather(*replies, return_exceptions=True):
                if isinstance(reply, Followed) and reply.changes is not None:
                    self._host.counters["history_found_elsewhere"] += 1
                    return reply
        return followed

    def _take(self, asked: Span, followed: Followed) -> list[Change]:
        if followed.changes is None:
            raise Failure(
                "history_lost", "changes since this cursor are no longer kept; watch anew with initial=true"
            )
        self._cursor.seen.advance(asked & followed.slice_span, followed.through_us)
        return followed.changes

    def _batch(self, changes: list[Change]) -> Batch:
        return changes, msgspec.msgpack.encode(self._cursor)

    def _take_parts(self, parts: dict[Span, int]) -> None:
        self._cancel_polls()
        for part in parts:
            self._crowd.sharing.enter(part)
        for part in self._parts:
            self._crowd.sharing.leave(part)
        self._parts = parts

    def _cancel_polls(self) -> None:
        while self._polls:
            self._polls.popitem()[1].cancel()
        while self._fetched:
            self._crowd.fetched_bytes -= self._fetched.popitem()[1]
