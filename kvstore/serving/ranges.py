"""Counting and deleting a range. A tree hands each node the part in its arc, which it mostly holds itself."""

from __future__ import annotations

import asyncio

import msgspec

from kvstore.keys import Point, Span
from kvstore.operations import Delete, Effect, Failure, Outcome, Scan
from kvstore.ring.ring import LookupFailed
from kvstore.serving.fan_out import FanOut
from kvstore.serving.router import Need, Router
from kvstore.serving.service import Count, Counted, PageRead, ReadPage
from kvstore.serving.writes import Writer

# A share reports back after this long with what it has left, so that a long job never looks like a dead node.
_TURN_S = 1.0


class RangeJob(msgspec.Struct, frozen=True, array_like=True):
    delete: bool
    stale: bool = False


class _Progress(msgspec.Struct, array_like=True):
    keys: int = 0
    size: int = 0
    left: list[Span] = msgspec.field(default_factory=list)
    #: A `Failure`'s code and message.
    failure: tuple[str, str] | None = None

    def add(self, other: _Progress) -> None:
        self.keys += other.keys
        self.size += other.size
        self.left += other.left
        if other.failure and (self.failure is None or other.failure[0] == "outcome_unknown"):
            self.failure = other.failure


class Ranges:
    def __init__(self, router: Router, writer: Writer, fan_out: FanOut) -> None:
        self._router = router
        self._writer = writer
        self._fan_out = fan_out
        fan_out.handle(RangeJob, self._work)

    async def count(self, span: Span, stale: bool) -> tuple[int, int]:
        total = await self._run(span, RangeJob(delete=False, stale=stale))
        if total.failure:
            raise Failure(*total.failure)
        return total.keys, total.size

    async def delete(self, span: Span) -> int:
        total = await self._run(span, RangeJob(delete=True))
        if total.failure is None:
            return total.keys
        if total.keys == 0 and total.failure[0] != "outcome_unknown":
            raise Failure(*total.failure)
        message = f"at least {total.keys} keys were deleted, and some may be left; repeat the request"
        raise Failure("outcome_unknown", message)

    async def _run(self, span: Span, job: RangeJob) -> _Progress:
        total = _Progress(left=[] if span.empty else [span])
        while total.left and total.failure is None:
            parts, total.left = total.left, []
            for progress in await asyncio.gather(*(self._spread(part, job) for part in parts)):
                total.add(progress)
        return total

    async def _spread(self, span: Span, job: RangeJob) -> _Progress:
        route = self._router.directory.find(Point(span.start))
        if route and route.descriptor.span.covers(span):
            return await self._work([span], job)
        total, timeout_s = _Progress(), _TURN_S + 2 * self._router.settings.request_timeout_s
        try:
            answers, doubtful = await self._fan_out.ask(span, job, _Progress, timeout_s)
        except LookupFailed:
            if not job.delete:
                return await self._work([span], job)
            answers, doubtful = [], True
        for answer in answers:
            total.add(answer)
        if doubtful and job.delete:
            # A branch that was given up on may have deleted uncounted keys, or may be about to.
            total.failure = "outcome_unknown", ""
        return total

    async def _work(self, spans: list[Span], job: RangeJob) -> _Progress:
        progress, loop = _Progress(left=spans[::-1]), self._router.host.loop
        report_at = loop.time() + _TURN_S
        try:
            while progress.left and progress.failure is None and loop.time() < report_at:
                span = progress.left.pop()
                step = self._delete_some(span) if job.delete else self._count_some(span, job.stale)
                progress.add(await step)
        except Failure as failure:
            progress.failure = failure.code, failure.message
        return progress

    async def _count_some(self, span: Span, stale: bool) -> _Progress:
        counted = await self._router.ask(Point(span.start), Count(span, stale), Counted, Need.of_read(stale))
        return _Progress(counted.keys, counted.size, [counted.rest] if counted.rest else [])

    async def _delete_some(self, span: Span) -> _Progress:
        scan = Scan(span, self._router.settings.chunk_rows, keys_only=True)
        page = (await self._router.ask(Point(span.start), ReadPage(scan), PageRead, Need.CURRENT)).page
        progress = _Progress(left=[page.rest] if page.rest else [])
        now = self._router.peers.clock.now()
        for pending in [self._writer.submit(Delete(key), now) for key, _ in page.rows]:
            result = await pending
            if isinstance(result, Outcome):
                progress.keys += result.effect is Effect.DELETED
            else:
                progress.add(_Progress(failure=(result.code, result.message)))
        return progress
