"""The one list of the tables that hold keys' data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, Protocol

from kvstore.contents.answers import Answers
from kvstore.contents.history import History
from kvstore.contents.items import Items
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.settings import Settings
from kvstore.store import Store, Table

#: These names are sent with a copy, so a new one needs a new protocol.
KeyedName = Literal["items", "answers"]


class KeyedTable(Protocol):
    """A table whose rows lie in the order of the keys that they belong to, and go wherever those go."""

    table: Table

    def rows_of(self, keys: Span) -> Span:
        """Where the rows of these keys lie."""

    def replace(self, key: bytes, old: bytes | None, new: bytes | None, /) -> None:
        """Change a row from `old`, which it must be now, to `new`, and its indexes too. None is absent."""

    def overwrite(self, key: bytes, new: bytes | None, /) -> None:
        """The same, for a row that has not been read."""


class Contents:
    """All that one node keeps of its slices' keys."""

    def __init__(
        self, host: Host, settings: Settings, store: Store, on_changes: Callable[[list[Change]], None]
    ) -> None:
        """`on_changes` is told the changes of each log entry as it is applied."""
        self.items = Items(store)
        self.answers = Answers(store)
        self.history = History(host, store, settings, on_changes)
        self.by_key: dict[KeyedName, KeyedTable] = {"items": self.items, "answers": self.answers}
