# Generated from async_layers.py by `make generate`. Do not edit.
"""The blocking client's locks, spread prefixes and spaces."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from kvstore.client import batches
from kvstore.client.arguments import warns_of_a_lone_bound
from kvstore.client.blocking_driver import Runner, iterate, load_all
from kvstore.client.blocking_views import Transaction
from kvstore.client.items import Data, Duration, Item, bounds
from kvstore.client.layers.lock import Contender
from kvstore.client.layers.space import BoxPages, Place, Points, SpaceLoad, Triple
from kvstore.client.layers.spread import Buckets, MergedPages, SpreadLoad


class Lock:
    """From `Client.lock`. A `with` block acquires and releases it.

    Each thread needs one of its own.
    """

    def __init__(
        self,
        run: Runner,
        contender: Contender,
    ) -> None:
        self._run = run
        self._contender = contender

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    @property
    def version(self) -> int:
        """Higher for each holder: the fencing token."""
        return self._contender.version

    @property
    def held(self) -> bool:
        """False from the moment that the lock may have run out."""
        return self._contender.left_s > 0

    def acquire(self) -> None:
        """Wait for the lock. Raises `LockTimeout`."""
        self._contender.begin()
        try:
            self._run(self._contender.acquire())
        except BaseException:
            self.release()
            raise

    def release(self) -> bool:
        """Release the lock, and say whether it was held until now."""
        return self._run(self._contender.release())

    def guard(self, tx: Transaction) -> None:
        """Let a transaction commit only if the lock is still held. Otherwise `transact` raises `LockLost`."""
        self._contender.guard(tx._state)


class Spread:
    """From `Client.spread`. It has the client's methods. Keys and bounds leave the prefix out."""

    def __init__(self, run: Runner, buckets: Buckets) -> None:
        self._run = run
        self._buckets = buckets

    def get(self, key: Data, *, stale: bool = False) -> Item | None:
        """The key's item, or None if it is absent."""
        return self._run(self._buckets.get(key, stale))

    def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Duration | None = None,
        if_version: int | None = None,
        keep_ttl: bool = False,
    ) -> int:
        """Store a value, and return its version."""
        return self._run(self._buckets.put(key, value, ttl, if_version, keep_ttl))

    def put_many(self, entries: batches.Entries, *, ttl: Duration | None = None) -> int:
        """Store (key, value) pairs, a mapping or items, in constant memory, and return how many."""
        return load_all(self._run, SpreadLoad(self._buckets, ttl), batches.entries_of(entries))

    def delete(self, key: Data, *, if_version: int | None = None) -> bool:
        """Delete a key, and say whether it was there."""
        return self._run(self._buckets.delete(key, if_version))

    @warns_of_a_lone_bound
    def range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
        stale: bool = False,
    ) -> Iterator[Item]:
        """The items of a range, in order, fetched as needed."""
        return iterate(
            self._run, MergedPages(self._buckets, bounds(start, end, prefix), reverse, limit, stale)
        )

    @warns_of_a_lone_bound
    def count(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        stale: bool = False,
    ) -> int:
        """The number of keys in a range."""
        return self._run(self._buckets.count(bounds(start, end, prefix), stale))


class Space:
    """From `Client.space`: keys that each have a point and a value."""

    def __init__(self, run: Runner, points: Points) -> None:
        self._run = run
        self._points = points

    def get(self, key: Data) -> Place | None:
        """The key's place, or None if it is absent."""
        return self._run(self._points.get(key))

    def put(self, key: Data, point: Sequence[float], value: Data = b"") -> None:
        """Store a point, or move it, atomically."""
        self._run(self._points.put(key, point, value))

    def put_many(self, entries: Iterable[Triple | Place]) -> int:
        """Store (key, point, value) triples or places, in constant memory, and return how many.

        Each point is atomic, and the whole is not: see `Error.written`.
        """
        return load_all(self._run, SpaceLoad(self._points), entries)

    def delete(self, key: Data) -> bool:
        """Delete a point, and say whether it was there."""
        return self._run(self._points.delete(key))

    def box(self, low: Sequence[float], high: Sequence[float], *, stale: bool = False) -> Iterator[Place]:
        """The places from corner `low` to corner `high`, both included, as they were at one instant.

        They come in no useful order. With `stale`, a point that moves meanwhile may show twice or not at all.
        """
        return iterate(self._run, BoxPages(self._points, low, high, stale))
