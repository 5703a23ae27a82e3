"""The store as a client sees it, through any node. Every method may raise `Failure`."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence

from msgspec.structs import replace

from kvstore.keys import Point, Span
from kvstore.operations import (
    Change,
    Delete,
    Failure,
    Get,
    Item,
    Outcome,
    Page,
    Put,
    Row,
    Scan,
    Write,
    item_of,
)
from kvstore.serving.fan_out import FanOut
from kvstore.serving.ranges import Ranges
from kvstore.serving.reads import Reader
from kvstore.serving.router import Need, Router
from kvstore.serving.service import PageRead, Read, ReadPage, Records, Service
from kvstore.serving.tails import Tails
from kvstore.serving.watch import Watch
from kvstore.serving.writes import TOO_OLD, Writer

_BATCH_VALUE_BYTES = 64 << 20
_TOO_MUCH = Failure("too_large", "the values in one batch's answer may total 64 MiB; ask for this key again")
_TOO_LATE = Failure("unavailable", "not tried, as the batch ran out of time; send the rest in another")

Result = Outcome | Item | None | Failure


class Database:
    def __init__(self, router: Router, service: Service, tails: Tails, fan_out: FanOut) -> None:
        self._router = router
        self._service = service
        self._tails = tails
        self._clock = router.peers.clock
        self._reader = Reader(router)
        self._writer = Writer(router)
        self._ranges = Ranges(router, self._writer, fan_out)

    async def get(self, key: bytes, stale: bool = False) -> Item | None:
        point, began_at = Point(key), self._router.host.loop.time()
        if ready := await self._service.readable(point, stale):
            record = self._service.record(key, ready[2])
        else:
            record = await self._reader.fetch(key, stale, began_at)
        return None if record is None else item_of(key, record)

    async def write(self, write: Write) -> Outcome:
        result = await self._writer.submit(write, self._clock.earliest_arrival())
        if isinstance(result, Failure):
            raise Failure(result.code, result.message)
        return result

    async def batch(
        self,
        operations: Sequence[Put | Delete | Get],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
    ) -> list[Result]:
        """Each operation's result. Those on one key apply in order; the batch is not atomic.

        `hold_bytes` is told the size of the values as they gather. If it raises `Failure`, gets fail so.
        """
        results: list[Result] = [_TOO_LATE] * len(operations)
        budget = _BATCH_VALUE_BYTES
        failed: dict[bytes, Failure] = {}
        loop = self._router.host.loop
        deadline = loop.time() + self._router.settings.request_timeout_s
        arrived_at = self._clock.earliest_arrival()
        for wave in _waves(operations):
            writes: list[tuple[int, asyncio.Future[Outcome | Failure]]] = []
            reads: dict[bytes, list[int]] = {}
            for place in wave:
                operation = operations[place]
                if failed and operation.key in failed:
                    results[place] = failed[operation.key]
                elif isinstance(operation, Get):
                    reads.setdefault(operation.key, []).append(place)
                else:
                    writes.append((place, self._writer.submit(operation, arrived_at)))
            budget = await self._read_many(reads, stale, results, budget, hold_bytes)
            for place, result in writes:
                results[place] = await result
            for place in wave:
                if isinstance(failure := results[place], Failure) and failure.code in (
                    "unavailable",
                    "outcome_unknown",
                ):
                    message = f"not tried, as an earlier operation on this key failed: {failure.message}"
                    failed.setdefault(operations[place].key, Failure("unavailable", message))
            if loop.time() > deadline:
                break
        return results

    async def scan(self, scan: Scan) -> Page:
        """A page that is full, across slices, or the last. Its `rest` is None exactly when no row follows."""
        rows: list[Row] = []
        size = 0
        rest = None if scan.span.empty else scan.span
        while rest is not None:
            full = len(rows) >= scan.limit or size >= scan.max_bytes
            # One row more than is wanted tells whether this page is the last.
            if full:
                step = replace(scan, span=rest, limit=1, keys_only=True)
            else:
                step = replace(
                    scan, span=rest, limit=scan.limit - len(rows) + 1, max_bytes=scan.max_bytes - size
                )
            try:
                page = await self._read_page(step)
            except Failure:
                if full:
                    break  # The next page will say so, if the slice is still out of reach.
                raise
            if full and page.rows:
                break
            rows += page.rows
            if len(rows) > scan.limit:
                del rows[scan.limit :]
                key, record = rows[-1]
                passed = Span(key, key + b"\0") if record else Span.of_prefix(key)
                return Page(rows, scan.span.beyond(passed, scan.reverse))
            size += sum([len(key) + len(record) for key, record in page.rows])
            rest = page.rest
        return Page(rows, rest)

    async def count(self, span: Span, stale: bool = False) -> tuple[int, int]:
        """How many keys `span` holds, and the bytes of those keys and their values."""
        return await self._ranges.count(span, stale)

    async def delete_range(self, span: Span) -> int:
        if self._writer.is_too_old(self._clock.earliest_arrival()):
            raise Failure(TOO_OLD.code, TOO_OLD.message)
        return await self._ranges.delete(span)

    def watch(
        self, span: Span, cursor: bytes | None, initial: bool
    ) -> AsyncGenerator[tuple[list[Change], bytes], None]:
        """Batches of changes, each with the cursor that resumes after it. The first is empty."""
        return Watch(self._router, self._tails, self.scan, span).follow(cursor, initial)

    async def _read_page(self, scan: Scan) -> Page:
        point, began_at = Point.first_of(scan.span, scan.reverse), self._router.host.loop.time()
        if ready := await self._service.readable(point, scan.stale):
            return self._service.items.page(scan, ready[1], ready[2])
        return (
            await self._router.ask(point, ReadPage(scan), PageRead, Need.of_read(scan.stale), began_at)
        ).page

    async def _read_records(self, read: Read, began_at: float) -> list[bytes | None]:
        if not isinstance(reply := await self._service.read(read), Records):
            need = Need.of_read(read.stale)
            reply = await self._router.ask(Point(read.keys[0]), read, Records, need, began_at=began_at)
        return reply.records

    async def _read_many(
        self,
        places: dict[bytes, list[int]],
        stale: bool,
        results: list[Result],
        budget: int,
        hold_bytes: Callable[[int], None],
    ) -> int:
        """Put the item of each key at its places in `results`, and return what is left of `budget`."""
        keys = sorted(places)
        began_at = self._router.host.loop.time()
        while keys:
            point = Point(keys[0])
            found: list[Result] = [_TOO_MUCH] * len(keys)
            try:
                if budget > 0:
                    records = await self._read_records(Read(keys[:1000], stale), began_at)
                    hold_bytes(
                        _BATCH_VALUE_BYTES - budget + sum([len(record) for record in records if record])
                    )
                    found = [
                        item_of(key, record) if record else None
                        for key, record in zip(keys, records, strict=False)
                    ]
                    began_at = self._router.host.loop.time()
            except Failure as failure:
                # The other slices get a moment more, rather than a whole timeout each.
                began_at = max(
                    began_at, self._router.host.loop.time() - self._router.settings.request_timeout_s + 0.1
                )
                route = self._router.directory.find(point)
                found = [failure for key in keys if route is None or key in route.descriptor.span]
            for key, result in zip(keys, found, strict=False):
                for place in places[key]:
                    results[place] = _TOO_MUCH if budget <= 0 and isinstance(result, Item) else result
                    budget -= len(result.value) if isinstance(result, Item) else 0
            del keys[: len(found)]
        return budget


def _waves(operations: Sequence[Put | Delete | Get]) -> list[list[int]]:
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
