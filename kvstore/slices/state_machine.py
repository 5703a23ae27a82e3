"""A slice's state machine: what each committed command does. Every replica computes the same."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from kvstore import gates
from kvstore.contents.contents import Contents
from kvstore.contents.history import Outage
from kvstore.contents.items import postponed
from kvstore.contents.labels import label
from kvstore.keys import Span
from kvstore.operations import Bundle, Effect, Outcome, Verdict, Write, keys_of
from kvstore.raft.log import EntryId
from kvstore.slices import locking, pinning, timeline
from kvstore.slices.commands import (
    Compare,
    Expire,
    Forget,
    Freeze,
    LogEntry,
    Merge,
    PinCommand,
    RaiseFloor,
    RaiseLevel,
    Reshape,
    SetLead,
    SetMembers,
    SetSettings,
    SetTime,
    Split,
    Step,
    Thaw,
    Writes,
)
from kvstore.slices.descriptor import BIRTH, Descriptor
from kvstore.slices.edits import Edit, effect_of, failed_condition
from kvstore.slices.judging import apply_bundle
from kvstore.slices.slice_time import SAME_TIME_US
from kvstore.slices.state import ReplicaState

#: What a slice of level 2 takes for the same time in a merge.
_ROUGHLY_SAME_US = 250_000
_LOCKED = Outcome(Effect.LOCKED, 0)


#: What a command came to. None says that it was void, and changed nothing.
Applied = Sequence[Outcome | Verdict] | Verdict | None


def apply(state: ReplicaState, contents: Contents, entry: LogEntry) -> Applied:
    """Carry out a command that is no `Reshape`.

    If it raises `Damaged`, it has changed nothing. The same goes for `reshape`.
    """
    command = entry.command
    if isinstance(command, Writes):
        return _write(state, contents, entry.time_us, command.writes, command.after)
    if isinstance(command, Step):
        return locking.apply(state, contents, entry, command)
    if isinstance(command, PinCommand):
        return pinning.apply(state, contents, entry.time_us, command)
    if isinstance(command, Expire):
        return _expire(state, contents, entry.time_us, command)
    if isinstance(command, RaiseFloor):
        if not state.descriptor.frozen:  # A frozen replica may skip entries.
            contents.history.raise_floor(
                state.descriptor.span & command.span, min(command.version, state.version)
            )
    elif isinstance(command, SetLead):
        _set_lead(state, entry.time_us, command)
    elif isinstance(command, SetSettings):
        contents.settings.hear(command.settings, command.shards)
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
    if isinstance(command, Merge) and new.level >= gates.MERGES_ALIGN_TIMES:
        _align_times(state, contents, max(state.clock_us, entry.time_us), command)
    elif isinstance(command, Split):
        contents.require_loaded()
        contents.locks.cut(state.descriptor.span, command.key)
        contents.pins.cut(state.descriptor.span, command.key)
    if new.level >= gates.THE_PAST and not state.keeps_past:
        state.last_version = state.clock_us
        contents.past.floor.advance(new.span, state.clock_us)
    state.descriptor = new
    # Time stood still for frozen keys. A reader that is already waiting must not find them unexpired.
    if isinstance(command, Merge):
        state.clock_us = max(state.clock_us, command.right_clock_us, entry.time_us)
        state.last_version = max(state.last_version, command.right_version)
        if state.keeps_past:
            seam = max(state.last_version, state.version_at(state.clock_us)), command.right.span.start
            state.seams = timeline.joined(state.seams, command.right_seams, seam)
    elif isinstance(command, Thaw):
        state.clock_us = max(state.clock_us, entry.time_us)
    return True


def _write(
    state: ReplicaState, contents: Contents, time_us: int, writes: list[Write | Bundle], after: int
) -> list[Outcome | Verdict] | None:
    """The outcome of each write, or None, with none applied, if the slice no longer serves them all."""
    span, keys = state.descriptor.span, [write.key for write in writes]
    if state.descriptor.frozen or (keys and not (min(keys) in span and max(keys) in span)):
        return None
    beyond: set[bytes] = set()
    if Bundle in map(type, writes):
        keys = keys_of(writes)
        if not (min(keys) in span and max(keys) in span):
            beyond = {key for key in keys if key not in span}
    get, answers = contents.items.table.get, contents.answers
    # All reads come first, so that one that meets damage leaves the entry wholly unapplied.
    records = {key: get(key) for key in keys if key not in beyond}
    requests = [label(write.key, write.request_id) if write.request_id else b"" for write in writes]
    answered = {
        request: answers.recall_verdict(request) if type(write) is Bundle else answers.recall(request)
        for write, request in zip(writes, requests, strict=True)
        if request
    }
    barred = _locked(state, contents, keys) | beyond
    edit = Edit(state, contents, records, time_us, after)
    now_us, offset_us = edit.now_us, state.offset_us
    outcomes: list[Outcome | Verdict] = []
    for write, request in zip(writes, requests, strict=True):
        key = write.key
        if request and (earlier := answered[request]):
            outcomes.append(earlier)
        elif type(write) is Bundle:
            if not state.keeps_past or (barred and not barred.isdisjoint(keys_of(write.operations))):
                outcomes.append(_LOCKED)
                continue
            outcomes.append(verdict := apply_bundle(edit, write))
            if request:
                answered[request] = replace(verdict, repeated=True)
                answers.remember_verdict(request, verdict, now_us)
        elif key in barred:
            outcomes.append(_LOCKED)
        else:
            old = edit.live(key)
            outcome = None if write.if_version is None else failed_condition(write, old, offset_us)
            if outcome is None:
                outcome, new = effect_of(write, old, edit.version + 1, now_us, offset_us)
                if new is not old:
                    edit.version += 1
                    edit.change(key, new, edit.version, write.by)
            if request:
                answered[request] = outcome
                answers.remember(request, outcome, now_us)
            outcomes.append(outcome)
    edit.close()
    return outcomes


def _locked(state: ReplicaState, contents: Contents, keys: list[bytes]) -> set[bytes]:
    parts = contents.locks.within(state.descriptor.span)
    return {key for part in parts for key in filter(part.footprint.covers, keys)}


def _expire(state: ReplicaState, contents: Contents, time_us: int, expire: Expire) -> list[Outcome] | None:
    if state.descriptor.frozen:
        return None
    locked = _locked(state, contents, expire.keys)
    records = {
        key: contents.items.table.get(key)
        for key in expire.keys
        if key in state.descriptor.span and key not in locked
    }
    edit = Edit(state, contents, records, time_us, expire.after)
    for key in records:
        edit.live(key)
    edit.close()
    return []


def _set_lead(state: ReplicaState, time_us: int, command: SetLead) -> None:
    if command.generation == state.descriptor.generation and not state.descriptor.frozen:
        state.leads = timeline.with_lead(state.leads, max(state.clock_us, time_us), command.lead_us)


def _forget(state: ReplicaState, contents: Contents, forget: Forget) -> None:
    if forget.generation == state.descriptor.generation and not state.descriptor.frozen:
        keyed = contents.by_key[forget.table]
        # The decisions are in memory. The others must be read, for their tables' accounts.
        is_read = forget.table != "decisions"
        rows = {each: keyed.table.get(each) if is_read else None for each in forget.labels}
        for row_key, old in rows.items():
            keyed.replace(row_key, old, None)


def _set_time(state: ReplicaState, contents: Contents, command: SetTime) -> list[Outcome] | None:
    if state.descriptor.frozen:
        return None
    undid = state.keeps_past and command.above_undone > 0
    # The commit of a part that is still prepared may be among what a recovery has undone.
    parts = contents.locks.within(state.descriptor.span) if undid else []
    state.offset_us = command.offset_us
    state.clock_us, before = max(state.clock_us, command.resumed_us), state.version
    if command.resumed_us and state.keeps_past:
        state.last_version = max(before, state.version_at(command.resumed_us), command.above_undone)
    if state.version > before:
        since = min([before, *(part.version for part in parts if part.writes and part.version)])
        contents.history.note_outage(Outage(state.descriptor.span, since, state.version), undid)
    return []


def _align_times(state: ReplicaState, contents: Contents, left_us: int, merge: Merge) -> None:
    """Versions must rise, so a merged slice has the later time. The other half's deadlines move up."""
    ahead_us = merge.right_clock_us - left_us
    same_us = SAME_TIME_US if state.descriptor.level >= gates.CLOSE_TIMES else _ROUGHLY_SAME_US
    left_leads, right_leads = state.leads, merge.right_leads
    if ahead_us < -same_us:
        _postpone(contents, merge.right.span, -ahead_us)
        right_leads = timeline.postponed(right_leads, -ahead_us, left_us)
    elif ahead_us > same_us:
        _postpone(contents, state.descriptor.span, ahead_us)
        state.offset_us = merge.right_offset_us
        state.wall_lead_us -= ahead_us
        left_leads = timeline.postponed(left_leads, ahead_us, merge.right_clock_us)
    if state.keeps_past:
        state.leads = timeline.lowest(left_leads, right_leads)


def _postpone(contents: Contents, span: Span, by_us: int) -> None:
    records, parts, pins = (
        contents.items.expiring(span),
        contents.locks.within(span),
        contents.pins.within(span),
    )
    for key, stamp_us in contents.saved.lacking(records, pins).items():  # A pin stays in the old time.
        contents.saved.keep(key, stamp_us, records[key])
    for key, record in records.items():
        contents.items.replace(key, record, postponed(record, by_us))
    for part in parts:
        contents.locks.put(part.postponed(by_us))
    for pin in pins:
        contents.pins.put(replace(pin, until_us=pin.until_us + by_us))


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
