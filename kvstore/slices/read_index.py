"""Linearizable reads on any replica, with no clock involved.

A reader waits until the replica has applied all that was committed when it arrived. The leader knows
that index once a majority has confirmed, after the reader's arrival, that it still leads. All the
readers that arrive during one confirmation share the next.

    follower   AskReadIndex   with three voters, this is itself the second voice for the leader
    leader     ReadAt         otherwise after a round of heartbeats
"""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from kvstore.contents.items import Items
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING
from kvstore.peers import Message, Peer, Peers, Unreachable
from kvstore.raft.member import ELECTION_TICKS
from kvstore.raft.raft import Raft
from kvstore.settings import QUICK_FLUSH_S, Settings
from kvstore.slices.commands import Command, Decide, LogEntry, Prepare, Writes, earliest_deadline_us

_ASK_TIMEOUT_S = 0.5
#: A leader asks only as many voters as it needs. If they take longer than this, it asks all.
_NARROW_ROUND_S = 0.025


class AskReadIndex(Message, frozen=True):
    slice_id: int
    term: int


class ReadAt(Message, frozen=True):
    #: Zero if the replica that was asked cannot say.
    index: int
    term: int = 0
    commit: int = 0


class _Wait(NamedTuple):
    #: True or False once that is decided.
    is_met: Callable[[], bool]
    is_hopeless: Callable[[], bool]
    last_tick: int
    result: asyncio.Future[bool]


class ReadReplica(Protocol):
    """The replica that is being read."""

    @property
    def holds(self) -> bool: ...

    @property
    def whole(self) -> bool: ...

    @property
    def ended(self) -> bool: ...

    @property
    def amnesic(self) -> bool: ...

    @property
    def clock_us(self) -> int: ...

    def now_us(self) -> int: ...

    def contact(self, node_id: str) -> Peer | None: ...

    def propose(self, command: Command) -> None: ...

    def send_deferred(self) -> None: ...

    def advance(self) -> None: ...

    def flush_s(self) -> float: ...


class ReadIndex:
    """Holds one replica's readers until it is up to date, and tells other replicas how far that is."""

    def __init__(
        self, replica: ReadReplica, raft: Raft, host: Host, settings: Settings, peers: Peers, items: Items
    ) -> None:
        self._timeout_ticks = int(settings.request_timeout_s / settings.tick_s)
        self._replica = replica
        self._raft = raft
        self._host = host
        self._loop = host.loop
        self._peers = peers
        self._items = items
        #: The index and the earliest deadline of each entry that this leader proposed, until it is committed.
        self._deadlines: deque[tuple[int, int]] = deque()
        self._readers: list[asyncio.Future[bool]] = []
        self._running = False
        self._waits: list[_Wait] = []
        self._ticks = 0
        #: If so, a reader may be waiting for a lock, here or on a follower.
        self.asked_since_prepare = False

    def catch_up(self) -> asyncio.Future[bool]:
        """True once the replica shows every write that was acknowledged before this call."""
        reader: asyncio.Future[bool] = self._loop.create_future()
        self._readers.append(reader)
        if not self._running:
            self._running = True
            self._host.spawn(self._serve_readers())
        return reader

    async def commits(self) -> bool:
        """On a leader: whether a majority follows it, and commits all that has been proposed so far."""
        raft, last = self._raft, self._raft.log.last.index
        return await self.catch_up() and await self._until(
            lambda: raft.commit >= last, lambda: False, self._timeout_ticks
        )

    def answer(self, asker: str, request: AskReadIndex) -> ReadAt | asyncio.Task[ReadAt]:
        raft = self._raft
        # A voter that asks in this term has itself confirmed the leader, after its readers arrived.
        if raft.majority <= 2 and request.term == raft.term and asker in raft.voters:
            return self._index()
        return self._host.spawn(self._confirmed_index())

    def note_proposal(self, index: int, entry: LogEntry, offset_us: int) -> None:
        if isinstance(command := entry.command, (Writes, Decide)):
            writes = command.writes if isinstance(command, Writes) else command.operations
            if due_us := earliest_deadline_us(writes, entry.time_us, offset_us):
                self._deadlines.append((index, due_us))
        elif isinstance(command, Prepare):
            self.asked_since_prepare = False

    def forget_proposals(self) -> None:
        self._deadlines.clear()

    def tick(self) -> None:
        self._ticks += 1

    def advance(self) -> None:
        while self._deadlines and self._deadlines[0][0] <= self._raft.commit:
            self._deadlines.popleft()
        if self._waits:
            waits, self._waits = self._waits, []
            for wait in waits:
                met = wait.is_met()
                if not (met or wait.is_hopeless() or self._ticks > wait.last_tick or self._replica.ended):
                    self._waits.append(wait)
                elif not wait.result.done():
                    wait.result.set_result(met)

    async def _serve_readers(self) -> None:
        while self._readers:
            readers, self._readers = self._readers, []
            caught_up = await self._catch_up()
            for reader in readers:
                if not reader.done():
                    reader.set_result(caught_up)
        self._running = False

    async def _catch_up(self) -> bool:
        replica, raft = self._replica, self._raft
        if raft.leadership:
            read_at = await self._confirmed_index()
        elif replica.whole and not replica.amnesic and (leader := replica.contact(raft.leader)):
            try:
                read_at = await self._peers.call(
                    leader, AskReadIndex(raft.group_id, raft.term), ReadAt, _ASK_TIMEOUT_S
                )
            except Unreachable:
                return False
            raft.learn_commit_of(read_at.term, read_at.commit)
            replica.advance()
        else:
            return False
        if read_at.index == 0 or raft.commit >= read_at.index:
            return read_at.index > 0 and replica.whole
        if not raft.leadership and replica.flush_s() > QUICK_FLUSH_S:
            return False  # A slow disk holds its entries up, so another replica answers sooner.
        # The leader waits for a commit, which no other replica could have sooner.
        leadership = raft.leadership
        return await self._until(
            lambda: replica.whole and raft.commit >= read_at.index,
            lambda: not replica.whole or raft.leadership is not leadership,
            self._timeout_ticks if leadership else ELECTION_TICKS,
        )

    def _index(self) -> ReadAt:
        replica, raft = self._replica, self._raft
        if raft.leadership is None or not raft.leadership.established:
            return ReadAt(0)
        self.asked_since_prepare = True
        replica.send_deferred()
        # Keys expire by the slice's clock, which only entries move. If a deadline has passed since the
        # last one, the read waits for another, and no later leader's slower clock can undo what it sees.
        # That goes for uncommitted puts too: the reader's replica may apply them before it reads.
        if not (now_us := replica.now_us()):
            return ReadAt(0)
        try:
            due, more = self._items.due(replica.clock_us, now_us, 1)
        except Damaged:
            due, more = [], EVERYTHING
        if not (due or more or any(due_us <= now_us for _, due_us in self._deadlines)):
            return ReadAt(raft.commit, raft.term, raft.commit)
        if raft.leadership.transferee or raft.leadership.congested or replica.holds:
            return ReadAt(0)
        replica.propose(Writes([]))
        return ReadAt(raft.log.last.index, raft.term, raft.commit)

    async def _confirmed_index(self) -> ReadAt:
        raft, leadership = self._raft, self._raft.leadership
        read_at = self._index()
        if leadership is None or not read_at.index:
            return read_at
        leadership.start_narrow_round()
        round = leadership.round
        widening = self._host.later(_NARROW_ROUND_S, self._widen_round)
        confirmed = await self._until(
            lambda: raft.leadership is leadership and leadership.confirmed_round >= round,
            lambda: raft.leadership is not leadership,
            ELECTION_TICKS,
        )
        widening.cancel()
        return read_at if confirmed else ReadAt(0)

    def _widen_round(self) -> None:
        if self._raft.leadership:
            self._host.counters["read_rounds_widened"] += 1
            self._raft.leadership.start_round()

    async def _until(self, is_met: Callable[[], bool], is_hopeless: Callable[[], bool], ticks: int) -> bool:
        if (met := is_met()) or is_hopeless():
            return met
        wait = _Wait(is_met, is_hopeless, self._ticks + ticks, self._loop.create_future())
        self._waits.append(wait)
        return await wait.result
