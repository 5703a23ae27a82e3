"""Fetching a stretch of rows from another replica, to stand in for damaged ones.

    damaged replica   AskRows   these rows; my last entry is this one
    another replica   RowsAre   the first of them as they are at my own last entry, and which that is

The two are seldom at the same entry. The rows fit all the same if the one that is further on can show by its
history that they have not changed in between. They also fit once the asker has got as far, but for those that
it has changed itself since it asked.

A replica that the damage keeps from applying its next entry cannot get as far. If the rows have changed, it
needs a whole copy. So it does if the damage is too wide to mend in memory.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

from kvstore.contents.contents import Contents, KeyedName
from kvstore.contents.version_map import VersionMap
from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host
from kvstore.keys import Natural, Span
from kvstore.peers import LATE_S, DataMessage, Message, Peer, Peers, reply_or_none
from kvstore.records import Row
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Event
from kvstore.slices.replicas import Replicas
from kvstore.slices.trails import Trails

_ASK_TIMEOUT_S = 10.0
#: How long either side waits to get as far as the other.
_CATCH_UP_S = 0.5
_PART_ROWS = 4000
_PART_BYTES = 4 << 20
_MOST_BYTES = 64 << 20


class AskRows(Message, frozen=True):
    slice_id: Natural
    generation: Natural
    table: KeyedName
    rows: Span
    applied: Natural
    version: Natural
    #: If not, as from release 0.2, the answer must have all the rows as they were at `applied`, or none.
    takes_any: bool = False
    trail: int | None = None
    #: Whether it takes rows among which some may be missing.
    takes_some: bool = False


class RowsAre(DataMessage, frozen=True):
    rows: list[Row] | None = None
    #: The sender is further on, and cannot show that they are as they were.
    changed: bool = False
    #: The sender's last entry and its version then. Zero says that the rows fit the asker's.
    applied: Natural = 0
    version: Natural = 0
    rest: Span | None = None
    trail: int | None = None


class Fetcher:
    """Both sides of `AskRows`."""

    def __init__(
        self, host: Host, peers: Peers, contents: Contents, replicas: Replicas, trails: Trails
    ) -> None:
        self._trails = trails
        self._host = host
        self._peers = peers
        self._contents = contents
        self._replicas = replicas

    def listen(self) -> None:
        self._peers.handle(AskRows, self._answer)

    async def fetch(self, replica: Replica, name: KeyedName, rows: Span) -> list[Row] | None:
        """All of `rows`, right but for those that change here meanwhile. None if nobody can supply them."""
        found: list[Row] = []
        rest: Span | None = rows
        while rest is not None:
            if sum([len(key) + len(value) for key, value in found]) > _MOST_BYTES:
                replica.note(Event.FOUND_UNSOUND)
                return None
            if (part := await self._fetch_part(replica, name, rest)) is None:
                return None
            found, rest = found + (part.rows or []), part.rest
        return found

    async def fetch_some(self, replica: Replica, name: KeyedName, rows: Span) -> list[Row]:
        """The first of `rows` that any other replica has, even if that has lost some itself."""
        parts = [await self._fetch_part(replica, name, rows, peer) for peer in self._likeliest_first(replica)]
        return [row for part in parts if part for row in part.rows or ()]

    async def _fetch_part(
        self, replica: Replica, name: KeyedName, rows: Span, some_from: Peer | None = None
    ) -> RowsAre | None:
        revision, outrun = replica.revision, False
        for peer in [some_from] if some_from else self._likeliest_first(replica):
            state = replica.known_state
            generation, applied = state.descriptor.generation, state.applied
            ask = AskRows(
                replica.id, generation, name, rows, applied, state.version, True, state.trail, bool(some_from)
            )
            answer = await reply_or_none(self._peers.call(peer, ask, RowsAre, _ASK_TIMEOUT_S, LATE_S))
            if answer is None:
                continue
            if answer.rows is None:
                fits = False
            elif answer.changed:
                fits = await self._reaches(replica, answer.applied)
            else:
                fits = not 0 < answer.applied < applied or self._is_unchanged(replica, ask, answer.version)
            if replica.revision != revision:
                return None
            if fits and not self._differs(replica, answer.applied, answer.trail):
                return answer
            outrun |= answer.changed
        if outrun:
            # What a frozen replica's rows hold up is the merge in its left neighbour's log.
            intent = replica.descriptor.frozen
            held_up = (intent and self._replicas.get(intent.left_id)) or replica
            held_up.note(Event.ROWS_CHANGED_ELSEWHERE)
        return None

    def _likeliest_first(self, replica: Replica) -> list[Peer]:
        heard = replica.leadership.progress if replica.leadership else {}
        others = [peer for peer in replica.descriptor.members if peer.id != self._peers.me.id]
        up = [peer for peer in others if peer.id not in heard or heard[peer.id].up]
        return sorted(up, key=lambda peer: peer.id != replica.raft.leader)

    async def _reaches(self, replica: Replica, applied: int) -> bool:
        give_up_at = self._host.loop.time() + _CATCH_UP_S
        while replica.known_state.applied < applied:
            if replica.data.stuck or self._host.loop.time() > give_up_at:
                return False
            await asyncio.sleep(0.005)
        return True

    @if_damaged(RowsAre())
    async def _answer(self, sender: Peer, ask: AskRows) -> RowsAre:
        replica, keyed = self._replicas.get(ask.slice_id), self._contents.by_key[ask.table]
        if replica is None:  # A merge may have absorbed it.
            later = (each for each in self._replicas if each.whole and each.raft.generation > ask.generation)
            return RowsAre(
                changed=any(keyed.rows_of(each.descriptor.span).overlaps(ask.rows) for each in later)
            )
        if replica.whole:
            await self._reaches(replica, ask.applied)
        if not replica.whole or replica.data.unsound:
            return RowsAre()
        state = replica.known_state
        if state.descriptor.generation != ask.generation:
            return RowsAre(changed=state.descriptor.generation > ask.generation)
        if self._differs(replica, ask.applied, ask.trail):
            return RowsAre()
        changed = state.applied > ask.applied and not self._is_unchanged(replica, ask, ask.version)
        with keyed.table.stored.trusting(ask.takes_some):
            rows, rest = self._contents.scan(
                ask.table, state.descriptor.span, ask.rows, _PART_ROWS, _PART_BYTES
            )
        if not ask.takes_some:
            # A damaged row nearby must not keep two replicas from mending each other.
            with suppress(Damaged):
                keyed.check(ask.rows.before(rest))
            if keyed.table.stored.distrusted:
                return RowsAre()
        if ask.takes_any or not (changed or rest or state.applied < ask.applied):
            return RowsAre(rows, changed, state.applied, state.version, rest, state.trail)
        return RowsAre(changed=changed)

    def _differs(self, replica: Replica, index: int, trail: int | None) -> bool:
        return trail is not None and self._trails.agrees(replica, index, trail) is False

    @if_damaged(False)
    def _is_unchanged(self, replica: Replica, ask: AskRows, since_us: int) -> bool:
        """Only history can show that, so only for items."""
        history, since = self._contents.history, VersionMap([b""], [since_us])
        return (
            ask.table == "items"
            and history.reaches_back(ask.rows, since)
            and history.is_quiet(ask.rows, since, replica.version)
        )
