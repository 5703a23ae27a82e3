"""This node's arc as the balancer sees it: how much it holds and serves, and where it could be cut."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from msgspec.structs import replace

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore.membership import Membership
from kvstore.peers import Message, Peer, Peers
from kvstore.placement.local_data import LocalData
from kvstore.placement.traffic import Traffic
from kvstore.ring.position import Position, RingEntry, spans_between
from kvstore.ring.ring import Ring
from kvstore.settings import Settings

ASK_TIMEOUT_S = 1.0
# A promise ends when the successor changes, which shows that it was kept, or else after this long.
_PROMISE_S = 3.0

Pieces = list[tuple[int, Span]]


class AskLoad(Message, frozen=True):
    pass


class Load(Message, frozen=True):
    """What a node says of its arc."""

    entry: RingEntry
    size: int
    weight: float
    #: How many segments the arc spans.
    width: float
    #: Whether the node holds its arc, so that `size` is true, and is free for a move.
    still: bool
    #: Requests a second for the arc's keys, and whether it has held them for long enough to know.
    rate: int = 0
    measured: bool = False
    #: Whether that is at least `balance_min_rate`, and no mere burst.
    busy: bool = False
    room_bytes: int = 0

    @property
    def load(self) -> float:
        return self.size / self.weight

    @property
    def by_rate(self) -> Load:
        """With requests in the place of bytes."""
        return replace(self, size=self.rate, still=self.still and self.measured)


class AskShare(Message, frozen=True):
    """Asks for the top of the arc, so much that the node and the asker, who keeps `size`, come out even."""

    size: int
    weight: float
    #: For a new node, how many members it chose from. It must be given some position, even in an empty arc.
    joining: int = 0
    #: Whether they are to be even in requests, and `size` is a rate.
    by_rate: bool = False


class AskToStay(Message, frozen=True, tag="AskToHold"):
    """Asks the predecessor to join no other move, since it is about to inherit."""


class AskToInherit(Message, frozen=True):
    """Asks the successor to slide down to `position`, since the asker is about to leave its arc."""

    since: ClassVar[int] = gates.SHARED_INHERITANCE
    position: Position
    by_rate: bool


class Granted(Message, frozen=True):
    granted: bool
    position: Position | None = None
    #: Of the keys that change hands.
    size: int = 0
    rate: int = 0


class Inheritance(NamedTuple):
    """What becomes of the arc of a node that renames itself."""

    #: Where the successor's part begins. None if the predecessor takes it all.
    position: Position | None
    #: The highest load that an heir ends up with.
    peak: float
    #: The requests a second that the predecessor gains, and the successor.
    lower_rate: int
    upper_rate: int


class _Gauge(Protocol):
    def size(self, span: Span) -> float: ...

    def key_after(self, start: bytes, size: int) -> bytes | None: ...


async def loads_of(peers: Peers, entries: Iterable[RingEntry]) -> list[Load]:
    holders = [each.peer for each in entries if each.takes_slices]
    return list((await peers.call_each(holders, AskLoad(), Load, ASK_TIMEOUT_S)).values())


def _number(key: bytes, length: int) -> int:
    return int.from_bytes(key[:length].ljust(length, b"\0"))


def _width(span: Span) -> float:
    return ((1 << 48 if span.end is None else _number(span.end, 6)) - _number(span.start, 6)) / (1 << 48)


def _midpoint(pieces: Pieces) -> Position:
    segment, span = max(pieces, key=lambda piece: _width(piece[1]))
    length = min(MAX_KEY_BYTES, max(len(span.start), len(span.end or b"")) + 1)
    end = 1 << 8 * length if span.end is None else _number(span.end, length)
    middle = ((_number(span.start, length) + end) // 2).to_bytes(length).rstrip(b"\0")
    return Position(segment, max(middle, span.start))


@dataclass(eq=False, repr=False)
class Arc:
    """Answers other nodes' balancers, and this node's own. It promises itself to one move at a time."""

    _host: Host
    _settings: Settings
    _peers: Peers
    _membership: Membership
    _data: LocalData
    _traffic: Traffic
    #: Set while this node's own balancer is making a move.
    moving: bool = False

    def __post_init__(self) -> None:
        #: A node of weight 0 has an arc until it has become a gateway.
        self._weight = self._settings.weight or 1.0
        self.measures_s = self._traffic.measures_s
        self._promised: tuple[list[RingEntry], float] = [], 0.0
        #: The keys that it was last seen to hold whole, and since when.
        self._held: tuple[Pieces | None, float] = None, 0.0

    @property
    def _ring(self) -> Ring:
        return self._membership.ring

    def start(self) -> None:
        """Call this once the node has a ring."""
        self._peers.handle(AskLoad, lambda sender, request: self.load())
        self._peers.handle(AskShare, self._share)
        self._peers.handle(AskToStay, self._stay)

    def load(self) -> Load:
        pieces, now, traffic = self._pieces(), self._host.loop.time(), self._traffic
        spans = [span for _, span in pieces]
        size, width = sum(map(self._data.size, spans)), sum(map(_width, spans))
        whole, rate = all(map(self._data.has_all, spans)), int(sum(map(traffic.rates().size, spans)))
        if not whole or pieces != self._held[0]:
            self._held = pieces if whole else None, now
        return Load(
            self._ring.me,
            size,
            self._weight,
            width,
            whole and self._is_free(),
            rate,
            now - self._held[1] >= traffic.measures_s,
            rate >= self._settings.balance_min_rate and traffic.has_lasted,
            self._data.room_bytes,
        )

    def outgrown(self) -> Load | None:
        """If this node has no room for its arc, and is free for a move: the load with what it has refused."""
        refused = sum(self._data.refused_size(span) for _, span in self._pieces())
        if not (refused and self._is_free()) or (mine := self.load()).still:
            return None
        return replace(mine, size=mine.size + refused)

    def cut(self, their_size: int, their_weight: float, give_top: bool, by_rate: bool = False) -> Granted:
        """Where to cut this arc so that giving one end away evens two nodes out, if that lowers the peak."""
        pieces, weight = self._pieces(), self._weight
        gauge: _Gauge = self._traffic.rates() if by_rate else self._data
        total = sum(gauge.size(span) for _, span in pieces)
        keep = int((total + their_size) * weight / (weight + their_weight))
        position = _position_after(int(keep if give_top else total - keep), pieces, gauge)
        if position is None:
            return Granted(False)
        kept, given = _divided(pieces, position)[:: 1 if give_top else -1]
        # By the latest requests alone, so that a cut through rising keys is seen to relieve nobody.
        gauge = self._traffic.rates(only_latest=True) if by_rate else gauge
        kept_size, given_size = (sum(map(gauge.size, spans)) for spans in (kept, given))
        peak = max(kept_size / weight, (their_size + given_size) / their_weight)
        if not kept_size or peak >= (0.97 if by_rate else 0.995) * (kept_size + given_size) / weight:
            return Granted(False)
        rate = int(sum(map(self._traffic.rates().size, given)))
        return Granted(True, position, sum(map(self._data.size, given)), rate)

    def inheritance(self, before: Load, after: Load | None, by_rate: bool) -> Inheritance:
        """The most even division of this arc that its keys allow, if the successor is to have a part."""
        pieces, rates = self._pieces(), self._traffic.rates()
        gauge: _Gauge = rates if by_rate else self._data
        lower: list[Span] = [span for _, span in pieces]
        upper: list[Span] = []
        position, peak = None, 0.0
        if after:
            total = before.size + sum(map(gauge.size, lower)) + after.size
            wanted = int(total * before.weight / (before.weight + after.weight)) - before.size
            if position := _position_after(max(0, wanted), pieces, gauge):
                lower, upper = _divided(pieces, position)
                peak = (after.size + sum(map(gauge.size, upper))) / after.weight
        peak = max(peak, (before.size + sum(map(gauge.size, lower))) / before.weight)
        return Inheritance(position, peak, int(sum(map(rates.size, lower))), int(sum(map(rates.size, upper))))

    def _pieces(self) -> Pieces:
        me = self._ring.me
        end = next((entry for entry in self._ring.successors if entry.takes_slices), me)
        return spans_between(me.rank, end.rank, self._membership.segments) if me.takes_slices else []

    def _is_free(self) -> bool:
        successor, until = self._promised
        promised = successor == self._ring.successors[:1] and self._host.loop.time() < until
        return self._ring.joined and self._ring.me.takes_slices and not (self.moving or promised)

    def _stay(self, sender: Peer, request: AskToStay) -> Granted:
        is_successor = [entry.id for entry in self._ring.successors[:1]] == [sender.id]
        return self._promise(Granted(is_successor and self.load().still))

    def _share(self, sender: Peer, request: AskShare) -> Granted:
        pieces, mine, share = self._pieces(), self.load(), Granted(False)
        if request.joining and self._is_free() and pieces:
            if mine.width >= 2:
                share = Granted(True, Position(pieces[len(pieces) // 2][0], b""))
            elif request.joining >= min(self._ring.totals().holders, self._membership.segments):
                # Otherwise it missed a node that has just joined, and whose arc may hold a free start.
                share = self.cut(0, request.weight, give_top=True) if mine.still else share
                share = share if share.granted else Granted(True, _midpoint(pieces))
        elif mine.still:
            share = self.cut(request.size, request.weight, True, request.by_rate)
        return self._promise(share)

    def _promise(self, answer: Granted) -> Granted:
        if answer.granted:
            self._promised = self._ring.successors[:1], self._host.loop.time() + _PROMISE_S
        return answer


def _position_after(wanted: int, pieces: Pieces, gauge: _Gauge) -> Position | None:
    below = 0
    for segment, span in pieces:
        size = int(gauge.size(span))
        key = gauge.key_after(span.start, max(0, wanted - below)) if wanted < below + size else None
        if key is not None and key in span:
            return Position(segment, key)
        below += size
    return None


def _divided(pieces: Pieces, at: Position) -> tuple[list[Span], list[Span]]:
    """The keys before `at`, and those from there on."""
    place = next(n for n, (segment, span) in enumerate(pieces) if segment == at.segment and at.key in span)
    spans = [span for _, span in pieces]
    return [*spans[:place], Span(spans[place].start, at.key)], [
        Span(at.key, spans[place].end),
        *spans[place + 1 :],
    ]
