"""The slices that nodes have told a client of, in the header `Kvstore-Route`."""

from base64 import b64decode
from bisect import bisect_right
from typing import NamedTuple

_MAX_ROUTES = 4096


class Route(NamedTuple):
    start: bytes
    end: bytes | None
    #: The ids of the replicas. The first leads.
    nodes: tuple[str, ...]


def read_nodes(text: str) -> dict[str, str]:
    """Addresses by id."""
    parts = (name.partition("@") for name in text.split())
    return {node_id: address for node_id, _, address in parts}


def read_route(text: str) -> tuple[Route, dict[str, str]]:
    """With its nodes' addresses. Raises `ValueError`."""
    start, end, names = text.split(" ", 2)
    nodes = read_nodes(names)
    return Route(b64decode(start.strip("-")), b64decode(end.strip("-")) or None, tuple(nodes)), nodes


class Routes(NamedTuple):
    """In key order, without overlaps. Never changed, so threads can share it."""

    starts: list[bytes]
    routes: list[Route]

    def find(self, key: bytes) -> Route | None:
        route = self.routes[place - 1] if (place := bisect_right(self.starts, key)) else None
        return route if route and (route.end is None or key < route.end) else None

    def adding(self, new: Route) -> "Routes":
        """Whatever overlaps it is out of date."""
        if self.find(new.start) == new:
            return self
        kept = self.routes if len(self.routes) < _MAX_ROUTES else []
        below = [old for old in kept if old.end is not None and old.end <= new.start]
        above = [old for old in kept if new.end is not None and new.end <= old.start]
        routes = [*below, new, *above]
        return Routes([route.start for route in routes], routes)
