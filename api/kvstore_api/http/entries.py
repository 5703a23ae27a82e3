"""The operations of a batch or a transaction, from their JSON. All are checked before any is applied."""

from __future__ import annotations

import binascii
import codecs
import functools
from collections.abc import Callable
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import UNSET, Meta, UnsetType

from kvstore.keys import MAX_KEY_BYTES, MAX_VALUE_BYTES
from kvstore.operations import (
    ABSENT,
    LEAST_NUMBER,
    MOST_NUMBER,
    PRESENT,
    Add,
    Check,
    Delete,
    Failure,
    Get,
    Number,
    Put,
    Touch,
    Write,
    value_digest,
)
from kvstore_api.http import limits, parameters
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.tokens import TokenRole

T = TypeVar("T")

#: The start of the year 2255. A deadline in milliseconds by mistake is far past it.
MAX_EXPIRES_AT = 8_993_721_600
#: No read shows a later deadline.
MAX_IF_EXPIRES_AT = (1 << 53) / 1e6
_BASE64_PATTERN = "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"

# The OpenAPI document's schemas are made from these types. A rule in `extra_json_schema` is one that the
# code below checks, to give a better message than msgspec would.
Key = Annotated[str, Meta(extra_json_schema={"minLength": 1, "maxLength": MAX_KEY_BYTES})]
Base64 = Annotated[str, Meta(extra_json_schema={"pattern": _BASE64_PATTERN})]
Ttl = Annotated[float, Meta(extra_json_schema={"exclusiveMinimum": 0, "maximum": parameters.MAX_TTL_S})]
Version = Annotated[int, Meta(ge=0, le=parameters.VERSION_CEILING - 1)]
_IfVersion = Annotated[Version, Meta(description="The version that the key must have; 0 for absent.")]
_IfExpiresAt = Annotated[
    float,
    Meta(ge=0, le=MAX_IF_EXPIRES_AT),
    Meta(description="The expires_at that the key must have; 0 for none. Alone, the key must also exist."),
]
_IfValue = Annotated[str, Meta(description="The value that the key must have.")]
_WithDeadlines = Annotated[bool, Meta(description="Also require that no deadline in the page has changed.")]
_Limit = Annotated[int, Meta(extra_json_schema={"minimum": 1, "maximum": limits.MAX_PAGE_ITEMS})]


class _EntryJson(msgspec.Struct, tag_field="op", forbid_unknown_fields=True, gc=False):
    pass


class _KeyedJson(_EntryJson):
    key: Key | UnsetType = UNSET
    key_base64: Base64 | UnsetType = UNSET


class GetJson(_KeyedJson, tag="get"):
    pass


class _ComparingJson(_KeyedJson):
    if_value: _IfValue | None = None
    if_value_base64: Base64 | None = None


class DeleteJson(_ComparingJson, tag="delete"):
    if_version: _IfVersion | None = None
    if_expires_at: _IfExpiresAt | None = None


class PutJson(_ComparingJson, tag="put"):
    value: str | UnsetType = UNSET
    value_base64: Base64 | UnsetType = UNSET
    if_version: _IfVersion | None = None
    ttl: Ttl | None = None
    expires_at: Annotated[float, Meta(gt=0, le=MAX_EXPIRES_AT)] | None = None
    keep_ttl: bool | None = None
    if_expires_at: _IfExpiresAt | None = None


class AddJson(_KeyedJson, tag="add", kw_only=True):
    amount: Number
    min: Number | None = None
    max: Number | None = None
    ttl_if_new: Annotated[Ttl, Meta(description="A ttl that only a key which was absent gets.")] | None = None
    ttl: Ttl | None = None
    if_version: _IfVersion | None = None


class TouchJson(_KeyedJson, tag="touch", kw_only=True):
    ttl: Ttl
    if_version: _IfVersion | None = None


class CheckJson(_ComparingJson, tag="check"):
    if_version: _IfVersion | None = None
    if_expires_at: _IfExpiresAt | None = None
    range: str | None = None
    with_deadlines: _WithDeadlines | None = None


class RangeJson(_EntryJson, tag="range"):
    start: str | UnsetType = UNSET
    start_base64: Base64 | UnsetType = UNSET
    end: str | UnsetType = UNSET
    end_base64: Base64 | UnsetType = UNSET
    prefix: str | UnsetType = UNSET
    prefix_base64: Base64 | UnsetType = UNSET
    delimiter: str | UnsetType = UNSET
    delimiter_base64: Base64 | UnsetType = UNSET
    limit: _Limit | None = None
    cursor: str | None = None
    reverse: bool | None = None
    keys_only: bool | None = None
    tag: bool | None = None
    consistency: Literal["linearizable", "stale"] | None = None
    snapshot: str | None = None

    def as_query(self) -> dict[str, bytes]:
        """As `GET /v1/range` would have it."""
        query = {}
        for name in ("start", "end", "prefix", "delimiter"):
            text, encoded = getattr(self, name), getattr(self, f"{name}_base64")
            if (text, encoded) != (UNSET, UNSET):
                query[name] = _bytes_of(name, text, encoded)
        for name in ("limit", "cursor", "reverse", "keys_only", "tag", "consistency", "snapshot"):
            if (value := getattr(self, name)) is not None:
                query[name] = (str(value).lower() if isinstance(value, bool) else str(value)).encode()
        return query


_Entry = PutJson | DeleteJson | GetJson | AddJson | TouchJson | CheckJson | RangeJson
_KINDS = {PutJson: "put", DeleteJson: "delete", AddJson: "add", TouchJson: "touch"}


class OperationsJson(msgspec.Struct, forbid_unknown_fields=True):
    ops: Annotated[list[_Entry], Meta(extra_json_schema={"maxItems": limits.MAX_BATCH_OPERATIONS})]


def decode_json(body: bytes, shape: type[T], example: str) -> T:
    try:
        return msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8), type=shape)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        reason = "it is not UTF-8" if isinstance(error, UnicodeDecodeError) else str(error)
        reason = reason if len(reason) < 200 else f"{reason[:100]}...{reason[-60:]}"
        raise bad_request(f"the body is not as expected: {reason}. Send JSON such as {example}") from None


async def take_body(exchange: Exchange, most: int, what: str, spare: int = 0) -> bytes:
    body = await exchange.body(most, what, spare)
    # Parsing is much of the work, so the operations are counted beforehand, by their braces.
    count = min(body.count(b"{"), limits.MAX_BATCH_OPERATIONS)
    await exchange.take_work(count * limits.WORK_PER_OPERATION + len(body) // limits.BYTES_PER_WORK)
    return body


def read(
    exchange: Exchange,
    body: bytes,
    what: str,
    idempotency_key: str | None,
    of_range: Callable[[CheckJson | RangeJson], T],
) -> list[Write | Get | T]:
    """With `idempotency_key`, each write gets a request id. `of_range` makes the operations that name no
    key."""
    entries = decode_json(body, OperationsJson, '{"ops": [{"op": "put", "key": "a", "value": "1"}]}').ops
    if len(entries) > limits.MAX_BATCH_OPERATIONS:
        raise Failure("too_large", f"{what} has at most {limits.MAX_BATCH_OPERATIONS} operations; split it")
    exchange.spend(len(entries))
    token, by = exchange.token, exchange.token.name
    confined, read_only = token.prefixes is not None, token.role < TokenRole.WRITE
    id_for = (
        functools.cache(functools.partial(parameters.request_id, idempotency_key, token.name))
        if idempotency_key
        else None
    )
    writes_of: dict[bytes, int] = {}
    request_id = b""
    operations: list[Write | Get | T] = []
    try:
        for entry in entries:
            if isinstance(entry, RangeJson) or (isinstance(entry, CheckJson) and entry.range is not None):
                operations.append(of_range(entry))
                continue
            if entry.key is not UNSET and entry.key_base64 is UNSET:
                key = entry.key.encode()
            else:
                key = _from_base64("key", entry.key, entry.key_base64)
            if not 0 < len(key) <= MAX_KEY_BYTES:  # Saves a call for each good key.
                parameters.checked_key(key)
            if confined:
                token.check_key(key)
            if isinstance(entry, GetJson):
                operations.append(Get(key))
            elif isinstance(entry, CheckJson):
                operations.append(_check(entry, key))
            else:
                if read_only:
                    token.check_role(TokenRole.WRITE)
                if confined:
                    token.check_key(key, TokenRole.WRITE)
                if id_for:
                    earlier = writes_of.get(key, 0)
                    writes_of[key] = earlier + 1
                    request_id = id_for(_KINDS[type(entry)], earlier)
                operations.append(
                    _put(entry, key, request_id, by)
                    if isinstance(entry, PutJson)
                    else _write(entry, key, request_id, by)
                )
    except Failure as failure:
        raise at_index(len(operations), failure) from None
    return operations


def at_index(index: int, failure: Failure) -> Failure:
    return Failure(failure.code, f"ops[{index}]: {failure.message}")


def _conditions(entry: PutJson | DeleteJson | CheckJson) -> tuple[int | None, bytes | None]:
    """Its `if_version` and `if_value`. One on the deadline or the value is judged only beside a version."""
    if_value = None
    if (entry.if_value, entry.if_value_base64) != (None, None):
        text, encoded = (UNSET if each is None else each for each in (entry.if_value, entry.if_value_base64))
        if_value = value_digest(_bytes_of("if_value", text, encoded))
    if entry.if_version == ABSENT and (entry.if_expires_at or if_value):
        lacked, field = ("value", "if_value") if if_value else ("deadline", "if_expires_at")
        raise bad_request(f"if_version 0 asks for an absent key, which has no {lacked}; leave {field} out")
    is_implied = entry.if_version is None and (if_value or entry.if_expires_at is not None)
    return PRESENT if is_implied else entry.if_version, if_value


def _check(entry: CheckJson, key: bytes) -> Check:
    if entry.with_deadlines is not None:
        raise bad_request("with_deadlines is for a check of a range; for a key, give if_expires_at")
    if_version, if_value = _conditions(entry)
    if if_version is None:
        raise bad_request(
            "a check of a key needs if_version, which is 0 for an absent key, if_value or if_expires_at"
        )
    return Check(key, if_version, b"", entry.if_expires_at, if_value)


def _write(entry: DeleteJson | AddJson | TouchJson, key: bytes, request_id: bytes, by: str) -> Write:
    if isinstance(entry, DeleteJson):
        if_version, if_value = _conditions(entry)
        return Delete(key, if_version, request_id, entry.if_expires_at, by, if_value)
    ttl_us = 0 if entry.ttl is None else parameters.ttl_us(entry.ttl)
    if isinstance(entry, TouchJson):
        return Touch(key, ttl_us, entry.if_version, request_id, by)
    least = LEAST_NUMBER if entry.min is None else entry.min
    most = MOST_NUMBER if entry.max is None else entry.max
    if least > most:
        raise bad_request("min is above max, so no sum could pass; swap them")
    if if_new := entry.ttl_if_new is not None:
        if ttl_us:
            raise bad_request("give ttl or ttl_if_new, not both")
        ttl_us = parameters.ttl_us(entry.ttl_if_new or 0)
    return Add(key, entry.amount, entry.if_version, request_id, ttl_us, least, most, by, if_new)


def _put(entry: PutJson, key: bytes, request_id: bytes, by: str) -> Put:
    if entry.value is not UNSET and entry.value_base64 is UNSET:
        value = entry.value.encode()
    else:
        value = _from_base64("value", entry.value, entry.value_base64)
    if len(value) > MAX_VALUE_BYTES:
        raise limits.too_large("a value", MAX_VALUE_BYTES)
    if_expires_at = entry.if_expires_at
    if_version, if_value = entry.if_version, None
    if if_expires_at is not None or entry.if_value is not None or entry.if_value_base64 is not None:
        if_version, if_value = _conditions(entry)
    if entry.keep_ttl and (entry.ttl is not None or entry.expires_at is not None):
        raise bad_request("keep_ttl leaves the deadline as it is, so give no other with it")
    if entry.ttl is not None and entry.expires_at is not None:
        raise bad_request("give ttl or expires_at, not both")
    ttl_us = 0 if entry.ttl is None else parameters.ttl_us(entry.ttl)
    expires_us = 0 if entry.expires_at is None else max(1, round(entry.expires_at * 1e6))
    return Put(
        key,
        value,
        if_version,
        request_id,
        ttl_us,
        expires_us,
        bool(entry.keep_ttl),
        if_expires_at,
        by,
        if_value,
    )


def prefix_of(text: str | UnsetType, encoded: str | UnsetType) -> bytes:
    return parameters.bound({"prefix": _bytes_of("prefix", text, encoded)}, "prefix")


def _bytes_of(name: str, text: str | UnsetType, encoded: str | UnsetType) -> bytes:
    return text.encode() if text is not UNSET and encoded is UNSET else _from_base64(name, text, encoded)


def _from_base64(name: str, text: str | UnsetType, encoded: str | UnsetType) -> bytes:
    if encoded is UNSET or text is not UNSET:
        raise bad_request(f"give either {name} or {name}_base64")
    try:
        return binascii.a2b_base64(encoded, strict_mode=True)
    except ValueError:
        raise bad_request(f"{name}_base64 is not standard, padded base64") from None
