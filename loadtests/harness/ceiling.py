"""One process of httptools and LMDB, without replication: what these libraries give with nothing on top.

Puts are flushed before they are answered, many to a commit. Usage: python -m loadtests.harness.ceiling DIR
PORT KEYS
"""

import asyncio
import sys
from itertools import takewhile
from typing import Any
from urllib.parse import parse_qs

import httptools
import lmdb
import orjson
import uvloop

from loadtests.harness.wrk import pairs


class Connection(asyncio.Protocol):
    def __init__(self, server: "Ceiling") -> None:
        self._server = server
        self._target, self._body = bytearray(), bytearray()
        self.on_url, self.on_body = self._target.extend, self._body.extend
        self._parser = httptools.HttpRequestParser(self)
        self.data_received = self._parser.feed_data

    def connection_made(self, transport: Any) -> None:
        self._transport = transport

    def on_message_complete(self) -> None:
        path, _, query = bytes(self._target).partition(b"?")
        if self._parser.get_method() == b"PUT":
            self._server.puts.put_nowait((path.removeprefix(b"/v1/kv/"), bytes(self._body), self))
        else:
            self.answer(
                self._server.scan(query) if query else self._server.get(path.removeprefix(b"/v1/kv/"))
            )
        self._target.clear()
        self._body.clear()

    def answer(self, body: bytes | None) -> None:
        status, body = (b"404 Not Found", b"") if body is None else (b"200 OK", body)
        if not self._transport.is_closing():
            self._transport.write(b"HTTP/1.1 %b\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body))


class Ceiling:
    def __init__(self, directory: str) -> None:
        self._env = lmdb.open(directory, map_size=1 << 40)
        self.puts: asyncio.Queue[tuple[bytes, bytes, Connection]] = asyncio.Queue(4096)

    def get(self, key: bytes) -> bytes | None:
        with self._env.begin() as txn:
            return txn.get(key)

    def scan(self, query: bytes) -> bytes:
        bounds = parse_qs(query)
        with self._env.begin() as txn:
            cursor, end = txn.cursor(), bounds[b"end"][0]
            rows = cursor.iternext() if cursor.set_range(bounds[b"start"][0]) else iter(())
            items = [
                {"key": k.decode(), "value": v.decode()} for k, v in takewhile(lambda r: r[0] < end, rows)
            ]
        return orjson.dumps({"items": items})

    async def serve(self, port: int) -> None:
        await asyncio.get_running_loop().create_server(lambda: Connection(self), "127.0.0.1", port)
        while True:
            puts = [await self.puts.get()]
            puts += [self.puts.get_nowait() for _ in range(self.puts.qsize())]
            await asyncio.to_thread(self.store, [(key, value) for key, value, _ in puts])
            for *_, connection in puts:
                connection.answer(b"{}")

    def store(self, rows: list[tuple[bytes, bytes]]) -> None:
        with self._env.begin(write=True) as txn:
            txn.cursor().putmulti(rows)


if __name__ == "__main__":
    directory, port, keys = sys.argv[1:]
    server = Ceiling(directory)
    server.store([(key.encode(), value.encode()) for key, value in pairs(range(int(keys)))])
    uvloop.run(server.serve(int(port)))
