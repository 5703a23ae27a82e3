"""Prometheus metrics. A request only bumps plain numbers; the library sees them when it is scraped."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)
_COUNTS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0, 14.0, 20.0)

Numbers = Callable[[], Mapping[str, float]]


class _Histogram:
    """Counts by bucket, as plain numbers."""

    def __init__(self, bounds: tuple[float, ...] = _SECONDS) -> None:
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
        self.counters: list[Numbers] = []
        self._answers: defaultdict[tuple[str, int], _Histogram] = defaultdict(_Histogram)
        self._observed: dict[str, _Histogram] = {}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def record(self, route: str, status: int, seconds: float) -> None:
        histogram = self._answers[route, status]
        histogram.counts[bisect_left(_SECONDS, seconds)] += 1
        histogram.total += seconds

    def observe(self, name: str, value: float) -> None:
        histogram = self._observed.get(name)
        if histogram is None:
            histogram = self._observed[name] = _Histogram(_SECONDS if name.endswith("seconds") else _COUNTS)
        histogram.counts[bisect_left(histogram.bounds, value)] += 1
        histogram.total += value

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        yield from self._requests()
        for name, histogram in sorted(self._observed.items()):
            yield HistogramMetricFamily(*_named(name), histogram.buckets(), histogram.total)
        for family, sources in ((GaugeMetricFamily, self.gauges), (CounterMetricFamily, self.counters)):
            for name, value in sorted({k: v for source in sources for k, v in source().items()}.items()):
                yield family(*_named(name), value)

    def _requests(self) -> Iterator[Metric]:
        answers = CounterMetricFamily("kvstore_requests", "Requests answered", labels=["route", "status"])
        by_route: defaultdict[str, _Histogram] = defaultdict(_Histogram)
        for (route, status), histogram in sorted(self._answers.items()):
            answers.add_metric([route, str(status)], sum(histogram.counts))
            merged = by_route[route]
            merged.counts = [a + b for a, b in zip(merged.counts, histogram.counts, strict=True)]
            merged.total += histogram.total
        latency = HistogramMetricFamily("kvstore_request_seconds", "Time to answer", labels=["route"])
        for route, histogram in by_route.items():
            latency.add_metric([route], histogram.buckets(), histogram.total)
        yield from (answers, latency)


def _named(name: str) -> tuple[str, str]:
    return f"kvstore_{name}", name.replace("_", " ").capitalize()
