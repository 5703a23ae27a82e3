"""Asking every node of an arc a question, through a tree of the overlay's links.

A node cuts its arc at each node that it knows, keeps the part that it owns, and hands every other part to
the last node at or before that part's start. The parts are disjoint whatever the state of the ring, and
any node can answer for any of them. So when a branch fails, its part is simply cut again without it.

A branch may take long. While it does, its parent keeps asking whether it is still at work.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from itertools import pairwise
from typing import ClassVar

from msgspec.structs import replace

from kvstore.host import Lane
from kvstore.keys import Span
from kvstore.peers import Done, Message, Peer, Unheard, Unreachable
from kvstore.ring.contacts import Contacts
from kvstore.ring.lookup import LookupFailed, Renamed
from kvstore.ring.position import (
    MOST_SEGMENTS,
    Position,
    Rank,
    RingEntry,
    between,
    clockwise,
    last_up_to,
    spans_between,
)
from kvstore.ring.routing_table import RoutingTable

Answer = Callable[[list[tuple[int, Span]], bytes], Awaitable[bytes]]

#: A part that has been handed on or cut again this often is answered where it is.
_MAX_STEPS = 64


class Branch(Message, frozen=True):
    #: The rename count by which the sender knows the receiver.
    renames: int
    number: int
    start: Rank
    end: Rank
    question: bytes
    #: Whether to ask even the nodes whose arcs hold no key.
    everyone: bool
    time_left_s: float
    steps: int
    avoid: list[str]


class Folded(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA

    #: One for each share. A node that stood in for another has given more than one.
    answers: list[bytes]
    #: The most hops from the root to a node that answered.
    depth: int
    #: Whether a share was given out again although its first taker may have acted on it, or may yet.
    doubtful: bool


class AskBranch(Message, frozen=True):
    """Answered by `Done` while the branch is being worked on."""

    number: int


class Trees:
    """Splits an arc among the nodes that this one knows, and gathers their answers."""

    def __init__(self, contacts: Contacts, table: RoutingTable, answer: Answer) -> None:
        self._contacts = contacts
        self._host = contacts.host
        self._table = table
        self._own: dict[bytes, Callable[[bytes], bytes]] = {}
        self._answer = answer
        self._at_work: set[int] = set()

    def start(self) -> None:
        self._contacts.peers.handle(Branch, self._on_branch)
        self._contacts.peers.handle(AskBranch, self._on_ask)

    def answer_itself(self, first_byte: bytes, answer: Callable[[bytes], bytes]) -> None:
        """For the ring's own questions."""
        self._own[first_byte] = answer

    async def gather(self, start: Position, end: Position, question: bytes, timeout_s: float) -> Folded:
        everyone, mine = start == end, self._contacts.me.rank
        first, last = (mine, mine) if everyone else (start.above, end.above)
        time_left_s = timeout_s + self._contacts.pace.lookup_s
        branch = Branch(0, 0, first, last, question, everyone, time_left_s, 0, [])
        folded = await self._cover(branch, self._host.loop.time() + time_left_s)
        if folded is None:
            raise LookupFailed("part of the ring did not answer in time")
        return folded

    async def _cover(self, branch: Branch, deadline: float) -> Folded | None:
        """The answers for all of the branch's arc, or None if time ran out."""
        me, time_left_s = self._contacts.me, deadline - self._host.loop.time()
        if time_left_s <= 0:
            return None
        known = self._table.known() if branch.steps < _MAX_STEPS else []
        nodes = [me, *(entry for entry in known if entry.id not in branch.avoid)]
        inside = clockwise(branch.start, (e for e in nodes if between(branch.start, e.rank, branch.end)))
        parts = []
        for start, end in pairwise([branch.start, *(entry.rank for entry in inside), branch.end]):
            taker, pieces = last_up_to(start, nodes), spans_between(start, end, MOST_SEGMENTS)
            if not pieces and not branch.everyone:
                continue
            if taker is me:
                parts.append(self._host.spawn(self._answer_here(pieces, branch.question)))
            else:
                part = replace(branch, start=start, end=end, steps=branch.steps + 1)
                parts.append(self._host.spawn(self._hand_over(taker, part, deadline)))
        if parts:
            await asyncio.wait(parts, timeout=time_left_s)
        folds = [fold for part in parts if part.done() and (fold := part.result())]
        if len(folds) < len(parts):
            return None
        return Folded(
            [answer for fold in folds for answer in fold.answers],
            max((fold.depth for fold in folds), default=0),
            any(fold.doubtful for fold in folds),
        )

    async def _answer_here(self, pieces: list[tuple[int, Span]], question: bytes) -> Folded | None:
        own = self._own.get(question[:1])
        return Folded([own(question) if own else await self._answer(pieces, question)], 0, False)

    async def _hand_over(self, taker: RingEntry, part: Branch, deadline: float) -> Folded | None:
        number, time_left_s = self._host.random.getrandbits(63), deadline - self._host.loop.time()
        request = replace(part, renames=taker.renames, number=number, time_left_s=time_left_s)
        reply: Message | None = None
        try:
            reply = await self._watch_over(taker.peer, request)
            doubtful = not isinstance(reply, Renamed)
        except Unreachable as error:
            doubtful = error.maybe_delivered
        if isinstance(reply, Folded):
            return replace(reply, depth=reply.depth + 1)
        self._host.counters["branches_retried"] += 1
        if isinstance(reply, Renamed) and reply.node.renames > taker.renames:
            self._contacts.heard(reply.node)
        else:
            part = replace(part, avoid=[*part.avoid, taker.id])
        folded = await self._cover(part, deadline)
        return folded and replace(folded, doubtful=folded.doubtful or doubtful)

    async def _watch_over(self, taker: Peer, branch: Branch) -> Message:
        contacts = self._contacts
        reply = contacts.peers.call(taker, branch, Message, branch.time_left_s)
        wait_s = contacts.short_timeout_s(taker.id)
        while not (await asyncio.wait([reply], timeout=wait_s))[0]:
            try:
                await contacts.insist(taker, AskBranch(branch.number), Done)
            except Unreachable as error:
                if not error.maybe_delivered:  # It may have finished, with its answer on the slower lane.
                    await asyncio.wait([reply], timeout=contacts.pace.timeout_s)
                if not reply.done():
                    raise Unreachable(str(error), maybe_delivered=True) from error
            wait_s = contacts.pace.timeout_s
        return reply.result()

    def _on_branch(self, sender: Peer, branch: Branch) -> Message | Awaitable[Message] | None:
        if branch.renames != self._contacts.me.renames:
            return Renamed(self._contacts.me)
        if branch.number in self._at_work:
            return None
        self._at_work.add(branch.number)
        return self._work_on(branch)

    async def _work_on(self, branch: Branch) -> Message:
        try:
            return await self._cover(branch, self._host.loop.time() + branch.time_left_s) or Done()
        finally:
            self._at_work.discard(branch.number)

    def _on_ask(self, sender: Peer, request: AskBranch) -> Message:
        return Done() if request.number in self._at_work else Unheard("it is not at work on that branch")
