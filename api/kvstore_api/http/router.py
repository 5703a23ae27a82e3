"""The routes, and the steps that every request goes through on its way to one."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kvstore.operations import Failure
from kvstore_api.http import (
    batch,
    feeds,
    keys,
    limits,
    locks,
    misrouting,
    operator,
    pages,
    parameters,
    ranges,
    replies,
    settings,
    snapshots,
    token_routes,
    txn,
    usage,
    watch,
)
from kvstore_api.http.exchange import Answer, Exchange, Service
from kvstore_api.http.origins import Origins
from kvstore_api.http.records import SLOW_S, Records
from kvstore_api.http.replies import Reply, Stream
from kvstore_api.http.request import Request
from kvstore_api.tokens import Token, TokenRole
from kvstore_storage import DirectoryRefused

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class HttpRoute:
    #: Its label in metrics.
    name: str
    handler: Callable[[Exchange], Answer]
    #: The least role that may use it, or None if it is open to all. Admin is needed for every key.
    role: TokenRole | None
    parameters: tuple[str, ...] = ()
    #: Whether HEAD works too.
    head: bool = False
    #: Whether it is answered past the node's limits, since it is how an operator sees them.
    bypasses_limits: bool = False
    #: Whether it takes and gives the header `Kvstore-After`.
    writes: bool = False


_BOUNDS = ("start", "end", "prefix")
_VIEW = ("consistency", "snapshot", "at")
_SCAN = (*_BOUNDS, "limit", "cursor", "reverse", "keys_only", "delimiter", "format", "tag", *_VIEW)
_KEY_PATHS = ("/v1/kv/", "/v1/locate/", "/v1/history/")

#: A path that ends in a slash, other than the root, goes on with a key, an id or a file name.
ROUTES: dict[str, dict[str, HttpRoute]] = {
    "/v1/kv/": {
        "GET": HttpRoute("get", keys.get, TokenRole.READ, _VIEW, head=True),
        "PUT": HttpRoute("put", keys.put, TokenRole.WRITE, ("ttl", "keep_ttl"), writes=True),
        "DELETE": HttpRoute("delete", keys.delete, TokenRole.WRITE, writes=True),
    },
    "/v1/range": {
        "GET": HttpRoute("range", ranges.scan, TokenRole.READ, _SCAN),
        "DELETE": HttpRoute("delete_range", ranges.delete, TokenRole.WRITE, (*_BOUNDS, "all"), writes=True),
    },
    "/v1/count": {"GET": HttpRoute("count", ranges.count, TokenRole.READ, (*_BOUNDS, *_VIEW))},
    "/v1/batch": {"POST": HttpRoute("batch", batch.run, TokenRole.READ, _VIEW, writes=True)},
    "/v1/txn": {"POST": HttpRoute("txn", txn.run, TokenRole.READ, writes=True)},
    "/v1/snapshots": {
        "GET": HttpRoute("snapshots", snapshots.list_, TokenRole.READ),
        "POST": HttpRoute("snapshot", snapshots.take, TokenRole.READ, (*_BOUNDS, "ttl", "at")),
    },
    "/v1/snapshots/": {
        "PUT": HttpRoute("renew_snapshot", snapshots.renew, TokenRole.READ, ("ttl",)),
        "DELETE": HttpRoute("release_snapshot", snapshots.release, TokenRole.READ),
    },
    "/v1/watch": {"GET": HttpRoute("watch", watch.watch, TokenRole.READ, (*_BOUNDS, "initial", "cursor"))},
    "/v1/changes": {
        "GET": HttpRoute(
            "changes", feeds.changes, TokenRole.READ, (*_BOUNDS, "after", "limit", "wait", "previous")
        )
    },
    "/v1/history/": {"GET": HttpRoute("history", feeds.history, TokenRole.READ, ("limit", "cursor"))},
    "/v1/usage": {
        "GET": HttpRoute("usage", usage.usage, TokenRole.READ, (*_BOUNDS, "delimiter", "limit", "cursor"))
    },
    "/v1/locks/": {
        "POST": HttpRoute("lock", locks.acquire, TokenRole.WRITE, ("ttl", "wait"), writes=True),
        "PUT": HttpRoute("renew_lock", locks.renew, TokenRole.WRITE, ("holder", "ttl")),
        "DELETE": HttpRoute("release_lock", locks.release, TokenRole.WRITE, ("holder",), writes=True),
    },
    "/v1/tokens": {
        "GET": HttpRoute("list_tokens", token_routes.list_, TokenRole.ADMIN),
        "POST": HttpRoute("create_token", token_routes.create, TokenRole.ADMIN),
    },
    "/v1/tokens/": {"DELETE": HttpRoute("revoke_token", token_routes.revoke, TokenRole.ADMIN)},
    "/v1/settings": {
        "GET": HttpRoute("settings", settings.read, TokenRole.READ),
        "PATCH": HttpRoute("change_settings", settings.change, TokenRole.ADMIN),
    },
    "/v1/locate/": {"GET": HttpRoute("locate", operator.locate, TokenRole.READ)},
    "/v1/status": {"GET": HttpRoute("status", operator.status, TokenRole.READ, bypasses_limits=True)},
    "/v1/cluster": {"GET": HttpRoute("cluster", operator.cluster, TokenRole.READ, ("activity",))},
    "/v1/token": {"GET": HttpRoute("token", token_routes.own, TokenRole.READ)},
    "/v1/init": {"POST": HttpRoute("init", operator.init, TokenRole.ADMIN)},
    "/v1/decommission": {"POST": HttpRoute("decommission", operator.decommission, TokenRole.ADMIN)},
    "/v1/verify": {"POST": HttpRoute("verify", operator.verify, TokenRole.ADMIN)},
    "/metrics": {"GET": HttpRoute("metrics", operator.metrics, TokenRole.READ, bypasses_limits=True)},
    "/healthz": {"GET": HttpRoute("health", operator.health, None, head=True)},
    "/readyz": {"GET": HttpRoute("health", operator.readiness, None, ("caught_up",), head=True)},
    "/openapi.json": {"GET": HttpRoute("page", pages.description, None, head=True)},
    "/": {"GET": HttpRoute("page", pages.index, None, head=True)},
    "/static/": {"GET": HttpRoute("page", pages.static, None, head=True)},
}
_METHODS = {
    path: methods | ({"HEAD": methods["GET"]} if any(route.head for route in methods.values()) else {})
    for path, methods in ROUTES.items()
}
_RATE_PAUSE_S = 0.1
_ADMIN = TokenRole.ADMIN
_ON_ARRIVAL = frozenset(["Transfer-Encoding", "Kvstore-Target", "Kvstore-Cluster"])
_ABSOLUTE_FORM = re.compile("^https?://[^/]*", re.IGNORECASE)


def split_path(path: str) -> tuple[str, str]:
    """A path's entry in the routes, if it has one, and what follows that."""
    if path.startswith("/v1/kv/"):  # The commonest route comes first.
        return "/v1/kv/", path.removeprefix("/v1/kv/")
    if path in _METHODS:
        return path, ""
    path = _ABSOLUTE_FORM.sub("", path)
    for start in (*_KEY_PATHS, "/v1/snapshots/", "/v1/locks/", "/v1/tokens/", "/static/"):
        if path.startswith(start):
            return start, path[len(start) :]
    return path, ""


def _log_bug(path: str, error: Exception) -> None:
    log.error("a request to %s failed", path, exc_info=error)


@dataclass(eq=False)
class Router:
    """Admits each request, runs its handler and sends the answer."""

    _service: Service
    _origins: Origins
    #: It is told of a handler's unexpected exception. The client gets a 500.
    _on_bug: Callable[[str, Exception], None] = _log_bug

    def __post_init__(self) -> None:
        self._records = Records(self._service.node.host)

    def handle(self, request: Request) -> None:
        """It ends with a call of the connection's `end_request`, now or later."""
        self._service.requests += 1
        exchange = Exchange(self._service, request, self._run)
        self._run(exchange, self._begin, request)

    def _begin(self, exchange: Exchange, request: Request) -> Answer:
        path, _, query = request.target.partition("?")
        path, rest = split_path(path)
        route = _METHODS[path].get(request.method) if path in _METHODS else None
        if route:
            exchange.route_name, exchange.bypasses_limits = route.name, route.bypasses_limits
        if not _ON_ARRIVAL.isdisjoint(request.headers):
            self._check_arrival(request, route)
        if route is None:
            return _no_route(path, request.method)
        self._admit(exchange, route, path, rest, query)
        if (rate := exchange.token.rate) and not exchange.account.may_ask(rate, exchange.began):
            return _refuse_late(exchange.token)
        if route.writes:
            exchange.writes = True
            version = parameters.after(request) if "Kvstore-After" in request.headers else 0
            if version and version > self._service.node.database.latest_version:
                return self._begin_after(exchange, route, version)
        return route.handler(exchange)

    async def _begin_after(self, exchange: Exchange, route: HttpRoute, version: int) -> Answer:
        await self._service.node.database.write_after(version)
        return route.handler(exchange)

    def _run(self, exchange: Exchange, step: Callable[[Exchange, Any], Answer], argument: object) -> None:
        """Take one step of a handler, unless `argument` is the `Failure` that ends it."""
        try:
            answer = replies.error(argument) if isinstance(argument, Failure) else step(exchange, argument)
        except Exception as error:
            self._send(exchange, self._reply_to(exchange, error))
            return
        if isinstance(answer, (Reply, Stream)):
            self._send(exchange, answer)
        elif answer is not None:
            self._service.node.host.spawn(self._await(exchange, answer))

    async def _await(self, exchange: Exchange, steps: Coroutine[Any, Any, Answer]) -> None:
        try:
            answer = await steps
            while not (answer is None or isinstance(answer, (Reply, Stream))):
                answer = await answer
        except Exception as error:
            self._send(exchange, self._reply_to(exchange, error))
            return
        if answer is not None:
            self._send(exchange, answer)

    def _reply_to(self, exchange: Exchange, error: Exception) -> Reply | None:
        """None if the connection must close without one."""
        if isinstance(error, Failure):
            return replies.error(error)
        if isinstance(error, DirectoryRefused):  # The file's structure is broken.
            self._service.node.host.fail(error)
        elif not isinstance(error, ConnectionError):
            self._on_bug(split_path(exchange.request.target.partition("?")[0])[0], error)
            return None if exchange.streaming else replies.error(replies.INTERNAL)
        return None

    def _send(self, exchange: Exchange, reply: Reply | Stream | None) -> None:
        service, request, connection = self._service, exchange.request, exchange.connection
        service.work.release(exchange.reserved_work, account := exchange.account)
        account.requests += 1
        if exchange.audited is not None or (reply and 400 < reply.status < 404):
            self._records.audit(exchange, reply.status if reply else None)
        if reply is None:
            request.keep_alive = False
            self._end(exchange)
            return
        if isinstance(reply, Reply):
            if len(reply.body) > limits.SMALL_BYTES:
                try:
                    exchange.reserve_bytes(
                        len(reply.body), request.method == "GET" and not exchange.bypasses_limits
                    )
                except Failure as failure:
                    reply = replies.error(failure)
            body_ended = isinstance(request.body, bytes) or request.body.discard()
            if not body_ended or service.leaving or connection.surplus:
                request.keep_alive = False
            reply.headers += exchange.common_headers(reply.status)
            connection.write(reply.encode(request.method, request.keep_alive, request.http11))
            account.sent_bytes += len(reply.body)
        service.metrics.record(exchange.route_name, reply.status, took_s := service.timer() - exchange.began)
        if took_s > SLOW_S:
            self._records.slow(exchange, reply.status, took_s)
        if connection.needs_drain:
            service.node.host.spawn(self._end_once_read(exchange))
        else:
            self._end(exchange)

    async def _end_once_read(self, exchange: Exchange) -> None:
        with suppress(ConnectionError):
            await exchange.connection.drain()
        self._end(exchange)

    def _end(self, exchange: Exchange) -> None:
        self._service.requests -= 1
        if exchange.reserved_bytes:
            exchange.reserve_bytes(0)
        exchange.connection.end_request(exchange.request.keep_alive)

    def _check_arrival(self, request: Request, route: HttpRoute | None) -> None:
        """Raise unless the request is the one that was sent, and has come where it was meant to."""
        headers = request.headers
        if "Transfer-Encoding" in headers:
            parameters.check_transfer_encoding(request)
        if sent := headers.get("Kvstore-Target"):
            target = request.target
            misrouting.check_target(sent, target if target[0] == "/" else _ABSOLUTE_FORM.sub("", target))
        if meant := headers.get("Kvstore-Cluster"):
            misrouting.check_cluster(meant, ours := self._service.cluster_id())
            # While the request waited for its body or for capacity, the node could enter some other cluster.
            if not ours and route and route.role and not route.bypasses_limits:
                raise Failure("unavailable", "this node is not in a cluster yet; use another")

    def _admit(self, exchange: Exchange, route: HttpRoute, path: str, rest: str, query: str) -> None:
        """Fill in the exchange's token, key and query, or raise why the request gets no further."""
        if route.role is None:
            exchange.key = parameters.unescape(rest)
            exchange.query = parameters.parse_query(query, route.parameters)
            return
        service = self._service
        self._origins.check(exchange)
        if service.credentials.tokens:
            exchange.token = token = exchange.identify()
            exchange.account = service.accounts[token.name]
            token.check_role(route.role)
        if route.role is _ADMIN:
            exchange.audited = {}
            exchange.token.check_unconfined(_ADMIN)
        exchange.admitted = True
        exchange.query = parameters.parse_query(query, route.parameters) if query else {}
        if path in _KEY_PATHS:
            exchange.key = parameters.checked_key(parameters.unescape(rest))
            exchange.token.check_key(exchange.key, route.role)
        else:
            exchange.key = parameters.unescape(rest)
        if service.closed:
            raise Failure("unavailable", service.closed)
        if exchange.connection.surplus and not route.bypasses_limits:
            most = service.config.max_connections
            message = f"this node has its {most} connections; use another, or raise --max-connections"
            raise Failure("overloaded", message)


async def _refuse_late(token: Token) -> Reply:
    """A client that asked again at once would take as much of the processor as before."""
    await asyncio.sleep(_RATE_PAUSE_S)
    message = f"token {token.name!r} may make {token.rate:g} operations a second on each node; slow down"
    raise Failure("overloaded", message)


def _no_route(path: str, method: str) -> Reply:
    if path not in _METHODS:
        message = "there is no such route; keys are under /v1/kv/, and /openapi.json lists the rest"
        return replies.error(Failure("not_found", message))
    allowed = ", ".join(_METHODS[path])
    reply = replies.error(Failure("method_not_allowed", f"{path} does not take {method}; use {allowed}"))
    reply.headers += f"Allow: {allowed}\r\n".encode()
    return reply
