"""Sums over the nodes of a ring, which each overlay carries in its own way."""

from __future__ import annotations

from operator import add, sub

import msgspec
from msgspec.structs import astuple


class Totals(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Sums over a stretch of nodes."""

    nodes: int
    stored_bytes: int
    weight: float
    #: Requests a second.
    rate: float = 0.0
    gateways: int = 0
    #: How many of the nodes have a zone.
    zoned: int = 0
    #: How many route by another overlay than the default.
    off_default: int = 0

    def __add__(self, other: Totals) -> Totals:
        return Totals(*map(add, astuple(self), astuple(other)))

    def __sub__(self, other: Totals) -> Totals:
        return Totals(*map(sub, astuple(self), astuple(other)))

    @property
    def holders(self) -> int:
        return self.nodes - self.gateways
