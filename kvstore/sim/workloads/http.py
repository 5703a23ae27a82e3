"""What a node's HTTP interface does with the SDK's requests, without sockets.

It mirrors `kvstore_api/http/`, which this package may not import. Tokens, limits and the checks for
malformed requests are left out: a request that the SDK would not make ends the run.
"""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

import orjson

from kvstore.client.items import Json, read_field, write_field
from kvstore.client.steps import Reply, Send
from kvstore.node import Node
from kvstore.operations import ABSENT, Delete, Effect, Failure, Get, Item, Outcome, Page, Put
from kvstore.serving.batches import Result

STATUS_OF = {
    "bad_request": 400,
    "not_found": 404,
    "condition_failed": 412,
    "too_large": 413,
    "overloaded": 429,
    "internal": 500,
    "unavailable": 503,
    "outcome_unknown": 504,
    "storage_full": 507,
}
_KEYS = "/v1/kv/"


async def answer(node: Node, request: Send) -> Reply:
    """Run this inside the node's process."""
    reply = await _serve(node, request)
    if node.membership.is_member:
        reply.headers = {**reply.headers, "kvstore-cluster": node.peers.cluster_id}
    if asked := request.headers.get("Kvstore-Route"):
        reply.headers = {**reply.headers, **{name.lower(): text for name, text in node.hints.headers(asked)}}
    return reply


async def _serve(node: Node, request: Send) -> Reply:
    path, _, text = request.target.partition("?")
    query = dict(parse_qsl(text))
    try:
        if path.startswith(_KEYS):
            key = unquote_to_bytes(path.removeprefix(_KEYS))
            if request.method == "GET":
                return await _get(node, key, query)
            return _reply(_document(await node.database.write(_write(request, key, query))))
        if path == "/v1/batch":
            results = await node.database.batch(_operations(request), _is_stale(query))
            return _reply({"results": [_document(result) for result in results]})
        if path == "/healthz":
            return _reply({"ok": True, "id": node.peers.me.id})
    except Failure as failure:
        return _reply(_document(failure))
    raise NotImplementedError(f"the simulator does not serve {request.method} {path}")


def request_id(idempotency_key: str, kind: str, earlier_writes: int = 0) -> bytes:
    """As the server makes it for a token without a name."""
    return hashlib.blake2b(f"{kind} {earlier_writes} 0 {idempotency_key}".encode(), digest_size=16).digest()


async def _get(node: Node, key: bytes, query: dict[str, str]) -> Reply:
    item = await node.database.get(key, _is_stale(query))
    if item is None:
        return _reply(_document(None))
    headers = {"etag": f'"{item.version}"'}
    if item.expires_us:
        headers["kvstore-expires-at"] = repr(item.expires_us / 1e6)
    return Reply(200, headers, item.value)


def _is_stale(query: dict[str, str]) -> bool:
    return query.get("consistency") == "stale"


def _write(request: Send, key: bytes, query: dict[str, str]) -> Put | Delete:
    headers = request.headers
    if_version = ABSENT if "If-None-Match" in headers else None
    if "If-Match" in headers:
        if_version = int(headers["If-Match"].strip('"'))
    identity = request_id(headers["Idempotency-Key"], request.method.lower())
    if request.method == "DELETE":
        return Delete(key, if_version, identity)
    return Put(key, request.body or b"", if_version, identity, math.ceil(float(query.get("ttl", 0)) * 1e6))


def _operations(request: Send) -> list[Put | Delete | Get]:
    operations: list[Put | Delete | Get] = []
    writes_of: Counter[bytes] = Counter()
    for entry in orjson.loads(request.body or b"")["ops"]:
        key, if_version = read_field(entry, "key"), entry.get("if_version")
        if entry["op"] == "get":
            operations.append(Get(key))
            continue
        identity = request_id(request.headers["Idempotency-Key"], entry["op"], writes_of[key])
        writes_of[key] += 1
        if entry["op"] == "delete":
            operations.append(Delete(key, if_version, identity))
        else:
            ttl_us, expires_us = math.ceil(entry.get("ttl", 0) * 1e6), round(entry.get("expires_at", 0) * 1e6)
            operations.append(Put(key, read_field(entry, "value"), if_version, identity, ttl_us, expires_us))
    return operations


def _document(result: Result) -> Json:
    """A result as a batch reports it."""
    if isinstance(result, Page):
        raise NotImplementedError("the simulator serves no pages over HTTP")
    if isinstance(result, Item):
        item = {"status": 200, "key": result.key, "value": result.value, "version": result.version}
        document: Json = _report(item)
        return document | {"expires_at": result.expires_us / 1e6} if result.expires_us else document
    if isinstance(result, Outcome):
        if result.effect in (Effect.CREATED, Effect.REPLACED):
            return {"status": 201 if result.effect is Effect.CREATED else 200, "version": result.version}
        if result.effect is not Effect.CONDITION_FAILED:
            return {"status": 200, "deleted": int(result.effect is Effect.DELETED)}
        found = f"is at version {result.version}" if result.version else "is absent"
        result = Failure("condition_failed", f"the key {found}, so nothing changed")
    failure = result or Failure("not_found", "there is no such key")
    return {"status": STATUS_OF[failure.code], "error": {"code": failure.code, "message": failure.message}}


def _reply(document: Json) -> Reply:
    status = document.pop("status", 200)
    return Reply(status, {"retry-after": "1"} if status in (429, 503) else {}, orjson.dumps(document))


def _report(report: Any) -> Any:
    """Nested dicts and lists, with every field of bytes made fit for JSON."""
    if isinstance(report, list | tuple):
        return [_report(entry) for entry in report]
    if not isinstance(report, dict):
        return report
    document: Json = {}
    for name, value in report.items():
        if isinstance(value, bytes):
            write_field(document, name, value)
        else:
            document[name] = _report(value)
    return document
