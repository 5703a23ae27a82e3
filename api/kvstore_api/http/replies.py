"""Answers, and their bytes on the wire. No header ever holds text that came from a client."""

from __future__ import annotations

from dataclasses import dataclass
from email.utils import formatdate
from http import HTTPStatus

import orjson

from kvstore.operations import Failure
from kvstore_api.http.accounts import Account
from kvstore_api.http.request import Request

STATUS_OF = {
    "bad_request": 400,
    "unauthenticated": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "conflict": 409,
    "history_lost": 410,
    "snapshot_gone": 410,
    "condition_failed": 412,
    "too_large": 413,
    "key_too_long": 414,
    "wrong_cluster": 421,
    "overloaded": 429,
    "internal": 500,
    "unavailable": 503,
    "outcome_unknown": 504,
    "storage_full": 507,
}
INTERNAL = Failure("internal", "the node met a bug, and a write may have been applied; see the node's log")
JSON = b"Content-Type: application/json\r\n"

_ERROR_HEADERS = {
    401: b'WWW-Authenticate: Bearer realm="kvstore"\r\n',
    409: b"Retry-After: 1\r\n",
    429: b"Retry-After: 1\r\n",
    503: b"Retry-After: 1\r\n",
}
_CLOSE = b"Connection: close\r\n"
#: For each status, the lines that every answer with it starts with.
_starts: dict[int, bytes] = {}


def set_date(now_s: float) -> None:
    common = f"Date: {formatdate(now_s, usegmt=True)}\r\nX-Content-Type-Options: nosniff\r\n"
    common += "Cross-Origin-Resource-Policy: same-origin\r\n"
    for status in (200, 201, 304, *STATUS_OF.values()):
        _starts[status] = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n{common}".encode()


set_date(0)  # Until a listener, which has a real clock, keeps it current.


@dataclass(slots=True)
class Reply:
    """A whole answer. Each of `headers` ends with CRLF."""

    status: int
    headers: bytes
    body: bytes

    def encode(self, method: str, keep_alive: bool, http11: bool = True) -> bytes:
        headers = self.headers
        if not keep_alive:
            headers += _CLOSE
        elif not http11:
            headers += b"Connection: keep-alive\r\n"
        body = b"" if method == "HEAD" or self.status == 304 else self.body
        return b"%b%bContent-Length: %d\r\n\r\n%b" % (_starts[self.status], headers, len(self.body), body)


class Stream:
    """A 200 of unknown length, whose head is sent at once. HTTP/1.0 has no chunks, and closes to end it."""

    status = 200

    def __init__(self, request: Request, headers: bytes, account: Account) -> None:
        self._account = account
        self._connection = request.connection
        self._chunked = request.http11
        if self._chunked:
            headers += b"Transfer-Encoding: chunked\r\n"
        else:
            request.keep_alive = False
        if not request.keep_alive:
            headers += _CLOSE
        self._connection.write(b"%b%b\r\n" % (_starts[self.status], headers))

    def write(self, data: bytes) -> None:
        if data:
            self._account.sent_bytes += len(data)
            self._connection.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)

    def end(self, last: bytes) -> Stream:
        self.write(last)
        if self._chunked:
            self._connection.write(b"0\r\n\r\n")
        return self


def json(document: object, status: int = 200) -> Reply:
    return Reply(status, JSON, orjson.dumps(document))


def error_object(failure: Failure) -> dict[str, object]:
    message = failure.message.encode(errors="replace").decode()
    oldest = {"oldest": failure.oldest} if failure.oldest else {}
    return {"error": {"code": failure.code, "message": message, **oldest}}


def error(failure: Failure) -> Reply:
    status = STATUS_OF[failure.code]
    version = b"" if failure.version is None else b"Kvstore-Version: %d\r\n" % failure.version
    return Reply(
        status, JSON + _ERROR_HEADERS.get(status, b"") + version, orjson.dumps(error_object(failure))
    )
