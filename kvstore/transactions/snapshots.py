"""Taking a snapshot: the keys of a span as they were at one instant, found without a clock.

    taker          AskToTake     to each slice's leader in turn, to learn who they are and that they can
    taker          AskHold       to all at once. Each then changes nothing; see `barrier`.
    each leader    Holding       its prepared parts, and the decisions whose home it is
    taker          AskDecision   for parts whose home is outside, until a round finds no new commit
    taker          AskPin        to all at once: apply the parts that had committed, pin, and go on

The instant is the start of the last round: every slice held, all that were found had committed, and no other
had. The snapshot's version is the highest of those slices and commits. Each round closes the homes at it, so
that the other parts commit above it.

A slice may end its hold at any time. Its pin then fails, and the taker begins again under a new name.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Sequence
from contextlib import suppress
from hashlib import blake2b
from itertools import repeat
from typing import Annotated, NamedTuple

import msgspec

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure
from kvstore.peers import Done, Message, Peers
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.moments import Moments
from kvstore.settings import Settings
from kvstore.slices.commands import SetPin
from kvstore.transactions.barrier import (
    HOLD_S,
    LONGEST_HOLD_S,
    NAME_BYTES,
    AskHold,
    AskPin,
    AskPins,
    AskPinThen,
    AskRenew,
    AskToTake,
    Holding,
    LeaveHold,
    MayTake,
    PinsAre,
)
from kvstore.transactions.leaders import tell_each
from kvstore.transactions.messages import AskDecision, DecisionIs

OWNER_BYTES = 8
MOST_LISTED = 10_000
#: One to hold, one or two to ask after parts, and half of one to pin.
_TRIPS_IN_A_HOLD = 3
_NO_INSTANT = (
    "the slices could not all be held at one instant, as they are changing, slow or far apart; try again"
)


class Snapshot(msgspec.Struct, frozen=True, array_like=True):
    """All that a client needs to name one. Clients keep these, so its fields may only ever be added to."""

    secret: bytes
    span: Span
    #: A digest of the name of the token that took it, or empty.
    owner: Annotated[bytes, msgspec.Meta(max_length=OWNER_BYTES)] = b""

    @property
    def name(self) -> bytes:
        """What its pins are called. With another span it is another snapshot, so a span cannot be forged."""
        named = msgspec.msgpack.encode((self.secret, self.span))
        return blake2b(named, digest_size=NAME_BYTES).digest() + self.owner


class Open(NamedTuple):
    """One that was taken by release 0.2's rules has no `snapshot`, `token` or `version`."""

    snapshot: Snapshot | None
    token: str
    version: int
    until_us: int


def _about(snapshot: Snapshot, token: str) -> bytes:
    return msgspec.msgpack.encode((snapshot, token))


def owner_of(token: str) -> bytes:
    return blake2b(token.encode(), digest_size=OWNER_BYTES).digest() if token else b""


class Snapshots:
    """Takes, renews and releases snapshots for this node's clients."""

    def __init__(
        self, host: Host, settings: Settings, peers: Peers, forwarder: Forwarder, moments: Moments
    ) -> None:
        self._moments = moments
        self._host = host
        self._settings = settings
        self._peers = peers
        self._forwarder = forwarder

    async def take(self, span: Span, ttl_us: int, token: str) -> Snapshot:
        loop, random = self._host.loop, self._host.random
        owner = owner_of(token) if self._peers.level >= gates.SNAPSHOTS_BY_TOKEN else b""
        began_at = loop.time()
        while loop.time() < began_at + self._settings.request_timeout_s - 2 * HOLD_S:
            snapshot = Snapshot(random.randbytes(16), span, owner)
            slices, trip_s = await self._find_leaders(span, owner, began_at)
            hold_s = min(max(HOLD_S, _TRIPS_IN_A_HOLD * trip_s), LONGEST_HOLD_S)
            if await self._try(snapshot, token, slices, hold_s, ttl_us, began_at):
                self._host.counters["snapshots_taken"] += 1
                return snapshot
            self._host.counters["snapshots_begun_again"] += 1
            await asyncio.sleep(random.uniform(0.005, 0.05))
        raise Failure("unavailable", _NO_INSTANT)

    async def take_at(self, span: Span, version: int, ttl_us: int, token: str) -> Snapshot:
        """Of a version that can still be read."""
        snapshot = Snapshot(self._host.random.randbytes(16), span, owner_of(token))
        name, version, about = snapshot.name, max(1, version), _about(snapshot, token)
        try:
            await tell_each(
                self._forwarder, span, lambda rest: AskPinThen(name, rest, ttl_us, version, about)
            )
        except Failure:
            self._host.spawn(self._unpin(name, span))
            raise
        self._host.counters["snapshots_taken"] += 1
        return snapshot

    async def open_in(self, spans: list[Span]) -> list[Open]:
        """Those that overlap any of the spans, the oldest first. Past `MOST_LISTED`, it stops looking."""
        self._moments.require_past("listing snapshots")
        found: dict[bytes, Open] = {}

        def take(reply: PinsAre) -> bool:
            for pin in reply.pins:
                about = (
                    msgspec.msgpack.decode(pin.about, type=tuple[Snapshot, str]) if pin.about else (None, "")
                )
                found[pin.name] = Open(about[0], about[1], pin.version, pin.until_us)
            return len(found) >= MOST_LISTED

        def ask(part: Span) -> Awaitable[PinsAre]:
            return self._forwarder.ask(Point(part.start), AskPins(part), PinsAre, Need.CURRENT)

        for span in spans:
            if await self._moments.each_slice(span, ask, take):
                break
        return sorted(found.values(), key=lambda each: each.version)

    async def renew(self, snapshot: Snapshot, ttl_us: int) -> None:
        """With a `ttl_us` of zero, let it go."""
        name = snapshot.name
        await tell_each(self._forwarder, snapshot.span, lambda rest: AskRenew(name, rest, ttl_us))

    async def _find_leaders(self, span: Span, owner: bytes, began_at: float) -> tuple[list[MayTake], float]:
        """And the longest that it took to reach one of them and its majority."""
        trips_s = [0.0]

        async def ask_first(rest: Span) -> MayTake:
            asked_at, ask = self._host.loop.time(), AskToTake(rest, owner)
            reply = await self._forwarder.ask(Point(rest.start), ask, MayTake, Need.LEADER, began_at)
            trips_s.append(self._host.loop.time() - asked_at - reply.rested_ms / 1000)
            return reply

        slices: list[MayTake] = []
        if not span.empty:
            await self._moments.each_slice(span, ask_first, slices.append)
        return slices, max(trips_s)

    async def _try(
        self,
        snapshot: Snapshot,
        token: str,
        slices: list[MayTake],
        hold_s: float,
        ttl_us: int,
        began_at: float,
    ) -> bool:
        name, committed, version = snapshot.name, None, 0
        with suppress(TimeoutError, Failure):
            async with asyncio.timeout(hold_s):
                asks = [AskHold(name, each.span, int(hold_s * 1000)) for each in slices]
                holdings = [
                    each for each in await self._ask_all(slices, asks, hold_s) if isinstance(each, Holding)
                ]
                # At the end of an upgrade, some slices keep a past a moment before the others.
                if len(holdings) == len(slices) and len({bool(each.version) for each in holdings}) < 2:
                    committed, version = await self._find_committed(snapshot.span, holdings)
        if committed is None:
            for each in slices:
                self._peers.send(each.leader, LeaveHold(name))
            return False
        found = (
            list(committed),
            version,
            tuple(committed.values()),
            _about(snapshot, token) if version else b"",
        )
        pins = [AskPin(SetPin(name, each.span, ttl_us, *found)) for each in slices]
        left_s = began_at + self._settings.request_timeout_s - self._host.loop.time()
        if all(
            isinstance(reply, Done)
            for reply in await self._ask_all(slices, pins, max(0.0, min(left_s, 1.0 + hold_s)))
        ):
            return True
        for each in slices:
            self._host.spawn(self._unpin(name, each.span))
        return False

    async def _ask_all(
        self, slices: list[MayTake], requests: Sequence[Message], timeout_s: float
    ) -> Sequence[object]:
        calls = [
            self._forwarder.call_leader(each.leader, Point(each.span.start), ask, timeout_s)
            for each, ask in zip(slices, requests, strict=True)
        ]
        return await asyncio.gather(*calls, return_exceptions=True)

    async def _find_committed(self, span: Span, holdings: list[Holding]) -> tuple[dict[bytes, int], int]:
        """Those of the prepared attempts that had committed at one instant, with their versions; and the
        version of that instant."""
        homes = dict(part for holding in holdings for part in holding.prepared)
        committed = {
            attempt: version
            for holding in holdings
            for attempt, version in zip(holding.committed, holding.versions or repeat(0), strict=False)
            if attempt in homes
        }
        version = max([holding.version for holding in holdings], default=0)
        # A home within the span holds too, so what it has said stands.
        unsure = [attempt for attempt, home in homes.items() if attempt not in committed and home not in span]
        self._host.counters["snapshots_that_met_a_part"] += bool(homes)
        while unsure:
            self._host.counters["rounds_of_asking_for_decisions"] += 1
            answers = await asyncio.gather(*[self._ask_home(each, homes[each], version) for each in unsure])
            found = {each: told.version for each, told in zip(unsure, answers, strict=True) if told.committed}
            if not found:
                break
            committed, version = committed | found, version and max(version, *found.values())
            unsure = [attempt for attempt in unsure if attempt not in committed]
        return committed, version

    async def _ask_home(self, attempt: bytes, home: bytes, version: int) -> DecisionIs:
        ask = AskDecision(home, attempt, for_good=False, close_at=version)
        return await self._forwarder.ask(Point(home), ask, DecisionIs, Need.LEADER)

    async def _unpin(self, name: bytes, span: Span) -> None:
        with suppress(Failure):  # Then the pin runs out by itself.
            await tell_each(self._forwarder, span, lambda rest: AskRenew(name, rest, 0))
