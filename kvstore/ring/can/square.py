"""Positions as points of a square, and arcs as a few of its cells."""

from __future__ import annotations

from typing import NamedTuple

from kvstore.ring.position import Position, Rank

#: Keys that differ only after so many bytes share a point.
_KEY_BYTES = 32
_ORDER = 4 * _KEY_BYTES
_LENGTH = 1 << 2 * _ORDER


class Cell(NamedTuple):
    x: int
    y: int
    side: int


def _index_of(rank: Rank, segments: int) -> int:
    key = int.from_bytes(rank[1][:_KEY_BYTES].ljust(_KEY_BYTES, b"\0"))
    return min(_LENGTH, (rank[0] * _LENGTH + key) // segments)


def _point_at(index: int, level: int = 0) -> tuple[int, int]:
    """On the curve through cells of that level, each of which has a side of 2 ** level."""
    x = y = 0
    for bit in range(_ORDER - level):
        right = index >> 1 & 1
        up = (index ^ right) & 1
        if not up:
            x, y = ((1 << bit) - 1 - y, (1 << bit) - 1 - x) if right else (y, x)
        x, y, index = x + (right << bit), y + (up << bit), index >> 2
    return x << level, y << level


def _index_at(x: int, y: int) -> int:
    index = 0
    for bit in reversed(range(_ORDER)):
        right, up, mask = x >> bit & 1, y >> bit & 1, (1 << bit) - 1
        index, x, y = index << 2 | (3 * right ^ up), x & mask, y & mask
        if not up:
            x, y = (mask - y, mask - x) if right else (y, x)
    return index


def point_of(rank: Rank, segments: int) -> tuple[int, int]:
    return _point_at(min(_index_of(rank, segments), _LENGTH - 1))


def cells_of(start: Rank, end: Rank, segments: int) -> list[Cell]:
    """Four to sixteen of one size, for each side of the curve's end."""
    low, high = _index_of(start, segments), _index_of(end, segments)
    cells = []
    for first, last in [(low, high)] if start < end else [(low, _LENGTH), (0, high)]:
        level = max(0, ((last - first).bit_length() - 3) // 2)
        half = (1 << 2 * level) // 2
        indexes = range(first + half >> 2 * level, last + half >> 2 * level)
        cells += [Cell(*_point_at(index, level), 1 << level) for index in indexes]
    return cells


def positions_beside(cells: list[Cell], segments: int) -> list[Position]:
    """The middle of each cell that adjoins these."""
    beside = {
        Cell(x + right * side, y + up * side, side): None
        for x, y, side in cells
        for right, up in ((1, 0), (-1, 0), (0, 1), (0, -1))
    }
    positions = []
    for x, y, side in beside:
        if Cell(x, y, side) not in cells and 0 <= x < 1 << _ORDER and 0 <= y < 1 << _ORDER:
            segment, key = divmod(_index_at(x + side // 2, y + side // 2) * segments, _LENGTH)
            positions.append(Position(segment, key.to_bytes(_KEY_BYTES)))
    return positions


def distance(point: tuple[int, int], cells: list[Cell]) -> float:
    """Squared, to the middle of the nearest cell."""
    px, py = point
    squares = [(px - x - side // 2) ** 2 + (py - y - side // 2) ** 2 for x, y, side in cells]
    return float(min(squares, default=1 << 2 * _ORDER + 2))
