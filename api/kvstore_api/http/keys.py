"""Get, put and delete of one key. Each handler asks the node, and its second step makes the answer."""

from __future__ import annotations

from functools import partial

from kvstore.keys import MAX_VALUE_BYTES, Span
from kvstore.operations import Delete, Effect, Failure, Item, Outcome, Put, Write
from kvstore_api.http import limits, parameters, snapshots, views
from kvstore_api.http.exchange import Answer, Exchange
from kvstore_api.http.replies import JSON, Reply
from kvstore_api.http.request import HeaderName, Request

NOT_FOUND = "there is no such key"
_VALUE_HEADERS = b'Content-Type: application/octet-stream\r\nCache-Control: no-cache\r\nETag: "%d"\r\n'
_PUT_HEADERS = JSON + b'ETag: "%d"\r\n'
_PUT_STATUSES = {Effect.CREATED: 201, Effect.REPLACED: 200}


def condition_failed(version: int) -> Failure:
    if not version:
        return Failure("condition_failed", "the key is absent, so nothing changed", 0)
    message = f"the key is at version {version}, so nothing changed; read it again and retry"
    return Failure("condition_failed", message, version)


def get(exchange: Exchange) -> Answer:
    return _get_with_options(exchange) if exchange.query else exchange.with_work(_read, exchange)


def _read(exchange: Exchange) -> None:
    exchange.service.node.database.get_then(exchange.key, exchange.resumed_by(_found))


async def _get_with_options(exchange: Exchange) -> Reply:
    stale, view, moment = parameters.is_stale(exchange.query), b"", views.moment_in(exchange.query)
    if snapshot := snapshots.named_in(exchange.query):
        snapshots.check_key(snapshot, exchange.key)
        view = snapshot.name
    await exchange.take_work()
    if moment is not None:
        view = await views.resolve(exchange, Span(exchange.key, exchange.key + b"\0"), moment)
    return _found(exchange, await exchange.service.node.database.get(exchange.key, stale, view))


def _found(exchange: Exchange, item: Item | None) -> Reply:
    if item is None:
        raise Failure("not_found", NOT_FOUND)
    headers, request = _VALUE_HEADERS % item.version, exchange.request
    if item.expires_us:
        headers += b"Kvstore-Expires-At: %r\r\n" % (item.expires_us / 1e6)
    if "If-Match" in request.headers and not _lists(request, "If-Match", item.version):
        raise condition_failed(item.version)
    if "If-None-Match" in request.headers and _lists(request, "If-None-Match", item.version):
        return Reply(304, headers, item.value)
    return Reply(200, headers, item.value)


def _lists(request: Request, name: HeaderName, version: int) -> bool:
    return parameters.lists_version(request.listed(name), version, weak=name == "If-None-Match")


def put(exchange: Exchange) -> Answer:
    if_version = parameters.condition(exchange.request)
    request_id = _request_id(exchange, "put") if "Idempotency-Key" in exchange.request.headers else b""
    ttl_us, keep_ttl = 0, False
    if query := exchange.query:
        ttl_us = parameters.ttl_us(query["ttl"]) if "ttl" in query else 0
        keep_ttl = parameters.flag(query, "keep_ttl")
        if ttl_us and keep_ttl:
            raise parameters.bad_request("keep_ttl leaves the deadline as it is, so give no ttl with it")

    def with_value(value: bytes) -> Answer:
        write = Put(
            exchange.key, value, if_version, request_id, ttl_us, 0, keep_ttl, None, exchange.token.name
        )
        return _write(exchange, write, len(value) // limits.BYTES_PER_WORK)

    return exchange.with_body(with_value, MAX_VALUE_BYTES, "a value")


def delete(exchange: Exchange) -> Answer:
    if_version, request_id = parameters.condition(exchange.request), _request_id(exchange, "delete")
    return _write(exchange, Delete(exchange.key, if_version, request_id, None, exchange.token.name), 0)


def _write(exchange: Exchange, write: Write, extra_work: int) -> Answer:
    begin = partial(exchange.service.node.database.write_then, write)
    return exchange.with_work(begin, exchange.resumed_by(_written), extra_work)


def _written(exchange: Exchange, outcome: Outcome) -> Reply:
    effect, version = outcome.effect, outcome.version
    if status := _PUT_STATUSES.get(effect):
        return Reply(status, _PUT_HEADERS % version, b'{"version":%d}' % version)
    if effect is Effect.CONDITION_FAILED:
        raise condition_failed(version)
    return Reply(200, JSON, b'{"deleted":%d}' % (effect is Effect.DELETED))


def _request_id(exchange: Exchange, kind: str) -> bytes:
    text = parameters.idempotency_key(exchange.request)
    return parameters.request_id(text, exchange.token.name, kind) if text else b""
