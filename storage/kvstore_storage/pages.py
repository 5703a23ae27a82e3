"""Finding out which pages of `data.mdb` a read will need, without waiting for any.

LMDB reads through a map of its file, so a page that is not in memory stops the thread until the disk answers.
The walks here follow the same tree by reads that fail rather than wait. Each yields the pages that it lacks,
and goes on once they have been fetched.

A walk is only ever a hint. If a commit reuses its pages meanwhile, it fetches the wrong ones or gives up, and
LMDB then reads for itself.
"""

from __future__ import annotations

import os
import struct
from bisect import bisect_left, bisect_right
from collections.abc import Generator
from functools import partial
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
#: An offset in the file, and a length.
Extent = tuple[int, int]
Walk = Generator[list[Extent], None, T]

# The layout of LMDB 1.0.
#: A page's own number, its flags, and twice the number of its nodes. Their offsets follow.
_PAGE = struct.Struct("=Q10xHH2x")
_BRANCH, _LEAF = 1, 2
#: In a branch, 48 bits name a child. In a leaf, they are the value's size and flags. The key's size follows.
_NODE = struct.Struct("=IHH")
_VALUE_IS_APART = 1
_NUMBER = struct.Struct("=Q")
_OFFSET = struct.Struct("=H")
_TREE = struct.Struct("=6xH8xQQQQ")
_HEADER_BYTES = _PAGE.size
_LONGEST_EXTENT = 256 << 10
#: Reading so much in vain costs less than one more request.
_WIDEST_GAP = 16 << 10
#: Absent on all systems but Linux.
NO_WAIT: int = getattr(os, "RWF_NOWAIT", 0)
#: What a walk raises on a page that is not what it expected.
ASTRAY = (struct.error, ValueError, OverflowError, OSError)


class Tree(NamedTuple):
    """One table."""

    depth: int
    leaves: int
    #: Those of values that are too large for a leaf.
    pages_apart: int
    rows: int
    root: int

    @classmethod
    def of_record(cls, record: bytes) -> Tree:
        return cls(*_TREE.unpack(record))


def _node_at(page: bytearray, place: int) -> int:
    return int(_OFFSET.unpack_from(page, _HEADER_BYTES + 2 * place)[0]) + _HEADER_BYTES


def _key_at(page: bytearray, place: int) -> Any:
    """It is a `bytearray`, which compares with bytes."""
    at = _OFFSET.unpack_from(page, _HEADER_BYTES + 2 * place)[0] + _HEADER_BYTES + _NODE.size
    return page[at : at + _OFFSET.unpack_from(page, at - 2)[0]]


def _child_at(page: bytearray, place: int) -> int:
    low, high, _ = _NODE.unpack_from(page, _node_at(page, place))
    return int(low | high << 32)


def _places(page: bytearray, number: int, kind: int) -> range:
    own, flags, lower = _PAGE.unpack_from(page)
    if own != number or flags != kind or not lower:
        raise ValueError("the page has been reused")
    return range(lower // 2)


def _value_apart(page: bytearray, place: int) -> Extent | None:
    """Its first page, and its size."""
    size, flags, key_size = _NODE.unpack_from(page, at := _node_at(page, place))
    if not flags & _VALUE_IS_APART:
        return None
    return _NUMBER.unpack_from(page, at + _NODE.size + key_size + key_size % 2)[0], _HEADER_BYTES + size


class Pages:
    """The walks over one file."""

    def __init__(self, file: int, page_bytes: int) -> None:
        self._file = file
        self._page_bytes = page_bytes
        self._byte = [bytearray(1)]

    def to_key(self, tree: Tree, key: bytes) -> Walk[None]:
        number = tree.root
        for _ in range(tree.depth - 1):
            page = self._in_memory(number) or (yield from self._page(number))
            places = _places(page, number, _BRANCH)  # A branch's first key is empty.
            number = _child_at(page, bisect_right(places, key, 1, key=partial(_key_at, page)) - 1)
        if not tree.pages_apart:
            if not self._has(leaf := (number * self._page_bytes, self._page_bytes)):
                yield [leaf]
            return
        page = yield from self._page(number)
        places = _places(page, number, _LEAF)
        place = bisect_left(places, key, key=partial(_key_at, page))
        if place in places and _key_at(page, place) == key and (value := _value_apart(page, place)):
            yield from self._all([(value[0] * self._page_bytes, value[1])])

    def over_rows(
        self, tree: Tree, start: bytes, end: bytes | None, reverse: bool, limit: int, max_bytes: int
    ) -> Walk[None]:
        """How many leaves those rows take is judged by the table's mean, with some to spare."""
        share = min(limit / tree.rows, 1.5 * max_bytes / (tree.leaves + tree.pages_apart) / self._page_bytes)
        leaves: list[int] = []
        wanted = int(1.1 * share * tree.leaves) + 2
        yield from self._find_leaves(tree.root, tree.depth, start, end, reverse, leaves, wanted)
        yield from self._all([(number * self._page_bytes, self._page_bytes) for number in leaves])
        values: list[Extent] = []
        for number in leaves if tree.pages_apart else ():
            page = yield from self._page(number)
            places = self._within(page, _places(page, number, _LEAF), start, end)
            for place in reversed(places) if reverse else places:
                if limit > 0 and max_bytes > 0 and (value := _value_apart(page, place)):
                    values.append((value[0] * self._page_bytes, value[1]))
                    max_bytes -= value[1]
                limit -= 1
        yield from self._all(values)

    def _find_leaves(
        self,
        number: int,
        depth: int,
        start: bytes,
        end: bytes | None,
        reverse: bool,
        found: list[int],
        wanted: int,
    ) -> Walk[None]:
        if depth == 1:
            found.append(number)
            return
        page = yield from self._page(number)
        places, key_at = _places(page, number, _BRANCH), partial(_key_at, page)
        past = len(places) if end is None else bisect_left(places, end, 1, key=key_at)
        places = places[bisect_right(places, start, 1, key=key_at) - 1 : past]
        for place in reversed(places) if reverse else places:
            if len(found) >= wanted:
                return
            yield from self._find_leaves(
                _child_at(page, place), depth - 1, start, end, reverse, found, wanted
            )

    @staticmethod
    def _within(page: bytearray, places: range, start: bytes, end: bytes | None) -> range:
        key_at = partial(_key_at, page)
        past = len(places) if end is None else bisect_left(places, end, key=key_at)
        return places[bisect_left(places, start, key=key_at) : past]

    def _page(self, number: int) -> Walk[bytearray]:
        if page := self._in_memory(number):
            return page
        yield [(number * self._page_bytes, self._page_bytes)]
        if page := self._in_memory(number):
            return page
        raise ValueError("the page has left the memory again")

    def _in_memory(self, number: int) -> bytearray | None:
        page = bytearray(self._page_bytes)
        try:
            os.preadv(self._file, (page,), number * self._page_bytes, NO_WAIT)
        except BlockingIOError:
            return None
        return page

    def _all(self, extents: list[Extent]) -> Walk[None]:
        """Once one is missing, the rest are not tried, since each try may take as long as starting a read."""
        extents.sort()
        lacking = next((place for place, extent in enumerate(extents) if not self._has(extent)), None)
        joined: list[Extent] = []
        for offset, length in extents[lacking:] if lacking is not None else ():
            first, taken = joined[-1] if joined else (-_LONGEST_EXTENT, 0)
            if offset - first - taken <= _WIDEST_GAP and offset + length - first <= _LONGEST_EXTENT:
                joined[-1] = first, offset + length - first
            else:
                starts = range(0, min(length, 32 << 20), _LONGEST_EXTENT)
                joined += [(offset + at, min(length - at, _LONGEST_EXTENT)) for at in starts]
        if joined:
            yield joined

    def _has(self, extent: Extent) -> bool:
        """It goes by the first byte and the last."""
        offset, length = extent
        try:
            for at in (offset, offset + length - 1) if length > self._page_bytes else (offset,):
                os.preadv(self._file, self._byte, at, NO_WAIT)
        except BlockingIOError:
            return False
        return True
