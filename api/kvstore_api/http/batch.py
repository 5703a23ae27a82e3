"""Many operations in one request. All are checked before any is applied."""

from __future__ import annotations

import asyncio
import binascii
import codecs
import functools
from collections.abc import Sequence
from typing import Annotated, TypeVar

import msgspec
import orjson
from msgspec import UNSET, UnsetType

from kvstore.keys import MAX_KEY_BYTES, MAX_VALUE_BYTES
from kvstore.operations import Delete, Effect, Failure, Get, Item, Outcome, Put
from kvstore_api.http import documents, keys, limits, parameters, replies
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply
from kvstore_api.tokens import TokenRole

T = TypeVar("T")
Operation = Put | Delete | Get
Result = Outcome | Item | Failure | None
Version = Annotated[int, msgspec.Meta(ge=0, lt=parameters.VERSION_CEILING)]

#: The start of the year 2255. A deadline in milliseconds by mistake is far past it.
MAX_EXPIRES_AT = 8_993_721_600
#: An answer with more bytes of values than this is encoded and sent in parts.
_PART_BYTES = 2 << 20
#: The most bytes that one byte of a value takes in JSON.
_ESCAPED = 6


class _EntryJson(msgspec.Struct, tag_field="op", forbid_unknown_fields=True, gc=False):
    key: str | UnsetType = UNSET
    key_base64: str | UnsetType = UNSET


class _GetJson(_EntryJson, tag="get"):
    pass


class _DeleteJson(_EntryJson, tag="delete"):
    if_version: Version | None = None


class _PutJson(_EntryJson, tag="put"):
    value: str | UnsetType = UNSET
    value_base64: str | UnsetType = UNSET
    if_version: Version | None = None
    ttl: float | None = None
    expires_at: Annotated[float, msgspec.Meta(gt=0, le=MAX_EXPIRES_AT)] | None = None


class _Batch(msgspec.Struct, forbid_unknown_fields=True):
    ops: list[_PutJson | _DeleteJson | _GetJson]


def decode_json(body: bytes, shape: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        reason = "it is not UTF-8" if isinstance(error, UnicodeDecodeError) else str(error)
        reason = reason if len(reason) < 200 else f"{reason[:100]}...{reason[-60:]}"
        raise bad_request(f"the body is not as expected: {reason}. Send JSON such as {example}") from None


async def run(exchange: Exchange) -> Reply:
    parameters.refuse_conditions(exchange.request)
    stale = parameters.is_stale(exchange.query)
    idempotency_key = parameters.idempotency_key(exchange.request)
    body = await exchange.body(limits.MAX_BATCH_BYTES, "a batch")
    # Parsing is much of the work, so the operations are counted beforehand, by their braces.
    most = min(body.count(b"{"), limits.MAX_BATCH_OPERATIONS)
    await exchange.take_work(most * limits.WORK_PER_OPERATION + len(body) // limits.BYTES_PER_WORK)
    operations = _operations(exchange, body, idempotency_key)
    del body
    if len(operations) > 1000:
        await asyncio.sleep(0)
    results = await _results(exchange, operations, stale)
    exchange.release_work()
    value_bytes = sum([len(result.value) for result in results if type(result) is Item])
    try:
        if value_bytes > _PART_BYTES:
            exchange.hold_bytes(value_bytes + _ESCAPED * _PART_BYTES)
        else:
            reply = replies.json({"results": _documents(results)})
            exchange.hold_bytes(len(reply.body), refusable=value_bytes > 0)
            return reply
    except Failure as failure:  # The writes are done, so only the gets can be refused.
        return replies.json({"results": _documents([failure if type(r) is Item else r for r in results])})
    return await _send_in_parts(exchange, results)


async def _results(exchange: Exchange, operations: list[Operation], stale: bool) -> list[Result]:
    service = exchange.service
    if Get not in map(type, operations):
        return await service.node.database.batch(operations, stale)
    async with service.read_pages:
        results = await service.node.database.batch(operations, stale, exchange.hold_bytes)
    for result in results:
        if type(result) is Failure:
            result.__traceback__ = None  # It holds the values that were refused, until the next collection.
    return results


def _operations(exchange: Exchange, body: bytes, idempotency_key: str | None) -> list[Operation]:
    entries = decode_json(body, _Batch, '{"ops": [{"op": "put", "key": "a", "value": "1"}]}').ops
    if len(entries) > limits.MAX_BATCH_OPERATIONS:
        raise Failure("too_large", f"a batch has at most {limits.MAX_BATCH_OPERATIONS} operations; split it")
    token = exchange.token
    confined, read_only = token.prefixes is not None, token.role < TokenRole.WRITE
    id_for = functools.cache(functools.partial(parameters.request_id, idempotency_key or "", token.name))
    writes_of: dict[bytes, int] = {}
    request_id = b""
    operations: list[Operation] = []
    try:
        for entry in entries:
            if entry.key is not UNSET and entry.key_base64 is UNSET:
                key = entry.key.encode()
            else:
                key = _from_base64("key", entry.key, entry.key_base64)
            if not 0 < len(key) <= MAX_KEY_BYTES:
                parameters.checked_key(key)
            if confined:
                token.check_key(key)
            if isinstance(entry, _GetJson):
                operations.append(Get(key))
                continue
            if read_only:
                token.check_role(TokenRole.WRITE)
            if idempotency_key:
                earlier = writes_of[key] = writes_of.get(key, -1) + 1
                request_id = id_for("put" if isinstance(entry, _PutJson) else "delete", earlier)
            if isinstance(entry, _PutJson):
                operations.append(_put(entry, key, request_id))
            else:
                operations.append(Delete(key, entry.if_version, request_id))
    except Failure as failure:
        raise Failure(failure.code, f"ops[{len(operations)}]: {failure.message}") from None
    return operations


def _put(entry: _PutJson, key: bytes, request_id: bytes) -> Put:
    if entry.value is not UNSET and entry.value_base64 is UNSET:
        value = entry.value.encode()
    else:
        value = _from_base64("value", entry.value, entry.value_base64)
    if len(value) > MAX_VALUE_BYTES:
        raise Failure("too_large", f"a value has at most {MAX_VALUE_BYTES} bytes; send less")
    if entry.expires_at is None:
        ttl_us = 0 if entry.ttl is None else parameters.ttl_us(entry.ttl)
        return Put(key, value, entry.if_version, request_id, ttl_us)
    if entry.ttl is not None:
        raise bad_request("give ttl or expires_at, not both")
    return Put(key, value, entry.if_version, request_id, 0, max(1, round(entry.expires_at * 1e6)))


def _from_base64(name: str, text: str | UnsetType, encoded: str | UnsetType) -> bytes:
    if encoded is UNSET or text is not UNSET:
        raise bad_request(f"give either {name} or {name}_base64")
    try:
        return binascii.a2b_base64(encoded, strict_mode=True)
    except ValueError:
        raise bad_request(f"{name}_base64 is not standard, padded base64") from None


def _documents(results: Sequence[Result]) -> list[documents.Document]:
    created = Effect.CREATED
    replaced = Effect.REPLACED
    return [
        {"status": 201 if result.effect is created else 200, "version": result.version}
        if type(result) is Outcome and (result.effect is created or result.effect is replaced)
        else _unless_put(result)
        for result in results
    ]


def _unless_put(result: Result) -> documents.Document:
    if isinstance(result, Item):
        return {"status": 200} | documents.of_item(
            result.key, result.value, result.version, result.expires_us
        )
    if isinstance(result, Outcome):
        if result.effect is not Effect.CONDITION_FAILED:
            return {"status": 200, "deleted": int(result.effect is Effect.DELETED)}
        result = keys.condition_failed(result.version)
    failure = result or Failure("not_found", keys.NOT_FOUND)
    return {"status": replies.STATUS_OF[failure.code]} | replies.error_object(failure)


async def _send_in_parts(exchange: Exchange, results: Sequence[Result]) -> Reply:
    stream = exchange.stream(replies.JSON)
    start = size = 0
    for end, result in enumerate(results, 1):
        size += len(result.value) if isinstance(result, Item) else 0
        if size >= _PART_BYTES or end == len(results):
            stream.write(b"," if start else b'{"results":[')
            stream.write(orjson.dumps(_documents(results[start:end]))[1:-1])
            start, size = end, 0
            await stream.drain(exchange.request)
            await asyncio.sleep(0)
    return stream.end(b"]}")
