"""The copies for which this node has lately had no room."""

from __future__ import annotations

from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span

#: A leader that still wants a copy here offers it again well within this time.
_KEPT_S = 10.0


class Refusals:
    """The balancer and the cluster's status ask about them."""

    def __init__(self, host: Host) -> None:
        self._host = host
        #: The bytes of each, and when it was last refused. None overlaps another.
        self._refused: dict[Span, tuple[int, float]] = {}

    def note(self, span: Span, size: int) -> None:
        self._refused = {other: each for other, each in self._recent().items() if not other.overlaps(span)}
        self._refused[span] = size, self._host.loop.time()

    def size(self, span: Span = EVERYTHING) -> int:
        """Of those that overlap it."""
        return sum(size for other, (size, _) in self._recent().items() if other.overlaps(span))

    def _recent(self) -> dict[Span, tuple[int, float]]:
        since = self._host.loop.time() - _KEPT_S
        return {span: each for span, each in self._refused.items() if each[1] > since}
