"""A watch: server-sent events, followed across broken streams.

An `id:` covers every event up to it, and a stream that resumes from it repeats none of those. So events are
held back until an id covers them, and those still held when a stream breaks are dropped, to come again.

A program looks at `synced` between events. So until then the last event that has come is held back too, and
is handed out once `synced` is true.
"""

import math

import orjson

from kvstore.client.errors import Error, error_of
from kvstore.client.items import Duration, Event, Json, as_seconds, read_field, target
from kvstore.client.session import TRANSIENT, Attempts, Session
from kvstore.client.steps import NoAnswer, Plan, ReadStream, Stream

#: An idle stream has a keep-alive every 5 s. One that is silent for longer than this is dead.
SILENCE_S = 12.0
#: Far more than a node sends between two ids.
MAX_PENDING_BYTES = 256 << 20


class Decoder:
    """Turns the bytes of one stream into events."""

    def __init__(self, cursor: str | None, count: int = 0) -> None:
        self.cursor = self.first_cursor = cursor
        self.ready = False
        #: How many ids have come.
        self.ids = 0
        #: An error that the node sent. Nothing follows it.
        self.error: Error | None = None
        #: How many events had come before `synced`, once an id has covered that.
        self.synced_after: int | None = None
        self._syncs = False
        #: How many events its cursor covers.
        self.count = count
        self._partial = bytearray()
        self._fields: dict[bytes, bytes] = {}
        self._pending: list[tuple[bytes, Json]] = []
        self._pending_bytes = 0

    def feed(self, data: bytes) -> list[Event]:
        self._pending_bytes += len(data)
        if self._pending_bytes > MAX_PENDING_BYTES:
            raise Error("the stream goes on without an id: is the endpoint a kvstore node?")
        self._partial += data
        if b"\n" not in data:
            return []
        *lines, rest = bytes(self._partial).split(b"\n")
        self._partial = bytearray(rest)
        events: list[Event] = []
        for line in lines:
            if line := line.removesuffix(b"\r"):
                name, _, value = line.partition(b":")
                self._fields[name] = value.removeprefix(b" ")
            else:
                events += self._dispatch()
        return events

    def _dispatch(self) -> list[Event]:
        fields, self._fields = self._fields, {}
        kind = fields.get(b"event")
        if kind in (b"put", b"delete"):
            self._pending.append((kind, orjson.loads(fields[b"data"])))
        elif kind == b"ready":
            self.ready = True
        elif kind == b"synced":
            self._syncs = True
        elif kind == b"error":
            document = orjson.loads(fields[b"data"])
            error = document.get("error", document)
            self.error = error_of(error["code"], error["message"])
        if b"id" not in fields or self.error:
            return []
        covered, self._pending, self._pending_bytes = self._pending, [], len(self._partial)
        self.ids += 1
        self.count += len(covered)  # First, since another thread may look at both.
        before, self.cursor = self.cursor, fields[b"id"].decode()
        self.first_cursor = self.first_cursor or self.cursor
        if self._syncs:
            self._syncs, self.synced_after = False, self.count
        last = len(covered) - 1
        return [_event(*each, self.cursor if n == last else before or "") for n, each in enumerate(covered)]


def _event(kind: bytes, data: Json, cursor: str) -> Event:
    key, version = read_field(data, "key"), data["version"]
    if kind == b"put":
        return Event("put", key, read_field(data, "value"), version, data.get("expires_at"), False, cursor)
    return Event("delete", key, None, version, None, data.get("expired", False), cursor)


class Follower:
    """Keeps one watch going: it connects, reads, and resumes on another node."""

    def __init__(
        self,
        session: Session,
        bounds: dict[str, bytes],
        initial: bool,
        cursor: str | None,
        duration_s: Duration | None,
    ) -> None:
        if not isinstance(cursor, str | None):
            raise TypeError(f"cursor must be the cursor of an event, not {type(cursor).__name__}")
        self._session = session
        self._bounds = bounds
        self._initial = initial
        lasts_s = math.inf if duration_s is None else as_seconds(duration_s, "duration")
        self._ends_at = session.sources.now() + lasts_s
        self._decoder = Decoder(cursor)
        self._first_cursor = cursor
        self._stream: Stream | None = None
        self._node = ""
        self._events: list[Event] = []
        #: How many events have been handed out, and how many there were before `synced`.
        self._delivered = 0
        self._synced_after: int | None = None
        self._syncing = False
        #: The attempts since a stream last proved healthy, by sending an id after its first.
        self._attempts: Attempts | None = None

    @property
    def ended(self) -> bool:
        return self._session.sources.now() >= self._ends_at

    def has_synced(self, untaken: int) -> bool:
        """`untaken` of the events that were handed out have not reached the program yet."""
        return self._synced_after is not None and self._delivered - untaken >= self._synced_after

    def cursor_after(self, taken: int, last: Event | None) -> str | None:
        """For a program that has taken so many events, of which this was the last."""
        decoder = self._decoder
        cursor = decoder.cursor
        if decoder.count == taken:
            return cursor
        return last.cursor if last else self._first_cursor

    def close(self) -> None:
        self._ends_at = -math.inf
        self._disconnect()

    def wait_until_ready(self) -> Plan[None]:
        """Wait until no later change can be missed."""
        self._restart_backoff()
        while (not self._decoder.ready or (self._syncing and not self._events)) and not self.ended:
            yield from self._advance()

    def next(self) -> Plan[list[Event]]:
        """The next events, or none at the end. After `Unavailable` it may be called again."""
        self._restart_backoff()
        while self._deliverable() == 0 and not self.ended:
            yield from self._advance()
        if self.ended:
            self._disconnect()
        count = len(self._events) if self.ended else self._deliverable()
        events, self._events = self._events[:count], self._events[count:]
        self._delivered += count
        return events

    def _deliverable(self) -> int:
        """How many events may be handed out. Until `synced` has come, the last one is held back."""
        return max(len(self._events) - 1, 0) if self._syncing else len(self._events)

    def _restart_backoff(self) -> None:
        """A program may make each call from another thread, and a backoff stays on one."""
        if self._attempts:
            self._attempts.restart_backoff()

    def _advance(self) -> Plan[None]:
        try:
            try:
                yield from self._read()
            except (NoAnswer, Error) as problem:
                if self._stream is None and not self.ended:
                    raise  # from connecting, which has had its retries
                self._disconnect()
                if self.ended:
                    return
                if isinstance(problem, Error) and problem.code not in TRANSIENT:
                    raise
                self._attempts = self._attempts or Attempts(self._session, node=self._node)
                yield from self._attempts.retry(problem)
        except BaseException:
            self._attempts = None
            self._disconnect()
            raise

    def _read(self) -> Plan[None]:
        stream = self._stream or (yield from self._connect())
        if self._decoder.error:
            raise self._decoder.error
        if self.ended:
            self._disconnect()
            return
        data = yield ReadStream(
            stream, max(0.001, min(SILENCE_S, self._ends_at - self._session.sources.now()))
        )
        if not data:
            raise NoAnswer("the stream ended")
        self._events += self._decoder.feed(data)
        self._first_cursor = self._first_cursor or self._decoder.first_cursor
        if self._decoder.synced_after is not None:
            self._synced_after, self._syncing = self._decoder.synced_after, False
        if self._decoder.ids > 1:
            self._attempts = None

    def _connect(self) -> Plan[Stream]:
        cursor = self._decoder.cursor
        path = target("/v1/watch", **self._bounds, initial=self._initial and not cursor, cursor=cursor)
        attempts = self._attempts or Attempts(self._session)
        reply = yield from attempts.until_answered("GET", path, stream=True)
        if reply.stream is None:
            raise Error("the answer is not a stream: is the endpoint a kvstore node?")
        self._stream, self._node = reply.stream, attempts.node
        self._decoder = Decoder(cursor, self._delivered + len(self._events))
        self._syncing = "kvstore-syncing" in reply.headers
        return reply.stream

    def _disconnect(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.close()
