"""Typed questions for the ring's trees."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec

from kvstore.keys import Span
from kvstore.ring.position import Position
from kvstore.ring.ring import LookupFailed, Ring

Q = TypeVar("Q", bound=msgspec.Struct)
A = TypeVar("A", bound=msgspec.Struct)

_decode_question = msgspec.msgpack.Decoder(tuple[str, msgspec.Raw]).decode


class Questions:
    """Knows who answers each kind of question on this node."""

    def __init__(self) -> None:
        self._answerers: dict[str, tuple[Any, Callable[[list[Span], Any], Awaitable[msgspec.Struct]]]] = {}

    def handle(self, kind: type[Q], answerer: Callable[[list[Span], Q], Awaitable[msgspec.Struct]]) -> None:
        """`answerer` gets this node's share of the keys, and must not raise."""
        self._answerers[kind.__name__] = kind, answerer

    async def answer(self, pieces: list[tuple[int, Span]], question: bytes) -> bytes:
        try:
            name, fields = _decode_question(question)
            kind, answerer = self._answerers[name]
            asked = msgspec.msgpack.decode(fields, type=kind)
        except (msgspec.DecodeError, KeyError):
            return b""
        return msgspec.msgpack.encode(await answerer([span for _, span in pieces], asked))


async def ask_ring(
    ring: Ring, span: Span | None, question: msgspec.Struct, kind: type[A], timeout_s: float
) -> tuple[list[A], bool]:
    """The answers for `span`, or of every node; and whether a share may have been answered twice.

    Raises `LookupFailed`.
    """
    start = end = ring.me.position
    if span is not None:
        segment = min(ring.me.position.segment, ring.segments - 1)
        start = Position(segment, span.start)
        end = Position(segment + 1, b"") if span.end is None else Position(segment, span.end)
    encoded = msgspec.msgpack.encode((type(question).__name__, question))
    gathered = await ring.gather(start, end, encoded, timeout_s)
    try:
        return [msgspec.msgpack.decode(answer, type=kind) for answer in gathered.answers], gathered.doubtful
    except msgspec.DecodeError as error:
        raise LookupFailed(f"a node did not understand the question: {error}") from error
