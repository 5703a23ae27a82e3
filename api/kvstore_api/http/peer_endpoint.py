"""The listening end of links: admits a peer, then hands its frames to the node."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from aiohttp import WSMsgType, web

from kvstore.operations import Failure
from kvstore.peers import MAX_FRAME_BYTES, MalformedFrame, Peer, Peers
from kvstore_api.credentials import Credentials
from kvstore_api.http.connection import SocketConnection
from kvstore_api.http.parsing import head_with
from kvstore_api.http.request import HeaderName, Request
from kvstore_api.http.router import split_path
from kvstore_api.link import handshake

log = logging.getLogger(__name__)

_GONE_AFTER_MS = 10_000
_WARN_EVERY_S = 10.0
_OPENING: tuple[HeaderName, ...] = ("Connection", "Upgrade", "Sec-WebSocket-Key", "Sec-WebSocket-Version")
_ONLY_FOR_LINKS = Failure("bad_request", "this path is for WebSockets between nodes; see /openapi.json")


def opens_a_link(target: str) -> bool:
    return handshake.PATH in target and split_path(target.partition("?")[0])[0] == handshake.PATH


class PeerEndpoint:
    """Serves the links that other nodes have dialed."""

    def __init__(self, peers: Peers, credentials: Credentials, fail: Callable[[BaseException], None]) -> None:
        self.received_bytes = 0
        self.refusals = 0
        self._peers = peers
        self._credentials = credentials
        self._fail = fail
        self._quiet_until = 0.0
        self._server = web.Server(self._serve, access_log=cast(Any, None))

    async def close(self) -> None:
        """Call this once the connections have ended."""
        await self._server.shutdown(0.1)

    def accept(self, request: Request) -> None:
        connection = cast(SocketConnection, request.connection)
        if "Origin" in request.headers or "Sec-WebSocket-Protocol" in request.headers:  # Nodes send neither.
            connection.refuse(Failure("forbidden", "a web page may not open a peer link"), request.method)
        elif request.method != "GET":
            connection.refuse(_ONLY_FOR_LINKS, request.method)
        else:
            connection.hand_over(
                self._server(), head_with(f"GET {handshake.PATH} HTTP/1.1", request, _OPENING)
            )

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.transport and not request.transport.is_closing():
            connection = cast(SocketConnection, request.transport.get_protocol())
            await self._carry(request, connection)
            connection.close()
        return web.Response()  # aiohttp finds the connection closed, and drops this.

    async def _carry(self, request: web.BaseRequest, connection: SocketConnection) -> None:
        """Serve one link until it ends."""
        link = web.WebSocketResponse(compress=False, max_msg_size=MAX_FRAME_BYTES)
        if not link.can_prepare(request):
            connection.refuse(_ONLY_FOR_LINKS)
            return
        try:
            async with asyncio.timeout(handshake.HANDSHAKE_S):
                await link.prepare(request)
                sender, secret, protocol = await handshake.admit(
                    link, self._peers, self._credentials.secrets, connection.trust_as_peer
                )
            if hasattr(socket, "TCP_USER_TIMEOUT") and (raw := request.get_extra_info("socket")):
                # Heartbeats that nobody acknowledges then end the link of a machine that has vanished.
                raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _GONE_AFTER_MS)
            heartbeats = asyncio.create_task(self._send_heartbeats(link, connection, secret))
            try:
                await self._receive(link, sender, protocol)
            finally:
                heartbeats.cancel()
        except (handshake.Refused, MalformedFrame) as error:
            self.refusals += 1
            if (now := asyncio.get_running_loop().time()) >= self._quiet_until:
                self._quiet_until = now + _WARN_EVERY_S
                log.warning("closed a link from %s: %s", request.remote, error)
        except OSError:
            pass

    async def _receive(self, link: web.WebSocketResponse, sender: Peer, protocol: int) -> None:
        while (message := await link.receive()).type is WSMsgType.BINARY:
            if protocol < self._peers.level:
                raise handshake.Refused(handshake.too_old(protocol, self._peers))
            self.received_bytes += len(message.data)
            try:
                self._peers.receive(sender, message.data)
            except MalformedFrame:
                raise
            except Exception as error:  # A handler stopped halfway, so the node's state is in doubt.
                self._fail(error)
                return

    async def _send_heartbeats(
        self, link: web.WebSocketResponse, connection: SocketConnection, secret: bytes
    ) -> None:
        with suppress(ConnectionError):
            while secret in self._credentials.secrets:
                await asyncio.sleep(handshake.BEAT_S)
                await link.send_bytes(b"")
        connection.abort()
