"""Prometheus metrics. A request only bumps plain numbers; the library sees them when it is scraped."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate, product
from operator import sub

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

from kvstore.admin.activity import LATENCIES_S, Step
from kvstore_api.metric_names import BATCHES, BY_TOKEN, COUNTERS, GAUGES, HISTOGRAMS

#: Those by which clients read and write keys, and the statuses that an alert may watch on them.
_KEY_ROUTES = ("get", "put", "delete", "range", "count", "batch", "txn", "delete_range")
_WATCHED_STATUSES = (200, 429, 500, 503, 504, 507)
_HELP = GAUGES | HISTOGRAMS | COUNTERS | BY_TOKEN | BATCHES
_COUNTS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0, 14.0, 20.0)

Numbers = Callable[[], Mapping[str, float]]


def _is_failure(status: int) -> bool:
    """Whether the cluster failed to serve, and did not just find a key absent or a condition false."""
    return status >= 500 or status == 429


class _Histogram:
    """Counts by bucket, as plain numbers."""

    def __init__(self, bounds: tuple[float, ...] = LATENCIES_S) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def buckets(self) -> list[tuple[str, float]]:
        return list(zip([*map(str, self.bounds), "+Inf"], accumulate(self.counts), strict=True))


class Metrics:
    """Gathers one node's numbers, and renders them for a scrape."""

    def __init__(self) -> None:
        #: Each is asked for its numbers at every scrape.
        self.gauges: list[Numbers] = []
        #: These gauges have a number for each of some slices.
        self.by_slice: Callable[[], Mapping[str, Mapping[str, float]]] = dict
        self.counters: list[Numbers] = [lambda: dict.fromkeys(COUNTERS, 0)]
        self._answers: defaultdict[tuple[str, int], _Histogram] = defaultdict(_Histogram)
        self._answers.update({each: _Histogram() for each in product(_KEY_ROUTES, _WATCHED_STATUSES)})
        #: In the batches that were answered with 200.
        self.batch_operations = 0
        self._failed_operations = Counter(dict.fromkeys(filter(_is_failure, _WATCHED_STATUSES), 0))
        self._failed_batches = 0
        self._observed = {
            name: _Histogram(LATENCIES_S if "seconds" in name else _COUNTS) for name in HISTOGRAMS
        }
        self._stepped = Step((0,) * (len(LATENCIES_S) + 1))
        self._by_token: Mapping[str, tuple[int, int, int]] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def record(self, route: str, status: int, seconds: float) -> None:
        histogram = self._answers[route, status]
        histogram.counts[bisect_left(LATENCIES_S, seconds)] += 1
        histogram.total += seconds

    def record_failures(self, statuses: Iterable[int]) -> None:
        """Those of one batch's operations. The batch's own status, 200, says nothing of them."""
        if failed := list(filter(_is_failure, statuses)):
            self._failed_operations.update(failed)
            self._failed_batches += 1

    def observe(self, name: str, value: float) -> None:
        histogram = self._observed[name]
        histogram.counts[bisect_left(histogram.bounds, value)] += 1
        histogram.total += value

    def take_step(self) -> Step:
        """The requests for keys since the last call."""
        answers = [
            (status, each.counts) for (route, status), each in self._answers.items() if route in _KEY_ROUTES
        ]
        totals = tuple(map(sum, zip(*(counts for _, counts in answers), strict=True)))
        failed = sum(sum(counts) for status, counts in answers if _is_failure(status))
        now = Step(totals, failed + self._failed_batches, self._failed_operations.total())
        before, self._stepped = self._stepped, now
        return Step(
            tuple(map(sub, totals, before.by_latency)),
            now.failed - before.failed,
            now.failed_operations - before.failed_operations,
        )

    def render(self, by_token: Mapping[str, tuple[int, int, int]] | None = None) -> bytes:
        self._by_token = by_token or {}
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._requests()
        yield from self._batches()
        for name, histogram in sorted(self._observed.items()):
            yield HistogramMetricFamily(*_named(name), histogram.buckets(), histogram.total)
        for family, sources in ((GaugeMetricFamily, self.gauges), (CounterMetricFamily, self.counters)):
            for name, value in sorted({k: v for source in sources for k, v in source().items()}.items()):
                yield family(*_named(name), value)
        for place, name in enumerate(BY_TOKEN):
            counter = CounterMetricFamily(*_named(name), labels=["token"])
            for token, totals in self._by_token.items():
                counter.add_metric([token], totals[place])
            yield counter
        for name, values in self.by_slice().items():
            gauge = GaugeMetricFamily(*_named(name), labels=["slice"])
            for slice_id, value in values.items():
                gauge.add_metric([slice_id], value)
            yield gauge

    def _requests(self) -> Iterator[Metric]:
        answers = CounterMetricFamily(
            "kvstore_requests", "HTTP answers, by route and status", labels=["route", "status"]
        )
        by_route: defaultdict[str, _Histogram] = defaultdict(_Histogram)
        for (route, status), histogram in sorted(self._answers.items()):
            answers.add_metric([route, str(status)], sum(histogram.counts))
            merged = by_route[route]
            merged.counts = [a + b for a, b in zip(merged.counts, histogram.counts, strict=True)]
            merged.total += histogram.total
        latency = HistogramMetricFamily(
            "kvstore_request_seconds", "Time from a request's arrival to its answer", labels=["route"]
        )
        for route, histogram in by_route.items():
            latency.add_metric([route], histogram.buckets(), histogram.total)
        yield from (answers, latency)

    def _batches(self) -> Iterator[Metric]:
        yield CounterMetricFamily(*_named("batch_operations"), self.batch_operations)
        failed = CounterMetricFamily(*_named("failed_batch_operations"), labels=["status"])
        for status, count in sorted(self._failed_operations.items()):
            failed.add_metric([str(status)], count)
        yield failed


def _named(name: str) -> tuple[str, str]:
    return f"kvstore_{name}", _HELP.get(name, "")
