"""Counting and deleting a range. A tree hands each node the part in its arc, which it mostly holds itself."""

from __future__ import annotations

import asyncio

import msgspec

from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.membership import Membership
from kvstore.operations import Delete, Effect, Failure, Outcome, Scan
from kvstore.ring.questions import Questions, ask_ring
from kvstore.ring.ring import LookupFailed
from kvstore.serving.asking_leaders import TOO_OLD
from kvstore.serving.counting import Count, Counted
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.mirroring import ReadMirror
from kvstore.serving.moments import Moments
from kvstore.serving.replica_reads import PageRead, ReadPage
from kvstore.serving.writes import Writer
from kvstore.settings import Settings
from kvstore.slices.route_cache import RouteCache
from kvstore.steady import SteadyClock

# A share reports back after this long with what it has left, so that a long job never looks like a dead node.
_TURN_S = 1.0
_DELETED_BYTES = 2 << 20


class RangeJob(msgspec.Struct, frozen=True, array_like=True):
    delete: bool
    stale: bool = False
    #: For a delete: what its versions must be above, and the name of its token.
    after: int = 0
    by: str = ""


class _JobReport(msgspec.Struct, array_like=True):
    """What has been done of a job, and what is left."""

    keys: int = 0
    size: int = 0
    left: list[Span] = msgspec.field(default_factory=list)
    #: A `Failure`'s code and message.
    failure: tuple[str, str] | None = None
    #: At least that of each delete.
    version: int = 0

    def add(self, other: _JobReport) -> None:
        self.keys += other.keys
        self.size += other.size
        self.left += other.left
        self.version = max(self.version, other.version)
        if other.failure and (self.failure is None or other.failure[0] == "outcome_unknown"):
            self.failure = other.failure


class Ranges:
    """Both sides of a `RangeJob`: spreading it, and working on this node's share."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        clock: SteadyClock,
        membership: Membership,
        questions: Questions,
        routes: RouteCache,
        forwarder: Forwarder,
        writer: Writer,
        mirror: ReadMirror,
        moments: Moments,
    ) -> None:
        self._moments = moments
        self._mirror = mirror
        self._host = host
        self._settings = settings
        self._clock = clock
        self._membership = membership
        self._questions = questions
        self._routes = routes
        self._forwarder = forwarder
        self._writer = writer

    def listen(self) -> None:
        self._questions.handle(RangeJob, self._work)

    async def count(self, span: Span, stale: bool) -> tuple[int, int]:
        give_up_at = self._host.loop.time() + self._settings.request_timeout_s
        if counted := await self._mirror.count(span, stale):
            return counted
        if self._host.loop.time() >= give_up_at:
            raise Failure("unavailable", "no majority of these keys' replicas answered; try again")
        total = await self._run(span, RangeJob(delete=False, stale=stale))
        if total.failure:
            raise Failure(*total.failure)
        return total.keys, total.size

    async def delete(self, span: Span, by: str) -> int:
        if self._forwarder.is_too_old(self._clock.earliest_arrival()):
            raise Failure(TOO_OLD.code, TOO_OLD.message)
        total = await self._run(span, RangeJob(delete=True, after=self._moments.seen, by=by))
        self._moments.see(total.version)
        if total.failure is None:
            return total.keys
        if total.keys == 0 and total.failure[0] != "outcome_unknown":
            raise Failure(*total.failure)
        message = f"at least {total.keys} keys were deleted, and some may be left; repeat the request"
        raise Failure("outcome_unknown", message)

    async def _run(self, span: Span, job: RangeJob) -> _JobReport:
        total = _JobReport(left=[] if span.empty else [span])
        while total.left and total.failure is None:
            parts, total.left = total.left, []
            for report in await asyncio.gather(*(self._spread(part, job) for part in parts)):
                total.add(report)
        return total

    async def _spread(self, span: Span, job: RangeJob) -> _JobReport:
        route = self._routes.find(Point(span.start))
        # A branch that goes to a silent node would leave a delete in doubt.
        doubted = self._forwarder.suspects_among(entry.peer for entry in self._membership.ring.known())
        if doubted or (route and route.descriptor.span.covers(span)):
            return await self._work([span], job)
        total, timeout_s = _JobReport(), _TURN_S + 2 * self._settings.request_timeout_s
        try:
            answers, doubtful = await ask_ring(self._membership.ring, span, job, _JobReport, timeout_s)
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

    async def _work(self, spans: list[Span], job: RangeJob) -> _JobReport:
        report, loop = _JobReport(left=spans[::-1]), self._host.loop
        report_at = loop.time() + _TURN_S
        try:
            while report.left and report.failure is None and loop.time() < report_at:
                span = report.left.pop()
                step = self._delete_some(span, job) if job.delete else self._count_some(span, job.stale)
                report.add(await step)
        except Failure as failure:
            report.failure = failure.code, failure.message
        return report

    async def _count_some(self, span: Span, stale: bool) -> _JobReport:
        counted = await self._forwarder.ask(
            Point(span.start), Count(span, stale), Counted, Need.of_read(stale)
        )
        return _JobReport(counted.keys, counted.size, [counted.rest] if counted.rest else [])

    async def _delete_some(self, span: Span, job: RangeJob) -> _JobReport:
        self._moments.see(job.after)
        # The values are read for their size, since they all move to the past.
        scan = Scan(span, self._settings.chunk_rows, _DELETED_BYTES)
        page = (await self._forwarder.ask(Point(span.start), ReadPage(scan), PageRead, Need.CURRENT)).page
        report = _JobReport(left=[page.rest] if page.rest else [])
        now = self._clock.now()
        for result in await self._writer.submit([Delete(key, by=job.by) for key, _ in page.rows], now):
            if isinstance(result, Outcome):
                report.keys += result.effect is Effect.DELETED
            else:
                report.add(_JobReport(failure=(result.code, result.message)))
        report.version = self._moments.seen
        return report
