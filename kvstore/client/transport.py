"""How a client reaches its nodes: which certificates it trusts, and through which proxy."""

from __future__ import annotations

import os
import ssl
from base64 import b64encode
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from kvstore.client.errors import BadRequest


class Proxy(NamedTuple):
    #: Its host and port.
    address: str
    headers: dict[str, str]


class Transport(NamedTuple):
    #: None for the system's certificates.
    tls: ssl.SSLContext | None = None
    proxy: Proxy | None = None


def transport_of(
    ca_file: str | os.PathLike[str] | None, ssl_context: ssl.SSLContext | None, proxy: str | None
) -> Transport:
    if not isinstance(ssl_context, ssl.SSLContext | None):
        raise TypeError(f"ssl_context must be an ssl.SSLContext, not {type(ssl_context).__name__}")
    if ssl_context and ca_file is not None:
        raise BadRequest("give ca_file or ssl_context, not both")
    tls = ssl_context if ca_file is None else _trusting(ca_file)
    return Transport(tls, None if proxy is None else _proxy_at(proxy))


def _trusting(ca_file: str | os.PathLike[str]) -> ssl.SSLContext:
    if not isinstance(ca_file, str | bytes | os.PathLike):
        raise TypeError(
            f"ca_file must be a path, not {type(ca_file).__name__}; a context goes in ssl_context"
        )
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        reason = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise BadRequest(f"cannot use {os.fspath(ca_file)} as the CA file: {reason}") from None
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # An intermediate authority needs no root.
    return context


def _proxy_at(text: str) -> Proxy:
    with suppress(ValueError):
        url = urlsplit(text if isinstance(text, str) and text.isprintable() and " " not in text else "")
        if url.scheme == "http" and url.hostname and url.port != 0 and not url.path.strip("/"):
            user, _, address = url.netloc.rpartition("@")
            if url.port is None:  # Or `http.client` would take 443 on the way to a node with TLS.
                address = address.removesuffix(":") + ":80"
            secret = b64encode(unquote_to_bytes(user)).decode()
            return Proxy(address, {"Proxy-Authorization": f"Basic {secret}"} if user else {})
    # It may hold a password, so it is not quoted.
    raise BadRequest("the proxy must be a URL like http://HOST:PORT or http://USER:PASSWORD@HOST:PORT")
