"""Addresses, written `HOST:PORT`: reading them, listening on one, and finding this node's own."""

from __future__ import annotations

import errno
import ipaddress
import re
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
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


def of_one_family(ips: Iterable[str]) -> list[str]:
    """IPv4 if there is any, so that a host with both kinds counts once."""
    known = sorted({ip for ip in ips if "%" not in ip})
    return [ip for ip in known if ":" not in ip] or known


def _ips_of(address: str) -> list[str]:
    with suppress(OSError, UnicodeError):
        return of_one_family(
            str(each[4][0]) for each in socket.getaddrinfo(*split(address), type=socket.SOCK_STREAM)
        )
    return []


def _facing(ip: str) -> str | None:
    """This machine's address on the way to that one."""
    with (
        suppress(OSError),
        socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET, socket.SOCK_DGRAM) as probe,
    ):
        probe.connect((ip, DEFAULT_PORT))  # Picks a route, and sends nothing.
        return str(probe.getsockname()[0])
    return None


def _is_own(ip: str) -> bool:
    return ipaddress.ip_address(ip).is_loopback or _facing(ip) == ip


def _is_shared(address: str) -> bool:
    return len(set(map(_is_own, _ips_of(address)))) > 1


def _routed_ips() -> list[str]:
    """An address in each network that Linux has a route to, with the default route first."""
    with suppress(OSError, ValueError, IndexError):
        rows = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
        numbers = [
            int.from_bytes(bytes.fromhex(row[2] if not int(row[1], 16) else row[1]), "little") for row in rows
        ]
        return [str(ipaddress.IPv4Address(number | 1)) for number in numbers if number]
    return []


def advertised(given: str | None, listen: str, bound: tuple[str, int], others: Sequence[str]) -> str:
    """Never a name that other nodes share."""
    if given and _is_shared(given):
        raise ConfigError(f"{given} stands for other hosts too; --advertise an address of this node's own")
    host = split(listen)[0]
    return given or own_address(
        bound[0] if len(_ips_of(listen)) > 1 and _is_shared(listen) else host, bound[1], others
    )


def own_address(host: str, port: int, others: Sequence[str]) -> str:
    """Where `others` can reach a node that listens on `host`, which may stand for every interface.

    That is its own entry among them, else its address on the way to them, else the machine's name. A lone
    name that stands only for this node may yet come to stand for more, unless it is the machine's.
    """
    if not is_wildcard(host):
        return join(host, port)
    machine, facing = socket.gethostname().lower(), list[str]()
    for address in others:
        (name, their_port), ips = split(address), _ips_of(address)
        is_personal = (
            len(others) > 1
            or is_ip(name)
            or name.partition(".")[0] in (machine.partition(".")[0], "localhost")
        )
        if is_personal and their_port == port and len(ips) == 1 and _is_own(ips[0]):
            return address
        facing += filter(None, map(_facing, sorted(ips, key=_is_own)))
    if local := next(chain(facing, filter(None, map(_facing, _routed_ips() if others else ()))), None):
        return join(local, port)
    with suppress(OSError, ValueError):
        _resolve(named := join(machine, port))
        return named
    raise AddressUnavailable(
        "cannot tell where other nodes reach this one; wait for the network, or set --advertise HOST:PORT"
    )
