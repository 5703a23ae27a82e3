"""The member's side of a copy: fetching stretches from the voters, and changes from the leader."""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from kvstore.contents.contents import Contents, KeyedName
from kvstore.contents.runs import Sums
from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.peers import LATE_S, Done, Peer, Peers, reply_or_none
from kvstore.raft.log import EntryId
from kvstore.records import Row
from kvstore.settings import Settings
from kvstore.slices.copies.changes import MOST_CHUNKS
from kvstore.slices.copies.intake import Intake
from kvstore.slices.copies.messages import (
    AskCatchUp,
    AskPlan,
    AskStretch,
    Changes,
    CopyRequest,
    Ending,
    Parcel,
    Plan,
    Round,
    Stretch,
    unpacked,
)
from kvstore.slices.reached import BY_VERSION, TABLES, Reached
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Voice
from kvstore.slices.state import CopyStatus
from kvstore.store.store import Store

A = TypeVar("A", Plan, Stretch, Changes)

#: Stretches in flight.
_WINDOW = 6
#: A request that is lost is noticed much sooner, by asking after it.
_TIMEOUT_S = 600.0
_SILENT_S = 1.5
_RETRY_S = 0.1
_CHANGES_EVERY_S = 0.25
#: Answers with changes grow while they take less than this, and shrink otherwise.
_QUICK_S = 5.0
#: A follower that has kept a request waiting in vain is left alone for so long.
_AVOID_S = 10.0
#: It stops if the leader has not renewed its offer for so long.
_OFFER_LASTS_S = 5.0
#: The time that is left is judged by the progress of so many seconds.
_RECENT_S = 20


class Surroundings(NamedTuple):
    host: Host
    settings: Settings
    peers: Peers
    store: Store
    contents: Contents
    intake: Intake


class _Over(Exception):
    """The replica, its term or its descriptor has changed, or there is no more room."""


class Pull:
    """One copy, for as long as its leader and descriptor stay. The next goes on from what this has stored."""

    def __init__(
        self,
        surroundings: Surroundings,
        replica: Replica,
        reached: Reached,
        leader: Peer,
        finish: Callable[[Ending], bool],
    ) -> None:
        self._host, self._settings, self._peers, self._store, self._contents, self._intake = surroundings
        self.overflowed = False
        self.offered_at = self._heard_at = self._host.loop.time()
        self._replica, self._state, self._term = replica, replica.known_state, replica.raft.term
        self._span = replica.descriptor.span
        self._heading = replica.id, self._term, replica.descriptor.generation
        self._reached = reached
        self._leader = leader
        self._finish = finish
        self._followers = [
            each for each in replica.descriptor.voters if each.id not in (leader.id, replica.raft.me)
        ]
        self._avoided_until: dict[str, float] = {}
        #: The stretches that are on their way, and the entry of each one's plan.
        self._flying: dict[asyncio.Task[None], tuple[KeyedName, int]] = {}
        self._planned: tuple[KeyedName, int] | None = None
        #: Stretches wait while the changes are behind, or those might never be caught up with.
        self._is_current = False
        #: Until then it fetches what changed while it was away, which the node's rate applies to.
        self._has_caught_up = False
        #: Rises when all that was reached is dropped, which voids the stretches on their way.
        self._passes = 0
        self._wake = asyncio.Event()
        self._progress: deque[tuple[float, int]] = deque(maxlen=_RECENT_S)
        self._done_bytes = 0
        #: How large an answer with changes may be. It grows only if that was too little.
        self._chunks = 1
        self._task = self._host.spawn(self._run())

    @property
    def lasts(self) -> bool:
        replica = self._replica
        return (
            replica.state is self._state
            and replica.raft.term == self._term
            and not (replica.ended or replica.retired or self.overflowed or self._task.done())
            and replica.voice is not Voice.SILENT
            and not replica.raft.awaits_readmission
        )

    def stop(self) -> None:
        for task in (self._task, *self._flying):
            task.cancel()

    def tick(self) -> None:
        if (status := self._replica.copying) and self._host.loop.time() > self._heard_at + _SILENT_S:
            self._replica.copying = status._replace(seconds_left=None)
        if not self.lasts or self._host.loop.time() > self.offered_at + _OFFER_LASTS_S:
            self.stop()

    async def _run(self) -> None:
        fetching = self._host.spawn(self._fetch_all())
        try:
            # The leader has none of these, or it would send the older kind of copy.
            while not await self._overwrite("saved", self._rows_of("saved"), []):
                await asyncio.sleep(_RETRY_S)
            while True:
                await self._follow()
        except _Over:
            pass
        finally:
            for task in (fetching, *self._flying):
                task.cancel()

    # Changes.

    async def _follow(self) -> None:
        """One round. It speaks only of the stretches that were here when it began."""
        asked, unfinished = self._reached.copy(), None
        self._wake.clear()
        while True:
            changes = await self._ask_for_changes(asked, unfinished)
            if not (changes and await self._take(changes, asked)):
                await asyncio.sleep(_RETRY_S)
                return
            self._is_current, unfinished = changes.is_current, changes.unfinished
            self._note_progress(changes)
            if changes.ending and not self._gaps():
                await self._end(changes.ending)
            if unfinished is None:
                self._has_caught_up = True
                break
            if not self._has_caught_up:
                sizes = [len(value or b"") for rows in changes.rows.values() for value in rows.values()]
                await self._intake.turn(sum(sizes))
                self._done_bytes += sum(sizes)
        if self._is_current and self._gaps():
            timer = self._host.later(_CHANGES_EVERY_S, self._wake.set)
            await self._wake.wait()
            timer.cancel()
        else:
            await asyncio.sleep(0.001)

    @if_damaged(None)
    async def _ask_for_changes(self, asked: Reached, unfinished: Round | None) -> Changes | None:
        asked.applied = self._reached.applied
        held = {name: table.hashes(self._span) for name, table in self._contents.small.items()}
        planned = [
            each[1] for each in (*self._flying.values(), self._planned) if each and each[0] == "answers"
        ]
        needed = min(filter(None, [self._reached.lowest("answers"), *planned]), default=0)
        ask = AskCatchUp(*self._heading, asked, unfinished, held, needed, self._chunks)
        began_at = self._host.loop.time()
        changes = await self._call(self._leader, ask, Changes)
        is_quick = self._host.loop.time() - began_at < _QUICK_S
        if changes and not (is_quick and changes.is_current and (changes.ending or self._gaps())):
            self._chunks = min(2 * self._chunks, MOST_CHUNKS) if is_quick else max(1, self._chunks // 2)
        return changes

    @if_damaged(False)
    async def _take(self, changes: Changes, asked: Reached) -> bool:
        if changes.is_undone:
            self._host.counters["copies_from_an_undone_past"] += 1
            self._begin_again()
            self._reached.applied = EntryId(0, 0)
            self._reached.floor.clear(EVERYTHING)
            return False
        self._note_source(changes)
        for name, rows in changes.rows.items():
            keyed, keys, step = self._contents.by_key[name], list(rows), self._settings.chunk_rows // 4
            for first in range(0, len(keys), step):
                await self._store.ahead.all_keys(keyed.table, some := keys[first : first + step])
                await self._pause()
                for key in some:
                    keyed.overwrite(key, rows[key])
        self._require_lasting()
        asked.drop_passed(*changes.kept_from)
        asked.advance(*changes.through)
        for name, reached in asked.tables.items():
            for span, version in reached.runs(EVERYTHING):
                self._reached.tables[name].advance(span, version)
        self._host.counters["copies_that_the_past_passed"] += self._reached.drop_passed(*changes.kept_from)
        self._replica.save()
        return True

    @if_damaged(None)
    async def _end(self, ending: Ending) -> None:
        tallies = self._contents.tallies
        for name in ending.sums:
            await tallies[name].fetch_ends(self._rows_of(name))
        await self._store.checkpointed()  # Only then is it known how much room the rows take.
        await self._pause()
        for name, theirs in ending.sums.items():
            own = tallies[name].sums(self._rows_of(name))
            if None not in (own.digest, theirs.digest) and own != theirs:
                self._host.counters["copies_that_did_not_add_up"] += 1
                self._begin_again()
                return
        if self._finish(ending):
            raise _Over

    def _begin_again(self) -> None:
        self._passes += 1
        for reached in self._reached.tables.values():
            reached.clear(EVERYTHING)
        self._replica.save()

    def _note_progress(self, changes: Changes) -> None:
        now, progress = self._host.loop.time(), self._progress
        if not progress or now >= progress[-1][0] + 1:
            progress.append((now, self._done_bytes))
        began_at, before = progress[0]
        rate = (self._done_bytes - before) / (now - began_at) if now >= began_at + 1 else 0
        # After a start, the stretches that were let through at once make it look quicker than is allowed.
        seconds_left = math.ceil(changes.left / min(rate, self._intake.rate)) if rate else None
        self._replica.copying, self._heard_at = CopyStatus(changes.size, changes.left, seconds_left), now

    # Stretches.

    async def _fetch_all(self) -> None:
        try:
            while True:
                if gaps := self._gaps():
                    await self._fetch_gap(*gaps[0])
                    self._wake.set()
                else:
                    await asyncio.sleep(_RETRY_S)
        except _Over:
            self.stop()

    async def _fetch_gap(self, name: KeyedName, gap: Span) -> None:
        rest: Span | None = gap
        passes = self._passes
        while rest is not None and passes == self._passes:
            ask = AskPlan(*self._heading, name, rest, self._reached.applied.index)
            voter, plan = await self._ask_a_voter(ask, Plan)
            self._planned = name, plan.applied.index
            for rows, sums in plan.stretches:
                while not self._is_current:
                    await asyncio.sleep(0.01)
                while len(self._flying) >= _WINDOW:
                    await asyncio.wait(list(self._flying), return_when=asyncio.FIRST_COMPLETED)
                task = self._host.spawn(self._fetch(name, rows, sums, voter, plan, passes))
                self._flying[task] = self._planned
                task.add_done_callback(self._flying.pop)
                rest = gap.beyond(rows)
        while self._flying:
            await asyncio.wait(list(self._flying))
        self._planned = None

    async def _fetch(
        self, name: KeyedName, rows: Span, sums: Sums, voter: Peer, plan: Plan, passes: int
    ) -> None:
        try:
            if await self._has(name, rows, sums, look=passes > 0):
                self._host.counters["stretches_found_here"] += 1
                self._note_stretch(name, rows, plan, passes)
            else:
                await self._intake.turn(sums.size)
                ask = AskStretch(*self._heading, name, rows, plan.applied.index)
                _, stretch = await self._ask_a_voter(ask, Stretch, voter)
                self._intake.correct(sum([len(key) + len(value) for key, value in stretch.rows]) - sums.size)
                self._note_source(stretch)
                if await self._overwrite(name, passed := rows.before(stretch.rest), stretch.rows):
                    self._note_stretch(name, passed, stretch, passes)
            self._done_bytes += sums.size
        except Damaged:  # It stays a gap, while the damage here is cut out.
            await asyncio.sleep(_RETRY_S)
        except _Over:
            self.stop()

    async def _has(self, name: KeyedName, rows: Span, sums: Sums, look: bool) -> bool:
        """Whether the rows here have those sums. Reading them holds them against this node's own tally.

        Where there are none, that is worth it only if a `look` is called for.
        """
        contents, table = self._contents, self._contents.by_key[name].table
        await self._store.ahead.rows(table, rows, 1, 1)
        if not look and table.scan(rows, 1, 1) == ([], None):
            return sums == Sums()
        await contents.fetch_runs(name, rows)
        own, rest = contents.read_runs(name, self._span, rows)
        # The sums of the index are of other slices' rows too.
        return rest is None and name != "changes" and contents.tallies[name].sums_of(own) == sums

    async def _ask_a_voter(self, ask: AskPlan, kind: type[A], planner: Peer | None = None) -> tuple[Peer, A]:
        """The followers take turns. Each sends what it has planned, since that is in whole runs of its own.

        The leader is spared unless none is left, or their rows have not added up to its digests.
        """
        while True:
            now = self._host.loop.time()
            followers = () if self._passes else self._followers
            able = [each for each in followers if self._avoided_until.get(each.id, 0) <= now]
            voter = planner if planner and planner in able else next(iter(able), self._leader)
            if voter in able and planner is None:
                self._followers.remove(voter)
                self._followers.append(voter)
            if answer := await self._call(voter, ask, kind):
                return voter, answer
            self._host.counters["copies_resumed"] += 1
            # One that declines at once may only be a little behind, and costs little to ask again.
            took_s = self._host.loop.time() - now
            self._avoided_until[voter.id] = now + (_AVOID_S if took_s > LATE_S else LATE_S)
            if voter is self._leader:
                await asyncio.sleep(_RETRY_S)

    @if_damaged(False)
    async def _overwrite(self, name: KeyedName, span: Span, rows: list[Row]) -> bool:
        """Make `rows` all that the slice has in that span of the table. False if it meets damage."""
        keyed, new, limit = self._contents.by_key[name], dict(rows), self._settings.chunk_rows
        rest: Span | None = span
        while rest is not None:
            await self._store.ahead.rows(keyed.table, rest, limit, self._settings.chunk_bytes)
            await self._pause()
            own, rest = self._contents.scan(name, self._span, rest, limit, 2 * self._settings.chunk_bytes)
            for key, old in own:
                if (value := new.pop(key, None)) != old:
                    keyed.replace(key, old, value)
        if new:
            self._contents.tallied[name].add_all(new)
        return True

    def _note_stretch(self, name: KeyedName, rows: Span, source: Plan | Stretch, passes: int) -> None:
        self._require_lasting()
        if passes == self._passes:
            self._note_source(source)
            self._reached.tables[name].advance(
                rows, source.version if name in BY_VERSION else source.applied.index
            )
            self._replica.save()

    # Both.

    def _rows_of(self, name: KeyedName) -> Span:
        return self._contents.by_key[name].rows_of(self._span)

    def _gaps(self) -> list[tuple[KeyedName, Span]]:
        return [(name, gap) for name in TABLES for gap in self._reached.gaps(name, self._rows_of(name))]

    async def _call(self, peer: Peer, ask: CopyRequest, kind: type[A]) -> A | None:
        async def give_up_if_silent(reply: asyncio.Future[Parcel]) -> None:
            """This goes by the other lane, so a slow link does not count as silent."""
            if not await reply_or_none(self._peers.call(peer, Done(), Done, _SILENT_S)) and not reply.done():
                reply.set_result(Parcel())

        def on_late(reply: asyncio.Future[Parcel]) -> None:
            self._host.spawn(give_up_if_silent(reply))

        async with self._intake.slots:
            parcel = await reply_or_none(self._peers.call(peer, ask, Parcel, _TIMEOUT_S, LATE_S, on_late))
        self._require_lasting()
        if not (parcel and parcel.body):
            return None
        if (answer := unpacked(parcel, kind)) is None:
            self._host.counters["chunks_damaged"] += 1
        return answer

    def _note_source(self, source: Plan | Stretch | Changes) -> None:
        """Before any row from there is stored."""
        if source.applied.index > self._reached.applied.index:
            self._reached.applied = source.applied
        self._state.last_version = max(self._state.last_version, source.version)
        for span, version in source.floor.runs(self._span):
            self._reached.floor.advance(span, version)
        self._replica.save()

    async def _pause(self) -> None:
        """Before each batch of rows is stored."""
        await asyncio.sleep(0)
        await self._store.room_for_more()
        if self._store.room_bytes <= 0 and self._replica.raft.me not in self._replica.raft.voters:
            await self._store.checkpointed()  # What waits for the disk counts several times over.
            self.overflowed |= self.lasts and self._store.room_bytes <= 0
        self._require_lasting()

    def _require_lasting(self) -> None:
        if not self.lasts:
            raise _Over
