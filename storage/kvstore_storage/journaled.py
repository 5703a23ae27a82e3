"""Which writes go to the journal and which to the tables, and which may overlap. The simulator runs this too.

append       a record in the journal; or a commit, if it does not fit
commit       all the journal's records and some changes, in one transaction
checkpoint   the journal's sealed half and some changes, while appends go on in the other half
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from kvstore_storage.directory import CHECKED_FORMAT
from kvstore_storage.disk import DiskFailed, Done, TableChanges
from kvstore_storage.journal import Journal, Mark, Record


class _Commit(NamedTuple):
    changes: Sequence[TableChanges]
    is_checkpoint: bool
    done: Done


class JournaledDisk(ABC):
    """The writing half of a `Disk`."""

    _journal: Journal
    _wanted_format: int

    def __init__(self) -> None:
        self._appending = self._checkpoint_failed = False
        #: The first is under way. The only other is an append that did not fit, or a checkpoint's next try.
        self._commits: deque[_Commit] = deque()

    @property
    def can_checkpoint(self) -> bool:
        return self._journal.has_halves

    @property
    def journal_is_filling(self) -> bool:
        return self._journal.is_filling

    def raise_format(self, number: int) -> None:
        self._wanted_format = max(self._wanted_format, number)

    def append(self, changes: Sequence[TableChanges], done: Done) -> None:
        if (record := self._journal.record_of(changes)) is None:
            self.commit(changes, done)
            return

        def written(failure: DiskFailed | None) -> None:
            self._appending = False
            if failure is None:
                self._journal.add(record)
            done(failure)

        self._appending = True
        self._begin_record(record, written)

    def commit(self, changes: Sequence[TableChanges], done: Done) -> None:
        self._enqueue(_Commit(changes, False, done))

    def checkpoint(self, changes: Sequence[TableChanges], done: Done) -> None:
        if not self._checkpoint_failed:  # Otherwise the first try has sealed all that this one must take.
            self._journal.seal()
        self._enqueue(_Commit(changes, True, done))

    @abstractmethod
    def _begin_record(self, record: Record, done: Done) -> None:
        """Have the journal write it."""

    @abstractmethod
    def _begin_commit(self, changes: Sequence[TableChanges], mark: Mark, done: Done) -> None:
        """Store and flush `mark` and all of `changes`, or nothing."""

    @property
    def _busy(self) -> bool:
        return self._appending or bool(self._commits)

    def _abandon_writes(self) -> None:
        self._appending = self._checkpoint_failed = False
        self._commits.clear()

    def _enqueue(self, commit: _Commit) -> None:
        self._commits.append(commit)
        if len(self._commits) == 1:
            self._begin_first()

    def _begin_first(self) -> None:
        journal, (changes, is_checkpoint, done) = self._journal, self._commits[0]
        if is_checkpoint:
            journaled, mark = journal.sealed_changes, journal.mark_after_sealed()
        else:
            journaled, mark = journal.changes, journal.mark_after_all(self._wanted_format >= CHECKED_FORMAT)

        def committed(failure: DiskFailed | None) -> None:
            if failure is None:
                (journal.drop_sealed if is_checkpoint else journal.start_over)(mark)
            if is_checkpoint:
                self._checkpoint_failed = failure is not None
            self._commits.popleft()
            if self._commits:
                self._begin_first()
            done(failure)

        self._begin_commit([*journaled, *changes], mark, committed)
