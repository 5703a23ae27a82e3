"""The Hilbert curve through a grid of any number of dimensions, and the stretches of it that cover a box.

The curve visits the 2**n corners of a cube in the order of the Gray code, and then does the same within each
corner, turned and mirrored so that one's exit touches the next one's entry. The arithmetic is that of Chris
Hamilton's "Compact Hilbert Indices".

Each further bit of a position halves the cells that it can stand for, along one axis. `cover` follows those
halvings, and drops each half that misses the box.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

#: The grid has 2**BITS cells along each axis.
BITS = 32
#: For each dimension. `cover` stops halving when so many blocks lie across the box's edge.
_EDGE_BLOCKS = 96


class _Turn(NamedTuple):
    """How the curve lies in a cube."""

    #: The corner at which it enters. Bit i stands for axis i.
    entry: int
    #: By how many places the axes are rotated.
    shift: int


def _rotate_left(bits: int, places: int, width: int) -> int:
    return (bits << places | bits >> (width - places)) & ((1 << width) - 1)


def _gray(number: int) -> int:
    return number ^ number >> 1


@lru_cache(maxsize=1 << 14)
def _enter(turn: _Turn, corner: int, dimensions: int) -> tuple[int, _Turn]:
    """How many corners the curve visits before this one, and how it lies within it."""
    code, rank = _rotate_left(corner ^ turn.entry, dimensions - turn.shift, dimensions), 0
    while code:
        rank, code = rank ^ code, code >> 1
    entry = direction = 0
    if rank:
        entry, odd = _gray((rank - 1) & ~1), (rank - 1) | 1
        direction = (odd ^ (odd + 1)).bit_length() - 1  # The ones at its end.
    entry = turn.entry ^ _rotate_left(entry, turn.shift, dimensions)
    return rank, _Turn(entry, (turn.shift + direction + 1) % dimensions)


_FIRST_TURN = _Turn(0, 1)


def position(cell: Sequence[int], bits: int = BITS) -> int:
    """How many cells the curve visits before this one."""
    dimensions, turn, found = len(cell), _FIRST_TURN, 0
    for digits in zip(*(f"{coordinate:0{bits}b}" for coordinate in reversed(cell)), strict=True):
        rank, turn = _enter(turn, int("".join(digits), 2), dimensions)
        found = found << dimensions | rank
    return found


class _Block(NamedTuple):
    """The cells whose positions begin with the same bits."""

    head: int
    #: Its lowest cell.
    origin: tuple[int, ...]
    #: That of the cube that it is a part of.
    turn: _Turn
    #: A bit for each axis along which it reaches out of the box.
    outside: int


def cover(low: Sequence[int], high: Sequence[int], most: int, bits: int = BITS) -> list[tuple[int, int]]:
    """At most `most` stretches, in order, that hold every cell from `low` to `high`, ends included."""
    dimensions = len(low)
    edge = [_Block(0, (0,) * dimensions, _FIRST_TURN, (1 << dimensions) - 1)]
    stretches, open_bits = [], bits * dimensions
    while edge and len(edge) < _EDGE_BLOCKS * dimensions:
        open_bits -= 1
        halves = [half for block in edge for half in _halve(block, open_bits, low, high)]
        stretches += [_stretch(half, open_bits) for half in halves if not half.outside]
        edge = [half for half in halves if half.outside]
    return _bridge(sorted(stretches + [_stretch(block, open_bits) for block in edge]), most)


def _stretch(block: _Block, open_bits: int) -> tuple[int, int]:
    return block.head << open_bits, ((block.head + 1) << open_bits) - 1


def _halve(block: _Block, open_bits: int, low: Sequence[int], high: Sequence[int]) -> list[_Block]:
    """Those halves of a block that touch the box. Their positions have `open_bits` after the head."""
    dimensions, (entry, shift) = len(low), block.turn
    level, place = divmod(open_bits, dimensions)
    axis, side = (place + shift) % dimensions, 1 << level
    # In the Gray code, a bit counts the other way round after a one. Each cube's code begins anew.
    mirrored = (entry >> axis ^ (block.head if place < dimensions - 1 else 0)) & 1
    halves = []
    for upper in (0, 1):
        first = block.origin[axis] + upper * side
        if first > high[axis] or first + side <= low[axis]:
            continue
        origin = (*block.origin[:axis], first, *block.origin[axis + 1 :])
        turn, outside = block.turn, block.outside
        if low[axis] <= first and first + side - 1 <= high[axis]:
            outside &= ~(1 << axis)
        if place == 0:
            corner = sum((coordinate >> level & 1) << each for each, coordinate in enumerate(origin))
            _, turn = _enter(turn, corner, dimensions)
        halves.append(_Block(block.head << 1 | upper ^ mirrored, origin, turn, outside))
    return halves


def _bridge(stretches: list[tuple[int, int]], most: int) -> list[tuple[int, int]]:
    """Join neighbours across all gaps but the widest."""
    gaps = [(stretches[n][0] - stretches[n - 1][1] - 1, n) for n in range(1, len(stretches))]
    cuts = sorted(n for width, n in sorted(gaps, reverse=True)[: most - 1] if width)
    return [
        (stretches[first][0], stretches[end - 1][1])
        for first, end in zip([0, *cuts], [*cuts, len(stretches)], strict=True)
    ]
