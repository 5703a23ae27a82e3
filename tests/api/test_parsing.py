"""Our parser beside aiohttp's, which served release 0.2.0. The same bytes must get the same answers.

Both feed a handler that tells what it was given. aiohttp gets one byte at a time, since it drops the sound
requests that come in one piece with a malformed one.
"""

import asyncio
import json
import logging
from itertools import pairwise
from random import Random

import pytest
from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError

from kvstore_api.http.connection import SocketConnection
from kvstore_api.http.listener import Listener
from kvstore_api.http.request import HEADER_NAMES

GET = b"GET /v1/kv/a%2Fb?at=now HTTP/1.1\r\nHost: a\r\n"
PUT = b"PUT /v1/kv/a HTTP/1.1\r\nHost: a\r\n"
CHUNKED = PUT + b"Transfer-Encoding: chunked\r\n\r\n"
UPGRADE = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n"
SOUND = [
    GET + b"\r\n",
    b"\r\n\r\n" + GET + b"\r\n",
    GET + b'if-MATCH:  "1" \t\r\nX: y\r\nIf-Match: "2"\r\nOrigin:\r\nAuthorization: \xff\xc3\xa9\r\n\r\n',
    GET + UPGRADE + b"\r\n",
    b"GET http://a:1/healthz#b HTTP/1.1\r\nHost: a\r\n\r\n",
    b"OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n",
    b"PATCH // HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
    PUT + b"\r\n",
    PUT + b"Content-Length: 0\r\n\r\n",
    PUT + b"Content-Length: 9 \r\n\r\n\r\n\r\nGET /",
    PUT + UPGRADE + b"Content-Length: 3\r\n\r\nabc",
    CHUNKED + b"0\r\n\r\n",
    CHUNKED + b"4;a=b\r\n\r\n\r\n\r\nA\r\n0\r\n\r\n12345\r\n0\r\n\r\n",
    CHUNKED + b'1\r\na\r\n0\r\nX: "1"\r\n\r\n',
    PUT + UPGRADE + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n",
]
LAST = [GET + b"Connection: close\r\n\r\n", b"GET / HTTP/1.0\r\n\r\n", b"GET /\r\n\r\n"]
MALFORMED = [
    b"\x16\x03\x01\x02\x00\x01",
    b"get / HTTP/1.1\r\nHost: a\r\n\r\n",
    b"BREW / HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET / HTTP/1.1\r\n\r\n",
    b"GET / HTTP/1.2\r\nHost: a\r\n\r\n",
    b"GET / HTTP/1.1\nHost: a\n\n",
    b"GET /a b HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET /\xc3\xa9 HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET /\x00 HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET a HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET * HTTP/1.1\r\nHost: a\r\n\r\n",
    b"GET http:///a HTTP/1.1\r\nHost: a\r\n\r\n",
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
    GET + b"Host: b\r\n\r\n",
    GET + b"User-Agent: a\r\nUser-Agent: b\r\n\r\n",
    GET + b"X : y\r\n\r\n",
    GET + b"X: y\r\n z\r\n\r\n",
    GET + b"X: \x00\r\n\r\n",
    GET + b"X\r\n\r\n",
    PUT + b"Content-Length: 1\r\nContent-Length: 1\r\n\r\na",
    PUT + b"Content-Length: -1\r\n\r\n",
    PUT + b"Content-Length: +1\r\n\r\na",
    PUT + b"Content-Length: 99999999999999999999999\r\n\r\n",
    PUT + b"Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
    PUT + b"Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n",
    PUT + b"Transfer-Encoding: gzip\r\n\r\n",
    CHUNKED + b"x\r\n",
    CHUNKED + b"1\r\nab\r\n0\r\n\r\n",
    CHUNKED + b"1\na\n0\n\n",
]
REFUSED = "refused"


class Transport(asyncio.Transport):
    def __init__(self):
        super().__init__()
        self.written, self.closed = b"", False

    def write(self, data):
        self.written += data

    def close(self):
        self.closed = True

    def is_closing(self):
        return self.closed

    def get_extra_info(self, name, default=None):
        return default


async def feed(protocol, pieces, seen):
    """What the handler has seen, and whether the connection was closed."""
    protocol.connection_made(transport := Transport())
    for piece in pieces:
        if not transport.closed:
            protocol.data_received(piece)
        for _ in range(3 + 4 * piece.count(b"HTTP/")):
            await asyncio.sleep(0)
    for _ in range(10):
        await asyncio.sleep(0)
    is_refused = b" 400 " in transport.written
    answers = [*seen, REFUSED] if is_refused else [*seen, transport.closed]
    protocol.connection_lost(None)
    return answers


def is_coded_otherwise(request):
    """The router refuses that."""
    return request.headers.get("Transfer-Encoding", "chunked").lower() != "chunked"


async def by_aiohttp(data):
    async def handle(request):
        if is_coded_otherwise(request):
            return web.Response(status=400)
        try:
            body = await request.content.read()
        except (HttpProcessingError, web.RequestPayloadError):
            return web.Response(status=400)
        headers = {
            name: request.headers.getall(name) for name in HEADER_NAMES.values() if name in request.headers
        }
        listed = {name: ",".join(values) for name, values in headers.items()}
        seen.append((request.method, request.raw_path, request.version == HttpVersion11, listed, body))
        return web.Response()

    class Handler(web.RequestHandler):
        def data_received(self, data):
            super().data_received(data)
            if self._messages and hasattr(
                self._messages[-1][0], "exc"
            ):  # The handler would wait for its body.
                self.transport.write(b" 400 ")

    seen, loop = [], asyncio.get_running_loop()
    server = web.Server(handle, handler_cancellation=True)
    quiet = logging.Logger("quiet", logging.CRITICAL)
    protocol = Handler(server, loop=loop, access_log=None, auto_decompress=False, logger=quiet)
    return await feed(protocol, [data[at : at + 1] for at in range(len(data))], seen)


async def by_ours(pieces):
    async def handle(request):
        body = request.body
        try:
            if is_coded_otherwise(request):
                raise OSError
            if not isinstance(body, bytes):
                body = b""
                while more := await request.body.read():
                    body += more
        except OSError:
            request.connection.write(b" 400 ")
            request.connection.end_request(False)
            return
        listed = {name: request.listed(name) for name in request.headers}
        seen.append((request.method, request.target, request.http11, listed, body))
        request.connection.end_request(request.keep_alive)

    seen, tasks = [], []
    listener = Listener(lambda request: tasks.append(asyncio.create_task(handle(request))), 1)
    answers = await feed(SocketConnection(listener, lambda: None), pieces, seen)
    await asyncio.gather(*tasks)
    return answers


@pytest.mark.parametrize("request_bytes", SOUND + LAST + MALFORMED)
async def test_a_request_between_two_others_is_read_alike_wherever_its_bytes_are_split(request_bytes):
    first = PUT + b"Content-Length: 1\r\n\r\na"
    data = first + request_bytes + first * (request_bytes not in LAST)
    expected = await by_aiohttp(data)
    if request_bytes in MALFORMED:
        assert expected[1:] == [REFUSED]
    else:
        assert expected[2:] == [True] if request_bytes in LAST else expected[2:] == [expected[0], False]
    assert await by_ours([data[at : at + 1] for at in range(len(data))]) == expected
    for at in range(len(data)):
        assert await by_ours([data[:at], data[at:]]) == expected, at


@pytest.mark.parametrize("seed", range(4))
async def test_requests_with_a_byte_changed_are_read_alike(seed):
    random = Random(seed)
    for _ in range(150):
        data = bytearray(b"".join(random.sample(SOUND, 2)))
        at = random.randrange(len(data))
        data[at : at + random.randrange(2)] = random.choice(
            [b"", *map(bytes, zip(b"\r\n \t:;,0a/\x00\x7f\xff"))]
        )
        cuts = [0, *sorted(random.sample(range(len(data)), 2)), len(data)]
        pieces = [bytes(data[start:end]) for start, end in pairwise(cuts)]
        assert await by_ours(pieces) == await by_aiohttp(bytes(data)), data


@pytest.mark.usefixtures("with_and_without_tls")
async def test_a_node_answers_a_flood_of_pipelined_requests_in_their_order(server, send_raw):
    put = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nX: %b\r\nContent-Length: 3\r\n\r\n%03d"
    get = b"GET /v1/kv/a HTTP/1.1\r\nHost: localhost\r\n\r\n"
    client = await send_raw(server, b"".join(put % (b"x" * 4000, n) + get for n in range(200)) + b"junk")
    for number in range(200):
        assert (await client.head())[0] == (200 if number else 201)
        assert json.loads(await client.reader.readuntil(b"}"))["version"]
        assert (await client.head())[0] == 200
        assert await client.reader.readexactly(3) == b"%03d" % number
    assert await client.error() == (400, "bad_request")


async def test_a_trailer_is_no_header_of_this_request_or_of_the_next():
    """aiohttp gave it to the next."""
    first, second, _ = await by_ours([CHUNKED + b'0\r\nIf-Match: "1"\r\n\r\n' + GET + b"\r\n"])
    assert "If-Match" not in first[3] | second[3]


async def test_trailers_are_bounded_as_a_head_is(server, send_raw):
    chunked = CHUNKED.replace(b"Host: a", b"Host: localhost")
    client = await send_raw(server, chunked + b"0\r\nX: " + b"x" * 100_001)
    assert await client.error() == (400, "bad_request")
