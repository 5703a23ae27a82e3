"""The listening end of links: admits a peer, then hands its frames to the node."""

from __future__ import annotations

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress

from aiohttp import WSMsgType, web

from kvstore.operations import Failure
from kvstore.peers import MAX_FRAME_BYTES, MalformedFrame, Peer, Peers
from kvstore_api.credentials import Credentials
from kvstore_api.http.connection import CLOSE, AiohttpConnection, Sent
from kvstore_api.link import handshake

log = logging.getLogger(__name__)

_GONE_AFTER_MS = 10_000
_WARN_EVERY_S = 10.0


class PeerEndpoint:
    """Serves the links that other nodes have dialed."""

    def __init__(self, peers: Peers, credentials: Credentials, fail: Callable[[BaseException], None]) -> None:
        self.received_bytes = 0
        self.refusals = 0
        self._peers = peers
        self._credentials = credentials
        self._fail = fail
        self._quiet_until = 0.0

    async def accept(self, request: web.BaseRequest, connection: AiohttpConnection) -> Sent:
        """Serve one link until it ends."""
        if "Origin" in request.headers or "Sec-WebSocket-Protocol" in request.headers:  # Nodes send neither.
            message = "a web page may not open a peer link"
            return connection.send_last(Failure("forbidden", message), request.method)
        link = web.WebSocketResponse(compress=False, max_msg_size=MAX_FRAME_BYTES)
        if request.method != "GET" or not link.can_prepare(request):
            message = "this path is for WebSockets between nodes; see /openapi.json"
            return connection.send_last(Failure("bad_request", message), request.method)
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
        connection.force_close()
        return CLOSE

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
        self, link: web.WebSocketResponse, connection: AiohttpConnection, secret: bytes
    ) -> None:
        with suppress(ConnectionError):
            while secret in self._credentials.secrets:
                await asyncio.sleep(handshake.BEAT_S)
                await link.send_bytes(b"")
        connection.abort()
