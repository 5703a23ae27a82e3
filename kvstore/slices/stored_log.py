"""A replica's Raft log and vote, in the node's tables. `raft.log` says what the methods promise."""

from __future__ import annotations

import struct
from collections.abc import Callable
from contextlib import suppress

import msgspec

from kvstore.damage import Damaged, if_damaged
from kvstore.keys import Span
from kvstore.operations import keys_of
from kvstore.raft.log import EntryId
from kvstore.slices.commands import Decide, Expire, Forget, LogEntry, Prepare, Writes
from kvstore.slices.descriptor import Descriptor
from kvstore.store.store import Store
from kvstore.store.table import ROW_OVERHEAD

SLICE_ID = struct.Struct(">Q")
#: A row's key is its slice and index. Its value is its term and offset, then the entry.
_PAIR = struct.Struct(">QQ")
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(LogEntry).decode


class HardState(msgspec.Struct, array_like=True):
    """What a node never forgets of a slice, even once it has dropped its replica. Its table is `ballots`."""

    term: int = 0
    voted_for: str = ""
    #: The entry before the first that is kept, and its offset.
    base: EntryId = EntryId(0, 0)
    base_offset: int = 0
    #: The descriptor that last ended this node's replica.
    ended_by: Descriptor | None = None
    #: The node's count of rollbacks when this was last known to be complete. If that differs, it is
    #: amnesic.
    rollbacks: int = 0


def read_hard_state(store: Store, slice_id: int) -> HardState:
    return store.tables["ballots"].decoded(SLICE_ID.pack(slice_id), HardState) or HardState()


def slice_of_row(key: bytes) -> int:
    return int(_PAIR.unpack(key)[0])


def stored_term(get: Callable[[str, bytes], bytes | None], slice_id: int, index: int) -> int | None:
    """The term of an entry in the tables that `get` reads, if it is there."""
    row = get("log", _PAIR.pack(slice_id, index))
    return None if row is None else _PAIR.unpack_from(row)[0]


def _rows_of(entry: LogEntry) -> int:
    if isinstance(entry.command, Writes):
        return len(keys_of(entry.command.writes))
    match entry.command:
        case Expire(rows) | Forget(_, rows):
            return len(rows)
        case Prepare(operations=operations) | Decide(operations=operations):
            return len(operations) - operations.count(None)
    return 1


class StoredLog:
    """An entry's offset is the weight of the log up to it: bytes, and a little for each row it changes."""

    def __init__(self, store: Store, slice_id: int) -> None:
        self._hard_state = read_hard_state(store, slice_id)
        self._slice_id = slice_id
        self._hard_states = store.tables["ballots"]
        self._table = store.tables["log"]
        #: Entries that are not applied yet, and their offsets, to spare decoding them again.
        self._recent: dict[int, tuple[LogEntry, int]] = {}
        self.last, self._last_offset = self._hard_state.base, self._hard_state.base_offset
        #: Whether damage kept it from finding its last entry.
        self.end_unknown = False
        # Rows that were discarded a moment ago may still show, but an empty log has a base of zero.
        if self.last.index:
            try:
                for key, value in self._table.scan(self.rows, 1, 1, reverse=True)[0]:
                    term, self._last_offset = _PAIR.unpack_from(value)
                    self.last = EntryId(_PAIR.unpack(key)[1], term)
            except Damaged:
                self.end_unknown = True

    @property
    def rows(self) -> Span:
        """Where its entries lie in the table."""
        return Span(self._key(self.base.index + 1), self._end_key())

    @property
    def base(self) -> EntryId:
        return self._hard_state.base

    @property
    def vote(self) -> tuple[int, str]:
        return self._hard_state.term, self._hard_state.voted_for

    @property
    def ended_by(self) -> Descriptor | None:
        return self._hard_state.ended_by

    def save_vote(self, term: int, voted_for: str) -> None:
        self._hard_state.term, self._hard_state.voted_for = term, voted_for
        self._save_hard_state()

    def is_complete(self, rollbacks: int) -> bool:
        return self._hard_state.rollbacks == rollbacks

    def set_complete(self, rollbacks: int | None) -> None:
        """None says that it is not."""
        self._hard_state.rollbacks = -1 if rollbacks is None else rollbacks
        self._save_hard_state()

    def end(self, proof: Descriptor) -> None:
        """Drop every entry, and keep `proof` that the replica is over."""
        self._hard_state.ended_by = proof
        self.start_after(EntryId(0, 0))

    def _save_hard_state(self) -> None:
        self._hard_states.put(SLICE_ID.pack(self._slice_id), _encode(self._hard_state))

    def id_at(self, index: int) -> EntryId:
        return self.last if index == self.last.index else EntryId(index, self._header(index)[0])

    def has(self, entry_id: EntryId) -> bool:
        return self.base.index <= entry_id.index <= self.last.index and self.id_at(entry_id.index) == entry_id

    @if_damaged(0)
    def weight_after(self, index: int) -> int:
        return self._last_offset - self._header(max(index, self.base.index))[1]

    def entry(self, index: int) -> LogEntry:
        if recent := self._recent.get(index):
            return recent[0]
        return _decode(memoryview(self._row(index))[_PAIR.size :])

    def entries(self, first: int, max_weight: int) -> tuple[list[LogEntry], int]:
        start = offset = self._header(first - 1)[1]
        entries = []
        for index in range(first, self.last.index + 1):
            entries.append(self.entry(index))
            offset = self._header(index)[1]
            if offset - start >= max_weight:
                break
        return entries, offset - start

    def append(self, entry: LogEntry) -> None:
        encoded = _encode(entry)
        self.last = EntryId(self.last.index + 1, entry.term)
        self._last_offset += len(encoded) + ROW_OVERHEAD * (1 + _rows_of(entry))
        self._table.put(self._key(self.last.index), _PAIR.pack(entry.term, self._last_offset) + encoded)
        self._recent[self.last.index] = entry, self._last_offset

    def release(self, index: int) -> None:
        """The entry has been applied, and need not stay in memory."""
        self._recent.pop(index, None)

    def cut_after(self, index: int) -> None:
        term, self._last_offset = self._header(index)
        self.last = EntryId(index, term)
        self._table.discard(self._key(index + 1), self._end_key())
        self._recent = {kept: recent for kept, recent in self._recent.items() if kept <= index}

    def start_after(self, base: EntryId) -> None:
        """Drop the entries up to `base`, and all the others too unless they follow from it."""
        if self.has(base):
            self._hard_state.base_offset = self._header(base.index)[1]
            self._table.discard(self._key(0), self._key(base.index + 1))
            self._recent = {kept: recent for kept, recent in self._recent.items() if kept > base.index}
        else:
            self.last, self._hard_state.base_offset = base, self._last_offset
            self._table.discard(self._key(0), self._end_key())
            self._recent = {}
        self._hard_state.base = base
        self._save_hard_state()

    def salvage(self, applied: EntryId) -> None:
        """After damage: keep only the entries that follow `applied` without a gap."""
        last, offsets = applied, []
        with suppress(Damaged):
            while (self.end_unknown or last.index < self.last.index) and (
                row := self._table.get(self._key(last.index + 1))
            ):
                term, offset = _PAIR.unpack_from(row)
                last = EntryId(last.index + 1, term)
                offsets.append(offset)
        self._hard_state.base, self._hard_state.base_offset = applied, min(offsets, default=self._last_offset)
        self.last, self._last_offset = last, max(offsets, default=self._last_offset)
        self._table.discard(self._key(0), self._key(applied.index + 1))
        self._table.discard(self._key(last.index + 1), self._end_key())
        self._recent, self.end_unknown = {}, False
        self._save_hard_state()

    def _header(self, index: int) -> tuple[int, int]:
        if index == self.last.index:
            return self.last.term, self._last_offset
        if recent := self._recent.get(index):
            return recent[0].term, recent[1]
        if index == self.base.index:
            return self.base.term, self._hard_state.base_offset
        return _PAIR.unpack_from(self._row(index))

    def _row(self, index: int) -> bytes:
        if not self.base.index < index <= self.last.index:
            raise LookupError(f"entry {index} is not in the log of slice {self._slice_id:x}")
        if (row := self._table.get(self._key(index))) is None:
            raise self._table.stored.damaged(self._key(index))
        return row

    def _key(self, index: int) -> bytes:
        return _PAIR.pack(self._slice_id, index)

    def _end_key(self) -> bytes:
        return _PAIR.pack(self._slice_id + 1, 0)
