"""The files that anyone may read: the dashboard and the OpenAPI document."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import PurePath

from kvstore.operations import Failure
from kvstore_api.http import openapi, replies
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.replies import Reply

_TYPES = {".html": b"text/html", ".js": b"text/javascript", ".css": b"text/css", ".svg": b"image/svg+xml"}
_HEADERS = (
    b"Content-Type: %b; charset=utf-8\r\n"
    b"Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; "
    b"img-src 'self' data:; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    b"frame-ancestors 'none'\r\n"
    b"Referrer-Policy: no-referrer\r\n"
    b"Cache-Control: no-cache\r\n"
)


@functools.cache
def _dashboard() -> dict[bytes, tuple[bytes, bytes]]:
    """The headers and content of each file. A request picks from these, and never names a path."""
    return {
        name.encode(): (_HEADERS % _TYPES[suffix], file.read_bytes())
        for name, file in _files(resources.files("kvstore_api") / "dashboard")
        if (suffix := PurePath(name).suffix) in _TYPES
    }


def _files(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, Traversable]]:
    for each in folder.iterdir():
        if each.is_dir():
            yield from _files(each, f"{prefix}{each.name}/")
        else:
            yield prefix + each.name, each


async def index(exchange: Exchange) -> Reply:
    return Reply(200, *_dashboard()[b"index.html"])


async def static(exchange: Exchange) -> Reply:
    if exchange.key not in _dashboard():
        raise Failure("not_found", "the dashboard has no such file")
    return Reply(200, *_dashboard()[exchange.key])


async def description(exchange: Exchange) -> Reply:
    return replies.json(openapi.document())
