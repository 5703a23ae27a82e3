"""The leader's side of a copy. `copying` has the protocol."""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import count

from kvstore.contents.change_index import label_in
from kvstore.contents.contents import Contents, KeyedName
from kvstore.contents.history import labels_through
from kvstore.contents.labels import labels_of
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Span
from kvstore.peers import LATE_S, Peer, Peers, Unreachable
from kvstore.raft.leadership import Leadership
from kvstore.records import without_value
from kvstore.settings import Settings
from kvstore.slices.copies.messages import CopyEnd, OfferCopy
from kvstore.slices.copies.offering import Offering, ending_of
from kvstore.slices.older.copying import Chunk, ChunkStored, Part, checksum_of
from kvstore.slices.replica import Replica

_MAX_MOVING = 2
#: Those that wait for a silent member are counted too.
_MAX_TRANSFERS = 16
_MAX_CHANGED_KEYS = 200_000
_RETRY_S = 0.3
#: A chunk that is lost is noticed much sooner, by asking after it.
_CHUNK_TIMEOUT_S = 120.0
#: A transaction's rows can be so large that only one more is sure to fit in a frame.
_FULL_BYTES = 6 << 20


def _size(parts: list[Part]) -> int:
    return sum([len(key) + len(value or b"") for part in parts for key, value in part.rows])


def _writers_turns() -> Iterator[bool]:
    """Writers that outrun a copy are let in between ever more chunks, until it gains on them."""
    for chunks_between in count(2, 2):
        yield True
        yield from [False] * chunks_between


def _head(value: bytes | None) -> bytes:
    return without_value(value) if value else b""


class _Walk:
    """One table's share of a copy: the rows not reached yet, and the keys changed behind those."""

    def __init__(self, name: KeyedName, contents: Contents, keys: Span) -> None:
        keyed = contents.by_key[name]
        span = keyed.rows_of(keys)
        self.table = keyed.table
        self._scan = partial(contents.scan, name)
        self._keys, self._labels = keys, labels_of(keys)
        self._rows_of = keyed.rows_of
        self._check = keyed.check
        self._checked: Span | None = None
        #: How each row began when it changed, to notice if the disk loses it before it is sent.
        self.changed: dict[bytes, bytes] = {}
        self._name = name
        self._span = span
        self._rest: Span | None = span

    @property
    def finished(self) -> bool:
        return self._rest is None and not self.changed

    def tap(self, key: bytes) -> None:
        if self._owns(key) and (self._rest is None or key < self._rest.start):
            self.changed[key] = _head(self.table.get(key))

    def _owns(self, key: bytes) -> bool:
        return label_in(key) in self._labels if self._name == "changes" else key in self._span

    def narrow(self, keys: Span) -> None:
        self._span = span = self._rows_of(keys)
        self._keys, self._labels = keys, labels_of(keys)
        self._rest = self._rest & span if self._rest and self._rest.overlaps(span) else None
        self.changed = {key: head for key, head in self.changed.items() if self._owns(key)}

    def take(self, limit: int, max_bytes: int) -> list[Part]:
        again: list[tuple[bytes, bytes | None]] = []
        size = 0
        for key in self.changed:
            if len(again) >= limit or size >= max_bytes:
                break
            again.append((key, value := self.table.get(key)))
            size += len(key) + len(value or b"")
        for key, value in again:
            if self.changed.pop(key) != _head(value):
                self._check(Span(key, key + b"\0"))
        parts = [Part(self._name, again)]
        if (span := self._rest) is not None and size <= _FULL_BYTES:
            rows, self._rest = self._scan(self._keys, span, limit, max_bytes)
            passed = span.before(self._rest)
            if not (self._rest and self._checked and self._checked.covers(passed)):
                self._checked = self._check(
                    passed
                )  # So a stretch is checked as the walk enters and leaves it.
            parts.append(Part(self._name, list(rows), passed))
        return parts

    def give_back(self, parts: list[Part]) -> None:
        """Undo the last `take`, whose rows may not have arrived."""
        for part in parts:
            if part.table == self._name and part.span:
                self._rest = Span(part.span.start, self._span.end)
            elif part.table == self._name:
                self.changed = {key: _head(value) for key, value in part.rows} | self.changed


class _Transfer:
    """One copy on its way to one member, for as long as this term and that membership last."""

    def __init__(
        self,
        replica: Replica,
        leadership: Leadership,
        member: Peer,
        host: Host,
        settings: Settings,
        peers: Peers,
        contents: Contents,
    ) -> None:
        self.progress = leadership.progress[member.id]
        self.replica = replica
        self._leadership = leadership
        self._member = member
        self._settings = settings
        self._host = host
        self._peers = peers
        self._contents = contents
        self._span = span = replica.descriptor.span
        self._level = peers.level
        self._walks = [_Walk(name, contents, span) for name in contents.names_at(peers.level)]
        self._history_from = labels_through(0, 0).start

    @property
    def wanted(self) -> bool:
        leadership, progress = self._leadership, self.progress
        return (
            self.replica.leadership is leadership
            and leadership.progress.get(self._member.id) is progress
            and not self.replica.data.unsound
            and self._level >= self.replica.descriptor.level  # Or it would lack some tables.
            and self._span.covers(self.replica.descriptor.span)
            # Writers do not wait for a stuck member, so only giving up bounds the keys to send again.
            and (progress.responsive or not self._crowded)
        )

    @property
    def _crowded(self) -> bool:
        return sum(len(walk.changed) for walk in self._walks) > _MAX_CHANGED_KEYS

    async def run(self, offering: Offering) -> None:
        transfer = self._host.random.getrandbits(62) + 1
        with suppress(Unreachable, Damaged):
            if self.wanted and (
                offer := await offering.offer(self.replica, self._member, self.progress, transfer)
            ):
                for walk in self._walks:
                    walk.table.taps.append(walk.tap)
                try:
                    await self._stream(offer)
                finally:
                    self.progress.throttles_writes, self.progress.resumes_after = False, None
                    for walk in self._walks:
                        walk.table.taps = [tap for tap in walk.table.taps if tap != walk.tap]
        await asyncio.sleep(_RETRY_S)

    async def _stream(self, offer: OfferCopy) -> None:
        replica, counters = self.replica, self._host.counters
        number = unanswered = 0
        turns = _writers_turns()
        budget = (
            2 * (offer.size + self._contents.history.size + self._contents.past.size)
            + 8 * self._settings.chunk_bytes
        )
        while self.wanted:
            if not self.progress.up:
                await asyncio.sleep(_RETRY_S)
                continue
            history_from = self._history_from
            parts, ending = self._take()
            size = _size(parts)
            counters["snapshot_bytes_sent"] += size
            budget -= size
            is_writers_turn = budget >= 0 or next(turns)
            self.progress.throttles_writes = self._crowded or not is_writers_turn
            self.progress.resumes_after = ending.applied.index if ending else None
            past = ending_of(replica, self._contents)[1] if ending else None
            checksum = checksum_of(parts, ending, past)
            chunk = Chunk(replica.id, offer.transfer, number, parts, ending, unanswered, checksum, past)
            number += 1
            try:
                answer = await self._peers.call(self._member, chunk, ChunkStored, _CHUNK_TIMEOUT_S, LATE_S)
            except Unreachable:
                counters["copies_resumed"] += 1
                unanswered, budget = unanswered + 1, budget + size
                self._give_back(parts, history_from)
                await asyncio.sleep(_RETRY_S)
                continue
            unanswered = 0
            self.progress.overflowed |= answer.out_of_room
            if ending or not answer.stored:
                counters["snapshots_sent" if answer.stored else "snapshots_broken"] += 1
                return

    def _take(self) -> tuple[list[Part], CopyEnd | None]:
        """The next chunk's rows; and, if they leave nothing to send, the state that they add up to."""
        state, history = self.replica.known_state, self._contents.history
        if (span := state.descriptor.span) != self._span:
            self._host.counters["copies_narrowed"] += 1
            self._span = span
            for walk in self._walks:
                walk.narrow(span)
        limit, max_bytes = self._settings.chunk_rows, self._settings.chunk_bytes
        parts: list[Part] = []
        for walk in self._walks:
            parts += walk.take(limit, max_bytes // 2)
            if _size(parts) > _FULL_BYTES:
                return parts, None
        # This slice's history grows only at its end, so it needs no tap.
        labels = Span(self._history_from, labels_through(0, state.clock_us).end)
        rows, rest = history.table.scan(labels, limit, max_bytes)
        parts.append(Part("history", list(history.excerpt(rows, span))))
        self._history_from = rest.start if rest else labels.end or b""
        if rest or not all(walk.finished for walk in self._walks):
            return parts, None
        return parts, ending_of(self.replica, self._contents)[0]

    def _give_back(self, parts: list[Part], history_from: bytes) -> None:
        self.progress.throttles_writes, self.progress.resumes_after = self._crowded, None
        self._history_from = history_from
        for walk in self._walks:
            walk.give_back(parts)


class ChunkSender:
    """Starts a transfer to each member that needs one, a few at a time."""

    def __init__(
        self,
        host: Host,
        settings: Settings,
        peers: Peers,
        contents: Contents,
        offering: Offering,
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._contents = contents
        self._offering = offering
        self._transfers: dict[tuple[int, str], tuple[_Transfer, asyncio.Task[None]]] = {}

    def tick(self) -> None:
        for name, (transfer, task) in list(self._transfers.items()):
            if task.done() or not (transfer.wanted and self._offering.is_older(transfer.replica)):
                task.cancel()
                del self._transfers[name]
        # Taking turns keeps a member that always refuses from starving the others.
        for replica, member, progress in sorted(self._offering.needy(), key=lambda each: each[2].offered_at):
            leadership = replica.leadership
            if (
                not leadership
                or (replica.id, member.id) in self._transfers
                or not self._offering.is_older(replica)
            ):
                continue
            moving = sum(transfer.progress.up for transfer, _ in self._transfers.values())
            if moving >= _MAX_MOVING or len(self._transfers) >= _MAX_TRANSFERS:
                return
            progress.offered_at = self._host.loop.time()
            transfer = _Transfer(
                replica, leadership, member, self._host, self._settings, self._peers, self._contents
            )
            self._transfers[replica.id, member.id] = (
                transfer,
                self._host.spawn(transfer.run(self._offering)),
            )
