"""One process of aiohttp and LMDB, without replication: what these libraries give with nothing on top.

Puts are flushed before they are answered, many to a commit. Usage: python -m loadtests.harness.ceiling DIR
PORT KEYS
"""

import asyncio
import sys
from itertools import takewhile

import lmdb
import orjson
import uvloop
from aiohttp import web

from loadtests.harness.wrk import pairs


class Ceiling:
    def __init__(self, directory: str) -> None:
        self._env = lmdb.open(directory, map_size=1 << 40)
        self._puts: asyncio.Queue[tuple[bytes, bytes, asyncio.Future[None]]] = asyncio.Queue(4096)

    async def handle(self, request: web.BaseRequest) -> web.Response:
        key = request.path.removeprefix("/v1/kv/").encode()
        if request.method == "PUT":
            flushed = asyncio.get_running_loop().create_future()
            await self._puts.put((key, await request.read(), flushed))
            await flushed
            return web.Response(body=b"{}")
        with self._env.begin() as txn:
            if request.path != "/v1/range":
                value = txn.get(key)
                return web.Response(body=value, status=404 if value is None else 200)
            cursor, end = txn.cursor(), request.query["end"].encode()
            rows = cursor.iternext() if cursor.set_range(request.query["start"].encode()) else iter(())
            items = [
                {"key": k.decode(), "value": v.decode()} for k, v in takewhile(lambda r: r[0] < end, rows)
            ]
        return web.Response(body=orjson.dumps({"items": items}))

    async def serve(self, port: int) -> None:
        await asyncio.get_running_loop().create_server(
            web.Server(self.handle, access_log=None), "127.0.0.1", port
        )
        while True:
            puts = [await self._puts.get()]
            puts += [self._puts.get_nowait() for _ in range(self._puts.qsize())]
            await asyncio.to_thread(self.store, [(key, value) for key, value, _ in puts])
            for *_, flushed in puts:
                if not flushed.done():
                    flushed.set_result(None)

    def store(self, rows: list[tuple[bytes, bytes]]) -> None:
        with self._env.begin(write=True) as txn:
            txn.cursor().putmulti(rows)


if __name__ == "__main__":
    directory, port, keys = sys.argv[1:]
    server = Ceiling(directory)
    server.store([(key.encode(), value.encode()) for key, value in pairs(range(int(keys)))])
    uvloop.run(server.serve(int(port)))
