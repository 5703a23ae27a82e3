"""What a slice is: its keys and its members, as of one generation."""

from __future__ import annotations

from collections.abc import Collection

import msgspec

from kvstore.keys import Natural, Span
from kvstore.peers import Message, Peer
from kvstore.raft.log import EntryId

#: Where a new slice's log starts. It is past the end of the empty log of a replica that holds nothing.
BIRTH = EntryId(1, 1)


class MergeIntent(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A frozen slice may be absorbed by this left neighbour, at this generation and no other."""

    left_id: Natural
    left_generation: Natural


class Descriptor(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Only ever made by applying a committed entry, so any descriptor, from anyone, was once true."""

    id: Natural
    #: A slice keeps its start for life.
    span: Span
    #: Rises with every change here. For any one key it rises across splits and merges too.
    generation: Natural
    voters: tuple[Peer, ...]
    learners: tuple[Peer, ...] = ()
    #: The generation whose split made the boundary at `span.end`. It has stood ever since.
    end_since: int = 0
    #: The generation whose split made this slice.
    born: int = 0
    #: The entry that made this generation.
    made_by: EntryId = BIRTH
    #: While set, the slice serves nothing and changes only by thawing.
    frozen: MergeIntent | None = None
    #: The protocol by whose rules its log is written and applied.
    level: int = 1

    @property
    def members(self) -> tuple[Peer, ...]:
        return self.voters + self.learners

    def has_member(self, node_id: str) -> bool:
        return any(member.id == node_id for member in self.members)


def lacks_majority(voters: Collection[Peer], lost: Collection[str]) -> bool:
    return sum(voter.id not in lost for voter in voters) <= len(voters) // 2


class Route(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Where to send a request for a slice's keys."""

    descriptor: Descriptor
    #: A guess, or empty.
    leader: str = ""


class Described(Message, frozen=True):
    """News of a slice. As the reply to a request: it was not served, and this is where to try."""

    route: Route | None
