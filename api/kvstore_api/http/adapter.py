"""From aiohttp's requests to ours."""

from __future__ import annotations

from aiohttp import EMPTY_PAYLOAD, HttpVersion11, StreamReader, web
from aiohttp.http_exceptions import HttpProcessingError

from kvstore_api.http import limits
from kvstore_api.http.connection import CLOSE, KEEP_ALIVE, AiohttpConnection, Sent
from kvstore_api.http.peer_endpoint import PeerEndpoint
from kvstore_api.http.request import Request
from kvstore_api.http.router import Router, split_path
from kvstore_api.link import handshake


async def serve(router: Router, peer_endpoint: PeerEndpoint, parsed: web.BaseRequest) -> Sent:
    """Hand a peer's WebSocket to `peer_endpoint`, and anything else to `router`."""
    connection: AiohttpConnection = parsed.protocol  # type: ignore[assignment]
    target = parsed.raw_path
    if handshake.PATH in target and split_path(target.partition("?")[0])[0] == handshake.PATH:
        return await peer_endpoint.accept(parsed, connection)
    content = parsed.content
    body: bytes | _BodyReader
    if content is EMPTY_PAYLOAD:
        body = b""
    elif content.is_eof() and content.total_bytes <= limits.SMALL_BYTES and not content.exception():
        body = content.read_nowait()
    else:
        body = _BodyReader(content)
    http11 = parsed.version == HttpVersion11
    request = Request(connection, parsed.method, target, parsed.headers, http11, parsed.keep_alive, body)
    await router.handle(request)
    return KEEP_ALIVE if request.keep_alive else CLOSE


class _BodyReader:
    def __init__(self, content: StreamReader) -> None:
        self._content = content

    async def read(self) -> bytes:
        try:
            return b"" if self._content.at_eof() else await self._content.readany()
        except (HttpProcessingError, web.RequestPayloadError):
            raise OSError("the body is garbled") from None

    def discard(self) -> bool:
        if self._content.exception() is None:
            self._content.read_nowait()
        return self._content.at_eof()
