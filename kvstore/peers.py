"""Typed messages between nodes: one-way sends, and calls that wait for a reply.

Everything sent to one peer in one turn of the event loop leaves as one frame. A frame names the
cluster and the node that it is meant for, so a stranger on a reused address never acts on it.

The previous release must be able to read what it is sent. So a message may only gain trailing fields with
defaults, which that release ignores, and a new kind of message says `since` which protocol it exists.
"""

from __future__ import annotations

import asyncio
import functools
import math
import operator
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, cast

import msgspec

from kvstore.host import Host, Lane
from kvstore.keys import Natural
from kvstore.lineage import FlushCount, Lineages, Past, Sighting
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from kvstore.steady import SteadyClock, process_of

#: A frame is closed once it passes `_FULL_FRAME_BYTES`, and no message is near the difference.
MAX_FRAME_BYTES = 32 << 20
_FULL_FRAME_BYTES = 1 << 20
_MAX_KNOWN_ADDRESSES = 4096
_MAX_OPEN_REQUESTS = 20_000
_MAX_CALLERS = 8
#: A call that may safely be given up is late after this, and is then asked after. See `Peers.call`.
LATE_S = 1.0
_INQUIRE_EVERY_S = 0.5
_TIMED_OUT = "no answer in time"


class Peer(msgspec.Struct, frozen=True, array_like=True, gc=False):
    #: Empty for "whoever is at this address".
    id: str
    address: str


class Message(msgspec.Struct, frozen=True, array_like=True, tag=True, gc=False):
    """Every subclass is part of the peer protocol. Its tag is its name, so a renamed one says `tag=`."""

    lane: ClassVar[Lane] = Lane.CONTROL
    #: Whether nodes of another cluster, or of none yet, may send it.
    from_strangers: ClassVar[bool] = False
    #: The oldest protocol still spoken that has it. To an older node it is not sent, and a call fails.
    since: ClassVar[int] = PREVIOUS_PROTOCOL


class DataMessage(Message, frozen=True):
    """One that may be large. It takes the second lane, so that no heartbeat queues behind it."""

    lane: ClassVar[Lane] = Lane.DATA


class Done(Message, frozen=True):
    """The reply that has nothing to say."""


class Unheard(Message, frozen=True):
    """The reply to a call that no handler saw."""

    reason: str


class AskAfterCall(Message, frozen=True):
    """It queues behind the request, and its answer behind a large reply. So it tells lost from slow."""

    lane: ClassVar[Lane] = Lane.DATA
    number: int


class CallState(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA
    at_work: bool


class Superseded(Message, frozen=True):
    """Your frames are dropped, because another process with your id had got further. See `lineage`."""

    process: int
    #: Of that other one.
    flushes: Natural
    address: str
    silent_s: float


class Unreachable(Exception):
    """A call got no reply. Unless `maybe_delivered`, the peer did not and will not act on it."""

    def __init__(self, reason: str, maybe_delivered: bool) -> None:
        super().__init__(reason)
        self.maybe_delivered = maybe_delivered


class MalformedFrame(Exception):
    """The link that carried the frame should be closed."""


E = TypeVar("E")
T = TypeVar("T")
M = TypeVar("M", bound=Message)
#: What may be awaited is a future or a coroutine.
Reply = Message | Awaitable[Message]
#: Zero for a one-way message, a call's number in its request, and minus that number in its reply.
Envelope = tuple[int, Message]


class Frame(msgspec.Struct, Generic[E], frozen=True, array_like=True, gc=False):
    cluster_id: str
    addressee: str
    envelopes: list[E]
    #: The sender's level and steady clock.
    level: int = 1
    reading_ms: int = 0
    #: Its `FlushCount`.
    past: Past = ()
    flushes: Natural = 0


class _Call(NamedTuple):
    address: str
    expected: type[Message]
    reply: asyncio.Future[Any]
    timer: asyncio.TimerHandle


class _LateCall(NamedTuple):
    """A call that is asked after while it waits."""

    peer: Peer
    number: int
    give_up_at: float
    on_late: Callable[[asyncio.Future[Any]], None] | None


def _subclasses(base: type[Message]) -> Iterator[type[Message]]:
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)


_CONCRETE: dict[Any, Any] = {}


def decode_as(concrete: Any) -> None:
    """Say what a generic message holds, as in `decode_as(Append[LogEntry])`, so that it is checked."""
    _CONCRETE[concrete.__origin__] = concrete


def wire_type(kind: type[Message]) -> Any:
    return _CONCRETE.get(kind, kind)


@functools.cache
def _decoders() -> tuple[msgspec.msgpack.Decoder[Any], msgspec.msgpack.Decoder[Any]]:
    """For a frame, and for one message."""
    any_message: Any = functools.reduce(operator.or_, map(wire_type, _subclasses(Message)))
    return msgspec.msgpack.Decoder(Frame[tuple[int, any_message]]), msgspec.msgpack.Decoder(any_message)


def _decode(decoder: msgspec.msgpack.Decoder[T], data: bytes) -> T:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MalformedFrame(str(error)) from error


def decode_frame(frame: bytes) -> Frame[Envelope]:
    return cast("Frame[Envelope]", _decode(_decoders()[0], frame))


def decode_message(message: bytes) -> Message:
    return cast(Message, _decode(_decoders()[1], message))


async def reply_or_none(call: Awaitable[M]) -> M | None:
    """For a caller to whom it does not matter why there was no reply."""
    try:
        return await call
    except Unreachable:
        return None


_encode = msgspec.msgpack.Encoder().encode


class Peers:
    """One node's end of all its exchanges with other nodes."""

    def __init__(
        self,
        host: Host,
        me: Peer,
        cluster_id: str,
        level: int = PROTOCOL,
        protocol: int = PROTOCOL,
        flushes: FlushCount | None = None,
    ) -> None:
        self.me = me
        #: The oldest and the newest protocol that this node speaks. See `upgrade` for how the first rises.
        self.level = level
        self.protocol = protocol
        self.on_level_raised: list[Callable[[], None]] = []
        #: Empty until the node has founded or joined a cluster.
        self.cluster_id = cluster_id
        #: Each is told the address of a link that broke.
        self.on_broken_link: list[Callable[[str], None]] = []
        #: Until the node has its identity on disk, it may ask but handles only what strangers may send.
        self.listening = True
        self.clock = SteadyClock(host, me.id)
        #: While this node is in no cluster: the addresses of members of one that have called it.
        self.callers: dict[str, None] = {}
        self._flushes = flushes or FlushCount()
        self._lineages = Lineages()
        self._host = host
        self._handlers: dict[type[Message], Callable[[Peer, Any], Any]] = {}
        self._calls: dict[int, _Call] = {}
        # A random start keeps a reply to the process before this one from answering a new call.
        self._last_call = host.random.getrandbits(31)
        self._open_requests = 0
        #: The callers and numbers of those.
        self._at_work: set[tuple[str, int]] = set()
        self._outbox: dict[tuple[str, str, Lane, int], list[Envelope]] = {}
        self._heard_at: dict[str, str] = {}
        self.handle(AskAfterCall, lambda sender, ask: CallState((sender.id, ask.number) in self._at_work))
        self.handle(Done, lambda sender, echo: echo)
        _decoders.cache_clear()  # Modules with more messages may have been imported since.

    def handle(self, kind: type[M], handler: Callable[[Peer, M], Reply | None]) -> None:
        """Have `handler` take each message of `kind`. For a call, what it returns is the reply."""
        self._handlers[kind] = handler

    def raise_level(self) -> None:
        if self.level < self.protocol:
            self.level = self.protocol
            for listener in self.on_level_raised:
                listener()

    def current(self, peer: Peer) -> Peer:
        """`peer` at the address that it last spoke from, which outranks hearsay."""
        address = self.me.address if peer.id == self.me.id else self._heard_at.get(peer.id, peer.address)
        return peer if address == peer.address else Peer(peer.id, address)

    def send(self, peer: Peer, message: Message) -> None:
        self._post(peer, 0, message)

    def call(
        self,
        peer: Peer,
        request: Message,
        expected: type[M],
        timeout_s: float,
        late_s: float = math.inf,
        on_late: Callable[[asyncio.Future[M]], None] | None = None,
    ) -> asyncio.Future[M]:
        """The peer's reply, or `Unreachable`. A node may call itself.

        From `late_s` on, the peer is asked now and then whether the call got lost, which ends it. Each time,
        `on_late` is shown the reply's future, and may end it too.
        """
        self._last_call = number = self._last_call + 1
        reply: asyncio.Future[M] = self._host.loop.create_future()
        if late_s < timeout_s:
            wait = _LateCall(peer, number, self._host.loop.time() + timeout_s, on_late)
            timer = self._host.later(late_s, self._ask_after, wait)
        else:
            timer = self._host.later(timeout_s, self._give_up, number, _TIMED_OUT, True)
        self._calls[number] = _Call(self._post(peer, number, request), expected, reply, timer)
        return reply

    async def call_each(
        self, peers: Iterable[Peer], request: Message, expected: type[M], timeout_s: float
    ) -> dict[Peer, M]:
        """Call them all at once, and return the replies of those that gave one."""
        calls = {peer: self.call(peer, request, expected, timeout_s) for peer in peers}
        return {peer: reply for peer, call in calls.items() if (reply := await reply_or_none(call))}

    def receive(self, sender: Peer, frame: bytes) -> None:
        """Act on a frame from the network. Raises `MalformedFrame` before acting on any of it."""
        decoded = decode_frame(frame)
        ours = decoded.cluster_id == self.cluster_id != ""
        if ours and decoded.past and not self._carries_on(sender, decoded):
            return
        if decoded.cluster_id and not self.cluster_id and len(self.callers) < _MAX_CALLERS:
            self.callers[sender.address] = None
        if ours and self.listening and decoded.level > self.level:
            self.raise_level()
        if ours and decoded.reading_ms:
            self.clock.hear(sender.id, decoded.reading_ms)
        if ours and self._heard_at.get(sender.id) != sender.address:
            if len(self._heard_at) >= _MAX_KNOWN_ADDRESSES:
                del self._heard_at[next(iter(self._heard_at))]
            self._heard_at[sender.id] = sender.address
        for_me = decoded.addressee in ("", self.me.id)
        for number, message in decoded.envelopes:
            if for_me and ((ours and self.listening) or number < 0 or message.from_strangers):
                self._dispatch(sender, number, message)
            elif number > 0:
                self._post(sender, -number, Unheard("it is not, or not yet, the node that was meant"))

    def close(self) -> None:
        """Handle nothing more, and let no listener hear of the links that now close."""
        self._handlers.clear()
        self.on_broken_link.clear()

    def link_broke(self, address: str) -> None:
        for number in [number for number, call in self._calls.items() if call.address == address]:
            if not self._is_queued(number):
                self._give_up(number, "the connection broke", True)
        for listener in self.on_broken_link:
            self._host.run(listener, address)

    def _carries_on(self, sender: Peer, frame: Frame[Envelope]) -> bool:
        now, process = self._host.loop.time(), process_of(frame.reading_ms)
        seen = Sighting(process, frame.flushes, sender.address, now)
        if other := self._lineages.objection(sender.id, frame.past, seen):
            self.send(
                Peer("", sender.address), Superseded(process, other.flushes, other.address, now - other.at)
            )
        return other is None

    def _ask_after(self, wait: _LateCall) -> None:
        call, left_s = self._calls[wait.number], wait.give_up_at - self._host.loop.time()
        if call.reply.done() or left_s < 0.001:
            self._give_up(wait.number, _TIMED_OUT, True)
            return

        def told(state: asyncio.Future[CallState]) -> None:
            if wait.number in self._calls and not state.exception() and not state.result().at_work:
                # A small reply may still be on the other lane. Whatever answers this comes behind it.
                echo = self.call(wait.peer, Done(), Done, left_s)
                echo.add_done_callback(functools.partial(self._host.run, give_up))

        def give_up(echo: asyncio.Future[Done]) -> None:
            self._host.counters["calls_found_lost"] += wait.number in self._calls
            self._give_up(wait.number, "the request or its answer was lost", True)

        timer = self._host.later(min(left_s, _INQUIRE_EVERY_S), self._ask_after, wait)
        self._calls[wait.number] = call._replace(timer=timer)
        asked = self.call(wait.peer, AskAfterCall(wait.number), CallState, left_s)
        asked.add_done_callback(functools.partial(self._host.run, told))
        if wait.on_late:
            wait.on_late(call.reply)

    def _is_queued(self, number: int) -> bool:
        return any(number == queued for envelopes in self._outbox.values() for queued, _ in envelopes)

    def _dispatch(self, sender: Peer, number: int, message: Message) -> None:
        if number < 0:
            self._take_reply(-number, message)
            return
        handler = self._handlers.get(type(message))
        if handler is None or (number and self._open_requests >= _MAX_OPEN_REQUESTS):
            reply: Any = Unheard("the node is not ready" if handler is None else "the node is overloaded")
        else:
            reply = handler(sender, message)
        if isinstance(reply, Message):
            if number:
                self._post(sender, -number, reply)
        elif reply is not None:
            self._open_requests += 1
            self._at_work.add((sender.id, number))
            pending = reply if isinstance(reply, asyncio.Future) else self._host.spawn(reply)
            pending.add_done_callback(functools.partial(self._host.run, self._reply_late, sender, number))

    def _reply_late(self, caller: Peer, number: int, pending: asyncio.Future[Message]) -> None:
        self._open_requests -= 1
        self._at_work.discard((caller.id, number))
        if number and not pending.cancelled() and pending.exception() is None:
            self._post(caller, -number, pending.result())

    def _take_reply(self, number: int, reply: Message) -> None:
        call = self._calls.get(number)
        if call is None:
            return
        if isinstance(reply, Unheard):
            self._give_up(number, reply.reason, False)
        elif not isinstance(reply, call.expected):
            self._give_up(number, f"an unexpected {type(reply).__name__} came back", True)
        else:
            del self._calls[number]
            call.timer.cancel()
            if not call.reply.done():
                call.reply.set_result(reply)

    def _give_up(self, number: int, reason: str, maybe_delivered: bool) -> None:
        if call := self._calls.pop(number, None):
            call.timer.cancel()
            if not call.reply.done():
                call.reply.set_exception(Unreachable(f"{call.address}: {reason}", maybe_delivered))
                call.reply.exception()  # A caller may have lost interest; that is not worth a log line.

    def _post(self, peer: Peer, number: int, message: Message) -> str:
        """Queue a message, and return the address that it will go to."""
        if peer.id == self.me.id and (number >= 0 or peer == self.me):  # A copy of this node may ask too.
            self._host.soon(self._dispatch, self.me, number, message)
            return self.me.address
        if not self._outbox:
            self._host.soon(self._flush)
        address = peer.address if number < 0 else self._heard_at.get(peer.id, peer.address)
        protocol = self.level if self.level > message.since else message.since
        self._outbox.setdefault((peer.id, address, message.lane, protocol), []).append((number, message))
        return address

    def _flush(self) -> None:
        outbox, self._outbox = self._outbox, {}
        for (node_id, address, lane, protocol), envelopes in outbox.items():
            parts: list[msgspec.Raw] = []
            calls: list[int] = []
            size = 0
            for envelope in envelopes:
                encoded = _encode(envelope)
                parts.append(msgspec.Raw(encoded))
                size += len(encoded)
                if envelope[0] > 0:
                    calls.append(envelope[0])
                if size >= _FULL_FRAME_BYTES or envelope is envelopes[-1]:
                    frame = self._frame(node_id, parts)
                    unsent = functools.partial(self._host.run, self._unsent, node_id, address, calls)
                    self._host.network.send(address, lane, frame, unsent, max(protocol, self.level))
                    parts, calls, size = [], [], 0

    def _frame(self, node_id: str, parts: list[msgspec.Raw]) -> bytes:
        reading_ms, count = self.clock.reading_ms(), self._flushes
        return _encode(Frame(self.cluster_id, node_id, parts, self.level, reading_ms, count.past, count.now))

    def _unsent(self, node_id: str, address: str, calls: list[int]) -> None:
        if self._heard_at.get(node_id) == address:
            del self._heard_at[node_id]  # It may have moved, so hearsay gets its turn again.
        for number in calls:
            self._give_up(number, "no connection", False)
