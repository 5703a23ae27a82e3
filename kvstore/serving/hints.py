"""Telling a client where to send its next request for a key. See `docs/cluster-routes.md`."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kvstore.host import Host
from kvstore.keys import EVERYTHING, Point, Span
from kvstore.membership import Membership
from kvstore.peers import Peer, Peers
from kvstore.placement.traffic import Traffic
from kvstore.settings import Settings
from kvstore.slices.route_cache import RouteCache

#: An answer for a hot key names this many nodes that can share it.
_SHARERS = 3


@dataclass(eq=False, repr=False)
class Hints:
    """A gateway or a mirror gives none, since its clients chose it on purpose."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _membership: Membership
    _routes: RouteCache
    _traffic: Traffic

    def __post_init__(self) -> None:
        self._silent = bool(self._settings.mirrors or not self._settings.weight)

    def headers(self, asked: str, prefixes: Sequence[bytes] | None = None) -> list[tuple[str, str]]:
        """For a request's `Kvstore-Route`. They show no key but within `prefixes`."""
        role, _, encoded = asked.partition(" ")
        try:
            key = b64decode(encoded) or (min(prefixes) if prefixes else b"")
        except ValueError:
            return []
        if self._silent or not self._membership.is_member or not (route := self._routes.find(Point(key))):
            return []
        reach, me, descriptor = EVERYTHING, self._peers.me.id, route.descriptor
        if prefixes is not None:
            if not (own := [prefix for prefix in prefixes if key.startswith(prefix)]):
                return []
            reach = Span.of_prefix(min(own))
        if role == "leader" and route.leader == me:
            return []
        voters = sorted(map(self._peers.current, descriptor.voters), key=lambda each: each.id != route.leader)
        if role == "replica" and self._routes.replica_at(Point(key)):
            return (
                [("Kvstore-Hot", _names(voters + self._sharers()))] if key in self._traffic.hot_keys else []
            )
        span = descriptor.span & reach
        bounds = [b64encode(bound).decode() if bound else "-" for bound in (span.start, span.end)]
        return [("Kvstore-Route", " ".join([*bounds, _names(voters)]))]

    def _sharers(self) -> list[Peer]:
        known = [entry.peer for entry in self._membership.ring.known() if entry.takes_slices]
        return self._host.random.sample(known, min(_SHARERS, len(known)))


def _names(peers: Iterable[Peer]) -> str:
    return " ".join(f"{peer.id}@{peer.address}" for peer in peers)
