"""The asking node's side of a transaction. `asking_leaders` says when it is sent again.

One that is small, and seems to lie in one slice, first tries to go among the writes as a `Bundle`.
"""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from msgspec.structs import replace

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import Point
from kvstore.operations import (
    PRESENT,
    Add,
    Bundle,
    Check,
    CheckRange,
    Delete,
    Effect,
    Failure,
    Item,
    Operation,
    Outcome,
    Put,
    Verdict,
    Write,
)
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need, Refused
from kvstore.serving.moments import Moments
from kvstore.serving.quotas import Quotas
from kvstore.serving.reads import Reader
from kvstore.serving.writes import HANDED_BACK, UNKNOWN, Writer
from kvstore.slices.route_cache import RouteCache
from kvstore.steady import SteadyClock
from kvstore.transactions import pieces
from kvstore.transactions.messages import Judged, Transact

_UNKNOWN = (
    "the transaction may or may not have been applied; read its keys, or retry with the same Idempotency-Key"
)
_OVERLOADED = Failure(
    "overloaded", "the slice of this transaction's first key has too much under way; slow down and try again"
)
#: Too few for their keys to hold more than one entry may look at.
_MOST_BUNDLED = 12
_MOST_BUNDLED_BYTES = 16 << 10
_READ_AT_ONCE = 32


class Transactions:
    """Sees each transaction through to a verdict or a failure."""

    def __init__(
        self,
        host: Host,
        clock: SteadyClock,
        routes: RouteCache,
        forwarder: Forwarder,
        moments: Moments,
        writer: Writer,
        reader: Reader,
        quotas: Quotas,
    ) -> None:
        self._reader = reader
        self._quotas = quotas
        self._host = host
        self._routes = routes
        self._writer = writer
        self._moments = moments
        self._clock = clock
        self._forwarder = forwarder

    async def run(self, operations: Sequence[Operation], request_id: bytes) -> Verdict:
        began_at, arrived_at = self._host.loop.time(), self._clock.earliest_arrival()
        if bundle := self._as_bundle(operations, request_id):
            result = await self._writer.send_bundle(bundle, arrived_at)
            if isinstance(result, Verdict):
                return result
            if result is not HANDED_BACK and not (result is UNKNOWN and request_id):
                raise Failure(result.code, _UNKNOWN if result is UNKNOWN else result.message)
            self._host.counters["bundles_handed_back"] += 1
            return await self._deliver(list(operations), request_id, began_at, arrived_at, result is UNKNOWN)
        # A range that has no room for a key is in no slice, and never changes.
        places = [
            n for n, each in enumerate(operations) if not (isinstance(each, CheckRange) and each.span.empty)
        ]
        if places and len(places) == len(operations):
            return await self._deliver(list(operations), request_id, began_at, arrived_at)
        rest = [operations[n] for n in places]
        verdict = (
            await self._deliver(rest, request_id, began_at, arrived_at)
            if rest
            else Verdict([], version=self._moments.seen)
        )
        if verdict.failures:
            return Verdict([], [(places[n], outcome) for n, outcome in verdict.failures])
        results = dict(zip(places, verdict.results, strict=True))
        kept = Outcome(Effect.KEPT, 0)
        return Verdict([results.get(n, kept) for n in range(len(operations))], version=verdict.version)

    def _as_bundle(self, operations: Sequence[Operation], request_id: bytes) -> Bundle | None:
        if len(operations) > _MOST_BUNDLED:
            return None
        size, changes = 0, False
        for each in operations:
            if type(each) is Put and not (each.ttl_us or each.expires_us):
                size, changes = size + len(each.value), True
            elif type(each) is Delete or (type(each) is Add and not each.ttl_us):
                changes = True
            elif type(each) is not Check:
                return None
        if not changes or size > _MOST_BUNDLED_BYTES:
            return None
        writes = cast("list[Write]", list(operations))
        keys = [each.key for each in writes]
        route = self._routes.find(Point(first := min(keys)))
        if route and route.descriptor.level >= gates.BUNDLES and max(keys) in route.descriptor.span:
            return Bundle(first, writes, request_id)
        return None

    async def _deliver(
        self,
        operations: list[Operation],
        request_id: bytes,
        began_at: float,
        arrived_at: float,
        in_doubt: bool = False,
        freeing: list[Operation] | None = None,
    ) -> Verdict:
        home, writes = pieces.hull(operations).start, pieces.writes(operations)
        request_id = request_id if writes else b""  # One that only reads may simply be run again.
        delivery = self._forwarder.delivery(Need.LEADER, began_at)
        request = Request(
            lambda dated_ms: Transact(
                freeing or operations,
                request_id,
                dated_ms,
                delivery.wait_ms,
                self._moments.seen,
                bool(freeing),
            ),
            bool(request_id) or not writes,
            arrived_at,
        )
        while request.repeatable or not in_doubt:
            reply = await ask_leader(delivery, Point(home), lambda descriptor: request, _OVERLOADED)
            if isinstance(reply, Judged):
                self._moments.see(reply.verdict.version)
                return _without_own_conditions(reply.verdict, operations)
            if isinstance(reply, Refused):
                reply = reply.failure()
            if not isinstance(reply, Failure):
                in_doubt = writes
            elif in_doubt:
                break
            elif reply.code == "storage_full" and not freeing and (found := await self._freeing(operations)):
                return await self._deliver(operations, request_id, began_at, arrived_at, freeing=found)
            else:
                raise Failure(reply.code, reply.message)
        raise Failure("outcome_unknown", _UNKNOWN)

    async def _freeing(self, operations: Sequence[Operation]) -> list[Operation] | None:
        """Each slice sees only its own part, and another may free what that one adds.

        If so, this gives the operations with the condition that the keys are still as they were measured.
        """
        index, span = self._quotas.index, pieces.hull(operations)
        route = self._routes.find(Point(span.start))
        keys = [
            each.key for each in operations if isinstance(each, Put | Add | Delete) and index.over(each.key)
        ]
        if not keys or (route and route.descriptor.span.covers(span)):
            return None

        async def read(key: bytes) -> Item | None:
            with suppress(Failure):
                return await self._reader.get(key, False, b"")
            return None

        unmet: dict[bytes, Item] = {}
        for start in range(0, len(keys), _READ_AT_ONCE):
            reads = [self._host.spawn(read(key)) for key in keys[start : start + _READ_AT_ONCE]]
            unmet |= {item.key: item for item in await asyncio.gather(*reads) if item}
        sizes, guarded = dict.fromkeys(keys, 0), list(operations)
        for place, each in enumerate(operations):
            if isinstance(each, Put | Add | Delete) and (item := unmet.pop(each.key, None)):
                if each.if_version is None:
                    guarded[place] = replace(each, if_version=item.version)
                if each.if_version != PRESENT or not isinstance(each, Put):
                    sizes[each.key] = len(item.key) + len(item.value)
        return guarded if max(index.growth(operations, sizes.__getitem__).values()) <= 0 else None


def _without_own_conditions(verdict: Verdict, operations: Sequence[Operation]) -> Verdict:
    """A write that has no condition can only have failed that of `_freeing`, in this or an earlier call."""
    if not verdict.failures:
        return verdict
    failures = [
        (place, outcome)
        for place, outcome in verdict.failures
        if outcome.effect not in (Effect.CONDITION_FAILED, Effect.OUTDATED)
        or place >= len(operations)
        or not (isinstance(each := operations[place], Put | Add | Delete) and each.if_version is None)
    ]
    if not failures:
        raise Failure("storage_full", "a quota is reached, and the keys that were to make room have changed")
    return replace(verdict, failures=failures)
