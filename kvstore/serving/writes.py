"""Carrying writes to their slices' leaders, many to a message, and never sending one twice blindly.

A write goes out again only if it is certain that it was not applied, or if it has a request id,
under which the slice remembers its answer.
"""

from __future__ import annotations

import asyncio
from bisect import bisect_left
from dataclasses import dataclass

from kvstore.keys import Point, Span
from kvstore.operations import Failure, Outcome, Write
from kvstore.peers import Message, Unreachable
from kvstore.replication.descriptor import Described
from kvstore.serving.proposals import Busy, Propose, Undecided, Written, weight_of
from kvstore.serving.router import ATTEMPT_S, Need, Pursuit, Router

_ENTRY_WEIGHT = 256 << 10


@dataclass(slots=True)
class _Pending:
    key: bytes
    write: Write
    result: asyncio.Future[Outcome | Failure]
    #: Whether an earlier attempt may have been applied, or may yet be.
    in_doubt: bool = False

    def settle(self, result: Outcome | Failure) -> None:
        if not self.result.done():
            self.result.set_result(_UNKNOWN if self.in_doubt and isinstance(result, Failure) else result)


_UNKNOWN = Failure(
    "outcome_unknown",
    "the write may or may not have been applied; read the key, or retry with the same Idempotency-Key",
)
_FULL = Failure(
    "storage_full", "a replica of this key is out of room; delete data, add a node or raise --quota"
)
_OVERLOADED = Failure("overloaded", "this key's slice has too many writes under way; slow down and try again")
_OVERTAKING = Failure(
    "unavailable", "an earlier write of this key failed, so this one was not sent; try again"
)


def _key_of(pending: _Pending) -> bytes:
    return pending.key


class Writer:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._host = router.host
        self._queue: list[_Pending] = []

    def submit(self, write: Write) -> asyncio.Future[Outcome | Failure]:
        """Writes of one key that are submitted in one turn of the loop apply in that order."""
        result: asyncio.Future[Outcome | Failure] = self._host.loop.create_future()
        if not self._queue:
            self._host.soon(self._dispatch)
        self._queue.append(_Pending(write.key, write, result))
        return result

    def _dispatch(self) -> None:
        """Give each slice's writes a task of their own, so that a slice in trouble holds up no other."""
        queue, self._queue = sorted(self._queue, key=_key_of), []
        unrouted: list[_Pending] = []
        start = 0
        while start < len(queue):
            if route := self._router.directory.find(Point(queue[start].key)):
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

    async def _deliver(self, queue: list[_Pending]) -> None:
        timeout_s = self._router.settings.request_timeout_s
        pursuit = Pursuit(self._router, Need.LEADER, timeout_s)
        reply: Message | None = None
        while queue:
            try:
                descriptor, peer = await pursuit.target(Point(queue[0].key))
            except Failure as failure:
                for pending in queue:
                    pending.settle(_OVERLOADED if isinstance(reply, Busy) else failure)
                return
            if (end := self._end_of(queue, descriptor.span)) < len(queue):
                self._host.spawn(self._deliver(queue[end:]))
                del queue[end:]
            sent = self._first_entry(queue)
            patience_s = ATTEMPT_S if all(pending.write.request_id for pending in sent) else timeout_s
            try:
                reply = await pursuit.call(peer, Propose([pending.write for pending in sent]), patience_s)
            except Unreachable as error:
                reply = Undecided() if error.maybe_delivered else None
            if isinstance(reply, Written) and len(reply.outcomes) == len(sent):
                for pending, outcome in zip(sent, reply.outcomes, strict=True):
                    pending.settle(outcome or _FULL)
                del queue[: len(sent)]
                if queue:
                    pursuit = Pursuit(self._router, Need.LEADER, timeout_s)
            elif isinstance(reply, Busy):
                await pursuit.wait_for_same_target()
            elif reply is not None and not isinstance(reply, Described):
                queue = self._after_doubt(sent, queue[len(sent) :])

    @staticmethod
    def _first_entry(queue: list[_Pending]) -> list[_Pending]:
        weight = 0
        for count, pending in enumerate(queue):
            if weight >= _ENTRY_WEIGHT:
                return queue[:count]
            weight += weight_of(pending.write)
        return queue[:]

    def _after_doubt(self, sent: list[_Pending], unsent: list[_Pending]) -> list[_Pending]:
        """What may still be sent, now that `sent` may or may not be applied."""
        self._host.counters["writes_in_doubt"] += len(sent)
        for pending in sent:
            pending.in_doubt = True
            if not pending.write.request_id:
                pending.settle(_UNKNOWN)
        if not sent[-1].write.request_id:
            for pending in unsent:
                if pending.key == sent[-1].key:
                    pending.settle(_OVERTAKING)
        return [pending for pending in sent + unsent if not pending.result.done()]
