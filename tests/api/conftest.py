import asyncio
import json
import socket
import ssl
from functools import partial

import aiohttp
import pytest
import trustme

from kvstore_api import addresses


class RawClient:
    """Sends bytes that no HTTP library would."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def head(self):
        lines = (await self.reader.readuntil(b"\r\n\r\n")).decode().split("\r\n")
        return int(lines[0].split()[1]), dict(line.split(": ", 1) for line in lines[1:-2])

    async def error(self):
        status, headers = await self.head()
        body = json.loads(await self.reader.readexactly(int(headers["Content-Length"])))
        return status, body["error"]["code"]


@pytest.fixture(scope="session")
def authority():
    return trustme.CA()


@pytest.fixture(scope="session")
def trust(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    return context


@pytest.fixture(params=["plain", "tls"])
def with_and_without_tls(request, ring, authority, tmp_path):
    """Runs a test twice. The second time, every node that it adds has TLS."""
    if request.param == "tls":
        node, signer = tmp_path / "node.pem", tmp_path / "ca.pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(node)
        authority.cert_pem.write_to_path(signer)
        ring.add = partial(ring.add, tls_cert=node, tls_key=node, tls_ca=signer)


@pytest.fixture
def connect(connect, trust):
    return lambda server, **options: connect(server, connector=aiohttp.TCPConnector(ssl=trust), **options)


@pytest.fixture
async def send_raw(trust):
    writers = []

    async def send(server, data):
        tls = trust if server.config.tls_cert else None
        reader, writer = await asyncio.open_connection(*addresses.split(server.address), ssl=tls)
        # Left to itself, the kernel may take megabytes on behalf of a client that does not read.
        writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
        writers.append(writer)
        writer.write(data)
        return RawClient(reader, writer)

    yield send
    for writer in writers:
        writer.transport.abort()


@pytest.fixture
def refusal():
    """`await refusal(request)` is the status and code of an error, once its shape has been checked."""

    async def read(request):
        response = await request
        error = (await response.json())["error"]
        assert set(error) == {"code", "message"} and error["message"]
        return response.status, error["code"]

    return read


@pytest.fixture
def until():
    async def wait(condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)

    return wait


@pytest.fixture
def next_event():
    """Reads the next server-sent event that has data, as its name, data and id."""

    async def read(response):
        fields = {}
        async with asyncio.timeout(30):
            while line := (await response.content.readline()).decode():
                if line == "\n" and "data" in fields:
                    return fields["event"], json.loads(fields["data"]), fields.get("id")
                name, _, value = line.rstrip("\n").partition(": ")
                fields[name] = value
        return None

    return read


@pytest.fixture
def until_status():
    """`await until_status(http, path, status)` is the text of the first answer with that status."""

    async def wait(http, path, status):
        async with asyncio.timeout(60):
            while (response := await http.get(path)).status != status:
                await response.read()
                await asyncio.sleep(0.05)
        return await response.text()

    return wait
