"""Which nodes there are, which of them leads each slice, and which have failed lately.

All of it but the cluster's id is only a hint, since every node answers every request. Threads share a map
without a lock: each field is replaced whole, and a lost update costs one more hop or one more refresh.
"""

import logging
import math
from bisect import bisect_right
from collections.abc import Sequence
from urllib.parse import urlsplit

import orjson

from kvstore.client.errors import BadRequest
from kvstore.client.items import Json, read_field
from kvstore.client.sources import REAL, Sources
from kvstore.client.steps import NoAnswer, NotSent, Plan, Reply, Send

DEFAULT_ENDPOINT = "http://127.0.0.1:7400"
#: The cluster view asks every node, so it is fetched seldom, and a little sooner after a sign of change.
REFRESH_S = 60.0
REFRESH_AFTER_CHANGE_S = 5.0
#: How long a node that failed is passed over.
SHUN_S = 10.0

log = logging.getLogger("kvstore.client")


def parse_endpoints(endpoints: str | Sequence[str], scheme: str) -> list[str]:
    """The nodes' URLs. One that is written without a scheme gets `scheme`."""
    texts = endpoints.split(",") if isinstance(endpoints, str) else endpoints
    nodes = [_parse_endpoint(text.strip(), scheme) for text in texts if text.strip()]
    if not nodes:
        raise BadRequest(f"no endpoint is given: name a node, such as {DEFAULT_ENDPOINT}")
    return list(dict.fromkeys(nodes))


def _parse_endpoint(text: str, scheme: str) -> str:
    if "@" in text:
        raise BadRequest("an endpoint cannot hold a user or a password: pass a token instead")
    try:
        url = urlsplit(text if "://" in text else f"{scheme}://{text}")
        plain = url.hostname and url.port != 0 and not (url.path.strip("/") or url.query or url.fragment)
        if plain and url.scheme in ("http", "https") and text.isprintable() and " " not in text:
            return f"{url.scheme}://{url.netloc}"
    except ValueError:
        pass
    raise BadRequest(f"{text!r} is not an endpoint: write it as http://HOST:PORT or https://HOST:PORT")


def cluster_of(reply: Reply) -> str:
    return reply.headers.get("kvstore-cluster", "")


class ClusterMap:
    """Chooses the node for each attempt, and learns the cluster in the background."""

    def __init__(
        self, seeds: list[str], headers: dict[str, str], discover: bool, around: Sources = REAL
    ) -> None:
        self._around = around
        #: The URLs that the user gave, in order of preference.
        self.seeds = seeds
        self._headers = headers
        #: The URL of each node, by id, that has been reached there.
        self._learnt: dict[str, str] = {}
        #: The slices' first keys, in order, and the ids of their leaders.
        self._slices: tuple[list[bytes], list[str | None]] = ([], [])
        self._failed_at: dict[str, float] = {}
        self._discover = discover
        self._refreshing = False
        self._refreshed_at = -math.inf
        self._changed = False
        #: The cluster that the client keeps to. Empty until a node has named one.
        self.cluster_id = ""
        #: What each node has shown since that cluster last answered: another's id, or none.
        self._shown: dict[str, str] = {}

    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*self.seeds, *self._learnt.values()]))

    def leader(self, key: bytes) -> str | None:
        starts, leaders = self._slices
        index = bisect_right(starts, key) - 1
        return self._learnt.get(leaders[index] or "") if index >= 0 else None

    def choose(self, key: bytes | None) -> str:
        """The key's leader, else the first seed or any other node, else the one that failed longest ago."""
        since = self._around.now() - SHUN_S
        failed_at = self._failed_at
        leader = None if key is None else self.leader(key)
        for node in (leader, *self.seeds):
            if node and failed_at.get(node, since) <= since:
                return node
        nodes = self.nodes()
        well = [node for node in nodes if failed_at.get(node, since) <= since]
        if well:
            return well[int(self._around.fraction() * len(well))]
        return min(nodes, key=lambda node: failed_at.get(node, since))

    def meet(self, node: str, reply: Reply) -> bool:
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
                self.missed(node)
            return True
        self._shown = seen = self._shown | {node: shown}
        if all(map(seen.get, self.seeds)) and all(each in seen for each in self._learnt.values()):
            new = seen[self.seeds[0]]
            log.warning("every endpoint has left cluster %s; going on with cluster %s", self.cluster_id, new)
            self.cluster_id, self._shown, self._learnt, self._slices = new, {}, {}, ([], [])
        return False

    def missed(self, node: str) -> None:
        """The node gave no answer, or one that names no cluster."""
        self._shown = self._shown | {node: ""}

    def failed(self, node: str) -> None:
        now = self._around.now()
        self._failed_at = {n: at for n, at in self._failed_at.items() if at > now - SHUN_S} | {node: now}
        self._changed = True

    def answered(self, node: str) -> None:
        if node in self._failed_at:
            self._failed_at = {n: at for n, at in self._failed_at.items() if n != node}

    def claim_refresh(self) -> bool:
        """Whether it is time for a `refresh`, which the caller must then start."""
        age = self._around.now() - self._refreshed_at
        if not self._discover or age < (REFRESH_AFTER_CHANGE_S if self._changed else REFRESH_S):
            return False
        if self._refreshing and age < 5 * REFRESH_S:  # past that, its thread was lost in a fork
            return False
        self._refreshing, self._changed, self._refreshed_at = True, False, self._around.now()
        return True

    def refresh(self, node: str) -> Plan[None]:
        """Learn the cluster from a node that has just answered. Runs beside the requests; never raises."""
        try:
            view = yield from self._fetch(node, "/v1/cluster", self._headers, 10.0)
            if view and view.get("cluster_id", "") in ("", self.cluster_id):
                yield from self._learn(view, node.partition(":")[0])
        except Exception:
            log.debug("could not learn the cluster from %s", node, exc_info=True)
        finally:
            self._refreshing, self._refreshed_at = False, self._around.now()

    def _learn(self, view: Json, scheme: str) -> Plan[None]:
        slices = sorted(view["slices"], key=lambda each: read_field(each, "start"))
        self._slices = [read_field(each, "start") for each in slices], [each["leader"] for each in slices]
        self._changed |= not view["settled"]
        urls = {node["id"]: f"{scheme}://{node['address']}" for node in view["nodes"]}
        self._learnt = {node_id: url for node_id, url in self._learnt.items() if urls.get(node_id) == url}
        for node in view["nodes"]:
            node_id = node["id"]
            if node_id not in self._learnt and node["state"] == "up":
                # Through a tunnel or a NAT, a node's own address may lead nowhere, or to a stranger.
                health = yield from self._fetch(urls[node_id], "/healthz", {}, 2.0)
                if health and health.get("id") == node_id:
                    self._learnt = self._learnt | {node_id: urls[node_id]}

    def _fetch(self, node: str, path: str, headers: dict[str, str], timeout_s: float) -> Plan[Json | None]:
        try:
            reply: Reply = yield Send(node, "GET", path, headers, None, timeout_s)
        except (NotSent, NoAnswer):
            self._changed |= path == "/v1/cluster"
            return None
        self._changed |= reply.status >= 500
        return orjson.loads(reply.body) if reply.status == 200 else None
