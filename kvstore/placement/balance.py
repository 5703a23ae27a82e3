"""Evening out load, which is the bytes in a node's arc over its weight, by changing positions.

A light node *renames* itself to a key inside a heavy node's arc, and its neighbours inherit its own. That
crosses any distance in one step, but is coarse. So a node also *slides* its position, the
boundary with its predecessor, to their joint median. Data follows by itself, as the slices' leaders
steer toward the new ring. A node takes part in one move at a time, and only when it holds its arc. One that
has no room for its arc cannot cut it, so it leaves all of it, and takes a share as a new node would.

Every move leaves all nodes that take part lighter, by a margin, than the heaviest of them was. That is judged
by cuts at real keys, since a large value cannot be divided, and never counts on a later move. So the ring's
loads, sorted from the highest, fall in dictionary order with each move, and every ring comes to rest.

A busy node sheds requests by the same two moves, and those come first. A move for bytes may then not leave
any node busier than the busiest that takes part was. So the two kinds never undo each other, and bytes even
out once the traffic has ended.
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

from kvstore import gates, periods
from kvstore.host import Host
from kvstore.membership import Membership
from kvstore.peers import Peer, Peers, Unreachable
from kvstore.placement.arc import (
    ASK_TIMEOUT_S,
    Arc,
    AskShare,
    AskToInherit,
    AskToStay,
    Granted,
    Inheritance,
    Load,
    loads_of,
)
from kvstore.placement.roles import Roles
from kvstore.ring.position import Position
from kvstore.scheduler import repeat
from kvstore.settings import Settings

log = logging.getLogger("kvstore.balance")

#: As multiples of the mean rate: a node above the first sheds requests, and none is taken above the second
#: for the sake of bytes. The gap is wider than the noise in a rate.
_TOO_BUSY = 1.18
_BUSY_ENOUGH = 1.08
#: Two neighbours whose rates differ by less are left alone.
_RATE_NOISE = 0.12
#: Below this, a node must seem too busy in two measurements that do not overlap.
_SURELY_TOO_BUSY = 1.5
#: A rename leaves each heir below this part of the load that it relieves.
_HEIRS_MARGIN = 0.9
#: Next to no keys lie above it.
_LAST_KEY = b"\xff" * 16


def worth_sliding(one: float, other: float, mean: float, nodes: int) -> bool:
    """Slides spread load only a node at a time, so a larger ring puts up with more, to come to rest."""
    scale = math.log2(nodes)
    light, heavy = sorted((one / mean, other / mean))
    return heavy - light > 0.015 * scale and (heavy > 1 + 0.035 * scale or light < 1 - 0.05 * scale)


def worth_renaming(heavy: Load, mine: Load, before: Load, after: Load | None, mean: float) -> bool:
    """An estimate, as if loads could be cut anywhere."""
    if (heavy.size / (heavy.weight + mine.weight)) > 0.75 * heavy.load:
        return False  # This node is too small to make a difference there.
    if heavy.load > 1.5 * (mine.size + before.size) / before.weight:
        return True
    if after is None:
        return False
    shared = (before.size + mine.size + after.size) / (before.weight + after.weight)
    return heavy.load > 1.3 * mean and shared < _HEIRS_MARGIN * heavy.load


def size_to_claim(heavy: Load, weight: float, mean: float) -> int:
    """The `size` for an `AskShare` that takes a whole number of fair shares, and no more than half.

    Half would mostly have to be cut and moved again.
    """
    shares = heavy.size / (mean * weight)
    taken = mean * weight * max(1, int(shares / 2 + 0.15))
    return max(0, int((heavy.size - taken) * (heavy.weight + weight) / heavy.weight - heavy.size))


class _View(NamedTuple):
    """The nodes that this one may trade with."""

    mine: Load
    before: Load
    #: None unless it is free for a move.
    after: Load | None
    #: Those that are not neighbours.
    others: list[Load]

    @property
    def by_rate(self) -> _View:
        after = self.after.by_rate if self.after and self.after.measured else None
        others = [each.by_rate for each in self.others if each.busy]
        return _View(self.mine.by_rate, self.before.by_rate, after, others)

    def rename_targets(self, mean: float) -> list[Load]:
        """The heaviest first. It may have nothing that it can give, as when it holds one large value."""
        worthy = [
            each
            for each in self.others
            if each.still and worth_renaming(each, self.mine, self.before, self.after, mean)
        ]
        return sorted(worthy, key=lambda each: -each.load)


class _Rename(NamedTuple):
    heavy: Load
    #: The part of its arc that `heavy` has promised.
    share: Granted
    inheritance: Inheritance


class Balance:
    """Now and then compares this node's load with others', and moves the node."""

    def __init__(
        self, host: Host, settings: Settings, peers: Peers, membership: Membership, arc: Arc, roles: Roles
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._membership = membership
        self._arc = arc
        self._roles = roles
        #: The ring's requests a second over its weight, or zero if they are too few to matter.
        self._mean_rate = 0.0
        #: Since when this node and its predecessor have seemed to need a slide for requests.
        self._uneven_since = math.inf

    def start(self) -> None:
        """Call this once the node has a ring."""
        self._arc.start()
        self._peers.handle(AskToInherit, self._inherit)
        self._host.spawn(repeat(self._publish, periods.publish_load(self._settings)))
        self._host.spawn(
            repeat(self._look_around, periods.balance(self._settings), rest_first_s=self._rest_s())
        )

    async def _publish(self) -> None:
        mine = self._arc.load()
        self._membership.ring.set_load(mine.size, mine.weight * mine.entry.takes_slices, mine.rate)

    def _rest_s(self) -> float:
        return periods.balance(self._settings) * self._host.random.uniform(0.5, 1.5)

    async def _look_around(self) -> float:
        ring = self._membership.ring
        # With no more nodes than replicas, every node holds everything wherever it stands.
        is_crowded = ring.totals().holders > self._membership.segments
        if is_crowded and not self._membership.is_reshaping and self._movable():
            loads = await loads_of(self._peers, ring.known())
            if mine := self._movable():
                self._arc.moving = True
                try:
                    if not mine.still:
                        await self._leave_arc(mine, loads)
                    elif view := self._view(mine, loads):
                        await self._consider(view, [mine, *loads])
                except Unreachable as error:
                    log.debug("a move fell through: %s", error)
                finally:
                    self._arc.moving = False
        return self._rest_s()

    def _movable(self) -> Load | None:
        return mine if (mine := self._arc.load()).still else self._arc.outgrown()

    async def _leave_arc(self, mine: Load, loads: list[Load]) -> None:
        """With zones it goes to the end of its segment, and slides take it from there to its share."""
        ring, own, most = self._membership.ring, mine.entry.position, _HEIRS_MARGIN * mine.load
        loads = [each for each in loads if self._may_take(each.entry.position)]
        # If it holds its segment's start, the planner gives that to the successor.
        heirs = [
            each
            for neighbour in (ring.predecessor, *ring.successors[:1])
            for each in loads
            if neighbour and each.entry.id == neighbour.id
        ]
        if not heirs or (heirs[0].size + mine.size) / heirs[0].weight >= most:
            return
        if self._roles.confined:
            if own.key < _LAST_KEY:
                await self._move(Position(own.segment, _LAST_KEY), "renames", by_rate=False)
            return
        givers = [each for each in loads if each.still and each.size and each.load < most]
        for giver in sorted(givers, key=lambda each: -each.load):
            if share := await self._ask(giver, AskShare(0, mine.weight)):
                await self._move(share.position, "renames", by_rate=False)
                return

    def _view(self, mine: Load, loads: list[Load]) -> _View | None:
        ring, position = self._membership.ring, mine.entry.position
        if self._roles.confined:
            loads = [each for each in loads if each.entry.position.segment == position.segment]
            if not position.key and not any(each.entry.position == position for each in loads):
                return None  # It holds its segment's start.
        by_id = {each.entry.id: each for each in loads}
        before = by_id.pop(ring.predecessor.id, None) if ring.predecessor else None
        after = by_id.pop(ring.successors[0].id, None) if ring.successors else None
        after = after if after and after.still else None
        return _View(mine, before, after, list(by_id.values())) if before and before.still else None

    async def _consider(self, view: _View, seen: list[Load]) -> None:
        """The ring's totals lag by some seconds, which the loads that were just `seen` make up for."""
        totals = self._membership.ring.totals()
        if not (totals.stored_bytes and totals.weight):
            return
        mean = max(totals.stored_bytes, sum(each.size for each in seen)) / totals.weight
        rate = max(totals.rate, sum(each.rate for each in seen))
        matters = rate >= self._settings.balance_min_rate
        self._mean_rate = rate / totals.weight if matters else 0.0
        uneven_since, self._uneven_since = self._uneven_since, math.inf
        if self._mean_rate and not (view.mine.measured and view.before.measured):
            return
        if not (
            self._mean_rate and await self._even_out_requests(view.by_rate, view.mine.size, uneven_since)
        ):
            await self._even_out_bytes(view, mean, totals.holders)

    async def _even_out_requests(self, view: _View, my_bytes: int, uneven_since: float) -> bool:
        mine, before, mean = view.mine, view.before, self._mean_rate
        heavy = [each for each in view.rename_targets(mean) if each.load > _TOO_BUSY * mean]
        if 2 * my_bytes < before.room_bytes:
            roomy = view if view.after and 2 * my_bytes < view.after.room_bytes else view._replace(after=None)
            rename = await self._plan_rename(roomy, heavy, mean, by_rate=True)
            if rename and 2 * rename.share.size < mine.room_bytes:
                return await self._rename(view, rename, by_rate=True)
        taker, giver = sorted((mine, before), key=lambda each: each.load)
        if giver.busy and giver.load > _TOO_BUSY * mean and giver.load - taker.load > _RATE_NOISE * mean:
            now = self._host.loop.time()
            if giver.load < _SURELY_TOO_BUSY * mean and now - uneven_since < self._arc.measures_s:
                self._uneven_since = min(uneven_since, now)
                return True
            share = await self._slide(view, by_rate=True)
            # Into another segment, it would pass over all the idle keys between two runs of busy ones.
            near = share and share.position and share.position.segment == mine.entry.position.segment
            if share and near and 2 * share.size < taker.room_bytes:
                return await self._move(share.position, "slides", by_rate=True)
        return False

    async def _even_out_bytes(self, view: _View, mean: float, nodes: int) -> None:
        mine, before, least = view.mine, view.before, self._settings.balance_min_bytes
        heavy = [each for each in view.rename_targets(mean) if each.size >= least]
        rename = await self._plan_rename(view, heavy, mean, by_rate=False)
        if rename and self._can_take(mine, rename.share.rate - mine.rate, rename.heavy):
            await self._rename(view, rename, by_rate=False)
        elif max(mine.size, before.size) >= least and worth_sliding(mine.load, before.load, mean, nodes):
            taker, giver = sorted((mine, before), key=lambda each: each.load)
            if (share := await self._slide(view, by_rate=False)) and self._can_take(taker, share.rate, giver):
                await self._move(share.position, "slides", by_rate=False)

    def _can_take(self, taker: Load, rate: int, giver: Load) -> bool:
        """Whether a move for the sake of bytes may add `rate` to the requests of `taker`."""
        if not self._mean_rate or taker.rate + rate < 0.8 * self._settings.balance_min_rate:
            return True
        most = max(_BUSY_ENOUGH * self._mean_rate, *(each.rate / each.weight for each in (taker, giver)))
        return giver.measured and (taker.rate + rate) / taker.weight <= most

    async def _plan_rename(
        self, view: _View, targets: list[Load], mean: float, by_rate: bool
    ) -> _Rename | None:
        """With the first target that grants a share. It grants only a cut that lowers its own peak."""
        choices = self._inheritances(view, by_rate) if targets else []
        weight = view.mine.weight
        for heavy in targets:
            inheritance = next((each for each in choices if each.peak < _HEIRS_MARGIN * heavy.load), None)
            request = AskShare(size_to_claim(heavy, weight, mean), weight, by_rate=by_rate)
            if inheritance and (share := await self._ask(heavy, request)):
                return _Rename(heavy, share, inheritance)
        return None

    def _inheritances(self, view: _View, by_rate: bool) -> list[Inheritance]:
        """The ways to leave this node's arc: to the predecessor alone, or else to both neighbours."""
        mine, before, after = view.mine, view.before, view.after
        choices = [self._arc.inheritance(before, None, by_rate)]
        if after and self._peers.level >= gates.SHARED_INHERITANCE:
            shared = self._arc.inheritance(before, after, by_rate)
            if shared.position and (by_rate or self._can_take(after, shared.upper_rate, mine)):
                choices.append(shared)
        return [each for each in choices if by_rate or self._can_take(before, each.lower_rate, mine)]

    async def _rename(self, view: _View, rename: _Rename, by_rate: bool) -> bool:
        if not (self._may_take(rename.share.position) and await self._ask(view.before, AskToStay())):
            return False
        position = rename.inheritance.position
        if position and not (view.after and await self._ask(view.after, AskToInherit(position, by_rate))):
            return False
        return await self._move(rename.share.position, "renames", by_rate)

    async def _inherit(self, sender: Peer, request: AskToInherit) -> Granted:
        before = self._membership.ring.predecessor
        if not (before and before.id == sender.id and self._arc.load().still):
            return Granted(False)
        self._arc.moving = True
        try:
            return Granted(await self._move(request.position, "slides", request.by_rate))
        finally:
            self._arc.moving = False

    async def _slide(self, view: _View, by_rate: bool) -> Granted | None:
        mine, before = view.mine, view.before
        if before.load > mine.load:
            return await self._ask(before, AskShare(mine.size, mine.weight, by_rate=by_rate))
        share = self._arc.cut(before.size, before.weight, False, by_rate)
        return share if share.granted and await self._ask(before, AskToStay()) else None

    async def _ask(self, other: Load, request: AskShare | AskToStay | AskToInherit) -> Granted | None:
        answer = await self._peers.call(other.entry.peer, request, Granted, ASK_TIMEOUT_S)
        return answer if answer.granted else None

    def _may_take(self, position: Position | None) -> bool:
        me = self._membership.ring.me
        if not (position and me.takes_slices):
            return False
        return not self._roles.confined or position.segment == me.position.segment

    async def _move(self, position: Position | None, kind: str, by_rate: bool) -> bool:
        if not (position and self._may_take(position)):
            return False
        self._host.counters[kind] += 1
        self._host.counters["moves_for_traffic"] += by_rate
        sake = "traffic" if by_rate else "bytes"
        self._host.record("balance", f"Took a new position, to even out {sake}")
        log.info("taking a new position in segment %d to even out %s", position.segment, sake)
        await self._membership.rename(position)
        return True
