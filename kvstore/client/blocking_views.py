# Generated from async_views.py by `make generate`. Do not edit.
"""The blocking client's transactions, snapshots and past."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Self

from kvstore.client import batches, calls, pages
from kvstore.client.arguments import warns_of_a_lone_bound
from kvstore.client.blocking_driver import Runner, iterate
from kvstore.client.items import Commit, Data, Duration, Item, Size, View, bounds
from kvstore.client.past import Feed
from kvstore.client.session import Session
from kvstore.client.snapshots import Lease
from kvstore.client.transactions import RangeRead, Run


class Transaction:
    """What the function of `Client.transact` is given.

    It reads its own writes, as items of version 0.
    """

    def __init__(self, run: Runner, state: Run) -> None:
        self._run = run
        self._state = state

    def get(self, key: Data) -> Item | None:
        """The key's item, or None if it is absent."""
        return (self._run(self._state.get_many([key])))[0]

    def get_many(self, keys: Iterable[Data]) -> list[Item | None]:
        """What `get` gives for each key, in the same order."""
        return self._run(self._state.get_many(keys))

    @warns_of_a_lone_bound
    def range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[Item]:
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
    ) -> Iterator[bytes]:
        """The keys of a range."""
        return self._keys(RangeRead(self._state, bounds(start, end, prefix), reverse, limit, keys_only=True))

    @warns_of_a_lone_bound
    def count(self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None) -> int:
        """The number of keys in a range."""
        return self._run(
            RangeRead(self._state, bounds(start, end, prefix), False, None, keys_only=True).count()
        )

    def put(self, key: Data, value: Data, *, ttl: Duration | None = None, keep_ttl: bool = False) -> None:
        """Store a value when the transaction commits."""
        self._state.put(key, value, ttl, keep_ttl)

    def delete(self, key: Data) -> None:
        """Delete a key when the transaction commits."""
        self._state.delete(key)

    def add(
        self,
        key: Data,
        amount: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Duration | None = None,
        ttl_if_new: Duration | None = None,
    ) -> None:
        """Add to a number without reading it, so that others who change it do not make the function run
        again."""
        self._state.add(key, amount, min, max, ttl, ttl_if_new)

    def touch(self, key: Data, ttl: Duration) -> None:
        """Give a key a new expiry when the transaction commits. That fails if the key is absent."""
        self._state.touch(key, ttl)

    def _keys(self, scan: RangeRead) -> Iterator[bytes]:
        for item in iterate(self._run, scan):
            yield item.key


class _Reads(ABC):
    """Those of one state of the keys."""

    _run: Runner
    _session: Session

    @property
    @abstractmethod
    def _view(self) -> View: ...

    def get(self, key: Data) -> Item | None:
        """The key's item, or None if it was absent."""
        return self._run(calls.Get(key, False, self._view).alone(self._session))

    def get_many(self, keys: Iterable[Data]) -> list[Item | None]:
        """What `get` gives for each key, in the same order."""
        return self._run(batches.get_many(self._session, keys, False, self._view))

    @warns_of_a_lone_bound
    def range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        reverse: bool = False,
        limit: int | None = None,
    ) -> Iterator[Item]:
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
    ) -> Iterator[bytes]:
        """The keys of a range."""
        span = bounds(start, end, prefix)
        return iterate(
            self._run, pages.keys(self._session, span, delimiter, reverse, limit, False, self._view)
        )

    @warns_of_a_lone_bound
    def count(self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None) -> int:
        """The number of keys in a range."""
        return (self.measure(start=start, end=end, prefix=prefix)).keys

    @warns_of_a_lone_bound
    def measure(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> Size:
        """The number of keys in a range, and their bytes."""
        return self._run(calls.measure(self._session, bounds(start, end, prefix), False, self._view))


class Past(_Reads):
    """The keys as they were at one version, from `Client.at`. It can be read while the past is kept."""

    def __init__(self, run: Runner, session: Session, version: int) -> None:
        self._run = run
        self._session = session
        self.version = version

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at version {self.version}>"

    @property
    def _view(self) -> View:
        return self.version


class Snapshot(_Reads):
    """The keys of a range as they were at one instant, from `Client.snapshot`. A read without bounds has
    them all."""

    def __init__(
        self,
        run: Runner,
        lease: Lease,
    ) -> None:
        self._run = run
        self._lease = lease
        self._session = lease.session

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def id(self) -> str:
        """Its name in the HTTP interface."""
        return self._lease.id

    def close(self) -> None:
        """Release it."""
        self._run(self._lease.release())

    @property
    def _view(self) -> View:
        return self.id


class Changes:
    """The commits of `Client.changes`: an iterator, and a context manager that closes it."""

    def __init__(self, run: Runner, feed: Feed) -> None:
        self._run = run
        self._feed = feed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Commit:
        if (commit := self._run(self._feed.next())) is None:
            raise StopIteration
        return commit

    @property
    def cursor(self) -> int | None:
        """The `after` with which a new feed goes on from here. It rises while the keys are quiet too."""
        return self._feed.cursor

    def close(self) -> None:
        """End the iteration, within two seconds. Another thread may call this."""
        self._feed.close()
