"""A node's options. Each is a flag, a variable and a key of a TOML file, and they count in that order."""

# ruff: noqa: RUF009 (`_option` makes a dataclass field)

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from kvstore.keys import MAX_KEY_BYTES
from kvstore.settings import Settings
from kvstore_api import addresses
from kvstore_api.durations import seconds_in
from kvstore_api.textfile import ConfigError, read_toml, refuse_unknown_keys

_BYTES = {"": 1, "b": 1} | {
    letter + suffix: base**power
    for power, letter in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}


def _amount(text: str, units: Mapping[str, float], advice: str, least: float) -> float:
    match = re.fullmatch(r"([0-9]{1,18}(?:\.[0-9]+)?)\s*([a-z]*)", text.lower())
    if not match or match[2] not in units or (amount := float(match[1]) * units[match[2]]) < least:
        raise ValueError(advice)
    return amount


def _duration(text: str) -> float:
    with suppress(ValueError):
        if 0.001 <= (seconds := seconds_in(text)) < 1e23:
            return seconds
    raise ValueError("write a duration above zero, such as 500ms, 30s, 5m or 1h30m")


def size_in(text: str) -> int:
    return int(_amount(text, _BYTES, "write a size such as 4096, 512MiB or 20GB", 0))


def _quota(text: str) -> int:
    return int(_amount(text, _BYTES, "write a size of at least 1MB, such as 512MiB or 20GB", 1e6))


def _weight(text: str) -> float:
    advice = "write 0, or a number of at least 0.01, such as 2 or 0.5"
    return _amount(text, {"": 1}, advice, 0) and _amount(text, {"": 1}, advice, 0.01)


def _zone(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9._:/-]{0,253}", text):
        raise ValueError("write a name of letters, digits and ._:/-, such as rack-2")
    return text


def _prefixes(text: str) -> tuple[bytes, ...]:
    prefixes = tuple(dict.fromkeys(unquote_to_bytes(os.fsencode(part.strip())) for part in text.split(",")))
    if len(prefixes) > 1 and b"" in prefixes:
        raise ValueError(
            "an empty prefix mirrors every key, so give it alone; write a comma in a prefix as %2C"
        )
    if len(prefixes) > 256 or max(map(len, prefixes)) > MAX_KEY_BYTES:
        raise ValueError(f"give at most 256 prefixes, of at most {MAX_KEY_BYTES:,} bytes each")
    return prefixes


def _up_to(most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch("[0-9]{1,9}", text) or not 1 <= int(text) <= most:
            raise ValueError(f"write a whole number from 1 to {most}")
        return int(text)

    return parse


def _one_of(*words: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in words:
            raise ValueError(f"write one of {', '.join(words)}")
        return text.lower()

    return parse


def _switch(text: str) -> bool:
    return _one_of("true", "false", "1", "0", "yes", "no")(text) in ("true", "1", "yes")


def _path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("write a path")
    return Path(text)


def _address(text: str) -> str:
    return addresses.join(*addresses.split(text))


def _reachable(text: str) -> str:
    host, port = addresses.split(text)
    if addresses.is_wildcard(host) or not port:
        raise ValueError("write an address that other nodes can connect to")
    return addresses.join(host, port)


def _each(parse: Callable[[str], str]) -> Callable[[str], tuple[str, ...]]:
    return lambda text: tuple(dict.fromkeys(map(parse, text.replace(",", " ").split())))


def _host(text: str) -> str:
    return addresses.split(text)[0]


class Option(NamedTuple):
    parse: Callable[[str], Any]
    #: What stands for the value in `--help`. Empty for a switch, and ending in "..." for a list.
    shape: str
    help: str


def _option(default: str | None, parse: Callable[[str], Any], shape: str, help: str) -> Any:
    option = Option(parse, shape, f"{help}  [default: {default}]" if default and shape else help)
    return field(default=None if default is None else parse(default), metadata={"option": option})


@dataclass(frozen=True)
class Config:
    """Durations are in seconds, and sizes in bytes."""

    listen: str = _option("127.0.0.1:7400", _address, "HOST:PORT", "The one port for clients and peers.")
    advertise: str | None = _option(
        None, _reachable, "HOST:PORT", "Where others reach this node, if not at the listen address."
    )
    data_dir: Path = _option("./kvstore-data", _path, "DIR", "Where the node keeps its data.")
    join: tuple[str, ...] = _option(
        "", _each(_reachable), "HOST:PORT,...", "Nodes to join. Without any, an empty node founds a cluster."
    )
    replicas: int | None = _option(None, _up_to(9), "N", "Copies of each key, when founding.  [default: 3]")
    replace_after: float = _option("60s", _duration, "TIME", "Replace a node that is silent this long.")
    request_timeout: float = _option("5s", _duration, "TIME", "Give up on a request after this long.")
    balance_every: float = _option("10s", _duration, "TIME", "How often to compare loads.")
    balance_min: int = _option("1MiB", size_in, "SIZE", "Loads below this are not worth moving.")
    balance_min_rate: int = _option(
        "1000", _up_to(999_999_999), "N", "Requests a second on one node below which traffic moves no data."
    )
    weight: float = _option(
        "1", _weight, "NUMBER", "This node's share of the data, relative to others. With 0 it holds no slice."
    )
    zone: str = _option("", _zone, "NAME", "Nodes that may fail together: a host, a rack, a data centre.")
    mirror: tuple[bytes, ...] | None = _option(
        None, _prefixes, "PREFIX,...", "Also keep a copy of these keys, without a vote. Percent-encoded."
    )
    quota: int | None = _option(
        None, _quota, "SIZE", "Refuse writes past this much data.  [default: the disk, less headroom]"
    )
    max_connections: int = _option("4096", _up_to(1_000_000), "N", "Client connections, watches included.")
    max_watches: int = _option("2048", _up_to(1_000_000), "N", "Open watches.")
    secret_file: Path | None = _option(None, _path, "FILE", "The secret that peers prove to each other.")
    tokens_file: Path | None = _option(None, _path, "FILE", "The tokens that clients must show, as TOML.")
    tls_cert: Path | None = _option(None, _path, "FILE", "This node's certificate chain, as PEM.")
    tls_key: Path | None = _option(None, _path, "FILE", "The certificate's private key, as PEM.")
    tls_ca: Path | None = _option(
        None, _path, "FILE", "The authority that signs peers' certificates.  [default: the system's]"
    )
    allow_hosts: tuple[str, ...] = _option(
        "", _each(_host), "NAME,...", "More host names that a node without tokens answers to."
    )
    insecure: bool = _option("false", _switch, "", "Listen beyond loopback without a secret and tokens.")
    log_level: str = _option("info", _one_of("debug", "info", "warning", "error"), "LEVEL", "What to log.")
    audit_file: Path | None = _option(None, _path, "FILE", "Append the audit log here.  [default: the log]")
    log_format: str = _option("text", _one_of("text", "json"), "text|json", "How to log.")

    def __post_init__(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key) or (self.tls_ca and not self.tls_cert):
            raise ConfigError("TLS needs both --tls-cert and --tls-key")
        if not (self.weight or self.join):
            raise ConfigError("a node of --weight 0 holds no slice, so it needs --join")

    def settings(self, address: str) -> Settings:
        return Settings(
            address=address,
            join=self.join,
            replicas=self.replicas or Settings.replicas,
            replace_after_s=self.replace_after,
            request_timeout_s=self.request_timeout,
            balance_every_s=self.balance_every,
            balance_min_bytes=self.balance_min,
            balance_min_rate=self.balance_min_rate,
            weight=self.weight,
            zone=self.zone,
            mirrors=self.mirror or (),
            quota_bytes=self.quota,
            # Longer than a ring's pause between probes. No old cluster knows a port that was picked just now.
            listen_first_s=0.0 if self.listen.endswith(":0") else 2.6,
        )


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Config)}


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def load(flags: Mapping[str, str], variables: Mapping[str, str], file: Path | None) -> Config:
    values = _read_file(file) if file else {}
    for name in OPTIONS:
        variable = f"KVSTORE_{name.upper()}"
        if name in flags:
            values[name] = _parse(name, flags[name], flag_of(name))
        elif variables.get(variable):
            values[name] = _parse(name, variables[variable], variable)
    return Config(**values)


def _read_file(file: Path) -> dict[str, Any]:
    table = read_toml(file)
    refuse_unknown_keys(table, list(OPTIONS), str(file))
    values = {}
    for name, given in table.items():
        parts = given if isinstance(given, list) and OPTIONS[name].shape.endswith("...") else [given]
        if not all(isinstance(part, str | int | float) for part in parts):
            raise ConfigError(f"{file}: {name} should be a string, a number, true or false")
        if name == "mirror" and not parts:
            continue  # An empty text would be the prefix of every key.
        value = _parse(name, ",".join(map(str, parts)), f"{file}: {name}")
        values[name] = file.parent / value if isinstance(value, Path) else value
    return values


def _parse(name: str, text: str, source: str) -> Any:
    try:
        return OPTIONS[name].parse(text.strip())
    except ValueError as error:
        raise ConfigError(f"{source} is {text!r}; {error}") from None
