"""Addresses, written `HOST:PORT`: reading them, listening on one, and finding this node's own."""

from __future__ import annotations

import errno
import ipaddress
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from kvstore_api.textfile import ConfigError

DEFAULT_PORT = 7400
_ADDRESS = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_][a-z0-9_.-]{0,252}))(?::([0-9]{1,5}))?")
_BACKLOG = 4096


class AddressUnavailable(Exception):
    """An address cannot be had just now. Unlike a `ConfigError`, that may pass without anyone's help."""


def split(address: str) -> tuple[str, int]:
    """The host and the port. Raises ValueError."""
    match = _ADDRESS.fullmatch(address.lower())
    if not match or int(match[3] or 0) > 65535:
        raise ValueError("write an address as HOST:PORT, such as 10.0.0.1:7400 or [::1]:7400")
    return match[1] or match[2], int(match[3] or DEFAULT_PORT)


def join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_wildcard(host: str) -> bool:
    return is_ip(host) and ipaddress.ip_address(host).is_unspecified


def _resolve(address: str) -> tuple[socket.AddressFamily, Any]:
    try:
        found = socket.getaddrinfo(*split(address), type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise OSError(0, "not a host name") from error
    family, _, _, _, target = min(found, key=lambda entry: entry[0])  # IPv4 first.
    return family, target


def listen(address: str, beyond_loopback: bool) -> socket.socket:
    try:
        family, target = _resolve(address)
        if not (beyond_loopback or ipaddress.ip_address(target[0]).is_loopback):
            raise ConfigError(
                f"listening on {address} would let anyone on the network read and change all data; "
                "set --secret-file and --tokens-file, or accept that with --insecure"
            )
        return socket.create_server(target, family=family, backlog=_BACKLOG, dualstack_ipv6=target[0] == "::")
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        problem = f"cannot listen on {address}: {reason}"
        if isinstance(error, socket.gaierror) or error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL):
            raise AddressUnavailable(f"{problem}; try again, or choose another --listen") from None
        raise ConfigError(f"{problem}; choose another --listen") from None


def own_address(host: str, port: int, others: Sequence[str]) -> str:
    """Where `others` can reach a node that listens on `host`, which may stand for every interface.

    That is its own entry among them, else its address on the way to them, else the machine's name.
    """
    if not is_wildcard(host):
        return join(host, port)
    facing = []
    for address in others:
        with suppress(OSError):
            family, target = _resolve(address)
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect(target)  # Picks a route, and sends nothing.
                local = probe.getsockname()[0]
            if target[1] == port and (local == target[0] or ipaddress.ip_address(local).is_loopback):
                return address
            facing.append(join(local, port))
    if facing:
        return facing[0]
    with suppress(OSError, ValueError):
        _resolve(named := join(socket.gethostname().lower(), port))
        return named
    raise AddressUnavailable(
        "cannot tell where other nodes reach this one; wait for the network, or set --advertise HOST:PORT"
    )
