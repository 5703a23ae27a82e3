"""Clients that read the past, follow the feed of commits, and write one after another through any node."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

from kvstore.client import errors
from kvstore.client.past import Feed
from kvstore.keys import Span
from kvstore.operations import Failure, Moment, Scan, Time, view_at
from kvstore_sim.checkers import past
from kvstore_sim.checkers.past import Plain, Sightings, plain
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.sdk import EXPECTED_ERRORS, workload_client
from kvstore_sim.world.network import EPOCH_US

#: The first letters of the keys that these clients write.
LETTERS = b"it"
_SPANS = [Span(), Span(b"a", b"b"), Span(b"c", b"g"), Span(b"k", b"q"), Span(b"t", b"y"), Span(b"v")]


@dataclass(eq=False)
class PastWorkload(Actor):
    """Keeps all that it is told, and checks it at the end."""

    def __post_init__(self) -> None:
        self.running = True
        self._sightings = Sightings()
        #: Versions that were read or written, and when.
        self._versions: list[tuple[int, float]] = []
        self._pause_s = self._random.choice([0.1, 0.4, 1.0])

    def clients(self) -> list[Coroutine[Any, Any, None]]:
        return [self._reader(), self._follower(), self._writer()]

    def check(self) -> None:
        past.check(self._witness, self._sightings)

    async def _reader(self) -> None:
        while self.running:
            await asyncio.sleep(self._random.expovariate(1 / self._pause_s))
            span, (moment, since) = self._random.choice(_SPANS), self._some_moment()
            try:
                await self._random.choice([self._scan, self._scan, self._poll, self._history])(span, moment)
            except Failure as failure:
                self._cluster.counters[f"past_{failure.code}"] += 1
                if failure.code == "history_lost":
                    self._check_loss(since, failure)
                elif failure.code == "bad_request" and not (isinstance(moment, Time) and moment.unix_us):
                    raise Violation(f"{moment} was refused: {failure}") from failure

    def _some_moment(self) -> tuple[Moment, float | None]:
        """And when that was the present, if that is known."""
        luck, now = self._random.random(), self._cluster.clock.now
        if luck < 0.15:
            return Time(EPOCH_US + int((now - self._random.uniform(0, 3)) * 1e6)), None
        if luck < 0.5 or not self._versions:
            return Time(), now
        version, at = self._random.choice(self._versions[-self._random.choice([3, 30, 3000]) :])
        return (version, at) if luck < 0.9 else (version - 1, None)

    def _check_loss(self, since: float | None, failure: Failure) -> None:
        cluster = self._cluster
        excused = ("squeezes", "requests_for_room", "upgrades_finished", "slices_run_ahead", "times_resumed")
        age_s = cluster.clock.now - since if since else math.inf
        if age_s < cluster.settings.keep_past_s - 1 and not any(cluster.counters[name] for name in excused):
            raise Violation(f"the past of {age_s:.1f} s ago is lost: {failure}")

    async def _resolve(self, span: Span, moment: Moment) -> int:
        began_at, least = self._cluster.clock.now, self._witness.highest_version(span)
        version = await self._ask(lambda node: node.database.version_at(span, moment))
        if moment == Time():
            if version < least:
                raise Violation(f"now was version {version} for {span}, which had reached {least} before")
            self._versions.append((version, began_at))
        return version

    async def _scan(self, span: Span, moment: Moment) -> None:
        version, random = await self._resolve(span, moment), self._random
        scan = Scan(span, random.choice([23, 1000]), reverse=random.random() < 0.3, view=view_at(version))
        items = (await self._read_pages(scan))[:: -1 if scan.reverse else 1]
        self._sightings.states.append((span, version, list(map(plain, items))))
        self._cluster.counters["scans_of_the_past"] += 1
        if keys := [key for key in self._witness.changes if key in span]:
            key = random.choice(keys)
            item = await self._ask(lambda node: node.database.get(key, view=scan.view))
            self._sightings.states.append((Span(key, key + b"\0"), version, [plain(item)] if item else []))
        counted = await self._ask(lambda node: node.database.count(span, view=scan.view))
        if counted != (len(items), sum(len(item.key) + len(item.value) for item in items)):
            raise Violation(f"{span} has {len(items)} keys at {version}, and was counted as {counted}")

    async def _poll(self, span: Span, moment: Moment) -> None:
        after, limit = await self._resolve(span, moment), self._random.choice([1, 5, 1000])
        page = await self._ask(lambda node: node.database.commits(span, after, limit, with_previous=True))
        changes = [each for _, commit in page.commits for each in commit]
        self._sightings.stretches.append(
            (span, after, page.through, [plain(each.change) for each in changes])
        )
        for each in changes:
            replaced = each.previous.version if each.previous else 0
            self._sightings.replaced.append((each.change.key, each.change.version, replaced))

    async def _history(self, span: Span, moment: Moment) -> None:
        if keys := [key for key in self._witness.changes if key in span]:
            key, through = self._random.choice(keys), await self._resolve(span, moment)
            told = await self._ask(lambda node: node.database.history(key, through, 5))
            changes = [plain(each.change) for each in reversed(told.changes)]
            self._sightings.stretches.append(
                (Span(key, key + b"\0"), told.next or told.oldest, through, changes)
            )
            self._cluster.counters["histories_read"] += 1

    async def _follower(self) -> None:
        """Through the SDK and the HTTP handlers."""
        sdk, span = workload_client(self._cluster, self._random), self._random.choice(_SPANS)
        bounds = {name: bound for name, bound in (("start", span.start), ("end", span.end)) if bound}
        after: int | None = None
        while self.running:
            feed, seen = Feed(sdk.session, bounds, after, False, 2.0), list[Plain]()
            try:
                await sdk.run(feed.begin())
                after = feed.cursor
                while commit := await sdk.run(feed.next()):
                    seen += [
                        (commit.version, each.key, each.value, each.type == "touch")
                        for each in commit.changes
                    ]
                    self._cluster.counters["commits_followed"] += 1
            except errors.HistoryLost:
                feed.cursor = None
            except EXPECTED_ERRORS:
                pass
            if after and feed.cursor:
                self._sightings.stretches.append((span, after, feed.cursor, seen))
            after = feed.cursor
            await asyncio.sleep(self._random.choice([0.01, 0.5]))

    async def _writer(self) -> None:
        """One client's writes get rising versions, whichever slices and nodes they go to."""
        sdk, last = workload_client(self._cluster, self._random), 0
        for number in count():
            await asyncio.sleep(self._random.expovariate(1 / self._pause_s))
            if not self.running:
                return
            began_at, refusals = self._cluster.clock.now, self._cluster.counters["versions_not_vouched_for"]
            is_ordered = any(sdk.session.written_through.values()) and self._witness.keeps_past
            with suppress(*EXPECTED_ERRORS):
                version = await sdk.put(bytes([self._random.choice(LETTERS)]), b"in turn %d" % number)
                if (
                    is_ordered
                    and version <= last
                    and refusals == self._cluster.counters["versions_not_vouched_for"]
                ):
                    raise Violation(f"a client's write got version {version} after one of {last}")
                last = version
                if is_ordered:
                    self._versions.append((version, began_at))
