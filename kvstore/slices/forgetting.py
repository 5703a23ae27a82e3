"""Forgetting the answers to idempotent writes, once no repeat of them can come any more.

Age goes by the leader's steady clock, so that a jump of the wall clock cannot make a retry apply twice.
"""

from __future__ import annotations

import asyncio
from collections import deque

from kvstore import periods
from kvstore.contents.answers import Answers
from kvstore.contents.labels import labels_of
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.raft.leadership import Leadership
from kvstore.scheduler import repeat, round_of
from kvstore.settings import Settings
from kvstore.slices.commands import Forget
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas

_MOST_SAMPLES = 20


class Forgetting:
    """Proposes `Forget` in the slices that this node leads."""

    def __init__(self, host: Host, settings: Settings, answers: Answers, replicas: Replicas) -> None:
        self._host = host
        self._settings = settings
        self._answers = answers
        self._replicas = replicas
        #: For each slice, its end and what its clock read at some past times of this node's steady one.
        self._samples: dict[int, tuple[bytes | None, deque[tuple[float, int]]]] = {}
        #: A repeat that reaches a node within `memory_s` may take a write's lifetime more to reach the log.
        self._remember_s = self._settings.memory_s + self._settings.write_lifetime_s

    def start(self) -> None:
        self._host.spawn(repeat(self._sample_clocks, periods.forget_answers(self._settings)))

    async def _sample_clocks(self) -> None:
        now, known, self._samples = self._host.loop.time(), self._samples, {}
        for replica in self._replicas:
            span, clock_us = replica.descriptor.span, replica.clock_us
            end, samples = known.get(replica.id) or (span.end, deque(maxlen=_MOST_SAMPLES))
            if not Span(span.start, end).covers(span) or not replica.whole:
                samples.clear()  # It has absorbed keys that lived by another clock.
            self._samples[replica.id] = span.end, samples
            old = [sampled_us for at, sampled_us in samples if now - at >= self._remember_s]
            if replica.whole:
                samples.append((now, clock_us))
            if old and replica.leadership:
                self._host.spawn(round_of(self._forget(replica, replica.leadership, old[-1])))

    async def _forget(self, replica: Replica, leadership: Leadership, clock_us: int) -> None:
        descriptor = replica.descriptor
        rest: Span | None = labels_of(descriptor.span)
        while rest is not None and replica.leadership is leadership and replica.descriptor is descriptor:
            labels, rest = self._answers.older(rest, clock_us, self._settings.chunk_rows)
            if labels:
                self._host.counters["answers_forgotten"] += len(labels)
                await replica.decide(Forget(descriptor.generation, labels))
            await asyncio.sleep(0.005)
