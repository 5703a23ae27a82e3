"""A sample of the keys that this node's replicas have lately read and written."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field

from kvstore.host import Host
from kvstore.keys import Span
from kvstore.operations import Change
from kvstore.settings import Settings

#: `traffic_lasts_s` is this many windows, and rates are measured over the last few.
_WINDOWS = 10
_MEASURED = 4
_SAMPLES_PER_WINDOW = 400
#: A key is hot from this share of a node's reads on.
_HOT_SHARE = 0.2

#: A key, and how many requests it stands for.
_Sample = tuple[bytes, int]


@dataclass
class _Window:
    began_at: float
    seconds: float = 0.0
    reads: list[_Sample] = field(default_factory=list)
    writes: list[_Sample] = field(default_factory=list)
    #: By the keys at which they began.
    scans: list[_Sample] = field(default_factory=list)


class Rates:
    """Requests a second by key. It measures and cuts a span as `LocalData` does by bytes."""

    def __init__(self, samples: list[_Sample], seconds: float) -> None:
        self._samples = samples
        self._seconds = seconds or 1.0

    def size(self, span: Span) -> float:
        start, end = span.start, span.end
        counts = [count for key, count in self._samples if start <= key and (end is None or key < end)]
        return sum(counts) / self._seconds

    def key_after(self, start: bytes, size: float) -> bytes | None:
        """The key with `size` requests a second between `start` and itself."""
        left = size * self._seconds
        for key, count in sorted(sample for sample in self._samples if sample[0] >= start):
            if (left := left - count) < 0:
                return key
        return None


class Traffic:
    """Samples by the window. Every replica applies every write, so each knows a slice's writes."""

    def __init__(self, host: Host, settings: Settings) -> None:
        #: Keys whose reads are too many for their replicas alone.
        self.hot_keys: set[bytes] = set()
        self._host = host
        self._least_rate = settings.balance_min_rate
        self._window_s = settings.traffic_lasts_s / _WINDOWS
        self._open = _Window(host.loop.time())
        self._windows: deque[_Window] = deque(maxlen=_MEASURED)
        self._totals: deque[float] = deque([0.0], maxlen=_WINDOWS)
        #: The next sample is that many requests away. The gaps are random, so that no pattern hides a key.
        self._gap = self._mean_gap = 1

    @property
    def measures_s(self) -> float:
        """How far back `rates` looks."""
        return (_MEASURED + 1) * self._window_s

    @property
    def has_lasted(self) -> bool:
        """Whether this node has been busy without a break for longer than a burst lasts."""
        return min(self._totals) >= self._least_rate / 2

    def note_read(self, key: bytes) -> None:
        self._gap -= 1
        if not self._gap:
            self._sample(self._open.reads, key)

    def note_scan(self, first_key: bytes) -> None:
        self._gap -= 1
        if not self._gap:
            self._sample(self._open.scans, first_key)

    def note_writes(self, changes: list[Change]) -> None:
        passed = 0
        while (passed := passed + self._gap) <= len(changes):
            self._sample(self._open.writes, changes[passed - 1].key)
        self._gap = passed - len(changes)

    def rates(self, only_writes: bool = False, only_latest: bool = False) -> Rates:
        windows = list(self._windows)[-1 if only_latest else 0 :]
        samples = [each for window in windows for each in window.writes]
        if not only_writes:
            samples += [each for window in windows for each in window.reads + window.scans]
        return Rates(samples, sum(window.seconds for window in windows))

    def by_key(self, counts_writes: Callable[[bytes], bool]) -> dict[bytes, float]:
        """Requests a second, for the keys in the sample."""
        seconds, counts = sum(window.seconds for window in self._windows), Counter[bytes]()
        for window in self._windows:
            for key, count in window.reads + [each for each in window.writes if counts_writes(each[0])]:
                counts[key] += count
        return {key: count / seconds for key, count in counts.items()}

    def scans(self) -> list[tuple[bytes, float]]:
        """The first keys of those in the sample, and their rates."""
        seconds = sum(window.seconds for window in self._windows)
        return [(key, count / seconds) for window in self._windows for key, count in window.scans]

    def tick(self) -> None:
        window, now = self._open, self._host.loop.time()
        if now - window.began_at < 0.95 * self._window_s:
            return
        window.seconds, self._open = now - window.began_at, _Window(now)
        self._windows.append(window)
        requests = sum([count for _, count in window.reads + window.writes + window.scans])
        self._totals.append(requests / window.seconds)
        self._mean_gap = 1 + requests // _SAMPLES_PER_WINDOW
        self._gap = min(self._gap, 2 * self._mean_gap)
        self._find_hot_keys(window)

    def _sample(self, samples: list[_Sample], key: bytes) -> None:
        samples.append((key, self._mean_gap))
        if len(samples) % (2 * _SAMPLES_PER_WINDOW) == 0:
            self._mean_gap *= 4
        self._gap = self._host.random.randrange(1, 2 * self._mean_gap) if self._mean_gap > 1 else 1

    def _find_hot_keys(self, window: _Window) -> None:
        """Once others share a key, far fewer of its reads come here, so it takes less to stay hot."""
        reads: Counter[bytes] = Counter()
        for key, count in window.reads:
            reads[key] += count
        least, busy = _HOT_SHARE * reads.total(), self._least_rate * window.seconds
        self.hot_keys = {
            key
            for key, count in reads.most_common(int(1 / _HOT_SHARE))
            if count >= (max(least, busy / 2) if key not in self.hot_keys else max(least / 4, busy / 16))
        }
