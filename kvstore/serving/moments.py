"""What a node knows of the versions that slices have given out, and how it asks them for more.

    any node   AskMoment   how far are you, and where were you at this time? Then: close at the highest.
    leader     MomentIs
    replica    AskToClose  a reader of mine needs this version closed, or these overdue keys removed
    leader     Done

`closing` is the leader's side. A version that a client names is *vouched* for before any slice is raised to
it: some slice has given it out, or is within `SLACK_US` of it by its time. That bound does not rise with what
clients send, so they cannot run the versions up.
"""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter
from typing import ClassVar, Protocol, TypeVar

from msgspec.structs import replace

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Key, Natural, Point, Span
from kvstore.operations import Failure, Moment
from kvstore.peers import LATE_S, DataMessage, Done, Message, Peers, Unreachable
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.slices.slice_time import SLACK_US

_SLICES_AT_ONCE = 8
#: For so long this node's steady clock is trusted to keep up with a time that a leader has told it.
_TRUSTED_S = 60.0
#: How long it waits for slices that a request does not otherwise need.
_BYSTANDERS_S = 2.0


class AskMoment(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    span: Span
    #: Whether the answer must be above every write of `span` that was acknowledged, and every expiry.
    settled: bool = False
    unix_us: int | None = None
    #: A version to look for among the slice's outages.
    doubted: Natural = 0
    close_at: Natural = 0


class MomentIs(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    #: The slice's part of what was asked for.
    span: Span
    version: Natural
    #: What a write would get now, by the time alone.
    timely: Natural
    oldest: Natural
    #: The version at `unix_us`, or None if that is still to come.
    then: int | None
    #: Whether the slice was up at the `doubted` version.
    was_up: bool


class AskToClose(DataMessage, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    point: Point
    version: Natural
    overdue: list[Key]


class Partial(Protocol):
    """A reply for the first part of a span."""

    @property
    def span(self) -> Span: ...


P = TypeVar("P", bound=Partial)


@dataclass(eq=False, repr=False)
class Moments:
    """The asking side."""

    _host: Host
    _peers: Peers
    _replicas: Replicas
    _routes: RouteCache
    _forwarder: Forwarder

    def __post_init__(self) -> None:
        #: The highest version that this node has been told of. Its writes go above it.
        self.seen = 0
        #: How far the foremost slice was ahead of the steady clock, and when it said so.
        self._lead_us, self._told_at = -math.inf, -math.inf
        self._sweeps: Coalescer[tuple[int, asyncio.Future[bool]]] = Coalescer(self._host, self._sweep)
        #: The last few versions that lay in an outage here, and turned out to be of this past.
        self._cleared: deque[int] = deque(maxlen=256)

    def see(self, version: int) -> None:
        if version > self.seen:
            self.seen = version

    def require_past(self, what: str) -> None:
        self._forwarder.require_cluster()
        if self._peers.level < gates.THE_PAST:
            raise Failure("unavailable", f"{what} needs release 0.3.0 on every node; finish the upgrade")

    async def resolve(self, span: Span, moment: Moment, tries: int = 3) -> int:
        """The version that `moment` names for these keys. After a time, their next writes are higher."""
        self.require_past("reading the past")
        if isinstance(moment, int):
            return moment
        if span.empty:
            span = Span(span.start, span.start + b"\0")
        answers = await self.ask_all(AskMoment(span, moment.unix_us is None, moment.unix_us))
        if moment.unix_us is None:
            version = max(self.seen, *[max(each.version, each.timely) for each in answers])
        elif versions := [each.then for each in answers if each.then is not None]:
            version = max(versions)
        else:
            raise Failure("bad_request", "that time is in the future by the cluster's clocks; ask for now")
        if any(each.version < version for each in answers):
            closed = await self.ask_all(AskMoment(span, doubted=version, close_at=version))
            if tries > 1 and not any(each.was_up for each in closed):  # They went down before they got there.
                return await self.resolve(span, moment, tries - 1)
        return version

    async def ask_all(self, ask: AskMoment) -> list[MomentIs]:
        answers: list[MomentIs] = []
        await self._ask_each(ask, answers.append)
        return answers

    async def vouch(self, version: int, what: str) -> None:
        """Raise `Failure` unless slices may be raised to `version`."""
        if self._is_vouched(version):
            return
        complete: asyncio.Future[bool] = self._host.loop.create_future()
        self._sweeps.join(0, (version, complete), 0)
        all_answered = await complete
        if not self._is_vouched(version):
            self._host.counters["versions_not_vouched_for"] += 1
            if all_answered:
                raise Failure("bad_request", f"{what} is in the future: no node has given out {version} yet")
            raise Failure("unavailable", f"{what} cannot be checked while some slices do not answer")

    def has_cleared(self, version: int) -> bool:
        return version in self._cleared

    async def is_of_this_past(self, version: int) -> bool:
        """For a version in a slice's outage. If every slice was down then, a restore has undone it."""
        if was_up := await self._ask_each(AskMoment(EVERYTHING, doubted=version), attrgetter("was_up")):
            self._cleared.append(version)
        return was_up

    async def close(self, point: Point, version: int, overdue: list[bytes]) -> bool:
        """Ask the leader once. The reader's own retries see to the rest."""
        delivery = self._forwarder.delivery(Need.LEADER)
        with suppress(Failure, Unreachable):
            _, peer = await delivery.target(point, rounds=1)
            return isinstance(await delivery.call(peer, AskToClose(point, version, overdue), LATE_S), Done)
        return False

    async def each_slice(
        self,
        span: Span,
        ask: Callable[[Span], Awaitable[P]],
        take: Callable[[P], object],
        at_once: int = _SLICES_AT_ONCE,
    ) -> bool:
        """Give `take` replies that together cover `span`, until it returns something true. Says if it did.

        A `Failure` is raised only after all other slices have been asked.
        """
        unasked, failure = [span], None
        asking: dict[asyncio.Task[P | Failure], Span] = {}

        async def attempt(part: Span) -> P | Failure:
            try:
                return await ask(part)
            except Failure as error:
                return error

        try:
            while asking or unasked:
                while unasked and len(asking) < at_once:
                    route = self._routes.find(Point((rest := unasked.pop()).start))
                    part = rest & route.descriptor.span if route else rest
                    unasked += filter(None, [rest.beyond(part)])
                    asking[self._host.spawn(attempt(part))] = part
                await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
                for task in [task for task in asking if task.done()]:
                    part = asking.pop(task)
                    if isinstance(reply := task.result(), Failure):
                        failure = failure or reply
                    else:
                        unasked += filter(None, [part.beyond(reply.span)])
                        if take(reply):
                            return True
        finally:
            for task in asking:
                task.cancel()
        if failure:
            raise failure
        return False

    def _ask_each(self, ask: AskMoment, take: Callable[[MomentIs], object]) -> Awaitable[bool]:
        async def ask_first(span: Span) -> MomentIs:
            request = replace(ask, span=span)
            answer = await self._forwarder.ask(Point(span.start), request, MomentIs, Need.LEADER)
            self.see(answer.version)
            now = self._host.loop.time()
            if answer.timely - now * 1e6 > self._lead_us or now > self._told_at + _TRUSTED_S:
                self._lead_us, self._told_at = answer.timely - now * 1e6, now
            return answer

        return self.each_slice(ask.span, ask_first, take)

    def _is_vouched(self, version: int) -> bool:
        now = self._host.loop.time()
        if version <= self.seen or (
            now < self._told_at + _TRUSTED_S and version <= now * 1e6 + self._lead_us + SLACK_US
        ):
            return True
        states = [replica.known_state for replica in self._replicas if replica.whole]
        return any(version <= max(each.version, each.version_at(each.clock_us) + SLACK_US) for each in states)

    async def _sweep(self, waiters: list[tuple[int, asyncio.Future[bool]]]) -> None:
        """Ask slices until some vouch for all the versions. Each waiter is told whether all were asked."""
        complete, highest = False, max(version for version, _ in waiters)
        with suppress(Failure, TimeoutError):
            async with asyncio.timeout(_BYSTANDERS_S):
                await self._ask_each(AskMoment(EVERYTHING), lambda _: self._is_vouched(highest))
                complete = True
        for _, waiter in waiters:
            if not waiter.done():
                waiter.set_result(complete)
