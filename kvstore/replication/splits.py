"""What a split asks of the left half, so that the right half's keys stay on enough disks.

The right half is born with an empty log. Until it commits an entry of its own, its keys are safe only
because a majority hold the `Split` entry and the state before it. Some of those may not have applied the
entry yet, and still count the keys as the left half's. If the left half then removed such a voter, or sent
it a copy, it would drop them.

So the left half keeps its descriptor until the right half has committed. That descriptor names the `Split`
entry, and a node that holds the entry applies it on hearing the descriptor, before it draws any other
conclusion.
"""

from __future__ import annotations

from kvstore.keys import Point
from kvstore.replication.descriptor import BIRTH
from kvstore.replication.directory import Directory
from kvstore.replication.replica import Replica


def can_reshape(replica: Replica, directory: Directory) -> bool:
    """Whether `replica` leads, and may propose a change of its descriptor now."""
    leadership = replica.raft.leadership
    if leadership is None or replica.raft.written_off:  # A recovery's own change comes first.
        return False
    return leadership.can_reshape and right_half_stands(replica, directory)


def right_half_stands(left: Replica, directory: Directory) -> bool:
    """Whether the slice that `left`'s last change split off, if it did, is known to have committed."""
    descriptor = left.descriptor
    if descriptor.end_since != descriptor.generation:
        return True
    edge = Point(descriptor.span.end)
    route, right = directory.find(edge), directory.replica_at(edge)
    if route and route.descriptor.generation > descriptor.generation:
        return True
    if right is None:
        directory.search(edge, thorough=True)  # It may have moved away from this node.
    return bool(right and right.raft.whole and right.raft.commit > BIRTH.index)
