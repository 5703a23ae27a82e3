"""One connection: its requests, one at a time, and bounds on what it may hold and how long it may stall.

Under TLS a large body goes out in pieces, as the client reads. The transport would take all of it at once
and report nothing as unsent, so that a client which does not read would be neither counted nor noticed.
"""

from __future__ import annotations

import asyncio
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from typing import Protocol, cast

from kvstore.operations import Failure
from kvstore_api.http import limits, replies
from kvstore_api.http.parsing import MAX_HEAD_BYTES, RequestParser
from kvstore_api.http.port import SMALL_WINDOW_BYTES
from kvstore_api.http.request import Request

#: How long a connection may go without a whole request head.
IDLE_S = 75.0
_SURPLUS_IDLE_S = 3.0
#: Closing on a body that is still coming would reset the connection, and the client might miss the answer.
_LINGER_S = 10.0
#: With more than this waiting to be parsed, the socket is not read.
_WAITING_BYTES = MAX_HEAD_BYTES
_MAX_HANDSHAKE_BYTES = 4096
#: These wait behind the 64 KiB that TLS has handed to TCP, and no longer counts.
_UNSENT_TLS_BYTES = 4 << 10
#: One TLS record. A connection's buffers grow to fit the largest write, and never shrink.
_PIECE_BYTES = 16 << 10
_PEERS_WINDOW_BYTES = 4 << 20


class _State(Enum):
    #: For a request's head.
    WAITING = 0
    ANSWERING = 1
    #: For the end of a body that is not wanted, before it closes.
    LINGERING = 2
    #: Its bytes go to the protocol of peers' links.
    HANDED_OVER = 3
    CLOSING = 4


_WAITING, _ANSWERING = _State.WAITING, _State.ANSWERING  # An enum's members are slow to look up.


class Owner(Protocol):
    """The listener, as each of its connections sees it."""

    serve: Callable[[Request], None]
    cluster_header: Callable[[], bytes]

    def count(self, connection: SocketConnection) -> bool:
        """Says whether it is a surplus one."""

    def stop_counting(self, connection: SocketConnection) -> None: ...

    def forget(self, connection: SocketConnection) -> None: ...


class SocketConnection(asyncio.Protocol):
    """From a client or a peer. To the router it is a `request.Connection`, and a `BodyReader`."""

    def __init__(self, owner: Owner, opened: Callable[[], None]) -> None:
        self.surplus = self.closed = self.needs_drain = self.is_peer = False
        self.known_host: str | None = None
        self.interrupt: Callable[[], None] | None = None
        self._owner = owner
        self._opened = opened
        self._loop = asyncio.get_running_loop()
        self._parser = RequestParser()
        self._state = _WAITING
        self._link: asyncio.Protocol | None = None
        self._reading_paused = self._writing_paused = self._garbled = False
        self._unread_bytes = self._handshake_bytes = 0
        #: The pieces that are left for `drain` to write.
        self._unsent: deque[bytes] = deque()
        self._readable, self._writable = asyncio.Event(), asyncio.Event()
        self._most_idle_s = IDLE_S
        self._idle_s = self._stalled_s = 0.0

    # What the event loop calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._opened()
        self._transport = cast(asyncio.Transport, transport)
        self.client = str((transport.get_extra_info("peername") or [""])[0])
        self._tls = transport.get_extra_info("sslcontext") is not None
        if self._tls:
            self._transport.set_write_buffer_limits(_UNSENT_TLS_BYTES)
        if raw := transport.get_extra_info("socket"):
            with suppress(OSError):
                raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if self._owner.count(self):
            self.surplus, self._most_idle_s = True, _SURPLUS_IDLE_S

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed, self._state = True, _State.CLOSING
        self._owner.forget(self)
        self._parser.close()
        self._unsent.clear()
        self._readable.set()
        self._writable.set()
        if self._link:
            self._link.connection_lost(exc)
        if self.interrupt:
            self.interrupt()

    def data_received(self, data: bytes) -> None:
        if self._link:
            self._pass_on(self._link, data)
            return
        self._parser.buffer += data
        if self._state is _WAITING:
            self._take_request()
        elif self._state is _ANSWERING:
            self._readable.set()
        elif self._state is _State.CLOSING:
            self._parser.buffer.clear()
        elif self.discard() or self._garbled:
            self.close()
        if len(self._parser.buffer) > _WAITING_BYTES and not (self._reading_paused or self.closed):
            self._reading_paused = True
            self._transport.pause_reading()

    def pause_writing(self) -> None:
        self._writing_paused = self.needs_drain = True
        if self._link:
            self._link.pause_writing()

    def resume_writing(self) -> None:
        self._writing_paused, self.needs_drain, self._stalled_s = False, bool(self._unsent), 0.0
        self._writable.set()
        if self._link:
            self._link.resume_writing()

    # What the router calls.

    def write(self, data: bytes) -> None:
        if self.closed or self._transport.is_closing():
            return
        if self._tls and (self._unsent or len(data) > _PIECE_BYTES):
            self._unsent += [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]
            self.needs_drain = True
        else:
            self._transport.write(data)

    async def drain(self) -> None:
        while True:
            if self._writing_paused and not self.closed:
                self._writable.clear()
                await self._writable.wait()
            if self.closed or self._transport.is_closing():
                raise ConnectionResetError
            if not self._unsent:
                self.needs_drain = self._writing_paused
                return
            self._transport.write(self._unsent.popleft())

    def end_request(self, keep_alive: bool) -> None:
        if self.closed:
            return
        self._idle_s = 0.0
        if not self._parser.in_body or self.discard():
            if not keep_alive:
                self.close()
            elif self._parser.buffer:
                self._loop.call_soon(self._take_pipelined)
            else:
                self._state = _WAITING
        elif self._garbled:
            self.close()
        else:
            self._state, self._most_idle_s = _State.LINGERING, _LINGER_S

    async def read(self) -> bytes:
        while not (data := self._take_body()) and self._parser.in_body:
            if self.closed:
                raise ConnectionResetError
            self._readable.clear()
            await self._readable.wait()
        return data

    def discard(self) -> bool:
        with suppress(OSError):
            self._take_body()
        return not self._parser.in_body

    # What the listener and the peers' endpoint call.

    def hand_over(self, link: asyncio.Protocol, head: bytes) -> None:
        """Have another protocol serve the present request, given as `head`, and all that follows."""
        self._state, self._link = _State.HANDED_OVER, link
        link.connection_made(self._transport)
        link.data_received(head)
        self._pass_on(link, bytes(self._parser.buffer))
        self._parser.close()

    def trust_as_peer(self) -> None:
        self.is_peer = True
        if raw := self._transport.get_extra_info("socket"):
            with suppress(OSError):  # Linux reports twice what was set.
                if raw.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) <= 2 * SMALL_WINDOW_BYTES:
                    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _PEERS_WINDOW_BYTES)
        self._owner.stop_counting(self)

    def refuse(self, failure: Failure, method: str = "") -> None:
        """Answer what does not reach the router, and close."""
        reply = replies.error(failure)
        reply.headers += self._owner.cluster_header()
        self.write(reply.encode(method, keep_alive=False))
        self.close()

    def close(self) -> None:
        """What has been written still goes out."""
        if not self.closed:
            self.closed, self._state = True, _State.CLOSING
            self._transport.close()

    def abort(self) -> None:
        self.closed, self._state = True, _State.CLOSING
        self._owner.stop_counting(self)
        with suppress(AttributeError):  # In Python 3.11.2, from a TLS transport that was closed twice.
            self._transport.abort()

    def drop_if_stalled(self, passed_s: float) -> None:
        unread = self._transport.get_write_buffer_size()
        self._stalled_s = self._stalled_s + passed_s if 0 < self._unread_bytes <= unread else 0.0
        self._unread_bytes = unread
        if self._stalled_s >= limits.STALL_S:
            self.abort()
        elif self._state in (_WAITING, _State.LINGERING):
            if self._idle_s >= self._most_idle_s:
                self.close()
            self._idle_s += passed_s

    def _take_request(self) -> None:
        try:
            request = self._parser.next_request(self, self)
        except Failure as failure:
            self.refuse(failure)
            return
        if request:
            self._state = _ANSWERING
            self._owner.serve(request)

    def _take_pipelined(self) -> None:
        if not self.closed:
            self._state = _WAITING
            self._take_request()
            self._read_on()

    def _take_body(self) -> bytes:
        if self._garbled:
            raise OSError("the body is garbled")
        try:
            return self._parser.take_body()
        except OSError:
            self._garbled = True
            raise
        finally:
            self._read_on()

    def _read_on(self) -> None:
        if self._reading_paused and len(self._parser.buffer) <= _WAITING_BYTES and not self.closed:
            self._reading_paused = False
            self._transport.resume_reading()

    def _pass_on(self, link: asyncio.Protocol, data: bytes) -> None:
        """A caller that has proved nothing must not make the node buffer a frame as large as a peer's."""
        if not self.is_peer:
            self._handshake_bytes += len(data)
            if self._handshake_bytes > _MAX_HANDSHAKE_BYTES:
                self.abort()
                return
        link.data_received(data)
