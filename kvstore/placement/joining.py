"""Choosing the position of a node that has none."""

from __future__ import annotations

from kvstore.peers import Peers, reply_or_none
from kvstore.placement.arc import ASK_TIMEOUT_S, AskShare, Granted, loads_of
from kvstore.ring.position import GATEWAY, Position, RingEntry
from kvstore.settings import Settings


async def choose_position(
    peers: Peers, members: tuple[RingEntry, ...], settings: Settings
) -> Position | None:
    """A segment's start while one is free, else a share of the heaviest or widest arc, in its zone if it
    can."""
    if not settings.weight:
        return GATEWAY
    if all(each.is_gateway for each in members):  # Then nobody has an arc to share.
        return Position(0, b"")
    loads = await loads_of(peers, members)
    ranked = sorted(
        loads,
        key=lambda each: (each.width >= 2, each.entry.zone == settings.zone, each.load, each.width),
        reverse=True,
    )
    # Nodes that join together spread over the best few, but must not pass a free segment's start by.
    for target in ranked[: 1 if len(ranked) < 8 else len(ranked) // 4]:
        request = AskShare(0, settings.weight, joining=sum(not each.is_gateway for each in members))
        share = await reply_or_none(peers.call(target.entry.peer, request, Granted, ASK_TIMEOUT_S))
        if share and share.granted:
            return share.position
    return None
