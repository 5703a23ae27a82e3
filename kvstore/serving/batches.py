"""Many gets, writes and pages in one request. It is not atomic.

Operations on one key apply in order. A page is read after the operations before it, and before those after
it.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import cast

from kvstore.host import Host
from kvstore.keys import Point
from kvstore.operations import Failure, Get, Item, Outcome, Page, Scan, View, Write, item_of
from kvstore.serving.reads import Reader
from kvstore.serving.replica_reads import Read
from kvstore.serving.scans import Scanner
from kvstore.serving.writes import Writer
from kvstore.settings import Settings
from kvstore.slices.route_cache import RouteCache
from kvstore.steady import SteadyClock

_BATCH_VALUE_BYTES = 64 << 20
_TOO_MUCH = Failure("too_large", "the values in one batch's answer may total 64 MiB; ask for this key again")
_TOO_LATE = Failure("unavailable", "not tried, as the batch ran out of time; send the rest in another")

_BATCH_ROWS = 100_000
_PAGES_AT_ONCE = 4
_TOO_MANY = Failure(
    "too_large", "the pages in one batch's answer may total 100,000 items and 64 MiB; ask for this one again"
)

Result = Outcome | Item | Page | None | Failure


@dataclass
class _Run:
    """What the operations of one batch share."""

    stale: bool
    view: View
    hold_bytes: Callable[[int], None]
    give_up_at: float
    arrived_at: float
    bytes_left: int = _BATCH_VALUE_BYTES
    rows_left: int = _BATCH_ROWS
    #: For each key that an operation has failed on, what the later ones get.
    failed: dict[bytes, Failure] = field(default_factory=dict)


class Batches:
    """Runs a batch in waves, within one timeout and a bound on the bytes of its answer."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        clock: SteadyClock,
        routes: RouteCache,
        reader: Reader,
        writer: Writer,
        scanner: Scanner,
    ) -> None:
        self._host = host
        self._settings = settings
        self._clock = clock
        self._routes = routes
        self._reader = reader
        self._writer = writer
        self._scanner = scanner

    async def run(
        self,
        operations: Sequence[Write | Get | Scan],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
        view: View = b"",
    ) -> list[Result]:
        """Each operation's result.

        `hold_bytes` is told the size of the values as they gather. If it raises `Failure`, reads fail so.
        """
        loop = self._host.loop
        run = _Run(
            stale,
            view,
            hold_bytes,
            loop.time() + self._settings.request_timeout_s,
            self._clock.earliest_arrival(),
        )
        if Scan not in map(type, operations):
            return await self._run_keys(run, cast(Sequence[Write | Get], operations))
        results: list[Result] = []
        for scans, group in groupby(operations, lambda operation: isinstance(operation, Scan)):
            if loop.time() > run.give_up_at:
                break
            if scans:
                results += await self._run_scans(run, cast(list[Scan], list(group)))
            else:
                results += await self._run_keys(run, cast(list[Write | Get], list(group)))
        return results + [_TOO_LATE] * (len(operations) - len(results))

    async def _run_scans(self, run: _Run, scans: list[Scan]) -> list[Result]:
        results: list[Result] = []
        for start in range(0, len(scans), _PAGES_AT_ONCE):
            results += await asyncio.gather(
                *[self._page(run, scan) for scan in scans[start : start + _PAGES_AT_ONCE]]
            )
        return results

    async def _page(self, run: _Run, scan: Scan) -> Page | Failure:
        if run.bytes_left <= 0 or run.rows_left <= 0:
            return _TOO_MANY
        if self._host.loop.time() > run.give_up_at:
            return _TOO_LATE
        try:
            page = await self._scanner.scan(scan)
            size = sum([len(key) + len(record) for key, record in page.rows])
            run.hold_bytes(_BATCH_VALUE_BYTES - run.bytes_left + size)
        except Failure as failure:
            return failure
        run.bytes_left, run.rows_left = run.bytes_left - size, run.rows_left - len(page.rows)
        return page

    async def _run_keys(self, run: _Run, operations: Sequence[Write | Get]) -> list[Result]:
        results: list[Result] = [_TOO_LATE] * len(operations)
        failed, arrived_at = run.failed, run.arrived_at
        for wave in _waves(operations):
            writes: dict[int, Write] = {}
            reads: dict[bytes, list[int]] = {}
            for place in wave:
                operation = operations[place]
                if failed and operation.key in failed:
                    results[place] = failed[operation.key]
                elif isinstance(operation, Get):
                    reads.setdefault(operation.key, []).append(place)
                else:
                    writes[place] = operation
            written = self._writer.submit(list(writes.values()), arrived_at)
            await self._read_many(run, reads, results)
            for place, result in zip(writes, await written, strict=True):
                results[place] = result
            for place in wave:
                if isinstance(failure := results[place], Failure) and failure.code in (
                    "unavailable",
                    "outcome_unknown",
                ):
                    message = f"not tried, as an earlier operation on this key failed: {failure.message}"
                    failed.setdefault(operations[place].key, Failure("unavailable", message))
            if self._host.loop.time() > run.give_up_at:
                break
        return results

    async def _read_many(self, run: _Run, places: dict[bytes, list[int]], results: list[Result]) -> None:
        """Put the item of each key at its places in `results`."""
        budget = run.bytes_left
        keys = sorted(places)
        began_at = self._host.loop.time()
        while keys:
            point = Point(keys[0])
            found: list[Result] = [_TOO_MUCH] * len(keys)
            try:
                if budget > 0:
                    records = await self._reader.records(Read(keys[:1000], run.stale, run.view), began_at)
                    run.hold_bytes(
                        _BATCH_VALUE_BYTES - budget + sum([len(record) for record in records if record])
                    )
                    found = [
                        item_of(key, record) if record else None
                        for key, record in zip(keys, records, strict=False)
                    ]
                    began_at = self._host.loop.time()
            except Failure as failure:
                # The other slices get a moment more, rather than a whole timeout each.
                began_at = max(began_at, self._host.loop.time() - self._settings.request_timeout_s + 0.1)
                route = self._routes.find(point)
                found = [failure for key in keys if route is None or key in route.descriptor.span]
            for key, result in zip(keys, found, strict=False):
                for place in places[key]:
                    results[place] = _TOO_MUCH if budget <= 0 and isinstance(result, Item) else result
                    budget -= len(result.value) if isinstance(result, Item) else 0
            del keys[: len(found)]
        run.bytes_left = budget


def _waves(operations: Sequence[Write | Get]) -> list[list[int]]:
    """The operations' places, in groups to run in turn, so that no key is both read and written in one."""
    if not any(isinstance(operation, Get) for operation in operations):
        return [list(range(len(operations)))]
    waves: list[list[int]] = []
    last: dict[bytes, tuple[int, bool]] = {}
    for place, operation in enumerate(operations):
        reads = isinstance(operation, Get)
        wave, was_read = last.get(operation.key, (0, reads))
        wave += reads != was_read
        last[operation.key] = wave, reads
        if wave == len(waves):
            waves.append([])
        waves[wave].append(place)
    return waves
