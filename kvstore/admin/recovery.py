"""Bringing back slices that have lost their majority for good. It may lose writes, so an operator orders it.

The order is stored on each stopped survivor. Once running, a survivor counts only the other survivors with a
whole copy as voters of such a slice. Raft then elects the one with the best log, which removes the other
voters by an ordinary entry. No descriptor is ever edited by hand, so two survivors cannot both win.

A survivor may hold a copy that it knows to be *outdated*. That is kept, in case it is the last. But it is
recovered only once every node has answered or is declared lost, and none has anything newer.

A range with no voter left is *founded anew*, which ends every replica that overlaps it. So that is refused
while any of them may be the last copy of something. `survivors` has the rules for both.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Collection
from dataclasses import dataclass, field

import msgspec

from kvstore import periods
from kvstore.admin.admin import Admin
from kvstore.admin.survivors import Survivors
from kvstore.contents.change_index import version_in
from kvstore.contents.contents import Contents, KeyedName
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.membership import Membership
from kvstore.operations import PENDING
from kvstore.peers import Message, Peer, Peers
from kvstore.records import version_of
from kvstore.slices.commands import LEAP
from kvstore.slices.descriptor import Descriptor, lacks_majority
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.retiring import is_proof_against, logged_changes
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.slice_time import SLACK_US
from kvstore.store.store import Store

log = logging.getLogger("kvstore.recovery")

_ORDER = b"recovery"
_OUTDATED = b"outdated"
#: How long voters are not written off while a node is silent. It may only be stopped, to be given its order.
_AWAIT_SILENT_S = 60.0
_ASK_TIMEOUT_S = 1.0


class Order(msgspec.Struct, frozen=True, array_like=True):
    lost: tuple[str, ...] = ()
    #: Ranges with no voter left, to found anew here from whatever this node has of them.
    refound: tuple[Span, ...] = ()


class AskRemembered(Message, frozen=True):
    pass


class Remembered(Message, frozen=True):
    """The nodes that the sender has met. In a large ring, only its neighbours know of a node that is down."""

    peers: list[Peer]


@dataclass(eq=False, repr=False)
class Recovery:
    """Keeps an operator's order, and carries it out once the node runs."""

    _host: Host
    _peers: Peers
    _store: Store
    _contents: Contents
    _membership: Membership
    _replicas: Replicas
    _routes: RouteCache
    _admin: Admin
    _complaints: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._table = self._store.tables["node"]
        self.order = self._table.decoded(_ORDER, Order) or Order()
        self._replicas.lost = self.order.lost
        #: The slice and the generation of each replica here that has been found outdated. It is stored, since
        #: the nodes that showed this may be silent after a restart.
        self._outdated = self._table.decoded(_OUTDATED, list[tuple[int, int]]) or []

    def listen(self) -> None:
        self._peers.handle(AskRemembered, lambda sender, ask: Remembered(self._membership.remembered()))

    def stranded(self, lost: tuple[str, ...], amnesic: Collection[tuple[int, str]] = ()) -> list[Replica]:
        """The replicas here whose slices lack a majority, by their own descriptor or by a later one."""

        def is_stranded(replica: Replica) -> bool:
            heard = self._routes.find(Point(replica.descriptor.span.start))
            known = [replica.descriptor, *([heard.descriptor] if heard else [])]
            out = [*lost, *(node_id for slice_id, node_id in amnesic if slice_id == replica.id)]
            out += [replica.raft.me] * replica.amnesic
            return bool(self._proof_in_doubt(replica, lost)) or any(
                each.id == replica.id and lacks_majority(each.voters, out) and any(map(each.has_member, lost))
                for each in known
            )

        return list(filter(is_stranded, self._replicas))

    def cut_by(self, refound: tuple[Span, ...]) -> list[Span]:
        """The ranges of the replicas here that lie partly in `refound` and partly outside it."""
        held = [replica.descriptor.span for replica in self._replicas]
        return [span for span in held if any(map(span.overlaps, refound)) and span.without(refound)]

    async def store(self, order: Order) -> None:
        self.order, self._replicas.lost = order, order.lost
        self._table.put(_ORDER, msgspec.msgpack.encode(order))
        await self._store.flushed()

    def start(self) -> None:
        if self.order != Order():
            self._host.spawn(self._carry_out())

    async def _carry_out(self) -> None:
        silent_since: dict[str, float] = {}
        # A recovered log may hold a split, whose other half is stranded in its turn.
        while self.order != Order():
            await asyncio.sleep(periods.CARRY_OUT_A_RECOVERY)
            remembered = await self._remembered_by_all()
            least_us = await self._highest_version(self.order.refound)
            # Only a replica that is older than the census acts on it, or two could write each other off.
            whole = [replica.descriptor for replica in self._replicas if replica.whole]
            census = await self._admin.census()
            # A node that answers is not lost after all.
            lost = tuple(each for each in self.order.lost if each not in census.nodes)
            survivors, refound = Survivors(census, lost), self.order.refound
            self._replicas.above_undone = max(survivors.latest_version, least_us or 0) + SLACK_US
            if self._catch_up(survivors):
                continue
            known = [*remembered, *(peer for each in survivors.descriptors for peer in each.members)]
            for replica in self._replicas:
                known += proof.members if (proof := self._proof_in_doubt(replica, lost)) else ()
            absent = survivors.silent(known)
            now = self._host.loop.time()
            silent_since = {peer.id: silent_since.get(peer.id, now) for peer in absent}
            patient = any(now - since < _AWAIT_SILENT_S for since in silent_since.values())
            self._note_outdated(survivors, lost)
            if absent and (refound or (patient and self.stranded(lost))):
                waits = f"recovery waits up to {_AWAIT_SILENT_S:.0f} s"
                self._say_who_is_awaited(absent, "no range is founded anew" if refound else waits)
            if refound and not absent and least_us is not None:
                self._refound(survivors, least_us)
                refound = ()
            self._name_last_parts(survivors)
            stranded = self.stranded(lost, survivors.amnesic)
            if not patient:
                for replica in stranded:
                    if replica.whole and replica.descriptor in whole:
                        self._write_off(replica, survivors, absent)
            unfinished = stranded or refound or any(self._may_strand(each, lost) for each in self._replicas)
            await self.store(Order(lost if unfinished else (), refound))

    def _proof_in_doubt(self, replica: Replica, lost: Collection[str]) -> Descriptor | None:
        """A later descriptor that has retired this whole replica, and whose own majority is lost."""
        held = replica.descriptor
        route = self._routes.find(Point(held.span.start))
        if route and replica.whole and is_proof_against(route.descriptor, held, replica.raft.me):
            return route.descriptor if lacks_majority(route.descriptor.voters, lost) else None
        return None

    def _note_outdated(self, survivors: Survivors, lost: Collection[str]) -> None:
        outdated = []
        for replica in self._replicas:
            held, proof = replica.descriptor, self._proof_in_doubt(replica, lost)
            removed = proof and not proof.has_member(replica.raft.me)
            if removed or survivors.superseded(held) or (held.id, held.generation) in self._outdated:
                outdated.append((held.id, held.generation))
        if outdated != self._outdated:
            self._outdated = outdated
            self._table.put(_OUTDATED, msgspec.msgpack.encode(outdated))

    @if_damaged(True)
    def _may_strand(self, replica: Replica, lost: Collection[str]) -> bool:
        """Whether a change in its log would leave its slice without a majority, once committed."""
        changes = logged_changes(replica.log, replica.raft.commit)
        return any(lacks_majority(change.voters, lost) for _, change in changes)

    async def _remembered_by_all(self) -> list[Peer]:
        nodes = [node.entry.peer for node in (await self._admin.census()).nodes.values()]
        remembered = self._membership.remembered()
        replies = await self._peers.call_each(nodes, AskRemembered(), Remembered, _ASK_TIMEOUT_S)
        return nodes + remembered + [peer for reply in replies.values() for peer in reply.peers]

    @if_damaged(None)
    async def _highest_version(self, spans: Collection[Span]) -> int | None:
        """Of the keys, their past and the prepared writes here. None while damage hides some."""
        contents, highest = self._contents, 0
        for span in spans:
            for part in contents.locks.within(span):
                highest = max(
                    [highest, part.version, *(each[1] for each in part.writes if each[1] != PENDING)]
                )
            name: KeyedName
            for name in ("items", "past", "changes"):
                rest: Span | None = contents.by_key[name].rows_of(span)
                while rest is not None:
                    rows, rest = contents.scan(name, span, rest, 2000, 1 << 20)
                    versions = [version_of(row[1]) if name == "items" else version_in(row[0]) for row in rows]
                    highest = max([highest, *versions])
                    await asyncio.sleep(0.001)
        return highest

    def _catch_up(self, survivors: Survivors) -> bool:
        """Apply the entries here that others know to be committed, and say whether that changed a slice."""
        before = [replica.descriptor for replica in self._replicas]
        for descriptor in survivors.descriptors:
            self._replicas.learn_committed(descriptor)
        return before != [replica.descriptor for replica in self._replicas]

    def _name_last_parts(self, survivors: Survivors) -> None:
        for held in (replica.descriptor for replica in self._replicas if replica.whole):
            if (superseded := survivors.superseded(held)) and held.span.without(superseded):
                self._complain(
                    f"slice {held.id:x} is not recovered from here, since another node has a newer copy of "
                    "some of it; if the rest stays unavailable, give this node --refound for the slice's "
                    "whole range"
                )

    def _write_off(self, replica: Replica, survivors: Survivors, absent: list[Peer]) -> None:
        held, raft = replica.descriptor, replica.raft
        if survivors.superseded(held):
            return
        if absent and (held.id, held.generation) in self._outdated:
            self._say_who_is_awaited(
                absent, f"slice {held.id:x} is not recovered from its outdated copy here"
            )
            return
        useless = [
            each for each in survivors.useless_voters(held) if each not in (raft.me, *raft.written_off)
        ]
        if useless:
            log.warning("recovering slice %x without its majority; it may have lost writes", held.id)
            self._host.counters["slices_recovered"] += not raft.written_off
            self._host.record("recovery", "Went on without a majority; writes may be lost", held.span.start)
            # A learner that is silent may have applied more than is left. The log may yet give it a vote.
            replica.write_off(useless + [peer.id for peer in survivors.silent(held.learners)])

    def _refound(self, survivors: Survivors, least_us: int) -> None:
        """Found all the ordered ranges anew, or none."""
        # A replica here must be named whole, even if part of it lives on elsewhere.
        elsewhere = [span for replica in self._replicas for span in survivors.superseded(replica.descriptor)]
        spans = [part for span in self.order.refound for part in span.without(elsewhere)]
        if objection := survivors.objection_to_founding(spans, self._peers.me.id):
            log.error("--refound is refused, and only --lost applies: %s", objection)
            self._host.counters["refoundings_refused"] += 1
            return
        if not spans:
            holders = ", ".join(survivors.holders_of_newer(self.order.refound, self._peers.me.id))
            log.error("nothing is founded here, since %s has a better copy", holders or "another node")
            return
        newest = max((each.generation for each in survivors.descriptors), default=0)
        log.warning("founding a range anew; it has lost writes")
        self._host.counters["slices_refounded"] += len(spans)
        self._host.record("recovery", "Founded a range anew; its writes are lost")
        self._host.counters["slices_recovered"] += len(spans)
        generation = max(self._host.wall_us(), newest + LEAP)
        timed = [each.descriptor.span for each in self._replicas if each.clock_us]
        if not all(any(map(span.overlaps, timed)) for span in spans):
            # Where nothing is left of a slice, the others' time is the best guess at what it had reached.
            least_us = max(least_us, survivors.latest_time_us)
        elif all(each.known_state.keeps_past for each in self._replicas):
            least_us = 0  # Their versions say nothing of their time.
        self._replicas.found(spans, generation, least_us)

    def _say_who_is_awaited(self, absent: list[Peer], what: str) -> None:
        """Any of them may hold a newer copy, or the last."""
        names = ", ".join(sorted(f"{peer.id} at {peer.address}" for peer in absent))
        self._complain(f"{what} until these nodes answer or are given as --lost: {names}")

    def _complain(self, text: str) -> None:
        """Log `text`, but not again in each round."""
        if text not in self._complaints:
            if len(self._complaints) >= 256:
                self._complaints.clear()
            self._complaints.add(text)
            log.error("%s", text)
