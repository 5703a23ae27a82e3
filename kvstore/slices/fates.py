"""Telling a proposer what became of its entry."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

from kvstore.operations import Outcome, Verdict
from kvstore.raft.log import EntryId
from kvstore.slices.state_machine import Applied


class Fate(Enum):
    """What became of a proposal that has no outcomes."""

    NEVER_APPLIED = 0
    UNKNOWN = 1


#: What became of a proposal.
Decided = Sequence[Outcome | Verdict] | Verdict | Fate
OnDecided = Callable[[Decided], None]


class _AwaitedEntry(NamedTuple):
    entry_id: EntryId
    give_up_at: float
    done: OnDecided


class AwaitedEntries:
    """The entries that one replica has proposed and not yet applied, in the order of its log.

    Each proposer is answered exactly once.
    """

    def __init__(self) -> None:
        self._entries: deque[_AwaitedEntry] = deque()

    def add(self, entry_id: EntryId, give_up_at: float, done: OnDecided) -> None:
        self._entries.append(_AwaitedEntry(entry_id, give_up_at, done))

    def settle(self, applied: EntryId, outcomes: Applied) -> None:
        """Answer the proposal that became this entry, and those of earlier terms, which now never can."""
        entries = self._entries
        while entries and entries[0].entry_id.term < applied.term:
            entries.popleft().done(Fate.NEVER_APPLIED)
        if entries and entries[0].entry_id == applied:
            entries.popleft().done(Fate.NEVER_APPLIED if outcomes is None else outcomes)

    def abandon_overdue(self, now: float) -> None:
        while self._entries and self._entries[0].give_up_at < now:
            self._entries.popleft().done(Fate.UNKNOWN)

    def abandon(self) -> None:
        """This replica will not learn of them, though another may still commit them."""
        while self._entries:
            self._entries.popleft().done(Fate.UNKNOWN)
