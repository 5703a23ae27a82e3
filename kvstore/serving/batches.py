"""Many gets and writes in one request. Those on one key apply in order; the batch is not atomic."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

from kvstore.host import Host
from kvstore.keys import Point
from kvstore.operations import Delete, Failure, Get, Item, Outcome, Put, item_of
from kvstore.serving.reads import Reader
from kvstore.serving.replica_reads import Read
from kvstore.serving.writes import Writer
from kvstore.settings import Settings
from kvstore.slices.route_cache import RouteCache
from kvstore.steady import SteadyClock

_BATCH_VALUE_BYTES = 64 << 20
_TOO_MUCH = Failure("too_large", "the values in one batch's answer may total 64 MiB; ask for this key again")
_TOO_LATE = Failure("unavailable", "not tried, as the batch ran out of time; send the rest in another")

Result = Outcome | Item | None | Failure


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
    ) -> None:
        self._host = host
        self._settings = settings
        self._clock = clock
        self._routes = routes
        self._reader = reader
        self._writer = writer

    async def run(
        self,
        operations: Sequence[Put | Delete | Get],
        stale: bool = False,
        hold_bytes: Callable[[int], None] = lambda amount: None,
    ) -> list[Result]:
        """Each operation's result.

        `hold_bytes` is told the size of the values as they gather. If it raises `Failure`, gets fail so.
        """
        results: list[Result] = [_TOO_LATE] * len(operations)
        budget = _BATCH_VALUE_BYTES
        failed: dict[bytes, Failure] = {}
        loop = self._host.loop
        deadline = loop.time() + self._settings.request_timeout_s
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
        began_at = self._host.loop.time()
        while keys:
            point = Point(keys[0])
            found: list[Result] = [_TOO_MUCH] * len(keys)
            try:
                if budget > 0:
                    records = await self._reader.records(Read(keys[:1000], stale), began_at)
                    hold_bytes(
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
