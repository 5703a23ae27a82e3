"""What the clients and the faults of a run have in common."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from random import Random

from msgspec.structs import replace

from kvstore.keys import Span
from kvstore.node import Node
from kvstore.operations import Item, Page, Scan, item_of
from kvstore_sim.checkers.durability import Durability
from kvstore_sim.checkers.witness import Witness
from kvstore_sim.world.cluster import Cluster, Machine, T


@dataclass(eq=False)
class Actor:
    _cluster: Cluster
    _witness: Witness
    #: Its own, so that a change to one actor leaves the others' draws alone.
    _random: Random

    @property
    def _durability(self) -> Durability:
        return self._witness.durability

    async def _ask(self, request: Callable[[Node], Awaitable[T]], machine: Machine | None = None) -> T:
        return await self._cluster.ask(machine or self._random.choice(self._cluster.machines), request)

    async def _page(self, scan: Scan) -> Page:
        return await self._ask(lambda node: node.database.scan(scan))

    async def _read_pages(self, scan: Scan) -> list[Item]:
        """Each through another node."""
        items: list[Item] = []
        rest: Span | None = scan.span
        while rest is not None:
            page = await self._page(replace(scan, span=rest))
            items, rest = items + [item_of(*row) for row in page.rows], page.rest
        return items
