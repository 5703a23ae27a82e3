"""From a connection's bytes to requests, by httptools.

httptools parses all that it is given. So it is given one head, and then that request's body, and never the
next request's bytes. Thus a head has the same limit however its bytes come, and pipelined requests wait as
bytes.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

from httptools import HttpParserError, HttpParserInvalidURLError, HttpParserUpgrade, HttpRequestParser

from kvstore.operations import Failure
from kvstore_api.http.limits import SMALL_BYTES
from kvstore_api.http.request import HEADER_NAMES, SINGLE_HEADERS, BodyReader, Connection, HeaderName, Request

#: A request's line and headers, with the empty line that ends them.
MAX_HEAD_BYTES = 100_000
#: It ends a head, and a chunked body too.
_EMPTY_LINE = b"\r\n\r\n"
_HEAD_TOO_LARGE = f"a request's line and headers have at most {MAX_HEAD_BYTES} bytes; send less"
_URL_TOO_LONG = "the URL is too long; a key has at most 1024 bytes"
_BAD_URL = "the URL is malformed; percent-encode all but plain ASCII"
_ABSOLUTE_FORM = re.compile(r"[^:/?#]+://([^/?#@]*@)?[^/?#@:]")


def _malformed(reason: str) -> Failure:
    return Failure("bad_request", f"the request is not well-formed HTTP/1.1: {reason}")


def head_with(line: str, request: Request, names: Iterable[HeaderName]) -> bytes:
    """A head of that first line, and those of the request's headers."""
    fields = [f"{name}: {request.listed(name)}" for name in names if name in request.headers]
    return "\r\n".join([line, "Host: node", *fields, "", ""]).encode("utf-8", "surrogateescape")


class RequestParser:
    """One connection's. After it has raised an error, it is of no more use."""

    def __init__(self) -> None:
        #: What has come and is not parsed yet, after the part of a head that is.
        self.buffer = bytearray()
        #: Whether the last request's body is not all parsed.
        self.in_body = False
        self._head_bytes = self._heads = 0
        #: Of a body that has a length. None for a chunked one.
        self._bytes_left: int | None = 0
        #: Of a chunked body: its last bytes, and how many have come since the last that were data.
        self._last_bytes = b""
        self._framing_bytes = 0
        self._headers: dict[HeaderName, str] = {}
        self._repeats: dict[HeaderName, bytearray] | None = None
        self._keep_alive = False
        self._target, self._body = bytearray(), bytearray()
        self.on_url, self.on_body = self._target.extend, self._body.extend
        self._parser = HttpRequestParser(self)

    def close(self) -> None:
        """Free the memory now, though httptools and this object refer to each other."""
        for each in (self.buffer, self._target, self._body):
            each.clear()
        self._parser, self._headers, self._repeats = HttpRequestParser(None), {}, None

    def next_request(self, connection: Connection, reader: BodyReader) -> Request | None:
        """None until its head has come. It gets `reader`, unless its body is small and has come too.

        Raises `Failure`.
        """
        if not self._parse_head():
            return None
        parser, headers = self._parser, self._headers
        method, target = parser.get_method().decode(), self._target.decode("utf-8", "surrogateescape")
        http11 = parser.get_http_version() == "1.1"
        request = Request(connection, method, target, headers, http11, self._keep_alive, b"", self._repeats)
        self._target.clear()
        self._headers, self._repeats = {}, None
        if target[0] != "/" or request.repeats or "Host" not in headers:
            _check_unusual(request)
        if "Upgrade" in headers or method == "CONNECT":
            self._stay_with_http(request)
        if self.in_body:
            length = headers.get("Content-Length")
            self._bytes_left = left = None if length is None else int(length.lstrip("0"))
            if left and left <= SMALL_BYTES and left <= len(self.buffer):
                request.body = self.take_body()
            else:
                request.body, self._last_bytes, self._framing_bytes = reader, b"", 0
                if left:
                    headers["Content-Length"] = str(left)
        return request

    def take_body(self) -> bytes:
        """What has come of it since the last call. Raises `OSError` if it is garbled."""
        buffer = self.buffer
        if self._bytes_left is None:
            while self.in_body and buffer:
                self._parse_chunks()
        elif count := min(self._bytes_left, len(buffer)):
            self._parser.feed_data(buffer[:count])
            del buffer[:count]
            self._bytes_left -= count
        body = bytes(self._body)
        self._body.clear()
        return body

    def _parse_head(self) -> bool:
        buffer, parsed = self.buffer, self._head_bytes
        if not parsed and buffer.startswith((b"\r", b"\n")):
            buffer[:] = buffer.lstrip(b"\r\n")
        end = buffer.find(_EMPTY_LINE, parsed - 3 if parsed > 3 else 0, MAX_HEAD_BYTES)
        stop = end + 4 if end >= 0 else min(len(buffer), MAX_HEAD_BYTES)
        self._heads = 0
        try:
            self._parser.feed_data(buffer[parsed:stop])
        except HttpParserUpgrade:
            pass
        except HttpParserInvalidURLError:
            raise Failure("bad_request", _BAD_URL) from None
        except HttpParserError as error:
            raise _malformed(str(error).partition(":")[0][:100]) from None
        if self._heads != (end >= 0):
            raise _malformed("its head does not end with an empty line")
        if end >= 0:
            del buffer[:stop]
            self._head_bytes = 0
            return True
        if stop == MAX_HEAD_BYTES:
            has_line = buffer.find(b"\n", 0, stop) >= 0
            raise (
                Failure("too_large", _HEAD_TOO_LARGE) if has_line else Failure("key_too_long", _URL_TOO_LONG)
            )
        self._head_bytes = stop
        return False

    def _parse_chunks(self) -> None:
        """Up to the next place where the body may end."""
        buffer, last, before = self.buffer, self._last_bytes, len(self._body)
        if (end := (last + buffer[:3]).find(_EMPTY_LINE)) >= 0:
            stop = end + 4 - len(last)
        else:
            stop = end + 4 if (end := buffer.find(_EMPTY_LINE)) >= 0 else len(buffer)
        piece = bytes(buffer[:stop])
        del buffer[:stop]
        self._last_bytes = (last + piece[-3:])[-3:]
        try:
            self._parser.feed_data(piece)
        except HttpParserError:
            raise OSError("the body is garbled") from None
        self._headers, self._repeats = {}, None  # Trailers count for nothing.
        self._framing_bytes = self._framing_bytes + stop if len(self._body) == before else 0
        if self._framing_bytes > MAX_HEAD_BYTES:
            raise OSError("the body is garbled")

    def _stay_with_http(self, request: Request) -> None:
        """httptools takes all after the head of an upgrade for another protocol, even that request's body."""
        if request.method == "CONNECT":
            request.keep_alive = False
        self._parser = HttpRequestParser(self)
        try:
            self._parser.feed_data(
                head_with("PUT / HTTP/1.1", request, ("Content-Length", "Transfer-Encoding"))
            )
        except HttpParserError as error:
            raise _malformed(str(error)) from None
        self._target.clear()
        self._headers = {}

    # What httptools calls, besides `on_url` and `on_body`.

    def on_header(self, field: bytes, value: bytes) -> None:
        if name := HEADER_NAMES.get(field.lower()):
            if name not in self._headers:
                self._headers[name] = value.rstrip(b" \t").decode("utf-8", "surrogateescape")
            else:
                self._repeats = self._repeats or {}
                self._repeats.setdefault(name, bytearray()).extend(b"," + value.rstrip(b" \t"))

    def on_headers_complete(self) -> None:
        self._heads += 1
        self._keep_alive, self.in_body = self._parser.should_keep_alive(), True

    def on_message_complete(self) -> None:
        self.in_body = False


def _check_unusual(request: Request) -> None:
    method, target = request.method, request.target
    needs_no_host = target[0] == "/" or method == "CONNECT" or (method, target) == ("OPTIONS", "*")
    if not (needs_no_host or _ABSOLUTE_FORM.match(target)):
        raise Failure("bad_request", _BAD_URL)
    for name in request.repeats or ():
        if name in SINGLE_HEADERS:
            raise _malformed(f"Duplicate '{name}' header found.")
    if request.http11 and "Host" not in request.headers:
        raise _malformed("Missing 'Host' header in request.")
