"""`GET /v1/usage`: the keys and bytes under each prefix of one level. The tally counts them."""

from __future__ import annotations

from itertools import groupby

from kvstore.keys import Span
from kvstore_api.http import documents, limits, parameters, ranges, replies
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.ranges import PageRequest
from kvstore_api.http.replies import Reply

DEFAULT_PREFIXES = 100
MAX_PREFIXES = 1000
#: An answer ends after this long, or so many keys that lie under no deeper prefix.
_LONGEST_S = 2.0
_MOST_ROWS = b"10000"


async def usage(exchange: Exchange) -> Reply:
    query, service = exchange.query, exchange.service
    limit = parameters.limit(query, DEFAULT_PREFIXES, "follow cursor", MAX_PREFIXES)
    listing = {"delimiter": query.get("delimiter") or b"/", "keys_only": b"true", "limit": _MOST_ROWS}
    request = PageRequest.of(exchange.token, query | listing)
    if request.moment is not None:
        raise parameters.bad_request("the cursor is not from this route; send the one of the page before")
    page, span = await ranges.read_page(exchange, request.wanted), request.wanted.span
    groups: list[tuple[bytes | None, Span]] = []
    for is_key, rows in groupby(page.rows, lambda row: bool(row[1])):
        names = [name for name, _ in rows]
        if is_key:
            groups.append((None, Span(names[0], names[-1] + b"\0")))
        else:
            groups += [(name, span & Span.of_prefix(name)) for name in names]
    found: dict[bytes | None, tuple[int, int]] = {}
    rest, stop_at = page.rest, service.node.host.loop.time() + _LONGEST_S
    for name, part in groups:
        if (len(found) >= limit and name not in found) or (found and service.node.host.loop.time() > stop_at):
            rest = Span(part.start, span.end)
            break
        exchange.release_work()
        await exchange.take_work(limits.WORK_PER_TREE)
        (count, size), before = await service.node.database.count(part), found.get(name, (0, 0))
        found[name] = before[0] + count, before[1] + size
    prefixes = [
        {"prefix": name or query.get("prefix", b""), "count": count, "bytes": size}
        | ({} if name else {"direct": True})
        for name, (count, size) in sorted(found.items(), key=lambda each: each[0] or b"")
    ]
    cursor = None if rest is None else ranges.cursor_of(request.whole, rest)
    return replies.json({"prefixes": documents.of_report(prefixes), "cursor": cursor})
