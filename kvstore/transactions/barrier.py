"""A slice's side of a snapshot: holding still for a moment, and setting, renewing and dropping pins.

A hold begins with an empty entry, which brings the slice's clock up to date. After that the leader keeps
every proposal waiting, except pins and closings. So a pin that is committed follows its hold with no change
in between, and a leader that has been deposed commits none. Takers that come during a hold share it.

A pin closes the slice at the snapshot's version before the proposals go on. A snapshot of the past needs no
hold: its pin is set once that version has been read.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar
from weakref import WeakKeyDictionary

from msgspec.structs import replace

from kvstore import gates
from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.pins import Pin
from kvstore.host import Host
from kvstore.keys import Natural, Point, Span
from kvstore.operations import Effect, view_at
from kvstore.past.closing import Closing
from kvstore.peers import DataMessage, Done, Message, Peer, Peers
from kvstore.serving.admission import Busy
from kvstore.serving.forwarding import Refused
from kvstore.serving.replica_reads import SNAPSHOT_GONE, Look, Readable, ReplicaReads
from kvstore.slices.commands import RenewPin, SetPin, Unpin, Writes
from kvstore.slices.fates import Decided, Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.timekeeping import Timekeeping
from kvstore.transactions.leaders import Reached, led_at

#: A hold ends by itself after this long, so a taker that dies or waits for a silent slice stalls nobody.
#: A taker whose round trips are long may ask for more.
HOLD_S = 0.2
LONGEST_HOLD_S = 1.5
#: The share of a slice's time that holds may take, and how much of that it may save up.
_SHARE = 0.1
_MOST_SAVED_S = 2 * HOLD_S
#: Open in one slice: of one token, and of all.
MAX_SNAPSHOTS = 256
_MAX_OF_ALL = 4 * MAX_SNAPSHOTS
#: A snapshot's name has so many bytes of its own, and then its owner's.
NAME_BYTES = 16
_TOO_MANY = Refused(
    "overloaded",
    f"a slice has {MAX_SNAPSHOTS} open snapshots of this token, or {_MAX_OF_ALL} in all; "
    "let some go, or wait until they run out",
)


class AskToTake(Message, frozen=True):
    """Answered once the slice could afford a hold. So no slice holds while another is down or resting."""

    span: Span
    owner: bytes = b""


class MayTake(Message, frozen=True):
    #: The slice's part of the span.
    span: Span
    leader: Peer
    #: How long the answer has waited for something other than round trips.
    rested_ms: Natural = 0


class AskHold(Message, frozen=True):
    name: bytes
    span: Span
    hold_ms: Natural = 0


class Holding(Message, frozen=True):
    #: The attempt and the home of each prepared part that writes.
    prepared: list[tuple[bytes, bytes]]
    #: The committed attempts whose home is here.
    committed: list[bytes]
    #: The slice's, and those of the `committed`. Zero and none below `gates.THE_PAST`.
    version: Natural = 0
    versions: tuple[Natural, ...] = ()


class AskPin(Message, frozen=True):
    step: SetPin


class AskPinThen(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    name: bytes
    span: Span
    ttl_us: Natural
    version: Natural
    about: bytes


class AskPins(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    span: Span


class PinsAre(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: The slice's part of the span. The deadlines are in Unix time.
    span: Span
    pins: list[Pin]


class LeaveHold(Message, frozen=True):
    name: bytes


class AskRenew(Message, frozen=True):
    name: bytes
    span: Span
    #: Zero lets the snapshot go.
    ttl_us: Natural


@dataclass(eq=False)
class _Hold:
    """One slice's hold, and the takers that share it."""

    replica: Replica
    #: The replica's list of waiting proposals. While it has this very one, the hold has not ended.
    held: object
    began_at: float
    most_s: float
    #: None if its first entry was not committed.
    holding: asyncio.Future[Holding | None]
    takers: set[bytes] = field(default_factory=set)
    #: The attempts whose parts the pins so far have applied.
    applied: set[bytes] = field(default_factory=set)

    @property
    def stands(self) -> bool:
        return self.replica.held is self.held


class Barrier:
    """Acts for the slices that this node leads."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        contents: Contents,
        replicas: Replicas,
        routes: RouteCache,
        timekeeping: Timekeeping,
        closing: Closing,
        reads: ReplicaReads,
    ) -> None:
        self._reads = reads
        self._closing = closing
        self._timekeeping = timekeeping
        self._host = host
        self._peers = peers
        self._contents = contents
        self._replicas = replicas
        self._routes = routes
        self._holds: dict[Replica, _Hold] = {}
        #: When each slice's saved-up time for holds was, or will be, zero.
        self._spent_until: WeakKeyDictionary[Replica, float] = WeakKeyDictionary()

    def listen(self) -> None:
        self._peers.handle(AskToTake, self._admit)
        self._peers.handle(AskHold, self._hold)
        self._peers.handle(AskPin, self._pin)
        self._peers.handle(AskPinThen, self._pin_then)
        self._peers.handle(AskPins, self._tell_pins)
        self._peers.handle(LeaveHold, lambda sender, leave: self._leave_all(leave.name))
        self._peers.handle(AskRenew, self._renew)

    async def _admit(self, sender: Peer, request: AskToTake) -> Message:
        point, asked_at = Point(request.span.start), self._host.loop.time()
        if (replica := led_at(self._replicas, point)) and (lack_s := HOLD_S - self._saved_s(replica)) > 0:
            self._host.counters["snapshots_that_waited_for_a_rest"] += 1
            await asyncio.sleep(lack_s / _SHARE)
        # A version shows a key until that is removed.
        if (
            replica
            and replica.known_state.keeps_past
            and not await self._closing.remove_overdue(replica, request.span & replica.descriptor.span)
        ):
            return self._routes.describe(point)
        rested_ms = int((self._host.loop.time() - asked_at) * 1000)
        if replica is None or await self._confirmed_at(point) is not replica:
            return self._routes.describe(point)
        if self._is_full(replica, request.owner):
            return _TOO_MANY
        return MayTake(request.span & replica.descriptor.span, self._peers.me, rested_ms)

    async def _hold(self, sender: Peer, request: AskHold) -> Message:
        replica = led_at(self._replicas, Point(request.span.start))
        if replica is None or not replica.descriptor.span.covers(request.span):
            return Busy()
        if (hold := self._holds.get(replica)) and hold.stands:
            self._host.counters["holds_shared"] += 1
        elif self._saved_s(replica) > 0:
            hold = self._begin(replica, min(max(HOLD_S, request.hold_ms / 1000), LONGEST_HOLD_S))
        else:
            return Busy()
        if self._is_full(replica, request.name[NAME_BYTES:], hold.takers):
            self._leave(hold, request.name)
            return Busy()
        hold.takers.add(request.name)
        return await asyncio.shield(hold.holding) or Busy()

    def _begin(self, replica: Replica, most_s: float) -> _Hold:
        holding: asyncio.Future[Holding | None] = self._host.loop.create_future()

        def began(fate: Decided) -> None:
            if isinstance(fate, Fate) or not self._contents.loaded:
                holding.set_result(None)
                return
            span, state = replica.descriptor.span, replica.known_state
            parts = [part for part in self._contents.locks.within(span) if part.writes]
            decisions = self._contents.decisions.within(span)
            told = Holding(
                [(part.attempt, part.home) for part in parts], [each.attempt for each in decisions]
            )
            if not state.keeps_past:
                holding.set_result(told)
            elif all(part.version for part in parts):
                versions = tuple(each.version for each in decisions)
                holding.set_result(replace(told, version=state.version, versions=versions))
            else:  # A part from before the upgrade could commit below any version.
                holding.set_result(None)

        if earlier := self._holds.get(replica):
            self._end(earlier)
        self._host.counters["holds"] += 1
        replica.propose(Writes([]), began)
        replica.begin_hold()
        hold = self._holds[replica] = _Hold(replica, replica.held, self._host.loop.time(), most_s, holding)
        self._host.later(most_s, self._end, hold)
        return hold

    async def _pin(self, sender: Peer, request: AskPin) -> Message:
        step = request.step
        replica = self._replicas.at(step.span.start)
        hold = self._holds.get(replica) if replica else None
        if not (hold and hold.stands and step.name in hold.takers and hold.holding.done()):
            return Busy()
        pinned: asyncio.Future[Decided] = self._host.loop.create_future()
        # If another taker has had a part applied that this one found undecided, this one's instant is lost.
        if (holding := hold.holding.result()) and hold.applied.issubset(step.committed):
            hold.applied.update(attempt for attempt, _ in holding.prepared if attempt in step.committed)
            hold.replica.propose(step, lambda fate: None if pinned.done() else pinned.set_result(fate))
        else:
            pinned.set_result(Fate.NEVER_APPLIED)
        self._leave(hold, step.name)
        return Busy() if isinstance(await pinned, Fate) else Done()

    async def _pin_then(self, sender: Peer, request: AskPinThen) -> Message:
        point, view = Point(request.span.start), view_at(request.version)
        read = await self._reads.serve(
            point,
            lambda ready: Look(
                Reached(request.span & ready.span), Footprint(ranges=[request.span & ready.span])
            ),
            request.span,
            view,
        )
        if not isinstance(read, Reached):
            return read
        if replica := await self._confirmed_at(point):
            if self._is_full(replica, request.name[NAME_BYTES:]):
                return _TOO_MANY
            pin = SetPin(request.name, read.span, request.ttl_us, [], request.version, (), request.about)
            if isinstance(await replica.decide(pin), list):
                return read
        return self._routes.describe(point)

    async def _tell_pins(self, sender: Peer, ask: AskPins) -> Message:
        def look(ready: Readable) -> Look[PinsAre]:
            now_us, pins = max(ready.now_us, ready.replica.now_us()), self._contents.pins.within(ready.span)
            standing = [pin for pin in pins if pin.until_us > now_us and pin.span.overlaps(ask.span)]
            shown = [replace(pin, until_us=pin.until_us + ready.offset_us) for pin in standing]
            return Look(PinsAre(ask.span & ready.span, shown), None)

        return await self._reads.serve(Point(ask.span.start), look)

    async def _renew(self, sender: Peer, request: AskRenew) -> Message:
        point = Point(request.span.start)
        if replica := await self._confirmed_at(point):
            name, span = request.name, request.span & replica.descriptor.span
            fate = await replica.decide(
                RenewPin(name, span, request.ttl_us) if request.ttl_us else Unpin([name], span)
            )
            if isinstance(fate, list):
                return SNAPSHOT_GONE if fate and fate[0].effect is Effect.CONDITION_FAILED else Reached(span)
        return self._routes.describe(point)

    async def _confirmed_at(self, point: Point) -> Replica | None:
        """A pin has a deadline too."""
        replica = led_at(self._replicas, point)
        confirmed = replica and await self._timekeeping.confirm(replica)
        return replica if confirmed and replica is led_at(self._replicas, point) else None

    def _leave_all(self, name: bytes) -> None:
        for hold in list(self._holds.values()):
            if name in hold.takers:
                self._leave(hold, name)

    def _leave(self, hold: _Hold, name: bytes) -> None:
        hold.takers.discard(name)
        if not hold.takers:
            self._end(hold)

    def _end(self, hold: _Hold) -> None:
        if self._holds.get(replica := hold.replica) is hold:
            del self._holds[replica]
            now = self._host.loop.time()
            held_s = min(now - hold.began_at, hold.most_s)
            self._host.observe("hold_seconds", held_s)
            self._spent_until[replica] = now - (self._saved_s(replica) - held_s) / _SHARE
            if hold.stands:
                replica.end_hold()

    def _saved_s(self, replica: Replica) -> float:
        if (spent_until := self._spent_until.get(replica)) is None:
            return _MOST_SAVED_S
        return min(_MOST_SAVED_S, (self._host.loop.time() - spent_until) * _SHARE)

    def _is_full(self, replica: Replica, owner: bytes, takers: Iterable[bytes] = ()) -> bool:
        names = {pin.name for pin in self._contents.pins.within(replica.descriptor.span)}.union(takers)
        return (
            len(names) >= _MAX_OF_ALL or [name[NAME_BYTES:] for name in names].count(owner) >= MAX_SNAPSHOTS
        )
