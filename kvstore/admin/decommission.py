"""Draining a node, and calling that off.

A node drains because its entry on the ring says that it is leaving. The leader of the first slice decides,
one request at a time, whether enough others would stay. So of two that ask at once, one is refused before
anything has changed. Once a node is leaving it is refused no more, and `stuck` says what its drain waits for.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

from kvstore import gates
from kvstore.admin.admin import Admin
from kvstore.admin.census import Census
from kvstore.admin.drafts import Declined
from kvstore.admin.health import why_stuck
from kvstore.keys import Point
from kvstore.membership import Membership
from kvstore.operations import Failure
from kvstore.peers import Done, Message, Peer, Peers, reply_or_none
from kvstore.placement.evictions import Evict
from kvstore.placement.losses import Excuse
from kvstore.serving.asking_leaders import Request, ask_leader
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.proposals import Undecided
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

_FIRST = Point(b"")
_TIMEOUT_S = 1.0
_MAX_REMEMBERED = 64


class Leave(Message, frozen=True):
    pass


class StayAfterAll(Message, frozen=True):
    since: ClassVar[int] = gates.CANCELLED_DRAINS


class AskToLeave(Message, frozen=True):
    since: ClassVar[int] = gates.CANCELLED_DRAINS
    node: Peer
    force: bool


@dataclass(eq=False, repr=False)
class Decommissioning:
    """All sides of the messages above."""

    _peers: Peers
    _membership: Membership
    _replicas: Replicas
    _routes: RouteCache
    _forwarder: Forwarder
    _admin: Admin
    #: By the name that they were asked for, since a drained node that is down shows nowhere else.
    _asked_for: dict[str, Peer] = field(default_factory=dict)

    def listen(self) -> None:
        self._peers.handle(Leave, lambda sender, request: self._set_leaving(True))
        self._peers.handle(StayAfterAll, lambda sender, request: self._set_leaving(False))
        self._peers.handle(AskToLeave, self._decide)

    async def drain(self, name: str, force: bool, follows: bool = False) -> dict[str, Any]:
        """Start or go on draining the node with this id or address, and say how far that is.

        One that only `follows` starts nothing, so that it cannot undo a cancellation.
        """
        census = await self._admin.census()
        node = self._resolve(name, census)
        report = census.nodes.get(node.id)
        if report and not report.entry.leaving:
            if follows:
                raise Failure("condition_failed", "the drain was cancelled, so the node stays")
            await self._begin(AskToLeave(node, force))
            report = (census := await self._admin.census()).nodes.get(node.id, report)
        elif report is None and (objection := self._objection(census, node, force)):
            raise Failure("condition_failed", objection)
        if len(self._asked_for) >= _MAX_REMEMBERED:
            del self._asked_for[next(iter(self._asked_for))]
        self._asked_for[name] = node
        for other in census.nodes.values():
            if any(loss.node.id == node.id for loss in other.losses):
                self._peers.send(other.entry.peer, Excuse(node.id))
        slices = [(each, leader) for each, leader in census.slices if each.descriptor.has_member(node.id)]
        for _, leader in slices:
            if leader:
                self._peers.send(census.nodes[leader].entry.peer, Evict(node.id, force))
        drained = report is None or (report.entry.leaving and not report.replicas)
        done = census.complete and all(leader for _, leader in census.slices) and drained and not slices
        return self._progress(census, node) | {"done": done, "stuck": why_stuck(census, node.id, force)}

    async def cancel(self, name: str) -> dict[str, Any]:
        census = await self._admin.census()
        node = self._resolve(name, census)
        if self._peers.level < gates.CANCELLED_DRAINS:
            raise Failure(
                "condition_failed", "cancelling needs release 0.3.0 on every node; finish the upgrade"
            )
        if not await reply_or_none(self._peers.call(node, StayAfterAll(), Done, _TIMEOUT_S)):
            raise Failure("unavailable", "that node does not answer; start it, and cancel its drain then")
        for other in census.nodes.values():
            self._peers.send(other.entry.peer, Evict(node.id, False, withdraws=True))
        return self._progress(census, node) | {"done": True, "stuck": None}

    def _progress(self, census: Census, node: Peer) -> dict[str, Any]:
        held = [each for each, _ in census.slices if each.descriptor.has_member(node.id)]
        ids = {each.descriptor.id for each in held}
        copies = [
            r.copying
            for n in census.nodes.values()
            for r in n.replicas
            if r.copying and r.descriptor.id in ids
        ]
        return {
            "node": node.id,
            "address": node.address,
            "slices": len(held),
            "bytes": sum(each.size for each in held),
            "bytes_copied": sum(copy.size - copy.left for copy in copies),
            "cancellable": self._peers.level >= gates.CANCELLED_DRAINS,
        }

    async def _begin(self, ask: AskToLeave) -> None:
        reply: Message | Failure | None
        if self._peers.level < gates.CANCELLED_DRAINS:
            reply = await self._judge(ask)
        else:
            request = Request(lambda _: ask, repeatable=False)
            reply = await ask_leader(
                self._forwarder.delivery(Need.LEADER), _FIRST, lambda descriptor: request
            )
        if isinstance(reply, Failure | Declined):
            raise Failure(reply.code, reply.message)
        if not isinstance(reply, Done):
            raise Failure("outcome_unknown", "the node may or may not have begun to drain; ask again")

    async def _decide(self, sender: Peer, ask: AskToLeave) -> Message:
        first = self._replicas.at(b"")
        if not (first and first.leadership and await first.reads.catch_up()):
            return self._routes.describe(_FIRST)
        return await self._judge(ask)

    async def _judge(self, ask: AskToLeave) -> Message:
        async with self._admin.deciding:
            census = await self._admin.census()
            report = census.nodes.get(ask.node.id)
            if not (report and report.entry.leaving) and (
                objection := self._objection(census, ask.node, ask.force)
            ):
                return Declined("condition_failed", objection)
            return await reply_or_none(self._peers.call(ask.node, Leave(), Done, _TIMEOUT_S)) or Undecided()

    def _objection(self, census: Census, node: Peer, force: bool) -> str | None:
        report, replicas = census.nodes.get(node.id), self._membership.segments
        staying = sum(entry.id != node.id for entry in census.weights)
        holds = any(each.descriptor.has_member(node.id) for each, _ in census.slices)
        if not staying:
            return "no other node is up to take its data"
        if staying < replicas and not force and (holds or (report and report.entry.takes_slices)):
            return f"{staying} nodes would be left for {replicas} replicas; add a node, or use --force"
        return None

    def _resolve(self, name: str, census: Census) -> Peer:
        peers = [*(report.entry.peer for report in census.nodes.values()), *census.silent]
        named = [peer for peer in peers if name in (peer.id, peer.address)]
        named = named or [loss.node for loss in census.lost if name in (loss.node.id, loss.node.address)][:1]
        if len(named) > 1:
            ids = " and ".join(peer.id for peer in named)
            raise Failure("bad_request", f"nodes {ids} have both had that address; name one by its id")
        if node := (named[0] if named else self._asked_for.get(name)):
            return node
        raise Failure("not_found", "no node has that id or address; `kvstore status` lists them")

    async def _set_leaving(self, leaving: bool) -> Done:
        if self._membership.ring.me.leaving != leaving:
            await self._membership.rename(leaving=leaving)
        return Done()
