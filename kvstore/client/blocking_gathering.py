"""Calls that threads or greenlets make at about the same time travel together.

Threads have no common turn. So while several are in calls, the first to make a new one waits a moment for the
others, and then sends the batch for them all. Nobody waits while few threads call, or the nodes are far away.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from kvstore.client.session import Session
from kvstore.client.steps import Plan, T
from kvstore.client.together import ALONE, Batch, Call, Share, Unsettled, company_of, cut, value_of

_CROWD = 4
_GATHER_S = 0.001
_LONG_CALL_S = 0.05


def _taken_lock() -> threading.Lock:
    """One thread waits on it, and another releases it. An `Event` costs as much as the rest of a call."""
    lock = threading.Lock()
    lock.acquire()
    return lock


@dataclass(slots=True, eq=False)
class _Waiting:
    call: Call[Any]
    told: threading.Lock = field(default_factory=_taken_lock)
    share: Share = field(default_factory=lambda: ALONE)


@dataclass(slots=True)
class _Company:
    """The threads that are in calls which may travel together."""

    callers: int = 0
    #: While the first of them waits for more.
    waiting: list[_Waiting] | None = None


class BlockingGathering:
    """If the thread that sends a batch is interrupted, the other calls go on as after a broken connection."""

    def __init__(self, session: Session, run: Callable[[Plan[Any]], Any]) -> None:
        self._session = session
        self._run = run
        self._last_call_s = 0.0
        self._own = threading.local()
        self._start_anew()

    def call(self, call: Call[T]) -> T:
        session = self._session
        if self._pid != os.getpid():
            self._start_anew()
        # A signal handler may call in the middle of its thread's call, and must not wait for that.
        if getattr(self._own, "is_calling", False) or (name := company_of(session, call)) is None:
            value: T = self._run(call.alone(session))
            return value
        try:
            self._own.is_calling = True
            return self._call_in(name, call)
        finally:
            self._own.is_calling = False

    def _call_in(self, name: Hashable, call: Call[T]) -> T:
        session = self._session
        with self._lock:
            company = self._companies.get(name) or self._companies.setdefault(name, _Company())
            company.callers += 1
        began_at = session.sources.now()
        try:
            is_crowded = company.callers >= _CROWD and self._last_call_s < _LONG_CALL_S
            share = self._share(company, _Waiting(call)) if is_crowded or company.waiting else ALONE
            if isinstance(share, Unsettled):
                value: T = self._run(call.alone(session) if share is ALONE else share.go_on(session, call))
                return value
            return value_of(call, share)
        finally:
            self._last_call_s = session.sources.now() - began_at
            with self._lock:
                company.callers -= 1
                if not company.callers:
                    self._companies.pop(name, None)

    def _start_anew(self) -> None:
        """A child of a fork has none of its parent's other threads."""
        self._pid, self._lock = os.getpid(), threading.Lock()
        self._companies: dict[Hashable, _Company] = {}

    def _share(self, company: _Company, own: _Waiting) -> Share:
        waiting = [own]
        try:
            with self._lock:
                if company.waiting is None:
                    company.waiting = waiting
                else:
                    (waiting := company.waiting).append(own)
                    if 5 * len(waiting) > 4 * company.callers and waiting[0].told.locked():
                        waiting[0].told.release()
            own.told.acquire(timeout=_GATHER_S if waiting[0] is own else -1)
        except BaseException:
            if waiting[0] is own:
                self._close(company, waiting)
                _tell(waiting[1:])
            else:
                with self._lock:
                    if company.waiting is waiting:
                        waiting.remove(own)
            raise
        if waiting[0] is own:
            self._close(company, waiting)
            self._carry(waiting)
        return own.share

    def _close(self, company: _Company, waiting: list[_Waiting]) -> None:
        with self._lock:
            if company.waiting is waiting:
                company.waiting = None

    def _carry(self, waiting: list[_Waiting]) -> None:
        """One batch, which has the first call. Those that do not fit in it go alone."""
        together, batch = waiting, None
        try:
            places = next(each for each in cut([each.call for each in waiting]) if each[0] == 0)
            if len(places) < len(waiting):
                together = [waiting[place] for place in places]
                _tell([each for each in waiting if each not in together])
            if len(together) > 1:
                batch = Batch(self._session, [each.call for each in together])
                self._run(batch.send())
        finally:
            for each, share in zip(together, batch.shares if batch else (), strict=False):
                each.share = share
            _tell(together[1:])


def _tell(waiting: list[_Waiting]) -> None:
    for each in waiting:
        each.told.release()
