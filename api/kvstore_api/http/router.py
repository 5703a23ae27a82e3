"""The routes, and the steps that every request goes through on its way to one."""

from __future__ import annotations

import logging
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter

from aiohttp import web

from kvstore.operations import Failure
from kvstore_api.http import (
    batch,
    detours,
    keys,
    limits,
    operator,
    pages,
    parameters,
    ranges,
    replies,
    snapshots,
    txn,
    watch,
)
from kvstore_api.http.exchange import Exchange, Service
from kvstore_api.http.origins import Origins
from kvstore_api.http.reception import Reception
from kvstore_api.http.replies import Reply
from kvstore_api.link import handshake
from kvstore_api.tokens import TokenRole
from kvstore_storage import DirectoryRefused

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class HttpRoute:
    #: Its label in metrics.
    name: str
    handler: Callable[[Exchange], Awaitable[Reply]]
    #: The least role that may use it, or None if it is open to all.
    role: TokenRole | None
    parameters: tuple[str, ...] = ()
    #: Whether HEAD works too.
    head: bool = False
    #: Whether it is answered past the node's limits, since it is how an operator sees them.
    vital: bool = False


_BOUNDS = ("start", "end", "prefix")
_VIEW = ("consistency", "snapshot")
_SCAN = (*_BOUNDS, "limit", "cursor", "reverse", "keys_only", "delimiter", "format", "tag", *_VIEW)
_KEY_PATHS = ("/v1/kv/", "/v1/locate/")

#: A path that ends in a slash, other than the root, goes on with a key, an id or a file name.
ROUTES: dict[str, dict[str, HttpRoute]] = {
    "/v1/kv/": {
        "GET": HttpRoute("get", keys.get, TokenRole.READ, _VIEW, head=True),
        "PUT": HttpRoute("put", keys.put, TokenRole.WRITE, ("ttl", "keep_ttl")),
        "DELETE": HttpRoute("delete", keys.delete, TokenRole.WRITE),
    },
    "/v1/range": {
        "GET": HttpRoute("range", ranges.scan, TokenRole.READ, _SCAN),
        "DELETE": HttpRoute("delete_range", ranges.delete, TokenRole.WRITE, (*_BOUNDS, "all")),
    },
    "/v1/count": {"GET": HttpRoute("count", ranges.count, TokenRole.READ, (*_BOUNDS, *_VIEW))},
    "/v1/batch": {"POST": HttpRoute("batch", batch.run, TokenRole.READ, _VIEW)},
    "/v1/txn": {"POST": HttpRoute("txn", txn.run, TokenRole.READ)},
    "/v1/snapshots": {"POST": HttpRoute("snapshot", snapshots.take, TokenRole.READ, (*_BOUNDS, "ttl"))},
    "/v1/snapshots/": {
        "PUT": HttpRoute("renew_snapshot", snapshots.renew, TokenRole.READ, ("ttl",)),
        "DELETE": HttpRoute("release_snapshot", snapshots.release, TokenRole.READ),
    },
    "/v1/watch": {"GET": HttpRoute("watch", watch.watch, TokenRole.READ, (*_BOUNDS, "initial", "cursor"))},
    "/v1/locate/": {"GET": HttpRoute("locate", operator.locate, TokenRole.READ)},
    "/v1/status": {"GET": HttpRoute("status", operator.status, TokenRole.READ, vital=True)},
    "/v1/cluster": {"GET": HttpRoute("cluster", operator.cluster, TokenRole.READ, ("activity",))},
    "/v1/token": {"GET": HttpRoute("token", operator.token, TokenRole.READ)},
    "/v1/init": {"POST": HttpRoute("init", operator.init, TokenRole.ADMIN)},
    "/v1/decommission": {"POST": HttpRoute("decommission", operator.decommission, TokenRole.ADMIN)},
    "/v1/verify": {"POST": HttpRoute("verify", operator.verify, TokenRole.ADMIN)},
    "/metrics": {"GET": HttpRoute("metrics", operator.metrics, TokenRole.READ, vital=True)},
    "/healthz": {"GET": HttpRoute("health", operator.health, None, head=True)},
    "/readyz": {"GET": HttpRoute("health", operator.readiness, None, head=True)},
    "/openapi.json": {"GET": HttpRoute("page", pages.description, None, head=True)},
    "/": {"GET": HttpRoute("page", pages.index, None, head=True)},
    "/static/": {"GET": HttpRoute("page", pages.static, None, head=True)},
}
_METHODS = {
    path: methods | ({"HEAD": methods["GET"]} if any(route.head for route in methods.values()) else {})
    for path, methods in ROUTES.items()
}
_ABSOLUTE_FORM = re.compile("^https?://[^/]*", re.IGNORECASE)


def _split(path: str) -> tuple[str, str]:
    """A path's entry in the routes, if it has one, and what follows that."""
    if path in _METHODS:
        return path, ""
    path = _ABSOLUTE_FORM.sub("", path)
    for start in (*_KEY_PATHS, "/v1/snapshots/", "/static/"):
        if path.startswith(start):
            return start, path[len(start) :]
    return path, ""


class Router:
    """Admits each request, runs its handler and sends the answer."""

    def __init__(self, service: Service, origins: Origins, reception: Reception) -> None:
        self._service = service
        self._origins = origins
        self._reception = reception

    async def handle(self, request: web.BaseRequest) -> Reply:
        began = perf_counter()
        service = self._service
        exchange = Exchange(service, request)
        path, _, query = request.raw_path.partition("?")
        path, rest = ("/v1/kv/", path[7:]) if path.startswith("/v1/kv/") else _split(path)
        route = _METHODS[path].get(request.method) if path in _METHODS else None
        if path == handshake.PATH:
            return await self._reception.accept(request, exchange.connection)
        service.requests += 1
        try:
            try:
                self._check_arrival(request, route)
                if route is None:
                    reply = _no_route(path, request.method)
                else:
                    self._admit(exchange, route, path, rest, query)
                    reply = await route.handler(exchange)
                    if len(reply.body) > limits.SMALL_BYTES:
                        exchange.hold_bytes(len(reply.body), request.method == "GET" and not route.vital)
            except Failure as failure:
                reply = replies.error(failure)
            except ConnectionError as error:
                error.__traceback__ = None  # aiohttp keeps the error, and so would keep the handler's data.
                return replies.hang_up()
            except DirectoryRefused as error:  # The file's structure is broken.
                service.node.host.fail(error)
                return replies.hang_up()
            except Exception:
                log.exception("a request to %s failed", path)
                if exchange.streaming:
                    return replies.hang_up()
                reply = replies.error(replies.INTERNAL)
            finally:
                service.work.give_back(exchange.held_work)
            connection = exchange.connection
            if not reply.sent:
                if not request.content.at_eof():
                    reply.keep_alive = exchange.drop_body()
                if service.leaving or connection.surplus:
                    reply.keep_alive = False
                reply.headers += connection.cluster_header() + exchange.hints()
                reply.send(request)
            service.metrics.record(route.name if route else "other", reply.status, perf_counter() - began)
            if reply.unsent or connection.writing_paused:
                with suppress(ConnectionError):
                    await reply.drain(request)
            return reply
        finally:
            service.requests -= 1
            if exchange.held_bytes:
                exchange.hold_bytes(0)

    def _check_arrival(self, request: web.BaseRequest, route: HttpRoute | None) -> None:
        """Raise unless the request is the one that was sent, and has come where it was meant to."""
        headers = request.headers
        if "Transfer-Encoding" in headers:
            parameters.check_transfer_encoding(request)
        if sent := headers.get("Kvstore-Target"):
            target = request.raw_path
            detours.check_target(sent, target if target[0] == "/" else _ABSOLUTE_FORM.sub("", target))
        if meant := headers.get("Kvstore-Cluster"):
            detours.check_cluster(meant, ours := self._service.cluster_id())
            # While the request waited for its body or its turn, the node could enter some other cluster.
            if not ours and route and route.role and not route.vital:
                raise Failure("unavailable", "this node is not in a cluster yet; use another")

    def _admit(self, exchange: Exchange, route: HttpRoute, path: str, rest: str, query: str) -> None:
        """Fill in the exchange's token, key and query, or raise why the request gets no further."""
        if route.role is None:
            exchange.key = parameters.unescape(rest)
            exchange.query = parameters.parse_query(query, ())
            return
        service = self._service
        self._origins.check(exchange)
        if service.credentials.tokens:
            exchange.token = exchange.identify()
            exchange.token.check_role(route.role)
        exchange.admitted = True
        exchange.query = parameters.parse_query(query, route.parameters) if query else {}
        if path in _KEY_PATHS:
            exchange.key = parameters.checked_key(parameters.unescape(rest))
            exchange.token.check_key(exchange.key)
        else:
            exchange.key = parameters.unescape(rest)
        if service.closed:
            raise Failure("unavailable", service.closed)
        if exchange.connection.surplus and not route.vital:
            most = service.config.max_connections
            message = f"this node has its {most} connections; use another, or raise --max-connections"
            raise Failure("overloaded", message)


def _no_route(path: str, method: str) -> Reply:
    if path not in _METHODS:
        message = "there is no such route; keys are under /v1/kv/, and /openapi.json lists the rest"
        return replies.error(Failure("not_found", message))
    allowed = ", ".join(_METHODS[path])
    reply = replies.error(Failure("method_not_allowed", f"{path} does not take {method}; use {allowed}"))
    reply.headers += f"Allow: {allowed}\r\n".encode()
    return reply
