"""What Raft asks of a log. A change shows at once, and is on disk after the environment's next flush."""

from __future__ import annotations

from typing import Any, Protocol

import msgspec

from kvstore.keys import Natural


class EntryId(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Names one entry. Two logs that both have an entry of this id are the same up to it."""

    index: Natural
    term: Natural


class Entry(Protocol):
    """All that Raft sees of an entry."""

    @property
    def term(self) -> int: ...

    @property
    def reconfigures(self) -> bool:
        """Whether applying it may begin a new generation."""

    @property
    def routine(self) -> bool:
        """Whether a follower may store it before it has applied the entries that are already committed."""


class Log(Protocol):
    """One member's entries after `base`, and its vote. An entry's *weight* is about its bytes."""

    last: EntryId

    @property
    def base(self) -> EntryId:
        """The entry before the first that is kept. The owner has applied it."""

    @property
    def vote(self) -> tuple[int, str]:
        """The current term, and whom this member has voted for in it, if anyone."""

    def save_vote(self, term: int, voted_for: str) -> None: ...

    def id_at(self, index: int) -> EntryId:
        """The id of an entry from the base to the last."""

    def has(self, entry_id: EntryId) -> bool: ...

    def entries(self, first: int, max_weight: int) -> tuple[list[Any], int]:
        """Entries from `first` until they pass `max_weight`, and their weight."""

    def weight_after(self, index: int) -> int: ...

    def append(self, entry: Any) -> None: ...

    def cut_after(self, index: int) -> None: ...

    def start_after(self, base: EntryId) -> None:
        """Make `base` the base."""
