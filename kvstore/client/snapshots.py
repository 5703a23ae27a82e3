"""A snapshot, as a client holds it: taken, renewed in the background, and released."""

from __future__ import annotations

import math
import weakref
from contextlib import suppress
from threading import Event

from kvstore.client.calls import ttl_text
from kvstore.client.errors import Error, SnapshotGone, Unauthenticated, Unavailable
from kvstore.client.items import Duration, as_seconds, target
from kvstore.client.past import Moment, moment_text
from kvstore.client.session import Attempts, Session, json_of
from kvstore.client.steps import Plan, Reply, Sleep, Spawn

DEFAULT_TTL_S = 60.0
#: How soon the renewing notices that it is not needed any more.
_POLL_EVERY_S = 0.5
#: A snapshot expires by itself, so its release does not delay the caller for long.
_RELEASE_S = 2.0


class Lease:
    """Keeps one snapshot alive until it is released, or nothing refers to it."""

    def __init__(self, session: Session, bounds: dict[str, bytes], ttl: Duration, at: Moment = None) -> None:
        self._at = None if at is None else moment_text(at, "at")
        self.session = session
        self.ttl_s = as_seconds(ttl, "ttl")
        self._released = Event()
        self._bounds = bounds
        self._id = ""

    @property
    def id(self) -> str:
        if self._released.is_set():
            raise SnapshotGone("the snapshot is closed")
        if not self._id:
            raise Error("the snapshot has not been taken; use it in `async with`")
        return self._id

    def take(self, most_s: float = math.inf) -> Plan[None]:
        path = target("/v1/snapshots", **self._bounds, ttl=ttl_text(self.ttl_s), at=self._at)
        yield from self._hold(Attempts(self.session, most_s=most_s).until_answered("POST", path, None, b""))

    def adopt(self, name: str) -> Plan[None]:
        """Go on with a snapshot that another program took. Raises `SnapshotGone`."""
        path = target(f"/v1/snapshots/{name}", ttl=ttl_text(self.ttl_s))
        yield from self._hold(Attempts(self.session).until_answered("PUT", path, None, b""))

    def _hold(self, request: Plan[Reply]) -> Plan[None]:
        self._id = json_of((yield from request))["snapshot"]
        yield Spawn(_keep_alive(weakref.ref(self), self._released, self.session, self._id, self.ttl_s))

    def release(self) -> Plan[None]:
        if self._id and not self._released.is_set():
            self._released.set()
            yield from _delete(self.session, self._id)


def _delete(session: Session, name: str) -> Plan[None]:
    with suppress(Error):  # It runs out by itself.
        yield from Attempts(session, most_s=_RELEASE_S).until_answered("DELETE", f"/v1/snapshots/{name}")


def _keep_alive(
    lease: weakref.ref[Lease], released: Event, session: Session, name: str, ttl_s: float
) -> Plan[None]:
    """It also releases a lease that was dropped. A finalizer may run inside any call, so it cannot."""
    path, renew_at = target(f"/v1/snapshots/{name}", ttl=ttl_text(ttl_s)), session.sources.now() + ttl_s / 3
    while not released.is_set():
        if lease() is None:
            return (yield from _delete(session, name))
        if (left_s := renew_at - session.sources.now()) > 0:
            yield Sleep(min(left_s, _POLL_EVERY_S))
            continue
        renew_at = session.sources.now() + ttl_s / 3
        try:
            yield from Attempts(session, most_s=max(ttl_s / 3, 1.0)).until_answered("PUT", path, None, b"")
        except (Unavailable, Unauthenticated):
            continue  # The reads will say so, if it stays that way.
        except Error:  # The snapshot is gone, or the client closed.
            return
