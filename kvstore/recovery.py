"""Bringing back slices that have lost their majority for good. It may lose writes, so an operator orders it.

The order is stored on each stopped survivor. Once running, a survivor counts only the other survivors
as voters of such a slice. Raft then elects the one with the best log, which removes the lost voters
by an ordinary entry. No log or descriptor is ever edited by hand, so two survivors cannot both win.
"""

from __future__ import annotations

import asyncio
import logging

import msgspec

from kvstore.keys import Span
from kvstore.replication.descriptor import Descriptor
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas
from kvstore.serving.census import Census
from kvstore.serving.operator import Operator

log = logging.getLogger("kvstore.recovery")

_ORDER = b"recovery"
# Long enough to meet the other nodes, and to hear if a replica here is merely out of date.
_LOOK_AROUND_S = 3.0


class Order(msgspec.Struct, frozen=True, array_like=True):
    lost: tuple[str, ...] = ()
    #: Ranges with no voter left, to found anew here from whatever this node has of them.
    refound: tuple[Span, ...] = ()


def lacks_majority(descriptor: Descriptor, lost: tuple[str, ...]) -> bool:
    return sum(voter.id not in lost for voter in descriptor.voters) <= len(descriptor.voters) // 2


class Recovery:
    def __init__(self, replicas: Replicas, operator: Operator) -> None:
        self._replicas = replicas
        self._operator = operator
        self._table = replicas.store.tables["node"]
        stored = self._table.get(_ORDER)
        self.order = msgspec.msgpack.decode(stored, type=Order) if stored else Order()

    def stranded(self, lost: tuple[str, ...]) -> list[Replica]:
        return [replica for replica in self._replicas if lacks_majority(replica.descriptor, lost)]

    async def store(self, order: Order) -> None:
        self.order = order
        self._table.put(_ORDER, msgspec.msgpack.encode(order))
        await self._replicas.store.flushed()

    def start(self) -> None:
        if self.order != Order():
            self._replicas.host.spawn(self._carry_out())

    async def _carry_out(self) -> None:
        # A recovered log may hold a split, whose other half is stranded in its turn.
        while self.order != Order():
            await asyncio.sleep(_LOOK_AROUND_S)
            census = await self._operator.census()
            # A node that answers is not lost after all.
            self.order = Order(
                tuple(each for each in self.order.lost if each not in census.nodes), self.order.refound
            )
            for span in self.order.refound:
                self._refound(span, census)
            stranded = self.stranded(self.order.lost)
            for replica in stranded:
                self._write_off(replica, census)
            await self.store(Order(self.order.lost if stranded else ()))

    def _write_off(self, replica: Replica, census: Census) -> None:
        held, raft = replica.descriptor, replica.raft
        if raft.written_off or not raft.whole:
            return
        if any(other.generation > held.generation for other in self._working(held.span, census)):
            log.error("slice %x is out of date here, and part of it works elsewhere: not recovered", held.id)
            return
        log.warning("recovering slice %x without its majority; it may have lost writes", held.id)
        self._replicas.host.counters["slices_recovered"] += 1
        raft.written_off = list(self.order.lost)
        raft.configure(held)

    def _refound(self, span: Span, census: Census) -> None:
        held = [replica.descriptor for node in census.nodes.values() for replica in node.replicas]
        recoverable = [
            each for each in held if span.covers(each.span) and self._has_whole_voter(each, census)
        ]
        if self._working(span, census) or recoverable:
            log.error("a range to found anew still has a voter, so it is left as it is")
            return
        log.warning("founding a range anew; it has lost writes")
        self._replicas.host.counters["slices_recovered"] += 1
        self._replicas.found(span, generation=self._replicas.host.wall_us())

    def _working(self, span: Span, census: Census) -> list[Descriptor]:
        newest = (replica.descriptor for replica, _ in census.slices)
        return [
            each for each in newest if each.span.overlaps(span) and not lacks_majority(each, self.order.lost)
        ]

    @staticmethod
    def _has_whole_voter(descriptor: Descriptor, census: Census) -> bool:
        reports = [census.nodes[voter.id] for voter in descriptor.voters if voter.id in census.nodes]
        return any(
            each.whole and each.descriptor.id == descriptor.id for node in reports for each in node.replicas
        )
