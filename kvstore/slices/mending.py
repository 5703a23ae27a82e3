"""Mending the damaged rows that reads have met. Until then those reads go to other replicas.

For a table of keys' data, `fetching` gets the rows from another replica, or else has the replica ask for a
copy. If neither can be had, the rows stay as they are, and so do the errors.

A write that the disk has lost takes a copy. The replica could not see the loss at once, and may have built on
it: by an add, or by failing a transaction's condition that held on the others. But no entry reads the past,
so its lost rows are just fetched.

Nothing else needs another node. `damage.MENDED_BY` has each table's way.
"""

from __future__ import annotations

import asyncio
import logging
from itertools import chain

from kvstore.contents.change_index import label_in, version_in
from kvstore.contents.contents import COMPARABLE, Contents, KeyedName
from kvstore.contents.labels import key_and_suffix
from kvstore.damage import MENDED_BY, Mending, if_damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.records import Row
from kvstore.slices.commands import Writes
from kvstore.slices.fetching import Fetcher
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Event, Voice
from kvstore.slices.replicas import Replicas
from kvstore.slices.scrubbing import Scrubber
from kvstore.store.checksums import Damage
from kvstore.store.store import Store

log = logging.getLogger("kvstore.damage")

_RETRY_S = 0.5


class Mender:
    """Works off `Store.damage`."""

    def __init__(
        self,
        host: Host,
        store: Store,
        contents: Contents,
        replicas: Replicas,
        scrubber: Scrubber,
        fetcher: Fetcher,
    ) -> None:
        self._host = host
        self._store = store
        self._contents = contents
        self._replicas = replicas
        self._scrubber = scrubber
        self._fetcher = fetcher
        #: What the last round could not mend, in words.
        self.unmended: list[str] = []
        #: By an operator's order: drop damaged keys of which there is no other replica.
        self.may_discard = False
        self._working: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        untried = not self.awaits_copy and len(self._store.damage) > len(self.unmended)
        return untried or any(each.voice is Voice.SILENT for each in self._replicas)

    @property
    def awaits_copy(self) -> bool:
        return any(map(_awaits_copy, self._replicas))

    def tick(self) -> None:
        if (self._store.damage or self.busy) and (self._working is None or self._working.done()):
            self._working = self._host.spawn(self._mend_all())

    async def _mend_all(self) -> None:
        unmended: dict[tuple[str, Span], str] = {}
        failed = False
        for name, near in list(self._store.damage):
            damage = self._store.tables[name].stored.examine(near)
            if damage and (name, damage.span) not in unmended and not await self._mend(damage):
                failed = True
                if not self.awaits_copy:
                    unmended[name, damage.span] = problem = _in_words(damage)
                    if problem not in self.unmended:
                        log.error("%s", problem)
            else:
                del self._store.damage[name, near]
        self.unmended = list(unmended.values())
        if distrusted := [replica for replica in self._replicas if replica.voice is Voice.SILENT]:
            await self._store.flushed()
            for replica in distrusted:
                if not replica.ended:
                    replica.salvage_log()
        if failed:
            await asyncio.sleep(_RETRY_S)

    async def _mend(self, damage: Damage) -> bool:
        name = next((each for each in self._contents.by_key if each == damage.table), None)
        # An account that is made anew forgets what else it could have shown, so that is only done if need be.
        restored = name is None or (damage.rows and self._has_other_replicas(name, damage.span))
        if name and not await self._make_good(name, damage):
            return False
        way = MENDED_BY[damage.table]
        if way is Mending.FROM_ITEMS and not await self._restore_deadlines(damage):
            return False
        self._copy_again(damage)
        if way is Mending.SALVAGE:
            for replica in self._replicas:
                if replica.log.rows.overlaps(damage.span):
                    replica.distrust_log()
        elif way is Mending.DECLARE_LOST:
            for replica in self._replicas:
                for span, floor in self._contents.past.floor.runs(replica.descriptor.span):
                    self._contents.history.lost.advance(span, floor or replica.version)
        elif way is Mending.COPY_AGAIN:
            self._contents.mirrored.forget(damage.span)
        elif way is Mending.FROM_MEMORY:
            for tally in self._contents.tallies.values():
                tally.rewrite(damage.span)
        count = len(damage.rows) or 1
        log.warning("mending %d damaged records in the table %s; check this node's disk", count, damage.table)
        self._host.counters["damaged_records_mended"] += count
        self._host.record("repair", f"Mended damaged records of the table {damage.table}")
        self._contents.unload(damage.table)
        self._store.excise(damage)
        await self._store.flushed()
        if name and not restored:
            self._copy_again(damage)  # It may have read the rows that were about to be cut out.
            self._contents.by_key[name].recount(damage.span)
        self._scrubber.hurry()  # Damage seldom comes alone, and the indexes may need it.
        return True

    async def _make_good(self, name: KeyedName, damage: Damage) -> bool:
        if damage.rows:
            return await self._restore(name, damage.span)
        if name in COMPARABLE or name not in self._contents.tallied:
            return self._write_off(name, damage)
        # Replicas differ in how much of the past they have deleted yet, so the runs may not add up again.
        keyed, runs = self._contents.by_key[name], self._whole_runs(damage)
        if is_good := await self._piece_together(name, runs) or await self._restore(name, runs):
            keyed.table.stored.distrusted.remove(damage.span)
            keyed.recount(runs)
        return is_good

    @if_damaged(False)
    async def _piece_together(self, name: KeyedName, runs: Span) -> bool:
        """Add the rows of the past that any replica has, and say whether they were what the tally missed.

        So it needs neither a replica of every slice that has rows there, nor one that has lost none itself.
        """
        keyed, floor, is_changed = self._contents.tallied[name], self._contents.past.floor, False
        for replica, part in self._concerned(name, runs).items():
            revision, rows = replica.revision, await self._fetcher.fetch_some(replica, name, part)
            with keyed.table.stored.trusting():
                for row_key, value in rows if replica.revision == revision else ():
                    key = key_and_suffix(label_in(row_key) if name == "changes" else row_key)[0]
                    if version_in(row_key) > floor.at(key) and keyed.table.get(row_key) is None:
                        keyed.table.put(row_key, value)
                        is_changed = True
        return is_changed and keyed.tally.adds_up(runs)

    def _copy_again(self, damage: Damage) -> None:
        """A copy to this node may have passed these rows."""
        if damage.table in (*self._contents.by_key, "history"):
            for replica in list(self._replicas):
                self._replicas.copy_again(replica, damage.table, self._whole_runs(damage))

    def _whole_runs(self, damage: Damage) -> Span:
        tally = self._contents.tallies.get(damage.table)
        return tally.runs_around(damage.span) if tally else damage.span

    @if_damaged(False)
    async def _restore_deadlines(self, damage: Damage) -> bool:
        """Find them among the items while the damage is still there to stop those who rely on the index."""
        items, keys = self._contents.items, list[bytes]()
        rest: Span | None = Span()
        while rest is not None:
            found, rest = await items.keys_indexed_in(damage.span, rest)
            keys += found
            await asyncio.sleep(0.001)
        for key in keys:
            items.replace(key, record := items.table.get(key), record)
        return True

    def _concerned(self, name: KeyedName, rows: Span) -> dict[Replica, Span]:
        """The whole replicas that have some of `rows`, and which."""
        rows_of = self._contents.by_key[name].rows_of
        parts = {each: rows & rows_of(each.descriptor.span) for each in self._replicas if each.whole}
        return {replica: part for replica, part in parts.items() if not part.empty}

    def _has_other_replicas(self, name: KeyedName, rows: Span) -> bool:
        parts = self._concerned(name, rows).items()
        return not rows.without(part for replica, part in parts if len(replica.descriptor.members) > 1)

    async def _restore(self, name: KeyedName, span: Span) -> bool:
        """Put back these rows for every replica that has some of them, or else do nothing."""
        keyed, changed_here = self._contents.by_key[name], set[bytes]()
        concerned, tap = self._concerned(name, span), changed_here.add
        revisions = [replica.revision for replica in concerned]
        fetched: dict[Replica, list[Row]] = {}
        keyed.table.taps.append(tap)
        try:
            for replica, part in concerned.items():
                if (rows := await self._fetcher.fetch(replica, name, part)) is not None:
                    fetched[replica] = rows
        finally:
            keyed.table.taps.remove(tap)
        if revisions != [each.revision for each in concerned] or concerned != self._concerned(name, span):
            return False
        if not all(replica in fetched or self._discard(replica, name) for replica in concerned):
            return False
        for key, value in chain(*fetched.values()):
            if key not in changed_here:
                keyed.table.put(key, value)  # It is what was there, so the indexes have it already.
        return True

    def _write_off(self, name: KeyedName, damage: Damage) -> bool:
        """Trust the rows again once every replica that lost a write among them is being overwritten.

        An operator may also have a replica go on without it, if that leads for want of a sound one.
        """
        waiting = False
        for replica in self._concerned(name, damage.span):
            if len(replica.descriptor.members) == 1:
                waiting |= not self._discard(replica, name)
            elif self.may_discard and replica.data.unsound and _has_no_successor(replica):
                log.error("slice %x goes on without a lost write, since it has no sound replica", replica.id)
                replica.note(Event.ACCEPTED_AS_IS)
                self._give_up_the_past(replica)
            else:
                if not replica.data.unsound:
                    log.error(
                        "slice %x has lost a write here, and is copied anew; check this disk", replica.id
                    )
                replica.note(Event.FOUND_UNSOUND)
                waiting = True
        if not waiting:
            self._contents.by_key[name].table.stored.distrusted.remove(damage.span)
            self._contents.by_key[name].recount(damage.span)
        return not waiting

    def _discard(self, replica: Replica, name: KeyedName) -> bool:
        """Whether its rows are given up for lost, which is only done if it has no other replica."""
        descriptor, pins = replica.descriptor, self._contents.pins
        if len(descriptor.members) > 1 or not (self.may_discard or MENDED_BY[name] is Mending.FETCH_OR_DROP):
            return False
        if name != "pins" and not pins.loaded:
            return False  # Pins that are hidden just now would outlive what they need.
        for pin in [pin for pin in pins.rows.values() if pin.key in descriptor.span]:
            pins.remove(pin)  # Their snapshots would lack what is dropped.
        if name in ("items", "prepared", "past", "changes"):
            self._give_up_the_past(replica)
        log.error("damaged records of the table %s are dropped, since there is no other replica", name)
        return True

    def _give_up_the_past(self, replica: Replica) -> None:
        """Not even its present version can be read again as it was."""
        if (state := replica.known_state).keeps_past:
            self._contents.history.raise_floor(state.descriptor.span, state.version + 1)
            replica.propose(Writes([]))


def _has_no_successor(replica: Replica) -> bool:
    """Whether it leads, and every other member has said that it cannot."""
    others = replica.leadership.progress.values() if replica.leadership else None
    return others is not None and all(each.up and not each.can_lead for each in others)


def _awaits_copy(replica: Replica) -> bool:
    leadership = replica.leadership
    if leadership:
        return replica.wants_copy and any(each.responsive for each in leadership.progress.values())
    return replica.wants_copy and bool(replica.raft.leader)


def _in_words(damage: Damage) -> str:
    """Logs hold no values, but an operator needs these keys."""
    where = f" from {damage.span.start!r} up to {damage.span.end!r}" if damage.table == "items" else ""
    fault = "damaged" if damage.rows else "missing or out of date"
    return (
        f"records of the table {damage.table}{where} are {fault}, and no other replica can supply them "
        "just now; if there is none, `kvstore verify --discard` drops them"
    )
