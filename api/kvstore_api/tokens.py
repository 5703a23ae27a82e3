"""Bearer tokens: who a client is, what it may do, and to which keys."""

from __future__ import annotations

import hashlib
import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from pathlib import Path
from typing import Any

from kvstore.contents.cluster_settings import Grant, KeptToken
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Failure
from kvstore_api.textfile import ConfigError, read_toml, refuse_unknown_keys

#: The secrets of the tokens that a cluster keeps begin with this.
KEPT_MARK = "kvs_"


class TokenRole(IntEnum):
    """Each role may do all that the ones below it may."""

    READ = 1
    WRITE = 2
    ADMIN = 3


@dataclass(frozen=True)
class Token:
    """What one client may do. Where grants overlap, that with the longest prefix counts."""

    name: str
    grants: tuple[Grant, ...]
    #: None if it was given every key alike.
    prefixes: tuple[bytes, ...] | None = None
    #: Zero for never, and for no limit.
    expires_us: int = 0
    rate: float = 0.0

    @classmethod
    def of(cls, kept: KeptToken) -> Token:
        prefixes = tuple(grant.prefix for grant in kept.grants)
        return cls(kept.name, kept.grants, prefixes if any(prefixes) else None, kept.expires_us, kept.rate)

    @cached_property
    def role(self) -> TokenRole:
        """The highest that it has for any key."""
        return TokenRole(max(grant.role for grant in self.grants))

    @cached_property
    def _reach(self) -> dict[TokenRole, tuple[list[bytes], list[Span]]]:
        """For each role, the keys for which it has that: in order, with gaps between them."""
        reach = {}
        for role in TokenRole:
            spans: list[Span] = []
            for grant in sorted(self.grants, key=lambda each: each.prefix):  # So the longer ones come later.
                span = Span.of_prefix(grant.prefix)
                spans = [part for each in spans for part in each.without([span])] + [span] * (
                    grant.role >= role
                )
            joined: list[Span] = []
            for span in sorted(spans, key=lambda each: each.start):
                adjoins = joined and joined[-1].end == span.start
                joined.append(Span(joined.pop().start, span.end) if adjoins else span)
            reach[role] = [span.start for span in joined], joined
        return reach

    def spans(self, role: TokenRole = TokenRole.READ) -> list[Span]:
        return self._reach[role][1]

    def reaches(self, span: Span, role: TokenRole = TokenRole.READ) -> bool:
        starts, spans = self._reach[role]
        if not (place := bisect_right(starts, span.start)) or span.start not in (own := spans[place - 1]):
            return False
        return own.end is None or (span.end is not None and span.end <= own.end)

    def check_role(self, role: TokenRole) -> None:
        if self.role < role:
            has, needs = self.role.name.lower(), role.name.lower()
            raise Failure("forbidden", f"token {self.name!r} has the role {has}; use one with {needs}")

    def check_key(self, key: bytes, role: TokenRole = TokenRole.READ) -> None:
        """Check the role first."""
        if self.prefixes is not None:
            starts, spans = self._reach[role]
            if not (place := bisect_right(starts, key)) or key not in spans[place - 1]:
                raise self._outside(role)

    def check_span(self, span: Span, role: TokenRole = TokenRole.READ) -> None:
        if self.prefixes is not None and not self.reaches(span, role):
            raise self._outside(role)

    def check_unconfined(self, role: TokenRole = TokenRole.READ) -> None:
        self.check_span(EVERYTHING, role)

    def _outside(self, role: TokenRole) -> Failure:
        def listed(grants: Iterable[Grant]) -> str:
            return ", ".join(repr(grant.prefix.decode(errors="replace")) for grant in grants)

        lower = listed(grant for grant in self.grants if grant.role < role)
        verb = f"has the role {role.name.lower()} only for" if lower else "reaches only"
        prefixes = listed(grant for grant in self.grants if grant.role >= role)
        beyond = f"it has a lower one for {lower}" if lower else "this goes beyond them"
        return Failure("forbidden", f"token {self.name!r} {verb} keys that start with {prefixes}; {beyond}")


#: Stands for every client of a node that has no tokens.
ANYONE = Token("", (Grant(b"", TokenRole.ADMIN),))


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
        rights = sorted(
            (key, each.name, each.role, sorted(each.prefixes or [b""]))
            for key, each in self._by_digest.items()
        )
        #: Equal for files that grant the same, however they are written.
        self.digest = hashlib.sha256(repr(rights).encode()).digest()[:8]
        self.names = {token.name for token in self._by_digest.values()}

    def find(self, digest: bytes) -> Token | None:
        return self._by_digest.get(digest)


def secret_in(authorization: str) -> str:
    scheme, _, secret = authorization.partition(" ")
    if scheme.lower() != "bearer":
        raise Failure("unauthenticated", "this node needs a token; send `Authorization: Bearer TOKEN`")
    return secret.strip()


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
        return Token(name, (Grant(b"", TokenRole[role]),))
    if not prefixes or not isinstance(prefixes, list) or not all(isinstance(p, str) for p in prefixes):
        raise ConfigError(f'{where}: write prefixes as a list such as ["app/"], or omit it for every key')
    encoded = tuple(prefix.encode() for prefix in prefixes)
    return Token(name, tuple(Grant(prefix, TokenRole[role]) for prefix in encoded), encoded)
