"""The real `Network`: one link for each address and lane, dialed on demand and closed when idle.

A link lives for one connection. A frame leaves its queue just before it is written, so whatever is
still queued when the link ends has certainly not arrived.
"""

from __future__ import annotations

import asyncio
import logging
import os
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from socket import AF_UNSPEC
from ssl import SSLContext

import aiohttp

from kvstore.host import Lane
from kvstore.peers import Peers
from kvstore_api import addresses
from kvstore_api.credentials import Credentials
from kvstore_api.link import handshake
from kvstore_api.link.handshake import Refused
from kvstore_api.link.resolver import Resolver

log = logging.getLogger(__name__)

_MAX_QUEUED_BYTES = {Lane.CONTROL: 16 << 20, Lane.DATA: 64 << 20}
_MAX_TOTAL_DATA_BYTES = 192 << 20
_SMALL_FRAME_BYTES = 16 << 10
# Counted in beats, not seconds, so that a pause of this process is not held against its peers.
_DEAD_AFTER_BEATS = 3
_IDLE_AFTER_BEATS = 60
_REDIAL_S = 0.05
_REDIAL_REFUSED_S = 1.0
_MAX_TROUBLES = 1024
_LOOKUP_S = 2.0
_MOST_ADDRESSES = 256


class _Link:
    """One connection to a peer, and the frames that wait for it."""

    def __init__(self, address: str, lane: Lane, secret: bytes) -> None:
        self.address = address
        self.secret = secret
        self.lane = lane
        #: Each frame, whom to tell if it is not sent, and the protocol that it needs.
        self.queue: deque[tuple[bytes, Callable[[], None], int]] = deque()
        self.queued_bytes = 0
        self.filled = asyncio.Event()
        #: Both are set once the handshake is done.
        self.protocol = 0
        self.socket: aiohttp.ClientWebSocketResponse | None = None
        self.silent_beats = 0
        self.idle_beats = 0
        self.task: asyncio.Task[None]
        #: The answer that opened the WebSocket, and its transport. aiohttp's socket shows neither.
        self.response: aiohttp.ClientResponse | None = None
        self.transport: asyncio.Transport | None = None

    @property
    def open(self) -> bool:
        return self.socket is not None

    def write_at_once(self, frame: bytes) -> bool:
        """Write a small frame on an idle link, which takes no waiting, without waking the link's task."""
        if self.socket is None or self.queue or len(frame) > _SMALL_FRAME_BYTES:
            return False
        transport = self.transport
        if transport is None or transport.is_closing() or transport.get_write_buffer_size():
            return False
        self.idle_beats = 0
        with suppress(StopIteration, ConnectionError):
            self.socket.send_bytes(frame).send(None)
        return True

    def abort(self) -> None:
        # A polite close waits for the peer to read what is buffered, and aiohttp offers no other.
        if self.transport:
            self.transport.abort()
        if self.response:
            self.response.close()


#: The link that the present task dials.
_dialing: ContextVar[_Link] = ContextVar("dialing")


class Links:
    """Dials, feeds, watches and ends this node's links."""

    #: Set this before the first frame is sent.
    peers: Peers

    def __init__(
        self, credentials: Credentials, fail: Callable[[BaseException], None], memory_share: float = 1.0
    ) -> None:
        self._most_bytes = int(_MAX_TOTAL_DATA_BYTES * memory_share)
        self._resolver = Resolver()
        #: For each name that stands for several addresses, those.
        self._shared: dict[str, list[str]] = {}
        self._looked_up: set[str] = set()
        self.sent_bytes = 0
        self.dropped_frames = 0
        self.queued_bytes = 0
        self._credentials = credentials
        self._fail = fail
        self._loop = asyncio.get_running_loop()
        self._links: dict[tuple[str, Lane], _Link] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        #: For an address whose last link failed: why, and when it may be dialed again.
        self._troubles: dict[str, tuple[str, float]] = {}
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=0, ttl_dns_cache=1, force_close=True, resolver=self._resolver
            ),
            cookie_jar=aiohttp.DummyCookieJar(),
            middlewares=[_see_answer],
        )
        self._timer = self._loop.call_later(handshake.BEAT_S, self._check_links)

    def __len__(self) -> int:
        return sum(link.open for link in self._links.values())

    def send(self, address: str, lane: Lane, frame: bytes, unsent: Callable[[], None], protocol: int) -> None:
        link = self._links.get((address, lane))
        if link is None:
            if self._timer.cancelled():
                return
            link = self._links[address, lane] = _Link(address, lane, self._credentials.secrets[0])
            link.task = self._loop.create_task(self._run(link))
            self._tasks.add(link.task)
            link.task.add_done_callback(self._finished)
        size = len(frame)
        if protocol <= link.protocol and link.write_at_once(frame):
            self.sent_bytes += size
            return
        if link.queued_bytes + size > _MAX_QUEUED_BYTES[lane] or (
            lane is Lane.DATA and self.queued_bytes + size > self._most_bytes
        ):
            self.dropped_frames += 1
            self._loop.call_soon(unsent)
            return
        link.queue.append((frame, unsent, protocol))
        link.queued_bytes += size
        self.queued_bytes += size
        link.filled.set()

    async def addresses_of(self, address: str) -> list[str]:
        host, port = addresses.split(address)
        if addresses.is_ip(host):
            return [address]
        self._looked_up.add(address)
        try:
            async with asyncio.timeout(_LOOKUP_S):
                found = await self._resolver.resolve(host, port, AF_UNSPEC)
        except TimeoutError:  # A name server that is slow says nothing of the name.
            return self._shared.get(address, [address])
        except (OSError, UnicodeError):
            return []
        ips = addresses.of_one_family(each["host"] for each in found)
        # A link to a name stays with its first address, and this node's own would never break.
        if len(ips) > 1 or (ips and addresses.join(ips[0], port) == self.peers.me.address):
            self._shared[address] = [addresses.join(ip, port) for ip in ips[:_MOST_ADDRESSES]]
        else:
            self._shared.pop(address, None)
        return self._shared.get(address, [address])

    async def close(self) -> None:
        self._timer.cancel()
        for link in list(self._links.values()):
            self._end(link)
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._session.close()

    async def _run(self, link: _Link) -> None:
        if trouble := self._troubles.get(link.address):
            await asyncio.sleep(trouble[1] - self._loop.time())
        tls = self._credentials.dialing_tls
        _dialing.set(link)
        try:
            async with asyncio.timeout(handshake.HANDSHAKE_S):
                addresses.split(link.address)  # Nothing but a host and a port may get into the URL.
                url = f"{'wss' if tls else 'ws'}://{link.address}{handshake.PATH}"
                socket = await self._dial(url, link.address, tls)
                link.protocol = await handshake.introduce(socket, self.peers, link.secret)
            link.socket = socket
            if self._troubles.pop(link.address, None):
                log.info("reached %s", link.address)
            await self._carry(link, socket)
        except (Refused, ValueError, aiohttp.ClientSSLError, aiohttp.ClientResponseError) as error:
            self._broke(link, _explain(error), _REDIAL_REFUSED_S)
        except (OSError, aiohttp.ClientError) as error:
            self._broke(link, _explain(error), _REDIAL_S)
        finally:
            link.abort()

    async def _dial(self, url: str, address: str, tls: SSLContext | None) -> aiohttp.ClientWebSocketResponse:
        """A certificate may name the address, or the name that the nodes share.

        That name may not stand for a new node yet, nor for more than one. If a node then got no answers,
        `init` would take the others to be down.
        """
        try:
            return await self._session.ws_connect(url, ssl=tls or True, max_msg_size=4096)
        except aiohttp.ClientConnectorCertificateError:
            names = [name for name, own in self._shared.items() if address in own] or list(self._shared)
            if len(self._looked_up) == 1:
                names = list(self._looked_up)
            if not (tls and names):
                raise
            name = addresses.split(names[0])[0]
            return await self._session.ws_connect(url, ssl=tls, max_msg_size=4096, server_hostname=name)

    async def _carry(self, link: _Link, socket: aiohttp.ClientWebSocketResponse) -> None:
        listener = self._loop.create_task(self._hear_beats(link, socket))
        try:
            while True:
                await link.filled.wait()
                link.idle_beats = 0
                while link.queue:
                    frame, unsent, protocol = link.queue.popleft()
                    link.queued_bytes -= len(frame)
                    self.queued_bytes -= len(frame)
                    if protocol > link.protocol:
                        self._loop.call_soon(unsent)
                        continue
                    self.sent_bytes += len(frame)
                    await socket.send_bytes(frame)
                link.filled.clear()
        finally:
            listener.cancel()

    async def _hear_beats(self, link: _Link, socket: aiohttp.ClientWebSocketResponse) -> None:
        while (await socket.receive()).type is aiohttp.WSMsgType.BINARY:
            link.silent_beats = 0
        self._broke(link, "it closed the connection", 0)

    def _check_links(self) -> None:
        self._timer = self._loop.call_later(handshake.BEAT_S, self._check_links)
        for link in [link for link in self._links.values() if link.open]:
            link.silent_beats += 1
            link.idle_beats += 1
            if link.silent_beats > _DEAD_AFTER_BEATS:
                self._broke(link, "it has gone silent", 0)
            elif link.secret not in self._credentials.secrets:
                self._broke(link, "its secret has been withdrawn", 0)
            elif link.protocol < self.peers.level:
                self._broke(link, handshake.too_old(link.protocol, self.peers), 0)
            elif link.idle_beats > _IDLE_AFTER_BEATS and not link.filled.is_set():
                self._end(link)

    def _broke(self, link: _Link, reason: str, redial_s: float) -> None:
        address = link.address
        if self._links.get((address, link.lane)) is not link:
            return
        known = self._troubles.pop(address, None)
        if known is None or (known[0] != reason and redial_s == _REDIAL_REFUSED_S):
            log.warning("no link to %s: %s", address, reason)
        if len(self._troubles) >= _MAX_TROUBLES:
            del self._troubles[next(iter(self._troubles))]
        self._troubles[address] = reason, self._loop.time() + redial_s
        # `link_broke` puts every call to the address in doubt, so first clear those that never left.
        for lane in Lane:
            other = self._links.get((address, lane))
            if other is not None and (other is link or not other.open):
                self._end(other)
        self._loop.call_soon(self.peers.link_broke, address)

    def _end(self, link: _Link) -> None:
        del self._links[link.address, link.lane]
        link.task.cancel()
        self.queued_bytes -= link.queued_bytes
        while link.queue:
            self._loop.call_soon(link.queue.popleft()[1])

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)


async def _see_answer(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    link = _dialing.get()
    link.response = response = await send(request)
    link.transport = response.connection.transport if response.connection else None
    if 300 <= response.status < 400:
        raise Refused("it answers with a redirect; is that a kvstore node?")
    return response


def _explain(error: Exception) -> str:
    match error:
        case aiohttp.ClientConnectorCertificateError():
            return f"its certificate is not trusted ({error.certificate_error}); check it and --tls-ca"
        case aiohttp.ClientSSLError():
            return "the TLS handshake failed; either every node has --tls-cert or none"
        case aiohttp.ClientResponseError():
            return f"it answers with status {error.status}; is that a kvstore node?"
        case aiohttp.ClientConnectorError():
            cause = error.os_error
            return os.strerror(cause.errno) if cause.errno and cause.errno > 0 else str(cause)
        case aiohttp.ClientConnectionResetError():
            return "it closed the connection"
        case aiohttp.ServerDisconnectedError():
            return "it hung up; either every node has --tls-cert or none"
        case TimeoutError():
            return "no answer in time"
    return str(error)
