"""Bearer tokens: who a client is, what it may do, and to which keys."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any

from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Failure
from kvstore_api.textfile import ConfigError, read_toml, refuse_unknown_keys


class TokenRole(IntEnum):
    """Each role may do all that the ones below it may."""

    READ = 1
    WRITE = 2
    ADMIN = 3


@dataclass(frozen=True, slots=True)
class Token:
    """What one client may do."""

    name: str
    role: TokenRole
    #: None for every key.
    prefixes: tuple[bytes, ...] | None = None

    def check_role(self, role: TokenRole) -> None:
        if self.role < role:
            has, needs = self.role.name.lower(), role.name.lower()
            raise Failure("forbidden", f"token {self.name!r} has the role {has}; use one with {needs}")

    def check_key(self, key: bytes) -> None:
        if self.prefixes is not None and not key.startswith(self.prefixes):
            raise self._outside()

    def check_span(self, span: Span) -> None:
        if self.prefixes is None:
            return
        # In order, so that prefixes which adjoin cover a span together.
        start = span.start
        for allowed in map(Span.of_prefix, sorted(self.prefixes)):
            if start in allowed:
                if allowed.end is None or (span.end is not None and span.end <= allowed.end):
                    return
                start = allowed.end
        raise self._outside()

    def check_unconfined(self) -> None:
        self.check_span(EVERYTHING)

    def _outside(self) -> Failure:
        prefixes = ", ".join(repr(prefix.decode()) for prefix in self.prefixes or ())
        message = f"token {self.name!r} reaches only keys that start with {prefixes}; this goes beyond them"
        return Failure("forbidden", message)


#: Stands for every client of a node that has no tokens.
ANYONE = Token("", TokenRole.ADMIN)


class Tokens:
    """The tokens of one file, to look a request's up in."""

    def __init__(self, path: Path) -> None:
        table = read_toml(path)
        refuse_unknown_keys(table, ["token"], str(path))
        entries = table.get("token")
        if not entries or not isinstance(entries, list) or not all(isinstance(e, dict) for e in entries):
            raise ConfigError(f"{path} has no tokens; start each with a line [[token]]")
        # A lookup by digest takes no longer for a guess that is nearly right.
        self._by_digest: dict[bytes, Token] = {}
        for number, entry in enumerate(entries, 1):
            where = f"{path}, token {number}"
            refuse_unknown_keys(entry, ["name", "secret", "sha256", "role", "prefixes"], where)
            digest, token = _digest(entry, where), _token(entry, where)
            if digest in self._by_digest:
                raise ConfigError(f"{where} has the same secret as {self._by_digest[digest].name!r}")
            self._by_digest[digest] = token

    def identify(self, authorization: str) -> Token:
        scheme, _, secret = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise Failure("unauthenticated", "this node needs a token; send `Authorization: Bearer TOKEN`")
        token = self._by_digest.get(hashlib.sha256(secret.strip().encode(errors="surrogateescape")).digest())
        if token is None:
            raise Failure("unauthenticated", "this node does not know that token; check it or get a new one")
        return token


def _digest(entry: dict[str, Any], where: str) -> bytes:
    match entry.get("secret"), entry.get("sha256"):
        case str(secret), None:
            if not re.fullmatch("[!-~]+", secret):
                raise ConfigError(f"{where}: a secret is printable ASCII without spaces, and not empty")
            return hashlib.sha256(secret.encode()).digest()
        case None, str(digest):
            if not re.fullmatch("[0-9a-fA-F]{64}", digest):
                raise ConfigError(f"{where}: sha256 should be 64 hexadecimal digits")
            if digest.lower() == hashlib.sha256().hexdigest():
                raise ConfigError(f"{where}: that is the sha256 of an empty secret")
            return bytes.fromhex(digest)
    raise ConfigError(f"{where} needs either secret or sha256, as a string")


def _token(entry: dict[str, Any], where: str) -> Token:
    name, role, prefixes = entry.get("name"), str(entry.get("role")).upper(), entry.get("prefixes")
    if not name or not isinstance(name, str):
        raise ConfigError(f"{where} needs a name")
    if role not in TokenRole.__members__:
        raise ConfigError(f"{where} needs a role: read, write or admin")
    if prefixes is None:
        return Token(name, TokenRole[role])
    if not prefixes or not isinstance(prefixes, list) or not all(isinstance(p, str) for p in prefixes):
        raise ConfigError(f'{where}: write prefixes as a list such as ["app/"], or omit it for every key')
    return Token(name, TokenRole[role], tuple(prefix.encode() for prefix in prefixes))
