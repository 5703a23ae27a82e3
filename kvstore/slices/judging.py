"""Running a transaction's operations on its keys, to see what they would do. All of them apply, or none."""

from __future__ import annotations

from collections.abc import Sequence

from kvstore.contents.items import in_unix_time
from kvstore.operations import (
    FAILED,
    Bundle,
    Check,
    CheckRange,
    Effect,
    Get,
    Operation,
    Outcome,
    Touch,
    Verdict,
)
from kvstore.records import HEADER
from kvstore.slices.edits import Edit, effect_of, failed_condition

#: For each key that would change: the version of that change, and the new record.
NewRecords = dict[bytes, tuple[int, bytes | None]]


def author_of(operations: Sequence[Operation | None]) -> str:
    for each in operations:
        if by := getattr(each, "by", ""):
            return by
    return ""


def judge(
    edit: Edit,
    operations: Sequence[Operation | None],
    before: dict[bytes, bytes | None],
    shared: int,
    most_bytes: int,
    verdict: Verdict,
) -> tuple[NewRecords, int]:
    """Fill in the results and failures of `verdict`, apart from those of ranges. Also returns the size of the
    values that were read.

    `before` has each key's live record. All writes get the `shared` version. If that is zero, each key gets
    its own.
    """
    writes: NewRecords = {}
    results, failures, offset_us, size = verdict.results, verdict.failures, edit.offset_us, 0
    for place, operation in enumerate(operations):
        if operation is None or type(operation) is CheckRange:
            continue
        key = operation.key
        version, old = writes.get(key) or (shared, before[key])
        if old and type(operation) in (Get, Touch) and (size := size + len(old) - HEADER.size) > most_bytes:
            failures[:] = [(place, Outcome(Effect.TOO_LARGE, 0))]
            break
        if type(operation) is Get:
            results[place] = old and in_unix_time(old, offset_us)
            continue
        outcome = (
            None if operation.if_version is None else failed_condition(operation, before[key], offset_us)
        )
        if outcome is None:
            # All of a key's writes share one version, since nobody can see what lies between them.
            seen = before[key] if type(operation) is Check else old
            outcome, new = effect_of(operation, seen, version or edit.version + 1, edit.now_us, offset_us)
            if new is not seen:
                edit.version += not version
                writes[key] = version or edit.version, new
        if outcome.effect in FAILED:
            failures.append((place, outcome))
        results[place] = outcome
    return {key: write for key, write in writes.items() if write[1] or before[key]}, size


def apply_bundle(edit: Edit, bundle: Bundle) -> Verdict:
    operations = bundle.operations
    before = {each.key: edit.live(each.key) for each in operations}
    edit.version += 1
    verdict = Verdict([None] * len(operations), [], 0, False, edit.version)
    writes, _ = judge(edit, operations, before, edit.version, 0, verdict)
    if verdict.failures:
        return Verdict([], verdict.failures)
    by = author_of(operations)
    for key, (version, record) in writes.items():
        edit.change(key, record, version, by)
    return verdict
