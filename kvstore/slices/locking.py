"""The state machine's part in transactions: what `Prepare`, `Decide` and `Finish` do.

A step that meets another attempt's locks is void. Its leader waits for locks before it proposes, so that is
rare.
"""

from __future__ import annotations

from msgspec.structs import replace

from kvstore import gates
from kvstore.contents.cached import label_of
from kvstore.contents.contents import Contents
from kvstore.contents.footprint import Footprint
from kvstore.contents.items import in_unix_time
from kvstore.contents.labels import label
from kvstore.contents.locks import Prepared
from kvstore.operations import (
    PENDING,
    CheckRange,
    Effect,
    Outcome,
    Verdict,
    deadlines_digest,
    range_digest,
)
from kvstore.records import Record, Row, deadline_of, is_live, version_of, with_version, without_value
from kvstore.slices.commands import Decide, Finish, LogEntry, Operations, Prepare, Step
from kvstore.slices.edits import Edit
from kvstore.slices.judging import NewRecords, author_of, judge
from kvstore.slices.state import ReplicaState

#: For the values that a transaction gets or touches.
MAX_READ_BYTES = 8 << 20
#: What one entry may look at, in its ranges and under its keys, so that applying it takes bounded time.
MAX_RANGE_KEYS = 50_000
_MAX_SEEN_ROWS = 2 * MAX_RANGE_KEYS
MAX_SEEN_BYTES = 64 << 20
_MAX_FAILURES = 100


def apply(
    state: ReplicaState, contents: Contents, entry: LogEntry, step: Step
) -> Verdict | list[Outcome] | None:
    if not state.serves(step.span):
        return None
    if isinstance(step, Finish):
        parts = [
            part for part in contents.locks.within(state.descriptor.span) if part.attempt == step.attempt
        ]
        finish(state, contents, entry.time_us, parts, {step.attempt: step.version} if step.commit else {})
        return []
    return (
        _prepare(state, contents, entry, step)
        if isinstance(step, Prepare)
        else _decide(state, contents, entry, step)
    )


def finish(
    state: ReplicaState, contents: Contents, time_us: int, parts: list[Prepared], committed: dict[bytes, int]
) -> None:
    """Apply the parts whose attempts are `committed`, each at that version, and drop the others."""
    # Only a slice that was founded anew from a partial copy can have a part that reaches beyond it.
    parts, span = sorted(parts, key=label_of), state.descriptor.span
    writes = [
        [each for each in part.writes if part.attempt in committed and each[0] in span] for part in parts
    ]
    records = {key: contents.items.table.get(key) for each in writes for key, _, _ in each}
    edit = Edit(state, contents, records, time_us)
    for part, its_writes in zip(parts, writes, strict=True):
        # A part that only read raises its slice too, or a later write of its keys could come before it.
        edit.version = max(edit.version, decided := committed.get(part.attempt, 0))
        for key, version, record in its_writes:
            if version == PENDING:
                is_new = record and version_of(record) == PENDING
                edit.change(
                    key, with_version(record, decided) if record and is_new else record, decided, part.by
                )
            elif (
                state.descriptor.level >= gates.NO_SKIPPED_WRITES
                or not (old := records[key])
                or version_of(old) < version
            ):
                edit.change(key, record, version, "")
        edit.close()
        contents.locks.remove(part)


def _prepare(state: ReplicaState, contents: Contents, entry: LogEntry, step: Prepare) -> Verdict | None:
    if step.one_version != state.keeps_past or _is_blocked(state, contents, entry, step.operations):
        return None
    trial = _Trial(state, contents, entry.time_us, step.operations, step.read_bytes, None)
    trial.edit.close()
    if trial.verdict.failures:
        return trial.verdict
    reads = [key for key in trial.keys if key not in trial.writes]
    writes = [(key, *write) for key, write in trial.writes.items()]
    ranges = [each.span for each in step.operations if isinstance(each, CheckRange)]
    version, by = (state.version, author_of(step.operations)) if state.keeps_past else (0, "")
    contents.locks.put(
        Prepared(step.attempt, step.home, step.span, reads, ranges, writes, trial.due_us, version, by)
    )
    return replace(trial.verdict, version=version)


def _decide(state: ReplicaState, contents: Contents, entry: LogEntry, step: Decide) -> Verdict | None:
    if step.fence and step.fence != (state.descriptor.generation, entry.term):
        return None
    request, earlier = step.request_id and label(step.span.start, step.request_id), step.earlier
    if request and (remembered := contents.answers.recall_verdict(request)):
        return remembered
    if earlier and earlier.failures:
        Edit(state, contents, {}, entry.time_us).close()
        verdict = answer = earlier
    elif _is_blocked(state, contents, entry, step.operations):
        return None
    else:
        read_bytes, prepared_at = (earlier.read_bytes, earlier.version) if earlier else (0, 0)
        trial = _Trial(
            state, contents, entry.time_us, step.operations, read_bytes, max(step.after, prepared_at)
        )
        verdict = trial.verdict
        if not verdict.failures:
            by = author_of(step.operations)
            for key, (version, record) in trial.writes.items():
                trial.edit.change(key, record, version, by)
            if step.decision:
                contents.decisions.put(replace(step.decision, version=verdict.version))
        trial.edit.close()
        answer = verdict.joined(earlier).stamped(verdict.version) if request and earlier else verdict
    if request:
        contents.answers.remember_verdict(request, answer, state.clock_us)
    return verdict


def _is_blocked(state: ReplicaState, contents: Contents, entry: LogEntry, operations: Operations) -> bool:
    if not (parts := contents.locks.within(state.descriptor.span)):
        return False
    footprint, now_us = Footprint.of(operations), max(state.clock_us + 1, entry.time_us)
    return any(part.blocks(footprint, now_us) for part in parts)


class _Trial:
    """Runs operations on the side. All that it changes is to remove expired keys among those that they
    see."""

    def __init__(
        self,
        state: ReplicaState,
        contents: Contents,
        time_us: int,
        operations: Operations,
        read_bytes: int,
        after: int | None,
    ) -> None:
        """With `after`, it gives out the commit's version, above that. Without, it is for a prepared part."""
        self.writes: NewRecords = {}
        #: The earliest deadline among the live keys that were seen, or zero.
        self.due_us = 0
        self._now_us = max(state.clock_us + 1, time_us)
        self._offset_us = state.offset_us
        self._table = contents.items.table
        self._rows_left, self._bytes_left = _MAX_SEEN_ROWS, MAX_SEEN_BYTES
        self._results: list[Outcome | bytes | None] = [None] * len(operations)
        self._failures: list[tuple[int, Outcome]] = []
        #: Keys in ranges whose deadlines have passed.
        self._overdue: dict[bytes, bytes | None] = {}
        stored = self._read(operations)
        self.keys = list(stored)
        overdue = self._overdue if state.keeps_past and not self._failures else {}
        self.edit = edit = Edit(state, contents, overdue | stored, time_us, after or 0)
        size = version = 0
        if not self._failures:
            for key in overdue:
                edit.live(key)
            before = {key: edit.live(key) for key in self.keys}
            if state.keeps_past and after is not None:
                version = edit.version = edit.version + 1
            shared = (version or PENDING) if state.keeps_past else 0
            so_far = Verdict(self._results, self._failures)
            self.writes, size = judge(edit, operations, before, shared, MAX_READ_BYTES - read_bytes, so_far)
        failures = self._failures[:_MAX_FAILURES]
        self.verdict = Verdict([], failures) if failures else Verdict(self._results, [], size, False, version)

    def _read(self, operations: Operations) -> dict[bytes, bytes | None]:
        stored: dict[bytes, bytes | None] = {}
        for place, operation in enumerate(operations):
            if isinstance(operation, CheckRange):
                self._check_range(place, operation)
            elif operation is not None and operation.key not in stored:
                stored[operation.key] = record = self._table.get(operation.key)
                if record:
                    self._see(record)
            if self._rows_left < 0 or self._bytes_left < 0:
                self._failures = [(place, Outcome(Effect.TOO_LARGE, 0))]
                break
        return stored

    def _check_range(self, place: int, check: CheckRange) -> None:
        rows: list[Row] = []
        for key, record in self._table.walk(check.span):
            self._see(record)
            if self._rows_left < 0 or self._bytes_left < 0:
                return
            if is_live(record, self._now_us):
                rows.append((key, without_value(record)))
            else:
                self._overdue[key] = record
        digest = versions = range_digest(rows)
        if check.with_deadlines:
            digest += deadlines_digest((key, in_unix_time(header, self._offset_us)) for key, header in rows)
        if check.digest is None:
            self._results[place] = digest
        elif check.digest == digest:
            self._results[place] = Outcome(Effect.KEPT, 0)
        elif check.digest.startswith(versions):
            self._failures.append((place, Outcome(Effect.RANGE_DEADLINE_CHANGED, 0)))
        else:
            self._failures.append((place, Outcome(Effect.RANGE_CHANGED, 0)))

    def _see(self, record: Record) -> None:
        self._rows_left -= 1
        self._bytes_left -= len(record)
        if (due_us := deadline_of(record)) > self._now_us:
            self.due_us = min(due_us, self.due_us or due_us)
