"""`POST /v1/batch`: many operations in one request, each with a fate of its own."""

from __future__ import annotations

import asyncio
from functools import partial
from typing import cast

from kvstore.keys import Span
from kvstore.operations import CheckRange, Failure, Get, Moment, Page, Scan, View, Write, view_at
from kvstore.transactions.pieces import hull
from kvstore.transactions.snapshots import Snapshot
from kvstore_api.http import entries, limits, parameters, ranges, results, snapshots, views
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.ranges import PageRequest
from kvstore_api.http.replies import Reply, Stream

Operation = Write | Get | PageRequest


async def run(exchange: Exchange) -> Reply | Stream:
    parameters.refuse_conditions(exchange.request)
    stale, snapshot = parameters.is_stale(exchange.query), snapshots.named_in(exchange.query)
    moment, idempotency_key = views.moment_in(exchange.query), parameters.idempotency_key(exchange.request)
    body = await entries.take_body(exchange, limits.MAX_BATCH_BYTES, "a batch")
    operations = read(exchange, body, idempotency_key)
    del body  # It may be large, and the batch may take long.
    if snapshot or moment is not None:
        _check_reads(snapshot, operations)
    if len(operations) > 1000:
        await asyncio.sleep(0)
    view = snapshot.name if snapshot else b""
    if moment is not None:
        view = await views.resolve(exchange, _hull(operations), _one_moment(operations, moment))
    if PageRequest in map(type, operations):
        operations = [_resolved(each, view) if isinstance(each, PageRequest) else each for each in operations]
    found = await _results(exchange, operations, stale, view)
    exchange.release_work()
    for result in found if view else ():
        if isinstance(result, Failure) and result.code in ("snapshot_gone", "history_lost", "bad_request"):
            async with views.naming_the_oldest(exchange, _hull(operations)):
                raise result
    exchange.service.metrics.batch_operations += len(found)
    return await results.send(exchange, found)


def read(exchange: Exchange, body: bytes, idempotency_key: str | None) -> list[Operation]:
    return entries.read(exchange, body, "a batch", idempotency_key, partial(_page_request, exchange))


def _page_request(exchange: Exchange, entry: entries.CheckJson | entries.RangeJson) -> PageRequest:
    if isinstance(entry, entries.CheckJson):
        raise bad_request("a check of a range is for transactions; send it to /v1/txn")
    return ranges.PageRequest.of(exchange.token, exchange.query | entry.as_query())


def _hull(reads: list[Operation]) -> Span:
    parts = [CheckRange(each.whole.span, None) if isinstance(each, PageRequest) else each for each in reads]
    return hull(parts) if parts else Span(b"", b"")


def _one_moment(reads: list[Operation], asked: Moment) -> Moment:
    """A cursor keeps its page's version, and so the whole batch is read at that."""
    moments = [each.moment for each in reads if isinstance(each, PageRequest)]
    if len(versions := {each for each in moments if isinstance(each, int)}) > 1:
        raise bad_request(
            "the cursors in this batch are of different versions; send them in separate batches"
        )
    return versions.pop() if versions else asked


def _resolved(request: PageRequest, view: View) -> PageRequest:
    if request.moment is None:
        return request
    return request.at(view_at(request.moment) if isinstance(request.moment, int) else view)


def _check_reads(snapshot: Snapshot | None, operations: list[Operation]) -> None:
    for index, operation in enumerate(operations):
        try:
            if not isinstance(operation, Get | PageRequest):
                raise bad_request(
                    f"{'a snapshot' if snapshot else 'the past'} can only be read, with get and range"
                )
            if snapshot and isinstance(operation, Get):
                snapshots.check_key(snapshot, operation.key)
        except Failure as failure:
            raise entries.at_index(index, failure) from None


async def _results(
    exchange: Exchange, operations: list[Operation], stale: bool, view: View
) -> list[results.Result]:
    service, kinds = exchange.service, set(map(type, operations))
    if Get not in kinds and PageRequest not in kinds:
        return cast(
            list[results.Result], await service.node.database.batch(cast(list[Write], operations), stale)
        )
    asked: list[Write | Get | Scan] = [
        each.wanted if isinstance(each, PageRequest) else each for each in operations
    ]
    async with service.read_pages.of(exchange.token.name):
        found = await service.node.database.batch(asked, stale, exchange.reserve_bytes, view)
    for result in found:
        if type(result) is Failure:
            result.__traceback__ = None  # It holds the values that were refused, until the next collection.
    return [
        results.PageResult(cast(PageRequest, operation), result) if isinstance(result, Page) else result
        for operation, result in zip(operations, found, strict=True)
    ]
