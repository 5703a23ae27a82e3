"""What a handler is given: one request, who sent it, and the node that serves it."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field
from typing import Any

from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError

from kvstore.node import Node
from kvstore.operations import Failure
from kvstore_api.config import Config
from kvstore_api.credentials import Credentials
from kvstore_api.http import connection, limits
from kvstore_api.http.connection import Connection
from kvstore_api.http.limits import WatchPlaces, WorkQueue
from kvstore_api.http.replies import Stream
from kvstore_api.http.turns import Turns
from kvstore_api.metrics import Metrics
from kvstore_api.tokens import ANYONE, Token

STOPPING = "this node is shutting down; use another"
_RIGHTS_CHANGED = "the token's rights have changed; ask again"


@dataclass
class Service:
    """What all requests share."""

    node: Node
    config: Config
    credentials: Credentials
    metrics: Metrics
    #: Why the node serves no client just now, if it does not.
    closed: str | None = "this node is starting; try again shortly"
    #: Set when a shutdown begins, a moment before `closed`.
    leaving: bool = False
    requests: int = 0
    queued_bytes: int = 0
    work: WorkQueue = field(init=False)
    read_pages: Turns = field(init=False)
    watch_pages: Turns = field(init=False)
    watch_places: WatchPlaces = field(init=False)

    def __post_init__(self) -> None:
        patience_s = min(2.0, self.config.request_timeout / 2)
        self.work = WorkQueue(limits.WORK, patience_s)
        self.read_pages = Turns(limits.READ_PAGES, patience_s)
        self.watch_pages = Turns(limits.WATCH_PAGES, None)
        self.watch_places = WatchPlaces(self.config.max_watches)

    @property
    def watches(self) -> int:
        return self.watch_places.used

    def cluster_id(self) -> str:
        """Empty until the node is in a cluster. One that it is only trying to join does not count."""
        return self.node.peers.cluster_id if self.node.membership.is_member else ""


class Exchange:
    """One request, and its shares of the node's budgets until it is answered."""

    #: The key in the path, for a route that has one.
    key: bytes
    query: dict[str, bytes]
    #: Whether the head of a stream has been sent, so that no other answer can be.
    streaming = False
    #: Whether `token` has been checked.
    admitted = False

    def __init__(self, service: Service, request: web.BaseRequest) -> None:
        self.service = service
        self.request = request
        self.connection: Connection = request.protocol  # type: ignore[assignment]
        self.token: Token = ANYONE
        #: Shares of the budgets, which the router gives back.
        self.held_work = 0
        self.held_bytes = 0

    async def take_work(self, extra: int = 0) -> None:
        """Wait for this request's turn. Call it once all is checked and read, just before asking the node."""
        amount, work = min(limits.WORK_PER_REQUEST + extra, limits.MOST_WORK_OF_ONE), self.service.work
        if work.try_take(amount):
            self.held_work += amount
            return
        await work.take(amount)
        self.held_work += amount
        if self.request.transport is None:
            raise ConnectionResetError("the client gave up waiting")

    def release_work(self) -> None:
        self.service.work.give_back(self.held_work)
        self.held_work = 0

    def hold_bytes(self, amount: int, refusable: bool = True) -> None:
        """Count `amount` as this request's memory from now on, or raise `overloaded`."""
        service = self.service
        others = service.queued_bytes - self.held_bytes
        amount = amount if amount > limits.SMALL_BYTES else 0
        if refusable and amount and others and others + amount > limits.MEMORY_BYTES:
            raise limits.overloaded("too many bytes queued")
        service.queued_bytes, self.held_bytes = others + amount, amount

    async def body(self, most: int, what: str, spare: int = 0) -> bytes:
        """The whole body. One that is cut off, stalls or has over `most + spare` bytes is a `Failure`."""
        request = self.request
        headers, content = request.headers, request.content
        if "Content-Encoding" in headers and headers["Content-Encoding"].lower() != "identity":
            raise Failure("bad_request", "Content-Encoding is not supported; send the body as it is")
        if "Content-Range" in headers:
            raise Failure("bad_request", f"Content-Range is not supported; send {what} whole")
        if content.is_eof() and content.total_bytes <= min(most, limits.SMALL_BYTES):
            return content.read_nowait()
        too_large = f"{what} has at most {most} bytes; send less"
        if (request.content_length or 0) > most + spare:
            raise Failure("too_large", too_large)
        # A refusal should come before the upload, but only bytes that have come may crowd others out.
        self.hold_bytes(request.content_length or 0)
        self.hold_bytes(0)
        expects = headers.get("Expect", "").lower() == "100-continue" and request.version == HttpVersion11
        if expects and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        loop = asyncio.get_running_loop()
        began = loop.time()
        try:
            while not content.at_eof():
                # A trickle must not hold its share for ever either.
                allowed_s = began + connection.STALL_S + len(body) / limits.SMALL_BYTES - loop.time()
                async with asyncio.timeout(min(connection.STALL_S, allowed_s)):
                    body += await content.readany()
                if len(body) > most + spare:
                    raise Failure("too_large", too_large)
                self.hold_bytes(len(body))
            if self.identify() != self.token:
                raise Failure("forbidden", _RIGHTS_CHANGED)
            return bytes(body)
        except (OSError, HttpProcessingError, web.RequestPayloadError) as error:
            how = "stalled" if isinstance(error, TimeoutError) else "was cut off or garbled"
            raise Failure("bad_request", f"the body {how} after {len(body)} bytes; send it again") from None
        finally:
            body.clear()  # The stream keeps its error, and so this frame, until the next collection.

    def drop_body(self) -> bool:
        """Free a body that nobody wants, which an idle connection would keep. False if more is to come."""
        content = self.request.content
        if content.exception() is None:
            content.read_nowait()
        return content.at_eof()

    def stream(self, headers: bytes) -> Stream:
        self.streaming = True
        return Stream(self.request, headers + self.connection.cluster_header() + self.hints())

    def hints(self) -> bytes:
        if not (self.admitted and (asked := self.request.headers.get("Kvstore-Route"))):
            return b""
        found = self.service.node.hints.headers(asked, self.token.prefixes)
        return "".join([f"{name}: {text}\r\n" for name, text in found if text.isprintable()]).encode()

    def identify(self) -> Token:
        tokens = self.service.credentials.tokens
        return tokens.identify(self.request.headers.get("Authorization", "")) if tokens else ANYONE


class Interruptible:
    """A block that ends with a `Failure` if the client leaves, the node stops or the token changes."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._scope = asyncio.timeout(None)
        self._why = "unavailable", STOPPING

    async def __aenter__(self) -> None:
        await self._scope.__aenter__()
        self._exchange.connection.interrupt = self._reconsider
        self._reconsider()

    async def __aexit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        self._exchange.connection.interrupt = None
        try:
            await self._scope.__aexit__(kind, *details)
        except TimeoutError:
            raise Failure(*self._why) from None

    def _reconsider(self) -> None:
        exchange = self._exchange
        if exchange.request.transport is not None and not exchange.service.leaving:
            try:
                if exchange.identify() == exchange.token:
                    return
                self._why = "forbidden", _RIGHTS_CHANGED
            except Failure as failure:
                self._why = failure.code, failure.message
        if not self._scope.expired():
            self._scope.reschedule(0)
