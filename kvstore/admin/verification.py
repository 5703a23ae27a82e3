"""`kvstore verify`: have every node check its rows and compare its slices now, and gather what they find.

The asking node keeps nothing. It sends `Verify` to every node again and again, and each starts what it has
not done for that job yet, and says how far it is. So a slice whose leader changes is taken up by the next.
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass, field
from typing import Any

from kvstore.admin.admin import Admin
from kvstore.host import Host
from kvstore.keys import EVERYTHING, Span
from kvstore.peers import Message, Peer, Peers
from kvstore.slices.checking import Checking
from kvstore.slices.mending import Mender
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.scrubbing import Scrubber

_TIMEOUT_S = 2.0
_MAX_JOBS = 8
_MENDED = ("damaged_records_mended", "replicas_given_up")


class Verify(Message, frozen=True):
    job: str
    discard: bool


class Verified(Message, frozen=True):
    busy: bool
    compared: list[Span]
    #: Records that it has mended, and replicas that it has had copied anew, since the job began.
    records: int
    replicas: int
    problems: list[str]
    awaits_copy: bool = False


@dataclass
class _Job:
    """One node's part."""

    counted_before: list[int]
    compared: list[Span] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    comparing: asyncio.Task[None] | None = None


@dataclass(eq=False, repr=False)
class Verification:
    """Both sides of `Verify`."""

    _host: Host
    _peers: Peers
    _replicas: Replicas
    _scrubber: Scrubber
    _mender: Mender
    _checking: Checking
    _admin: Admin
    _jobs: dict[str, _Job] = field(default_factory=dict)

    def listen(self) -> None:
        self._peers.handle(Verify, self._answer)

    async def poll(self, job: str, discard: bool = False) -> dict[str, Any]:
        """Start the job of this name or go on with it, and say how far it is."""
        census = await self._admin.census()
        nodes = [node.entry.peer for node in census.nodes.values()] + census.silent
        replies = await self._peers.call_each(nodes, Verify(job, discard), Verified, _TIMEOUT_S)
        answers, problems = replies.values(), []
        for node in nodes:
            if answer := replies.get(node):
                problems += [f"{node.address}: {problem}" for problem in answer.problems]
            else:
                problems.append(f"{node.address} was not checked: it does not answer")
        left = EVERYTHING.without(span for answer in answers for span in answer.compared)
        copying = any(not replica.whole for node in census.nodes.values() for replica in node.replicas)
        copying |= any(answer.awaits_copy for answer in answers)
        # Where something is wrong already, a slice without a leader may stay so.
        awaited = (left or copying) and not problems
        return {
            "done": not (awaited or any(answer.busy for answer in answers)),
            "nodes": len(answers),
            "records_mended": sum(answer.records for answer in answers),
            "replicas_copied": sum(answer.replicas for answer in answers),
            "problems": problems,
        }

    def _answer(self, sender: Peer, verify: Verify) -> Verified:
        counted = [self._host.counters[name] for name in _MENDED]
        if (job := self._jobs.get(verify.job)) is None:
            if len(self._jobs) >= _MAX_JOBS:
                del self._jobs[next(iter(self._jobs))]
            job = self._jobs[verify.job] = _Job(counted)
            self._mender.unmended = []
            self._scrubber.hurry()
        # Mending first keeps what a checksum can find from costing a whole copy.
        busy = self._scrubber.hurried or self._mender.busy or bool(job.comparing and not job.comparing.done())
        self._mender.may_discard = verify.discard and busy
        if not busy:
            for replica in self._replicas:
                if replica.leadership and replica.descriptor.span.without(job.compared):
                    busy, job.comparing = True, self._host.spawn(self._compare(job, replica))
                    break
        records, replicas = (now - before for now, before in zip(counted, job.counted_before, strict=True))
        problems = job.problems + self._mender.unmended
        return Verified(busy, job.compared, records, replicas, problems, self._mender.awaits_copy)

    async def _compare(self, job: _Job, replica: Replica) -> None:
        span = replica.descriptor.span
        if (problems := await self._checking.compare(replica, 0.01)) is not None:
            job.compared = [*job.compared, span]
            job.problems += problems
