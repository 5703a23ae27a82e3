"""What the ring asks of an *overlay*: a node's long links, and a lookup's next hop.

An overlay has no say in who owns a position. Whatever it does, the successors still lead to the owner, so a
wrong or half-built one costs only hops.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from kvstore.ring.position import Rank, RingEntry
from kvstore.ring.totals import Totals


class Choice(NamedTuple):
    """What there is to choose a next hop from."""

    target: Rank
    #: The known nodes that lie between this one and the target, by their ids. There may be none.
    onward: dict[str, RingEntry]
    is_usable: Callable[[str], bool]
    #: See `Hop`.
    nearest: float


class Hop(NamedTuple):
    node: RingEntry
    #: A hop that is not onward must lower this, which the lookup carries along. So none goes in circles,
    #: whichever overlays it meets.
    nearest: float


class Overlay(Protocol):
    """It answers other nodes from `listen` on, and keeps links of its own from `start` to `stop`."""

    @property
    def ready(self) -> bool:
        """Whether it has all its links, and the totals."""

    def listen(self) -> None: ...

    def start(self) -> None: ...

    def stop(self) -> None: ...

    def hurry(self, moved: bool) -> None:
        """The node has new neighbours; or has `moved` past some, so that its links are of no use."""

    def links(self) -> Sequence[RingEntry]: ...

    def next_hop(self, choice: Choice) -> Hop | None:
        """None leaves it to the furthest node that is onward."""

    def others(self) -> Totals:
        """The sums over all other nodes."""
