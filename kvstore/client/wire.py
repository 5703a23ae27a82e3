"""HTTP/1.1 on one blocking socket. httptools parses the answers, in a tenth of `http.client`'s time."""

from __future__ import annotations

import socket
import ssl
from contextlib import suppress

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from kvstore.client.errors import BadRequest

_MAX_HEAD_BYTES = 1 << 18
_READ_BYTES = 1 << 16
#: A smaller body leaves together with its head.
_SMALL_BYTES = 1 << 16


class _Answer:
    """What httptools has found so far."""

    def __init__(self) -> None:
        self.headers: dict[str, str] = {}
        self.has_head = self.is_whole = False
        self.body = bytearray()
        self.on_body = self.body.extend

    def on_message_begin(self) -> None:
        self.headers, self.has_head, self.is_whole = {}, False, False

    def on_header(self, name: bytes, value: bytes) -> None:
        if not self.has_head:
            self.headers[name.decode("latin-1").lower()] = value.decode("latin-1").strip()

    def on_headers_complete(self) -> None:
        self.has_head = True

    def on_message_complete(self) -> None:
        self.is_whole = True


class Wire:
    """One request at a time. Its methods raise `OSError`, after which it must be closed."""

    def __init__(self, sock: socket.socket, host: str) -> None:
        self.socket = sock
        self._common = f"Host: {host}\r\nAccept-Encoding: identity\r\n"
        self._answer = _Answer()
        self._parser = HttpResponseParser(self._answer)
        self._parser.set_dangerous_leniencies(lenient_optional_cr_before_lf=True)  # As some proxies need.

    def close(self) -> None:
        self.socket.close()

    def ask(
        self, method: str, target: str, headers: dict[str, str], body: bytes | None
    ) -> tuple[int, dict[str, str]]:
        """The answer's status, and its headers in lower case."""
        fields = "".join([f"{name}: {value}\r\n" for name, value in headers.items()])
        if fields.count("\n") != len(headers) or not target.isprintable():
            raise BadRequest("a header or the URL has a line break")
        if body is not None or method not in ("GET", "DELETE"):
            fields += f"Content-Length: {len(body or b'')}\r\n"
        head = f"{method} {target} HTTP/1.1\r\n{self._common}{fields}\r\n".encode("latin-1")
        self._answer.has_head = self._answer.is_whole = False
        with suppress(ConnectionError, ssl.SSLEOFError):  # A node may refuse a body before it has all of it.
            if body and len(body) > _SMALL_BYTES:
                self.socket.sendall(head)
                self.socket.sendall(body)
            else:
                self.socket.sendall(head + body if body else head)
        received = 0
        while not self._answer.has_head or self._parser.get_status_code() < 200:
            if received > _MAX_HEAD_BYTES:
                raise ConnectionError("the answer's head does not end")
            if not (count := self._receive()):
                raise ConnectionResetError("Remote end closed connection without response")
            received += count
        return self._parser.get_status_code(), self._answer.headers

    @property
    def gives_its_length(self) -> bool:
        """If not, the answer ends when the connection closes."""
        answer = self._answer
        headers = answer.headers
        return (
            answer.is_whole
            or "content-length" in headers
            or "chunked" in headers.get("transfer-encoding", "")
        )

    @property
    def is_reusable(self) -> bool:
        answer = self._answer
        return answer.is_whole and self._keeps_alive(answer.headers.get("connection", "").lower())

    def read_some(self) -> bytes:
        """The next bytes of the body, or none at its end."""
        while not self._answer.body and self._goes_on():
            pass
        return self._take_body()

    def read_all(self) -> bytes:
        while self._goes_on():
            pass
        return self._take_body()

    def _keeps_alive(self, options: str) -> bool:
        return "keep-alive" in options if self._parser.get_http_version() == "1.0" else "close" not in options

    def _goes_on(self) -> bool:
        if self._answer.is_whole:
            return False
        if self._receive():
            return True
        if self.gives_its_length:
            raise ConnectionResetError("the answer is cut off")
        return False

    def _take_body(self) -> bytes:
        body = bytes(self._answer.body)
        self._answer.body.clear()
        return body

    def _receive(self) -> int:
        data = self.socket.recv(_READ_BYTES)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade):
            raise ConnectionError("the answer is not HTTP") from None
        return len(data)
