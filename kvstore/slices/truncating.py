"""Keeping a replica's log short."""

from __future__ import annotations

from kvstore.raft.raft import Raft
from kvstore.settings import Settings
from kvstore.slices.stored_log import StoredLog
from kvstore.store.store import Store

_MOST_ENTRIES_AT_ONCE = 2000
#: For a copy that is about to end, the log may grow to this even on a small disk.
_LEAST_KEPT_BYTES = 1 << 20


class Truncator:
    """Drops entries whose effects are on disk, unless a member lacks them and there is room to wait."""

    def __init__(self, settings: Settings, store: Store, log: StoredLog, raft: Raft, applied: int) -> None:
        """`applied` is the last entry whose effects are on disk already."""
        self._settings = settings
        self._store = store
        self._log = log
        self._raft = raft
        self._stored_applied = self._storing_applied = applied

    def truncate(self, applied: int) -> None:
        """Call this now and then, with the last entry that has been applied in memory."""
        log, raft = self._log, self._raft
        if self._storing_applied == self._stored_applied < applied:
            self._storing_applied = applied
            self._store.once_stored(self._note_stored)
        limit = min(self._stored_applied, log.base.index + _MOST_ENTRIES_AT_ONCE)
        if raft.leadership:
            kept_after = raft.leadership.kept_after
            if log.weight_after(kept_after) <= max(_LEAST_KEPT_BYTES, self._store.capacity_bytes // 16):
                limit = min(limit, kept_after)
        if limit <= log.base.index:
            return
        index = max(log.base.index, min(limit, raft.replicated))
        allowed = min(self._settings.log_bytes, self._store.capacity_bytes // 16)
        while index < limit and log.weight_after(index) > allowed:
            index += 1
        if index > log.base.index:
            log.start_after(log.id_at(index))

    def _note_stored(self) -> None:
        self._stored_applied = self._storing_applied
