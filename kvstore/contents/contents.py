"""The one list of the tables that hold keys' data."""

from __future__ import annotations

import asyncio
from bisect import bisect_left
from collections.abc import Callable, Coroutine
from hashlib import blake2b
from itertools import accumulate, islice
from typing import Any, Literal, Protocol

from kvstore import gates
from kvstore.contents import change_index
from kvstore.contents.answers import Answers
from kvstore.contents.cached import CachedTable
from kvstore.contents.change_index import label_in
from kvstore.contents.cluster_settings import KnownSettings
from kvstore.contents.history import History
from kvstore.contents.items import Items
from kvstore.contents.labels import labels_of
from kvstore.contents.locks import Decision, Locks
from kvstore.contents.mirrored import Mirrored
from kvstore.contents.past import Past
from kvstore.contents.pins import Pins, Saved
from kvstore.contents.runs import Sums
from kvstore.contents.tallied import TalliedTable
from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.records import Row
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore.store.table import Table

#: These names are sent with a copy, so a new one needs a new protocol.
KeyedName = Literal["items", "answers", "prepared", "decisions", "pins", "saved", "past", "changes"]
#: The large tables in which all replicas have the same rows. They delete the past each in its own time.
COMPARABLE: tuple[KeyedName, ...] = "items", "answers"
_OF_THE_PAST = ("past", "changes")
_MOST_DIGESTED = 20_000


class KeyedTable(Protocol):
    """A table whose rows belong to keys, and go wherever those go."""

    table: Table

    def rows_of(self, keys: Span) -> Span:
        """Where the rows of these keys lie. Those of `changes` lie among other keys'; see `scan`."""

    def replace(self, key: bytes, old: bytes | None, new: bytes | None, /) -> None:
        """Change a row from `old`, which it must be now, to `new`, and its indexes too. None is absent."""

    def overwrite(self, key: bytes, new: bytes | None, /) -> None:
        """The same, for a row that has not been read."""

    def check(self, rows: Span, /) -> Span:
        """Raise `Damaged` if the table's own account shows that one of these is missing or out of date.

        Returns the last stretch that it read for that, which may reach further.
        """

    def recount(self, rows: Span, /) -> None:
        """These have been mended or given up for lost, so make the account fit them."""


class Contents:
    """All that one node keeps of its slices' keys."""

    def __init__(
        self, host: Host, settings: Settings, store: Store, on_changes: Callable[[list[Change]], None]
    ) -> None:
        """`on_changes` is told the changes of each log entry as it is applied."""
        self._chunk = settings.chunk_rows, settings.chunk_bytes
        self.reading, self.ahead = store.reading, store.ahead
        self.items = Items(store, settings)
        self.answers = Answers(store, settings)
        self.on_changes = on_changes
        self.past = Past(store, settings)
        self.history = History(host, store, settings, self.past)
        self.settings = KnownSettings(store)
        self.locks = Locks(store)
        self.decisions = CachedTable(store, "decisions", Decision)
        self.pins = Pins(store)
        self.saved = Saved(store)
        self.mirrored = Mirrored(store)
        self.by_key: dict[KeyedName, KeyedTable] = {
            "items": self.items,
            "answers": self.answers,
            "prepared": self.locks,
            "decisions": self.decisions,
            "pins": self.pins,
            "saved": self.saved,
            "past": self.past.replaced,
            "changes": self.past.index,
        }
        #: Those of them that may be large.
        self.tallied = {name: each for name, each in self.by_key.items() if isinstance(each, TalliedTable)}
        self.tallies = {str(name): each.tally for name, each in self.tallied.items()}
        #: Those that are also kept in memory.
        self.small = {name: each for name, each in self.by_key.items() if isinstance(each, CachedTable)}
        self.cached = tuple(self.small.values())
        #: False while damage hides some locks, decisions or pins. No replica here can serve then.
        self.loaded = all(table.loaded for table in self.cached)

    def tick(self) -> None:
        if not self.loaded:
            for table in self.cached:
                if not table.loaded:
                    table.load()
            self.loaded = all(table.loaded for table in self.cached)

    def tidy(self) -> Coroutine[Any, Any, None] | None:
        async def tidy_all() -> None:
            while untidy := [tally for tally in self.tallies.values() if tally.is_untidy]:
                for tally in untidy:
                    await tally.tidy()

        return tidy_all() if [tally for tally in self.tallies.values() if tally.is_untidy] else None

    @property
    def noted(self) -> int:
        """What an entry adds to this, it adds to its replica's trail. The past follows from the items."""
        return self.items.tally.noted + self.answers.tally.noted + self.locks.noted

    def require_loaded(self) -> None:
        if not self.loaded:
            raise Damaged("prepared")

    def unload(self, name: str) -> None:
        """Rows of this table are about to be cut out of the disk, so what is in memory must be read anew."""
        for table in self.cached:
            if table.table.name == name:
                self.loaded = False
                table.unload()

    def names_at(self, level: int) -> list[KeyedName]:
        """The tables that nodes of this level know."""
        return [name for name in self.by_key if level >= gates.THE_PAST or name not in _OF_THE_PAST]

    def scan(
        self, name: KeyedName, keys: Span, rows: Span, limit: int, max_bytes: int
    ) -> tuple[list[Row], Span | None]:
        """As `Table.scan`, of those among `rows` that belong to `keys`. The rows lie in `rows_of` those."""
        if name == "changes":
            return change_index.scan(self.past.index.table, keys, rows, limit, max_bytes)
        return self.by_key[name].table.scan(rows, limit, max_bytes)

    async def fetch_runs(self, name: KeyedName, rows: Span) -> None:
        """Have in memory what `read_runs` will read."""
        keyed, (limit, max_bytes) = self.tallied[name], self._chunk
        await self.ahead.rows(keyed.table, keyed.tally.runs_around(rows), 2 * limit, 4 * max_bytes)

    def read_runs(self, name: KeyedName, keys: Span, rows: Span) -> tuple[list[Row], Span | None]:
        """As `scan`, of about one step of a copy, and held against the tally."""
        found: list[Row] = []
        rest: Span | None = rows
        rows_left, bytes_left = self._chunk[0], 2 * self._chunk[1]
        labels = labels_of(keys)
        while rest is not None and rows_left > 0 and bytes_left > 0:
            run, read = self.tallies[name].read_run(rest.start)
            if not rest.covers(run):
                read = [row for row in read if row[0] in rest]
            sizes = list(accumulate([len(key) + len(value) for key, value in read], initial=0))
            if (fit := max(1, bisect_left(sizes, bytes_left))) < len(read):
                read, run = read[:fit], Span(run.start, read[fit][0])
            rows_left, bytes_left, rest = (
                rows_left - len(read),
                bytes_left - sizes[len(read)],
                rest.beyond(run),
            )
            found += read if name != "changes" else [row for row in read if label_in(row[0]) in labels]
        return found, rest

    @if_damaged(True)
    def has_older_rows(self, keys: Span) -> bool:
        """Whether a watch or a snapshot from before the upgrade may still read what release 0.2 kept."""
        has_history = self.history.size > 0 and not self.history.lost.is_at_least(self.past.floor, keys)
        return (
            has_history or self.saved.any_in(keys) or not all(pin.version for pin in self.pins.within(keys))
        )

    @if_damaged(None)
    def digest_of(self, keys: Span, trail: int) -> bytes | None:
        """Of all in which replicas must agree. None if some of it is damaged, or has no digest yet."""
        sums = [self.tallies[name].sums(self.by_key[name].rows_of(keys)) for name in COMPARABLE]
        small = [sum(table.hashes(keys).values()) for table in self.cached]
        return None if Sums.of(sums).digest is None else repr([*map(tuple, sums), small, trail]).encode()

    async def check(self, keys: Span) -> None:
        """Read all the rows of these keys, a step at a time. Raises `Damaged` unless they are sound."""
        for name, keyed in self.by_key.items():
            rest: Span | None = keyed.rows_of(keys)
            while rest is not None:
                if tally := self.tallies.get(name):
                    await tally.fetch(rest.start)
                    rest = rest.beyond(tally.read_run(rest.start)[0])
                else:
                    keyed.check(rest)
                    rest = self.scan(name, keys, rest, 1000, 1 << 20)[1]
                await asyncio.sleep(0.001)

    @if_damaged(None)
    def digest(self, name: KeyedName, rows: Span, keys: Span) -> bytes | None:
        """For `slices.older.comparing`: of the first of these rows that belong to `keys`, unless damaged."""
        keyed, digest = self.by_key[name], blake2b(digest_size=16)
        for key, value in islice(keyed.table.walk(rows & keyed.rows_of(keys)), _MOST_DIGESTED):
            digest.update(b"%d %d %b%b" % (len(key), len(value), key, value))
        return digest.digest()
