# Generated from asynchronous.py by `make generate`. Do not edit.
"""The blocking client."""

from __future__ import annotations

import os
import ssl
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self
from weakref import WeakSet

from kvstore.client import batches, calls, mixed_batches, pages, past
from kvstore.client.arguments import check_function, warns_of_a_lone_bound
from kvstore.client.blocking_driver import BlockingDriver, iterate, load_all, result_of
from kvstore.client.blocking_layers import Lock, Space, Spread
from kvstore.client.blocking_views import Changes, Past, Snapshot, Transaction
from kvstore.client.cluster_map import DEFAULT_ENDPOINT
from kvstore.client.events import Follower
from kvstore.client.items import Change, Data, Duration, Event, Item, Size, bounds, watched
from kvstore.client.layers.lock import DEFAULT_LOCK_TTL_S, Contender
from kvstore.client.layers.space import Points
from kvstore.client.layers.spread import DEFAULT_BUCKETS, Buckets
from kvstore.client.session import DEFAULT_TIMEOUT_S, Session
from kvstore.client.snapshots import DEFAULT_TTL_S, Lease
from kvstore.client.steps import T
from kvstore.client.transactions import Run, Runs
from kvstore.client.transport import transport_of


class Client:
    """A connection to a cluster.

    Threads and greenlets may share a `Client`, and the tasks of one event loop an `AsyncClient`. Calls on
    single keys that they make at the same time travel as one request.

    `endpoints` are the URLs of one or more nodes. `timeout` is the deadline, in seconds, of each call with
    all its retries. `ca_file` names the certificates to trust for https, in place of the system's, and
    `ssl_context` gives full control instead. `proxy` is the URL of an HTTP proxy; none is used unless given.
    With `discover`, the client learns the other nodes and sends each key to its leader; turn that off
    behind a load balancer.

    Keys and values may be `str`, which is stored as UTF-8, or `bytes`. A read with `stale=True` needs no
    majority, and may miss recent writes.
    """

    def __init__(
        self,
        endpoints: str | Sequence[str] = DEFAULT_ENDPOINT,
        token: str | None = None,
        *,
        timeout: Duration = DEFAULT_TIMEOUT_S,
        ca_file: str | os.PathLike[str] | None = None,
        discover: bool = True,
        ssl_context: ssl.SSLContext | None = None,
        proxy: str | None = None,
    ) -> None:
        transport = transport_of(ca_file, ssl_context, proxy)
        self._session = Session(endpoints, token, timeout, discover, tls=transport.tls is not None)
        self._driver = BlockingDriver(transport)
        self._run = self._driver.run
        self._call = self._driver.gather_calls(self._session)
        self._watches: WeakSet[Watch | Changes] = WeakSet()
        self._snapshots: WeakSet[Snapshot] = WeakSet()
        self._contenders: set[Contender] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """End the watches and snapshots, release the locks, and close the connections."""
        self._close()

    def _close(self) -> None:
        for watch in list(self._watches):
            watch.close()
        for snapshot in list(self._snapshots):
            snapshot.close()
        for contender in list(self._contenders):
            self._driver.run(contender.release())
        self._driver.close()

    def get(self, key: Data, *, stale: bool = False) -> Item | None:
        """The key's item, or None if it is absent."""
        return self._call(calls.Get(key, stale))

    def put(
        self,
        key: Data,
        value: Data,
        *,
        ttl: Duration | None = None,
        if_version: int | None = None,
        keep_ttl: bool = False,
        if_value: Data | None = None,
    ) -> int:
        """Store a value, to expire after `ttl` seconds or never, and return its version.

        Raises `ConditionFailed` unless the key has `if_version`, where 0 stands for an absent key, and
        `if_value`. With `keep_ttl`, the key's expiry stays as it is.
        """
        return self._call(calls.Put(key, value, ttl, if_version, keep_ttl, if_value))

    def delete(self, key: Data, *, if_version: int | None = None, if_value: Data | None = None) -> bool:
        """Delete a key, and say whether it was there."""
        return self._call(calls.Delete(key, if_version, if_value))

    def update(
        self, key: Data, change: Callable[[bytes | None], Data], *, ttl: Duration | None = None
    ) -> bytes:
        """Atomically replace a value (None if absent) with `change(value)`, and return the new one.

        `change` runs again whenever another writer came first. Without `ttl`, the key keeps its expiry.
        """
        return self._run(calls.update(self._session, key, change, ttl))

    def add(
        self,
        key: Data,
        amount: int = 1,
        *,
        min: int | None = None,
        max: int | None = None,
        ttl: Duration | None = None,
        if_version: int | None = None,
        ttl_if_new: Duration | None = None,
    ) -> int:
        """Atomically add to a decimal number, which is 0 if absent, and return the sum.

        Raises `ConditionFailed` if the value is no such number, or the sum would be out of bounds. Only a
        key that was absent gets `ttl_if_new`.
        """
        return self._call(calls.Add(key, amount, min, max, ttl, if_version, ttl_if_new))

    def touch(self, key: Data, ttl: Duration, *, if_version: int | None = None) -> int:
        """Give a key a new expiry, and return its version, which stays. Raises `ConditionFailed` if it is
        absent."""
        return self._call(calls.Touch(key, ttl, if_version))

    def transact(self, function: Callable[[Transaction], T]) -> T:
        """Apply all that `function` writes at one instant, at which all that it read still held; and return
        its result.

        It runs again whenever something that it read has changed, so it should do nothing else that lasts.
        Raises `Conflict` if that goes on until the timeout.
        """
        check_function(function, "the transaction")
        runs = Runs(self._session)
        while True:
            run = Run(self._session)
            try:
                result = result_of(function(Transaction(self._run, run)))
            except Exception:
                if self._run(run.validate_reads()):
                    raise
            else:
                if self._run(run.commit()):
                    return result
            self._run(runs.pause(run))

    @warns_of_a_lone_bound
    def snapshot(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        ttl: Duration = DEFAULT_TTL_S,
        at: past.Moment = None,
    ) -> Snapshot:
        """A range as it is now, or with `AsyncClient` at the moment of `async with`; or as it was `at`.

        It is renewed while open, and outlives this program by `ttl` seconds at most.
        """
        lease = Lease(self._session, bounds(start, end, prefix), ttl, at)
        self._run(lease.take())
        snapshot = Snapshot(self._run, lease)
        self._snapshots.add(snapshot)
        return snapshot

    def get_many(self, keys: Iterable[Data], *, stale: bool = False) -> list[Item | None]:
        """What `get` gives for each key, in the same order. It is not a snapshot."""
        return self._run(batches.get_many(self._session, keys, stale))

    def put_many(self, entries: batches.Entries, *, ttl: Duration | None = None) -> int:
        """Store (key, value) pairs, a mapping or items, in constant memory, and return how many.

        An item keeps its expiry unless `ttl` is given. A repeated key ends with its last value.
        It is not atomic: see `Error.written`.
        """
        return load_all(self._run, batches.BulkLoad(self._session, ttl), batches.entries_of(entries))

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
        """The items from `start` up to, not including, `end` that have `prefix`, fetched as needed."""
        return iterate(
            self._run, pages.items(self._session, bounds(start, end, prefix), reverse, limit, stale)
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
        stale: bool = False,
    ) -> Iterator[bytes]:
        """The keys of a range. Those with `delimiter` after the prefix fold into one name that ends in it."""
        span = bounds(start, end, prefix)
        return iterate(self._run, pages.keys(self._session, span, delimiter, reverse, limit, stale))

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
        return (self._run(calls.measure(self._session, bounds(start, end, prefix), stale)))[0]

    @warns_of_a_lone_bound
    def measure(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        stale: bool = False,
    ) -> Size:
        """The number of keys in a range, and their bytes."""
        return self._run(calls.measure(self._session, bounds(start, end, prefix), stale))

    @warns_of_a_lone_bound
    def delete_range(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        all: bool = False,
    ) -> int:
        """Delete a range, or with `all` every key, and return how many. It is not atomic."""
        return self._run(calls.delete_range(self._session, bounds(start, end, prefix), all))

    @warns_of_a_lone_bound
    def watch(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        key: Data | None = None,
        initial: bool = False,
        cursor: str | None = None,
        duration: Duration | None = None,
    ) -> Watch:
        """Every change to a range or one `key`, from now or an event's `cursor`, for `duration` or for ever.

        With `initial`, the present items come first, as puts. With `AsyncClient`, now is the moment of
        `async with`, or else of the first `async for`.
        """
        follower = Follower(self._session, watched(start, end, prefix, key), initial, cursor, duration)
        self._run(follower.wait_until_ready())
        watch = Watch(self._driver, follower)
        self._watches.add(watch)
        return watch

    def at(self, moment: past.Moment = None, *, prefix: Data | None = None) -> Past:
        """The keys as they were at a version, at a `datetime` with a zone, or now. It needs no closing.

        Reads raise `HistoryLost` once that is further back than the cluster's `keep_past`. With `prefix`,
        only the slices of those keys are asked which version the moment is, so the others may be down.
        """
        asked = None if prefix is None else bounds(None, None, prefix)
        version = self._run(past.version_at(self._session, moment, asked))
        return Past(self._run, self._session, version)

    @property
    def cluster_id(self) -> str:
        """The cluster that this client keeps to. Empty until a node has answered."""
        return self._session.cluster_map.cluster_id

    def history(self, key: Data, *, limit: int | None = None) -> Iterator[Change]:
        """A key's changes, newest first, as far back as the past is kept."""
        return iterate(self._run, past.History(self._session, key, limit))

    @warns_of_a_lone_bound
    def changes(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        after: past.Moment = None,
        previous: bool = False,
        duration: Duration | None = None,
        cluster_id: str = "",
    ) -> Changes:
        """Every commit to a range, whole and in order, from `after` or now, for `duration` or for ever.

        With `previous`, each change has the item that it replaced. A version that was saved means nothing in
        another cluster, so give the `cluster_id` that it is from; any other raises `HistoryLost`. With
        `AsyncClient`, now is the moment of `async with`, or else of the first `async for`.
        """
        feed = past.Feed(self._session, bounds(start, end, prefix), after, previous, duration, cluster_id)
        self._run(feed.begin())
        commits = Changes(self._driver.run, feed)
        self._watches.add(commits)
        return commits

    def batch(self, operations: Iterable[mixed_batches.Operation]) -> list[mixed_batches.Result]:
        """Send operations such as `Put("a", "1")`, or `{"op": "get", "key": "a"}`, together.

        It is not atomic. Each gets what the method of that name returns, or the error that it would raise.
        """
        return self._run(mixed_batches.run(self._session, operations))

    def status(self) -> dict[str, Any]:
        """The cluster's `health`, nodes and slices, as `GET /v1/cluster` gives them."""
        return self._run(calls.status(self._session))

    def lock(
        self, name: Data, *, ttl: Duration = DEFAULT_LOCK_TTL_S, timeout: Duration | None = None
    ) -> Lock:
        """A lock, for a `with` block, which waits for it up to `timeout` seconds or for ever.

        It is renewed in the background, and outlives this program by `ttl` seconds at most.
        """
        contender = Contender(self._session, name, ttl, timeout, self._contenders)
        return Lock(self._run, contender)

    def spread(self, prefix: Data, *, buckets: int = DEFAULT_BUCKETS) -> Spread:
        """A prefix whose keys are placed by hash, so that rising keys are written to many nodes."""
        layer = Buckets(self._session, prefix, buckets)
        self._run(layer.parameters.check())
        return Spread(self._run, layer)

    def space(self, prefix: Data, bounds: Sequence[Sequence[float]]) -> Space:
        """A prefix that holds points. `bounds` has the lowest and highest value of each dimension."""
        layer = Points(self._session, prefix, bounds)
        self._run(layer.parameters.check())
        return Space(self._run, layer)


class Watch:
    """The events of `Client.watch`: an iterator, and a context manager that closes it."""

    def __init__(self, driver: BlockingDriver, follower: Follower) -> None:
        self._driver = driver
        self._follower = follower
        self._events: deque[Event] = deque()
        self._taken: tuple[int, Event | None] = 0, None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        if not self._events:
            self._events.extend(self._driver.run(self._follower.next()))
        try:
            event = self._events.popleft()
        except IndexError:
            raise StopIteration from None
        self._taken = self._taken[0] + 1, event
        return event

    @property
    def cursor(self) -> str | None:
        """A new watch from here misses nothing after the events taken so far. It moves on while the watch
        waits for the next one, so it stays fresh where an event's cursor would grow too old."""
        return self._follower.cursor_after(*self._taken)

    @property
    def synced(self) -> bool:
        """Whether the events taken so far include every key that exists. Only a watch with `initial` gets
        there."""
        return self._follower.has_synced(len(self._events))

    def close(self) -> None:
        """End the iteration. Another thread may call this."""
        self._follower.close()
        self._events.clear()

    def __del__(self) -> None:
        self._follower.close()
