"""The remembered answers to writes that carry a request id, in the order of their keys so that they
split and move with them."""

from __future__ import annotations

import struct

import msgspec

from kvstore.contents.tallied import TalliedTable
from kvstore.keys import Span
from kvstore.operations import Effect, Outcome, Verdict
from kvstore.settings import Settings
from kvstore.store.store import Store

#: The slice's clock when it answered, the effect, and the version. An add's number or a transaction's verdict
#: follows.
_ANSWER = struct.Struct(">QBQ")
_decode_verdict = msgspec.msgpack.Decoder(Verdict).decode


class Answers(TalliedTable):
    """A row's label ends with the request id. A transaction's answer lies under its first key."""

    def __init__(self, store: Store, settings: Settings) -> None:
        super().__init__(store, settings, "answers")

    def recall(self, label: bytes) -> Outcome | None:
        if (answer := self.table.get(label)) is None:
            return None
        _, effect, version = _ANSWER.unpack_from(answer)
        return Outcome(Effect(effect), version, int(answer[_ANSWER.size :] or 0))

    def remember(self, label: bytes, outcome: Outcome, clock_us: int) -> None:
        """For a request that has no answer yet."""
        answer = _ANSWER.pack(clock_us, outcome.effect, outcome.version)
        self.replace(label, None, answer + b"%d" % outcome.number if outcome.number else answer)

    def recall_verdict(self, label: bytes) -> Verdict | None:
        if (answer := self.table.get(label)) is None:
            return None
        return msgspec.structs.replace(_decode_verdict(answer[_ANSWER.size :]), repeated=True)

    def remember_verdict(self, label: bytes, verdict: Verdict, clock_us: int) -> None:
        self.replace(label, None, _ANSWER.pack(clock_us, 0, 0) + msgspec.msgpack.encode(verdict))

    def older(self, labels: Span, clock_us: int, limit: int) -> tuple[list[bytes], Span | None]:
        """Among the first `limit` of `labels`, those answered by `clock_us`; and the labels left."""
        rows, rest = self.table.scan(labels, limit, 1 << 20)
        return [label for label, answer in rows if _ANSWER.unpack_from(answer)[0] <= clock_us], rest
