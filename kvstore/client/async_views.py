"""The asyncio client's transactions, snapshots and past, from which `blocking_views.py` is generated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Iterable
from typing import Self

from kvstore.client import batches, calls, pages
from kvstore.client.arguments import warns_of_a_lone_bound
from kvstore.client.async_driver import DONE, Runner, Shield, iterate, run_shielded
from kvstore.client.items import Commit, Data, Duration, Item, Size, View, bounds
from kvstore.client.past import Feed
from kvstore.client.session import Session
from kvstore.client.snapshots import Lease
from kvstore.client.transactions import RangeRead, Run


class AsyncTransaction:
    """What the function of `AsyncClient.transact` is given.

    It reads its own writes, as items of version 0.
    """

    def __init__(self, run: Runner, state: Run) -> None:
        self._run = run
        self._state = state

    async def get(self, key: Data) -> Item | None:
        """The key's item, or None if it is absent."""
        return (await self._run(self._state.get_many([key])))[0]

    async def get_many(self, keys: Iterable[Data]) -> list[Item | None]:
        """What `get` gives for each key, in the same order."""
        return await self._run(self._state.get_many(keys))

    @warns_of_a_lone_bound
    def range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[Item]:
        """The items of a range. The function runs again if a key comes, goes or changes in a page that it
        read."""
        return iterate(
            self._run, RangeRead(self._state, bounds(start, end, prefix), reverse, limit, keys_only=False)
        )

    @warns_of_a_lone_bound
    def keys(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[bytes]:
        """The keys of a range."""
        return self._keys(RangeRead(self._state, bounds(start, end, prefix), reverse, limit, keys_only=True))

    @warns_of_a_lone_bound
    async def count(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> int:
        """The number of keys in a range."""
        return await self._run(
            RangeRead(self._state, bounds(start, end, prefix), False, None, keys_only=True).count()
        )

    def put(
        self, key: Data, value: Data, *, ttl: Duration | None = None, keep_ttl: bool = False
    ) -> Awaitable[None]:
        """Store a value when the transaction commits."""
        self._state.put(key, value, ttl, keep_ttl)
        return DONE  # async only

    def delete(self, key: Data) -> Awaitable[None]:
        """Delete a key when the transaction commits."""
        self._state.delete(key)
        return DONE  # async only

    def add(
        self,
        key: Data,
        amount: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Duration | None = None,
        ttl_if_new: Duration | None = None,
    ) -> Awaitable[None]:
        """Add to a number without reading it, so that others who change it do not make the function run
        again."""
        self._state.add(key, amount, min, max, ttl, ttl_if_new)
        return DONE  # async only

    def touch(self, key: Data, ttl: Duration) -> Awaitable[None]:
        """Give a key a new expiry when the transaction commits. That fails if the key is absent."""
        self._state.touch(key, ttl)
        return DONE  # async only

    async def _keys(self, scan: RangeRead) -> AsyncIterator[bytes]:
        async for item in iterate(self._run, scan):
            yield item.key


class _Reads(ABC):
    """Those of one state of the keys."""

    _run: Runner
    _session: Session

    @property
    @abstractmethod
    def _view(self) -> View: ...

    async def get(self, key: Data) -> Item | None:
        """The key's item, or None if it was absent."""
        return await self._run(calls.Get(key, False, self._view).alone(self._session))

    async def get_many(self, keys: Iterable[Data]) -> list[Item | None]:
        """What `get` gives for each key, in the same order."""
        return await self._run(batches.get_many(self._session, keys, False, self._view))

    @warns_of_a_lone_bound
    def range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[Item]:
        """The items of a range, fetched as needed."""
        return iterate(
            self._run,
            pages.items(self._session, bounds(start, end, prefix), reverse, limit, False, self._view),
        )

    @warns_of_a_lone_bound
    def keys(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        delimiter: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> AsyncIterator[bytes]:
        """The keys of a range."""
        span = bounds(start, end, prefix)
        return iterate(
            self._run, pages.keys(self._session, span, delimiter, reverse, limit, False, self._view)
        )

    @warns_of_a_lone_bound
    async def count(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> int:
        """The number of keys in a range."""
        return (await self.measure(start=start, end=end, prefix=prefix)).keys

    @warns_of_a_lone_bound
    async def measure(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> Size:
        """The number of keys in a range, and their bytes."""
        return await self._run(calls.measure(self._session, bounds(start, end, prefix), False, self._view))


class AsyncPast(_Reads):
    """The keys as they were at one version, from `AsyncClient.at`. It can be read while the past is kept."""

    def __init__(self, run: Runner, session: Session, version: int) -> None:
        self._run = run
        self._session = session
        self.version = version

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at version {self.version}>"

    @property
    def _view(self) -> View:
        return self.version


class AsyncSnapshot(_Reads):
    """The keys of a range as they were at one instant, from `AsyncClient.snapshot`. A read without bounds has
    them all."""

    def __init__(
        self,
        run: Runner,
        lease: Lease,
        shield: Shield = run_shielded,  # async only
    ) -> None:
        self._shield = shield  # async only
        self._run = run
        self._lease = lease
        self._session = lease.session

    async def __aenter__(self) -> Self:
        await self._run(self._lease.take())  # async only
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    @property
    def id(self) -> str:
        """Its name in the HTTP interface."""
        return self._lease.id

    async def close(self) -> None:
        """Release it."""
        await self._shield(self._run(self._lease.release()))  # async only
        # blocking only: self._run(self._lease.release())

    @property
    def _view(self) -> View:
        return self.id


class AsyncChanges:
    """The commits of `AsyncClient.changes`: an async iterator, and a context manager that closes it."""

    def __init__(self, run: Runner, feed: Feed) -> None:
        self._run = run
        self._feed = feed

    async def __aenter__(self) -> Self:
        await self._run(self._feed.begin())  # async only
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Commit:
        if (commit := await self._run(self._feed.next())) is None:
            raise StopAsyncIteration
        return commit

    @property
    def cursor(self) -> int | None:
        """The `after` with which a new feed goes on from here. It rises while the keys are quiet too."""
        return self._feed.cursor

    async def close(self) -> None:
        """End the iteration, within two seconds. Another task may call this."""
        self._feed.close()
