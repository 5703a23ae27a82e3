"""Blocking HTTP. Connecting is a step apart from sending, so that it is known when a node saw nothing."""

import os
import socket
import ssl
import threading
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse, HTTPSConnection
from urllib.parse import urlsplit

from kvstore.client.errors import Error
from kvstore.client.steps import NoAnswer, NotSent, Reply, Send, TimedOut
from kvstore.client.transport import Transport

#: Idle connections that are kept. More are opened when more threads need them.
KEPT_CONNECTIONS = 128


def _parts(node: str) -> tuple[str, str, str]:
    """Its scheme, address and path."""
    scheme, _, rest = node.partition("://")
    address, slash, path = rest.partition("/")
    return scheme, address, slash + path


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)


def _no_answer(error: Exception, timeout_s: float) -> NoAnswer:
    if isinstance(error, TimeoutError):
        return TimedOut(timeout_s)
    return NoAnswer(f"the connection broke ({_reason(error)})")


class BlockingStream:
    """The body of an answer that is still coming."""

    def __init__(self, sock: socket.socket, response: HTTPResponse) -> None:
        self._socket = sock
        self._response = response
        self._reading = threading.Lock()

    def read(self, timeout_s: float) -> bytes:
        try:
            with self._reading:
                self._socket.settimeout(timeout_s)
                return self._response.read1(1 << 16)
        except (HTTPException, OSError) as error:
            raise _no_answer(error, timeout_s) from error

    def close(self) -> None:
        with suppress(OSError):  # Wakes a thread that is reading, and leaves TLS in place for it.
            socket.socket.shutdown(self._socket, socket.SHUT_RD)
        with self._reading:
            self._response.close()
            self._socket.close()


def _still_open(connection: HTTPConnection) -> bool:
    try:
        connection.sock.settimeout(0)
        connection.sock.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return False


class Connections:
    """A pool of connections that threads share."""

    def __init__(self, transport: Transport) -> None:
        self._tls, self._proxy = transport
        self._closed = False
        #: With their nodes, the one that has been idle longest first.
        self._idle: list[tuple[str, HTTPConnection]] = []
        self._lock = threading.Lock()
        self._pid = os.getpid()

    def close(self) -> None:
        self._closed = True
        self._trim(0)

    __del__ = close

    def send(self, send: Send) -> Reply:
        if self._closed:
            raise Error("the client is closed")
        if self._pid != os.getpid():  # on its parent's connections, a child could read the parent's answers
            self._lock = threading.Lock()
            self._trim(0)
            self._pid = os.getpid()
        connection = self._reuse(send.node) or self._connect(send)
        try:
            reply = self._exchange(connection, send)
        except BaseException as error:
            connection.close()
            if isinstance(error, HTTPException | OSError):
                raise _no_answer(error, send.timeout_s) from error
            raise
        if connection.sock and not reply.stream:
            with self._lock:
                self._idle.append((send.node, connection))
            self._trim(0 if self._closed else KEPT_CONNECTIONS)
        return reply

    def _exchange(self, connection: HTTPConnection, send: Send) -> Reply:
        sock = connection.sock
        sock.settimeout(send.timeout_s)
        target, headers = _parts(send.node)[2] + send.target, send.headers
        if self._proxy and not isinstance(connection, HTTPSConnection):
            target, headers = send.node + send.target, headers | self._proxy.headers
        with suppress(ConnectionError, ssl.SSLEOFError):  # a node may refuse a body before it has all of it
            connection.request(send.method, target, send.body, headers)
        response = connection.getresponse()
        headers = {name.lower(): value for name, value in response.getheaders()}
        if send.stream and response.status == 200:
            return Reply(200, headers, b"", BlockingStream(sock, response))
        with response:
            if response.status < 300 and response.length is None and not response.chunked:
                raise NoAnswer("the answer does not give its length, so it may be cut off")
            return Reply(response.status, headers, response.read())

    def _reuse(self, node: str) -> HTTPConnection | None:
        while True:
            with self._lock:
                found = next((each for each in reversed(self._idle) if each[0] == node), None)
                if found is None:
                    return None
                self._idle.remove(found)
            if _still_open(connection := found[1]):
                return connection
            connection.close()

    def _connect(self, send: Send) -> HTTPConnection:
        scheme, address, _ = _parts(send.node)
        nearest = self._proxy.address if self._proxy else address
        if scheme == "https":
            self._tls = self._tls or ssl.create_default_context()
            connection: HTTPConnection = HTTPSConnection(nearest, context=self._tls)
            if self._proxy:
                connection.set_tunnel(
                    address if urlsplit(send.node).port else f"{address}:443", headers=self._proxy.headers
                )
        else:
            connection = HTTPConnection(nearest)
        connection.timeout = send.connect_timeout_s
        try:
            connection.connect()
        except (OSError, UnicodeError, HTTPException) as error:
            connection.close()
            raise NotSent.because(error, _reason(error)) from error
        return connection

    def _trim(self, kept: int) -> None:
        with self._lock:
            while len(self._idle) > kept:
                self._idle.pop(0)[1].close()
