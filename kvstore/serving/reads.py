"""Fetching one key from other nodes. Gets for a slice that this node does not hold share a message.

A get only ever joins a message that has not left yet, so it sees every write acknowledged before it.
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
from kvstore.serving.router import ATTEMPT_S, Need, Pursuit, Router
from kvstore.serving.service import Read, Records
from kvstore.store import ROW_OVERHEAD


class _Get(NamedTuple):
    key: bytes
    began_at: float
    #: A list of the key's one record, or an empty list if the get has to go on alone.
    answer: asyncio.Future[list[bytes | None] | Failure]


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
            if isinstance(answer := await get.answer, Failure):
                raise Failure(answer.code, answer.message)
            if answer:
                return answer[0]
        reply = await router.ask(point, Read([key], stale), Records, Need.of_read(stale), began_at)
        return reply.records[0]

    async def _answer(self, gets: list[_Get]) -> None:
        self._host.counters["gets_sharing_a_message"] += len(gets) - 1
        began_at = gets[0].began_at
        gets.sort(key=attrgetter("key"))
        found = await self._read([get.key for get in gets], began_at)
        for place, get in enumerate(gets):
            if not get.answer.done():
                get.answer.set_result(found if isinstance(found, Failure) else found[place : place + 1])

    async def _read(self, keys: list[bytes], began_at: float) -> list[bytes | None] | Failure:
        """The records of the first of `keys`: as many as one reply holds."""
        left_s = began_at + self._router.settings.request_timeout_s - self._host.loop.time()
        pursuit = Pursuit(self._router, Need.CURRENT, left_s)
        while True:
            try:
                descriptor, peer = await pursuit.target(Point(keys[0]))
            except Failure as failure:
                return failure
            if keys[-1] not in descriptor.span:
                return []  # The slice has split, and trouble in one half must not fail gets for the other.
            with suppress(Unreachable):
                if isinstance(reply := await pursuit.call(peer, Read(keys, False), ATTEMPT_S), Records):
                    return reply.records
