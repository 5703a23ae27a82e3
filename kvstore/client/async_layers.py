"""The asyncio client's locks, spread prefixes and spaces, from which `blocking_layers.py` is generated."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Iterable, Sequence
from typing import Self

from kvstore.client import batches
from kvstore.client.arguments import warns_of_a_lone_bound
from kvstore.client.async_driver import DONE, Runner, Shield, iterate, load_all, run_shielded
from kvstore.client.async_views import AsyncTransaction
from kvstore.client.items import Data, Duration, Item, bounds
from kvstore.client.layers.lock import Contender
from kvstore.client.layers.space import BoxPages, Place, Points, SpaceLoad, Triple
from kvstore.client.layers.spread import Buckets, MergedPages, SpreadLoad


class AsyncLock:
    """From `AsyncClient.lock`. An `async with` block acquires and releases it.

    Each task needs one of its own.
    """

    def __init__(
        self,
        run: Runner,
        contender: Contender,
        shield: Shield = run_shielded,  # async only
    ) -> None:
        self._shield = shield  # async only
        self._run = run
        self._contender = contender

    async def __aenter__(self) -> Self:
        await self.acquire()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.release()

    @property
    def version(self) -> int:
        """Higher for each holder: the fencing token."""
        return self._contender.version

    @property
    def held(self) -> bool:
        """False from the moment that the lock may have run out."""
        return self._contender.left_s > 0

    async def acquire(self) -> None:
        """Wait for the lock. Raises `LockTimeout`."""
        self._contender.begin()
        try:
            await self._run(self._contender.acquire())
        except BaseException:
            await self.release()
            raise

    async def release(self) -> bool:
        """Release the lock, and say whether it was held until now."""
        return await self._shield(self._run(self._contender.release()))  # async only
        # blocking only: return self._run(self._contender.release())

    def guard(self, tx: AsyncTransaction) -> Awaitable[None]:
        """Let a transaction commit only if the lock is still held. Otherwise `transact` raises `LockLost`."""
        self._contender.guard(tx._state)
        return DONE  # async only


class AsyncSpread:
    """From `AsyncClient.spread`. It has the client's methods. Keys and bounds leave the prefix out."""

    def __init__(self, run: Runner, buckets: Buckets) -> None:
        self._run = run
        self._buckets = buckets

    async def get(self, key: Data, *, stale: bool = False) -> Item | None:
        """The key's item, or None if it is absent."""
        return await self._run(self._buckets.get(key, stale))

    async def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Duration | None = None,
        if_version: int | None = None,
        keep_ttl: bool = False,
    ) -> int:
        """Store a value, and return its version."""
        return await self._run(self._buckets.put(key, value, ttl, if_version, keep_ttl))

    async def put_many(
        self, entries: batches.Entries | AsyncIterable[batches.Entry], *, ttl: Duration | None = None
    ) -> int:
        """Store (key, value) pairs, a mapping or items, in constant memory, and return how many."""
        return await load_all(self._run, SpreadLoad(self._buckets, ttl), batches.entries_of(entries))

    async def delete(self, key: Data, *, if_version: int | None = None) -> bool:
        """Delete a key, and say whether it was there."""
        return await self._run(self._buckets.delete(key, if_version))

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
    ) -> AsyncIterator[Item]:
        """The items of a range, in order, fetched as needed."""
        return iterate(
            self._run, MergedPages(self._buckets, bounds(start, end, prefix), reverse, limit, stale)
        )

    @warns_of_a_lone_bound
    async def count(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        stale: bool = False,
    ) -> int:
        """The number of keys in a range."""
        return await self._run(self._buckets.count(bounds(start, end, prefix), stale))


class AsyncSpace:
    """From `AsyncClient.space`: keys that each have a point and a value."""

    def __init__(self, run: Runner, points: Points) -> None:
        self._run = run
        self._points = points

    async def get(self, key: Data) -> Place | None:
        """The key's place, or None if it is absent."""
        return await self._run(self._points.get(key))

    async def put(self, key: Data, point: Sequence[float], value: Data = b"") -> None:
        """Store a point, or move it, atomically."""
        await self._run(self._points.put(key, point, value))

    async def put_many(self, entries: Iterable[Triple | Place] | AsyncIterable[Triple | Place]) -> int:
        """Store (key, point, value) triples or places, in constant memory, and return how many.

        Each point is atomic, and the whole is not: see `Error.written`.
        """
        return await load_all(self._run, SpaceLoad(self._points), entries)

    async def delete(self, key: Data) -> bool:
        """Delete a point, and say whether it was there."""
        return await self._run(self._points.delete(key))

    def box(
        self, low: Sequence[float], high: Sequence[float], *, stale: bool = False
    ) -> AsyncIterator[Place]:
        """The places from corner `low` to corner `high`, both included, as they were at one instant.

        They come in no useful order. With `stale`, a point that moves meanwhile may show twice or not at all.
        """
        return iterate(self._run, BoxPages(self._points, low, high, stale))
