"""Calls that tasks make in one turn of the event loop travel together. The simulator runs this too."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Hashable
from functools import partial
from typing import Any

from kvstore.client.session import Attempts, Session
from kvstore.client.steps import Plan, T
from kvstore.client.together import ALONE, Batch, Call, Share, Unsettled, company_of, cut, value_of

#: Further ones wait, so that a burst of tasks does not overload the cluster.
_BATCHES_AT_ONCE = 128

_Waiting = tuple[Call[Any], asyncio.Future[Share]]


class AsyncGathering:
    """A batch has a task of its own, so cancelling one caller does nothing to the others."""

    def __init__(
        self,
        session: Session,
        run: Callable[[Plan[Any]], Awaitable[Any]],
        run_alone: Callable[[Plan[Any]], Awaitable[Any]],
        spawn: Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]],
    ) -> None:
        """`run_alone` may make a plan wait for its turn."""
        self._session = session
        self._run = run
        self._run_alone = run_alone
        self._spawn = spawn
        self._waiting: list[_Waiting] = []
        self._slots = asyncio.Semaphore(_BATCHES_AT_ONCE)

    async def call(self, call: Call[T]) -> T:
        told: asyncio.Future[Share] = asyncio.get_running_loop().create_future()
        self._waiting.append((call, told))
        if (
            len(self._waiting) == 1
        ):  # The first lets the other tasks have this turn, and then sees to them all.
            try:
                await asyncio.sleep(0)
            except asyncio.CancelledError:
                told.cancel()
                raise
            finally:
                self._dispatch()
        if not isinstance(share := await told, Unsettled):
            return value_of(call, share)
        attempts = None if share is ALONE else await self._run(share.pause())
        value: T = await self._run_alone(self._alone(call, attempts, self._session.sources.now()))
        return value

    def _alone(self, call: Call[T], attempts: Attempts | None, waits_from: float) -> Plan[T]:
        if attempts:
            attempts.postpone(self._session.sources.now() - waits_from)
        return (yield from call.alone(self._session, attempts))

    def _dispatch(self) -> None:
        waiting, self._waiting = self._waiting, []
        companies: dict[Hashable, list[_Waiting]] = {None: waiting}
        if len(waiting) > 1:
            companies = {None: []}
            for each in waiting:
                companies.setdefault(company_of(self._session, each[0]), []).append(each)
        _send_off(companies.pop(None))
        for company in companies.values():
            for places in cut([call for call, _ in company]):
                together = [company[place] for place in places]
                if len(together) == 1:
                    _send_off(together)
                else:
                    # If the client is closed before the task has begun, they find that out alone.
                    self._spawn(self._carry(together)).add_done_callback(partial(_send_off, together))

    async def _carry(self, together: list[_Waiting]) -> None:
        async with self._slots:
            together = [each for each in together if not each[1].done()]
            if not together or company_of(self._session, together[0][0]) is None:
                return
            batch = Batch(self._session, [call for call, _ in together])
            try:
                await self._run(batch.send())
            finally:
                for (_, told), share in zip(together, batch.shares, strict=True):
                    if not told.done():
                        told.set_result(share)


def _send_off(waiting: list[_Waiting], *_: object) -> None:
    """Have those that have not been told anything go alone."""
    for _call, told in waiting:
        if not told.done():
            told.set_result(ALONE)
