"""Accepting connections, and bounding those that are still in their TLS handshake.

The loop's own server does neither well. It shows a connection only after the handshake, so silent ones could
use up the node's files. And uvloop accepts one a turn, so on a busy node, whose turns are long, health checks
and peers would queue for seconds behind any crowd.
"""

from __future__ import annotations

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

log = logging.getLogger(__name__)

_ACCEPTS_PER_ITERATION = 16
_HANDSHAKE_S = 10.0
_RETRY_S = 0.5
#: TLS keeps two buffers for each connection, which grow to fit the largest read and never shrink. So in a
#: crowd each gets a small window, and before its handshake, whose last read may have a body in it.
_CROWD = 128
SMALL_WINDOW_BYTES = 16 << 10


@dataclass(eq=False)
class Port:
    """Accepts on one listening socket, and hands each connection to a protocol."""

    _listening: socket.socket
    _tls: ssl.SSLContext | None
    #: It is given a function that the protocol must call in `connection_made`.
    _make_protocol: Callable[[Callable[[], None]], asyncio.Protocol]
    #: How many handshakes may be under way. Past that, a new one ends the oldest.
    _room: Callable[[], int]
    _clients: Callable[[], int]

    def __post_init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._opening: dict[socket.socket, None] = {}
        self._retry: asyncio.TimerHandle | None = None
        self._listening.setblocking(False)
        self._watch()

    async def close(self) -> None:
        """Once this returns, every connection has either ended or reached its protocol."""
        if self._retry:
            self._retry.cancel()
        if self._listening.fileno() >= 0:
            self._loop.remove_reader(self._listening)
            self._listening.close()
        while self._opening:
            self._end_oldest()
        await asyncio.gather(*self._tasks)

    def _watch(self) -> None:
        self._loop.add_reader(self._listening, self._accept)

    def _accept(self) -> None:
        for _ in range(_ACCEPTS_PER_ITERATION):
            try:
                accepted, _ = self._listening.accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError as error:
                log.warning("cannot accept connections just now: %s", error.strerror)
                self._loop.remove_reader(self._listening)
                self._retry = self._loop.call_later(_RETRY_S, self._watch)
                return
            if self._tls and self._clients() + len(self._opening) >= _CROWD:
                with suppress(OSError):
                    accepted.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SMALL_WINDOW_BYTES)
            self._opening[accepted] = None
            task = self._loop.create_task(self._open(accepted))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            if len(self._opening) > self._room():
                self._end_oldest()

    async def _open(self, accepted: socket.socket) -> None:
        def opened() -> None:
            self._opening.pop(accepted, None)

        timeout_s = _HANDSHAKE_S if self._tls else None
        try:
            if self._tls and not await self._has_spoken(accepted):
                accepted.close()
                return
            with suppress(OSError):
                await self._loop.connect_accepted_socket(
                    lambda: self._make_protocol(opened),
                    accepted,
                    ssl=self._tls,
                    ssl_handshake_timeout=timeout_s,
                )
        finally:
            opened()

    async def _has_spoken(self, accepted: socket.socket) -> bool:
        """TLS takes a buffer of 256 KiB for each connection, so it gets none that is still silent."""
        readable = asyncio.Event()
        self._loop.add_reader(accepted.fileno(), readable.set)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(_HANDSHAKE_S):
                    await readable.wait()
        finally:
            self._loop.remove_reader(accepted.fileno())
        return readable.is_set()

    def _end_oldest(self) -> None:
        oldest = next(iter(self._opening))
        del self._opening[oldest]
        # The loop owns the descriptor, and closes it on seeing this. A second close could hit another file.
        with suppress(OSError):
            oldest.shutdown(socket.SHUT_RDWR)
