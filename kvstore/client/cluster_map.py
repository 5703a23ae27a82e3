"""Which nodes there are, which of them hold each slice, and which have failed lately.

A client learns all that from the answers to its own requests, and never asks for a view of the whole cluster.

All of it but the cluster's id is only a hint, since every node answers every request. Threads share a map
without a lock: each field is replaced whole, and a lost update costs one more hop.
"""

import logging
import math
from base64 import b64encode
from collections.abc import Iterable, Sequence
from contextlib import suppress
from urllib.parse import quote, urlsplit

import orjson

from kvstore.client.errors import BadRequest
from kvstore.client.routes import Routes, read_nodes, read_route
from kvstore.client.sources import REAL, Sources
from kvstore.client.steps import Plan, Reply, Send

DEFAULT_ENDPOINT = "http://127.0.0.1:7400"
#: How soon to ask again for a route that names a node which cannot be used, and to try that node's address.
_ASK_AGAIN_S = 1.0
_CHECK_AGAIN_S = 10.0
#: How long a key is spread over all nodes after one has called it hot.
_HOT_S = 5.0
_MAX_HOT_KEYS = 64
_MAX_NODES = 4096
#: How long a node that failed is passed over.
AVOID_FAILED_S = 10.0

log = logging.getLogger("kvstore.client")


def parse_endpoints(endpoints: str | Sequence[str], scheme: str) -> list[str]:
    """The nodes' URLs. One that is written without a scheme gets `scheme`."""
    given = endpoints.split(",") if isinstance(endpoints, str) else endpoints
    texts = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError(f"endpoints must be a URL or a list of URLs, such as {DEFAULT_ENDPOINT}")
    nodes = [_parse_endpoint(text.strip(), scheme) for text in texts if text.strip()]
    if not nodes:
        raise BadRequest(f"no endpoint is given: name a node, such as {DEFAULT_ENDPOINT}")
    return list(dict.fromkeys(nodes))


def _parse_endpoint(text: str, scheme: str) -> str:
    if "@" in text:
        raise BadRequest("an endpoint cannot hold a user or a password: pass a token instead")
    try:
        url = urlsplit(text if "://" in text else f"{scheme}://{text}")
        path = quote(url.path.rstrip("/"), safe="/%:@!$&'()*+;=")
        plain = url.hostname and url.port != 0 and not (path == "/v1" or url.query or url.fragment)
        if plain and url.scheme in ("http", "https") and text.isprintable() and " " not in text:
            return f"{url.scheme}://{url.netloc}{path}"
    except ValueError:
        pass
    raise BadRequest(
        f"{text!r} is not an endpoint: write it as http://HOST:PORT or https://HOST:PORT, without /v1"
    )


def _route_wanted(role: str, key: bytes | None) -> str:
    return f"{role} {b64encode(key).decode()}" if key else role


def cluster_of(reply: Reply) -> str:
    return reply.headers.get("kvstore-cluster", "")


class ClusterMap:
    """Chooses the node for each attempt, and learns from its answer."""

    def __init__(self, seeds: list[str], discover: bool, sources: Sources = REAL) -> None:
        self._sources = sources
        #: The URLs that the user gave, in order of preference.
        self.seeds = seeds
        #: The URL of each node, by id, that has been reached there.
        self._learnt: dict[str, str] = {}
        self._routes = Routes([], [])
        self._failed_at: dict[str, float] = {}
        #: Learnt URLs that have failed. They get no request by a route until they have answered a check.
        self._suspected: frozenset[str] = frozenset()
        self._checked_at: dict[str, float] = {}
        #: For each hot key: until when, and the id of its leader.
        self._hot: dict[bytes, tuple[float, str]] = {}
        self._discover = discover
        self._asked_at = -math.inf
        #: The cluster that the client keeps to. Empty until a node has named one.
        self.cluster_id = ""
        #: What each node has shown since that cluster last answered: another's id, or none.
        self._shown: dict[str, str] = {}

    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*self.seeds, *self._learnt.values()]))

    def holders(self, key: bytes, leader: bool) -> tuple[str, ...]:
        """The ids of the nodes that serve `key` themselves: its replicas, or only its leader."""
        route = self._routes.find(key)
        return route.nodes[: 1 if leader else None] if route else ()

    def choose(self, key: bytes | None, leader: bool) -> tuple[str, str]:
        """The node for an attempt, and the `Kvstore-Route` to send it, if any."""
        if not self._discover:
            return self._any_node(), ""
        holders = () if key is None else self.holders(key, leader)
        urls, role = self._usable(holders), "leader" if leader else "replica"
        if key and not leader and (hot := self._hot.get(key)) and hot[0] > self._sources.now():
            # Among many, the leader is left out, since it answers all the others.
            candidates = self._usable([node_id for node_id in self._learnt if node_id != hot[1]])
            if len(candidates) > len(urls):
                node = self._one_of(candidates)
                return node, _route_wanted(role, key) if node in urls else ""
        elif not holders:
            role = "" if key is None and self._learnt else "any"
        elif len(urls) < len(holders) and self._sources.now() > self._asked_at + _ASK_AGAIN_S:
            self._asked_at, role = self._sources.now(), "any"
        node = self._one_of(urls) if urls else self._any_node()
        return node, _route_wanted(role, key) if role else ""

    def learn(self, node: str, reply: Reply, key: bytes | None) -> dict[str, str]:
        """Take an answer's hints. Returns URLs by id, for which the caller must start `check`."""
        now, named = self._sources.now(), dict[str, str]()
        if text := reply.headers.get("kvstore-route"):
            with suppress(ValueError):
                route, named = read_route(text)
                self._routes = self._routes.adding(route)
        elif (text := reply.headers.get("kvstore-hot")) and key is not None:
            named = read_nodes(text)
            kept = self._hot if len(self._hot) < _MAX_HOT_KEYS else {}
            self._hot = kept | {key: (now + _HOT_S, next(iter(named), ""))}
        due = {}
        for node_id, address in named.items():
            url = f"{node.partition(':')[0]}://{address}"
            is_known = self._learnt.get(node_id) == url and url not in self._suspected
            if not is_known and self._checked_at.get(url, -math.inf) < now - _CHECK_AGAIN_S:
                recent = {each: at for each, at in self._checked_at.items() if at >= now - _CHECK_AGAIN_S}
                self._checked_at, due[node_id] = recent | {url: now}, url
        return due

    def check(self, node_id: str, url: str) -> Plan[None]:
        """Through a tunnel or a NAT, a node's own address may lead nowhere, or to a stranger. Never
        raises."""
        try:
            if urlsplit(_parse_endpoint(url, "")).path:
                return
            reply: Reply = yield Send(url, "GET", "/healthz", {}, None, 2.0)
            if reply.status == 200 and orjson.loads(reply.body).get("id") == node_id:
                others = [each for each in self._learnt.items() if each[1] != url][-_MAX_NODES:]
                self._learnt = dict(others) | {node_id: url}
                self._suspected = self._suspected.intersection(self._learnt.values()) - {url}
                self.answered(url)
        except Exception:
            log.debug("could not reach node %s at %s", node_id, url, exc_info=True)

    def _usable(self, node_ids: Sequence[str]) -> list[str]:
        return [url for url in map(self._learnt.get, node_ids) if url and url not in self._suspected]

    def _one_of(self, urls: list[str]) -> str:
        return urls[int(self._sources.fraction() * len(urls))] if len(urls) > 1 else urls[0]

    def _any_node(self) -> str:
        """The first seed or any other node, else the one that failed longest ago."""
        since = self._sources.now() - AVOID_FAILED_S
        failed_at = self._failed_at
        for node in self.seeds:
            if failed_at.get(node, since) <= since:
                return node
        nodes = self.nodes()
        healthy = [node for node in nodes if failed_at.get(node, since) <= since]
        if healthy:
            return self._one_of([node for node in healthy if node not in self._suspected] or healthy)
        return min(nodes, key=lambda node: failed_at.get(node, since))

    def note_cluster(self, node: str, reply: Reply) -> bool:
        """Note which cluster an answer came from. False if it is not the one that was meant.

        A node that has lost its disk may found a second cluster at its old address. So the client moves only
        once every seed shows another cluster, and no node that it has learnt of still shows the old one.
        """
        shown = cluster_of(reply)
        self.cluster_id = self.cluster_id or shown
        if shown in ("", self.cluster_id):
            if shown or reply.status < 500:  # Release 0.1 names no cluster.
                self._shown = {}
            else:
                self.note_no_cluster(node)
            return True
        self._shown = seen = self._shown | {node: shown}
        if all(map(seen.get, self.seeds)) and all(each in seen for each in self._learnt.values()):
            new = seen[self.seeds[0]]
            log.warning("every endpoint has left cluster %s; going on with cluster %s", self.cluster_id, new)
            self.cluster_id, self._shown, self._learnt, self._routes = new, {}, {}, Routes([], [])
        return False

    def note_no_cluster(self, node: str) -> None:
        """The node gave no answer, or one that names no cluster."""
        self._shown = self._shown | {node: ""}

    def failed(self, node: str) -> None:
        now = self._sources.now()
        self._failed_at = {n: at for n, at in self._failed_at.items() if at > now - AVOID_FAILED_S} | {
            node: now
        }
        if node in self._learnt.values():
            self._suspected, self._checked_at = self._suspected | {node}, self._checked_at | {node: now}

    def answered(self, node: str) -> None:
        if node in self._failed_at:
            self._failed_at = {n: at for n, at in self._failed_at.items() if n != node}
        if node in self._suspected:
            self._suspected -= {node}
