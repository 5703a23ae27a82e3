"""The state machine's part in snapshots: what `SetPin`, `RenewPin` and `Unpin` do."""

from __future__ import annotations

from itertools import repeat

from msgspec.structs import replace

from kvstore.contents.contents import Contents
from kvstore.contents.pins import Pin
from kvstore.operations import Effect, Outcome
from kvstore.slices import locking
from kvstore.slices.commands import PinCommand, RenewPin, SetPin
from kvstore.slices.state import ReplicaState


def apply(state: ReplicaState, contents: Contents, time_us: int, command: PinCommand) -> list[Outcome] | None:
    """A renewal has one outcome, which says whether the snapshot was still there."""
    if not state.serves(command.span):
        return None
    pins, now_us = contents.pins.within(state.descriptor.span), max(state.clock_us, time_us)
    if isinstance(command, SetPin):
        return _set(state, contents, now_us, command)
    if isinstance(command, RenewPin):
        standing = [pin for pin in pins if pin.name == command.name and pin.until_us > now_us]
        for pin in standing:
            contents.pins.put(replace(pin, until_us=now_us + command.ttl_us))
        gone = command.span.without(pin.span for pin in standing)
        return [Outcome(Effect.CONDITION_FAILED if gone else Effect.KEPT, 0)]
    for pin in pins:
        if pin.name in command.names or pin.until_us <= now_us:
            contents.pins.remove(pin)
    return []


def _set(state: ReplicaState, contents: Contents, now_us: int, command: SetPin) -> list[Outcome] | None:
    """The clock stays where the hold left it, so that no key expires between the snapshot's instant and its
    pin."""
    parts = contents.locks.within(state.descriptor.span)
    committed = [part for part in parts if part.attempt in command.committed]
    at_us = state.clock_us + len(committed)
    if bool(command.version) != state.keeps_past:
        return None
    if 0 < command.version < contents.past.floor.highest(command.span):
        return None
    # Whether such a part's key had expired at that instant depends on a decision that is yet to come.
    if any(
        part.is_due(at_us) and part.span.overlaps(command.span) for part in parts if part not in committed
    ):
        return None
    versions = dict(zip(command.committed, command.versions or repeat(0), strict=False))
    locking.finish(state, contents, 0, committed, versions)
    if command.version:
        state.last_version = max(state.last_version, command.version)
    until_us = now_us + command.ttl_us
    contents.pins.put(
        Pin(
            command.name,
            command.span,
            state.clock_us,
            state.offset_us,
            until_us,
            command.version,
            command.about,
        )
    )
    return []
