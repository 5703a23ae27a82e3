"""Quotas on prefixes. Each leader judges the writes to its own slice.

It measures a prefix by the tally, and takes the size of every put off the room that is left. Only when that
runs out does it measure again, and look at what each write really adds. What other slices hold of a prefix
every replica counts once a second, so that a new leader knows it too. So a quota is overshot by the writes
that are in the log and not yet applied, and by about a second of writes to its other slices.
"""

from __future__ import annotations

from bisect import bisect_right
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from kvstore import periods
from kvstore.contents.cluster_settings import Quota
from kvstore.contents.contents import Contents
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Add, Delete, Failure, Operation, Put
from kvstore.records import HEADER
from kvstore.scheduler import repeat
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

#: The keys and bytes of a span, from the nearest replicas.
Count = Callable[[Span], Awaitable[tuple[int, int]]]
_MOST_DIGITS = 20


def over_quota(prefix: bytes) -> Failure:
    name = prefix.decode(errors="backslashreplace")
    return Failure(
        "storage_full", f"the prefix '{name}' has reached its quota; delete keys there, or raise it"
    )


class QuotaIndex:
    """Finds the quotas that a key is under."""

    def __init__(self, quotas: Sequence[Quota]) -> None:
        self.quotas = quotas
        self._prefixes = sorted(quota.prefix for quota in quotas)
        self.limits = {quota.prefix: quota.most_bytes for quota in quotas}
        #: For each prefix: itself, and those that it begins with, longest first.
        self._chains: list[tuple[bytes, ...]] = []
        for prefix in self._prefixes:
            above = self._chains[-1] if self._chains else ()
            self._chains.append((prefix, *filter(prefix.startswith, above)))

    def over(self, key: bytes) -> Sequence[bytes]:
        if not (place := bisect_right(self._prefixes, key)):
            return ()
        chain = self._chains[place - 1]
        return chain if key.startswith(chain[0]) else list(filter(key.startswith, chain))

    def growth(
        self, operations: Iterable[Operation | None], size_of: Callable[[bytes], int]
    ) -> Counter[bytes]:
        """The bytes that each prefix would gain. `size_of` gives a key's with its value, or zero."""
        sizes: dict[bytes, int] = {}
        growth: Counter[bytes] = Counter()
        for each in operations:
            if isinstance(each, Put | Add | Delete) and (prefixes := self.over(key := each.key)):
                old = sizes[key] if key in sizes else size_of(key)
                sizes[key] = _size_after(each, old)
                growth.update(dict.fromkeys(prefixes, sizes[key] - old))
        return growth


def _size_after(write: Put | Add | Delete, old: int) -> int:
    """A number that exists may always change."""
    if type(write) is Add:
        return old or len(write.key) + len(b"%d" % write.amount)
    return len(write.key) + len(write.value) if type(write) is Put else 0


@dataclass(slots=True)
class _Account:
    """Of one prefix in one slice."""

    #: At least what it holds, with the writes that were let in.
    size: int
    measured_at: float
    #: The entry that had been applied by then, and the one that has the last write since.
    applied: int
    written: int = 0


class Quotas:
    """Judges for the slices that this node leads."""

    def __init__(self, host: Host, contents: Contents, replicas: Replicas, routes: RouteCache) -> None:
        self._routes = routes
        self._host = host
        self._contents = contents
        self._replicas = replicas
        self.index = QuotaIndex(contents.settings.quotas)
        #: With the replica's revision and term, since they hold only while it leads the same keys.
        self._accounts: WeakKeyDictionary[Replica, tuple[object, dict[bytes, _Account]]] = WeakKeyDictionary()
        #: What lies outside a slice's span, of each prefix that reaches beyond it.
        self._elsewhere: dict[tuple[Span, bytes], int] = {}
        #: The last count of each slice's part of those, and the parts that are being counted.
        self._counts: dict[Span, int] = {}
        self._counting: set[Span] = set()
        self._parts: dict[tuple[Span, bytes], list[Span]] = {}
        contents.settings.on_change.append(self._reindex)

    def start(self, count: Count) -> None:
        self._host.spawn(repeat(lambda: self._count_elsewhere(count), periods.COUNT_QUOTAS))

    def judge_each(
        self, replica: Replica, groups: Sequence[Sequence[Operation | None]]
    ) -> list[bytes | None] | None:
        """For each group of operations, the prefix that has no room for it. None if all fit."""
        over, most = self.index.over, dict[bytes, int]()
        for operations in groups:
            for each in operations:
                if type(each) is Put or type(each) is Add or type(each) is Delete:
                    for prefix in over(each.key):
                        size = len(each.value) if type(each) is Put else _MOST_DIGITS
                        most[prefix] = most.get(prefix, 0) + len(each.key) + size
        if self._lacking(replica, most) is None:
            return None
        for prefix in most:
            self._refresh(replica, prefix)
        sizes: dict[bytes, int] = {}
        refusals = []
        for operations in groups:
            growth = self.index.growth(
                operations, lambda key: sizes[key] if key in sizes else self._size_of(key)
            )
            refusals.append(refusal := self._lacking(replica, growth))
            for each in operations if refusal is None else ():
                if isinstance(each, Put | Delete) and each.if_version is None:  # Else it may fail.
                    sizes[each.key] = _size_after(each, 0)
        self._host.counters["writes_over_a_quota"] += len(refusals) - refusals.count(None)
        return refusals

    def _lacking(self, replica: Replica, growth: dict[bytes, int]) -> bytes | None:
        """If all have room, they are charged. A write may yet fail, so what it would free does not count."""
        span, accounts, limits = replica.descriptor.span, self._accounts_of(replica), self.index.limits
        for prefix, size in growth.items():
            if prefix not in accounts:  # This reads no row, and is too high, if anything.
                rough = self._contents.items.tally.roughly(span & Span.of_prefix(prefix))
                accounts[prefix] = _Account(rough.size, -periods.COUNT_QUOTAS, 0)
                self._estimate_elsewhere(span, prefix)
            outside = self._elsewhere.get((span, prefix), 0) if self._elsewhere else 0
            if size > 0 and accounts[prefix].size + outside + size > limits[prefix]:
                return prefix
        entry = replica.log.last.index + 1
        for prefix, size in growth.items():
            account = accounts[prefix]
            account.size, account.written = account.size + max(0, size), entry
        return None

    def _estimate_elsewhere(self, span: Span, prefix: bytes) -> None:
        """For new bounds, until they are counted. What a split or a merge has moved across them is here."""
        keys, measure = Span.of_prefix(prefix), self._contents.items.measure
        if not (span.covers(keys) or (span, prefix) in self._elsewhere):
            before = [
                (old & keys, size)
                for (old, other), size in self._elsewhere.items()
                if other == prefix and old.overlaps(span)
            ]
            total = max(measure(old)[1] + size for old, size in before or [(keys, 0)])
            self._elsewhere[span, prefix] = max(0, total - measure(span & keys)[1])

    def _accounts_of(self, replica: Replica) -> dict[bytes, _Account]:
        since = replica.revision, replica.raft.term
        if (known := self._accounts.get(replica)) is None or known[0] != since:
            known = self._accounts[replica] = since, {}
        return known[1]

    def _refresh(self, replica: Replica, prefix: bytes) -> None:
        """Keys also go by expiry, and by transactions that commit later."""
        accounts, now, applied = (
            self._accounts_of(replica),
            self._host.loop.time(),
            replica.known_state.applied,
        )
        old = accounts.get(prefix)
        if (
            old is None
            or now >= old.measured_at + periods.COUNT_QUOTAS
            or old.applied < min(old.written, applied)
        ):
            size = self._contents.items.measure(replica.descriptor.span & Span.of_prefix(prefix))[1]
            accounts[prefix] = _Account(size, now, applied, old.written if old else 0)

    def _size_of(self, key: bytes) -> int:
        record = self._contents.items.table.peek(key)
        return len(key) + len(record) - HEADER.size if record else 0

    def _reindex(self) -> None:
        if (quotas := self._contents.settings.quotas) is not self.index.quotas:
            self.index = QuotaIndex(quotas)
            self._accounts.clear()

    async def _count_elsewhere(self, count: Count) -> None:
        spans = [replica.descriptor.span for replica in self._replicas if replica.whole]
        self._parts = {
            (span, prefix): self._in_slices(Span.of_prefix(prefix).without([span]))
            for span in spans
            for bound in filter(None, (span.start, span.end))
            for prefix in self.index.over(bound)
        }
        users: dict[Span, list[tuple[Span, bytes]]] = {}
        for each, parts in self._parts.items():
            self._estimate_elsewhere(*each)
            for part in parts:
                users.setdefault(part, []).append(each)
        self._counts = {part: size for part, size in self._counts.items() if part in users}
        self._elsewhere = {each: size for each, size in self._elsewhere.items() if each in self._parts}
        for part in users:
            if part not in self._counting:
                self._counting.add(part)
                self._host.spawn(self._count_part(count, part, users[part]))

    def _in_slices(self, spans: Iterable[Span]) -> list[Span]:
        """Each is counted by itself, so that one that is down holds up no other."""
        parts = []
        for span in spans:
            rest: Span | None = span
            while rest is not None:
                if (route := self._routes.find(Point(rest.start))) is None:
                    self._routes.search(Point(rest.start), thorough=False)
                parts.append(rest & route.descriptor.span if route else rest)
                rest = rest.beyond(parts[-1])
        return parts

    async def _count_part(self, count: Count, part: Span, users: list[tuple[Span, bytes]]) -> None:
        try:
            self._counts[part] = (await count(part))[1]
        except Failure:
            return  # While a slice is down, its last count stands.
        finally:
            self._counting.remove(part)
        for each in users:
            sizes = [self._counts.get(part) for part in self._parts.get(each, ())]
            least = self._elsewhere.get(each, 0) if None in sizes else 0
            self._elsewhere[each] = max(least, sum(filter(None, sizes)))
