"""`POST /v1/txn`: operations on any keys that all happen at one instant, or not at all."""

from __future__ import annotations

import asyncio
import hashlib
from typing import cast

import msgspec

from kvstore.operations import CheckRange, Failure, Get, Operation, Outcome, Verdict, item_of
from kvstore.slices.locking import MAX_RANGE_KEYS
from kvstore.transactions.pieces import writes
from kvstore_api.http import entries, handles, limits, parameters, replies, results
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply, Stream


async def run(exchange: Exchange) -> Reply | Stream:
    parameters.refuse_conditions(exchange.request)
    idempotency_key = parameters.idempotency_key(exchange.request)
    operations = read(exchange, await _take_body(exchange))
    if len(operations) > 1000:
        await asyncio.sleep(0)
    request_id = _request_id(exchange, idempotency_key, operations) if idempotency_key else b""
    database, gets = exchange.service.node.database, Get in map(type, operations)
    if gets:
        async with exchange.service.read_pages.of(exchange.token.name):
            # Once it has run, it is too late to refuse it for want of memory.
            exchange.reserve_bytes(max(exchange.reserved_bytes, 2 * limits.SMALL_BYTES))
            verdict = await database.transact(operations, request_id)
    else:
        verdict = await database.transact(operations, request_id)
    exchange.release_work()
    if verdict.failures:
        return _failed(verdict)
    if not gets:
        return await results.send(exchange, cast(list[Outcome], verdict.results), version=verdict.version)
    if not writes(operations):
        exchange.reserve_bytes(results.memory_for(verdict.read_bytes))
    found = [
        item_of(cast(Get, operation).key, result) if isinstance(result, bytes) else result
        for operation, result in zip(operations, verdict.results, strict=True)
    ]
    return await results.send(exchange, found, refusable=False, version=verdict.version)


async def _take_body(exchange: Exchange) -> bytes:
    most, what = limits.MAX_TRANSACTION_BYTES, "a transaction"
    body = await entries.take_body(exchange, most, what, limits.MAX_UNCOUNTED_BYTES)
    if len(body) > most and len(body) - limits.uncounted_bytes(body) > most:
        raise limits.too_large(what, most)
    return body


def read(exchange: Exchange, body: bytes) -> list[Operation]:
    keys_left = MAX_RANGE_KEYS

    def check_of(entry: entries.CheckJson | entries.RangeJson) -> CheckRange:
        nonlocal keys_left
        if isinstance(entry, entries.RangeJson):
            raise bad_request("range is for batches; read the page with tag=true, and check its tag here")
        if entry != entries.CheckJson(range=entry.range, with_deadlines=entry.with_deadlines):
            raise bad_request("a check has either a range, or a key with its conditions")
        tag = handles.decode((entry.range or "").encode(), handles.Tag, "tag")
        exchange.token.check_span(tag.span)
        if (keys_left := keys_left - tag.keys) < 0:
            raise Failure(
                "too_large", f"the ranges of a transaction may hold {MAX_RANGE_KEYS} keys together; split it"
            )
        if not entry.with_deadlines:
            return CheckRange(tag.span, tag.digest)
        if len(tag.deadlines) != len(tag.digest):
            raise bad_request("with_deadlines needs a tag from release 0.3.0 or later; read the page again")
        return CheckRange(tag.span, tag.digest + tag.deadlines, with_deadlines=True)

    return entries.read(exchange, body, "a transaction", None, check_of)


def _request_id(exchange: Exchange, idempotency_key: str, operations: list[Operation]) -> bytes:
    """An answer fits only a transaction with the same kinds of operation on the same keys."""
    shape = [
        (type(each).__name__, each.span if isinstance(each, CheckRange) else each.key) for each in operations
    ]
    kind = "txn " + hashlib.blake2b(msgspec.msgpack.encode(shape), digest_size=16).hexdigest()
    return parameters.request_id(idempotency_key, exchange.token.name, kind)


def _failed(verdict: Verdict) -> Reply:
    index, outcome = min(verdict.failures, key=lambda failure: failure[0])
    failure = entries.at_index(index, results.failure_of(outcome))
    indexes = sorted(index for index, _ in verdict.failures)
    error = {"code": failure.code, "message": failure.message, "ops": indexes}
    return replies.json({"error": error}, replies.STATUS_OF[failure.code])
