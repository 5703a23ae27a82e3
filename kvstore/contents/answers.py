"""The remembered answers to writes that carry a request id, in the order of their keys so that they
split and move with them."""

from __future__ import annotations

import struct
from binascii import b2a_base64

from kvstore.keys import Span
from kvstore.operations import Effect, Outcome
from kvstore.store.store import Store

#: The slice's clock when it answered, the effect, and the version.
_ANSWER = struct.Struct(">QBQ")
_BASE64 = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_IN_ORDER = bytes.maketrans(_BASE64, bytes(range(1, 65)))


def _sortable(key: bytes) -> bytes:
    """Six bits to a byte and never zero, so that a zero can end the key without upsetting the order."""
    return b2a_base64(key).translate(_IN_ORDER, b"=\n")


def label(key: bytes, request_id: bytes) -> bytes:
    return b"%b\0%b" % (_sortable(key), request_id)


def labels_of(span: Span) -> Span:
    return Span(_sortable(span.start), None if span.end is None else _sortable(span.end))


class Answers:
    """A row's key is a *label*: the user's key in a form that keeps its order, and then the request id."""

    def __init__(self, store: Store) -> None:
        self.table = store.tables["answers"]

    def rows_of(self, keys: Span) -> Span:
        return labels_of(keys)

    def replace(self, label: bytes, old: bytes | None, new: bytes | None) -> None:
        self.table.put(label, new)

    def overwrite(self, label: bytes, new: bytes | None) -> None:
        self.table.put(label, new)

    def recall(self, label: bytes) -> Outcome | None:
        if (answer := self.table.get(label)) is None:
            return None
        _, effect, version = _ANSWER.unpack(answer)
        return Outcome(Effect(effect), version)

    def remember(self, label: bytes, outcome: Outcome, clock_us: int) -> None:
        self.table.put(label, _ANSWER.pack(clock_us, outcome.effect, outcome.version))

    def older(self, labels: Span, clock_us: int, limit: int) -> tuple[list[bytes], Span | None]:
        """Among the first `limit` of `labels`, those answered by `clock_us`; and the labels left."""
        rows, rest = self.table.scan(labels, limit, 1 << 20)
        return [label for label, answer in rows if _ANSWER.unpack(answer)[0] <= clock_us], rest
