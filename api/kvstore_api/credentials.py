"""The peer secret, the tokens and the certificates in force, which a reload replaces all or none of."""

from __future__ import annotations

import asyncio
import logging
import ssl
import time
from pathlib import Path
from typing import NoReturn

from kvstore.admin.census import Setup
from kvstore_api import certificates
from kvstore_api.certificates import Expiries
from kvstore_api.config import Config
from kvstore_api.textfile import ConfigError, read_text
from kvstore_api.tokens import Tokens

log = logging.getLogger(__name__)

_DAY_S = 86400
_WARN_AHEAD_S = 30 * _DAY_S
_REMIND_EVERY_S = _DAY_S
# Whoever sees a proof can test guesses at leisure, so a short secret is no secret.
_SHORTEST_SECRET = 16


class Credentials:
    """What was last read from the files that the configuration names."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.reload()
        #: For the listening socket, which keeps one context for life.
        self.listening_tls = self._serving_tls
        if self.listening_tls:
            self.listening_tls.sni_callback = self._use_latest_certificate

    def reload(self) -> None:
        """Read every file again, or raise `ConfigError` and change nothing."""
        config = self._config
        secrets = _read_secrets(config.secret_file) if config.secret_file else [b""]
        tokens = Tokens(config.tokens_file) if config.tokens_file else None
        serving = dialing = None
        expiries = Expiries()
        if config.tls_cert and config.tls_key:
            serving, dialing = _serving_tls(config.tls_cert, config.tls_key), _dialing_tls(config.tls_ca)
            expiries = _expiries(config.tls_cert, config.tls_ca)
        #: This node proves the first, and accepts a proof of any.
        self.secrets = secrets
        self.tokens = tokens
        self.dialing_tls = dialing
        self._serving_tls = serving
        self._expiries = expiries
        self._warn_of_expiry()

    def gauges(self) -> dict[str, float]:
        return {
            "certificate_seconds_left": self._expiries.certificate - time.time(),
            "authority_seconds_left": self._expiries.authority - time.time(),
        }

    def setup(self) -> Setup:
        left_s = [expires_at - time.time() for expires_at in self._expiries]
        return Setup(
            self.tokens.digest if self.tokens else b"", left_s[0], left_s[1], self._config.replicas or 0
        )

    async def remind_of_expiry(self) -> None:
        while True:
            await asyncio.sleep(_REMIND_EVERY_S)
            self._warn_of_expiry()

    def _warn_of_expiry(self) -> None:
        names = "this node's certificate", "the authority of this node's certificate"
        for name, expires_at in zip(names, self._expiries, strict=True):
            if (left_s := expires_at - time.time()) < _WARN_AHEAD_S:
                verb = "expires" if left_s > 0 else "expired"
                when = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(expires_at))
                log.warning("%s %s on %s; renew it and reload the node", name, verb, when)

    def _use_latest_certificate(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        if self._serving_tls:
            connection.context = self._serving_tls


def _read_secrets(path: Path) -> list[bytes]:
    secrets = [line.strip().encode() for line in read_text(path).split("\n") if line.strip()]
    if not 1 <= len(secrets) <= 2 or min(map(len, secrets)) < _SHORTEST_SECRET:
        raise ConfigError(
            f"{path} should hold a line of at least {_SHORTEST_SECRET} characters (two lines while the "
            "secret changes); make one with `openssl rand -hex 32`"
        )
    return secrets


def _serving_tls(certificate: Path, key: Path) -> ssl.SSLContext:
    def refuse_passphrase() -> NoReturn:
        raise ConfigError(f"{key} has a passphrase; remove it with `openssl pkey`")

    for path in (certificate, key):
        read_text(path)  # OpenSSL would not say which file it cannot read.
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, refuse_passphrase)
    except OSError as error:
        message = f"{certificate} and {key} are not a PEM certificate and its private key: {error.strerror}"
        raise ConfigError(message) from None
    return context


def _expiries(certificate: Path, authority: Path | None) -> Expiries:
    try:
        return certificates.expiries(read_text(certificate), read_text(authority) if authority else "")
    except ValueError:  # OpenSSL has accepted the files, so this is no reason to stay down.
        log.warning("cannot tell when %s or its authority expires, so no warning will come", certificate)
        return Expiries()


def _dialing_tls(authority: Path | None) -> ssl.SSLContext:
    if authority is None:
        return ssl.create_default_context()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # An intermediate authority needs no root.
    try:
        context.load_verify_locations(cadata=read_text(authority).encode("ascii", "ignore").decode())
    except (ssl.SSLError, ValueError):
        raise ConfigError(f"{authority} holds no PEM certificate") from None
    return context
