"""The node's port, and the bound on the connections that come in on it."""

from __future__ import annotations

import asyncio
import socket
import ssl
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from kvstore_api.http import replies
from kvstore_api.http.connection import SocketConnection
from kvstore_api.http.port import Port
from kvstore_api.http.request import Request

SWEEP_S = 1.0
# Past the limit there is still room for peers, health checks and refusals, each for a moment.
_SURPLUS_CONNECTIONS = 256
_SURPLUS_HANDSHAKES = 128
_UNSENT_KERNEL_BYTES = 256 << 10
#: A Python built against old headers, as conda-forge's is, lacks the name, though Linux has the option.
_TCP_NOTSENT_LOWAT = getattr(socket, "TCP_NOTSENT_LOWAT", 25 if sys.platform == "linux" else None)


class Listener:
    """Counts connections, and drops those that stall. A peer's stops counting once it has proved itself."""

    def __init__(
        self,
        serve: Callable[[Request], None],
        max_clients: int,
        cluster_header: Callable[[], bytes] = lambda: b"",
    ) -> None:
        self.serve = serve
        self.cluster_header = cluster_header
        self.max_clients = max_clients
        self.clients: dict[SocketConnection, None] = {}
        self.surplus: dict[SocketConnection, None] = {}
        self.connections: set[SocketConnection] = set()

    def open(self, listening: socket.socket, tls: ssl.SSLContext | None) -> None:
        # With less waiting in the kernel, a slow reader's progress shows sooner.
        if _TCP_NOTSENT_LOWAT:
            with suppress(OSError):
                listening.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_KERNEL_BYTES)
        replies.set_date(time.time())
        self._port = Port(
            listening, tls, partial(SocketConnection, self), self._room_for_handshakes, self.clients.__len__
        )
        self._sweeper = asyncio.create_task(self._sweep())

    async def close(self) -> None:
        self._sweeper.cancel()
        await self._port.close()
        for connection in list(self.connections):
            connection.abort()
        for _ in range(3):  # Under TLS it takes the loop two turns to tell them.
            await asyncio.sleep(0)

    def interrupt_streams(self) -> None:
        for connection in self.clients:
            if connection.interrupt:
                connection.interrupt()

    def count(self, connection: SocketConnection) -> bool:
        self.connections.add(connection)
        is_surplus = len(self.clients) >= self.max_clients
        (self.surplus if is_surplus else self.clients)[connection] = None
        if len(self.surplus) > _SURPLUS_CONNECTIONS:
            next(iter(self.surplus)).abort()
        return is_surplus

    def stop_counting(self, connection: SocketConnection) -> None:
        self.clients.pop(connection, None)
        self.surplus.pop(connection, None)

    def forget(self, connection: SocketConnection) -> None:
        self.stop_counting(connection)
        self.connections.discard(connection)

    def _room_for_handshakes(self) -> int:
        return self.max_clients - len(self.clients) + _SURPLUS_HANDSHAKES

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_S)
            replies.set_date(time.time())
            for connection in [*self.clients, *self.surplus]:
                connection.drop_if_stalled(SWEEP_S)
