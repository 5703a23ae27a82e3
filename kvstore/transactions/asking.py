"""The asking node's side of a transaction: getting it to its home's leader, and never sending it twice
blindly."""

from __future__ import annotations

import math
from collections.abc import Sequence

from kvstore.keys import Point
from kvstore.operations import CheckRange, Effect, Failure, Operation, Outcome, Verdict
from kvstore.peers import Message, Unreachable
from kvstore.serving.admission import Busy, TooOld
from kvstore.serving.forwarding import LATE_S, Delivery, Forwarder, Need, Refused
from kvstore.serving.proposals import Undecided
from kvstore.serving.writes import TOO_OLD, Writer
from kvstore.slices.descriptor import Described
from kvstore.steady import SteadyClock
from kvstore.transactions import pieces
from kvstore.transactions.messages import Judged, Transact

_UNKNOWN = (
    "the transaction may or may not have been applied; read its keys, or retry with the same Idempotency-Key"
)
_OVERLOADED = "the slice of this transaction's first key has too much under way; slow down and try again"


class Transactions:
    """Sees each transaction through to a verdict or a failure."""

    def __init__(self, clock: SteadyClock, forwarder: Forwarder, writer: Writer) -> None:
        self._clock = clock
        self._forwarder = forwarder
        self._writer = writer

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
        return Verdict([results.get(n, Outcome(Effect.KEPT, 0)) for n in range(len(operations))])

    async def _deliver(self, operations: list[Operation], request_id: bytes) -> Verdict:
        home, writes = pieces.hull(operations).start, pieces.writes(operations)
        request_id = request_id if writes else b""  # One that only reads may simply be run again.
        delivery, arrived_at = self._forwarder.delivery(Need.LEADER), self._clock.earliest_arrival()
        reply: Message | None = None
        in_doubt = False
        try:
            while not (in_doubt and not request_id):
                if self._writer.is_too_old(arrived_at):
                    raise Failure(TOO_OLD.code, TOO_OLD.message)
                reply = await self._send(
                    delivery, home, operations, request_id, arrived_at, bool(request_id) or not writes
                )
                if isinstance(reply, Judged):
                    return reply.verdict
                if isinstance(reply, Refused):
                    raise reply.failure()
                if isinstance(reply, Busy | TooOld):
                    await delivery.wait_for_same_target()
                elif reply is not None and not isinstance(reply, Described):
                    in_doubt = writes
        except Failure:
            if isinstance(reply, Busy) and not in_doubt:
                raise Failure("overloaded", _OVERLOADED) from None
            if not in_doubt:
                raise
        raise Failure("outcome_unknown", _UNKNOWN)

    async def _send(
        self,
        delivery: Delivery,
        home: bytes,
        operations: list[Operation],
        request_id: bytes,
        arrived_at: float,
        repeatable: bool,
    ) -> Message | None:
        """The leader's reply, `Undecided` if none came, or None if the transaction surely did not reach
        it."""
        _, peer = await delivery.target(Point(home))
        if (dated_ms := await self._writer.date_for(delivery, peer, home, arrived_at)) is None:
            return None
        try:
            request = Transact(operations, request_id, dated_ms, delivery.wait_ms)
            return await delivery.call(peer, request, LATE_S if repeatable else math.inf)
        except Unreachable as error:
            return Undecided() if error.maybe_delivered else None
