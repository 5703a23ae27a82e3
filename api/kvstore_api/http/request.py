"""What a parser hands to the router: a request, and the connection that its answer goes to."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from multidict import MultiMapping


class Connection(Protocol):
    """One client's connection. It carries one request at a time."""

    #: Whether it came when the node had all the clients that it takes.
    surplus: bool
    #: The last Host header that passed the origin check.
    known_host: str | None
    #: Set while a stream is being sent. The connection calls it once it has closed.
    interrupt: Callable[[], None] | None

    @property
    def closed(self) -> bool: ...

    @property
    def needs_drain(self) -> bool:
        """Whether so much is unsent that the writer should wait."""

    def write(self, data: bytes) -> None:
        """Never blocks. Does nothing once the connection has closed."""

    async def drain(self) -> None:
        """Wait until the client has read most of what was written. Raises `ConnectionError` if it left.

        After a cancellation, another call goes on where this one stopped.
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
    #: Names are matched in any case.
    headers: MultiMapping[str]
    #: False for HTTP/1.0.
    http11: bool
    #: Whether the connection will take another request. The router may turn it off.
    keep_alive: bool
    #: Only what comes through a reader counts toward the memory budget, so bytes are for a small body.
    body: bytes | BodyReader
