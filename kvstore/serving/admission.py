"""Whether a leader may take more into its log: the checks that writes and transactions share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from kvstore.contents.contents import Contents
from kvstore.damage import if_damaged
from kvstore.host import Host
from kvstore.operations import (
    Add,
    Bundle,
    CheckRange,
    Delete,
    Effect,
    Get,
    Operation,
    Outcome,
    Put,
    Verdict,
    Write,
)
from kvstore.peers import Message, Peers
from kvstore.raft.leadership import Leadership
from kvstore.records import version_of
from kvstore.serving.quotas import Quotas
from kvstore.settings import Settings
from kvstore.slices.commands import Operations, Unpin, has_ttl
from kvstore.slices.prefetching import Prefetcher
from kvstore.slices.replica import Replica
from kvstore.slices.timekeeping import Timekeeping
from kvstore.store.store import Store
from kvstore.store.table import ROW_OVERHEAD

NO_ROOM = "a replica of this key is out of room; delete data, add a node or raise --quota"
#: Of a transaction's operations, for versions that are outdated.
_MOST_LOOKED_AT = 32
#: What has been deleted counts as room after a checkpoint and a measurement.
_ROOM_COMES_S = 2.5
_DELETED_ROOM = 512 << 10


class Busy(Message, frozen=True):
    """The leader has too much under way, and did nothing."""


class TooOld(Message, frozen=True):
    """The leader did nothing, because the writes may be repeats whose answers it has forgotten."""


def weight_of(write: Write | Get | Bundle) -> int:
    if type(write) is Put:
        return ROW_OVERHEAD + len(write.key) + len(write.value)
    return sum(map(weight_of, write.operations)) if type(write) is Bundle else ROW_OVERHEAD + len(write.key)


@dataclass(eq=False, repr=False)
class Admission:
    """Judges by the state of the node and of one replica."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _store: Store
    _contents: Contents
    _prefetcher: Prefetcher
    _timekeeping: Timekeeping
    quotas: Quotas
    #: Until when each slice may expect room, and when a write last did not fit there.
    _room_comes_until: WeakKeyDictionary[Replica, float] = field(default_factory=WeakKeyDictionary)
    _lacked_room_at: WeakKeyDictionary[Replica, float] = field(default_factory=WeakKeyDictionary)
    #: When a write last went on without room, and the room before that run of them.
    _deleted_at: WeakKeyDictionary[Replica, tuple[float, int]] = field(default_factory=WeakKeyDictionary)

    def refusal_by_age(self, dated_ms: int) -> Message | None:
        if self._peers.clock.age_s(dated_ms) <= self._settings.write_lifetime_s:
            return None
        self._host.counters["proposals_too_old"] += 1
        return TooOld()

    async def may_stamp(self, replica: Replica, operations: Iterable[Operation | Bundle | None]) -> bool:
        """Whether the leader's time is fit for the deadlines that these give, if they give any."""
        return not has_ttl(operations) or await self._timekeeping.confirm(replica)

    def is_busy(self, leadership: Leadership) -> bool:
        return (
            leadership.congested
            or leadership.writes_throttled
            or self._store.congested
            or self._prefetcher.busy
        )

    @property
    def knows_of_damage(self) -> bool:
        return bool(self._store.damage)

    def meets_damage(self, keys: Iterable[bytes]) -> bool:
        """An entry that did would stop this replica until that is mended."""
        return self.knows_of_damage and not all(map(self._contents.items.table.is_readable, sorted(keys)))

    @if_damaged(None)
    def outdated(self, operations: Operations) -> Verdict | None:
        """The failure of a transaction that asks for a version which its key has passed, if it does.

        Versions only rise, so that needs neither a lock nor an entry. On keys that many want, most
        attempts fail so, and would each keep the others waiting.
        """
        for place, each in enumerate(operations[:_MOST_LOOKED_AT]):
            if each is None or isinstance(each, Get | CheckRange) or (wanted := each.if_version or 0) < 1:
                continue
            if self._store.reading.is_spent():
                break
            record = self._contents.items.table.get(each.key)
            if record and (version := version_of(record)) > wanted:
                self._host.counters["transactions_outdated"] += 1
                return Verdict([], [(place, Outcome(Effect.OUTDATED, version))])
        return None

    def room_needed(self, operations: Operations, tidies: bool) -> int:
        """For one slice's operations of a transaction, which `tidies` if it deletes a key in any slice.

        Such a one may use the room that it frees here, and may change a number that exists.
        """
        get = self._contents.items.table.peek
        deleted = {each.key for each in operations if isinstance(each, Delete)} if tidies else set()
        weight = -sum([ROW_OVERHEAD + len(key) + len(record) for key in deleted if (record := get(key))])
        for each in operations:
            if isinstance(each, Put) or (isinstance(each, Add) and not (tidies and get(each.key))):
                weight += weight_of(each)
        return max(0, weight)

    def paces_deletes(self, replica: Replica, room: int) -> bool:
        """For writes that go on without room. Says whether they should wait for those before them.

        What they delete moves to the past, and takes new pages until a checkpoint has freed the old ones.
        Much of that at once would grow the file over its headroom, and a file never shrinks.
        """
        now = self._host.loop.time()
        passed_at, room_before = self._deleted_at.get(replica, (-math.inf, room))
        if now > passed_at + _ROOM_COMES_S:
            room_before = room
        elif room < room_before - _DELETED_ROOM and replica.known_state.keeps_past:
            return True
        self._deleted_at[replica] = now, room_before
        return False

    def expect_room(self, replica: Replica, within_s: float = _ROOM_COMES_S) -> None:
        until = self._host.loop.time() + within_s
        self._room_comes_until[replica] = max(until, self._room_comes_until.get(replica, until))

    @if_damaged(False)
    def makes_room(self, replica: Replica) -> bool:
        """The past and snapshots are dropped before a write is refused. Says whether some are on their way
        out."""
        now = self._host.loop.time()
        if (
            replica.known_state.keeps_past
            and now > self._lacked_room_at.get(replica, -math.inf) + _ROOM_COMES_S
        ):
            self.expect_room(replica, 3 * self._settings.tick_s)  # A member may be about to ask for some.
        self._lacked_room_at[replica] = now
        if now < self._room_comes_until.get(replica, now):
            return True
        span = replica.descriptor.span
        if self._contents.saved.any_in(span):
            if pins := self._contents.pins.within(span):
                self._host.counters["snapshots_dropped_for_room"] += 1
                replica.propose(Unpin([min(pins, key=lambda pin: pin.at_us).name], span))
            return True
        return False
