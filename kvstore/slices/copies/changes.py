"""A leader's answer to `AskCatchUp`: the rows that have changed in the stretches that a member has.

Most are gathered in steps, while writes go on. If the member lacks no stretch, the few that came meanwhile
are then added without a pause, and the answer is true of one instant.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator

from xxhash import xxh3_64_intdigest as hash_of

from kvstore.contents import change_index
from kvstore.contents.change_index import Indexed, Kind, label_in, version_in
from kvstore.contents.contents import COMPARABLE, Contents, KeyedName
from kvstore.contents.labels import label, labels_of
from kvstore.keys import Span
from kvstore.records import Row
from kvstore.settings import Settings
from kvstore.slices.commands import Command, Decide, Forget, Writes
from kvstore.slices.copies.messages import AskCatchUp, Changes, Ending, Round
from kvstore.slices.copies.offering import ending_of
from kvstore.slices.reached import BY_VERSION, TABLES
from kvstore.slices.replica import Replica
from kvstore.store.table import ROW_OVERHEAD

#: The most that an answer is filled to. What one more change or entry adds still fits in a frame.
MOST_CHUNKS = 8
#: What looking at a row counts for, even if it is not sent.
_LOOK_BYTES = 8
_ENTRIES_A_STEP = 100
_CREATED = int(Kind.CREATED)


def _answers_of(command: Command) -> list[bytes]:
    """The labels of those that it may have remembered or forgotten."""
    if isinstance(command, Writes):
        return [label(write.key, write.request_id) for write in command.writes if write.request_id]
    if isinstance(command, Decide) and command.request_id:
        return [label(command.span.start, command.request_id)]
    return command.labels if isinstance(command, Forget) and command.table == "answers" else []


def _past_of(change: Indexed) -> bytes:
    return label(change.key, change.version.to_bytes(8))


class Gatherer:
    """For one request."""

    def __init__(
        self,
        settings: Settings,
        contents: Contents,
        replica: Replica,
        ask: AskCatchUp,
        lasts: Callable[[], bool],
    ) -> None:
        """`lasts` says whether the replica still leads, with the same keys."""
        self._contents = contents
        self._past = contents.past
        self._replica = replica
        self._ask = ask
        self._lasts = lasts
        self._span = replica.descriptor.span
        self._labels = labels_of(self._span)
        self._reached = ask.reached.copy()
        self._rows: dict[KeyedName, dict[bytes, bytes | None]] = {name: {} for name in contents.by_key}
        self._room = max(1, min(ask.chunks, MOST_CHUNKS)) * settings.chunk_bytes
        #: The version and the index that have been gathered.
        self._version = self._index = 0
        self._round: Round | None = None

    async def gather(self) -> Changes | None:
        replica, reached = self._replica, self._reached
        seen = {version for name in BY_VERSION for version in reached.tables[name].versions}
        if reached.applied.index > replica.known_state.applied or any(
            self._contents.history.outages_at(self._span, version) for version in seen
        ):
            return self._answer(is_current=False, is_undone=True)
        reached.drop_passed(*self._kept_from())
        for name in COMPARABLE if not self._left() else ():
            await self._contents.tallies[name].fetch_ends(self._rows_of(name))
        if not self._lasts():
            return None
        for fetched in self._steps(self._ask.unfinished):
            await (asyncio.sleep(0) if fetched is None else fetched)
            if not self._lasts():
                return None
        is_current = self._has_room()
        if is_current and not self._left():
            for _ in self._steps(None, with_pauses=False):
                pass
        is_whole = self._add_small_tables() and self._has_room() and not self._left()
        return self._answer(is_current, ends=is_whole)

    def _has_room(self) -> bool:
        return self._room > 0

    def _rows_of(self, name: KeyedName) -> Span:
        return self._contents.by_key[name].rows_of(self._span)

    def _left(self) -> list[tuple[KeyedName, Span]]:
        return [(name, gap) for name in TABLES for gap in self._reached.gaps(name, self._rows_of(name))]

    def _kept_from(self) -> tuple[int, int]:
        return self._contents.history.oldest(self._span), self._replica.log.base.index

    def _steps(
        self, unfinished: Round | None, with_pauses: bool = True
    ) -> Iterator[asyncio.Future[None] | None]:
        """Gather all changes up to now, or until there is no room. It yields what to wait for."""
        reached, index = self._reached, self._past.index
        through = unfinished.through if unfinished else self._replica.version
        since = reached.lowest(*BY_VERSION)
        rest = unfinished.rest if unfinished else change_index.rows_between(since, through)
        while 0 < since < through and not rest.empty and self._has_room():
            if with_pauses:
                yield index.tally.fetch(rest.start)
                yield None
            run, rows = index.tally.read_run(rest.start)
            self._room -= _LOOK_BYTES * len(rows) * with_pauses
            rows = [row for row in rows if since < version_in(row[0]) <= through and row[0] in rest]
            changes = [(row, change_index.parsed(row)) for row in rows if label_in(row[0]) in self._labels]
            if changes and with_pauses:
                ahead = self._contents.ahead
                yield ahead.keys(self._contents.items.table, [change.key for _, change in changes])[1]
                yield ahead.keys(self._past.replaced.table, [_past_of(change) for _, change in changes])[1]
            left = rest.beyond(run) or Span(b"", b"")
            for row, change in changes:
                self._add_change(row, change)
                if not self._has_room():
                    left = Span(row[0] + b"\0", rest.end)
                    break
            rest = left
        self._round = Round(rest, through) if 0 < since < through and not rest.empty else None
        self._version = min(through, change_index.unfinished_from(rest) - 1) if self._round else through
        yield from self._add_answers()
        reached.advance(self._version, self._index)

    def _add_change(self, row: Row, change: Indexed) -> None:
        """The second row of a late change stands for its first too, which lies under an earlier version."""
        place, past_row = change.place, _past_of(change)
        if self._lacks("items", change.key, place):
            self._add("items", change.key)
        for row_key in dict.fromkeys([row[0], change_index.row_key(change.key, change.version)]):
            if self._lacks("changes", row_key, place):
                self._add("changes", row_key, must_exist=change.version > self._past.floor.at(change.key))
        if not change.kind & _CREATED and self._lacks("past", past_row, place):
            self._add("past", past_row, must_exist=change.version > self._past.floor.at(change.key))

    def _add_answers(self) -> Iterator[None]:
        log, applied = self._replica.log, self._replica.known_state.applied
        self._index = self._reached.lowest("answers") or applied
        while log.base.index <= self._index < applied and self._has_room():
            self._index += 1
            for row_key in _answers_of(log.entry(self._index).command):
                if self._lacks("answers", row_key, self._index):
                    self._add("answers", row_key)
            if self._index % _ENTRIES_A_STEP == 0:
                yield None

    def _add_small_tables(self) -> bool:
        """Says whether all fitted."""
        for name, table in self._contents.small.items():
            own, held = table.encoded(self._span), self._ask.held.get(name, {})
            self._rows[name] = dict.fromkeys(row_key for row_key in held if row_key not in own)
            for row_key in sorted(own):
                if held.get(row_key) != hash_of(own[row_key]):
                    if not self._has_room():
                        return False
                    self._rows[name][row_key] = own[row_key]
                    self._room -= ROW_OVERHEAD + len(own[row_key])
        return True

    def _lacks(self, name: KeyedName, row_key: bytes, place: int) -> bool:
        return 0 < self._reached.tables[name].at(row_key) < place

    def _add(self, name: KeyedName, row_key: bytes, must_exist: bool = False) -> None:
        table, rows = self._contents.by_key[name].table, self._rows[name]
        if (value := table.get(row_key)) is None and must_exist:
            raise table.stored.distrust(Span(row_key, row_key + b"\0"))
        if row_key not in rows:
            self._room -= ROW_OVERHEAD + len(row_key)
        self._room -= len(value or b"") - len(rows.get(row_key) or b"")
        rows[row_key] = value

    def _answer(self, is_current: bool, is_undone: bool = False, ends: bool = False) -> Changes:
        contents, state, ending = self._contents, self._replica.known_state, None
        if ends and (self._version, self._index) == (state.version, state.applied):
            sums = {name: contents.tallies[name].sums(self._rows_of(name)) for name in COMPARABLE}
            ending = Ending(*ending_of(self._replica, contents), sums)
        size = sum(contents.tallies[name].roughly(self._rows_of(name)).size for name in TABLES)
        left = sum(contents.tallies[name].roughly(gap).size for name, gap in self._left())
        if self._round:  # Each change takes about a record, and the one that it has replaced.
            keys, items_size, _ = contents.items.tally.roughly(self._span)
            left += contents.past.index.tally.roughly(self._round.rest).keys * 2 * items_size // max(1, keys)
        return Changes(
            state.last_entry,
            state.version,
            contents.past.floor.within(self._span),
            self._rows,
            self._kept_from(),
            (max(0, self._version), self._index),
            self._round,
            is_current,
            is_undone,
            size,
            min(size, left),
            ending,
        )
