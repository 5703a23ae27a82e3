"""Taking, renewing and releasing snapshots, and confining a read to the keys that its snapshot has."""

from __future__ import annotations

from kvstore.keys import Span
from kvstore.transactions.snapshots import Open, Snapshot
from kvstore_api.http import documents, handles, limits, parameters, replies, views
from kvstore_api.http.exchange import Exchange
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply

DEFAULT_TTL_S = 60
MAX_TTL_S = 24 * 3600


async def take(exchange: Exchange) -> Reply:
    span, ttl_us = parameters.span_of(exchange.query), _ttl_us(exchange)
    exchange.token.check_span(span)
    database, moment = exchange.service.node.database, views.moment_in(exchange.query)
    await _refuse_body(exchange)
    await exchange.take_work(limits.WORK_PER_TREE)
    if moment is None:
        snapshot = await database.take_snapshot(span, ttl_us, exchange.token.name)
    else:
        exchange.read_at = version = await database.version_at(span, moment)
        async with views.naming_the_oldest(exchange, span):
            snapshot = await database.take_snapshot_at(span, version, ttl_us, exchange.token.name)
    return replies.json({"snapshot": handles.encode(snapshot)}, 201)


async def renew(exchange: Exchange) -> Reply:
    return await _keep_for(exchange, _ttl_us(exchange))


async def release(exchange: Exchange) -> Reply:
    return await _keep_for(exchange, 0)


async def list_(exchange: Exchange) -> Reply:
    token = exchange.token
    await exchange.take_work(limits.WORK_PER_TREE * len(token.spans()))
    found = await exchange.service.node.database.open_snapshots(token.spans())
    reached = [each for each in found if token.reaches(each.snapshot.span if each.snapshot else Span())]
    return replies.json({"snapshots": documents.of_report(list(map(_listed, reached)))})


def _listed(found: Open) -> documents.Document:
    listed = {"snapshot": None, "owner": found.token or None, "expires_at": found.until_us / 1e6}
    if not (snapshot := found.snapshot):
        return listed
    bounds = {"start": snapshot.span.start, "end": snapshot.span.end}
    return listed | bounds | {"snapshot": handles.encode(snapshot), "version": found.version}


def named_in(query: dict[str, bytes]) -> Snapshot | None:
    return handles.decode(query["snapshot"], Snapshot, "snapshot's id") if "snapshot" in query else None


def check_key(snapshot: Snapshot, key: bytes) -> None:
    if key not in snapshot.span:
        raise bad_request("the key is outside the snapshot; take one with wider bounds")


def span_in(snapshot: Snapshot, query: dict[str, bytes]) -> Span:
    """The keys within the query's bounds. Where it has none, the snapshot's count."""
    given, whole = parameters.span_of(query), snapshot.span
    has_start = query.get("start") or query.get("prefix")
    has_end = query.get("end") or query.get("prefix")
    span = Span(given.start if has_start else whole.start, given.end if has_end else whole.end)
    if not (given.empty or (whole.covers(span) and (span.end is None or span.start <= span.end))):
        raise bad_request("the bounds reach outside the snapshot; narrow them, or take one with wider bounds")
    return span


async def _keep_for(exchange: Exchange, ttl_us: int) -> Reply:
    snapshot = handles.decode(exchange.key, Snapshot, "snapshot's id")
    exchange.token.check_span(snapshot.span)
    await _refuse_body(exchange)
    await exchange.take_work(limits.WORK_PER_TREE)
    await exchange.service.node.database.renew_snapshot(snapshot, ttl_us)
    return replies.json({"snapshot": exchange.key.decode()})  # Encoded anew, an older id would differ.


def _ttl_us(exchange: Exchange) -> int:
    most = f"{MAX_TTL_S} for a snapshot; renew it to keep it longer"
    return parameters.ttl_us(exchange.query.get("ttl", DEFAULT_TTL_S), MAX_TTL_S, most)


async def _refuse_body(exchange: Exchange) -> None:
    await exchange.refuse_body("give the bounds and the ttl in the query, as in ?prefix=a/&ttl=60")
