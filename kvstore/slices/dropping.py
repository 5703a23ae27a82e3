"""When a replica may give its keys up: only on the present word of a live replica that holds all of them, is
at least as new, and has just checked them. Only the node that holds the keys decides that.

    giver    AskHeld   to the voters of each part of its span, until one says yes
    holder   Held      once it has read all its rows of that part, and found none damaged or missing

A replica gives its keys up for one of two reasons:

- It has *retired*, since a later descriptor shows that it was removed, absorbed by a merge, or left out of a
  recovery. `retiring` has that proof. It takes no more part in its slice, but it may be the last copy. So it
  ends only once every part has a holder of a later generation. `sweeper` then deletes the keys.
- Its slice's leader offers a copy to overwrite it, because the log cannot catch it up, or because its rows
  are wrong. See `copies.receiving`.

No two replicas can give up for each other: the holder is strictly newer, or it leads, and no replica gives up
while it leads.

The one exception is an operator's `--refound`, which ends replicas of its own node and keeps their keys.
"""

from __future__ import annotations

import asyncio
import logging
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakKeyDictionary

from kvstore import gates
from kvstore.contents.contents import Contents
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.keys import Natural, Point, Span
from kvstore.peers import Message, Peer, Peers, reply_or_none
from kvstore.slices.descriptor import Described, Route, lacks_majority
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Data
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.store.store import Store

log = logging.getLogger("kvstore.slices")

#: A word counts for so long after it was asked for.
_PRESENT_S = 3.0
_ASK_TIMEOUT_S = 1.0
_ASK_AGAIN_S = 0.2
_WORTH_A_WARNING_S = 60.0
_MAX_CHECKS = 64

#: A generation and an applied index. Of two replicas of one key, the one with the greater is the newer.
_Age = tuple[Natural, Natural]


class AskHeld(Message, frozen=True):
    since: ClassVar[int] = gates.WORD_BEFORE_DROPPING
    #: A check that began for this inquiry answers all its repeats.
    inquiry: int
    span: Span
    #: The holder must be newer than this, or else lead and be as new.
    age: _Age


class Held(Message, frozen=True):
    since: ClassVar[int] = gates.WORD_BEFORE_DROPPING
    #: The first part of the span. None while it is still being checked.
    span: Span | None


@dataclass
class _Inquiry:
    """One replica's search for the word."""

    name: int
    revision: int
    for_good: bool
    began_at: float
    wanted_at: float
    #: When the last round began in which every part had a holder.
    confirmed_at: float | None = None
    #: Those that have said yes or are checking. They are asked first.
    holders: set[str] = field(default_factory=set)


@dataclass(eq=False, repr=False)
class Dropper:
    """Both sides of `AskHeld`. It ends the retired replicas."""

    _host: Host
    _peers: Peers
    _store: Store
    _contents: Contents
    _replicas: Replicas
    _routes: RouteCache
    _inquiries: WeakKeyDictionary[Replica, _Inquiry] = field(default_factory=WeakKeyDictionary)
    _checks: dict[tuple[int, int, Span], asyncio.Task[float]] = field(default_factory=dict)

    def listen(self) -> None:
        self._peers.handle(AskHeld, self._answer)

    def tick(self) -> None:
        for replica in self._replicas:
            self._end_if_safe(replica)

    def has_word(self, replica: Replica, for_good: bool) -> bool:
        """Whether `replica` may give its keys up now: `for_good`, or to be copied. If not, it asks."""
        if self._peers.level < gates.WORD_BEFORE_DROPPING:
            proof = replica.proof
            return not (proof and replica.whole and lacks_majority(proof.voters, self._replicas.lost))
        now, inquiry = self._peers.clock.now(), self._inquiries.get(replica)
        if inquiry is None or inquiry.revision != replica.revision or for_good > inquiry.for_good:
            name = self._host.random.getrandbits(62)
            inquiry = self._inquiries[replica] = _Inquiry(name, replica.revision, for_good, now, now)
            self._host.spawn(self._inquire(replica, inquiry))
        inquiry.wanted_at = now
        return inquiry.confirmed_at is not None and now - inquiry.confirmed_at < _PRESENT_S

    def _end_if_safe(self, replica: Replica) -> None:
        if (proof := replica.proof) and not replica.ended and self.has_word(replica, for_good=True):
            self._replicas.end(replica, proof)

    async def _inquire(self, replica: Replica, inquiry: _Inquiry) -> None:
        clock, warned = self._peers.clock, False
        while self._inquiries.get(replica) is inquiry:
            began_at = clock.now()
            if replica.revision != inquiry.revision or began_at - inquiry.wanted_at > _PRESENT_S:
                del self._inquiries[replica]
                return
            if (unheld := await self._first_unheld(replica, inquiry)) is None:
                inquiry.confirmed_at = began_at
                self._end_if_safe(replica)
            elif replica.proof and not inquiry.holders:
                self._host.counters["replicas_kept_for_recovery"] += 1
                if not warned and began_at - inquiry.began_at > _WORTH_A_WARNING_S:
                    warned = True
                    log.warning("an outdated copy of slice %x stays until a newer one answers", replica.id)
                    self._host.record("repair", "Keeps an outdated copy, which may be the last", unheld.start)
            await asyncio.sleep(_ASK_AGAIN_S)

    async def _first_unheld(self, replica: Replica, inquiry: _Inquiry) -> Span | None:
        state = replica.known_state
        generation, rest = state.descriptor.generation, state.descriptor.span
        age = (generation + 1, 0) if inquiry.for_good else (generation, state.applied)
        while held := await self._ask_voters(inquiry, AskHeld(inquiry.name, rest, age)):
            if (left := rest.beyond(held)) is None:
                return None
            rest = left
        return rest

    async def _ask_voters(self, inquiry: _Inquiry, ask: AskHeld) -> Span | None:
        point = Point(ask.span.start)
        route = self._routes.find(point)
        for voter in self._in_order(route, inquiry) if route else ():
            self._peers.send(voter, Described(route))  # It may not have heard that this is committed.
            reply = await reply_or_none(self._peers.call(voter, ask, Message, _ASK_TIMEOUT_S))
            if isinstance(reply, Held):
                inquiry.holders.add(voter.id)
                return reply.span
            if isinstance(reply, Described) and reply.route:
                self._routes.learn(reply.route)
            inquiry.holders.discard(voter.id)
        self._routes.search(point, thorough=True)
        return None

    def _in_order(self, route: Route, inquiry: _Inquiry) -> list[Peer]:
        others = [voter for voter in route.descriptor.voters if voter.id != self._peers.me.id]
        return sorted(others, key=lambda voter: (voter.id not in inquiry.holders, voter.id != route.leader))

    async def _answer(self, sender: Peer, ask: AskHeld) -> Message:
        if replica := self._holder(ask):
            span = ask.span & replica.descriptor.span
            check = self._checks.get(name := (ask.inquiry, replica.id, span))
            if check is None or (check.done() and check.result() < self._peers.clock.now()):
                if len(self._checks) >= _MAX_CHECKS:
                    self._checks.pop(next(iter(self._checks))).cancel()
                check = self._checks[name] = self._host.spawn(self._check(span))
            await asyncio.wait([check], timeout=_ASK_TIMEOUT_S / 4)
            if not check.done():
                return Held(None)
            if (
                not check.cancelled()
                and check.result()
                and self._holder(ask) is replica
                and replica.descriptor.span.covers(span)
            ):
                return Held(span)
        return self._routes.describe(Point(ask.span.start))

    def _holder(self, ask: AskHeld) -> Replica | None:
        replica = self._replicas.at(ask.span.start)
        if replica is None or replica.data is not Data.WHOLE or self._store.damage:
            return None
        age = replica.descriptor.generation, replica.known_state.applied
        return replica if age > ask.age or (age == ask.age and replica.leadership) else None

    @if_damaged(0.0)
    async def _check(self, span: Span) -> float:
        """Until when the rows count as sound, or zero. The giver may have to wait for other parts' checks."""
        began_at = self._peers.clock.now()
        await self._contents.check(span)
        now = self._peers.clock.now()
        return now + _PRESENT_S + 10 * (now - began_at)
