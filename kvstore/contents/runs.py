"""The runs of one table's tally, in a B-tree whose every entry has the sums of all below it.

So the sums of any span take a few nodes, however many runs there are. Each node is a row of the table
`tally`, and only those that were lately used are in memory. The top is a row of `horizon`.

A node that is damaged, missing or out of date does not add up to its parent's entry. It is then replaced by
one run with that entry's sums, which `tally` cuts up again. So nothing here raises `Damaged`.
"""

from __future__ import annotations

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import NamedTuple

import msgspec

from kvstore.keys import EVERYTHING, Span
from kvstore.store.store import Store

log = logging.getLogger("kvstore.damage")

_MASK = (1 << 64) - 1
_CACHED_NODES = 256
#: A key; what a change of its row adds to the keys, bytes and digest; and until when that row lives.
Delta = tuple[bytes, int, int, int, int]


class Sums(NamedTuple):
    keys: int = 0
    size: int = 0
    #: None if it is not known. It is taken modulo 2 ** 64.
    digest: int | None = 0

    @classmethod
    def of(cls, parts: Iterable[Sums]) -> Sums:
        keys, sizes, digests = zip(cls(), *parts, strict=True)
        return cls(sum(keys), sum(sizes), None if None in digests else sum(digests) & _MASK)


class Run(NamedTuple):
    """Or several, as one entry of the tree has them."""

    span: Span
    sums: Sums
    #: No row of it lives past this.
    until_us: int


class _Node(msgspec.Struct, array_like=True):
    """Each field has one element for each entry."""

    #: The first is never looked at, since the node begins where its parent says.
    starts: list[bytes]
    keys: list[int]
    sizes: list[int]
    digests: list[int | None]
    untils: list[int]
    #: Zero for a run.
    children: list[int]

    def sums_at(self, place: int) -> Sums:
        return Sums(self.keys[place], self.sizes[place], self.digests[place])

    def sums(self) -> Sums:
        digest = None if None in self.digests else sum(filter(None, self.digests)) & _MASK
        return Sums(sum(self.keys), sum(self.sizes), digest)

    def place_of(self, key: bytes) -> int:
        return bisect_right(self.starts, key, 1) - 1

    def span_at(self, place: int, own: Span) -> Span:
        starts = self.starts
        return Span(
            starts[place] if place else own.start, starts[place + 1] if place + 1 < len(starts) else own.end
        )

    def put(self, place: int, entries: list[_Entry]) -> None:
        """In the place of one entry."""
        for number, column in enumerate(msgspec.structs.astuple(self)):
            column[place : place + 1] = map(itemgetter(number), entries)


_Entry = tuple[bytes, int, int, int | None, int, int]
_encode = msgspec.msgpack.Encoder().encode
_decode_node = msgspec.msgpack.Decoder(_Node).decode


def _node_of(entries: Iterable[_Entry]) -> _Node:
    return _Node(*map(list, zip(*entries, strict=True)))


class _Top(msgspec.Struct, array_like=True):
    #: It has one entry.
    node: _Node
    last_id: int = 0


class _Deltas(NamedTuple):
    """In key order. All but the first and the last are running totals."""

    keys: Sequence[bytes]
    counts: list[int]
    sizes: list[int]
    digests: list[int]
    untils: Sequence[int]


class Runs:
    """They tile the keys."""

    def __init__(self, store: Store, name: str, fan_out: int, most: Sums) -> None:
        """A run that is larger than `most`, or empty, is `untidy`."""
        self._horizon, self._table = store.tables["horizon"], store.tables["tally"]
        self._name, self._fan_out, self._most = name, fan_out, most
        self._top_row = b"tally of %b" % name.encode()
        top = self._horizon.decoded(self._top_row, _Top)
        self.is_stored = top is not None
        self._top = top or _Top(_node_of([(b"", 0, 0, 0, 0, 0)]))
        #: A key of each such run.
        self.untidy: dict[bytes, None] = {}
        #: If it is not None, it gets a key of each run that changes, and each start that goes.
        self.touched: dict[bytes, None] | None = None
        self._cached: dict[int, _Node] = {}
        #: None for a node that is gone.
        self._changed: dict[int, _Node | None] = {}
        self._top_changed = False

    def at(self, key: bytes) -> Run:
        return next(self.within(Span(key, key + b"\0")))

    def within(
        self, span: Span, reverse: bool = False, is_opened: Callable[[Run], bool] = lambda runs: True
    ) -> Iterator[Run]:
        """Those that overlap `span`. Runs that share an entry come as one, unless that `is_opened`."""
        return iter(()) if span.empty else self._within(self._top.node, EVERYTHING, span, reverse, is_opened)

    def add(self, deltas: list[Delta]) -> None:
        deltas.sort(key=itemgetter(0))
        keys, *columns, untils = zip(*deltas, strict=True)
        counts, sizes, digests = (list(accumulate(column, initial=0)) for column in columns)
        self._add(self._top.node, _Deltas(keys, counts, sizes, digests, untils), 0, len(keys))
        self._top_changed = True

    def replace(self, old: Span, runs: list[Run]) -> None:
        """Put these in the place of one run. If there are none, a neighbour takes its keys."""
        if not runs and old == EVERYTHING:
            return
        if self.touched is not None:
            self.touched.update(dict.fromkeys([old.start, old.end or b"", *(run.span.start for run in runs)]))
        self._replace(
            self._top.node, old.start, [(span.start, *sums, until, 0) for span, sums, until in runs]
        )
        while len(self._top.node.starts) > 1:
            self._top.node = _node_of(self._split(self._new_id(), self._top.node))
        self._top_changed = True

    def save(self) -> None:
        changed, self._changed = self._changed, {}
        for node_id, node in changed.items():
            self._table.put(self._row_key(node_id), _encode(node) if node else None)
            if node:
                self._cache(node_id, node)
        if self._top_changed or not self.is_stored:
            self._horizon.put(self._top_row, _encode(self._top))
        self.is_stored, self._top_changed = True, False

    def rewrite(self, rows: Span) -> None:
        """Store those nodes again that are in memory, and whose rows lie in `rows`."""
        for node_id in [node_id for node_id in self._cached if self._row_key(node_id) in rows]:
            self._change(node_id, self._cached[node_id])

    def _within(
        self, node: _Node, own: Span, span: Span, reverse: bool, is_opened: Callable[[Run], bool]
    ) -> Iterator[Run]:
        past = len(node.starts) if span.end is None else bisect_left(node.starts, span.end, 1)
        places = range(node.place_of(span.start), past)
        for place in reversed(places) if reverse else places:
            run = Run(node.span_at(place, own), node.sums_at(place), node.untils[place])
            if node.children[place] and is_opened(run):
                yield from self._within(self._child(node, place), run.span, span, reverse, is_opened)
            else:
                yield run

    def _add(self, node: _Node, deltas: _Deltas, first: int, end: int) -> None:
        keys, counts, sizes, digests, untils = deltas
        starts, most_keys, most_size = node.starts, self._most.keys, self._most.size
        while first < end:
            place = bisect_right(starts, keys[first], 1) - 1
            past = bisect_left(keys, starts[place + 1], first, end) if place + 1 < len(starts) else end
            if child_id := node.children[place]:
                self._add(child := self._child(node, place), deltas, first, past)
                self._change(child_id, child)
            node.keys[place] = count = node.keys[place] + counts[past] - counts[first]
            node.sizes[place] = size = node.sizes[place] + sizes[past] - sizes[first]
            if (digest := node.digests[place]) is not None:
                node.digests[place] = (digest + digests[past] - digests[first]) & _MASK
            node.untils[place] = max(node.untils[place], *untils[first:past])
            if not child_id:
                if not 0 < count <= most_keys or (size > most_size and count > 1):
                    self.untidy[keys[first]] = None
                if self.touched is not None:
                    self.touched[keys[first]] = None
            first = past

    def _replace(self, node: _Node, key: bytes, entries: list[_Entry]) -> None:
        if child_id := node.children[place := node.place_of(key)]:
            self._replace(child := self._child(node, place), key, entries)
            entries = self._split(child_id, child)
        if entries:
            entries = [(node.starts[place], *entries[0][1:]), *entries[1:]]
        node.put(place, entries)

    def _split(self, node_id: int, node: _Node) -> list[_Entry]:
        """Store a node that has changed, as several if it has grown too large. Returns their entries."""
        parts = [node] if node.starts else []
        if len(node.starts) > self._fan_out:
            entries, half = list(zip(*msgspec.structs.astuple(node), strict=True)), self._fan_out // 2 + 1
            parts = [_node_of(entries[first : first + half]) for first in range(0, len(entries), half)]
        self._change(node_id, None)
        found: list[_Entry] = []
        for part in parts:
            self._change(part_id := self._new_id() if found else node_id, part)
            found.append((part.starts[0], *part.sums(), max(part.untils), part_id))
        return found

    def _child(self, parent: _Node, place: int) -> _Node:
        node_id = parent.children[place]
        if node := self._changed.get(node_id):
            return node
        if (node := self._cached.pop(node_id, None)) is None:
            stored, sums = self._table.peek(self._row_key(node_id)), parent.sums_at(place)
            node = _decode_node(stored) if stored else None
            if node is None or node.sums() != sums:
                log.warning("a part of the tally of %s is counted again; check this node's disk", self._name)
                node = _node_of([(b"", *sums, parent.untils[place], 0)])
                self._change(node_id, node)
                return node
        self._cache(node_id, node)
        return node

    def _cache(self, node_id: int, node: _Node) -> None:
        self._cached[node_id] = node
        if len(self._cached) > _CACHED_NODES:
            del self._cached[next(iter(self._cached))]

    def _change(self, node_id: int, node: _Node | None) -> None:
        self._changed[node_id] = node
        self._cached.pop(node_id, None)

    def _new_id(self) -> int:
        self._top.last_id += 1
        return self._top.last_id

    def _row_key(self, node_id: int) -> bytes:
        return b"%b %b" % (self._name.encode(), node_id.to_bytes(6))
