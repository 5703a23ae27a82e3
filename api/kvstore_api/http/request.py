"""What a parser hands to the router: a request, and the connection that its answer goes to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

#: Headers that a request may have only once. A second makes it malformed.
_Single = Literal[
    "Content-Length",
    "Content-Location",
    "Content-Range",
    "Content-Type",
    "ETag",
    "Host",
    "Max-Forwards",
    "Server",
    "Transfer-Encoding",
    "User-Agent",
]
#: A request keeps no other headers than these, so that a head of very many lines takes no memory.
HeaderName = Literal[
    _Single,
    "Authorization",
    "Connection",
    "Content-Encoding",
    "Expect",
    "Idempotency-Key",
    "If-Match",
    "If-None-Match",
    "Kvstore-After",
    "Kvstore-Cluster",
    "Kvstore-Route",
    "Kvstore-Target",
    "Last-Event-ID",
    "Origin",
    "Referer",
    "Sec-Fetch-Site",
    "Sec-WebSocket-Key",
    "Sec-WebSocket-Protocol",
    "Sec-WebSocket-Version",
    "Upgrade",
]
SINGLE_HEADERS = frozenset(get_args(_Single))
#: By their bytes in lower case.
HEADER_NAMES: dict[bytes, HeaderName] = {name.lower().encode(): name for name in get_args(HeaderName)}


class Connection(Protocol):
    """One client's connection. It carries one request at a time."""

    #: The address that it comes from, for the logs.
    client: str
    #: Whether it came when the node had all the clients that it takes.
    surplus: bool
    #: The last Host header that passed the origin check.
    known_host: str | None
    #: Set while a stream is being sent. The connection calls it once it has closed.
    interrupt: Callable[[], None] | None
    closed: bool
    #: Whether so much is unsent that the writer should wait.
    needs_drain: bool

    def write(self, data: bytes) -> None:
        """Never blocks. Does nothing once the connection has closed."""

    async def drain(self) -> None:
        """Wait until the client has read most of what was written. Raises `ConnectionError` if it left.

        After a cancellation, another call goes on where this one stopped.
        """

    def end_request(self, keep_alive: bool) -> None:
        """The answer is written. Take the next request in a later turn of the loop, or close.

        A close in the middle of a stream is how its client learns that it broke.
        """


class BodyReader(Protocol):
    """A body that is large, or still on its way."""

    async def read(self) -> bytes:
        """The next bytes, or none at the end. Raises `OSError` if the body is cut off or garbled."""

    def discard(self) -> bool:
        """Free what has come, which an idle connection would keep. False if more is to come."""


@dataclass(slots=True)
class Request:
    """Well-formed HTTP, and otherwise unchecked."""

    connection: Connection
    method: str
    #: The path and query, still percent-encoded.
    target: str
    #: The first value of each.
    headers: dict[HeaderName, str]
    #: False for HTTP/1.0.
    http11: bool
    #: Whether the connection will take another request. The router may turn it off.
    keep_alive: bool
    #: Only what comes through a reader counts toward the memory budget, so bytes are for a small body.
    body: bytes | BodyReader
    #: The further values of the headers that are repeated, each after a comma.
    repeats: dict[HeaderName, bytearray] | None = None

    def listed(self, name: HeaderName) -> str:
        """All values of a header that it has, with commas between them."""
        further = self.repeats.get(name, b"") if self.repeats else b""
        return self.headers[name] + further.decode("utf-8", "surrogateescape")
