"""The replica's side of a watch.

A subscription is only a shortcut: if it overflows, idles or loses its replica, the history serves.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field

from kvstore.contents.history import History
from kvstore.contents.version_map import VersionMap
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Change
from kvstore.peers import DataMessage, Message, Peers
from kvstore.serving.replica_reads import ReplicaReads
from kvstore.slices.descriptor import Described
from kvstore.slices.replica import Replica
from kvstore.slices.route_cache import RouteCache
from kvstore.store.table import ROW_OVERHEAD
from kvstore.watches.span_index import SpanIndex

#: The longest that a request waits for a change.
LONG_POLL_S = 4.0
# After waking watchers a node rests, so that under load events leave in bursts, which cost writers less.
_REST_PER_SUBSCRIPTION_S = 0.001
_MAX_REST_S = 0.025
#: So that a crowd which catches up leaves the loop to others in between.
_READS_IN_A_TURN = 8
_MAX_SUBSCRIPTIONS = 20_000
_SUBSCRIPTION_BYTES = 1 << 20
_TOTAL_BYTES = 32 << 20


def rest_after(woken: int) -> float:
    return min(woken * _REST_PER_SUBSCRIPTION_S, _MAX_REST_S)


class Follow(Message, frozen=True):
    span: Span
    #: None for "from now on".
    after: VersionMap | None
    #: Names the watcher's subscription. Zero asks for no changes, only whether they could be had.
    subscription_id: int


class Followed(DataMessage, frozen=True):
    slice_span: Span
    #: None if some of them are gone.
    changes: list[Change] | None
    #: The version that they reach, for the part of the span that is in the slice.
    through_us: int
    #: The end of the latest outage up to there, or zero.
    resumed_us: int = 0


@dataclass(slots=True, eq=False)
class _Subscription:
    """The changes of one watcher's span in one replica, since it last asked."""

    id: int
    replica: Replica
    revision: int
    span: Span
    #: `changes` are all that follow this version.
    after_us: int
    #: When a waiting request is to be answered; with none waiting, when the subscription is to be dropped.
    due_at: float
    changes: list[Change] = field(default_factory=list)
    size: int = 0
    waiter: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


class Subscriptions:
    """Answers `Follow`, and keeps the subscriptions of the watchers that have caught up."""

    def __init__(
        self, host: Host, peers: Peers, history: History, routes: RouteCache, reads: ReplicaReads
    ) -> None:
        self._host = host
        self._peers = peers
        self._history = history
        self._routes = routes
        self._reads = reads
        self._loop = host.loop
        self._by_id: dict[int, _Subscription] = {}
        self._size = 0
        #: The subscriptions with new changes, to be woken when the rest is over.
        self._stirred: dict[_Subscription, None] = {}
        self._rest_until = 0.0
        self._turns = asyncio.Semaphore(_READS_IN_A_TURN)
        self._index: SpanIndex[_Subscription] = SpanIndex()

    def listen(self) -> None:
        self._peers.handle(Follow, lambda sender, follow: self.follow(follow))

    def tick(self) -> None:
        now = self._loop.time()
        for subscription_id, subscription in list(self._by_id.items()):
            if subscription.revision != subscription.replica.revision or (
                subscription.due_at < now and subscription.waiter is None
            ):
                self._drop(subscription_id)
            elif subscription.due_at < now:
                subscription.wake()

    async def follow(self, follow: Follow) -> Followed | Described:
        subscription, after = self._by_id.get(follow.subscription_id), follow.after
        if subscription and after and not subscription.waiter and subscription.span == follow.span:
            after_us = after.throughout(follow.span)
            if after_us == subscription.after_us and not subscription.changes:
                subscription.due_at, subscription.waiter = (
                    self._loop.time() + LONG_POLL_S,
                    self._loop.create_future(),
                )
                try:
                    await subscription.waiter
                finally:
                    subscription.waiter = None
            # Silence proves nothing on a replica that is cut off.
            replica = subscription.replica
            current = subscription.changes or (await replica.reads.catch_up() and not replica.data.stuck)
            # Meanwhile it may have been dropped, or emptied by a request that the watcher had given up on.
            if (
                current
                and after_us == subscription.after_us
                and self._by_id.get(subscription.id) is subscription
            ):
                return self._empty(subscription)
        return await self._from_history(follow)

    async def _from_history(self, follow: Follow) -> Followed | Described:
        self._drop(follow.subscription_id)
        point = Point(follow.span.start)
        if (ready := await self._reads.readable(point)) is None:
            return self._routes.describe(point)
        replica, revision = ready.replica, ready.replica.revision
        if follow.subscription_id:
            async with self._turns:
                await asyncio.sleep(0)
            if replica.revision != revision or not replica.serving:
                return self._routes.describe(point)
        slice_span, clock_us = ready.span, replica.version
        span, after = follow.span & slice_span, follow.after
        if after is None or span.empty:
            return Followed(slice_span, [], clock_us)
        if not self._history.can_follow(span, after, clock_us):
            return Followed(slice_span, None, 0)
        if not follow.subscription_id:
            return Followed(slice_span, [], 0)
        try:
            changes, through_us = self._history.read(span, after, clock_us, replica.known_state.offset_us)
        except Damaged:
            return self._routes.describe(point)
        if through_us == clock_us:
            self._add(
                _Subscription(
                    follow.subscription_id,
                    replica,
                    replica.revision,
                    span,
                    clock_us,
                    self._loop.time() + LONG_POLL_S,
                )
            )
        changes = [change for change in changes if not change.touch]
        return Followed(slice_span, changes, through_us, self._history.resumed_at(span, through_us))

    def _empty(self, subscription: _Subscription) -> Followed:
        state = subscription.replica.known_state
        changes, subscription.changes = subscription.changes, []
        self._size -= subscription.size
        subscription.size, subscription.after_us, subscription.due_at = (
            0,
            state.version,
            self._loop.time() + LONG_POLL_S,
        )
        return Followed(
            state.descriptor.span,
            changes,
            state.version,
            self._history.resumed_at(subscription.span, state.version),
        )

    def collect(self, changes: list[Change]) -> None:
        """Take the changes of an entry that has just been applied."""
        if not self._by_id:
            return
        for change in changes:
            for subscription in () if change.touch else self._index.containing(change.key):
                if subscription.size > _SUBSCRIPTION_BYTES or self._size > _TOTAL_BYTES:
                    self._drop(subscription.id)
                    continue
                size = ROW_OVERHEAD + len(change.key) + len(change.value or b"")
                subscription.changes.append(change)
                subscription.size += size
                self._size += size
                if not self._stirred:
                    self._host.later(max(0.0, self._rest_until - self._loop.time()), self._wake_stirred)
                self._stirred[subscription] = None

    def _wake_stirred(self) -> None:
        stirred, self._stirred = self._stirred, {}
        self._rest_until = self._loop.time() + rest_after(len(stirred))
        for subscription in stirred:
            if subscription.changes:
                subscription.wake()

    def _add(self, subscription: _Subscription) -> None:
        has_room = subscription.id in self._by_id or len(self._by_id) < _MAX_SUBSCRIPTIONS
        self._drop(subscription.id if has_room else next(iter(self._by_id)))
        self._by_id[subscription.id] = subscription
        self._index.add(subscription.span, subscription)

    def _drop(self, subscription_id: int) -> None:
        if subscription := self._by_id.pop(subscription_id, None):
            self._size -= subscription.size
            self._index.remove(subscription.span, subscription)
            subscription.wake()
