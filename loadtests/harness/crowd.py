"""Clients that each choose a key evenly at random, and only then the node to ask, as the SDK does.

wrk cannot: it ties each connection to a node, so a small slice would be as busy as a large one.
"""

import asyncio
import random
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import cast

from loadtests.harness.wrk import SCAN_KEYS, VALUE, key_of

_HEAD = re.compile(rb"HTTP/1\.1 (\d+) .*?Content-Length: (\d+)\r\n\r\n", re.DOTALL)
_VALUE = VALUE.encode()
#: How often the value stands in a right answer.
_VALUES = {"get": 1, "scan": SCAN_KEYS, "put": 0}
_TIMEOUT_S = 30


def _request(work: str, number: int) -> bytes:
    key, head = key_of(number), "HTTP/1.1\r\nHost: 127.0.0.1\r\n"
    if work == "put":
        return f"PUT /v1/kv/{key} {head}Content-Length: {len(VALUE)}\r\n\r\n{VALUE}".encode()
    if work == "scan":
        return f"GET /v1/range?start={key}&end={key_of(number + SCAN_KEYS)} {head}\r\n".encode()
    return f"GET /v1/kv/{key} {head}\r\n".encode()


class _Connection(asyncio.Protocol):
    """Just enough HTTP to cost far less than the nodes that share the machine."""

    _answer: asyncio.Future[tuple[int, bytes]] | None = None
    _received = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def ask(self, request: bytes) -> asyncio.Future[tuple[int, bytes]]:
        self._answer, self._received = asyncio.get_running_loop().create_future(), b""
        self.transport.write(request)
        return self._answer

    def data_received(self, data: bytes) -> None:
        self._received += data
        head = _HEAD.match(self._received)
        if head and len(self._received) >= head.end() + int(head[2]) and self._answer:
            self._answer.set_result((int(head[1]), self._received[head.end() :]))

    def connection_lost(self, exc: Exception | None) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_exception(ConnectionError("a node closed a connection without an answer"))


class Crowd:
    def __init__(self, work: str, addresses: Sequence[str], verify: bool) -> None:
        """`addresses` has the node to ask for each key. With `verify`, a wrong answer is an error too."""
        self._work = work
        self._addresses = addresses
        self._verify = verify
        self._numbers = range(len(addresses) - (SCAN_KEYS if work == "scan" else 0))
        self._idle: defaultdict[str, list[_Connection]] = defaultdict(list)

    async def run(self, clients: int, seconds: float) -> int:
        """Returns the number of errors. Each client has one request under way at a time."""
        until = asyncio.get_running_loop().time() + seconds
        async with asyncio.timeout(seconds + _TIMEOUT_S):
            errors = sum(await asyncio.gather(*[self._client(until) for _ in range(clients)]))
        for connection in chain(*self._idle.values()):
            connection.transport.close()
        return errors

    async def _client(self, until: float) -> int:
        loop, errors = asyncio.get_running_loop(), 0
        while loop.time() < until:
            number = random.choice(self._numbers)
            address = self._addresses[number]
            if idle := self._idle[address]:
                connection = idle.pop()
            else:
                host, _, port = address.rpartition(":")
                _, connection = await loop.create_connection(_Connection, host, int(port))
            status, body = await connection.ask(_request(self._work, number))
            idle.append(connection)
            errors += status != 200 or (self._verify and body.count(_VALUE) != _VALUES[self._work])
        return errors
