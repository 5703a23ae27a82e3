"""Making a cluster's keys equal to an earlier state, by writing only those that differ."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter

from kvstore.client.batches import BulkLoad, operation_on, put_operation
from kvstore.client.errors import StorageFull
from kvstore.client.layers.lock import COUNTER_SUFFIX, is_in_a_queue
from kvstore.client.pages import Paged
from kvstore.client.steps import Plan
from kvstore.keys import MAX_KEY_BYTES, Span
from kvstore_api.backup.places import BackupError
from kvstore_api.backup.reading import Items, decode_items
from kvstore_api.backup.source import Held, Keys, by_key

Pages = Paged[tuple[bytes, Held]]


@dataclass(frozen=True)
class Renaming:
    """Puts one prefix in the place of another."""

    old: bytes = b""
    new: bytes = b""

    def key(self, key: bytes) -> bytes:
        renamed = self.new + key[len(self.old) :]
        if not 0 < len(renamed) <= MAX_KEY_BYTES:
            raise BackupError(
                f"under the new prefix, {key[:60]!r} would have {len(renamed)} bytes, which no key can"
            )
        return renamed

    def span(self, span: Span) -> Span:
        """For one within the old prefix."""
        whole = Span.of_prefix(self.new)
        end = (
            whole.end
            if span.end == Span.of_prefix(self.old).end
            else self.new + (span.end or b"")[len(self.old) :]
        )
        return Span(self.new + span.start[len(self.old) :], end)


class Scan:
    """The present, or a snapshot."""

    def __init__(self, keys: Keys, snapshot: str | None = None) -> None:
        self._keys, self._snapshot = keys, snapshot
        self._rest: Span | None = keys.span

    def next(self) -> Plan[Items]:
        if self._rest is None:
            return []
        lines, self._rest = yield from self._keys.page(self._rest, self._snapshot)
        return by_key(decode_items(lines))


class Stored:
    """Pages that take no request."""

    def __init__(self, pages: Iterator[Items]) -> None:
        self._pages = pages

    def next(self) -> Plan[Items]:
        yield from ()
        return next(self._pages, [])


@dataclass
class Counts:
    puts: int = 0
    deletes: int = 0
    #: Of the earlier state's keys: all of them; and those whose deadlines have passed since.
    compared: int = 0
    expired: int = 0
    #: Keys of locks that differ, and stay as they are.
    of_locks: int = 0


@dataclass(eq=False, repr=False)
class Restore:
    #: Where the keys go.
    _target: Keys
    #: Begins a reading of the earlier state.
    _earlier: Callable[[], Pages]
    _renaming: Renaming
    _with_locks: bool

    def plan(self, report: Callable[[Counts], None]) -> Plan[Counts]:
        """It reads all that `apply` will, and writes nothing."""
        return self._compare(None, report)

    def apply(self, report: Callable[[Counts], None]) -> Plan[Counts]:
        """If room runs out, the keys that are too many go first. Then it counts only what was left."""
        try:
            return (yield from self._write(report))
        except StorageFull:
            deleted = yield from self._write(report, puts=False)
            counts = yield from self._write(report)
            counts.deletes += deleted.deletes
            return counts

    def _write(self, report: Callable[[Counts], None], puts: bool = True) -> Plan[Counts]:
        load = BulkLoad(self._target.session, None)
        try:
            counts = yield from self._compare(load, report, puts)
            yield from load.finish()
        except Exception as error:
            yield from load.abandon(error)
            raise
        return counts

    def _compare(
        self, load: BulkLoad | None, report: Callable[[Counts], None], puts: bool = True
    ) -> Plan[Counts]:
        # Versions are never behind the cluster's time, so one fast clock cannot make a key look expired.
        now_s = min(self._target.wall_us(), (yield from self._target.version_at())) / 1e6
        counts, earlier, present = Counts(), self._earlier(), Scan(self._target)
        wanted, found, renaming = Items(), Items(), self._renaming
        while True:
            if not wanted:
                wanted = yield from earlier.next()
                if renaming.old != renaming.new:
                    wanted = [(renaming.key(key), held) for key, held in wanted]
            if not (found := found or (yield from present.next())) and not wanted:
                return counts
            last = min(page[-1][0] for page in (wanted, found) if page)
            cuts = [bisect_right(page, last, key=itemgetter(0)) for page in (wanted, found)]
            for key, held in self._differences(wanted[: cuts[0]], dict(found[: cuts[1]]), now_s, counts):
                if load and (puts or not held):
                    operation = (
                        put_operation(key, held[0], None, held[1]) if held else operation_on(key, "delete")
                    )
                    if load.add_write(key, operation, len(key) + (len(held[0]) if held else 0)):
                        yield from load.send()
            wanted, found = wanted[cuts[0] :], found[cuts[1] :]
            report(counts)

    def _differences(
        self, wanted: Items, found: dict[bytes, Held], now_s: float, counts: Counts
    ) -> list[tuple[bytes, Held | None]]:
        """What each key must become."""
        alive = [each for each in wanted if not (deadline := each[1][1]) or deadline > now_s]
        counts.compared, counts.expired = (
            counts.compared + len(wanted),
            counts.expired + len(wanted) - len(alive),
        )
        differing: list[tuple[bytes, Held | None]] = [*alive]
        if found:
            differing = [(key, held) for key, held in alive if key not in found or found[key][:2] != held[:2]]
            differing += [(key, None) for key in sorted(found.keys() - {key for key, _ in alive})]
        if not self._with_locks:
            kept = [each for each in differing if b"/." not in each[0] or not _guards_a_lock(each[0], found)]
            counts.of_locks, differing = counts.of_locks + len(differing) - len(kept), kept
        deletes = sum([held is None for _, held in differing])
        counts.puts, counts.deletes = counts.puts + len(differing) - deletes, counts.deletes + deletes
        return differing


def _guards_a_lock(key: bytes, found: dict[bytes, Held]) -> bool:
    """A lock's counter may go back, since tickets also rise with its version. Not so if it is above that."""
    if key.endswith(COUNTER_SUFFIX) and key in found:
        ticket, _, version = found[key]
        return ticket.isdigit() and len(ticket) < 20 and int(ticket) > version + 1
    return is_in_a_queue(key)
