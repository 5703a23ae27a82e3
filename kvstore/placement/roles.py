"""Making a node's entry on the ring say what its options and its cluster's zones ask of it."""

from __future__ import annotations

import logging

from kvstore import periods
from kvstore.host import Host
from kvstore.keys import Natural
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers
from kvstore.placement.joining import choose_position
from kvstore.ring.position import Position
from kvstore.scheduler import repeat
from kvstore.settings import Settings

log = logging.getLogger("kvstore.balance")


class Zoning(Message, frozen=True):
    """What a census says of the zones. `admin.zoning` sends it to every node."""

    #: Whether nodes must keep to their segments.
    confined: bool
    #: The most `zones.safety` that a slice can have.
    best_safety: Natural
    #: The receiver's new position, unless it has been renamed since the census.
    position: Position | None
    renames: Natural
    #: The count of segments for which all nodes stand right, or zero.
    placed_for: Natural = 0


class Roles:
    """Gives the node its zone, makes it a gateway or no longer one, and obeys `Zoning`."""

    def __init__(self, host: Host, settings: Settings, peers: Peers, membership: Membership) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._membership = membership
        self._zoning: Zoning | None = None

    @property
    def confined(self) -> bool:
        """Whether the balancer must leave this node in its segment."""
        return bool(self._membership.ring.totals().zoned) and (self._zoning is None or self._zoning.confined)

    @property
    def best_safety(self) -> int:
        return self._zoning.best_safety if self._zoning else self._membership.segments

    def listen(self) -> None:
        self._peers.handle(Zoning, self._obey)

    def start(self) -> None:
        self._host.spawn(self._take_role())

    async def _take_role(self) -> None:
        settings, membership = self._settings, self._membership
        ring = membership.ring
        if ring.me.zone != settings.zone:
            await membership.rename()

        async def move() -> None:
            if (
                (ring.joined or not settings.weight)
                and not ring.me.leaving
                and (position := await choose_position(self._peers, tuple(ring.known()), settings))
            ):
                await membership.rename(position)

        await repeat(
            move,
            periods.TAKE_A_NEW_ROLE,
            lambda: ring.me.is_gateway == bool(settings.weight),
        )

    def _obey(self, sender: Peer, zoning: Zoning) -> None:
        self._membership.note_placed(zoning.placed_for)
        self._zoning, identity = zoning, self._membership.identity
        if (
            zoning.position
            and identity
            and identity.entry.renames == zoning.renames
            and self._membership.is_member
        ):
            self._host.counters["moves_for_zones"] += 1
            self._host.record("balance", "Took a new position, to keep a key's copies apart")
            log.info("taking a position in segment %d, to keep a key's copies apart", zoning.position.segment)
            self._host.spawn(self._membership.rename(zoning.position))
