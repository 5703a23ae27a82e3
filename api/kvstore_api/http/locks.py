"""Locks over HTTP. The node takes the steps of `kvstore.client.layers.lock` for its client, on the same keys.

It keeps nothing once it has answered: a holder's name says which key is its own, so any node can renew it.
"""

from __future__ import annotations

import asyncio
import math
from contextlib import aclosing, suppress
from typing import cast

from kvstore.client.layers.lock import COUNTER_SUFFIX, DEFAULT_LOCK_TTL_S, LONGEST_TTL_S, QUEUE_SUFFIX
from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore.operations import ABSENT, FAILED, Delete, Effect, Failure, Outcome, Put, Scan, Touch
from kvstore_api.http import documents, handles, limits, parameters, replies
from kvstore_api.http.exchange import Exchange, Interruptible
from kvstore_api.http.handles import Holder
from kvstore_api.http.parameters import bad_request
from kvstore_api.http.replies import Reply
from kvstore_api.tokens import TokenRole

MAX_WAIT_S = 3600
MAX_NAME_BYTES = MAX_KEY_BYTES - 128
#: A waiter's key has no longer a ttl, so that it soon goes if this node dies.
_WAITING_TTL_US = 10_000_000
_TAKEN = "the lock is taken; ask again, or with a longer wait"
#: A waiter outlasts these.
_PASSING = ("unavailable", "overloaded", "outcome_unknown", "history_lost", "conflict")


async def acquire(exchange: Exchange) -> Reply:
    name, ttl_us = _name(exchange), _ttl_us(exchange, math.ceil(DEFAULT_LOCK_TTL_S * 1e6))
    wait_s, slots = parameters.seconds(exchange.query, "wait", MAX_WAIT_S), exchange.service.watch_slots
    contender = _Contender(exchange, name, ttl_us, wait_s)
    await exchange.refuse_body("give ttl and wait in the query, as in ?ttl=10&wait=60")
    await exchange.take_work(limits.WORK_PER_TREE)
    if wait_s:  # It counts as a watch.
        slots.take(exchange.token.name)
    try:
        async with Interruptible(exchange):
            holder = await contender.acquire()
    except BaseException:
        exchange.service.node.host.spawn(contender.leave())
        raise
    finally:
        if wait_s:
            slots.release(exchange.token.name)
    return _held(holder)


async def renew(exchange: Exchange) -> Reply:
    holder = await _holder(exchange)
    touch = Touch(holder.key, _ttl_us(exchange, holder.ttl_us), holder.key_version, by=exchange.token.name)
    if (await exchange.service.node.database.write(touch)).effect in FAILED:
        raise Failure("condition_failed", "the lock was lost or released; stop the work that it guards")
    return _held(holder)


async def release(exchange: Exchange) -> Reply:
    holder = await _holder(exchange)
    outcome = await exchange.service.node.database.write(
        Delete(holder.key, holder.key_version, by=exchange.token.name)
    )
    return replies.json({"released": outcome.effect is Effect.DELETED})


def _name(exchange: Exchange) -> bytes:
    parameters.refuse_conditions(exchange.request)
    if not 0 < len(name := exchange.key) <= MAX_NAME_BYTES:
        raise Failure(
            "key_too_long" if name else "bad_request", f"a lock's name has 1 to {MAX_NAME_BYTES} bytes"
        )
    exchange.token.check_key(name + COUNTER_SUFFIX, TokenRole.WRITE)
    exchange.token.check_span(Span.of_prefix(name + QUEUE_SUFFIX), TokenRole.WRITE)
    return name


def _ttl_us(exchange: Exchange, default_us: int) -> int:
    given = exchange.query.get("ttl")
    return default_us if given is None else parameters.ttl_us(given, LONGEST_TTL_S, "a year for a lock")


async def _holder(exchange: Exchange) -> Holder:
    name = _name(exchange)
    if "holder" not in exchange.query:
        raise bad_request("holder is missing; give the one that came with the lock")
    holder = handles.decode(exchange.query["holder"], Holder, "holder")
    if holder.name != name:
        raise bad_request("that holder is of another lock")
    await exchange.refuse_body("give the holder in the query")
    await exchange.take_work()
    return holder


def _held(holder: Holder) -> Reply:
    guard = documents.of_report({"op": "check", "key": holder.key, "if_version": holder.key_version})
    return replies.json({"holder": handles.encode(holder), "version": holder.ticket, "guard": guard})


class _Contender:
    """One request's place in the queue."""

    def __init__(self, exchange: Exchange, name: bytes, ttl_us: int, wait_s: float) -> None:
        self._exchange, self._name, self._ttl_us = exchange, name, ttl_us
        self._host, self._database = exchange.service.node.host, exchange.service.node.database
        self._by, self._queue = exchange.token.name, Span.of_prefix(name + QUEUE_SUFFIX)
        self._owner = exchange.service.secret_bytes(16).hex().encode()
        self._waits, self._give_up_at = wait_s > 0, self._host.loop.time() + wait_s
        self._holder: Holder | None = None
        #: The last transaction that would queue it, which goes on even if the request ends, and its key.
        self._entering: tuple[asyncio.Task[int | Failure], bytes] | None = None

    async def acquire(self) -> Holder:
        if not self._waits and await self._last_key(self._queue):
            raise Failure("conflict", _TAKEN)
        while True:
            try:
                if holder := await self._try():
                    return holder
            except Failure as failure:
                if not (self._holder and failure.code in _PASSING and self._left_s() > 0):
                    raise
                await asyncio.sleep(0.1)
            if self._left_s() <= 0:
                raise Failure("conflict", _TAKEN)

    async def leave(self) -> None:
        """If that fails, the key expires."""
        if self._entering:
            await self._entering[0]
            with suppress(Failure):
                item = await self._database.get(key := self._entering[1])
                if item and item.value == self._owner:
                    await self._database.write(Delete(key, item.version, by=self._by))

    def _left_s(self) -> float:
        return self._give_up_at - self._host.loop.time()

    async def _try(self) -> Holder | None:
        holder = self._holder = self._holder or await self._enter()
        ahead = await self._last_key(Span(self._queue.start + b"0", holder.key))
        if ahead and self._left_s() <= 0:
            return None
        # Its key is still there, so none has entered before it since.
        touch = Touch(holder.key, _WAITING_TTL_US if ahead else self._ttl_us, holder.key_version, by=self._by)
        if (await self._database.write(touch)).effect in FAILED:
            self._holder = None
        elif ahead:
            await self._watch(ahead)
        else:
            return holder
        return None

    async def _last_key(self, span: Span) -> bytes | None:
        rest: Span | None = span
        while rest is not None:
            page = await self._database.scan(Scan(rest, 1, reverse=True, keys_only=True))
            if page.rows:
                return page.rows[0][0]
            rest = page.rest
        return None

    async def _enter(self) -> Holder:
        counter, loop = self._name + COUNTER_SUFFIX, self._host.loop
        give_up_at, pause_s = max(self._give_up_at, loop.time() + 2), 0.002
        while loop.time() < give_up_at:
            if (last := await self._database.get(counter)) is None:
                await self._database.write(Put(counter, b"0", ABSENT, by=self._by))
                continue
            if not (last.value.isdigit() and len(last.value) < 19):
                raise bad_request(
                    f"{parameters.quoted(counter)} holds no ticket, so that name is not a lock's"
                )
            place = Holder(self._name, max(int(last.value), last.version) + 1, 1, self._ttl_us)
            self._entering = self._host.spawn(self._take_ticket(place, last.version)), place.key
            if isinstance(version := await asyncio.shield(self._entering[0]), Failure):
                raise version
            if version:
                return Holder(self._name, place.ticket, version, self._ttl_us)
            await asyncio.sleep(self._host.random.uniform(0, pause_s := min(2 * pause_s, 0.25)))
        raise Failure("conflict", _TAKEN)

    async def _take_ticket(self, place: Holder, counter_version: int) -> int | Failure:
        """The version of its key, or zero if another was first."""
        operations = [
            Put(self._name + COUNTER_SUFFIX, b"%d" % place.ticket, counter_version, by=self._by),
            Put(place.key, self._owner, ttl_us=_WAITING_TTL_US, by=self._by),
        ]
        try:
            verdict = await self._database.transact(operations, self._host.random.randbytes(16))
        except Failure as failure:
            return failure
        return 0 if verdict.failures else cast(Outcome, verdict.results[1]).version

    async def _watch(self, key: bytes) -> None:
        """Until it has changed, or it is time to renew."""
        self._exchange.release_work()
        with suppress(TimeoutError):
            async with (
                asyncio.timeout(min(self._left_s(), _WAITING_TTL_US / 4e6)),
                aclosing(self._database.watch(Span(key, key + b"\0"), None, False)) as feed,
            ):
                await anext(feed)
                if item := await self._database.get(key):  # Or it went before the watch was ready.
                    if not item.expires_us:
                        raise bad_request(f"{parameters.quoted(key)} is queued and never expires; delete it")
                    while not (await anext(feed))[0]:
                        pass
