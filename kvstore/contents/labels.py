"""Row keys for tables that hold several rows for one user's key, and yet must keep the keys' order.

A *label* is the user's key in a form that has no zero byte, a zero, and whatever tells the rows apart.
"""

from __future__ import annotations

from binascii import a2b_base64, b2a_base64

from kvstore.keys import Span

_BASE64 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_IN_ORDER = bytes.maketrans(_BASE64, bytes(range(1, 65)))
_BACK = bytes.maketrans(bytes(range(1, 65)), _BASE64)


def _sortable(key: bytes) -> bytes:
    """Six bits to a byte."""
    return b2a_base64(key).translate(_IN_ORDER, b"=\n")


def label(key: bytes, suffix: bytes) -> bytes:
    return b2a_base64(key).translate(_IN_ORDER, b"=\n") + b"\0" + suffix  # `_sortable`, without a call


def key_and_suffix(label: bytes) -> tuple[bytes, bytes]:
    sortable, _, suffix = label.partition(b"\0")
    return a2b_base64(sortable.translate(_BACK) + b"=="), suffix


def labels_of(span: Span) -> Span:
    return Span(_sortable(span.start), None if span.end is None else _sortable(span.end))
