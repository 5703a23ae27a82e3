import random
from itertools import pairwise, product

import pytest

from kvstore.client.layers.hilbert import cover, position

GRIDS = [(2, 5), (3, 4), (4, 3), (5, 2), (6, 2), (7, 1), (8, 1)]


@pytest.mark.parametrize(("dimensions", "bits"), GRIDS)
def test_the_curve_visits_every_cell_by_single_steps(dimensions, bits):
    cells = {position(cell, bits): cell for cell in product(range(1 << bits), repeat=dimensions)}
    assert sorted(cells) == list(range(1 << bits * dimensions))
    for here, there in pairwise(cell for _, cell in sorted(cells.items())):
        assert sum(abs(a - b) for a, b in zip(here, there, strict=True)) == 1


def random_box(rng, dimensions, bits):
    return zip(*(sorted(rng.getrandbits(bits) for _ in "ab") for _ in range(dimensions)), strict=True)


@pytest.mark.parametrize(("dimensions", "bits"), [(2, 4), (3, 3), (4, 2), (8, 1)])
def test_with_enough_stretches_the_cover_is_the_box(dimensions, bits):
    rng = random.Random(1)
    for _ in range(30):
        low, high = random_box(rng, dimensions, bits)
        cells = product(*(range(a, b + 1) for a, b in zip(low, high, strict=True)))
        covered = [each for first, last in cover(low, high, 999, bits) for each in range(first, last + 1)]
        assert covered == sorted(position(cell, bits) for cell in cells)


@pytest.mark.parametrize("dimensions", range(2, 9))
def test_a_few_stretches_hold_every_cell_of_a_large_box(dimensions):
    rng = random.Random(dimensions)
    for size_bits in (0, 3, 12, 25, 31):
        low = [rng.getrandbits(31) for _ in range(dimensions)]
        high = [each + rng.getrandbits(size_bits) for each in low]
        stretches = cover(low, high, 64)
        assert len(stretches) <= 64 and all(a[1] + 1 < b[0] for a, b in pairwise(stretches))
        for _ in range(100):
            at = position([rng.choice([a, b, rng.randint(a, b)]) for a, b in zip(low, high, strict=True)])
            assert any(first <= at <= last for first, last in stretches)


def documented_position(cell, bits=32):
    """The steps of `docs/key-layers.md`, with nothing of the product's code."""
    n, entry, shift, found = len(cell), 0, 1, 0

    def rotate_left(value, places):
        return (value << places | value >> n - places) % 2**n

    for level in reversed(range(bits)):
        corner = sum((each >> level & 1) << axis for axis, each in enumerate(cell))
        rank = next(r for r in range(2**n) if rotate_left(r ^ r >> 1, shift) == corner ^ entry)
        found, ones = found * 2**n + rank, 0
        if rank:
            even = (rank - 1) // 2 * 2
            entry ^= rotate_left(even ^ even >> 1, shift)
            ones = len(f"{even + 1:b}") - len(f"{even + 1:b}".rstrip("1"))
        shift = (shift + ones + 1) % n
    return found


@pytest.mark.parametrize("dimensions", range(2, 9))
def test_positions_are_as_documented(dimensions):
    rng = random.Random(dimensions)
    for _ in range(20):
        cell = [rng.getrandbits(32) for _ in range(dimensions)]
        assert position(cell) == documented_position(cell)
