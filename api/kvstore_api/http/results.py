"""The answer to a batch or a transaction: a result for each operation."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from kvstore.operations import FAILED, Effect, Failure, Item, Outcome, Page
from kvstore.slices.locking import MAX_READ_BYTES, MAX_SEEN_BYTES
from kvstore_api.http import documents, keys, ranges, replies
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.replies import Reply, Stream

#: An answer with more bytes of values than this is encoded and sent in parts.
_PART_BYTES = 2 << 20
#: The most bytes that one byte of a value takes in JSON.
_ESCAPED = 6
_RETRY = "read it again and retry"


class PageResult(NamedTuple):
    request: ranges.PageRequest
    page: Page


Result = Outcome | Item | PageResult | Failure | None


def failure_of(outcome: Outcome) -> Failure:
    match outcome.effect:
        case Effect.NOT_A_NUMBER:
            message = "the value is not a decimal integer of 64 bits without any blank, so nothing changed"
        case Effect.OUT_OF_BOUNDS:
            message = f"the value is {outcome.number}, and the sum would be out of bounds, so nothing changed"
        case Effect.RANGE_CHANGED:
            message = f"the keys of the tagged page have changed, so nothing was applied; {_RETRY}"
        case Effect.DEADLINE_CHANGED:
            message = f"the key's deadline is not that of if_expires_at, so nothing changed; {_RETRY}"
            return Failure("condition_failed", message, outcome.version)
        case Effect.VALUE_DIFFERS:
            message = f"the key's value is not that of if_value, so nothing changed; {_RETRY}"
            return Failure("condition_failed", message, outcome.version)
        case Effect.RANGE_DEADLINE_CHANGED:
            message = f"a deadline in the tagged page has changed, so nothing was applied; {_RETRY}"
        case Effect.OUTDATED:
            message = f"the key has a newer version, so nothing was applied; {_RETRY}"
        case Effect.TOO_LARGE:
            return Failure(
                "too_large",
                f"a transaction may get or touch {MAX_READ_BYTES >> 20} MiB of values, and its keys and "
                f"ranges may hold {MAX_SEEN_BYTES >> 20} MiB in one slice; split it",
            )
        case _:
            return keys.condition_failed(outcome.version)
    return Failure("condition_failed", message)


def memory_for(value_bytes: int) -> int:
    """What it takes to send so many bytes of values."""
    return value_bytes + _ESCAPED * min(value_bytes, _PART_BYTES)


async def send(
    exchange: Exchange, results: Sequence[Result], refusable: bool = True, version: int = 0
) -> Reply | Stream:
    """If `refusable`, what was read may be answered with 429 for want of memory. What was written never
    is. A transaction has a `version`, once its slices keep a past."""
    more = {"version": version} if version else {}
    others = [result for result in results if type(result) is not Outcome]
    value_bytes = sum(map(_size, others))
    try:
        if value_bytes > _PART_BYTES:
            exchange.reserve_bytes(memory_for(value_bytes), refusable)
        else:
            reply = replies.json({"results": _documents(results), **more})
            exchange.reserve_bytes(len(reply.body), refusable and value_bytes > 0)
            _count_failures(exchange, others)
            return reply
    except Failure as failure:
        failure.__traceback__ = None  # Through this frame it would hold the values until the next collection.
        kept = [failure if isinstance(result, Item | PageResult) else result for result in results]
        _count_failures(exchange, kept)
        return replies.json({"results": _documents(kept), **more})
    _count_failures(exchange, others)
    return await _send_in_parts(exchange, results, version)


def _count_failures(exchange: Exchange, results: Sequence[Result]) -> None:
    """Only a batch has any, since a transaction fails as a whole."""
    if Failure in map(type, results):
        exchange.service.metrics.record_failures(
            replies.STATUS_OF[result.code] for result in results if type(result) is Failure
        )


def _size(result: Result) -> int:
    if isinstance(result, PageResult):
        return sum([len(key) + len(record) for key, record in result.page.rows])
    return len(result.value) if isinstance(result, Item) else 0


def _documents(results: Sequence[Result]) -> list[documents.Document]:
    created = Effect.CREATED
    replaced = Effect.REPLACED
    return [
        {"status": 201 if result.effect is created else 200, "version": result.version}
        if type(result) is Outcome and (result.effect is created or result.effect is replaced)
        else _document(result)
        for result in results
    ]


def _document(result: Result) -> documents.Document:
    if isinstance(result, Item):
        return {"status": 200} | documents.of_item(
            result.key, result.value, result.version, result.expires_us
        )
    if isinstance(result, PageResult):
        return {"status": 200} | result.request.document(result.page)
    if isinstance(result, Outcome):
        if result.effect is Effect.ADDED:
            return {"status": 200, "value": str(result.number), "version": result.version}
        if result.effect is Effect.KEPT:
            return {"status": 200, "version": result.version} if result.version else {"status": 200}
        if result.effect not in FAILED:
            return {"status": 200, "deleted": int(result.effect is Effect.DELETED)}
        result = failure_of(result)
    failure = result or Failure("not_found", keys.NOT_FOUND)
    version = {} if failure.version is None else {"version": failure.version}
    return {"status": replies.STATUS_OF[failure.code], **version} | replies.error_object(failure)


async def _send_in_parts(exchange: Exchange, results: Sequence[Result], version: int) -> Stream:
    stream = exchange.stream(replies.JSON)
    start = size = 0
    for end, result in enumerate(results, 1):
        size += _size(result)
        if size >= _PART_BYTES or end == len(results):
            stream.write(b"," if start else b'{"results":[')
            stream.write(orjson.dumps(_documents(results[start:end]))[1:-1])
            start, size = end, 0
            await exchange.connection.drain()
            await asyncio.sleep(0)
    return stream.end(b'],"version":%d}' % version if version else b"]}")
