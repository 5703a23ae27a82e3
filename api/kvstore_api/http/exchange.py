"""What a handler is given: one request, who sent it, and the node that serves it."""

from __future__ import annotations

import asyncio
import hashlib
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

from kvstore.node import Node
from kvstore.operations import Failure
from kvstore_api.config import Config
from kvstore_api.credentials import Credentials
from kvstore_api.http import limits
from kvstore_api.http.accounts import Account, Accounts
from kvstore_api.http.limits import WatchSlots, WorkQueue
from kvstore_api.http.page_slots import PageSlots
from kvstore_api.http.replies import Reply, Stream
from kvstore_api.http.request import BodyReader, Request
from kvstore_api.metrics import Metrics
from kvstore_api.tokens import ANYONE, KEPT_MARK, Token, secret_in

T = TypeVar("T")
#: What a step of a handler returns: the answer; a coroutine, which gets a task; or None, if the step has left
#: a callback from `Exchange.resumed_by` with the node.
Answer: TypeAlias = "Reply | Stream | Coroutine[Any, Any, Answer] | None"

STOPPING = "this node is shutting down; use another"
#: The statuses that tell what a read has found.
_OF_A_READ = (200, 201, 304, 404, 412)
_RIGHTS_CHANGED = "the token's rights have changed; ask again"


@dataclass
class Service:
    """What all requests share."""

    node: Node
    config: Config
    credentials: Credentials
    metrics: Metrics
    #: Seconds, to time requests for the metrics. A real loop's own clock may count only milliseconds.
    timer: Callable[[], float]
    secret_bytes: Callable[[int], bytes]
    #: Why the node serves no client just now, if it does not.
    closed: str | None = "this node is starting; try again shortly"
    #: Set when a shutdown begins, a moment before `closed`.
    leaving: bool = False
    requests: int = 0
    queued_bytes: int = 0
    #: Of the budget for memory, which a container's limit may leave.
    memory_share: float = 1.0
    _cluster_header: bytes = b""
    accounts: Accounts = field(default_factory=Accounts)
    #: Of the cluster's tokens, those that have been used since the settings last changed.
    _kept: dict[bytes, Token] = field(default_factory=dict)
    work: WorkQueue = field(init=False)
    read_pages: PageSlots = field(init=False)
    watch_pages: PageSlots = field(init=False)
    watch_slots: WatchSlots = field(init=False)
    watch_turns: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(limits.WATCH_PAGES))

    def __post_init__(self) -> None:
        max_wait_s = min(2.0, self.config.request_timeout / 2)
        self.work = WorkQueue(limits.WORK, max_wait_s)
        self.read_pages = PageSlots(limits.READ_PAGES, max_wait_s)
        self.watch_pages = PageSlots(limits.WATCH_PAGES, None)
        self.watch_slots = WatchSlots(self.config.max_watches)
        self.node.contents.settings.on_change.append(self._kept.clear)

    def token_of(self, authorization: str) -> Token:
        if not (tokens := self.credentials.tokens):
            return ANYONE
        digest = hashlib.sha256(
            (secret := secret_in(authorization)).encode(errors="surrogateescape")
        ).digest()
        if (token := tokens.find(digest) or self._kept.get(digest)) is None:
            if kept := self.node.contents.settings.tokens.get(digest):
                token = self._kept[digest] = Token.of(kept)
            elif secret.startswith(KEPT_MARK) and self.node.configuring.may_be_behind:
                raise Failure("unavailable", "this node has just started, and may not know that token yet")
            else:
                raise Failure(
                    "unauthenticated", "this node does not know that token; check it or get a new one"
                )
        if token.expires_us and token.expires_us <= self.node.host.wall_us():
            raise Failure("unauthenticated", f"token {token.name!r} has expired; get a new one")
        return token

    def cluster_id(self) -> str:
        """Empty until the node is in a cluster. One that it is only trying to join does not count."""
        return self.node.peers.cluster_id if self.node.membership.is_member else ""

    def cluster_header(self) -> bytes:
        # A running node never changes its cluster.
        if not self._cluster_header and (cluster_id := self.cluster_id()):
            self._cluster_header = b"Kvstore-Cluster: %b\r\n" % cluster_id.encode()
        return self._cluster_header


def _work_of(extra: int) -> int:
    amount = limits.WORK_PER_REQUEST + extra
    return amount if amount < limits.MOST_WORK_OF_ONE else limits.MOST_WORK_OF_ONE


class Exchange:
    """One request, and its shares of the node's budgets until it is answered."""

    #: The key in the path, for a route that has one.
    key = b""
    account: Account
    query: dict[str, bytes]
    #: Its label in metrics.
    route_name = "other"
    bypasses_limits = False
    #: Whether the head of a stream has been sent, so that no other answer can be.
    streaming = False
    #: Whether `token` has been checked.
    admitted = False
    #: The version of a read of the past.
    read_at: int | None = None
    #: Whether the answer says what a write must follow, to come after this one.
    writes = False
    #: What the audit log says of it, besides who asked and the answer. None if it is not for that log.
    audited: dict[str, Any] | None = None
    #: Where its time has gone, apart from the cluster.
    receiving_s = queued_s = 0.0

    def __init__(self, service: Service, request: Request, run: Callable[..., None]) -> None:
        self.service = service
        self.request = request
        self.connection = request.connection
        self.began = service.timer()
        self.token: Token = ANYONE
        self.account = service.accounts[""]
        #: Shares of the budgets, which the router gives back.
        self.reserved_work = 0
        self.reserved_bytes = 0
        self._run = run

    def resumed_by(self, step: Callable[[Exchange, T], Answer]) -> Callable[[T | Failure], None]:
        """A callback for the node's result, with which `step` goes on. A `Failure` is the answer instead."""
        return partial(self._run, self, step)

    def with_work(self, step: Callable[[T], Answer], argument: T, extra: int = 0) -> Answer:
        """Call `step` after `take_work`: at once, if there is no need to wait."""
        if not self.service.work.try_take(amount := _work_of(extra), self.account):
            return self._after_work(step, argument, extra)
        self.reserved_work += amount
        return step(argument)

    async def _after_work(self, step: Callable[[T], Answer], argument: T, extra: int) -> Answer:
        await self.take_work(extra)
        return step(argument)

    def with_body(self, step: Callable[[bytes], Answer], most: int, what: str) -> Answer:
        """Call `step` with the `body`: at once, if that has come."""
        if (body := self._whole_body(most, what, 0)) is None:
            return self._after_body(step, most, what)
        return step(body)

    async def _after_body(self, step: Callable[[bytes], Answer], most: int, what: str) -> Answer:
        return step(await self.body(most, what))

    async def take_work(self, extra: int = 0) -> None:
        """Wait for room in the work budget. Call it once all is checked, just before asking the node."""
        amount, work = _work_of(extra), self.service.work
        if work.try_take(amount, self.account):
            self.reserved_work += amount
            return
        asked_at = self.service.timer()
        try:
            await work.take(amount, self.account)
        finally:
            self.queued_s += self.service.timer() - asked_at
        self.reserved_work += amount
        if self.connection.closed:
            raise ConnectionResetError("the client gave up waiting")

    def release_work(self) -> None:
        self.service.work.release(self.reserved_work, self.account)
        self.reserved_work = 0

    def reserve_bytes(self, amount: int, refusable: bool = True) -> None:
        """Count `amount` as this request's memory from now on, or raise `overloaded`."""
        service = self.service
        others = service.queued_bytes - self.reserved_bytes
        amount = amount if amount > limits.SMALL_BYTES else 0
        own = self.account.queued_bytes - self.reserved_bytes + amount
        over = others + amount - (most := limits.MEMORY_BYTES * service.memory_share)
        if refusable and amount and others and over > 0:
            # A reserve is for tokens that have little of it, as it is for watches.
            is_modest = self.account.name and own + over <= most / 4
            if not is_modest:
                raise limits.overloaded("too many bytes queued")
        service.queued_bytes, self.reserved_bytes, self.account.queued_bytes = others + amount, amount, own

    def _whole_body(self, most: int, what: str, spare: int) -> bytes | None:
        """None if it has to be read."""
        headers, source = self.request.headers, self.request.body
        if "Content-Encoding" in headers and headers["Content-Encoding"].lower() != "identity":
            raise Failure("bad_request", "Content-Encoding is not supported; send the body as it is")
        if "Content-Range" in headers:
            raise Failure("bad_request", f"Content-Range is not supported; send {what} whole")
        if not isinstance(source, bytes):
            return None
        if len(source) > most + spare:
            raise limits.too_large(what, most)
        self.account.received_bytes += len(source)
        return source

    async def body(self, most: int, what: str, spare: int = 0) -> bytes:
        """The whole body. One that is cut off, stalls or has over `most + spare` bytes is a `Failure`."""
        if (whole := self._whole_body(most, what, spare)) is not None:
            return whole
        headers, source = self.request.headers, cast(BodyReader, self.request.body)
        announced = int(headers.get("Content-Length", 0))
        if announced > most + spare:
            raise limits.too_large(what, most)
        # A refusal should come before the upload, but only bytes that have come may crowd others out.
        self.reserve_bytes(announced)
        self.reserve_bytes(0)
        if headers.get("Expect", "").lower() == "100-continue" and self.request.http11:
            self.connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        loop = asyncio.get_running_loop()
        began = loop.time()
        try:
            while True:
                # A trickle must not keep its share for ever either.
                allowed_s = began + limits.STALL_S + len(body) / limits.SMALL_BYTES - loop.time()
                async with asyncio.timeout(min(limits.STALL_S, allowed_s)):
                    received = len(body)
                    body += await source.read()
                if len(body) == received:
                    break
                if len(body) > most + spare:
                    raise limits.too_large(what, most)
                self.reserve_bytes(len(body))
            if self.identify() != self.token:
                raise Failure("forbidden", _RIGHTS_CHANGED)
            return bytes(body)
        except OSError as error:
            how = "stalled" if isinstance(error, TimeoutError) else "was cut off or garbled"
            raise Failure("bad_request", f"the body {how} after {len(body)} bytes; send it again") from None
        finally:
            self.receiving_s += loop.time() - began
            self.account.received_bytes += len(body)

    async def refuse_body(self, remedy: str) -> None:
        if (await self.body(limits.SMALL_BYTES, "this body")).strip() not in (b"", b"{}"):
            raise Failure("bad_request", f"this takes no body; {remedy}")

    def spend(self, operations: int) -> None:
        """Count a request of that many toward the token's rate. It has been let in as one."""
        if self.token.rate and operations > 1:
            self.account.spend(self.token.rate, self.service.timer(), operations - 1)

    def stream(self, headers: bytes) -> Stream:
        self.streaming = True
        return Stream(self.request, headers + self.common_headers(200), self.account)

    def common_headers(self, status: int) -> bytes:
        headers = self.service.cluster_header()
        if self.read_at is not None and status in _OF_A_READ:
            headers = b"Kvstore-At: %d\r\n%b" % (self.read_at, headers)
        if self.admitted and (asked := self.request.headers.get("Kvstore-Route")):
            headers += self._hints(asked)
        if self.writes and (version := self.service.node.database.latest_version):
            return b"%bKvstore-After: %d\r\n" % (headers, version)
        return headers

    def _hints(self, asked: str) -> bytes:
        found = self.service.node.hints.headers(asked, self.token.prefixes)
        return "".join([f"{name}: {text}\r\n" for name, text in found if text.isprintable()]).encode()

    def identify(self) -> Token:
        return self.service.token_of(self.request.headers.get("Authorization", ""))


class Interruptible:
    """A block that ends with a `Failure` if the client leaves, the node stops or the token changes."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._scope = asyncio.timeout(None)
        self._why = "unavailable", STOPPING
        self._expiry: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> None:
        await self._scope.__aenter__()
        self._exchange.connection.interrupt = self._interrupt_if_due
        self._interrupt_if_due()

    async def __aexit__(self, kind: type[BaseException] | None, *details: Any) -> None:
        self._exchange.connection.interrupt = None
        if self._expiry:
            self._expiry.cancel()
        try:
            await self._scope.__aexit__(kind, *details)
        except TimeoutError:
            raise Failure(*self._why) from None

    def _interrupt_if_due(self) -> None:
        exchange = self._exchange
        if not exchange.connection.closed and not exchange.service.leaving:
            try:
                if exchange.identify() == exchange.token:
                    return self._await_expiry()
                self._why = "forbidden", _RIGHTS_CHANGED
            except Failure as failure:
                self._why = failure.code, failure.message
        if not self._scope.expired():
            self._scope.reschedule(0)

    def _await_expiry(self) -> None:
        """It looks often, since the wall clock may be set meanwhile."""
        if expires_us := self._exchange.token.expires_us:
            host = self._exchange.service.node.host
            if self._expiry:
                self._expiry.cancel()
            self._expiry = host.later(
                min(4.0, (expires_us - host.wall_us()) / 1e6 + 0.01), self._interrupt_if_due
            )
