"""The slice's side of a watch.

A watcher asks again and again for what follows its frontier. The answer comes from the history; or,
once the watcher has caught up, from a tail, which collects the changes of its span as they are
applied. A tail is only a shortcut: if it overflows, idles or loses its replica, the history serves.
"""

from __future__ import annotations

import asyncio
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field

from kvstore.contents.frontier import Frontier
from kvstore.keys import Point, Span
from kvstore.operations import Change
from kvstore.peers import Message, Peer
from kvstore.replication.descriptor import Described
from kvstore.replication.replica import Replica
from kvstore.serving.service import Bulky, Service
from kvstore.store import ROW_OVERHEAD

#: The longest that a request waits for a change.
HOLD_S = 4.0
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
        self._loop = service.replicas.host.loop
        self._history = service.replicas.contents.history
        self._tails: dict[int, _Tail] = {}
        self._size = 0
        # The tails whose spans cover each run of keys, so that a change finds its own by bisection.
        self._starts: list[bytes] = [b""]
        self._covering: list[dict[int, _Tail]] = [{}]
        self._history.listener = self._collect
        service.replicas.peers.handle(Follow, self._follow)
        service.replicas.on_reshaped.append(lambda descriptor: self.tick())

    def tick(self) -> None:
        now = self._loop.time()
        for tail_id, tail in list(self._tails.items()):
            if tail.epoch != tail.replica.epoch or (tail.due_at < now and tail.waiter is None):
                self._drop(tail_id)
            elif tail.due_at < now:
                tail.wake()

    async def _follow(self, sender: Peer, follow: Follow) -> Followed | Described:
        tail, after = self._tails.get(follow.tail_id), follow.after
        if (
            tail
            and after
            and not tail.waiter
            and list(after.runs(follow.span)) == [(tail.span, tail.after_us)]
        ):
            if not tail.changes:
                tail.due_at, tail.waiter = self._loop.time() + HOLD_S, self._loop.create_future()
                await tail.waiter
                tail.waiter = None
            # Silence proves nothing on a replica that is cut off.
            if (tail.changes or await tail.replica.reads.catch_up()) and self._tails.get(
                follow.tail_id
            ) is tail:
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
                follow.tail_id, _Tail(replica, replica.epoch, span, clock_us, self._loop.time() + HOLD_S)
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
        starts, covering = self._starts, self._covering
        for change in changes:
            if tails := covering[bisect_right(starts, change.key) - 1]:
                size = ROW_OVERHEAD + len(change.key) + len(change.value or b"")
                for tail_id, tail in list(tails.items()):
                    if tail.size > _TAIL_BYTES or self._size > _ALL_TAILS_BYTES:
                        self._drop(tail_id)
                    else:
                        tail.changes.append(change)
                        tail.size += size
                        self._size += size
                        tail.wake()

    def _add(self, tail_id: int, tail: _Tail) -> None:
        self._drop(
            tail_id if tail_id in self._tails or len(self._tails) < _MAX_TAILS else next(iter(self._tails))
        )
        self._tails[tail_id] = tail
        for run in self._runs(tail.span):
            self._covering[run][tail_id] = tail

    def _drop(self, tail_id: int) -> None:
        if (tail := self._tails.pop(tail_id, None)) is None:
            return
        self._size -= tail.size
        tail.wake()
        runs = self._runs(tail.span)
        for run in runs:
            del self._covering[run][tail_id]
        for run in (runs.stop, runs.start):
            if 0 < run < len(self._starts) and self._covering[run].keys() == self._covering[run - 1].keys():
                del self._starts[run], self._covering[run]

    def _runs(self, span: Span) -> range:
        return range(self._cut(span.start), len(self._starts) if span.end is None else self._cut(span.end))

    def _cut(self, key: bytes) -> int:
        run = bisect_left(self._starts, key)
        if run == len(self._starts) or self._starts[run] != key:
            self._starts.insert(run, key)
            self._covering.insert(run, dict(self._covering[run - 1]))
        return run
