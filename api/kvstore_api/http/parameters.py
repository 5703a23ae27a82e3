"""Reading keys, bounds, options and conditions out of a request's URL and headers."""

from __future__ import annotations

import base64
import hashlib
import math
import re
import sys
from collections.abc import Collection
from difflib import get_close_matches
from urllib.parse import unquote_to_bytes

from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore.operations import ABSENT, PRESENT, Failure
from kvstore_api.http.limits import MAX_PAGE_ITEMS
from kvstore_api.http.request import HeaderName, Request

#: Every version is below this.
VERSION_CEILING = 1 << 53
MAX_TTL_S = 100 * 365 * 86400
MAX_IDEMPOTENCY_KEY = 256
#: A bound may be the first string after the longest key.
MAX_BOUND_BYTES = MAX_KEY_BYTES + 1

_BAD_ESCAPE = re.compile("%(?![0-9a-fA-F]{2})")
# Each digit can match in one way only, or a long row of them would take quadratic time to refuse.
_NUMBER = re.compile(rb"([0-9]++(\.[0-9]*+)?|\.[0-9]++)([eE][-+]?[0-9]++)?")
_TAG = re.compile(r'("?)([0-9]{1,16})\1')


def bad_request(message: str) -> Failure:
    return Failure("bad_request", message)


def quoted(text: bytes) -> str:
    """A client's text, fit for a message."""
    return repr(text[:60].decode(errors="replace")) + ("..." if len(text) > 60 else "")


def unescape(text: str) -> bytes:
    raw = text.encode("utf-8", "surrogateescape")
    if "%" not in text:
        return raw
    if _BAD_ESCAPE.search(text):
        raise bad_request("a % in the URL is not followed by two hexadecimal digits; write a plain % as %25")
    return unquote_to_bytes(raw)


def checked_key(key: bytes) -> bytes:
    if not key:
        raise bad_request(f"the key is empty; a key has 1 to {MAX_KEY_BYTES} bytes")
    if len(key) > MAX_KEY_BYTES:
        raise Failure("key_too_long", f"the key has {len(key)} bytes; a key has at most {MAX_KEY_BYTES}")
    return key


def parse_query(text: str, known: Collection[str]) -> dict[str, bytes]:
    query: dict[str, bytes] = {}
    for pair in text.replace("+", " ").split("&"):
        if not pair:
            continue
        name, _, value = pair.partition("=")
        if name not in known:
            name = (raw_name := unescape(name)).decode(errors="replace")
            if name not in known:
                close = get_close_matches(name[:60], list(known), n=1)
                hint = f"did you mean {close[0]}?" if close else f"this takes {', '.join(known) or 'none'}"
                raise bad_request(f"unknown query parameter {quoted(raw_name)}; {hint}")
        if name in query:
            raise bad_request(f"the query parameter {name} is repeated; give it once")
        query[name] = unescape(value)
    return query


def choice(query: dict[str, bytes], name: str, default: bytes, other: bytes) -> bool:
    """Whether the parameter is `other`."""
    value = query.get(name, default)
    if value != default and value != other:
        raise bad_request(f"{name} is {quoted(value)}; write {other.decode()} or {default.decode()}")
    return value == other


def flag(query: dict[str, bytes], name: str) -> bool:
    return name in query and choice(query, name, b"false", b"true")


def is_stale(query: dict[str, bytes]) -> bool:
    return "consistency" in query and choice(query, "consistency", b"linearizable", b"stale")


def bound(query: dict[str, bytes], name: str) -> bytes:
    value = query.get(name, b"")
    if len(value) > MAX_BOUND_BYTES:
        raise Failure("key_too_long", f"{name} has {len(value)} bytes; a key has at most {MAX_KEY_BYTES}")
    return value


def span_of(query: dict[str, bytes]) -> Span:
    """The keys within all the bounds. An empty bound is no bound."""
    start, end, prefix = bound(query, "start"), bound(query, "end"), bound(query, "prefix")
    if end and start > end:
        raise bad_request("start is above end; swap them (a reverse scan takes them in the same order)")
    span = Span(start, end or None)
    return span & Span.of_prefix(prefix) if prefix else span


def ttl_us(ttl: bytes | float, most_s: float = MAX_TTL_S, most: str = "100 years") -> int:
    if isinstance(ttl, bytes) and _NUMBER.fullmatch(ttl):
        ttl = float(ttl)
    if isinstance(ttl, bytes) or not 0 < ttl <= most_s:
        raise bad_request(f"ttl should be a number of seconds above zero, up to {most}")
    return math.ceil(ttl * 1e6)


def seconds(query: dict[str, bytes], name: str, most_s: float) -> float:
    text = query.get(name, b"0")
    if not (_NUMBER.fullmatch(text) and float(text) <= most_s):
        raise bad_request(f"{name} is {quoted(text)}; write a number of seconds from 0 to {most_s}")
    return float(text)


def limit(query: dict[str, bytes], default: int, remedy: str, most: int | None = MAX_PAGE_ITEMS) -> int:
    if (text := query.get("limit")) is None:
        return default
    if not text.isdigit() or len(text) > 100 or not (number := int(text)):
        raise bad_request(f"limit is {quoted(text)}; write a whole number above zero")
    if most and number > most:
        raise bad_request(f"limit is at most {most}; {remedy}")
    return min(number, sys.maxsize)


def version(text: bytes, name: str) -> int:
    if not text.isdigit():
        raise bad_request(f"{name} is {quoted(text)}; write a version, which is a whole number")
    if len(text) > 100 or int(text) >= VERSION_CEILING:
        raise bad_request(f"{name} is in the future: no version is as high as {quoted(text)}")
    return int(text)


def after(request: Request) -> int:
    return version((header(request, "Kvstore-After") or "").encode(errors="replace"), "Kvstore-After")


def header(request: Request, name: HeaderName) -> str | None:
    if (value := request.headers.get(name)) is None:
        return None
    if request.repeats and name in request.repeats:
        raise bad_request(f"the header {name} is repeated; send it once")
    return value.strip()


def condition(request: Request) -> int | None:
    """A write's `if_version`."""
    headers = request.headers
    if "If-Match" not in headers and "If-None-Match" not in headers:
        return None
    wanted, unwanted = header(request, "If-Match"), header(request, "If-None-Match")
    if wanted is None:
        if unwanted != "*":
            raise bad_request("on a write, If-None-Match takes only *; use If-Match for a version")
        return ABSENT
    if unwanted is not None:
        raise bad_request("If-Match and If-None-Match exclude each other; send one")
    if wanted == "*":
        return PRESENT
    if not (tag := _TAG.fullmatch(wanted)):
        raise bad_request('If-Match takes * or one version, as in the ETag: "1797750000000000"')
    return int(tag[2]) or VERSION_CEILING  # No key has version 0, so that must match none.


def lists_version(tags: str, version: int, weak: bool) -> bool:
    """Whether a read's If-Match or If-None-Match names `version`."""
    listed = (tag.strip().removeprefix("W/" if weak else "").strip('"') for tag in tags.split(","))
    return any(tag in ("*", str(version)) for tag in listed)


def check_transfer_encoding(request: Request) -> None:
    """A parser undoes the chunks of `gzip, chunked`, and would hand on the rest as if it were the body."""
    if (header(request, "Transfer-Encoding") or "").lower() != "chunked":
        raise bad_request("the only Transfer-Encoding is chunked; send the body as it is")


def refuse_conditions(request: Request) -> None:
    if "If-Match" in request.headers or "If-None-Match" in request.headers:
        raise bad_request("If-Match and If-None-Match are for one key; in a batch, use if_version")


def idempotency_key(request: Request) -> str | None:
    text = header(request, "Idempotency-Key")
    if text is not None and not 0 < len(text) <= MAX_IDEMPOTENCY_KEY:
        raise bad_request(f"an Idempotency-Key has 1 to {MAX_IDEMPOTENCY_KEY} characters")
    return text


def request_id(idempotency_key: str, token_name: str, kind: str, earlier_writes: int = 0) -> bytes:
    """What a slice remembers an answer under. With the name in it, no token can get another's answer."""
    text = f"{kind} {earlier_writes} {len(token_name)} {token_name}{idempotency_key}"
    return hashlib.blake2b(text.encode("utf-8", "surrogateescape"), digest_size=16).digest()


def encode_cursor(cursor: bytes) -> bytes:
    return base64.urlsafe_b64encode(cursor).rstrip(b"=")


def decode_cursor(text: bytes) -> bytes:
    try:
        cursor = base64.urlsafe_b64decode(text + b"==")
    except ValueError:
        cursor = b""
    if not cursor or encode_cursor(cursor) != text:
        raise bad_request("the cursor is malformed; send it exactly as it came")
    return cursor
