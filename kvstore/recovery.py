"""Bringing back slices that have lost their majority for good. It may lose writes, so an operator orders it.

The order is stored on each stopped survivor. Once running, a survivor counts only the other survivors
as voters of such a slice. Raft then elects the one with the best log, which removes the lost voters
by an ordinary entry. No log or descriptor is ever edited by hand, so two survivors cannot both win.

A range with no voter left is *founded anew*, which ends every replica that overlaps it. So that is refused
while any of them may be the last copy of something.
"""

from __future__ import annotations

import asyncio
import logging

import msgspec

from kvstore.keys import Span
from kvstore.membership import Membership
from kvstore.replication.commands import LEAP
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


def _held(census: Census) -> list[Descriptor]:
    return [replica.descriptor for node in census.nodes.values() for replica in node.replicas]


class Recovery:
    """Keeps an operator's order, and carries it out once the node runs."""

    def __init__(self, replicas: Replicas, membership: Membership, operator: Operator) -> None:
        self._replicas = replicas
        self._membership = membership
        self._operator = operator
        self._awaited = ""
        self._table = replicas.store.tables["node"]
        stored = self._table.get(_ORDER)
        self.order = msgspec.msgpack.decode(stored, type=Order) if stored else Order()

    def stranded(self, lost: tuple[str, ...]) -> list[Replica]:
        return [replica for replica in self._replicas if lacks_majority(replica.descriptor, lost)]

    def cut_by(self, refound: tuple[Span, ...]) -> list[Span]:
        """The ranges of the replicas here that lie partly in `refound` and partly outside it."""
        held = [replica.descriptor.span for replica in self._replicas]
        return [span for span in held if any(map(span.overlaps, refound)) and span.without(refound)]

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
            waiting = self.order.refound if self.order.refound and self._awaits_a_node(census) else ()
            if not waiting:
                self._refound(census)
            stranded = self.stranded(self.order.lost)
            for replica in stranded:
                self._write_off(replica, census)
            await self.store(Order(self.order.lost if stranded or waiting else (), waiting))

    def _write_off(self, replica: Replica, census: Census) -> None:
        held, raft = replica.descriptor, replica.raft
        if raft.written_off or not raft.whole:
            return
        if self._is_outdated(held, census):
            log.error("slice %x is out of date here, and part of it works elsewhere: not recovered", held.id)
            return
        log.warning("recovering slice %x without its majority; it may have lost writes", held.id)
        self._replicas.host.counters["slices_recovered"] += 1
        raft.written_off = list(self.order.lost)
        raft.configure(held)

    def _awaits_a_node(self, census: Census) -> bool:
        """Whether a node is silent that was not said to be lost. It may hold the range's last copy."""
        known = {peer.id: peer for peer in (*self._membership.remembered(), *census.silent)}
        absent = [peer for peer in known.values() if peer.id not in (*census.nodes, *self.order.lost)]
        names = ", ".join(sorted(f"{peer.id} at {peer.address}" for peer in absent))
        if absent and names != self._awaited:
            self._awaited = names
            log.error("no range is founded anew until these nodes answer or are given as --lost: %s", names)
        return bool(absent)

    def _refound(self, census: Census) -> None:
        """Found all the ordered ranges anew, or none."""
        spans = [part for span in self.order.refound for part in self._orphaned_parts(span, census)]
        if objection := self._objection(spans, census):
            log.error("no range is founded anew, and nothing is changed: %s", objection)
            self._replicas.host.counters["refoundings_refused"] += 1
            return
        newest = max((each.generation for each in _held(census)), default=0)
        for span in spans:
            log.warning("founding a range anew; it has lost writes")
            self._replicas.host.counters["slices_refounded"] += 1
            self._replicas.host.counters["slices_recovered"] += 1
            self._replicas.found(span, generation=max(self._replicas.host.wall_us(), newest + LEAP))

    def _orphaned_parts(self, span: Span, census: Census) -> list[Span]:
        """`span`; but of an outdated replica here, which must be named whole, only what works nowhere."""
        outdated = [each.descriptor for each in self._replicas if self._is_outdated(each.descriptor, census)]
        return span.without(
            held.span & other.span for held in outdated for other in self._working(held.span, census)
        )

    def _objection(self, spans: list[Span], census: Census) -> str | None:
        if any(self._working(span, census) for span in spans):
            return "part of the range still has a majority"
        for held in _held(census):
            if any(map(held.span.overlaps, spans)):
                working = [each.span for each in self._working(held.span, census)]
                if held.span.without(spans + working):
                    return f"slice {held.id:x} lies partly outside the range, and would lose those keys"
                if self._has_whole_voter(held, census) and not self._is_outdated(held, census):
                    return f"slice {held.id:x} still has a voter, and is recovered from that"
        return None

    def _is_outdated(self, held: Descriptor, census: Census) -> bool:
        return any(other.generation > held.generation for other in self._working(held.span, census))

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
