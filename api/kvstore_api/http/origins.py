"""Keeping web pages of other origins away from a node that the visitor's browser can reach.

A browser says where a request comes from in `Sec-Fetch-Site`, `Origin` or `Referer`. A page can get
round them by pointing its own DNS name at the node, but then that name is in `Host`. Such a page has no
token, so only a node without tokens needs to know its names.
"""

from __future__ import annotations

import socket
from collections.abc import Iterable

from kvstore.operations import Failure
from kvstore_api import addresses
from kvstore_api.http.exchange import Exchange


class Origins:
    """Refuses requests that a web page of another site makes through a browser."""

    def __init__(self, own_addresses: Iterable[str], more_names: Iterable[str]) -> None:
        self._names = {"localhost", socket.gethostname().lower(), *more_names}
        self._names.update(addresses.split(address)[0] for address in own_addresses)

    def check(self, exchange: Exchange) -> None:
        headers = exchange.request.headers
        host = headers.get("Host", "")
        if host != exchange.connection.known_host:
            if host and exchange.service.credentials.tokens is None and not self._is_ours(host):
                message = "this node does not answer to that Host; use its address, or set --allow-hosts"
                raise Failure("forbidden", message)
            exchange.connection.known_host = host
        if "Sec-Fetch-Site" in headers:
            foreign = headers["Sec-Fetch-Site"] not in ("same-origin", "none")
        else:
            page = headers.get("Origin") or headers.get("Referer")
            foreign = page is not None and page.partition("://")[2].partition("/")[0].lower() != host.lower()
        if foreign:
            raise Failure("forbidden", "a web page of another origin may not use this node")

    def _is_ours(self, host: str) -> bool:
        try:
            name = addresses.split(host)[0].removesuffix(".")
        except ValueError:
            return False
        return name in self._names or addresses.is_ip(name)
