"""Fetching one key from other nodes. Gets for a slice that this node does not hold share a message.

A get only ever joins a message that has not left yet, so it sees every write acknowledged before it.
The message is sent once. A get that it leaves unanswered goes on alone, since the route may be out of date,
and no key should fail for the trouble of another.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress
from operator import attrgetter
from typing import NamedTuple

from kvstore.keys import Point
from kvstore.operations import Failure
from kvstore.peers import Unreachable
from kvstore.serving.convoys import Convoys
from kvstore.serving.router import LATE_S, Need, Pursuit, Router
from kvstore.serving.service import Read, Records
from kvstore.store import ROW_OVERHEAD


class _Get(NamedTuple):
    key: bytes
    began_at: float
    #: A list of the key's one record, or an empty list if the get has to go on alone.
    answer: asyncio.Future[list[bytes | None]]


class Reader:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._host = router.host
        self._convoys = Convoys(router.host, self._answer)

    async def fetch(self, key: bytes, stale: bool, began_at: float) -> bytes | None:
        """The record of `key`, or None if it is absent. The timeout runs from `began_at`."""
        router, point = self._router, Point(key)
        if not (stale or router.replicas.holding(point)) and (route := router.directory.find(point)):
            get = _Get(key, began_at, self._host.loop.create_future())
            self._convoys.join(route.descriptor.id, get, ROW_OVERHEAD + len(key))
            if answer := await get.answer:
                return answer[0]
        reply = await router.ask(point, Read([key], stale), Records, Need.of_read(stale), began_at)
        return reply.records[0]

    async def _answer(self, gets: list[_Get]) -> None:
        self._host.counters["gets_sharing_a_message"] += len(gets) - 1
        gets.sort(key=attrgetter("key"))
        records = await self._ask_once([get.key for get in gets], min([get.began_at for get in gets]))
        for place, get in enumerate(gets):
            if not get.answer.done():
                get.answer.set_result(records[place : place + 1])

    async def _ask_once(self, keys: list[bytes], began_at: float) -> list[bytes | None]:
        """The records of the first of `keys`: as many as one reply holds, and none if anything is amiss."""
        router, point = self._router, Point(keys[0])
        if (route := router.directory.find(point)) and not router.suspects_all(route.descriptor):
            spent_s = self._host.loop.time() - began_at
            pursuit = Pursuit(router, Need.CURRENT, router.settings.request_timeout_s - spent_s)
            with suppress(Failure, Unreachable):
                _, peer = await pursuit.target(point)
                if isinstance(reply := await pursuit.call(peer, Read(keys, False), LATE_S), Records):
                    return reply.records
        return []
