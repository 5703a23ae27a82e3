"""The feed of commits, and a key's history."""

from __future__ import annotations

import asyncio
import zlib
from contextlib import suppress

from kvstore.keys import Span
from kvstore.operations import Committed, Moment
from kvstore.past.feeds import Commits
from kvstore_api.http import documents, limits, parameters, ranges, replies, views
from kvstore_api.http.exchange import Exchange, Interruptible
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply

DEFAULT_COMMITS = 1000
DEFAULT_CHANGES = 100
MAX_WAIT_S = 300


async def changes(exchange: Exchange) -> Reply:
    query, span = exchange.query, ranges.permitted_span(exchange)
    if "after" not in query:
        raise bad_request("after is missing; give a version, a time, or now")
    after, with_previous = views.moment_of("after", query["after"]), parameters.flag(query, "previous")
    limit = parameters.limit(query, DEFAULT_COMMITS, "ask again with after")
    wait_s, loop = parameters.seconds(query, "wait", MAX_WAIT_S), asyncio.get_running_loop()
    give_up_at = loop.time() + wait_s
    page = await _commits(exchange, span, after, limit, with_previous)
    while not page.commits and loop.time() < give_up_at:
        await _wait(exchange, span, page.through, give_up_at)
        page = await _commits(exchange, span, page.through, limit, with_previous)
    commits = [{"version": version, "changes": list(map(_document, each))} for version, each in page.commits]
    return replies.json({"commits": commits, "through": page.through})


async def history(exchange: Exchange) -> Reply:
    query, key = exchange.query, exchange.key
    limit = parameters.limit(query, DEFAULT_CHANGES, "follow cursor")
    through = _resume(key, query["cursor"]) if query.get("cursor") else 0
    await exchange.take_work(limits.WORK_PER_OPERATION * limit)
    async with exchange.service.read_pages.of(exchange.token.name):
        found = await exchange.service.node.database.history(key, through, limit)
    cursor = parameters.encode_cursor(_cursor(key, found.next)).decode() if found.next else None
    return replies.json(
        {"changes": list(map(_document, found.changes)), "cursor": cursor, "oldest": found.oldest}
    )


async def _commits(exchange: Exchange, span: Span, after: Moment, limit: int, with_previous: bool) -> Commits:
    await exchange.take_work(limits.WORK_PER_ROW * limit)
    async with exchange.service.read_pages.of(exchange.token.name), views.naming_the_oldest(exchange, span):
        return await exchange.service.node.database.commits(span, after, limit, with_previous)


async def _wait(exchange: Exchange, span: Span, after: int, give_up_at: float) -> None:
    """Meanwhile the request counts as a watch."""
    service = exchange.service
    exchange.release_work()
    service.watch_slots.take(exchange.token.name)
    try:
        async with Interruptible(exchange):
            with suppress(TimeoutError):
                async with asyncio.timeout_at(give_up_at):
                    await service.node.database.wait_for_change(span, after)
    finally:
        service.watch_slots.release(exchange.token.name)


def _document(committed: Committed) -> documents.Document:
    change, previous = committed.change, committed.previous
    kind = "touch" if change.touch else "delete" if change.value is None else "put"
    document = {"type": kind} | documents.of_change(change)
    if previous:
        document["previous"] = documents.of_item(
            previous.key, previous.value, previous.version, previous.expires_us
        )
    if committed.by:
        document["by"] = committed.by
    return document


def _cursor(key: bytes, version: int) -> bytes:
    return zlib.crc32(key + (number := version.to_bytes(8))).to_bytes(4) + number


def _resume(key: bytes, text: bytes) -> int:
    cursor = parameters.decode_cursor(text)
    version = int.from_bytes(cursor[4:12])
    if cursor != _cursor(key, version) or not 0 < version < parameters.VERSION_CEILING:
        raise bad_request("the cursor is not from this key's history")
    return version
