"""The home's records of committed attempts: answering for them, seeing their parts finished, and forgetting
them."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from kvstore.contents.cached import CachedTable, label_of
from kvstore.contents.labels import label
from kvstore.contents.locks import Decision
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure
from kvstore.peers import Message, Peer, Peers
from kvstore.serving.forwarding import Forwarder
from kvstore.slices.commands import Forget, Writes
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.transactions.leaders import is_led, led_at, tell_each
from kvstore.transactions.messages import AskDecision, AskFinish, DecisionIs

#: Decisions on one node whose parts are not all known to be finished. With more, no new attempt begins.
_MAX_DECISIONS = 4096


class Decisions:
    """Acts for the slices that this node leads, whoever began their attempts."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        table: CachedTable[Decision],
        replicas: Replicas,
        routes: RouteCache,
        forwarder: Forwarder,
    ) -> None:
        self._host = host
        self._peers = peers
        self._table = table
        self._replicas = replicas
        self._routes = routes
        self._forwarder = forwarder
        #: The attempts that this node may yet propose to commit.
        self._running: set[bytes] = set()
        #: By attempt. Each ends with whether all parts are finished.
        self._finishing: dict[bytes, asyncio.Task[bool]] = {}
        self._forgetting: set[Replica] = set()

    @property
    def full(self) -> bool:
        return len(self._table.rows) >= _MAX_DECISIONS

    def listen(self) -> None:
        self._peers.handle(AskDecision, self._tell)

    @contextmanager
    def new_attempt(self) -> Iterator[bytes]:
        self._running.add(attempt := self._host.random.randbytes(16))
        try:
            yield attempt
        finally:
            self._running.remove(attempt)

    def commit(self, decision: Decision) -> None:
        if decision.attempt not in self._finishing:
            self._finishing[decision.attempt] = self._host.spawn(
                self._finish(decision.attempt, decision.spans, True, decision.version)
            )

    def abort(self, attempt: bytes, spans: list[Span]) -> None:
        """This only saves time. A part that it misses will ask."""
        if spans:
            self._host.spawn(self._finish(attempt, spans, False))

    def tick(self) -> None:
        known = {decision.attempt for decision in self._table.rows.values()}
        self._finishing = {
            attempt: task
            for attempt, task in self._finishing.items()
            if not task.done() or (attempt in known and task.result())
        }
        for replica in filter(is_led, self._replicas if known else ()):
            decisions = self._table.within(replica.descriptor.span)
            for decision in decisions:
                self.commit(decision)
            finished = [label_of(each) for each in decisions if self._is_finished(each)]
            if finished and replica not in self._forgetting:
                self._forgetting.add(replica)
                forget = Forget(replica.descriptor.generation, finished, "decisions")
                replica.propose(forget, partial(self._forgotten, replica))

    def _is_finished(self, decision: Decision) -> bool:
        task = self._finishing[decision.attempt]
        return task.done() and task.result()

    def _forgotten(self, replica: Replica, fate: object) -> None:
        self._forgetting.discard(replica)

    async def _finish(self, attempt: bytes, spans: list[Span], commit: bool, version: int = 0) -> bool:
        async def finish_in(span: Span) -> bool:
            try:
                await tell_each(self._forwarder, span, lambda rest: AskFinish(attempt, rest, commit, version))
            except Failure:
                return False
            return True

        return (
            await finish_in(spans[0])
            if len(spans) == 1
            else all(await asyncio.gather(*map(finish_in, spans)))
        )

    async def _tell(self, sender: Peer, ask: AskDecision) -> Message:
        point, row = Point(ask.home), label(ask.home, ask.attempt)
        if (replica := led_at(self._replicas, point)) is None:
            return self._routes.describe(point)
        if decision := self._table.rows.get(row):
            return DecisionIs(True, decision.version)
        if replica.version < ask.close_at:
            current = not isinstance(await replica.decide(Writes([], ask.close_at)), Fate)
        elif not ask.for_good:
            current = await replica.reads.catch_up()
        elif ask.attempt in self._running:
            return DecisionIs(None)
        else:  # Once this entry is applied, so is any `Decide` of the attempt that ever will be.
            current = not isinstance(await replica.decide(Writes([])), Fate)
        if not (current and (span := replica.serving) and ask.home in span):
            return self._routes.describe(point)
        if decision := self._table.rows.get(row):
            return DecisionIs(True, decision.version)
        return DecisionIs(False if ask.for_good else None)
