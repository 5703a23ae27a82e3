"""Places on the ring, and all the arithmetic of the arcs between them."""

from __future__ import annotations

from collections.abc import Iterable

import msgspec

from kvstore.keys import Span
from kvstore.peers import Peer

#: A segment, a key and a node id. Ranks put in one order even the nodes that share a position.
Rank = tuple[int, bytes, str]
_AFTER_EVERY_ID = "\U0010ffff"


class Position(msgspec.Struct, frozen=True, order=True, array_like=True, gc=False):
    """A place on the ring: a key, in one of the copies of the key space."""

    segment: int
    key: bytes

    @property
    def below(self) -> Rank:
        """The rank just before every node at this position."""
        return (self.segment, self.key, "")

    @property
    def above(self) -> Rank:
        """The rank just after every node at this position. The last node before it owns the position."""
        return (self.segment, self.key, _AFTER_EVERY_ID)


#: While the count changes, nodes differ on it. So whatever must miss no key reckons with this many.
MOST_SEGMENTS = 9
#: Gateways stand together here, after the last segment, so that their arcs hold no key.
GATEWAY = Position(64, b"")


class RingEntry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A node as the ring knows it. Of two entries with one id, that with more `renames` is the newer."""

    id: str
    address: str
    position: Position
    renames: int
    #: These mean nothing to the ring, which only carries them.
    leaving: bool = False
    zone: str = ""

    @property
    def is_gateway(self) -> bool:
        return self.position.segment == GATEWAY.segment

    @property
    def takes_slices(self) -> bool:
        return not (self.leaving or self.is_gateway)

    def position_json(self) -> dict[str, int | bytes] | None:
        return None if self.is_gateway else {"segment": self.position.segment, "key": self.position.key}

    @property
    def peer(self) -> Peer:
        return Peer(self.id, self.address)

    @property
    def rank(self) -> Rank:
        position = self.position
        return (position.segment, position.key, self.id)


def between(start: Rank, rank: Rank, end: Rank) -> bool:
    """Whether `rank` lies strictly inside the arc. From a rank to itself is once round the ring."""
    return start < rank < end if start < end else rank > start or rank < end


def distance(start: Rank, rank: Rank) -> tuple[bool, Rank]:
    """Sorts ranks as a walk from `start` meets them, and so `start` itself last."""
    return (rank <= start, rank)


def clockwise(start: Rank, entries: Iterable[RingEntry]) -> list[RingEntry]:
    return sorted(entries, key=lambda entry: distance(start, entry.rank))


def last_up_to(rank: Rank, entries: Iterable[RingEntry]) -> RingEntry:
    """The entry in whose arc `rank` would lie if these were all the nodes."""
    return max(entries, key=lambda entry: distance(rank, entry.rank))


def spans_of(start: Position, end: Position, segments: int) -> list[tuple[int, Span]]:
    """The arc from `start` up to `end` as (segment, keys) in ring order. Equal ends mean the whole ring."""
    if start.segment == end.segment and start.key < end.key:
        return [(start.segment, Span(start.key, end.key))]
    # The gateways' place counts as one more segment, whose pieces are left out.
    first, last, circle = min(start.segment, segments), min(end.segment, segments), segments + 1
    if first == last == segments and start < end:
        return []
    pieces = [(first, Span(start.key))]
    pieces += [((first + step) % circle, Span()) for step in range(1, (last - first) % circle or circle)]
    if end.key:
        pieces.append((last, Span(b"", end.key)))
    return [piece for piece in pieces if piece[0] < segments]


def spans_between(start: Rank, end: Rank, segments: int) -> list[tuple[int, Span]]:
    """As `spans_of`, but two ranks in order at one position enclose no key."""
    if start[:2] == end[:2] and start < end:
        return []
    return spans_of(Position(*start[:2]), Position(*end[:2]), segments)
