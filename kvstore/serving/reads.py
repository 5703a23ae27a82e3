"""Getting one key: from a replica here, or else from other nodes.

Gets for one slice go together: they share a read index here, or a message in which each key is asked for
once. A get only ever joins those that have not left yet, so it sees every write acknowledged before it.

They are tried together once. A get that this leaves unanswered goes on alone, since its key may be locked or
its route out of date, and no key should fail for the trouble of another. Nor does one whose key is in
memory wait for those that need the disk.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure, Item, View, item_of
from kvstore.peers import LATE_S, Unreachable
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.gathering import Gathering
from kvstore.serving.mirroring import ReadMirror
from kvstore.serving.replica_reads import Read, Readable, Records, ReplicaReads
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache
from kvstore.store.table import ROW_OVERHEAD

#: It is told the item, or None if the key is absent.
OnItem = Callable[[Item | Failure | None], None]
_Get = tuple[bytes, OnItem]


class _Forwarded(NamedTuple):
    key: bytes
    done: OnItem
    began_at: float


class Reader:
    """Sees each get through to an item or a failure."""

    def __init__(
        self,
        host: Host,
        replicas: Replicas,
        routes: RouteCache,
        forwarder: Forwarder,
        reads: ReplicaReads,
        mirror: ReadMirror,
    ) -> None:
        self._mirror = mirror
        self._host = host
        self._replicas = replicas
        self._routes = routes
        self._forwarder = forwarder
        self._reads = reads
        self._gathering = Gathering(host, self._dispatch)
        self._coalescer = Coalescer(host, self._answer_from_afar)

    def get_then(self, key: bytes, done: OnItem) -> None:
        """A linearizable get. `done` is called once, in a later turn of the loop."""
        self._gathering.join((key, done))

    async def get(self, key: bytes, stale: bool, view: View) -> Item | None:
        if stale or view:
            (record,) = await self.records(Read([key], stale and not view, view), self._host.loop.time())
            return None if record is None else item_of(key, record)
        found: asyncio.Future[Item | Failure | None] = self._host.loop.create_future()
        self.get_then(key, lambda item: None if found.done() else found.set_result(item))
        if isinstance(item := await found, Failure):
            raise item
        return item

    async def records(self, read: Read, began_at: float) -> list[bytes | None]:
        """Those of the first of the keys: as many as lie in one slice and fit in one reply."""
        if not isinstance(reply := await self._reads.read(read), Records):
            if not read.view and (records := await self._mirror.records(read.keys, read.stale, began_at)):
                return records
            need = Need.of_read(read.stale)
            reply = await self._forwarder.ask(Point(read.keys[0]), read, Records, need, began_at)
        return reply.records

    def _dispatch(self, gets: list[_Get]) -> None:
        began_at, replica_at = self._host.loop.time(), self._replicas.at
        by_replica: dict[Replica, list[_Get]] = {}
        for get in gets:
            if replica := replica_at(get[0]):
                by_replica.setdefault(replica, []).append(get)
            else:
                self._forward(_Forwarded(*get, began_at))
        for together in by_replica.values():
            self._host.spawn(self._answer_here(together, began_at))

    async def _answer_here(self, gets: list[_Get], began_at: float) -> None:
        reads = self._reads
        ready = await reads.readable(Point(gets[0][0]))
        self._gathering.answered(len(gets), began_at)
        if ready and reads.ahead.is_cold:
            lacking, fetched = reads.fetch([key for key, _ in gets])
            if cold := set(lacking):
                await self._answer_from(ready, [get for get in gets if get[0] not in cold], began_at)
                gets = [get for get in gets if get[0] in cold]
                is_fetched = fetched is not None and await reads.ahead.in_time(fetched)
                ready = await reads.in_its_turn(ready.replica) if is_fetched else None
        await self._answer_from(ready, gets, began_at)

    async def _answer_from(self, ready: Readable | None, gets: list[_Get], began_at: float) -> None:
        reads = self._reads
        for key, done in gets:
            if ready and reads.pace.is_spent():
                ready = await reads.in_its_turn(ready.replica)
            if ready and key in ready.span and not reads.is_locked(key):
                try:
                    record = reads.record(key, ready)
                    is_settled = record is not None or not reads.is_overdue(key, ready)
                except Damaged:
                    is_settled = False
                if is_settled:
                    done(None if record is None else item_of(key, record))
                    continue
            self._host.spawn(self._answer_alone(_Forwarded(key, done, began_at)))

    def _forward(self, get: _Forwarded) -> None:
        key = get.key
        if (route := self._routes.find(Point(key))) and not self._mirror.has(Span(key, key + b"\0")):
            self._coalescer.join(route.descriptor.id, get, ROW_OVERHEAD + len(key))
        else:
            self._host.spawn(self._answer_alone(get))

    async def _answer_from_afar(self, gets: list[_Forwarded]) -> None:
        self._host.counters["gets_sharing_a_message"] += len(gets) - 1
        keys = sorted({get.key for get in gets})
        records = await self._ask_once(keys, gets[0].began_at)
        found = dict(zip(keys, records, strict=False))
        self._gathering.answered(len(gets), gets[0].began_at)
        for get in gets:
            if get.key in found:
                get.done(None if (record := found[get.key]) is None else item_of(get.key, record))
            else:
                self._host.spawn(self._answer_alone(get))

    async def _answer_alone(self, get: _Forwarded) -> None:
        key, done, began_at = get
        try:
            if not (records := await self._mirror.records([key], False, began_at)):
                read = Read([key], False)
                records = (
                    await self._forwarder.ask(Point(key), read, Records, Need.CURRENT, began_at)
                ).records
        except Failure as failure:
            done(failure)
        else:
            done(None if records[0] is None else item_of(key, records[0]))

    async def _ask_once(self, keys: list[bytes], began_at: float) -> list[bytes | None]:
        """The records of the first of `keys`: as many as one reply holds, and none if anything is amiss."""
        point = Point(keys[0])
        if (route := self._routes.find(point)) and not self._forwarder.suspects_all(route.descriptor):
            delivery = self._forwarder.delivery(Need.CURRENT, began_at)
            with suppress(Failure, Unreachable):
                _, peer = await delivery.target(point)
                if isinstance(reply := await delivery.call(peer, Read(keys, False), LATE_S), Records):
                    return reply.records
        return []
