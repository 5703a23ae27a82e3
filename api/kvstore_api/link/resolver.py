"""Looking up peers' names, each on a thread of its own.

The loop's own lookups share two threads, so two names that time out would hold up all the others.
"""

from __future__ import annotations

import asyncio
import socket
import threading
from concurrent.futures import Future

from aiohttp.abc import AbstractResolver, ResolveResult


class Resolver(AbstractResolver):
    """Runs one lookup at a time for each address, however often that is dialed meanwhile."""

    def __init__(self) -> None:
        self._lookups: dict[tuple[str, int], Future[list[ResolveResult]]] = {}

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        self._lookups = {address: each for address, each in self._lookups.items() if not each.done()}
        if (lookup := self._lookups.get((host, port))) is None:
            lookup = Future()
            lookup.set_running_or_notify_cancel()  # So that a caller who gives up cannot cancel it.
            # A daemon, since nothing can interrupt a lookup and the node must not wait for one to exit.
            thread = threading.Thread(target=_look_up, args=(host, port, family, lookup), daemon=True)
            try:
                thread.start()
            except RuntimeError as error:
                raise OSError(0, str(error)) from None
            self._lookups[host, port] = lookup
        return await asyncio.wrap_future(lookup)

    async def close(self) -> None:
        pass


def _look_up(host: str, port: int, family: int, lookup: Future[list[ResolveResult]]) -> None:
    numeric = socket.AI_NUMERICHOST | socket.AI_NUMERICSERV
    try:
        found = [
            ResolveResult(hostname=host, host=_ip(target), port=port, family=kind, proto=proto, flags=numeric)
            for kind, _, proto, _, target in socket.getaddrinfo(host, port, family, socket.SOCK_STREAM)
        ]
    except Exception as error:
        lookup.set_exception(error)
    else:
        lookup.set_result(found)


def _ip(target: tuple[object, ...]) -> str:
    """A link-local IPv6 address needs its interface."""
    return f"{target[0]}%{target[3]}" if len(target) == 4 and target[3] else str(target[0])
