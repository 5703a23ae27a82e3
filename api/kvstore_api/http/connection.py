"""Connections: aiohttp's protocol, with bounds on their number, their heads and how long they may stall.

Under TLS a large body goes out in pieces, as the client reads. The transport would take all of it at once
and report nothing as unsent, so that a client which does not read would be neither counted nor noticed.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
import sys
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from aiohttp import EMPTY_PAYLOAD, StreamReader, web
from aiohttp.http_exceptions import InvalidURLError, LineTooLong

from kvstore.operations import Failure
from kvstore_api.http import limits, replies
from kvstore_api.http.port import Port

log = logging.getLogger(__name__)

#: How long a connection may go without a whole request head.
IDLE_S = 75.0
SWEEP_S = 1.0
# Past the limit there is still room for peers, health checks and refusals, each for a moment.
_SURPLUS_CONNECTIONS = 256
_SURPLUS_HANDSHAKES = 128
_SURPLUS_IDLE_S = 3.0
#: A request's line and headers, with the empty line that ends them.
MAX_HEAD_BYTES = 100_000
_HEAD_TOO_LARGE = Failure(
    "too_large", f"a request's line and headers have at most {MAX_HEAD_BYTES} bytes; send less"
)
_URL_TOO_LONG = Failure("key_too_long", "the URL is too long; a key has at most 1024 bytes")
# Once parsed, a head of very many short lines takes megabytes, so only a few connections may have one.
_MANY_LINES = 128
_MANY_HEADERS_CONNECTIONS = 16
#: Too short to pass any limit. Most heads are.
_SHORT_HEAD_BYTES = 4 * _MANY_LINES
_MAX_HANDSHAKE_BYTES = 4096
_UNSENT_KERNEL_BYTES = 256 << 10
#: A Python built against old headers, as conda-forge's is, lacks the name, though Linux has the option.
_TCP_NOTSENT_LOWAT = getattr(socket, "TCP_NOTSENT_LOWAT", 25 if sys.platform == "linux" else None)
#: These wait behind the 64 KiB that TLS has handed to TCP, and no longer counts.
_UNSENT_TLS_BYTES = 4 << 10
#: One TLS record. A connection's buffers grow to fit the largest write, and never shrink.
_PIECE_BYTES = 16 << 10


@dataclass(frozen=True)
class Sent:
    """Stands in for an aiohttp `Response`, which costs more than reading a key. The answer is already out."""

    keep_alive: bool

    async def prepare(self, request: web.BaseRequest) -> None:
        pass

    async def write_eof(self) -> None:
        pass


KEEP_ALIVE, CLOSE = Sent(True), Sent(False)


class AiohttpConnection(web.RequestHandler):
    """One socket, from a client or a peer. To the router it is a `request.Connection`."""

    def __init__(self, listener: Listener, opened: Callable[[], None]) -> None:
        self.surplus = len(listener.clients) >= listener.max_clients
        super().__init__(
            listener,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=_SURPLUS_IDLE_S if self.surplus else IDLE_S,
            access_log=cast(Any, None),
            auto_decompress=False,
            # No head that is within our own limit reaches any of these three.
            max_line_size=MAX_HEAD_BYTES,
            max_field_size=MAX_HEAD_BYTES,
            max_headers=MAX_HEAD_BYTES // len("a:\r\n"),
            read_bufsize=64 << 10,
        )
        self.is_peer = False
        self.known_host: str | None = None
        self.interrupt: Callable[[], None] | None = None
        self._listener = listener
        self._opened = opened
        self._unread_bytes = self._head_bytes = self._head_lines = 0
        self._is_websocket = False
        #: The pieces that are left for `drain` to write.
        self._unsent: deque[bytes] = deque()
        self._writable = asyncio.Event()
        self._stalled_s = 0.0
        #: The last request's. What follows its end is the next one's head.
        self._body: StreamReader = EMPTY_PAYLOAD

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._opened()
        self._socket = cast(asyncio.Transport, transport)  # aiohttp forgets it before it has closed.
        self._tls = transport.get_extra_info("sslcontext") is not None
        if self._tls:
            self._socket.set_write_buffer_limits(_UNSENT_TLS_BYTES)
        listener = self._listener
        self.surplus = self.surplus or len(listener.clients) >= listener.max_clients
        (listener.surplus if self.surplus else listener.clients)[self] = None
        if len(listener.surplus) > _SURPLUS_CONNECTIONS:
            next(iter(listener.surplus)).abort()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._stop_counting()
        self._unsent.clear()
        self._writable.set()
        if self.interrupt:
            self.interrupt()

    @property
    def closed(self) -> bool:
        return self.transport is None

    @property
    def needs_drain(self) -> bool:
        return bool(self._unsent) or self.writing_paused

    def write(self, data: bytes) -> None:
        if self.transport is None or self.transport.is_closing():
            return
        if self._tls and (self._unsent or len(data) > _PIECE_BYTES):
            self._unsent += [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]
        else:
            self.transport.write(data)

    async def drain(self) -> None:
        while True:
            if self.writing_paused and self.transport is not None:
                self._writable.clear()
                await self._writable.wait()
            if self.transport is None or self.transport.is_closing():
                raise ConnectionResetError
            if not self._unsent:
                return
            self.transport.write(self._unsent.popleft())

    def data_received(self, data: bytes) -> None:
        if self._is_websocket or not self._body.is_eof():
            self._parse(data)
        elif self._head_bytes or len(data) > _SHORT_HEAD_BYTES:
            self._parse_long_head(data)
        elif not self._parse(data):
            self._head_bytes, self._head_lines = len(data), data.count(b"\n")

    def _parse_long_head(self, data: bytes) -> None:
        # The parser is given no more than a head may have, so the limit is the same however the bytes come.
        room = MAX_HEAD_BYTES - self._head_bytes
        head = data[:room]
        self._head_bytes += len(head)
        end = head.find(b"\r\n\r\n")
        self._head_lines += head.count(b"\n", 0, len(head) if end < 0 else end)
        if self._head_lines > _MANY_LINES and not self._listener.allow_many_headers(self):
            self._refuse(limits.overloaded(f"too many requests with over {_MANY_LINES} headers"))
        elif not self._parse(head) and self._head_bytes == MAX_HEAD_BYTES:
            self._refuse(_HEAD_TOO_LARGE if self._head_lines else _URL_TOO_LONG)
        elif len(data) > room:
            self.data_received(data[room:])

    def _parse(self, data: bytes) -> bool:
        """Whether that completed a head."""
        # The one private part of aiohttp that is used: nothing else shows a request before its turn comes.
        queue = self._messages
        waiting = len(queue)
        super().data_received(data)
        if len(queue) == waiting:
            return False
        self._body, self._head_bytes, self._head_lines = queue[-1][1], 0, 0
        return True

    def _refuse(self, failure: Failure) -> None:
        self.send_last(failure)
        self.force_close()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._writable.set()
        self._stalled_s = 0.0

    def set_parser(self, parser: Any, data_received_cb: Callable[[], None] | None = None) -> None:
        self._is_websocket = True
        super().set_parser(cast(Any, _HandshakeLimiter(self, parser)), data_received_cb)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Answer what is not HTTP in our error format. aiohttp would log it, tokens and all."""
        if status != 400:
            log.error("a request failed", exc_info=exc)
            failure = replies.INTERNAL
        elif isinstance(exc, LineTooLong):
            failure = _HEAD_TOO_LARGE
        elif isinstance(exc, InvalidURLError):
            failure = Failure("bad_request", "the URL is malformed; percent-encode all but plain ASCII")
        else:
            reason = (message or "").partition("\n")[0].partition(":")[0][:100]
            failure = Failure("bad_request", f"the request is not well-formed HTTP/1.1: {reason}")
        return cast(web.StreamResponse, self.send_last(failure, request.method))

    def send_last(self, failure: Failure, method: str = "") -> Sent:
        """Answer what does not reach the router. The connection is to close after it."""
        reply = replies.error(failure)
        reply.headers += self._listener.cluster_header()
        self.write(reply.encode(method, keep_alive=False))
        return CLOSE

    def trust_as_peer(self) -> None:
        self.is_peer = True
        self._stop_counting()

    def abort(self) -> None:
        self._stop_counting()
        with suppress(AttributeError):  # In Python 3.11.2, from a TLS transport that was closed twice.
            self._socket.abort()

    def drop_if_stalled(self) -> None:
        unread = self._socket.get_write_buffer_size()
        self._stalled_s = self._stalled_s + SWEEP_S if 0 < self._unread_bytes <= unread else 0.0
        self._unread_bytes = unread
        if self._stalled_s >= limits.STALL_S:
            self.abort()

    def _stop_counting(self) -> None:
        self._listener.clients.pop(self, None)
        self._listener.surplus.pop(self, None)
        self._listener.with_many_headers.discard(self)


class _HandshakeLimiter:
    """Keeps an unauthenticated caller from making the node buffer a frame of the size that peers may send."""

    def __init__(self, connection: AiohttpConnection, parser: Any) -> None:
        self._connection = connection
        self._parser = parser
        self._bytes = 0
        self.feed_eof = parser.feed_eof

    def feed_data(self, data: bytes) -> Any:
        if not self._connection.is_peer:
            self._bytes += len(data)
            if self._bytes > _MAX_HANDSHAKE_BYTES:
                self._connection.abort()
                return True, b""
        return self._parser.feed_data(data)


class Listener(web.Server):
    """The node's port, and all the connections that came in on it."""

    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[Any]],
        max_clients: int,
        cluster_header: Callable[[], bytes] = lambda: b"",
    ) -> None:
        super().__init__(handler)
        self.cluster_header = cluster_header
        self.max_clients = max_clients
        self.clients: dict[AiohttpConnection, None] = {}
        self.surplus: dict[AiohttpConnection, None] = {}
        #: Those that have sent a head of many lines. aiohttp keeps a connection's last one.
        self.with_many_headers: set[AiohttpConnection] = set()

    def open(self, listening: socket.socket, tls: ssl.SSLContext | None) -> None:
        # With less waiting in the kernel, a slow reader's progress shows sooner.
        if _TCP_NOTSENT_LOWAT:
            with suppress(OSError):
                listening.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_KERNEL_BYTES)
        replies.set_date(time.time())
        self._port = Port(listening, tls, partial(AiohttpConnection, self), self._room_for_handshakes)
        self._sweeper = asyncio.create_task(self._sweep())

    def allow_many_headers(self, connection: AiohttpConnection) -> bool:
        if len(self.with_many_headers) < _MANY_HEADERS_CONNECTIONS:
            self.with_many_headers.add(connection)
        return connection in self.with_many_headers

    def interrupt_streams(self) -> None:
        for connection in self.clients:
            if connection.interrupt:
                connection.interrupt()

    async def close(self) -> None:
        self._sweeper.cancel()
        await self._port.close()
        for connection in self.connections:
            cast(AiohttpConnection, connection).abort()
        await self.shutdown(0.1)

    def _room_for_handshakes(self) -> int:
        return self.max_clients - len(self.clients) + _SURPLUS_HANDSHAKES

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_S)
            replies.set_date(time.time())
            for connection in [*self.clients, *self.surplus]:
                connection.drop_if_stalled()
