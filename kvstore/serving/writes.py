"""Carrying writes to their slices' leaders, many to a message. `asking_leaders` says when one is sent again.

A write that meets a transaction's lock parts from the others, and is sent again to queue for its key. A
`Bundle` is handed back instead, as it is if there is no room for it.
"""

from __future__ import annotations

import asyncio
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any

from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Bundle, Effect, Failure, Outcome, Verdict, Write
from kvstore.peers import Peers
from kvstore.serving.admission import NO_ROOM, weight_of
from kvstore.serving.asking_leaders import TOO_OLD, Request, ask_leader
from kvstore.serving.forwarding import Delivery, Forwarder, Need
from kvstore.serving.moments import Moments
from kvstore.serving.proposals import Propose, Written
from kvstore.serving.quotas import over_quota
from kvstore.settings import Settings
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.route_cache import RouteCache

_ENTRY_WEIGHT = 256 << 10
_LARGE_WEIGHT = 128 << 10


@dataclass(slots=True)
class _Pending:
    """A write that has no result yet."""

    key: bytes
    write: Write | Bundle
    #: None once it has been called.
    done: Callable[[Any], None] | None
    #: It reached this machine no earlier than this, by the steady clock.
    arrived_at: float
    #: Whether an earlier attempt may have been applied, or may yet be.
    in_doubt: bool = False

    def settle(self, result: Outcome | Verdict | Failure) -> None:
        if done := self.done:
            self.done = None
            done(UNKNOWN if self.in_doubt and isinstance(result, Failure) else result)


UNKNOWN = Failure(
    "outcome_unknown",
    "the write may or may not have been applied; read the key, or retry with the same Idempotency-Key",
)
_FULL = Failure("storage_full", NO_ROOM)
_STILL_LOCKED = Failure("unavailable", "a transaction held this key until the timeout; try again")
OVERLOADED = Failure("overloaded", "this key's slice has too many writes under way; slow down and try again")
_OVERTAKING = Failure(
    "unavailable", "an earlier write of this key failed, so this one was not sent; try again"
)
HANDED_BACK = Failure("unavailable", "this transaction needs a log entry of its own")
_key_of = attrgetter("key")


def _fulfil(future: asyncio.Future[Any], result: object) -> None:
    if not future.done():
        future.set_result(result)


class Writer:
    """Sees each write through to an outcome or a failure."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        peers: Peers,
        routes: RouteCache,
        forwarder: Forwarder,
        moments: Moments,
    ) -> None:
        self._moments = moments
        self._host = host
        self._routes = routes
        self._forwarder = forwarder
        self._clock = peers.clock
        self._queue: list[_Pending] = []
        #: With less time left, a write that meets a lock fails, since waiting might leave it in doubt.
        self._least_wait_s = min(1.0, settings.request_timeout_s / 4) + 0.01

    def write_then(self, write: Write, done: Callable[[Outcome | Failure], None]) -> None:
        """`done` is called once, in a later turn of the loop."""
        self._enqueue(write, done, self._clock.earliest_arrival())

    async def write(self, write: Write) -> Outcome:
        result: asyncio.Future[Outcome | Failure] = self._host.loop.create_future()
        self.write_then(write, partial(_fulfil, result))
        if isinstance(outcome := await result, Failure):
            raise Failure(outcome.code, outcome.message)
        return outcome

    def send_bundle(self, bundle: Bundle, arrived_at: float) -> asyncio.Future[Verdict | Failure]:
        """After `HANDED_BACK`, nothing was applied."""
        result: asyncio.Future[Verdict | Failure] = self._host.loop.create_future()
        self._enqueue(bundle, partial(_fulfil, result), arrived_at)
        return result

    def submit(self, writes: Sequence[Write], arrived_at: float) -> asyncio.Future[list[Outcome | Failure]]:
        """Each one's result. Writes of one key apply in their order."""
        ended: asyncio.Future[list[Outcome | Failure]] = self._host.loop.create_future()
        results: list[Outcome | Failure] = [UNKNOWN] * len(writes)
        left = len(writes)

        def keep(place: int, result: Outcome | Failure) -> None:
            nonlocal left
            results[place], left = result, left - 1
            if not left:
                _fulfil(ended, results)

        for place, write in enumerate(writes):
            self._enqueue(write, partial(keep, place), arrived_at)
        if not writes:
            ended.set_result(results)
        return ended

    def _enqueue(self, write: Write | Bundle, done: Callable[[Any], None], arrived_at: float) -> None:
        if not self._queue:
            self._host.soon(self._dispatch)
        self._queue.append(_Pending(write.key, write, done, arrived_at))

    def _dispatch(self) -> None:
        """Give each slice's writes a task of their own, so that a slice in trouble holds up no other."""
        queue, self._queue = sorted(self._queue, key=_key_of), []
        unrouted: list[_Pending] = []
        start = 0
        while start < len(queue):
            if route := self._routes.find(Point(queue[start].key)):
                end = self._end_of(queue, route.descriptor.span)
                self._host.spawn(self._deliver(queue[start:end]))
                start = end
            else:
                unrouted.append(queue[start])
                start += 1
        if unrouted:
            self._host.spawn(self._deliver(unrouted))

    @staticmethod
    def _end_of(queue: list[_Pending], span: Span) -> int:
        return len(queue) if span.end is None else bisect_left(queue, span.end, key=_key_of)

    async def _deliver(self, queue: list[_Pending], waits_until: float = 0.0) -> None:
        """With `waits_until`, these are the writes of one key that was locked."""
        forwarder = self._forwarder
        delivery = (
            forwarder.delivery_until(Need.LEADER, waits_until)
            if waits_until
            else forwarder.delivery(Need.LEADER)
        )
        sent: list[_Pending] = []

        def request_for(descriptor: Descriptor) -> Request:
            if (end := self._end_of(queue, descriptor.span)) < len(queue):
                self._host.spawn(self._deliver(queue[end:]))
                del queue[end:]
            sent[:], weight = self._first_entry(queue)
            writes = [pending.write for pending in sent]
            return Request(
                lambda dated_ms: Propose(
                    writes, dated_ms, delivery.wait_ms if waits_until else 0, self._moments.seen
                ),
                all(write.request_id for write in writes),
                min([pending.arrived_at for pending in sent]),
                weight > _LARGE_WEIGHT,
            )

        while queue:
            reply = await ask_leader(delivery, Point(queue[0].key), request_for, OVERLOADED)
            if isinstance(reply, Written) and len(reply.outcomes) == len(sent):
                del queue[: len(sent)]
                self._moments.see(reply.version)
                if locked := self._settle(sent, reply.results):
                    queue = self._set_aside(locked, queue, delivery)
                if queue:
                    delivery = forwarder.delivery(Need.LEADER)
            elif reply is TOO_OLD:
                queue = self._without_too_old(queue)
            elif isinstance(reply, Failure):
                for pending in queue:
                    pending.settle(reply)
                return
            else:
                queue = self._after_doubt(sent, queue[len(sent) :])

    @staticmethod
    def _settle(sent: list[_Pending], results: Sequence[Outcome | Verdict | None]) -> list[_Pending]:
        """Returns those that met a lock."""
        locked, is_locked, is_over = [], Effect.LOCKED, Effect.OVER_QUOTA
        for pending, result in zip(sent, results, strict=True):
            if type(result) is Verdict or (
                result and result.effect is not is_locked and result.effect is not is_over
            ):
                pending.settle(result)
            elif isinstance(pending.write, Bundle):
                pending.settle(HANDED_BACK)
            elif result and result.effect is is_over:
                pending.settle(over_quota(pending.key[: result.number]))
            elif result:
                locked.append(pending)
            else:
                pending.settle(_FULL)
        return locked

    def _set_aside(
        self, locked: list[_Pending], unsent: list[_Pending], delivery: Delivery
    ) -> list[_Pending]:
        """Let each locked key's writes wait by themselves, in their order. Returns the other `unsent`."""
        self._host.counters["writes_that_met_a_lock"] += len(locked)
        by_key: dict[bytes, list[_Pending]] = {pending.key: [] for pending in locked}
        for pending in locked + unsent:
            if pending.key in by_key:
                by_key[pending.key].append(pending)
        for waiting in by_key.values():
            if delivery.left_s > self._least_wait_s:
                self._host.spawn(self._deliver(waiting, delivery.give_up_at))
            else:
                for pending in waiting:
                    pending.settle(_STILL_LOCKED)
        return [pending for pending in unsent if pending.key not in by_key]

    def _without_too_old(self, queue: list[_Pending]) -> list[_Pending]:
        for pending in queue:
            if self._forwarder.is_too_old(pending.arrived_at):
                self._host.counters["writes_too_old"] += 1
                pending.settle(TOO_OLD)
        return [pending for pending in queue if pending.done]

    @staticmethod
    def _first_entry(queue: list[_Pending]) -> tuple[list[_Pending], int]:
        """The writes that go into the next entry, and their weight."""
        weight = 0
        for count, pending in enumerate(queue):
            if weight >= _ENTRY_WEIGHT:
                return queue[:count], weight
            weight += weight_of(pending.write)
        return queue[:], weight

    def _after_doubt(self, sent: list[_Pending], unsent: list[_Pending]) -> list[_Pending]:
        """What may still be sent, now that `sent` may or may not be applied."""
        self._host.counters["writes_in_doubt"] += len(sent)
        for pending in sent:
            pending.in_doubt = True
            if not pending.write.request_id:
                pending.settle(UNKNOWN)
        if not sent[-1].write.request_id:
            for pending in unsent:
                if pending.key == sent[-1].key:
                    pending.settle(_OVERTAKING)
        return [pending for pending in sent + unsent if pending.done]
