"""The slice's side of a watch.

A watcher asks again and again for what follows its frontier. The answer comes from the history; or,
once the watcher has caught up, from a tail, which collects the changes of its span as they are
applied. A tail is only a shortcut: if it overflows, idles or loses its replica, the history serves.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field

from kvstore.contents.frontier import Frontier
from kvstore.keys import Point, Span
from kvstore.operations import Change
from kvstore.peers import Message
from kvstore.replication.descriptor import Described
from kvstore.replication.replica import Replica
from kvstore.serving.service import Bulky, Service
from kvstore.serving.span_index import SpanIndex
from kvstore.store import ROW_OVERHEAD

#: The longest that a request waits for a change.
HOLD_S = 4.0
# After waking tails a node rests, so that under load their events leave in bursts, which cost writers less.
_REST_PER_TAIL_S = 0.001
_MAX_REST_S = 0.025
_MAX_TAILS = 20_000
_TAIL_BYTES = 1 << 20
_ALL_TAILS_BYTES = 32 << 20


class Follow(Message, frozen=True):
    span: Span
    #: None for "from now on".
    after: Frontier | None
    #: Names the watcher's tail. Zero asks for no changes, only whether they could be had.
    tail_id: int


class Followed(Bulky, frozen=True):
    slice_span: Span
    #: None if some of them are gone.
    changes: list[Change] | None
    #: The version that they reach, for the part of the span that is in the slice.
    through_us: int


@dataclass(slots=True, eq=False)
class _Tail:
    id: int
    replica: Replica
    epoch: int
    span: Span
    #: `changes` are all that follow this version.
    after_us: int
    #: When a waiting request is to be answered; with none waiting, when the tail is to be dropped.
    due_at: float
    changes: list[Change] = field(default_factory=list)
    size: int = 0
    waiter: asyncio.Future[None] | None = None

    def wake(self) -> None:
        if self.waiter and not self.waiter.done():
            self.waiter.set_result(None)


class Tails:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._host = service.replicas.host
        self._loop = self._host.loop
        self._history = service.replicas.contents.history
        self._tails: dict[int, _Tail] = {}
        self._size = 0
        #: The tails with new changes, to be woken when the rest is over.
        self._stirred: dict[_Tail, None] = {}
        self._rest_until = 0.0
        self._index: SpanIndex[_Tail] = SpanIndex()
        self._history.listener = self._collect
        service.replicas.peers.handle(Follow, lambda sender, follow: self.follow(follow))
        service.replicas.on_reshaped.append(lambda descriptor: self.tick())

    def tick(self) -> None:
        now = self._loop.time()
        for tail_id, tail in list(self._tails.items()):
            if tail.epoch != tail.replica.epoch or (tail.due_at < now and tail.waiter is None):
                self._drop(tail_id)
            elif tail.due_at < now:
                tail.wake()

    async def follow(self, follow: Follow) -> Followed | Described:
        tail, after = self._tails.get(follow.tail_id), follow.after
        if tail and after and not tail.waiter and tail.span == follow.span:
            after_us = after.throughout(follow.span)
            if after_us == tail.after_us and not tail.changes:
                tail.due_at, tail.waiter = self._loop.time() + HOLD_S, self._loop.create_future()
                try:
                    await tail.waiter
                finally:
                    tail.waiter = None
            # Silence proves nothing on a replica that is cut off.
            current = tail.changes or await tail.replica.reads.catch_up()
            # Meanwhile it may have been dropped, or emptied by a request that the watcher had given up on.
            if current and after_us == tail.after_us and self._tails.get(tail.id) is tail:
                return self._empty(tail)
        return await self._from_history(follow)

    async def _from_history(self, follow: Follow) -> Followed | Described:
        self._drop(follow.tail_id)
        point = Point(follow.span.start)
        if (ready := await self._service.readable(point)) is None:
            return self._service.describe(point)
        replica, slice_span, clock_us = ready
        span, after = follow.span & slice_span, follow.after
        if after is None or span.empty:
            return Followed(slice_span, [], clock_us)
        if not self._history.reaches_back(span, after) or any(
            seen > clock_us for _, seen in after.runs(span)
        ):
            return Followed(slice_span, None, 0)
        if not follow.tail_id:
            return Followed(slice_span, [], 0)
        changes, through_us = self._history.read(span, after, clock_us)
        if through_us == clock_us:
            self._add(
                _Tail(follow.tail_id, replica, replica.epoch, span, clock_us, self._loop.time() + HOLD_S)
            )
        return Followed(slice_span, changes, through_us)

    def _empty(self, tail: _Tail) -> Followed:
        state = tail.replica.known_state
        changes, tail.changes = tail.changes, []
        self._size -= tail.size
        tail.size, tail.after_us, tail.due_at = 0, state.clock_us, self._loop.time() + HOLD_S
        return Followed(state.descriptor.span, changes, state.clock_us)

    def _collect(self, changes: list[Change]) -> None:
        if not self._tails:
            return
        for change in changes:
            for tail in self._index.holding(change.key):
                if tail.size > _TAIL_BYTES or self._size > _ALL_TAILS_BYTES:
                    self._drop(tail.id)
                    continue
                size = ROW_OVERHEAD + len(change.key) + len(change.value or b"")
                tail.changes.append(change)
                tail.size += size
                self._size += size
                if not self._stirred:
                    self._host.later(max(0.0, self._rest_until - self._loop.time()), self._wake_stirred)
                self._stirred[tail] = None

    def _wake_stirred(self) -> None:
        stirred, self._stirred = self._stirred, {}
        self._rest_until = self._loop.time() + min(len(stirred) * _REST_PER_TAIL_S, _MAX_REST_S)
        for tail in stirred:
            if tail.changes:
                tail.wake()

    def _add(self, tail: _Tail) -> None:
        has_room = tail.id in self._tails or len(self._tails) < _MAX_TAILS
        self._drop(tail.id if has_room else next(iter(self._tails)))
        self._tails[tail.id] = tail
        self._index.add(tail.span, tail)

    def _drop(self, tail_id: int) -> None:
        if tail := self._tails.pop(tail_id, None):
            self._size -= tail.size
            self._index.remove(tail.span, tail)
            tail.wake()
