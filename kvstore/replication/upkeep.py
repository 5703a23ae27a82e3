"""Background work on a node's contents, a bounded step each tick: expired keys, old answers, leftovers."""

from __future__ import annotations

import asyncio
from collections import deque

from kvstore.contents.answers import labels_of
from kvstore.keys import Span
from kvstore.replication.commands import Expire, Forget
from kvstore.replication.leadership import Leadership
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas

_CLOCK_SAMPLES = 10


class Upkeep:
    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._host = replicas.host
        self._contents = replicas.contents
        self._settings = replicas.settings
        #: For each slice, its end and what its clock read at some past times of this node's steady one.
        self._samples: dict[int, tuple[bytes | None, deque[tuple[float, int]]]] = {}
        self._sample_at = 0.0
        #: A repeat that reaches a node within `memory_s` may take a write's lifetime more to reach the log.
        self._remember_s = self._settings.memory_s + self._settings.write_lifetime_s
        self._expiring: asyncio.Task[None] | None = None

    def tick(self) -> None:
        self._contents.history.trim()
        if self._replicas.untidy and not self._replicas.store.congested:
            self._replicas.untidy = sum(map(self._sweep, self._replicas.unclaimed())) > 0
        if self._expiring is None or self._expiring.done():
            due, more = self._contents.items.due(0, self._latest_clock_us(), 1)
            if due or more:
                self._expiring = self._host.spawn(self._expire())
        if self._host.loop.time() >= self._sample_at:
            self._sample_at = self._host.loop.time() + self._remember_s / _CLOCK_SAMPLES
            self._sample_clocks()

    def _sweep(self, gap: Span) -> bool:
        """Delete some of what no replica claims, and return whether more is left."""
        items, answers = self._contents.items, self._contents.answers.table
        limit, max_bytes = 2 * self._settings.chunk_rows, 8 * self._settings.chunk_bytes
        self._contents.history.lost.clear(gap)
        rows, more_items = items.table.scan(gap, limit, max_bytes)
        for key, record in rows:
            items.replace(key, record, None)
        labels, more_answers = answers.scan(labels_of(gap), limit, max_bytes)
        for label, _ in labels:
            answers.put(label, None)
        more = bool(more_items or more_answers)
        if more:
            self._replicas.store.flush(everything=True)  # Scans slow down on deletes that wait in memory.
        return more

    def _latest_clock_us(self) -> int:
        clocks = [replica.known_state.clock_us for replica in self._replicas if replica.raft.leadership]
        return max(self._host.wall_us(), *clocks) if clocks else 0

    async def _expire(self) -> None:
        """One pass over the deadlines that have come, proposing to remove the keys of the slices led here."""
        resume: Span | None = None
        while True:
            due, resume = self._contents.items.due(
                0, self._latest_clock_us(), self._settings.chunk_rows // 2, resume
            )
            by_replica: dict[Replica, list[bytes]] = {}
            for key, _ in due:
                if (replica := self._replicas.at(key)) and replica.raft.leadership and replica.serving:
                    by_replica.setdefault(replica, []).append(key)
            for replica, keys in by_replica.items():
                self._host.counters["expiry_entries"] += 1
                await replica.decide(Expire(keys))
            if resume is None:
                return
            await asyncio.sleep(0.002)

    def _sample_clocks(self) -> None:
        """An answer is forgotten once it has been here for long enough in steady time, so that a jump of
        the wall clock cannot make a retry apply twice."""
        now, known, self._samples = self._host.loop.time(), self._samples, {}
        for replica in self._replicas:
            span, clock_us = replica.descriptor.span, replica.known_state.clock_us
            end, samples = known.get(replica.id) or (span.end, deque(maxlen=2 * _CLOCK_SAMPLES))
            if not Span(span.start, end).covers(span) or not replica.raft.whole:
                samples.clear()  # It has absorbed keys that lived by another clock.
            self._samples[replica.id] = span.end, samples
            old = [sampled_us for at, sampled_us in samples if now - at >= self._remember_s]
            if replica.raft.whole:
                samples.append((now, clock_us))
            if old and replica.raft.leadership:
                self._host.spawn(self._forget(replica, replica.raft.leadership, old[-1]))

    async def _forget(self, replica: Replica, leadership: Leadership, clock_us: int) -> None:
        descriptor = replica.descriptor
        rest: Span | None = labels_of(descriptor.span)
        while rest is not None and replica.raft.leadership is leadership and replica.descriptor is descriptor:
            labels, rest = self._contents.answers.older(rest, clock_us, self._settings.chunk_rows)
            if labels:
                self._host.counters["answers_forgotten"] += len(labels)
                await replica.decide(Forget(descriptor.generation, labels))
            await asyncio.sleep(0.005)
