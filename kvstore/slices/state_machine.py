"""A slice's state machine: what each committed command does. Every replica computes the same."""

from __future__ import annotations

import msgspec
from msgspec.structs import replace

from kvstore.contents.answers import label
from kvstore.contents.contents import Contents
from kvstore.contents.items import as_unix_us
from kvstore.operations import HEADER, PRESENT, Change, Effect, Outcome, Put, Write
from kvstore.raft.log import EntryId
from kvstore.slices.commands import (
    Compare,
    Expire,
    Forget,
    Freeze,
    LogEntry,
    Merge,
    RaiseLevel,
    Reshape,
    SetMembers,
    SetTime,
    Split,
    Thaw,
    Writes,
)
from kvstore.slices.descriptor import BIRTH, Descriptor

# Keeps a deadline within the integers that JSON carries exactly.
_LATEST_US = (1 << 53) - 1
#: The halves of a merge count as having the same time if they differ by no more than this.
SAME_TIME_US = 250_000


class CopyProgress(msgspec.Struct, array_like=True):
    """The copy that may overwrite a replica, and how many of its chunks were begun and were stored."""

    transfer: int
    term: int
    begun: int = 0
    stored: int = 0


class ReplicaState(msgspec.Struct, array_like=True):
    """All of a replica that is not in its log or the shared tables."""

    descriptor: Descriptor
    applied: int
    #: The last version given out. It is also the slice's time: keys expire when it passes their deadline.
    clock_us: int
    #: False while a copy overwrites the replica. Its keys are then claimed but mean nothing.
    whole: bool = True
    copy: CopyProgress | None = None
    #: Unix time less the slice's time, by the voters' median.
    offset_us: int = 0
    #: The same by this node's wall clock. Unlike all the rest, it differs from replica to replica.
    wall_lead_us: int = 0
    #: That of the entry `applied`, in case the log loses it.
    applied_term: int = 0
    #: The slice's time as this replica last stored it, which it does while the node has keys with deadlines.
    reached_us: int = 0


def apply(state: ReplicaState, contents: Contents, entry: LogEntry) -> list[Outcome] | None:
    """Carry out a command that is no `Reshape`. Returns an outcome for each write, or None if it is void.

    If it raises `Damaged`, it has changed nothing. The same goes for `reshape`.
    """
    command = entry.command
    if isinstance(command, Writes):
        return _write(state, contents, entry.time_us, command.writes)
    if isinstance(command, Expire):
        _expire(state, contents, entry.time_us, command.keys)
    elif isinstance(command, Forget):
        _forget(state, contents, command)
    elif isinstance(command, SetTime):
        return _set_time(state, contents, command)
    elif not isinstance(command, Compare):  # That one changes nothing.
        raise TypeError(f"{type(command).__name__} has no case here")
    return []


def reshape(state: ReplicaState, contents: Contents, entry: LogEntry, command: Reshape) -> bool:
    """Give `state` its next descriptor, unless `command` comes too late. Says whether it did."""
    if (new := next_descriptor(state.descriptor, EntryId(state.applied, entry.term), command)) is None:
        return False
    if isinstance(command, Merge) and new.level > 1:
        _align_times(state, contents, max(state.clock_us, entry.time_us), command)
    state.descriptor = new
    # Time stood still for frozen keys. A reader that is already waiting must not find them unexpired.
    if isinstance(command, Merge):
        state.clock_us = max(state.clock_us, command.right_clock_us, entry.time_us)
    elif isinstance(command, Thaw):
        state.clock_us = max(state.clock_us, entry.time_us)
    return True


def _write(
    state: ReplicaState, contents: Contents, time_us: int, writes: list[Write]
) -> list[Outcome] | None:
    """The outcome of each write, or None, with none applied, if the slice no longer serves them all."""
    descriptor = state.descriptor
    keys = [write.key for write in writes]
    if descriptor.frozen or (keys and not (min(keys) in descriptor.span and max(keys) in descriptor.span)):
        return None
    get, change_record, answers = contents.items.table.get, contents.items.replace, contents.answers
    # All reads come first, so that one that meets damage leaves the entry wholly unapplied.
    records = {key: get(key) for key in keys}
    requests = [label(write.key, write.request_id) if write.request_id else b"" for write in writes]
    answered = {request: answers.recall(request) for request in requests if request}
    # The entry's first version is the leader's time, unless that would not be a rise.
    now_us = max(state.clock_us + 1, time_us)
    version = now_us - 1
    replaced, created = Effect.REPLACED, Effect.CREATED  # An enum's members are slow to look up.
    outcomes: list[Outcome] = []
    changes: list[Change] = []
    for write, request in zip(writes, requests, strict=True):
        key = write.key
        if request and (earlier := answered[request]):
            outcomes.append(earlier)
            continue
        current = 0
        if (old := records[key]) is not None:
            current, expires_us = HEADER.unpack_from(old)
            if 0 < expires_us <= now_us:
                version += 1
                change_record(key, old, None)
                changes.append(Change(key, version, None, expires_us))
                old, records[key], current = None, None, 0
        wanted = write.if_version
        if wanted is not None and wanted != current and not (wanted == PRESENT and current):
            outcome = Outcome(Effect.CONDITION_FAILED, current)
        elif isinstance(write, Put):
            version += 1
            expires_us = shown_us = 0
            if write.ttl_us or write.expires_us:
                due_us = now_us + write.ttl_us if write.ttl_us else write.expires_us - state.offset_us
                expires_us = max(1, min(due_us, _LATEST_US))
                shown_us = as_unix_us(expires_us, state.offset_us)
            records[key] = record = HEADER.pack(version, expires_us) + write.value
            change_record(key, old, record)
            changes.append(Change(key, version, write.value, shown_us))
            outcome = Outcome(replaced if current else created, version)
        elif current:
            version += 1
            change_record(key, old, None)
            records[key] = None
            changes.append(Change(key, version, None))
            outcome = Outcome(Effect.DELETED, version)
        else:
            outcome = Outcome(Effect.NOTHING_TO_DELETE, 0)
        if request:
            answered[request] = outcome
            answers.remember(request, outcome, now_us)
        outcomes.append(outcome)
    _record(state, contents, max(now_us, version), changes)
    return outcomes


def _expire(state: ReplicaState, contents: Contents, time_us: int, keys: list[bytes]) -> None:
    if state.descriptor.frozen:
        return
    now_us = max(state.clock_us + 1, time_us)
    changes: list[Change] = []
    for key, old in {
        key: contents.items.table.get(key) for key in keys if key in state.descriptor.span
    }.items():
        if old is not None:
            expires_us = HEADER.unpack_from(old)[1]
            if 0 < expires_us <= now_us:
                contents.items.replace(key, old, None)
                changes.append(Change(key, now_us + len(changes), None, expires_us))
    _record(state, contents, changes[-1].version if changes else now_us, changes)


def _forget(state: ReplicaState, contents: Contents, forget: Forget) -> None:
    if forget.generation == state.descriptor.generation and not state.descriptor.frozen:
        for answer in forget.labels:
            contents.answers.overwrite(answer, None)


def _set_time(state: ReplicaState, contents: Contents, command: SetTime) -> list[Outcome] | None:
    if state.descriptor.frozen:
        return None
    state.offset_us = command.offset_us
    if command.resumed_us > state.clock_us:
        contents.history.note_outage(state.descriptor.span, state.clock_us, command.resumed_us)
        state.clock_us = command.resumed_us
    return []


def _align_times(state: ReplicaState, contents: Contents, left_us: int, merge: Merge) -> None:
    """Versions must rise, so a merged slice has the later time. The other half's deadlines move up."""
    ahead_us = merge.right_clock_us - left_us
    if ahead_us < -SAME_TIME_US:
        contents.items.postpone(merge.right.span, -ahead_us)
    elif ahead_us > SAME_TIME_US:
        contents.items.postpone(state.descriptor.span, ahead_us)
        state.offset_us = merge.right_offset_us
        state.wall_lead_us -= ahead_us


def _record(state: ReplicaState, contents: Contents, clock_us: int, changes: list[Change]) -> None:
    state.clock_us = clock_us
    if changes:
        contents.history.append(state.descriptor.id, state.descriptor.span, clock_us, changes)


def next_descriptor(old: Descriptor, made_by: EntryId, command: Reshape) -> Descriptor | None:
    """The descriptor after `command`, or None if it comes too late."""
    if command.generation != old.generation or bool(old.frozen) != isinstance(command, Thaw):
        return None
    new = replace(old, generation=old.generation + 1, made_by=made_by)
    match command:
        case SetMembers(_, voters, learners, leap):
            return replace(new, voters=voters, learners=learners, generation=new.generation + leap)
        case Split(_, key):
            return replace(new, span=replace(old.span, end=key), end_since=new.generation)
        case Freeze(_, intent):
            return replace(new, frozen=intent)
        case RaiseLevel(_, level):
            return replace(new, level=level)
        case Merge(_, right):
            generation = max(old.generation, right.generation) + 1
            return replace(
                new,
                span=replace(old.span, end=right.span.end),
                end_since=right.end_since,
                generation=generation,
            )
        case Thaw():
            return replace(new, frozen=None)
    raise TypeError(f"{type(command).__name__} has no case here")


def right_half(old: Descriptor, split: Split) -> Descriptor:
    span, born = replace(old.span, start=split.key), old.generation + 1
    return replace(old, id=split.right_id, span=span, generation=born, born=born, made_by=BIRTH)
