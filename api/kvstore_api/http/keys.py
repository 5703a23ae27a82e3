"""Get, put and delete of one key."""

from __future__ import annotations

from kvstore.keys import MAX_VALUE_BYTES, Span
from kvstore.operations import Delete, Effect, Failure, Put
from kvstore_api.http import limits, parameters, snapshots, views
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.replies import JSON, Reply

NOT_FOUND = "there is no such key"
_VALUE_HEADERS = b'Content-Type: application/octet-stream\r\nCache-Control: no-cache\r\nETag: "%d"\r\n'
_PUT_HEADERS = JSON + b'ETag: "%d"\r\n'


def condition_failed(version: int) -> Failure:
    if not version:
        return Failure("condition_failed", "the key is absent, so nothing changed", 0)
    message = f"the key is at version {version}, so nothing changed; read it again and retry"
    return Failure("condition_failed", message, version)


async def get(exchange: Exchange) -> Reply:
    stale, view, moment = False, b"", None
    if exchange.query:
        stale, moment = parameters.is_stale(exchange.query), views.moment_in(exchange.query)
        if snapshot := snapshots.named_in(exchange.query):
            snapshots.check_key(snapshot, exchange.key)
            view = snapshot.name
    await exchange.take_work()
    if moment is not None:
        view = await views.resolve(exchange, Span(exchange.key, exchange.key + b"\0"), moment)
    item = await exchange.service.node.database.get(exchange.key, stale, view)
    if item is None:
        raise Failure("not_found", NOT_FOUND)
    headers = _VALUE_HEADERS % item.version
    if item.expires_us:
        headers += b"Kvstore-Expires-At: %r\r\n" % (item.expires_us / 1e6)
    conditions = exchange.request.headers
    if "If-Match" in conditions:
        tags = ",".join(conditions.getall("If-Match"))
        if not parameters.lists_version(tags, item.version, weak=False):
            raise condition_failed(item.version)
    if "If-None-Match" in conditions:
        tags = ",".join(conditions.getall("If-None-Match"))
        if parameters.lists_version(tags, item.version, weak=True):
            return Reply(304, headers, item.value)
    return Reply(200, headers, item.value)


async def put(exchange: Exchange) -> Reply:
    if_version = parameters.condition(exchange.request)
    request_id = _request_id(exchange, "put")
    ttl_us, keep_ttl = 0, False
    if query := exchange.query:
        ttl_us = parameters.ttl_us(query["ttl"]) if "ttl" in query else 0
        keep_ttl = parameters.flag(query, "keep_ttl")
        if ttl_us and keep_ttl:
            raise parameters.bad_request("keep_ttl leaves the deadline as it is, so give no ttl with it")
    value = await exchange.body(MAX_VALUE_BYTES, "a value")
    await exchange.take_work(len(value) // limits.BYTES_PER_WORK)
    outcome = await exchange.service.node.database.write(
        Put(exchange.key, value, if_version, request_id, ttl_us, 0, keep_ttl, None, exchange.token.name)
    )
    if outcome.effect is Effect.CONDITION_FAILED:
        raise condition_failed(outcome.version)
    status = 201 if outcome.effect is Effect.CREATED else 200
    return Reply(status, _PUT_HEADERS % outcome.version, b'{"version":%d}' % outcome.version)


async def delete(exchange: Exchange) -> Reply:
    if_version, request_id = parameters.condition(exchange.request), _request_id(exchange, "delete")
    write = Delete(exchange.key, if_version, request_id, None, exchange.token.name)
    await exchange.take_work()
    outcome = await exchange.service.node.database.write(write)
    if outcome.effect is Effect.CONDITION_FAILED:
        raise condition_failed(outcome.version)
    return Reply(200, JSON, b'{"deleted":%d}' % (outcome.effect is Effect.DELETED))


def _request_id(exchange: Exchange, kind: str) -> bytes:
    text = parameters.idempotency_key(exchange.request)
    return parameters.request_id(text, exchange.token.name, kind) if text else b""
