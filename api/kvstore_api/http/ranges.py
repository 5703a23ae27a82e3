"""Scanning, counting and deleting ranges of keys."""

from __future__ import annotations

import asyncio
import sys
import zlib
from dataclasses import dataclass

import msgspec
import orjson
from msgspec.structs import replace

from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Failure, Moment, Page, Scan, View, deadlines_digest, range_digest, version_in
from kvstore_api.http import documents, handles, limits, parameters, replies, snapshots, views
from kvstore_api.http.exchange import Exchange, Interruptible
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply, Stream
from kvstore_api.tokens import Token, TokenRole

_DEFAULT_PAGE_ITEMS = 1000
_STREAM_PAGE_ITEMS = 2000
_STREAM_PAGE_BYTES = 512 << 10
_OTHER_SCAN = "the cursor is not from this scan; send it with the options of the page before"
_NDJSON = b"Content-Type: application/x-ndjson\r\n"


def permitted_span(exchange: Exchange) -> Span:
    return _span_and_snapshot(exchange.token, exchange.query)[0]


def _span_and_snapshot(token: Token, query: dict[str, bytes]) -> tuple[Span, bytes]:
    snapshot = snapshots.named_in(query)
    span = snapshots.span_in(snapshot, query) if snapshot else parameters.span_of(query)
    token.check_span(span)
    return span, snapshot.name if snapshot else b""


@dataclass(frozen=True, slots=True)
class PageRequest:
    """The options of a scan, and the page of it that is asked for."""

    whole: Scan
    wanted: Scan
    tagged: bool
    streamed: bool
    #: To be turned into the scans' view, by `at`.
    moment: Moment | None

    @classmethod
    def of(cls, token: Token, query: dict[str, bytes]) -> PageRequest:
        streamed = parameters.choice(query, "format", b"json", b"ndjson")
        span, snapshot = _span_and_snapshot(token, query)
        limit = parameters.limit(
            query,
            sys.maxsize if streamed else _DEFAULT_PAGE_ITEMS,
            "follow cursor, or use format=ndjson",
            None if streamed else limits.MAX_PAGE_ITEMS,
        )
        whole = Scan(
            span,
            limit,
            reverse=parameters.flag(query, "reverse"),
            keys_only=parameters.flag(query, "keys_only"),
            delimiter=parameters.bound(query, "delimiter"),
            prefix_length=len(query.get("prefix", b"")),
            stale=parameters.is_stale(query),
            view=snapshot,
        )
        if (tagged := parameters.flag(query, "tag")) and (streamed or whole.delimiter):
            raise bad_request(
                "a tag is for a page that lists every key; leave delimiter and format=ndjson out"
            )
        wanted, moment = whole, views.moment_in(query)
        if query.get("cursor"):
            rest, version = _resume(whole, query["cursor"])
            fits = (
                moment is None
                if version is None
                else not snapshot and (moment == version or not isinstance(moment, int))
            )
            if not fits:
                raise bad_request(_OTHER_SCAN)
            wanted, moment = replace(whole, span=rest), version
        return cls(whole, wanted, tagged, streamed, moment)

    def at(self, view: View) -> PageRequest:
        whole, wanted = replace(self.whole, view=view), replace(self.wanted, view=view)
        return PageRequest(whole, wanted, self.tagged, self.streamed, None)

    def document(self, page: Page) -> documents.Document:
        whole = self.whole
        items = documents.of_rows(page.rows, whole.keys_only, bool(whole.delimiter))
        document = {"items": items, "cursor": None if page.rest is None else cursor_of(whole, page.rest)}
        if self.tagged:
            tag = handles.Tag(
                page.covered(self.wanted),
                range_digest(page.rows),
                len(page.rows),
                deadlines_digest(page.rows),
            )
            document["tag"] = handles.encode(tag)
        return document


async def scan(exchange: Exchange) -> Reply | Stream:
    request = PageRequest.of(exchange.token, exchange.query)
    if request.moment is None:
        return await _answer(exchange, request)
    await exchange.take_work()
    view = await views.resolve(exchange, request.whole.span, request.moment)
    exchange.release_work()
    async with views.naming_the_oldest(exchange, request.whole.span):
        return await _answer(exchange, request.at(view))


async def _answer(exchange: Exchange, request: PageRequest) -> Reply | Stream:
    if request.streamed:
        return await _stream(exchange, request.wanted)
    return replies.json(request.document(await read_page(exchange, request.wanted)))


async def count(exchange: Exchange) -> Reply:
    span, view = _span_and_snapshot(exchange.token, exchange.query)
    stale, moment = parameters.is_stale(exchange.query), views.moment_in(exchange.query)
    await exchange.take_work(limits.WORK_PER_TREE)
    if moment is not None:
        view = await views.resolve(exchange, span, moment)
    async with views.naming_the_oldest(exchange, span):
        keys, size = (0, 0) if span.empty else await exchange.service.node.database.count(span, stale, view)
    return replies.json({"count": keys, "bytes": size})


async def delete(exchange: Exchange) -> Reply:
    parameters.refuse_conditions(exchange.request)
    span = parameters.span_of(exchange.query)
    exchange.audited = audited = dict[str, object](exchange.query)
    exchange.token.check_span(span, TokenRole.WRITE)
    if not parameters.flag(exchange.query, "all") and span == EVERYTHING:
        raise bad_request("this would delete every key; give start, end or prefix, or confirm with all=true")
    await exchange.take_work(limits.WORK_PER_TREE)
    deleted = (
        0 if span.empty else await exchange.service.node.database.delete_range(span, exchange.token.name)
    )
    audited["deleted"] = deleted
    return replies.json({"deleted": deleted})


async def read_page(exchange: Exchange, wanted: Scan) -> Page:
    if wanted.span.empty:
        return Page([], None)
    await exchange.take_work(limits.WORK_PER_ROW * wanted.limit)
    async with exchange.service.read_pages.of(exchange.token.name):
        return await exchange.service.node.database.scan(wanted)


async def _stream(exchange: Exchange, wanted: Scan) -> Stream:
    stream = None
    sent = 0
    span: Span | None = wanted.span
    try:
        async with Interruptible(exchange):
            while span is not None and sent < wanted.limit:
                limit = min(wanted.limit - sent, _STREAM_PAGE_ITEMS)
                page = await read_page(
                    exchange, replace(wanted, span=span, limit=limit, max_bytes=_STREAM_PAGE_BYTES)
                )
                exchange.release_work()
                lines = _lines(page, wanted)
                exchange.reserve_bytes(len(lines))
                # The head waits for the first page, so that an early failure gets its own status.
                stream = stream or exchange.stream(_NDJSON)
                stream.write(lines)
                span, sent = page.rest, sent + len(page.rows)
                del page, lines
                await exchange.connection.drain()
                await asyncio.sleep(0)
    except Failure as failure:
        if stream is None:
            raise
        return stream.end(orjson.dumps(replies.error_object(failure)) + b"\n")
    return (stream or exchange.stream(_NDJSON)).end(b'{"done":true,"count":%d}\n' % sent)


def _lines(page: Page, wanted: Scan) -> bytes:
    items = documents.of_rows(page.rows, wanted.keys_only, bool(wanted.delimiter))
    return msgspec.json.Encoder().encode_lines(items)


# A cursor is the bound that moves as a scan goes on, behind a checksum that ties it to the scan's
# options. It needs no secret: it can only narrow the span that the request was permitted. For a scan
# of the past, the version comes before the bound, and the checksum is another.


def _checksum(whole: Scan, body: bytes, has_version: bool) -> bytes:
    options = msgspec.msgpack.encode((whole.span.start, whole.span.end, whole.reverse, whole.delimiter))
    return zlib.crc32(options + body, has_version).to_bytes(4)


def cursor_of(whole: Scan, rest: Span) -> str:
    has_version = version_in(whole.view) is not None
    body = whole.view * has_version + ((rest.end or b"") if whole.reverse else rest.start)
    return parameters.encode_cursor(_checksum(whole, body, has_version) + body).decode()


def _resume(whole: Scan, text: bytes) -> tuple[Span, int | None]:
    cursor = parameters.decode_cursor(text)
    has_version = cursor[:4] != _checksum(whole, cursor[4:], False)
    version, bound = (version_in(cursor[4:12]), cursor[12:]) if has_version else (None, cursor[4:])
    is_sound = (
        cursor[:4] == _checksum(whole, cursor[4:], has_version) and len(bound) <= parameters.MAX_BOUND_BYTES
    )
    if not is_sound or (has_version and (version is None or version >= parameters.VERSION_CEILING)):
        raise bad_request(_OTHER_SCAN)
    return whole.span & (Span(b"", bound or None) if whole.reverse else Span(bound)), version
