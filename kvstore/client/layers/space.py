"""Points in several dimensions, found by box.

A point has two keys, which one transaction writes. Its *entry* lies at its position on the Hilbert curve, and
holds its coordinates and value. Its *pointer* lies at its own key, and holds that position. A box is covered
by a few stretches of the curve, which are read from a snapshot and then filtered by the exact coordinates.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Integral, Real

import orjson

from kvstore.client import calls
from kvstore.client.errors import BadRequest, Error, TooLarge
from kvstore.client.items import MAX_VALUE_BYTES, Data, Item, as_value
from kvstore.client.layers import hilbert
from kvstore.client.layers.parameters import Parameters, as_inner_key, as_prefix
from kvstore.client.layers.scans import BATCH_ITEMS, Scan, next_pages
from kvstore.client.session import Session
from kvstore.client.snapshots import Lease
from kvstore.client.steps import Plan
from kvstore.client.transactions import Run, Runs

RANGES_OF_A_BOX = 64
_SNAPSHOT_TTL_S = 20.0
#: One transaction of `put_many`. JSON spends up to 6 bytes on one, and its body may have 8 MiB.
_LOAD_POINTS, _LOAD_BYTES = 1000, 1 << 20

Point = tuple[float, ...]
Triple = tuple[Data, Sequence[float], Data]


@dataclass(frozen=True, slots=True)
class Place:
    key: bytes
    point: Point
    value: bytes


def _as_numbers(given: Sequence[float], what: str) -> Point:
    if isinstance(given, str | bytes | Set | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"{what} must be a sequence of numbers, not {type(given).__name__}")
    return tuple(_as_number(number, what) for number in given)


def _as_number(number: object, what: str) -> float:
    """An int stays one, since a float would round a time in nanoseconds."""
    if type(number) is not float:
        if isinstance(number, bool) or not isinstance(number, Real):
            raise TypeError(f"{what} must hold numbers, not {type(number).__name__}")
        if isinstance(number, Integral):
            if not -(1 << 63) <= int(number) < 1 << 63:
                raise BadRequest(f"{what} has an int that does not fit in 64 signed bits: pass a float")
            return int(number)
    if math.isnan(found := float(number)):
        raise BadRequest(f"{what} has NaN, which lies nowhere")
    return found


class Grid:
    """The bounds of a space, cut into the cells that the curve runs through."""

    def __init__(self, bounds: Sequence[Sequence[float]]) -> None:
        self.bounds = [_as_numbers(pair, "the bounds of a dimension") for pair in bounds]
        if not 2 <= len(self.bounds) <= 8:
            raise BadRequest(f"a space has 2 to 8 dimensions, not {len(self.bounds)}")
        for pair in self.bounds:
            if len(pair) != 2 or not 0 < float(pair[1]) - float(pair[0]) < math.inf:
                raise BadRequest(
                    f"a dimension has two finite bounds that differ as floats, the lower first, not {pair}"
                )
        self.digits = len(self.bounds) * hilbert.BITS // 4

    def as_corner(self, given: Sequence[float], what: str) -> Point:
        if len(point := _as_numbers(given, what)) != len(self.bounds):
            raise BadRequest(f"the space has {len(self.bounds)} dimensions, and {what} has {len(point)}")
        return point

    def as_point(self, given: Sequence[float]) -> Point:
        point = self.as_corner(given, "the point")
        for number, (low, high) in zip(point, self.bounds, strict=True):
            if not low <= number <= high:
                raise BadRequest(
                    f"the point {point} is outside the bounds: {number} is not in {low} to {high}"
                )
        return point

    def position(self, point: Point) -> bytes:
        return b"%0*x" % (self.digits, hilbert.position(self._cell(point)))

    def cover(self, low: Point, high: Point) -> list[tuple[bytes, bytes]]:
        """The first and last positions of stretches that hold every point of a box."""
        for first, last, (least, most) in zip(low, high, self.bounds, strict=True):
            if last < least or first > most:
                return []
        stretches = hilbert.cover(self._cell(low), self._cell(high), RANGES_OF_A_BOX)
        return [(b"%0*x" % (self.digits, first), b"%0*x" % (self.digits, last)) for first, last in stretches]

    def _cell(self, point: Point) -> list[int]:
        """No step here reverses the order of two numbers, so rounding never puts a point outside its box."""
        cells = 1 << hilbert.BITS
        return [
            int(min(max((float(number) - float(low)) / (float(high) - float(low)) * cells, 0), cells - 1))
            for number, (low, high) in zip(point, self.bounds, strict=True)
        ]


class Points:
    """The operations of one space."""

    def __init__(self, session: Session, prefix: Data, bounds: Sequence[Sequence[float]]) -> None:
        prefix = as_prefix(prefix)
        self.session = session
        self.grid = Grid(bounds)
        own = {"layer": "space", "bounds": [list(pair) for pair in self.grid.bounds]}
        self.parameters = Parameters(session, prefix, own, self._fits)
        self.entries, self._pointers = prefix + b"at/", prefix + b"key/"
        self._head_bytes = len(self.entries) + self.grid.digits + 1

    def get(self, key: Data) -> Plan[Place | None]:
        key = self.as_key(key)
        yield from self.parameters.check()
        runs, followed = Runs(self.session), None
        # A point has one entry at a time, so any that is found is the present one.
        while (pointer := (yield from calls.Get(self._pointers + key).alone(self.session))) not in (
            None,
            followed,
        ):
            assert pointer
            if entry := (yield from calls.Get(self._entry_key(pointer.value, key)).alone(self.session)):
                return self.place_of(entry)
            followed = pointer
            yield from runs.pause()
        return None

    def put(self, key: Data, point: Sequence[float], value: Data) -> Plan[None]:
        yield from self.write({self.as_key(key): self.entry_of(point, value)})

    def delete(self, key: Data) -> Plan[bool]:
        return bool((yield from self.write({self.as_key(key): None})))

    def write(self, changes: dict[bytes, tuple[bytes, bytes] | None]) -> Plan[int]:
        """Give each key a position and an entry, or none, at one instant. Returns how many existed."""
        yield from self.parameters.check(write=any(changes.values()))
        runs = Runs(self.session)
        while True:
            run = Run(self.session)
            pointers = yield from run.get_many([self._pointers + key for key in changes])
            for (key, change), pointer in zip(changes.items(), pointers, strict=True):
                if pointer:
                    run.delete(self._entry_key(pointer.value, key))
                    run.delete(pointer.key)
                if change:  # Of two writes to one key, only the later is sent.
                    run.put(self._entry_key(change[0], key), change[1], None, False)
                    run.put(self._pointers + key, change[0], None, False)
            if (yield from run.commit()):
                return sum(1 for pointer in pointers if pointer)
            yield from runs.pause(run)

    def as_key(self, key: Data) -> bytes:
        return as_inner_key(key, self._head_bytes)

    def entry_of(self, point: Sequence[float], value: Data) -> tuple[bytes, bytes]:
        """Its position, and what is stored there."""
        point = self.grid.as_point(point)
        if len(stored := b"%b\n%b" % (orjson.dumps(point), as_value(value))) > MAX_VALUE_BYTES:
            raise TooLarge("the value and its point are over the limit of 4 MiB")
        return self.grid.position(point), stored

    def place_of(self, entry: Item) -> Place:
        text, newline, value = entry.value.partition(b"\n")
        try:
            if newline:
                point = self.grid.as_corner(orjson.loads(text), "the point")
                return Place(entry.key[self._head_bytes :], point, value)
        except (ValueError, TypeError):
            pass
        raise Error(f"the key {entry.key!r} lies in the space, but holds no point of it")

    def _entry_key(self, position: bytes, key: bytes) -> bytes:
        return b"%b%b/%b" % (self.entries, position, key)

    def _fits(self, item: Item) -> bool:
        if item.key.startswith(self._pointers):
            return len(item.value) == self.grid.digits
        try:
            place = self.place_of(item)
        except Error:
            return False
        return item.key == self._entry_key(self.grid.position(place.point), place.key)


class SpaceLoad:
    """One `put_many` into a space: a transaction for each thousand points, one after another."""

    def __init__(self, points: Points) -> None:
        self.written = 0
        self._points = points
        self._gathered: list[tuple[bytes, tuple[bytes, bytes], int]] = []
        self._size = 0

    def add(self, entry: Triple | Place) -> bool:
        """Take a point, and say whether it is time to `send`."""
        if isinstance(entry, Place):
            entry = entry.key, entry.point, entry.value
        if isinstance(entry, str | bytes) or len(entry) != 3:
            raise TypeError("the put_many of a space takes (key, point, value) triples or places")
        key, change = self._points.as_key(entry[0]), self._points.entry_of(entry[1], entry[2])
        size = 3 * (len(self._points.entries) + len(change[0]) + len(key)) + len(change[1])
        self._gathered.append((key, change, size))
        self._size += size
        return len(self._gathered) > _LOAD_POINTS or self._size > _LOAD_BYTES

    def send(self) -> Plan[None]:
        """All but the last point, which was the one too many."""
        yield from self._write(len(self._gathered) - 1)

    def finish(self) -> Plan[None]:
        yield from self._write(len(self._gathered))

    def abandon(self, cause: Exception) -> Plan[None]:
        if isinstance(cause, Error):
            cause.written = self.written
        yield from ()

    def _write(self, count: int) -> Plan[None]:
        if count:
            yield from self._points.write({key: change for key, change, _ in self._gathered[:count]})
            del self._gathered[:count]
            self._size = sum(size for _, _, size in self._gathered)
            self.written += count


class BoxPages:
    """The points of one box, a batch at a time."""

    def __init__(self, points: Points, low: Sequence[float], high: Sequence[float], stale: bool) -> None:
        self._points = points
        self._stale = stale
        self._low = points.grid.as_corner(low, "the low corner")
        self._high = points.grid.as_corner(high, "the high corner")
        for first, last in zip(self._low, self._high, strict=True):
            if first > last:
                raise BadRequest(f"the low corner has {first}, which is above the high corner's {last}")
        # A "/" follows each position, and "0" is the byte after that.
        ranges = [
            {"start": points.entries + first, "end": points.entries + last + b"0"}
            for first, last in points.grid.cover(self._low, self._high)
        ]
        self._scans = [Scan(each) for each in ranges]
        self._span = {"start": ranges[0]["start"], "end": ranges[-1]["end"]} if ranges else {}
        self._lease: Lease | None = None

    def next(self) -> Plan[list[Place]]:
        """The next places, or none at the end."""
        points, places = self._points, list[Place]()
        yield from points.parameters.check(stale=self._stale)
        if self._scans and not self._stale and not self._lease:
            # Without it, a point that moves meanwhile could show twice or not at all.
            self._lease = Lease(points.session, self._span, _SNAPSHOT_TTL_S)
            yield from self._lease.take()
        while self._scans and not places:
            limit, snapshot = BATCH_ITEMS // len(self._scans), self._lease.id if self._lease else None
            pages = yield from next_pages(points.session, self._scans, limit, self._stale, snapshot)
            self._scans = [scan for scan in self._scans if not scan.ended]
            read = (points.place_of(entry) for page in pages for entry in page)
            places = [place for place in read if self._contains(place.point)]
        if self._lease and not self._scans:
            yield from self._lease.release()
        return places

    def _contains(self, point: Point) -> bool:
        return all(low <= each <= high for low, each, high in zip(self._low, point, self._high, strict=True))
