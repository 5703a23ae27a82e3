"""What the nodes have been doing: requests over the last minutes, the busiest keys, and events.

Each node keeps its own in memory, and adds it to a census on request. Times travel as ages, since clocks may
differ.
"""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from itertools import accumulate, zip_longest
from typing import Any

import msgspec

from kvstore import periods
from kvstore.host import Host
from kvstore.placement.traffic import Traffic
from kvstore.ring.position import RingEntry
from kvstore.slices.replicas import Replicas

#: The upper bounds of the buckets by which requests are counted. One more bucket has the slower ones.
LATENCIES_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
_STEPS = 60
_HOT_RANGES = 6
_EVENTS = 50
_TOKENS = 10
#: Several nodes notice that one has gone or come, at about the same time.
_SEEN_BY_MANY = ("down", "up")
_SAME_EVENT_S = 10.0


class Step(msgspec.Struct, frozen=True, array_like=True):
    """The requests for keys that one node has answered in one period of sampling."""

    by_latency: tuple[int, ...] = ()
    #: A batch is among these if any of its operations has failed.
    failed: int = 0
    #: Within batches.
    failed_operations: int = 0


class HotRange(msgspec.Struct, frozen=True, array_like=True):
    #: A key, or a prefix that ends in a slash.
    name: bytes
    is_prefix: bool
    per_second: float


class PastEvent(msgspec.Struct, frozen=True, array_like=True):
    age_s: float
    kind: str
    text: str
    slice_start: bytes | None


class TokenLoad(msgspec.Struct, frozen=True, array_like=True):
    """In the last period of sampling."""

    name: str
    requests: int
    bytes: int


class NodeActivity(msgspec.Struct, frozen=True, array_like=True):
    #: The latest first.
    steps: list[Step]
    hot: list[HotRange]
    events: list[PastEvent]
    tokens: tuple[TokenLoad, ...] = ()
    #: Other nodes that do not answer it, as it last knew them.
    absent: tuple[RingEntry, ...] = ()


class Activity:
    """This node's own."""

    def __init__(
        self, host: Host, replicas: Replicas, traffic: Traffic, absent: Callable[[], tuple[RingEntry, ...]]
    ) -> None:
        self._host = host
        self._replicas = replicas
        self._traffic = traffic
        self._absent = absent
        self._steps: deque[Step] = deque(maxlen=_STEPS)
        self.tokens: tuple[TokenLoad, ...] = ()

    def add_step(self, step: Step) -> None:
        self._steps.appendleft(step)

    def report(self) -> NodeActivity:
        now = self._host.loop.time()
        events = [PastEvent(now - at, kind, text, start) for at, kind, text, start in self._host.events]
        return NodeActivity(list(self._steps), self._hot_ranges(), events, self.tokens, self._absent())

    def _hot_ranges(self) -> list[HotRange]:
        """By prefix up to the last slash, or by key where one has most of its prefix's requests."""
        keys = self._traffic.by_key(self._leads)
        prefixes: dict[bytes, float] = {}
        for key, rate in [*keys.items(), *self._traffic.scans()]:
            prefixes[_prefix_of(key)] = prefixes.get(_prefix_of(key), 0) + rate
        alone = [
            HotRange(key, False, rate) for key, rate in keys.items() if rate > prefixes[_prefix_of(key)] / 2
        ]
        for each in alone:
            prefixes[_prefix_of(each.name)] -= each.per_second
        ranges = alone + [HotRange(prefix, True, rate) for prefix, rate in prefixes.items() if rate > 1e-6]
        return sorted(ranges, key=lambda each: -each.per_second)[: 2 * _HOT_RANGES]

    def _leads(self, key: bytes) -> bool:
        replica = self._replicas.at(key)
        return bool(replica and replica.leadership)


def _prefix_of(key: bytes) -> bytes:
    return key[: key.rfind(b"/") + 1]


def to_json(nodes: Mapping[str, NodeActivity], now_s: float) -> dict[str, Any]:
    """The activity of all these nodes, by id, together."""
    hot: defaultdict[tuple[bytes, bool], float] = defaultdict(float)
    for each in (each for node in nodes.values() for each in node.hot):
        hot[each.name, each.is_prefix] += each.per_second
    absent = sorted((each for node in nodes.values() for each in node.absent), key=lambda each: each.renames)
    together = zip_longest(*(node.steps for node in nodes.values()), fillvalue=Step())
    return {
        "step_seconds": periods.SAMPLE_REQUESTS,
        "requests": [_step_json(steps) for steps in together][::-1],
        "hot": [
            {"prefix" if is_prefix else "key": name, "per_second": round(rate, 1)}
            for (name, is_prefix), rate in sorted(hot.items(), key=lambda each: -each[1])[:_HOT_RANGES]
        ],
        "tokens": _tokens_json([load for node in nodes.values() for load in node.tokens]),
        "events": [
            {"at": round(now_s - each.age_s, 3), "node": node_id, "kind": each.kind, "text": each.text}
            | ({} if each.slice_start is None else {"start": each.slice_start})
            for each, node_id in _events(nodes)[:_EVENTS]
        ],
        "last_positions": [
            {"node": node_id, "position": entry.position_json()}
            for node_id, entry in {entry.id: entry for entry in absent}.items()
            if node_id not in nodes
        ],
    }


def _events(nodes: Mapping[str, NodeActivity]) -> list[tuple[PastEvent, str]]:
    """The latest first, each with its node. What several have noticed is told once, by the first."""
    events = [(each, node_id) for node_id, node in nodes.items() for each in node.events]
    told: dict[str, tuple[float, str]] = {}
    kept = []
    for event, node_id in sorted(events, key=lambda each: -each[0].age_s):
        if event.kind in _SEEN_BY_MANY:
            age_s, teller = told.get(event.text, (0.0, node_id))
            if teller != node_id and age_s - event.age_s < _SAME_EVENT_S:
                continue
            told[event.text] = event.age_s, node_id
        kept.append((event, node_id))
    return kept[::-1]


def _tokens_json(loads: list[TokenLoad]) -> list[dict[str, Any]]:
    requests, size = Counter[str](), Counter[str]()
    for load in loads:
        requests[load.name] += load.requests
        size[load.name] += load.bytes
    step_s = periods.SAMPLE_REQUESTS
    return [
        {"name": name, "per_second": count / step_s, "bytes_per_second": size[name] / step_s}
        for name, count in requests.most_common(_TOKENS)
    ]


def _step_json(steps: tuple[Step, ...]) -> dict[str, float | None]:
    counts = [sum(each) for each in zip_longest(*(step.by_latency for step in steps), fillvalue=0)]
    step_s = periods.SAMPLE_REQUESTS
    return {
        "per_second": sum(counts) / step_s,
        "failed_per_second": sum(step.failed for step in steps) / step_s,
        "failed_operations_per_second": sum(step.failed_operations for step in steps) / step_s,
        "p50_ms": _quantile_ms(counts, 0.5),
        "p99_ms": _quantile_ms(counts, 0.99),
    }


def _quantile_ms(counts: list[int], share: float) -> float | None:
    """Estimated as if each bucket's requests were spread evenly over it."""
    rank, bounds = share * sum(counts), (0.0, *LATENCIES_S, LATENCIES_S[-1])
    for count, reached, low, high in zip(counts, accumulate(counts), bounds, bounds[1:], strict=False):
        if count and reached >= rank:
            return round(1000 * (high - (high - low) * (reached - rank) / count), 2)
    return None
