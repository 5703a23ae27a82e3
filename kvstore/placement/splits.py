"""Splitting a slice: one entry makes a right half, with a new id, the same members and an empty log.

Until the right half commits an entry of its own, its keys are safe only because a majority hold the `Split`
entry and the state before it. Some of those may not have applied the entry yet, and still count the keys as
the left half's. If the left half then removed such a voter, or sent it a copy, it would drop them.

So the left half keeps its descriptor until the right half has committed. That descriptor names the `Split`
entry, and a node that holds the entry applies it on hearing the descriptor, before it draws any other
conclusion.
"""

from __future__ import annotations

from kvstore.keys import Point
from kvstore.placement.target import Target
from kvstore.slices.commands import Split
from kvstore.slices.descriptor import BIRTH
from kvstore.slices.replica import Replica
from kvstore.slices.route_cache import RouteCache


async def split(replica: Replica, target: Target, right_id: int) -> None:
    """Cut at the middle one of the positions in the slice. Each half sees to those that are left."""
    key = target.split_points[len(target.split_points) // 2].position.key
    await replica.decide(Split(replica.descriptor.generation, key, right_id))


def can_reshape(replica: Replica, routes: RouteCache) -> bool:
    """Whether `replica` leads, and may propose a change of its descriptor now."""
    leadership = replica.leadership
    if leadership is None or replica.raft.written_off:  # A recovery's own change comes first.
        return False
    return leadership.can_reconfigure and right_half_stands(replica, routes)


def right_half_stands(left: Replica, routes: RouteCache) -> bool:
    """Whether the slice that `left`'s last change split off, if it did, is known to have committed."""
    descriptor = left.descriptor
    if descriptor.end_since != descriptor.generation:
        return True
    edge = Point(descriptor.span.end)
    route, right = routes.find(edge), routes.replica_at(edge)
    if route and route.descriptor.generation > descriptor.generation:
        return True
    if right is None:
        routes.search(edge, thorough=True)  # It may have moved away from this node.
    return bool(right and right.whole and right.raft.commit > BIRTH.index)
