"""A client that mirrors a span by a watch, and resumes through any node whenever its stream breaks."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

import msgspec

from kvstore.keys import Span
from kvstore.operations import Change, Failure, Item
from kvstore.watches.watch import Cursor, is_syncing
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.world.network import EPOCH_US

_SILENCE_S = 6.0


@dataclass(eq=False)
class Watcher(Actor):
    """Follows a span through any node, checks each event, and keeps a copy."""

    _span: Span

    def __post_init__(self) -> None:
        #: While set, it hangs up on sound streams, and dawdles before it resumes.
        self.fickle = True
        self._seen: dict[bytes, Change] = {}
        self._cursor: bytes | None = None
        #: The lowest version in the cursor, and since when.
        self._oldest, self._moved_at = 0, 0.0
        #: When it last began anew, until it has synced.
        self._began_at: float | None = None
        #: Kept, or the garbage collector would close an abandoned one at a time that no seed decides.
        self._streams: list[object] = []

    async def run(self) -> None:
        while True:
            try:
                await self._stream()
            except Failure as failure:
                if failure.code == "history_lost":
                    self._check_loss()
                    self._seen, self._cursor = {}, None
                elif failure.code not in ("unavailable", "outcome_unknown"):
                    raise Violation(f"a watch failed: {failure}") from failure
            self._cluster.counters["watches_resumed"] += 1
            await asyncio.sleep(self._random.choice([0.05, 0.05, 0.5, 3.0]) if self.fickle else 0.05)

    def mirrors(self, items: list[Item]) -> bool:
        held = [
            Item(c.key, c.value, c.version, c.expires_us) for c in self._seen.values() if c.value is not None
        ]
        return sorted(held, key=lambda item: item.key) == [item for item in items if item.key in self._span]

    async def _stream(self) -> None:
        machine = self._random.choice(self._cluster.machines)
        if self._cursor is None:
            self._began_at = self._cluster.clock.now
        stream = machine.node.database.watch(self._span, self._cursor, initial=True)
        self._streams.append(stream)
        process = machine.process
        if machine.settings.mirrors and self._began_at is not None:
            self._began_at = 1.0  # A mirror may be behind by any time, but it came after the first keys.
        for _ in range(self._random.choice([1, 2, 20, 200]) if self.fickle else 200):
            if machine.process is not process:
                return
            changes, self._cursor = await self._cluster.ask(machine, lambda node: anext(stream), _SILENCE_S)
            if (
                oldest := msgspec.msgpack.decode(self._cursor, type=Cursor).seen.lowest(self._span)
            ) != self._oldest:
                self._oldest, self._moved_at = oldest, self._cluster.clock.now
            for change in changes:
                self._take(change)
            if self._began_at is not None and not is_syncing(self._cursor):
                self._check_synced(self._began_at)
                self._began_at = None
        if machine.process is process:
            await self._cluster.ask(machine, lambda node: stream.aclose())

    def _may_show_another_deadline(self, made: Change, shown: Change) -> bool:
        """An initial item shows its last deadline. It and an old change go by the wall clocks of later."""
        if (shown.key, shown.expires_us) in self._witness.touches:
            return True
        expires = made.expires_us or any(key == shown.key for key, _ in self._witness.touches)
        # A merge may move it by as much as the halves' times differed.
        slightly = self._cluster.counters["merges"] and abs(shown.expires_us - made.expires_us) < 500_000
        moved = self._cluster.wrong_clocks or self._cluster.counters["clock_steps"] or slightly
        return bool(shown.value is not None and expires and shown.expires_us and moved)

    def _take(self, change: Change) -> None:
        self._cluster.counters["watch_events"] += 1
        applied = self._witness.changes.get(change.key, {})
        made = applied[change.version][0] if change.version in applied else None
        if made and self._may_show_another_deadline(made, change):
            made = msgspec.structs.replace(made, expires_us=change.expires_us)
        if change.key not in self._span or made != change:
            raise Violation(f"a watch of {self._span} gave {change}, which is no change of its keys")
        if last := self._seen.get(change.key):
            due = next((version for version in applied if version > last.version), None)
            if change.version != due:
                raise Violation(f"after {last}, a watch gave {change} and not version {due}")
        self._seen[change.key] = change

    def _check_synced(self, began_at: float) -> None:
        """It has been sent every key that has existed since it began."""
        self._cluster.counters["watches_synced"] += 1
        for key, versions in self._witness.changes.items():
            past = list(versions.values())
            lasting = past[0][1] < began_at and all(
                change.value is not None and not change.expires_us for change, _ in past
            )
            if lasting and key in self._span and key not in self._seen:
                raise Violation(f"a watch of {self._span} had synced before it gave {key!r}")

    def _overstated_outages_s(self) -> float:
        """How far wrong clocks have put the slices' time ahead. The past ages by that time."""
        cluster = self._cluster
        clocks_us = [
            replica.known_state.clock_us
            for machine in cluster.running
            for replica in machine.node.replicas
            if cluster.wrong_clocks and replica.whole and replica.descriptor.span.overlaps(self._span)
        ]
        return max(0.0, (max(clocks_us, default=0) - EPOCH_US) / 1e6 - cluster.clock.now)

    def _check_loss(self) -> None:
        """History may be lost only if the cursor, or a change that follows it, is older than is kept."""
        self._cluster.counters["watches_out_of_history"] += 1
        counters = self._cluster.counters
        age_s = self._cluster.clock.now - self._moved_at + self._overstated_outages_s()
        if age_s > self._cluster.settings.keep_past_s - 1:
            return
        if counters["squeezes"] or counters["requests_for_room"] or counters["history_rows_damaged"]:
            return  # A node that is short of room keeps less. A damaged one may be the only one in reach.
        kept_since = self._cluster.clock.now - self._cluster.settings.memory_s
        clocks, proposed_at = self._witness.clocks, self._witness.proposed_at
        if not any(clocks[each] > self._oldest and at <= kept_since for each, at in proposed_at.items()):
            raise Violation("a watch was told that its history is lost while that should be kept")
