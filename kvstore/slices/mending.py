"""Mending the damaged rows that reads have met. Until then those reads go to other replicas.

For a table of keys' data, the rows are fetched:

    damaged replica   AskRows    the rows between these two sound ones, as they were at my last entry
    another replica   RowsAre    those rows; or that they have changed since; or that it cannot say

If they have changed, the other replica is further on and has what this one needs. So this one gives its keys
up, and gets a copy. The replica that is furthest on never does, so they cannot all do it at once. If nobody
can say, the rows stay as they are, and so do the errors.

Nothing else needs another node. The log keeps what follows its last applied entry without a gap, and the
replica turns forgetful. History is declared lost. The indexes are made again from the items.
"""

from __future__ import annotations

import asyncio
import logging
from contextlib import suppress

from kvstore.contents.contents import Contents, KeyedName
from kvstore.contents.version_map import VersionMap
from kvstore.host import Host
from kvstore.keys import Natural, Span
from kvstore.operations import Row
from kvstore.peers import DataMessage, Message, Peer, Peers, Unreachable
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.scrubbing import Scrubber
from kvstore.store.checksums import Damage, Damaged
from kvstore.store.store import Store
from kvstore_storage import WIDEST_LOOK

log = logging.getLogger("kvstore.damage")

_ASK_TIMEOUT_S = 2.0
_RETRY_S = 0.5
_MOST_ROWS = 4 * WIDEST_LOOK
_MOST_BYTES = 16 << 20
#: If there is no other replica, damaged rows of these are dropped without an order, since no key is lost.
_DISPENSABLE = ("answers", "pins", "saved")


class AskRows(Message, frozen=True):
    slice_id: Natural
    generation: Natural
    table: KeyedName
    rows: Span
    applied: Natural
    clock_us: Natural


class RowsAre(DataMessage, frozen=True):
    rows: list[Row] | None = None
    changed: bool = False


class Mender:
    """Works off `Store.damage`, and answers other nodes that do."""

    def __init__(
        self,
        host: Host,
        peers: Peers,
        store: Store,
        contents: Contents,
        replicas: Replicas,
        scrubber: Scrubber,
    ) -> None:
        self._host = host
        self._peers = peers
        self._store = store
        self._contents = contents
        self._replicas = replicas
        self._scrubber = scrubber
        #: What the last round could not mend, in words.
        self.stubborn: list[str] = []
        #: By an operator's order: drop damaged keys of which there is no other replica.
        self.may_discard = False
        self._working: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        return len(self._store.damage) > len(self.stubborn) or any(
            each.log_damaged for each in self._replicas
        )

    def listen(self) -> None:
        self._peers.handle(AskRows, self._answer)

    def tick(self) -> None:
        if (self._store.damage or self.busy) and (self._working is None or self._working.done()):
            self._working = self._host.spawn(self._mend_all())

    async def _mend_all(self) -> None:
        stubborn: dict[tuple[str, Span], str] = {}
        for name, near in list(self._store.damage):
            damage = self._store.tables[name].stored.examine(near)
            if damage and (name, damage.span) not in stubborn and not await self._mend(damage):
                stubborn[name, damage.span] = problem = _in_words(damage)
                if problem not in self.stubborn:
                    log.error("%s", problem)
            else:
                del self._store.damage[name, near]
        self.stubborn = list(stubborn.values())
        if distrusted := [replica for replica in self._replicas if replica.log_damaged]:
            await self._store.flushed()
            for replica in distrusted:
                if not replica.ended:
                    replica.salvage_log()
        if stubborn:
            await asyncio.sleep(_RETRY_S)

    async def _mend(self, damage: Damage) -> bool:
        for name in self._contents.by_key:
            if name == damage.table and not await self._restore(name, damage):
                return False
        if damage.table == "deadlines" and not await self._restore_deadlines(damage):
            return False
        for replica in list(self._replicas):
            if replica.known_state.copy and damage.table in (*self._contents.by_key, "history"):
                self._replicas.give_up(replica)  # The copy may have passed these rows, so it starts again.
        if damage.table == "log":
            for replica in self._replicas:
                if replica.log.rows.overlaps(damage.span):
                    replica.distrust_log()
        elif damage.table == "history":
            for replica in self._replicas:
                self._contents.history.lost.advance(replica.descriptor.span, replica.clock_us)
        elif damage.table == "mirror":
            self._contents.mirrored.forget(damage.span)
        elif damage.table == "tally":
            self._contents.items.tally.rewrite(damage.span)
        log.warning(
            "mending %d damaged records in the table %s; check this node's disk",
            len(damage.rows),
            damage.table,
        )
        self._host.counters["damaged_records_mended"] += len(damage.rows)
        self._host.record("repair", f"Mended damaged records of the table {damage.table}")
        self._contents.unload(damage.table)
        self._store.excise(damage)
        await self._store.flushed()
        if damage.table == "items":
            with suppress(Damaged):
                self._contents.items.tally.recount(damage.span)
        self._scrubber.hurry()  # Damage seldom comes alone, and the indexes may need it.
        return True

    async def _restore_deadlines(self, damage: Damage) -> bool:
        """Find them among the items while the damage is still there to stop those who rely on the index."""
        items, keys = self._contents.items, list[bytes]()
        rest: Span | None = Span()
        with suppress(Damaged):
            while rest is not None:
                found, rest = items.keys_indexed_in(damage.span, rest)
                keys += found
                await asyncio.sleep(0.001)
            for key in keys:
                items.replace(key, record := items.table.get(key), record)
            return True
        return False

    async def _restore(self, name: KeyedName, damage: Damage) -> bool:
        """For each replica that the damage concerns, get its rows or give it up; or else do nothing."""
        keyed, changed_here = self._contents.by_key[name], set[bytes]()

        def concerned() -> list[tuple[Replica, int]]:
            held = (each for each in self._replicas if each.whole)
            return [
                (each, each.revision)
                for each in held
                if keyed.rows_of(each.descriptor.span).overlaps(damage.span)
            ]

        asked, tap = concerned(), changed_here.add
        keyed.table.taps.append(tap)
        try:
            answers = [await self._fetch(replica, name, damage.span) for replica, _ in asked]
        finally:
            keyed.table.taps.remove(tap)
        if asked != concerned() or any(answer.rows is None and not answer.changed for answer in answers):
            return False
        for (replica, _), answer in zip(asked, answers, strict=True):
            if answer.rows is None:
                self._replicas.give_up(replica)
            for key, value in answer.rows or ():
                if key not in changed_here:
                    keyed.table.put(key, value)  # It is what was there, so the indexes have it already.
        return True

    async def _fetch(self, replica: Replica, name: KeyedName, span: Span) -> RowsAre:
        descriptor, state = replica.descriptor, replica.known_state
        rows = span & self._contents.by_key[name].rows_of(descriptor.span)
        ask = AskRows(replica.id, descriptor.generation, name, rows, state.applied, state.clock_us)
        others = [peer for peer in descriptor.members if peer.id != self._peers.me.id]
        if not others and (self.may_discard or name in _DISPENSABLE):
            if name != "pins" and not self._contents.pins.loaded:
                return RowsAre()  # Pins that are hidden just now would outlive what they need.
            for pin in [pin for pin in self._contents.pins.rows.values() if pin.key in descriptor.span]:
                self._contents.pins.remove(pin)  # Their snapshots would lack what is dropped.
            log.error("damaged records of the table %s are dropped, since there is no other replica", name)
            return RowsAre([])
        best = RowsAre()
        for peer in others:
            with suppress(Unreachable):
                answer = await self._peers.call(peer, ask, RowsAre, _ASK_TIMEOUT_S)
                if answer.rows is not None:
                    return answer
                best = answer if answer.changed else best
        return best

    def _answer(self, sender: Peer, ask: AskRows) -> RowsAre:
        replica, keyed = self._replicas.get(ask.slice_id), self._contents.by_key[ask.table]
        if replica is None:  # A merge may have absorbed it.
            later = (each for each in self._replicas if each.whole and each.raft.generation > ask.generation)
            return RowsAre(
                changed=any(keyed.rows_of(each.descriptor.span).overlaps(ask.rows) for each in later)
            )
        if not replica.whole or replica.known_state.applied < ask.applied:
            return RowsAre()
        with suppress(Damaged):
            if replica.known_state.applied > ask.applied and not self._is_unchanged(replica, ask):
                return RowsAre(changed=True)
            rows, rest = keyed.table.scan(ask.rows, _MOST_ROWS, _MOST_BYTES)
            return RowsAre(rows if rest is None else None)
        return RowsAre()

    def _is_unchanged(self, replica: Replica, ask: AskRows) -> bool:
        """Only history can show that, so only for items."""
        history, since = self._contents.history, VersionMap([b""], [ask.clock_us])
        return (
            ask.table == "items"
            and replica.descriptor.generation == ask.generation
            and history.reaches_back(ask.rows, since)
            and history.read(ask.rows, since, replica.clock_us) == ([], replica.clock_us)
        )


def _in_words(damage: Damage) -> str:
    """Logs hold no values, but an operator needs these keys."""
    where = f" from {damage.span.start!r} up to {damage.span.end!r}" if damage.table == "items" else ""
    return (
        f"records of the table {damage.table}{where} are damaged, and no other replica can supply them "
        "just now; if there is none, `kvstore verify --discard` drops them"
    )
