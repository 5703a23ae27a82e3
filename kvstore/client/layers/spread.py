"""A prefix placed by hash. A key's bucket goes in front of it, so that neighbours lie far apart.

Each bucket is sorted, and a scan merges them.
"""

import zlib
from collections import deque
from heapq import merge

from kvstore.client import batches, calls
from kvstore.client.errors import BadRequest
from kvstore.client.items import Data, Duration, Item
from kvstore.client.layers.parameters import Parameters, as_inner_key, as_prefix
from kvstore.client.layers.scans import BATCH_ITEMS, Scan, next_pages
from kvstore.client.pages import check_limit
from kvstore.client.session import Session
from kvstore.client.steps import Join, Plan, Spawn

DEFAULT_BUCKETS = 16
_MAX_BUCKETS = 256
_COUNTS_AT_ONCE = 16
#: A scan begins with so many items from all buckets together, and then asks for about so many bytes.
_FIRST_ITEMS, _BUFFER_BYTES = 256, 4 << 20


class Buckets:
    """The operations of one spread prefix."""

    def __init__(self, session: Session, prefix: Data, count: int) -> None:
        if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= _MAX_BUCKETS:
            raise BadRequest(f"buckets must be a whole number from 1 to {_MAX_BUCKETS}, not {count!r}")
        prefix = as_prefix(prefix)
        self.session = session
        self.parameters = Parameters(session, prefix, {"layer": "spread", "buckets": count}, self._fits)
        self._heads = [b"%b%02x/" % (prefix, bucket) for bucket in range(count)]
        self._head_bytes = len(self._heads[0])

    def get(self, key: Data, stale: bool) -> Plan[Item | None]:
        stored_key = self._stored_key(key)
        yield from self.parameters.check(stale=stale)
        item = yield from calls.Get(stored_key, stale).alone(self.session)
        return self.without_prefix(item) if item else None

    def put(
        self, key: Data, value: Data, ttl: Duration | None, if_version: int | None, keep_ttl: bool
    ) -> Plan[int]:
        stored_key = self._stored_key(key)
        yield from self.parameters.check(write=True)
        return (yield from calls.Put(stored_key, value, ttl, if_version, keep_ttl).alone(self.session))

    def delete(self, key: Data, if_version: int | None) -> Plan[bool]:
        stored_key = self._stored_key(key)
        yield from self.parameters.check()
        return (yield from calls.Delete(stored_key, if_version).alone(self.session))

    def count(self, bounds: dict[str, bytes], stale: bool) -> Plan[int]:
        yield from self.parameters.check(stale=stale)
        total, ranges = 0, self.ranges(bounds)
        for first in range(0, len(ranges), _COUNTS_AT_ONCE):
            handles = []
            for each in ranges[first : first + _COUNTS_AT_ONCE]:
                handles.append((yield Spawn(calls.measure(self.session, each, stale))))
            for handle in handles:
                total += (yield Join(handle))[0]
        return total

    def ranges(self, bounds: dict[str, bytes]) -> list[dict[str, bytes]]:
        """The part of a range that lies in each bucket."""
        return [
            {"prefix": head} | {name: head + bound for name, bound in bounds.items()} for head in self._heads
        ]

    def stored_entry(self, entry: batches.Entry) -> batches.Entry:
        if isinstance(entry, Item):
            return Item(self._stored_key(entry.key), entry.value, entry.version, entry.expires_at)
        key, value = batches.as_pair(entry)
        return self._stored_key(key), value

    def without_prefix(self, item: Item) -> Item:
        return Item(item.key[self._head_bytes :], item.value, item.version, item.expires_at)

    def _stored_key(self, key: Data) -> bytes:
        key = as_inner_key(key, self._head_bytes)
        return self._heads[zlib.crc32(key) % len(self._heads)] + key

    def _fits(self, item: Item) -> bool:
        key = item.key[self._head_bytes :]
        return bool(key) and self._stored_key(key) == item.key


class SpreadLoad(batches.BulkLoad):
    """One `put_many` into a spread prefix."""

    def __init__(self, buckets: Buckets, ttl: Duration | None) -> None:
        super().__init__(buckets.session, ttl)
        self._buckets = buckets

    def add(self, entry: batches.Entry) -> bool:
        return super().add(self._buckets.stored_entry(entry))

    def send(self) -> Plan[None]:
        yield from self._buckets.parameters.check(write=True)
        yield from super().send()


class MergedPages:
    """A range of a spread prefix, in order. It holds less than two pages of each bucket."""

    def __init__(
        self, buckets: Buckets, bounds: dict[str, bytes], reverse: bool, limit: int | None, stale: bool
    ) -> None:
        check_limit(limit)
        self._buckets = buckets
        self._reverse = reverse
        self._left = limit
        self._stale = stale
        #: What has been read from each bucket, and not handed out.
        self._waiting = {Scan(each, reverse): deque[Item]() for each in buckets.ranges(bounds)}
        count = len(self._waiting)
        # A bucket rarely has twice its share of the first items.
        self._most_items = min(BATCH_ITEMS // count, 2 * limit // count + 1 if limit else BATCH_ITEMS)
        self._page_items = min(self._most_items, max(1, _FIRST_ITEMS // count))

    def next(self) -> Plan[list[Item]]:
        """The next items, or none at the end."""
        if self._left == 0:
            return []
        yield from self._buckets.parameters.check(stale=self._stale)
        while any(not items and not scan.ended for scan, items in self._waiting.items()):
            yield from self._refill()
        # Beyond the last key that has come from some bucket, that bucket may have more.
        lasts = [items[-1].key for scan, items in self._waiting.items() if not scan.ended]
        merge_limit = (max if self._reverse else min)(lasts, default=None)
        runs = [self._take(items, merge_limit) for items in self._waiting.values()]
        page = list(merge(*runs, key=lambda item: item.key, reverse=self._reverse))[: self._left]
        if self._left is not None:
            self._left -= len(page)
        return page

    def _refill(self) -> Plan[None]:
        """Buckets run dry at about the same time, so those that are nearly dry come along."""
        open_scans = [(scan, items) for scan, items in self._waiting.items() if not scan.ended]
        scans = [scan for scan, items in open_scans if not items]
        scans += [scan for scan, items in open_scans if items and self._is_low(items)]
        pages = yield from next_pages(self._buckets.session, scans, self._page_items, self._stale)
        for scan, page in zip(scans, pages, strict=True):
            self._waiting[scan].extend(map(self._buckets.without_prefix, page))
        if sizes := [len(item.value) + 1 for page in pages for item in page]:
            fitting = _BUFFER_BYTES * len(sizes) // sum(sizes) // len(self._waiting)
            self._page_items = min(self._most_items, max(1, fitting))

    def _is_low(self, items: deque[Item]) -> bool:
        return 2 * len(items) < self._page_items

    def _take(self, items: deque[Item], merge_limit: bytes | None) -> list[Item]:
        run = []
        while items and (
            merge_limit is None
            or (items[0].key >= merge_limit if self._reverse else items[0].key <= merge_limit)
        ):
            run.append(items.popleft())
        return run
