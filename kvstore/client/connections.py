"""Blocking HTTP. Connecting is a step apart from sending, so that it is known when a node saw nothing."""

import os
import socket
import ssl
import threading
from contextlib import suppress
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from kvstore.client.errors import Error
from kvstore.client.steps import NoAnswer, NotSent, Reply, Send, TimedOut
from kvstore.client.transport import Transport
from kvstore.client.wire import Wire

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

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        self._reading = threading.Lock()

    def read(self, timeout_s: float) -> bytes:
        try:
            with self._reading:
                self._wire.socket.settimeout(timeout_s)
                return self._wire.read_some()
        except OSError as error:
            raise _no_answer(error, timeout_s) from error

    def close(self) -> None:
        with suppress(OSError):  # Wakes a thread that is reading, and leaves TLS in place for it.
            socket.socket.shutdown(self._wire.socket, socket.SHUT_RD)
        with self._reading:
            self._wire.close()


def _still_open(wire: Wire) -> bool:
    try:
        wire.socket.settimeout(0)
        wire.socket.recv(1)
    except OSError as error:
        return isinstance(error, BlockingIOError | ssl.SSLWantReadError)
    return False


class Connections:
    """A pool of connections that threads share."""

    def __init__(self, transport: Transport) -> None:
        self._tls, self._proxy = transport
        self._closed = False
        #: With their nodes, the one that has been idle longest first.
        self._idle: list[tuple[str, Wire]] = []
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
        pid, wire = self._pid, self._reuse(send.node) or self._connect(send)
        try:
            reply = self._exchange(wire, send)
        except BaseException as error:
            wire.close()
            if isinstance(error, OSError):
                raise _no_answer(error, send.timeout_s) from error
            raise
        if reply.stream:
            return reply
        if not wire.is_reusable or pid != os.getpid():  # A greenlet lives on in the child of a fork.
            wire.close()
            return reply
        with self._lock:
            self._idle.append((send.node, wire))
        if self._closed or len(self._idle) > KEPT_CONNECTIONS:
            self._trim(0 if self._closed else KEPT_CONNECTIONS)
        return reply

    def _exchange(self, wire: Wire, send: Send) -> Reply:
        wire.socket.settimeout(send.timeout_s)
        target, headers = _parts(send.node)[2] + send.target, send.headers
        if self._proxy and send.node.startswith("http:"):
            target, headers = send.node + send.target, headers | self._proxy.headers
        status, headers = wire.ask(send.method, target, headers, send.body)
        if send.stream and status == 200:
            return Reply(200, headers, b"", BlockingStream(wire))
        if status < 300 and not wire.gives_its_length:
            raise NoAnswer("the answer does not give its length, so it may be cut off")
        return Reply(status, headers, wire.read_all())

    def _reuse(self, node: str) -> Wire | None:
        while True:
            with self._lock:
                for place in reversed(range(len(self._idle))):
                    if self._idle[place][0] == node:
                        wire = self._idle.pop(place)[1]
                        break
                else:
                    return None
            if _still_open(wire):
                return wire
            wire.close()

    def _connect(self, send: Send) -> Wire:
        """`http.client` only opens the socket, with its tunnel and its TLS."""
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
            host = address if address.isascii() else address.encode("idna").decode()
        except (OSError, UnicodeError, HTTPException) as error:
            connection.close()
            raise NotSent.because(error, _reason(error)) from error
        return Wire(connection.sock, host)

    def _trim(self, kept: int) -> None:
        with self._lock:
            while len(self._idle) > kept:
                self._idle.pop(0)[1].close()
