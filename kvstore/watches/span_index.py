"""Finds, among many spans, those that hold a key."""

from __future__ import annotations

from bisect import bisect_right
from typing import Generic, TypeVar

from kvstore.keys import Span

T = TypeVar("T")


class SpanIndex(Generic[T]):
    """Spans lie in layers, within which none overlap. A search is one bisection for each layer."""

    def __init__(self) -> None:
        #: Each has the starts of its spans in order, and those spans.
        self._layers: list[tuple[list[bytes], list[Span]]] = []
        self._members: dict[Span, dict[T, None]] = {}

    def add(self, span: Span, member: T) -> None:
        if span not in self._members:
            self._members[span] = {}
            self._lay(span)
        self._members[span][member] = None

    def remove(self, span: Span, member: T) -> None:
        del self._members[span][member]
        if self._members[span]:
            return
        del self._members[span]
        for depth, (starts, spans) in enumerate(self._layers):
            place = bisect_right(starts, span.start) - 1
            if spans[place] == span:
                del starts[place], spans[place]
                if not spans:
                    del self._layers[depth]
                return

    def containing(self, key: bytes) -> list[T]:
        found: list[T] = []
        for starts, spans in self._layers:
            if (place := bisect_right(starts, key)) and key in spans[place - 1]:
                found += self._members[spans[place - 1]]
        return found

    def _lay(self, span: Span) -> None:
        for starts, spans in self._layers:
            place = bisect_right(starts, span.start)
            if not (place and span.start in spans[place - 1]) and not (
                place < len(starts) and starts[place] in span
            ):
                starts.insert(place, span.start)
                spans.insert(place, span)
                return
        self._layers.append(([span.start], [span]))
