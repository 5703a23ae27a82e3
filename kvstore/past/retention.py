"""How far back the past reaches: raising the floors, and deleting what lies below them.

A leader raises its slice's floor as changes grow older than `keep_past`. A node that is short of room sends
`AskForRoom` to the leaders of all its slices, which then raise their floors further, and at last drop
snapshots. Meanwhile a write that does not fit is held off, and not refused.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple
from weakref import WeakKeyDictionary

from kvstore import gates, periods
from kvstore.contents import change_index
from kvstore.contents.change_index import label_in, version_in
from kvstore.contents.contents import Contents
from kvstore.contents.labels import key_and_suffix
from kvstore.contents.past import size_of_row
from kvstore.contents.version_map import VersionMap
from kvstore.host import Host
from kvstore.keys import EVERYTHING, MAX_VALUE_BYTES, Natural, Span
from kvstore.past.closing import version_then
from kvstore.peers import Message, Peer, Peers
from kvstore.records import Row
from kvstore.scheduler import repeat, round_of
from kvstore.serving.admission import Admission
from kvstore.settings import Settings
from kvstore.slices.commands import RaiseFloor, Unpin
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.timeline import pieces
from kvstore.store.store import Store

log = logging.getLogger("kvstore.past")

#: The past leaves this much free, so that the largest write fits before anything has to be dropped.
_MARGIN_BYTES = 6 * MAX_VALUE_BYTES
_MOST_STEPS = 20


class AskForRoom(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    slice_id: Natural
    floor: Natural
    #: Whether only snapshots are left to give up.
    drop_snapshot: bool
    #: Whether it frees enough that a write should wait for it.
    is_much: bool


class _Collected(NamedTuple):
    """Where a replica's last pass over its rows has ended."""

    #: Its revision, and the count of pins removed. A change of either begins the work anew.
    since: tuple[int, int]
    floors: VersionMap
    #: Of the rows below the floors that snapshots need.
    leased_bytes: int


@dataclass(eq=False, repr=False)
class Retention:
    """Acts for all of a node's replicas."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _store: Store
    _contents: Contents
    _replicas: Replicas
    _admission: Admission

    def __post_init__(self) -> None:
        self._past = self._contents.past
        self._collected: WeakKeyDictionary[Replica, _Collected] = WeakKeyDictionary()
        self._collecting: dict[Replica, asyncio.Task[float | None]] = {}

    @property
    def keep_s(self) -> int:
        return self._contents.settings.newest.keep_past_s or self._settings.keep_past_s

    @property
    def leased_bytes(self) -> int:
        return sum(done.leased_bytes for replica, done in self._collected.items() if not replica.ended)

    def reach_s(self, replica: Replica) -> float | None:
        """How far back all its keys can be read. None if it cannot say."""
        state, now_us = replica.known_state, replica.time.now_us()
        if not (replica.whole and state.keeps_past and now_us):
            return None
        oldest = self._contents.history.oldest(state.descriptor.span)
        return max(0, now_us - state.time_of(oldest)) / 1e6

    def listen(self) -> None:
        self._peers.handle(AskForRoom, self._make_room)

    def start(self) -> None:
        """It rests first, so that a node which was down hears of a longer `keep_past` in time."""
        period_s = periods.raise_floors(self._settings)
        self._host.spawn(repeat(self._raise_floors, period_s, rest_first_s=period_s))

    def tick(self) -> Coroutine[Any, Any, None] | None:
        self._collecting = {replica: task for replica, task in self._collecting.items() if not task.done()}
        for replica in self._replicas:
            if (
                replica.whole
                and replica.known_state.keeps_past
                and replica not in self._collecting
                and self._is_untidy(replica)
            ):
                self._collecting[replica] = self._host.spawn(round_of(self._collect(replica)))
        store, size = self._store, self._past.size
        least = min(self._settings.history_bytes, store.capacity_bytes // 16)
        free = store.capacity_bytes - store.used_bytes
        # What is dropped becomes free, so half the difference evens them out.
        excess = min(size - least, (size - free + _MARGIN_BYTES) // 2)
        return self._ask_for_room(excess, size > free, size > 1.25 * least) if excess > 0 else None

    async def _raise_floors(self) -> None:
        for replica in self._replicas:
            if replica.leadership and replica.serving and replica.known_state.keeps_past and replica.now_us():
                state = replica.known_state
                aged = state.version_at(replica.now_us() - self.keep_s * 10**6)
                for span in pieces(state.descriptor.span, state.seams, aged):
                    self._raise_floor(replica, span, aged)

    def _raise_floor(self, replica: Replica, span: Span, version: int) -> None:
        """Only to the last change that is dropped, since a quiet watch's cursor stays at that.

        So an idle slice also writes nothing, and keeps all its past.
        """
        floor = self._past.floor.lowest(span)
        version = self._past.last_place(span, floor, min(version, replica.version))
        if (version := version_then(self._contents, span, version)) > floor:
            self._host.counters["floors_raised"] += 1
            replica.propose(RaiseFloor(version, span))

    async def _ask_for_room(self, excess: int, is_dire: bool, is_much: bool) -> None:
        """Name the version up to which the node's changes take about `excess` bytes."""
        floor, rest = 0, None if self._collecting else Span(change_index.bucket_of(self._lowest_floor()))
        for _ in range(_MOST_STEPS):
            if rest is None or excess <= 0:
                break
            rows, rest = await self._read_index(EVERYTHING, rest)
            for row in rows:
                each = change_index.parsed(row)
                if excess > 0 and each.place > self._past.floor.at(each.key) and self._replicas.at(each.key):
                    floor, replaced = change_index.last_beside(each.place), label_in(row[0])
                    excess -= size_of_row(*row) + size_of_row(
                        replaced, self._past.replaced.table.peek(replaced)
                    )
            await asyncio.sleep(0)
        drops_snapshot = is_dire and not (floor or self._collecting) and self.leased_bytes > 0
        if floor or self._collecting or drops_snapshot:
            self._host.counters["requests_for_room"] += 1
            for replica in self._replicas:
                if replica.known_state.keeps_past and (leader := replica.contact(replica.raft.leader)):
                    is_leased = (done := self._collected.get(replica)) is not None and done.leased_bytes > 0
                    self._peers.send(
                        leader, AskForRoom(replica.id, floor, drops_snapshot and is_leased, is_much)
                    )

    async def _read_index(self, keys: Span, rows: Span) -> tuple[list[Row], Span | None]:
        """The first of these rows, once the records that they name are in memory too."""
        ahead, limit = self._store.ahead, self._settings.chunk_rows // 2
        await ahead.rows(self._past.index.table, rows, limit, 1 << 20)
        found, rest = self._contents.scan("changes", keys, rows, limit, 1 << 20)
        await ahead.all_keys(self._past.replaced.table, [label_in(row_key) for row_key, _ in found])
        return found, rest

    def _lowest_floor(self) -> int:
        return min([self._past.floor.lowest(each.descriptor.span) for each in self._replicas], default=0)

    def _make_room(self, sender: Peer, ask: AskForRoom) -> None:
        replica = self._replicas.get(ask.slice_id)
        if replica and replica.leadership and replica.serving and replica.known_state.keeps_past:
            if ask.is_much:
                self._admission.expect_room(replica)
            span = replica.descriptor.span
            version = version_then(self._contents, span, min(ask.floor, replica.version))
            if version > self._past.floor.lowest(span):
                replica.propose(RaiseFloor(version))
            if ask.drop_snapshot and not self._is_untidy(replica):
                self._drop_snapshot(replica)

    def _drop_snapshot(self, replica: Replica) -> None:
        span = replica.descriptor.span
        if pins := [pin for pin in self._contents.pins.within(span) if pin.version]:
            log.warning("the oldest snapshot of slice %x is dropped, as it keeps too much", replica.id)
            self._host.counters["snapshots_dropped_for_room"] += 1
            replica.propose(Unpin([min(pins, key=lambda pin: pin.version).name], span))

    def _is_untidy(self, replica: Replica) -> bool:
        done, span = self._collected.get(replica), replica.descriptor.span
        if (
            done is None
            or done.since[0] != replica.revision
            or not done.floors.is_at_least(self._past.floor, span)
        ):
            return True
        return done.leased_bytes > 0 and done.since[1] != self._contents.pins.removals

    async def _drop_strays(self, replica: Replica, revision: int) -> bool:
        """Says whether it came to the end before the replica changed."""
        replaced, span = self._past.replaced, replica.descriptor.span
        step = self._settings.chunk_rows // 2, self._settings.chunk_bytes
        rest: Span | None = replaced.rows_of(span)
        while rest is not None:
            await self._store.ahead.rows(replaced.table, rest, *step)
            await asyncio.sleep(0.001)
            if replica.revision != revision:
                return False
            rows, rest = replaced.table.scan(rest, *step)
            self._past.drop_unneeded(rows, self._contents.pins.within(span))
        replica.known_state.has_strays = False
        replica.save()
        return True

    async def _collect(self, replica: Replica) -> None:
        """Delete the replica's rows that no read can come to."""
        if not replica.whole:  # It may have changed since this task was made.
            return
        past, pins, span = self._past, self._contents.pins, replica.descriptor.span
        since, floors = (replica.revision, pins.removals), past.floor.within(span)
        after = leased_bytes = 0
        if (done := self._collected.get(replica)) and done.leased_bytes and done.since == since:
            after, leased_bytes = done.floors.lowest(span), done.leased_bytes
        below = change_index.rows_between(after, floors.highest(span))
        rest: Span | None = below
        while rest is not None:
            rows, rest = await self._read_index(span, rest)
            if replica.revision != since[0]:
                return
            leases, budget = pins.within(span), 4 * self._settings.chunk_bytes
            for row_key, value in rows:
                if budget <= 0:
                    rest = Span(row_key, below.end)
                    break
                if (
                    not after
                    < version_in(row_key)
                    <= floors.at(key_and_suffix(label := label_in(row_key))[0])
                ):
                    continue
                record = past.replaced.table.get(label)
                budget -= (size := size_of_row(label, record))
                if record is not None and leases and past.is_needed(label, record, leases):
                    leased_bytes += size + size_of_row(row_key, value)
                    continue
                if record is not None:
                    past.replaced.replace(label, record, None)
                past.index.overwrite(row_key, None)
            await (self._store.checkpointed() if self._store.congested else asyncio.sleep(0.001))
        if replica.known_state.has_strays and not await self._drop_strays(replica, since[0]):
            return
        self._collected[replica] = _Collected(since, floors, leased_bytes)
        is_over = leased_bytes and self.leased_bytes > self._settings.saved_bytes
        if is_over and replica.leadership and replica.serving:
            self._drop_snapshot(replica)
