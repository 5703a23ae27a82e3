"""What a node's HTTP interface does with the SDK's requests, without sockets.

It mirrors `kvstore_api/http/`, which this package may not import. Tokens, limits and the checks for
malformed requests are left out: a request that the SDK would not make ends the run.
"""

from __future__ import annotations

import asyncio
import hashlib
import math
from collections import Counter
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

import msgspec
import orjson

from kvstore.client.items import Json, read_field, write_field
from kvstore.client.steps import Reply, Send
from kvstore.keys import Span
from kvstore.node import Node
from kvstore.operations import (
    ABSENT,
    PRESENT,
    Change,
    Check,
    Delete,
    Effect,
    Failure,
    Get,
    Item,
    Outcome,
    Page,
    Put,
    Scan,
    Touch,
)
from kvstore.serving.batches import Result

STATUS_OF = {
    "bad_request": 400,
    "not_found": 404,
    "conflict": 409,
    "history_lost": 410,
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
        if path == "/v1/txn":
            return await _transact(node, request)
        if path == "/v1/range":
            return await _keys(node, query)
        if path == "/v1/watch":
            return await EventStream(node, query).open()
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


async def _transact(node: Node, request: Send) -> Reply:
    identity = request_id(request.headers["Idempotency-Key"], "txn")
    operations = [
        msgspec.structs.replace(each, request_id=b"")
        for each in _operations(request)
        if not isinstance(each, Get)
    ]
    verdict = await node.database.transact(operations, identity)
    if verdict.failures:
        error = _document(verdict.failures[0][1])["error"] | {"ops": [place for place, _ in verdict.failures]}
        return _reply({"status": STATUS_OF[error["code"]], "error": error})
    return _reply(
        {"results": [_document(result) for result in verdict.results if isinstance(result, Outcome)]}
    )


def _span(query: dict[str, str]) -> Span:
    return Span(query["start"].encode(), query["end"].encode())


async def _keys(node: Node, query: dict[str, str]) -> Reply:
    span = msgspec.json.decode(query["cursor"], type=Span) if "cursor" in query else _span(query)
    page = await node.database.scan(
        Scan(span, int(query["limit"]), reverse="reverse" in query, keys_only=True)
    )
    cursor = None if page.rest is None else msgspec.json.encode(page.rest).decode()
    return _reply({"items": _report([{"key": key} for key, _ in page.rows]), "cursor": cursor})


class EventStream:
    """A watch. Open and read it inside the node's process."""

    def __init__(self, node: Node, query: dict[str, str]) -> None:
        self.node = node
        self._feed = node.database.watch(_span(query), bytes.fromhex(query.get("cursor", "")) or None, False)
        self._unread = b""
        self._reading = self._closed = False

    async def open(self) -> Reply:
        _, cursor = await anext(self._feed)
        self._unread = b"event: ready\ndata: {}\nid: %b\n\n" % cursor.hex().encode()
        # Left to the garbage collector, it would close at a time that no seed decides.
        self.node.host.spawn(self._outlast_the_reader())
        return Reply(200, {}, b"", self)

    async def read(self) -> bytes:
        if self._unread:
            data, self._unread = self._unread, b""
            return data
        self._reading = True
        try:
            changes, cursor = await anext(self._feed)
        except Failure as failure:
            return b"event: error\ndata: %b\n\n" % orjson.dumps(_document(failure))
        except StopAsyncIteration:
            return b""
        finally:
            self._reading = False
        return b"".join(map(_event, changes)) + b"id: %b\n\n" % cursor.hex().encode()

    def close(self) -> None:
        self._closed = True

    async def _outlast_the_reader(self) -> None:
        for _ in range(20):  # The client may have given up before it got the stream.
            await asyncio.sleep(1)
            if self._closed and not self._reading:
                break
        if not self._reading:
            await self._feed.aclose()


def _event(change: Change) -> bytes:
    fields = _report({"key": change.key, "value": change.value, "version": change.version})
    return b"event: %b\ndata: %b\n\n" % (b"delete" if change.value is None else b"put", orjson.dumps(fields))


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


def _operations(request: Send) -> list[Put | Delete | Touch | Check | Get]:
    operations: list[Put | Delete | Touch | Check | Get] = []
    writes_of: Counter[bytes] = Counter()
    for entry in orjson.loads(request.body or b"")["ops"]:
        key, if_version = read_field(entry, "key"), entry.get("if_version")
        if entry["op"] == "get":
            operations.append(Get(key))
            continue
        identity = request_id(request.headers["Idempotency-Key"], entry["op"], writes_of[key])
        writes_of[key] += 1
        if (if_expires_at := entry.get("if_expires_at")) is not None and if_version is None:
            if_version = PRESENT
        if entry["op"] == "delete":
            operations.append(Delete(key, if_version, identity, if_expires_at))
        elif entry["op"] == "check":
            operations.append(Check(key, if_version, b"", if_expires_at))
        elif entry["op"] == "touch":
            operations.append(Touch(key, math.ceil(entry["ttl"] * 1e6), if_version, identity))
        else:
            ttl_us, expires_us = math.ceil(entry.get("ttl", 0) * 1e6), round(entry.get("expires_at", 0) * 1e6)
            value = read_field(entry, "value")
            operations.append(Put(key, value, if_version, identity, ttl_us, expires_us, False, if_expires_at))
    return operations


def _document(result: Result) -> Json:
    """A result as a batch reports it."""
    if isinstance(result, Page):
        raise NotImplementedError("the simulator serves no pages in a batch")
    if isinstance(result, Item):
        item = {"status": 200, "key": result.key, "value": result.value, "version": result.version}
        document: Json = _report(item)
        return document | {"expires_at": result.expires_us / 1e6} if result.expires_us else document
    if isinstance(result, Outcome):
        if result.effect in (Effect.CREATED, Effect.REPLACED):
            return {"status": 201 if result.effect is Effect.CREATED else 200, "version": result.version}
        if result.effect is Effect.KEPT:
            return {"status": 200, "version": result.version}
        if result.effect not in (Effect.CONDITION_FAILED, Effect.OUTDATED, Effect.DEADLINE_CHANGED):
            return {"status": 200, "deleted": int(result.effect is Effect.DELETED)}
        found = f"is at version {result.version}" if result.version else "is absent"
        found = "has another deadline" if result.effect is Effect.DEADLINE_CHANGED else found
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
