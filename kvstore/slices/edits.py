"""What each operation does to a record, and how one log entry's changes reach the tables."""

from __future__ import annotations

import re

from kvstore.contents.change_index import Kind
from kvstore.contents.contents import Contents
from kvstore.contents.items import as_unix_us, in_unix_time
from kvstore.contents.past import Noted
from kvstore.operations import (
    LEAST_NUMBER,
    MOST_NUMBER,
    PRESENT,
    Add,
    Change,
    Delete,
    Effect,
    Outcome,
    Put,
    Touch,
    Write,
    value_digest,
)
from kvstore.records import HEADER, Record, deadline_of, record_of, value_of, with_deadline
from kvstore.slices.state import ReplicaState

# Keeps a deadline within the integers that JSON carries exactly.
_LATEST_US = (1 << 53) - 1
_DECIMAL = re.compile(rb"-?[0-9]{1,20}")
#: One more than a number may have with its sign, so that a large value is never copied.
_MOST_DIGITS = 22
_pack_header, _VALUE_AT = HEADER.pack, HEADER.size
# An enum's members are slow to look up.
_CREATED, _REPLACED, _KEPT = Effect.CREATED, Effect.REPLACED, Effect.KEPT
_DELETE, _EXPIRY, _TOUCH = int(Kind.DELETE), int(Kind.DELETE | Kind.EXPIRED), int(Kind.TOUCH)


def failed_condition(write: Write, record: Record | None, offset_us: int) -> Outcome | None:
    """For a write that has an `if_version`."""
    current, due_us = HEADER.unpack_from(record) if record else (0, 0)
    if write.if_version != current and not (write.if_version == PRESENT and current):
        return Outcome(Effect.CONDITION_FAILED, current)
    if type(write) is Add or type(write) is Touch:
        return None
    if write.if_value is not None and not (record and value_digest(value_of(record)) == write.if_value):
        return Outcome(Effect.VALUE_DIFFERS, current)
    if write.if_expires_at is None:
        return None
    shown = as_unix_us(due_us, offset_us) / 1e6 if due_us else 0
    return None if write.if_expires_at == shown else Outcome(Effect.DEADLINE_CHANGED, current)


def effect_of(
    write: Write, old: Record | None, version: int, now_us: int, offset_us: int
) -> tuple[Outcome, bytes | None]:
    """The outcome and the new record, apart from conditions. If nothing changes, the record is `old`
    itself."""
    if type(write) is Put:
        due_us = 0
        if write.ttl_us or write.expires_us:
            due_us = now_us + write.ttl_us if write.ttl_us else write.expires_us - offset_us
            due_us = max(1, min(due_us, _LATEST_US))
        elif write.keep_ttl and old:
            due_us = deadline_of(old)
        return Outcome(_REPLACED if old else _CREATED, version), _pack_header(version, due_us) + write.value
    if type(write) is Delete:
        return Outcome(Effect.DELETED, version) if old else Outcome(Effect.NOTHING_TO_DELETE, 0), None
    current, due_us = HEADER.unpack_from(old) if old else (0, 0)
    if type(write) is Add:
        text = value_of(old[: HEADER.size + _MOST_DIGITS]) if old else b"0"
        if not (_DECIMAL.fullmatch(text) and LEAST_NUMBER <= (number := int(text)) <= MOST_NUMBER):
            return Outcome(Effect.NOT_A_NUMBER, current), old
        if not write.least <= (total := number + write.amount) <= write.most:
            return Outcome(Effect.OUT_OF_BOUNDS, current, number), old
        if write.ttl_us and not (old and write.if_new):
            due_us = min(now_us + write.ttl_us, _LATEST_US)
        return Outcome(Effect.ADDED, version, total), record_of(version, due_us, b"%d" % total)
    if type(write) is Touch:
        if old is None:
            return Outcome(Effect.CONDITION_FAILED, 0), None
        old = with_deadline(old, min(now_us + write.ttl_us, _LATEST_US))
    return Outcome(_KEPT, current), old


class Edit:
    """One entry's changes to items. It keeps what they replace, and moves the clock and version on."""

    def __init__(
        self,
        state: ReplicaState,
        contents: Contents,
        records: dict[bytes, bytes | None],
        time_us: int,
        after: int = 0,
    ) -> None:
        """`records` has the stored record of every key that may change. Nothing after this reads the disk,
        and nothing reaches the tables before `close`."""
        pins = contents.pins.within(state.descriptor.span)
        self._unsaved = contents.saved.lacking(records, pins) if pins else None
        self._state = state
        self._contents = contents
        self._stored, self._records = records, records.copy()
        self._new: dict[bytes, Record | None] = {}
        self._noted: list[Noted] = []
        self._changes: list[Change] = []
        self._past = contents.past if state.keeps_past else None
        self.offset_us = state.offset_us
        self.now_us = max(state.clock_us + 1, time_us)
        #: The last that was given out. So the entry's first follows the time, unless that is no rise.
        self.version = self.now_us - 1
        if self._past:
            self.version = max(state.version_at(self.now_us) - 1, state.last_version, after)

    def live(self, key: bytes) -> bytes | None:
        """The key's record. If its deadline has passed, the key is removed first."""
        record = self._records[key]
        if record is None or not 0 < HEADER.unpack_from(record)[1] <= self.now_us:
            return record
        self.version += 1
        self.change(key, None, self.version, "", expired=True)
        return None

    def change(self, key: bytes, new: Record | None, version: int, by: str, expired: bool = False) -> None:
        """If `new` has another version than this, only its deadline is new."""
        old = self._records[key]
        self._records[key] = self._new[key] = new
        if self._unsaved and (stamp_us := self._unsaved.pop(key, 0)):
            self._contents.saved.keep(key, stamp_us, old)
        if new is None:
            kind = _EXPIRY if expired else _DELETE
            self._changes.append(Change(key, version, None, int(expired)))
        else:
            stored, due_us = HEADER.unpack_from(new)
            shown_us = due_us and as_unix_us(due_us, self.offset_us)
            if stored == version:
                kind = 0
                self._changes.append(Change(key, version, new[_VALUE_AT:], shown_us))
            else:
                kind = _TOUCH
                self._changes.append(Change(key, version, None, shown_us, touch=True))
        if old and self.offset_us:
            old = in_unix_time(old, self.offset_us)
        self._noted.append((key, version, kind, by, old))

    def close(self) -> None:
        """Store the changes so far, and tell watchers. Further ones may follow."""
        state, contents = self._state, self._contents
        if self._new:
            contents.items.replace_all(self._stored, self._new)
            self._stored.update(self._new)
            if self._past:
                self._past.note(self._noted, state.last_version)
            self._new, self._noted = {}, []
        if self._past:
            state.clock_us = max(self.now_us, state.clock_us + 1)
            state.last_version = max(self.version, state.last_version + 1)
        else:
            state.clock_us = max(self.now_us, self.version, state.clock_us + 1)
        if self._changes:
            changes, self._changes = self._changes, []
            if not self._past:
                contents.history.append(state.descriptor.id, state.descriptor.span, state.clock_us, changes)
            contents.on_changes(changes)
