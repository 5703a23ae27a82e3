"""The one list of the tables that hold keys' data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from hashlib import blake2b
from itertools import islice
from typing import Literal, Protocol

from kvstore.contents.answers import Answers
from kvstore.contents.cached import CachedTable
from kvstore.contents.history import History
from kvstore.contents.items import Items
from kvstore.contents.locks import Decision, Locks
from kvstore.contents.mirrored import Mirrored
from kvstore.contents.pins import Pins, Saved
from kvstore.damage import Damaged, if_damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore.store.table import Table

#: These names are sent with a copy, so a new one needs a new protocol.
KeyedName = Literal["items", "answers", "prepared", "decisions", "pins", "saved"]
_MOST_DIGESTED = 20_000


class KeyedTable(Protocol):
    """A table whose rows lie in the order of the keys that they belong to, and go wherever those go."""

    table: Table

    def rows_of(self, keys: Span) -> Span:
        """Where the rows of these keys lie."""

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
        self.history = History(host, store, settings, on_changes)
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

    def check(self, keys: Span) -> Iterator[None]:
        """Read all the rows of these keys, a step at a time. Raises `Damaged` unless they are sound."""
        rest: Span | None = keys
        while rest is not None:
            self.items.check(run := self.items.tally.run_at(rest.start))
            rest = rest.beyond(run)
            yield
        for keyed in (each for each in self.by_key.values() if each is not self.items):
            keyed.check(rest := keyed.rows_of(keys))
            while rest := keyed.table.scan(rest, 1000, 1 << 20)[1]:
                yield

    @if_damaged(None)
    def digest(self, name: KeyedName, rows: Span, keys: Span) -> bytes | None:
        """Of the first of these rows that belong to `keys`. None if one is damaged."""
        keyed, digest = self.by_key[name], blake2b(digest_size=16)
        for key, value in islice(keyed.table.walk(rows & keyed.rows_of(keys)), _MOST_DIGESTED):
            digest.update(b"%d %d %b%b" % (len(key), len(value), key, value))
        return digest.digest()
