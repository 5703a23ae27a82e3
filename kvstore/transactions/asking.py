"""The asking node's side of a transaction. `asking_leaders` says when it is sent again."""

from __future__ import annotations

from collections.abc import Sequence

from kvstore.keys import Point
from kvstore.operations import CheckRange, Effect, Failure, Operation, Outcome, Verdict
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need, Refused
from kvstore.serving.moments import Moments
from kvstore.steady import SteadyClock
from kvstore.transactions import pieces
from kvstore.transactions.messages import Judged, Transact

_UNKNOWN = (
    "the transaction may or may not have been applied; read its keys, or retry with the same Idempotency-Key"
)
_OVERLOADED = Failure(
    "overloaded", "the slice of this transaction's first key has too much under way; slow down and try again"
)


class Transactions:
    """Sees each transaction through to a verdict or a failure."""

    def __init__(self, clock: SteadyClock, forwarder: Forwarder, moments: Moments) -> None:
        self._moments = moments
        self._clock = clock
        self._forwarder = forwarder

    async def run(self, operations: Sequence[Operation], request_id: bytes) -> Verdict:
        # A range that has no room for a key is in no slice, and never changes.
        places = [
            n for n, each in enumerate(operations) if not (isinstance(each, CheckRange) and each.span.empty)
        ]
        if places and len(places) == len(operations):
            return await self._deliver(list(operations), request_id)
        verdict = await self._deliver([operations[n] for n in places], request_id) if places else Verdict([])
        if verdict.failures:
            return Verdict([], [(places[n], outcome) for n, outcome in verdict.failures])
        results = dict(zip(places, verdict.results, strict=True))
        kept = Outcome(Effect.KEPT, 0)
        return Verdict([results.get(n, kept) for n in range(len(operations))], version=verdict.version)

    async def _deliver(self, operations: list[Operation], request_id: bytes) -> Verdict:
        home, writes = pieces.hull(operations).start, pieces.writes(operations)
        request_id = request_id if writes else b""  # One that only reads may simply be run again.
        delivery, arrived_at = self._forwarder.delivery(Need.LEADER), self._clock.earliest_arrival()
        request = Request(
            lambda dated_ms: Transact(operations, request_id, dated_ms, delivery.wait_ms, self._moments.seen),
            bool(request_id) or not writes,
            arrived_at,
        )
        in_doubt = False
        while request.repeatable or not in_doubt:
            reply = await ask_leader(delivery, Point(home), lambda descriptor: request, _OVERLOADED)
            if isinstance(reply, Judged):
                self._moments.see(reply.verdict.version)
                return reply.verdict
            if isinstance(reply, Refused):
                reply = reply.failure()
            if not isinstance(reply, Failure):
                in_doubt = writes
            elif in_doubt:
                break
            else:
                raise Failure(reply.code, reply.message)
        raise Failure("outcome_unknown", _UNKNOWN)
