"""Watches, as server-sent events.

Changes are pulled from the node only as fast as the client reads them, so a slow reader holds one
batch and nothing more. The last event of each batch carries the id to resume from.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

import orjson

from kvstore.contents.past import weight_of
from kvstore.operations import Change, Failure
from kvstore.watches.sharing import Events
from kvstore.watches.watch import Batch, has_items_left, is_syncing
from kvstore_api.http import documents, limits, parameters, ranges, replies
from kvstore_api.http.exchange import Exchange, Interruptible
from kvstore_api.http.replies import Stream

#: How long a reader may take over one batch.
SLOW_READER_S = 10.0
_FEW_EVENTS = 16
_HEADERS = b"Content-Type: text/event-stream\r\nCache-Control: no-store\r\nX-Accel-Buffering: no\r\n"


async def watch(exchange: Exchange) -> Stream:
    service = exchange.service
    span = ranges.permitted_span(exchange)
    cursor = _cursor(exchange)
    initial = parameters.flag(exchange.query, "initial") and cursor is None
    stream = None
    service.watch_slots.take(exchange.token.name)
    try:
        async with (
            Interruptible(exchange),
            aclosing(service.node.database.watch(span, cursor, initial)) as feed,
        ):
            _, cursor = await anext(feed)
            syncing = is_syncing(cursor)
            stream = exchange.stream(_HEADERS + (b"Kvstore-Syncing: true\r\n" if syncing else b""))
            stream.write(b"event: ready\ndata: {}\n" + _id(cursor))
            while has_items_left(cursor):
                async with service.watch_pages.of(exchange.token.name):
                    cursor = await _write_next(exchange, stream, feed, syncing)
                await _drain(exchange)
            while True:
                cursor = await _write_next(exchange, stream, feed, syncing)
                syncing = syncing and is_syncing(cursor)
                await _drain(exchange)
    except Failure as failure:
        if stream is None:
            raise
        return stream.end(b"event: error\ndata: %b\n\n" % orjson.dumps(replies.error_object(failure)))
    finally:
        service.watch_slots.release(exchange.token.name)


def _cursor(exchange: Exchange) -> bytes | None:
    # A browser reconnects to the same URL, so its header is newer than the URL's cursor.
    last_id = parameters.header(exchange.request, "Last-Event-ID")
    text = last_id.encode(errors="replace") if last_id else exchange.query.get("cursor")
    return parameters.decode_cursor(text) if text else None


def _event(change: Change) -> bytes:
    kind = b"delete" if change.value is None else b"put"
    return b"event: %b\ndata: %b\n" % (kind, orjson.dumps(documents.of_change(change)))


def _events(changes: list[Change]) -> bytes:
    if not isinstance(changes, Events):
        return b"\n".join(map(_event, changes))
    if changes.encoded is None:
        changes.encoded = b"\n".join(map(_event, changes))
    return changes.encoded


def _id(cursor: bytes) -> bytes:
    return b"id: %b\n\n" % parameters.encode_cursor(cursor)


async def _write_next(exchange: Exchange, stream: Stream, feed: AsyncIterator[Batch], syncing: bool) -> bytes:
    """Write the next batch, and return its cursor."""
    changes, cursor = await anext(feed)
    synced = b"event: synced\ndata: {}\n" if syncing and not is_syncing(cursor) else b""
    # Only a batch that others have too may wait. One of its own would take memory that nothing counts.
    is_shared = isinstance(changes, Events) and changes.encoded is not None
    if is_shared and (len(changes) > _FEW_EVENTS or sum(map(weight_of, changes)) > limits.SMALL_BYTES):
        await _wait_for_room(exchange)
    events = (b"\n".join(filter(None, [_events(changes), synced])) or b": keep-alive\n") + _id(cursor)
    exchange.reserve_bytes(len(events))
    stream.write(events)
    return cursor


async def _wait_for_room(exchange: Exchange) -> None:
    """A crowd is written to by a few in each turn of the loop, and no faster than its clients read."""
    service, loop = exchange.service, asyncio.get_running_loop()
    async with service.watch_turns:
        give_up_at = loop.time() + SLOW_READER_S
        await asyncio.sleep(0)
        while (
            service.queued_bytes > limits.WATCH_MEMORY_BYTES * service.memory_share
            and loop.time() < give_up_at
        ):
            await asyncio.sleep(0.005)


async def _drain(exchange: Exchange) -> None:
    if exchange.connection.needs_drain:
        try:
            async with asyncio.timeout(SLOW_READER_S):
                await exchange.connection.drain()
        except TimeoutError:
            raise Failure("overloaded", "this watch is read too slowly; resume it from the last id") from None
    if exchange.reserved_bytes:  # It may be catching up, and then the node never makes it wait.
        exchange.reserve_bytes(0)
        await asyncio.sleep(0)
