"""Answers, written to the socket as ready-made bytes.

Building an aiohttp `Response` costs more than reading a key. These classes have just the three
members that aiohttp asks of a response. No header ever holds text that came from a client.

Under TLS a large body goes out in pieces, as the client reads. The transport would take all of it at once
and report nothing as unsent, so that a client which does not read would be neither counted nor noticed.
"""

from __future__ import annotations

import asyncio
from collections import deque
from email.utils import formatdate
from http import HTTPStatus

import orjson
from aiohttp import HttpVersion11, web

from kvstore.operations import Failure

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
#: One TLS record. A connection's buffers grow to fit the largest write, and never shrink.
_PIECE_BYTES = 16 << 10
#: For each status, the lines that every answer with it starts with.
_starts: dict[int, bytes] = {}


def refresh_date() -> None:
    common = f"Date: {formatdate(usegmt=True)}\r\nX-Content-Type-Options: nosniff\r\n"
    common += "Cross-Origin-Resource-Policy: same-origin\r\n"
    for status in (200, 201, 304, *STATUS_OF.values()):
        _starts[status] = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\n{common}".encode()


refresh_date()


class Reply:
    """A whole answer. Each of `headers` ends with CRLF."""

    __slots__ = ("body", "headers", "keep_alive", "sent", "status", "unsent")

    def __init__(self, status: int, headers: bytes, body: bytes) -> None:
        self.status = status
        self.headers = headers
        self.body = body
        self.keep_alive = True
        self.sent = False
        #: The pieces that are left for `drain` to write.
        self.unsent: deque[bytes] | None = None

    def send(self, request: web.BaseRequest) -> None:
        self.sent = True
        headers = self.headers
        if not (self.keep_alive and request.keep_alive):
            self.keep_alive = False
            headers += _CLOSE
        elif request.version != HttpVersion11:
            headers += b"Connection: keep-alive\r\n"
        body = b"" if request.method == "HEAD" or self.status == 304 else self.body
        start = _starts[self.status]
        self._put(request, b"%b%bContent-Length: %d\r\n\r\n%b" % (start, headers, len(self.body), body))
        self.body = b""  # aiohttp holds on to a connection's last answer.

    async def drain(self, request: web.BaseRequest) -> None:
        """Write the rest, until the client has read most of it. Raises `ConnectionError` if it left.

        After a cancellation, another call goes on where this one stopped.
        """
        while True:
            if request.protocol.writing_paused:
                # A cancellation would spoil the one future that aiohttp has for every wait on this
                # connection.
                waiting = asyncio.ensure_future(request.writer.drain())
                waiting.add_done_callback(lambda done: done.cancelled() or done.exception())
                await asyncio.shield(waiting)
            if request.transport is None or request.transport.is_closing():
                self.unsent = None
                raise ConnectionResetError
            if not self.unsent:
                return
            request.transport.write(self.unsent.popleft())

    def _put(self, request: web.BaseRequest, data: bytes) -> None:
        if self.unsent or (len(data) > _PIECE_BYTES and request.secure):
            self.unsent = self.unsent or deque()
            self.unsent += [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]
        elif (transport := request.transport) is not None and not transport.is_closing():
            transport.write(data)

    def as_last_bytes(self) -> bytes:
        """The answer to what never became a request."""
        head = _starts[self.status] + self.headers + _CLOSE
        return b"%bContent-Length: %d\r\n\r\n%b" % (head, len(self.body), self.body)

    async def prepare(self, request: web.BaseRequest) -> None:
        if not self.sent:
            self.send(request)

    async def write_eof(self) -> None:
        pass


class Stream(Reply):
    """An answer of unknown length, whose head is sent at once."""

    __slots__ = ("_chunked", "_request")

    def __init__(self, request: web.BaseRequest, headers: bytes) -> None:
        super().__init__(200, headers, b"")
        self.sent = True
        self._request = request
        self._chunked = request.version == HttpVersion11
        self.keep_alive = self._chunked and request.keep_alive
        framing = b"Transfer-Encoding: chunked\r\n" if self._chunked else b""
        closing = b"" if self.keep_alive else _CLOSE
        self._put(request, b"%b%b%b%b\r\n" % (_starts[200], headers, framing, closing))

    def write(self, data: bytes) -> None:
        if data:
            self._put(self._request, b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)

    def end(self, last: bytes) -> Stream:
        self.write(last)
        if self._chunked:
            self._put(self._request, b"0\r\n\r\n")
        return self


def hang_up() -> Reply:
    """Sends nothing more and closes the connection, which is how a client learns that a stream broke."""
    reply = Reply(200, b"", b"")
    reply.sent, reply.keep_alive = True, False
    return reply


def json(document: object) -> Reply:
    return Reply(200, JSON, orjson.dumps(document))


def error_object(failure: Failure) -> dict[str, object]:
    message = failure.message.encode(errors="replace").decode()
    return {"error": {"code": failure.code, "message": message}}


def error(failure: Failure) -> Reply:
    status = STATUS_OF[failure.code]
    version = b"" if failure.version is None else b"Kvstore-Version: %d\r\n" % failure.version
    return Reply(
        status, JSON + _ERROR_HEADERS.get(status, b"") + version, orjson.dumps(error_object(failure))
    )
