"""Getting one key: from a replica here, or else from other nodes. Gets for one slice then share a message,
in which each key is asked for once.

A get only ever joins a message that has not left yet, so it sees every write acknowledged before it.
The message is sent once. A get that it leaves unanswered goes on alone, since the route may be out of date,
and no key should fail for the trouble of another.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from typing import NamedTuple

from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Point
from kvstore.operations import Failure, Item, View, item_of
from kvstore.peers import LATE_S, Unreachable
from kvstore.serving.coalescing import Coalescer
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.mirroring import ReadMirror
from kvstore.serving.replica_reads import Read, Records, ReplicaReads
from kvstore.slices.route_cache import RouteCache
from kvstore.store.table import ROW_OVERHEAD


class _WaitingGet(NamedTuple):
    key: bytes
    began_at: float
    #: A list of the key's one record, or an empty list if the get has to go on alone.
    answer: asyncio.Future[list[bytes | None]]


class Reader:
    """Sees each get through to an item or a failure."""

    def __init__(
        self, host: Host, routes: RouteCache, forwarder: Forwarder, reads: ReplicaReads, mirror: ReadMirror
    ) -> None:
        self._mirror = mirror
        self._host = host
        self._routes = routes
        self._forwarder = forwarder
        self._reads = reads
        self._coalescer = Coalescer(host, self._answer)

    async def get(self, key: bytes, stale: bool = False) -> Item | None:
        began_at = self._host.loop.time()
        ready = await self._reads.readable(Point(key), stale)
        if ready and (stale or not self._reads.is_locked(key)):
            try:
                record = self._reads.record(key, ready)
                if record is None and not stale and self._reads.is_overdue(key, ready):
                    ready = None
            except Damaged:
                ready = None
        else:
            ready = None
        if not ready:
            record = await self._fetch(key, stale, began_at)
        return None if record is None else item_of(key, record)

    async def get_from(self, view: View, key: bytes) -> Item | None:
        (record,) = await self.records(Read([key], False, view), self._host.loop.time())
        return None if record is None else item_of(key, record)

    async def records(self, read: Read, began_at: float) -> list[bytes | None]:
        """Those of the first of the keys: as many as lie in one slice and fit in one reply."""
        if not isinstance(reply := await self._reads.read(read), Records):
            if not read.view and (records := await self._mirror.records(read.keys, read.stale, began_at)):
                return records
            need = Need.of_read(read.stale)
            reply = await self._forwarder.ask(Point(read.keys[0]), read, Records, need, began_at)
        return reply.records

    async def _fetch(self, key: bytes, stale: bool, began_at: float) -> bytes | None:
        """The record of `key`, or None if it is absent. The timeout runs from `began_at`."""
        if records := await self._mirror.records([key], stale, began_at):
            return records[0]
        point = Point(key)
        if not (stale or self._routes.replica_at(point)) and (route := self._routes.find(point)):
            get = _WaitingGet(key, began_at, self._host.loop.create_future())
            self._coalescer.join(route.descriptor.id, get, ROW_OVERHEAD + len(key))
            if answer := await get.answer:
                return answer[0]
        reply = await self._forwarder.ask(point, Read([key], stale), Records, Need.of_read(stale), began_at)
        return reply.records[0]

    async def _answer(self, gets: list[_WaitingGet]) -> None:
        self._host.counters["gets_sharing_a_message"] += len(gets) - 1
        keys = sorted({get.key for get in gets})
        records = await self._ask_once(keys, min([get.began_at for get in gets]))
        found = dict(zip(keys, records, strict=False))
        for get in gets:
            if not get.answer.done():
                get.answer.set_result([found[get.key]] if get.key in found else [])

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
