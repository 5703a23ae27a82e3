"""Two groups of nodes on loopback, with a delay between them."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from loadtests.harness.cluster import NodeProcess


class Distance:
    """A proxy before each node, which holds back the bytes between nodes of different groups."""

    def __init__(self) -> None:
        self.delay_s = 0.0
        #: If there are none, every node is far from every other.
        self.west: list[NodeProcess] = []
        self._loop = asyncio.new_event_loop()
        #: The loop itself holds its tasks only weakly.
        self._connections: set[asyncio.Task[Any] | None] = set()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def close(self) -> None:
        """Call this once the nodes have ended, and their connections with them."""

        async def drained() -> None:
            if others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others, timeout=5)

        asyncio.run_coroutine_threadsafe(drained(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)

    def front(self, node: NodeProcess) -> str:
        """The address of a new proxy for `node`."""
        serving = asyncio.start_server(lambda *ends: self._connect(node, *ends), "127.0.0.1", 0)
        server = asyncio.run_coroutine_threadsafe(serving, self._loop).result()
        return f"127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def _connect(
        self, node: NodeProcess, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._connections.add(asyncio.current_task())
        with contextlib.suppress(OSError), contextlib.closing(writer):
            caller = _socket_name(writer.get_extra_info("peername")[1], writer.get_extra_info("sockname")[1])
            is_from_west = any(caller in _open_files(each.pid) for each in self.west if each.running)
            crosses = is_from_west != (node in self.west)
            answers, onward = await asyncio.open_connection("127.0.0.1", int(node.address.rpartition(":")[2]))
            await asyncio.gather(self._carry(reader, onward, crosses), self._carry(answers, writer, crosses))

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, crosses: bool) -> None:
        def deliver(chunk: bytes) -> None:
            if not chunk:
                writer.close()
            elif not writer.is_closing():
                writer.write(chunk)

        chunk = b"?"
        while chunk:
            try:
                chunk = await reader.read(1 << 16)
            except OSError:
                chunk = b""
            far = crosses or not self.west  # The west may get its first node after this link was made.
            self._loop.call_later(self.delay_s if far else 0, deliver, chunk)  # The delay never falls.


def _socket_name(port: int, remote_port: int) -> str:
    """How the loopback connection between these ports shows among its owner's open files."""
    for line in Path("/proc/net/tcp").read_text().splitlines():
        fields = line.split()
        if fields[1].endswith(f":{port:04X}") and fields[2].endswith(f":{remote_port:04X}"):
            return f"socket:[{fields[9]}]"
    raise ConnectionError("the caller has gone")


def _open_files(pid: int) -> Iterator[str]:
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            yield os.readlink(link)
