"""An HTTP connection to a simulated node, whose real router and handlers serve it."""

from __future__ import annotations

import asyncio
from collections.abc import Callable

from multidict import CIMultiDict

from kvstore.client.steps import NoAnswer, Reply, Send, TimedOut
from kvstore.node import Node
from kvstore_api.config import Config
from kvstore_api.credentials import Credentials
from kvstore_api.http.exchange import Service
from kvstore_api.http.origins import Origins
from kvstore_api.http.request import HEADER_NAMES, Request
from kvstore_api.http.router import Router
from kvstore_api.metrics import Metrics
from kvstore_sim.world.cluster import Machine
from kvstore_sim.world.network import Process


class VirtualConnection:
    """Carries one request, as HTTP/1.0, so the answer ends when the node closes the connection.

    The node serves the request whenever it next runs, whether or not the client still waits.
    """

    def __init__(self, machine: Machine) -> None:
        self.closed = self.surplus = self.needs_drain = False
        self.client = ""
        self.known_host: str | None = None
        self.interrupt: Callable[[], None] | None = None
        self._process, self._node = machine.process, machine.node
        self._unread = b""
        self._ended = self._broken = False
        self._changed = asyncio.Event()
        self._process.on_close[self._break] = None

    # The client's end.

    async def send(self, step: Send) -> Reply:
        """The caller closes the connection, unless the reply has it as its stream."""
        self._process.host.soon(self._serve, step)
        await self._wait(
            lambda: self._ended or (step.stream and self._unread.startswith(b"HTTP/1.1 200")), step.timeout_s
        )
        if not self._unread:
            raise NoAnswer("the node closed the connection")
        head, _, self._unread = self._unread.partition(b"\r\n\r\n")
        status_line, *lines = head.decode().split("\r\n")
        status = int(status_line.split()[1])
        headers = CIMultiDict(line.partition(": ")[::2] for line in lines)
        if step.stream and status == 200:
            return Reply(status, headers, b"", self)
        return Reply(status, headers, self._unread)

    async def read(self, timeout_s: float) -> bytes:
        await self._wait(lambda: self._ended or bool(self._unread), timeout_s)
        data, self._unread = self._unread, b""
        return data

    def close(self) -> None:
        self._process.on_close.pop(self._break, None)
        if not self._ended:
            self._process.host.soon(self._client_left)

    async def _wait(self, done: Callable[[], bool], timeout_s: float) -> None:
        try:
            async with asyncio.timeout(timeout_s):
                while not done():
                    if self._broken:
                        raise NoAnswer("the connection broke")
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            raise TimedOut(timeout_s) from None

    def _break(self) -> None:
        self._broken = True
        self._changed.set()

    # The node's end, which runs in its process.

    def write(self, data: bytes) -> None:
        if not self.closed:
            self._unread += data
            self._changed.set()

    async def drain(self) -> None:
        if self.closed:
            raise ConnectionResetError

    def end_request(self, keep_alive: bool) -> None:
        self._ended = True
        self._changed.set()

    def _serve(self, step: Send) -> None:
        if self._process.router is None:
            self._process.router = _new_router(self._process, self._node)
        headers = {HEADER_NAMES[name.lower().encode()]: value for name, value in step.headers.items()}
        self._process.router.handle(
            Request(
                self, step.method, step.target, headers, http11=False, keep_alive=False, body=step.body or b""
            )
        )

    def _client_left(self) -> None:
        self.closed = True
        if self.interrupt:
            self.interrupt()


def _new_router(process: Process, node: Node) -> Router:
    """For a node without tokens. A bug in a handler ends the run."""

    def on_bug(path: str, error: Exception) -> None:
        if not process.loop.dead:  # A killed process's handlers are unwound by the garbage collector.
            process.host.fail(error)

    config = Config(request_timeout=node.settings.request_timeout_s)
    service = Service(
        node,
        config,
        Credentials(config),
        Metrics(),
        process.loop.time,
        node.host.random.randbytes,
        closed=None,
    )
    return Router(service, Origins((), ()), on_bug)
