"""A slice's state machine: what each committed command does. Every replica computes the same."""

from __future__ import annotations

import msgspec
from msgspec.structs import replace

from kvstore.contents.answers import label
from kvstore.contents.contents import Contents
from kvstore.operations import HEADER, PRESENT, Change, Effect, Outcome, Put, Write
from kvstore.raft.log import EntryId
from kvstore.slices.commands import (
    Expire,
    Forget,
    Freeze,
    LogEntry,
    Merge,
    RaiseLevel,
    Reshape,
    SetMembers,
    Split,
    Thaw,
    Writes,
)
from kvstore.slices.descriptor import BIRTH, Descriptor

# Keeps a deadline within the integers that JSON carries exactly.
_LATEST_US = (1 << 53) - 1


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


def apply(state: ReplicaState, contents: Contents, entry: LogEntry) -> list[Outcome] | None:
    """Carry out a command that is no `Reshape`. Returns an outcome for each write, or None if it is void."""
    command = entry.command
    if isinstance(command, Writes):
        return _write(state, contents, entry.time_us, command.writes)
    if isinstance(command, Expire):
        _expire(state, contents, entry.time_us, command.keys)
    elif isinstance(command, Forget):
        _forget(state, contents, command)
    return []


def reshape(state: ReplicaState, entry: LogEntry, command: Reshape) -> bool:
    """Give `state` its next descriptor, unless `command` comes too late. Says whether it did."""
    if (new := reshaped(state.descriptor, EntryId(state.applied, entry.term), command)) is None:
        return False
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
    # The entry's first version is the leader's time, unless that would not be a rise.
    now_us = max(state.clock_us + 1, time_us)
    version = now_us - 1
    replaced, created = Effect.REPLACED, Effect.CREATED  # An enum's members are slow to look up.
    outcomes: list[Outcome] = []
    changes: list[Change] = []
    for write in writes:
        key = write.key
        if write.request_id and (answered := answers.recall(request := label(key, write.request_id))):
            outcomes.append(answered)
            continue
        current = 0
        if (old := get(key)) is not None:
            current, expires_us = HEADER.unpack_from(old)
            if 0 < expires_us <= now_us:
                version += 1
                change_record(key, old, None)
                changes.append(Change(key, version, None, expires_us))
                old, current = None, 0
        wanted = write.if_version
        if wanted is not None and wanted != current and not (wanted == PRESENT and current):
            outcome = Outcome(Effect.CONDITION_FAILED, current)
        elif isinstance(write, Put):
            version += 1
            expires_us = min(now_us + write.ttl_us if write.ttl_us else write.expires_us, _LATEST_US)
            change_record(key, old, HEADER.pack(version, expires_us) + write.value)
            changes.append(Change(key, version, write.value, expires_us))
            outcome = Outcome(replaced if current else created, version)
        elif current:
            version += 1
            change_record(key, old, None)
            changes.append(Change(key, version, None))
            outcome = Outcome(Effect.DELETED, version)
        else:
            outcome = Outcome(Effect.NOTHING_TO_DELETE, 0)
        if write.request_id:
            answers.remember(request, outcome, now_us)
        outcomes.append(outcome)
    _record(state, contents, max(now_us, version), changes)
    return outcomes


def _expire(state: ReplicaState, contents: Contents, time_us: int, keys: list[bytes]) -> None:
    if state.descriptor.frozen:
        return
    now_us = max(state.clock_us + 1, time_us)
    changes: list[Change] = []
    for key in keys:
        if key in state.descriptor.span and (old := contents.items.table.get(key)) is not None:
            expires_us = HEADER.unpack_from(old)[1]
            if 0 < expires_us <= now_us:
                contents.items.replace(key, old, None)
                changes.append(Change(key, now_us + len(changes), None, expires_us))
    _record(state, contents, changes[-1].version if changes else now_us, changes)


def _forget(state: ReplicaState, contents: Contents, forget: Forget) -> None:
    if forget.generation == state.descriptor.generation and not state.descriptor.frozen:
        for answer in forget.labels:
            contents.answers.overwrite(answer, None)


def _record(state: ReplicaState, contents: Contents, clock_us: int, changes: list[Change]) -> None:
    state.clock_us = clock_us
    if changes:
        contents.history.append(state.descriptor.id, state.descriptor.span, clock_us, changes)


def reshaped(old: Descriptor, made_by: EntryId, command: Reshape) -> Descriptor | None:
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
    return replace(new, frozen=None)


def right_half(old: Descriptor, split: Split) -> Descriptor:
    span, born = replace(old.span, start=split.key), old.generation + 1
    return replace(old, id=split.right_id, span=span, generation=born, born=born, made_by=BIRTH)
