"""The one list of the tables that hold keys' data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from hashlib import blake2b
from itertools import islice
from typing import Literal, Protocol

from kvstore import gates
from kvstore.contents import change_index
from kvstore.contents.answers import Answers
from kvstore.contents.cached import CachedTable
from kvstore.contents.cluster_settings import KnownSettings
from kvstore.contents.history import History
from kvstore.contents.items import Items
from kvstore.contents.locks import Decision, Locks
from kvstore.contents.mirrored import Mirrored
from kvstore.contents.past import Past
from kvstore.contents.pins import Pins, Saved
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
        self.reading = store.reading
        self.items = Items(store)
        self.answers = Answers(store)
        self.on_changes = on_changes
        self.past = Past(store)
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
        self.cached = self.locks, self.decisions, self.pins
        #: False while damage hides some locks, decisions or pins. No replica here can serve then.
        self.loaded = all(table.loaded for table in self.cached)

    def tick(self) -> None:
        if not self.loaded:
            for table in self.cached:
                if not table.loaded:
                    table.load()
            self.loaded = all(table.loaded for table in self.cached)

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

    def check(self, keys: Span) -> Iterator[None]:
        """Read all the rows of these keys, a step at a time. Raises `Damaged` unless they are sound."""
        rest: Span | None = keys
        while rest is not None:
            self.items.check(run := self.items.tally.run_at(rest.start))
            rest = rest.beyond(run)
            yield
        for name, keyed in self.by_key.items():
            if keyed is not self.items:
                keyed.check(rest := keyed.rows_of(keys))
                while rest := self.scan(name, keys, rest, 1000, 1 << 20)[1]:
                    yield

    @if_damaged(None)
    def digest(self, name: KeyedName, rows: Span, keys: Span) -> bytes | None:
        """Of the first of these rows that belong to `keys`. None if one is damaged.

        Each replica deletes in its own time what no read can come to, so that is left out.
        """
        digest = blake2b(digest_size=16)
        for key, value in islice(self._needed(name, rows, keys), _MOST_DIGESTED):
            digest.update(b"%d %d %b%b" % (len(key), len(value), key, value))
        return digest.digest()

    def _needed(self, name: KeyedName, rows: Span, keys: Span) -> Iterator[Row]:
        rest: Span | None = rows & self.by_key[name].rows_of(keys)
        pins, floor = self.pins.within(keys) if name == "past" else [], self.past.floor
        while rest is not None:
            found, rest = self.scan(name, keys, rest, 1000, 1 << 20)
            if name == "past":
                found = [row for row in found if self.past.is_needed(*row, pins)]
            elif name == "changes":
                found = [
                    row for row in found if (each := change_index.parsed(row)).place > floor.at(each.key)
                ]
            yield from found
