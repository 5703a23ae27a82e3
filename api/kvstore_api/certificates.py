"""When a node's certificate and the authorities above it expire.

The standard library tells that only of a peer's certificate, so this reads the few fields that it takes.
"""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import NamedTuple

_PEM = re.compile(r"-----BEGIN (?:TRUSTED |X509 )?CERTIFICATE-----([^-]*)-----END")
_VERSION_TAG = 0xA0
_SHORT_YEAR_TAG = 0x17


class Expiries(NamedTuple):
    """In Unix seconds, and infinite where there is nothing to expire."""

    certificate: float = math.inf
    authority: float = math.inf


class _Certificate(NamedTuple):
    issuer: bytes
    subject: bytes
    expires_at: float


def expiries(chain_pem: str, trusted_pem: str) -> Expiries:
    """Of the first certificate of the chain, and of whichever authority above it goes first.

    A bundle's other authorities do not count, nor does one that has been renewed under the same name.
    Raises ValueError.
    """
    own, *intermediates = _read(chain_pem)
    by_age = sorted([*intermediates, *_read(trusted_pem)], key=lambda each: each.expires_at)
    by_name = {each.subject: each for each in by_age}
    earliest, signed = math.inf, own
    while signer := by_name.pop(signed.issuer, None):
        earliest, signed = min(earliest, signer.expires_at), signer
    return Expiries(own.expires_at, earliest)


def _read(pem: str) -> Iterator[_Certificate]:
    """See RFC 5280, section 4.1."""
    for text in _PEM.findall(pem):
        (_, whole), *_ = _elements(base64.b64decode(text))
        (_, signed), *_ = _elements(whole)
        fields = [content for tag, content in _elements(signed) if tag != _VERSION_TAG]
        _serial, _algorithm, issuer, validity, subject, *_ = fields
        _, (tag, until) = _elements(validity)
        if tag == _SHORT_YEAR_TAG:
            until = (b"20" if until < b"50" else b"19") + until
        expires = datetime.strptime(until.decode(), "%Y%m%d%H%M%SZ").replace(tzinfo=UTC)
        yield _Certificate(issuer, subject, expires.timestamp())


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and content of each element in a row of them."""
    while der:
        tag, size = der[:2]
        start = 2
        if size & 0x80:  # The rest of this byte counts the bytes of the size.
            start += size & 0x7F
            size = int.from_bytes(der[2:start])
        yield tag, der[start : start + size]
        der = der[start + size :]
