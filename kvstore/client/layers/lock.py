"""A lock: a queue of expiring keys, of which the first holds it.

1. One transaction raises the lock's counter, and puts a key with that *ticket* into the queue. So no key ever
   enters the queue ahead of one that is there.
2. The client touches its key in the background, a few times in each `ttl`.
3. It watches only the key before its own. Once a scan finds none before, it holds the lock.
4. It deletes its key, or dies and lets it expire.

Invariant: `held` is false before the key can expire. It counts from when a renewal was sent, not answered,
and it never turns true again.
"""

from __future__ import annotations

import math
import os
import re
import threading
from contextlib import closing, suppress

from kvstore.client import calls, pages, transactions
from kvstore.client.backoff import backoff
from kvstore.client.batches import put_operation, run_batch
from kvstore.client.cluster_map import log
from kvstore.client.errors import (
    BadRequest,
    ConditionFailed,
    Error,
    HistoryLost,
    LockLost,
    LockTimeout,
    OutcomeUnknown,
    Unavailable,
)
from kvstore.client.events import Follower
from kvstore.client.items import Data, Duration, Json, as_seconds
from kvstore.client.layers.parameters import as_prefix
from kvstore.client.session import Session
from kvstore.client.steps import Plan, Sleep, Spawn
from kvstore.client.transactions import Run

DEFAULT_LOCK_TTL_S = 10.0
#: The share of a `ttl` that a holder counts on. The rest is for clocks that run at different rates.
TRUSTED_SHARE = 0.9
_RENEWALS_IN_A_TTL = 4
LONGEST_TTL_S = 366 * 86400
#: A waiter looks at the queue this often even without an event, since a watch on a mirror can fall silent.
_POLL_EVERY_S = 5.0
#: How soon the renewing notices that it is not needed any more.
_LONGEST_SLEEP_S = 0.5
#: What a request gets, however little is left of a `ttl` or a `timeout`.
_LEAST_REQUEST_S = 2.0
#: A waiter whose key has expired goes to the back of the queue, so many times.
_MOST_TICKETS = 20
_QUEUED = re.compile(rb"/\.queue/[0-9]{20}")
COUNTER_SUFFIX, QUEUE_SUFFIX = b"/.tickets", b"/.queue/"


def is_in_a_queue(key: bytes) -> bool:
    """Whether the key is a place in some lock's queue."""
    return QUEUE_SUFFIX in key and _QUEUED.fullmatch(key[-28:]) is not None


class _Ticket:
    """One key in the queue, and how long it is sure to stay there."""

    def __init__(self, session: Session, key: bytes, number: int, ttl_s: float) -> None:
        self.key = key
        self.number = number
        #: The key's value, by which its owner knows it even if the answer to its put was lost.
        self.owner = session.sources.secret_bytes(16).hex().encode()
        self.version = 0
        #: Until its transaction is answered: a put that keeps that from committing.
        self.abort_operation: Json | None = None
        #: A forked child has a copy of the ticket, and no right to it.
        self.pid = os.getpid()
        self.granted = False
        self.ended = False
        self._session = session
        self._ttl_s = ttl_s
        self._sent_at = session.sources.now()
        # A renewal and a look at `left_s` may come from two threads, just as the time runs out.
        self._mutex = threading.Lock()

    @property
    def left_s(self) -> float:
        if self.pid != os.getpid():
            return 0.0
        with self._mutex:
            return self._left_s()

    def keep_alive(self) -> Plan[None]:
        """Renew the key until the ticket ends."""
        now, every_s = self._session.sources.now, self._ttl_s / _RENEWALS_IN_A_TTL
        while not self.ended and (self.left_s or not self.granted):
            if (due_in_s := self._sent_at + every_s - now()) > 0:
                yield Sleep(min(due_in_s, _LONGEST_SLEEP_S))
                continue
            try:
                yield from self.renew(self._session.within(max(every_s, _LEAST_REQUEST_S / 2)))
            except Error:
                yield Sleep(min(every_s / 4, _LONGEST_SLEEP_S))

    def renew(self, session: Session) -> Plan[None]:
        sent_at = session.sources.now()
        try:
            yield from calls.Touch(self.key, self._ttl_s, self.version).alone(session)
        except ConditionFailed:
            self.ended = True
            return
        with self._mutex:
            if self._left_s() or not self.granted:
                self._sent_at = max(self._sent_at, sent_at)

    def give_up(self) -> Plan[None]:
        self.ended = True
        session = self._session.within(max(self._ttl_s / 2, _LEAST_REQUEST_S))
        with suppress(ConditionFailed):
            if self.abort_operation:
                yield from run_batch(
                    session, self.key, [self.abort_operation], write=True, allow_failed_conditions=True
                )
                item = yield from calls.Get(self.key).alone(session)
                self.version = item.version if item and item.value == self.owner else 0
            if self.version:
                yield from calls.Delete(self.key, self.version).alone(session)

    def _left_s(self) -> float:
        left_s = self._sent_at + self._ttl_s * TRUSTED_SHARE - self._session.sources.now()
        return 0.0 if self.ended else max(left_s, 0.0)


class Contender:
    """One client's dealings with one lock. After `begin`, `release` is due however `acquire` ends."""

    def __init__(
        self, session: Session, name: Data, ttl: Duration, timeout: Duration | None, active: set[Contender]
    ) -> None:
        """It is in `active` from `begin` to `release`."""
        self.ttl_s = as_seconds(ttl, "ttl")
        if self.ttl_s > LONGEST_TTL_S:
            raise BadRequest("the ttl of a lock may be a year at most")
        self._active = active
        self._session = session
        self._name = as_prefix(name, "lock's name")
        if timeout in (None, math.inf):
            self._timeout_s = math.inf
        else:
            self._timeout_s = as_seconds(timeout, "timeout") if timeout else 0
        self._counter, self._queue = self._name + COUNTER_SUFFIX, self._name + QUEUE_SUFFIX
        self._ticket: _Ticket | None = None
        self._in_use = threading.Lock()
        self._wanted = False
        self._give_up_at = math.inf
        self._version = 0

    @property
    def left_s(self) -> float:
        """For how much longer the lock is held for certain."""
        ticket = self._ticket
        return ticket.left_s if ticket and ticket.granted else 0.0

    @property
    def version(self) -> int:
        if not self._version:
            raise Error(f"the lock {self._name!r} has not been acquired, so it has no version")
        return self._version

    def begin(self) -> None:
        if not self._in_use.acquire(blocking=False):
            raise Error(f"this object already holds or awaits {self._name!r}: make one for each holder")
        self._active.add(self)
        self._wanted, self._give_up_at = True, self._session.sources.now() + self._timeout_s

    def acquire(self) -> Plan[None]:
        try:
            for _ in range(_MOST_TICKETS):
                ticket = yield from self._enqueue()
                if (yield from self._wait_until_first(ticket)):
                    self._version = ticket.number
                    return
                self._check_time()
            problem = f"its place in the queue ran out {_MOST_TICKETS} times; is the ttl too short?"
        except OutcomeUnknown as error:  # All that it can have left behind is a key that expires.
            problem = str(error)
        raise Unavailable(f"the lock {self._name!r} was not acquired: {problem}")

    def release(self) -> Plan[bool]:
        """Says whether the lock was held until now."""
        held, ticket = self.left_s > 0, self._ticket
        wanted, self._wanted, self._ticket = self._wanted, False, None
        if wanted:
            self._active.discard(self)
            self._in_use.release()
        if ticket and ticket.pid == os.getpid():
            if ticket.granted and not held:
                log.warning("the lock %r was lost before it was released", self._name)
            try:
                yield from ticket.give_up()
            except Error as error:
                if held:
                    log.warning("the lock %r stays taken for up to %g s: %s", self._name, self.ttl_s, error)
        return held

    def guard(self, run: Run) -> None:
        ticket = self._ticket
        if not (ticket and ticket.granted and ticket.left_s):
            raise LockLost(f"the lock {self._name!r} is not held, so nothing changed")

        def lost() -> LockLost:
            ticket.ended = True
            return LockLost(f"the lock {self._name!r} was lost, so nothing changed")

        run.require(ticket.key, ticket.version, lost)

    def _enqueue(self) -> Plan[_Ticket]:
        pauses = backoff(0.004, 0.25, self._session.sources)
        give_up_at = max(self._give_up_at, self._session.sources.now() + _LEAST_REQUEST_S)
        while self._session.sources.now() < give_up_at:
            session = self._bounded()
            with suppress(ConditionFailed):
                if counter := (yield from calls.Get(self._counter).alone(session)):
                    return (yield from self._take_ticket(session, counter.value, counter.version))
                yield from calls.Put(self._counter, b"0", None, 0).alone(session)
                continue
            yield Sleep(next(pauses))
        raise self._timed_out()

    def _take_ticket(self, session: Session, last: bytes, version: int) -> Plan[_Ticket]:
        if not (last.isdigit() and len(last) < 20):
            raise BadRequest(f"{self._counter!r} holds no ticket: is {self._name!r} a lock?")
        # A key's version rises even through a delete, and so then do the tickets.
        number = max(int(last), version) + 1
        self._check_wanted()
        self._ticket = ticket = _Ticket(self._session, b"%b%020d" % (self._queue, number), number, self.ttl_s)
        operations = [
            put_operation(self._counter, b"%d" % number, None, None) | {"if_version": version},
            put_operation(ticket.key, ticket.owner, self.ttl_s, None),
        ]
        ticket.abort_operation = put_operation(self._counter, last, None, None) | {"if_version": version}
        try:
            results = yield from transactions.send(session, operations, ticket.key)
        except ConditionFailed:
            ticket.abort_operation = None
            raise
        ticket.version, ticket.abort_operation = results[1]["version"], None
        yield Spawn(ticket.keep_alive())
        return ticket

    def _wait_until_first(self, ticket: _Ticket) -> Plan[bool]:
        """False if the ticket has expired on the way."""
        while ahead := (yield from self._key_ahead(ticket)):
            self._check_time()
            wait_s = min(_POLL_EVERY_S, max(self._give_up_at - self._session.sources.now(), 0.001))
            with suppress(HistoryLost, Unavailable):  # If no node has a watch to spare, looking will do.
                yield from self._watch(ahead, wait_s)
        if not ticket.ended and ticket.left_s < self.ttl_s / 2:
            yield from ticket.renew(self._bounded())
        if not ticket.left_s:
            yield from ticket.give_up()
            return False
        ticket.granted = True
        return True

    def _watch(self, key: bytes, most_s: float) -> Plan[None]:
        session = self._session.within(_LEAST_REQUEST_S)
        with closing(Follower(session, {"start": key, "end": key + b"\0"}, False, None, most_s)) as follower:
            yield from follower.wait_until_ready()
            if item := (yield from calls.Get(key).alone(session)):  # Or it went before the watch was ready.
                if item.expires_at is None:  # As after `import --drop-ttl`.
                    raise BadRequest(f"{key!r} is in the lock's queue and never expires: delete it")
                yield from follower.next()

    def _key_ahead(self, ticket: _Ticket) -> Plan[bytes | None]:
        span = {"start": self._queue + b"0", "end": ticket.key + b"\0"}
        scan, keys = pages.keys(self._bounded(), span, None, True, 2, False), []
        while page := (yield from scan.next()):
            keys += page
        if ticket.key not in keys:
            ticket.ended = True
        return keys[1] if len(keys) == 2 and not ticket.ended else None

    def _bounded(self) -> Session:
        self._check_wanted()
        return self._session.within(max(self._give_up_at - self._session.sources.now(), _LEAST_REQUEST_S))

    def _check_wanted(self) -> None:
        if not self._wanted:
            raise Error(f"the lock {self._name!r} was released, or its client closed, while it was awaited")

    def _check_time(self) -> None:
        if self._session.sources.now() >= self._give_up_at:
            raise self._timed_out()

    def _timed_out(self) -> LockTimeout:
        return LockTimeout(f"the lock {self._name!r} did not come free within {self._timeout_s:g} s")
