"""Reading one base: several slices at once, each into parts that are committed as they fill."""

from __future__ import annotations

from collections import deque
from typing import Any

from msgspec.structs import replace

from kvstore.client.errors import SnapshotGone
from kvstore.client.snapshots import Lease
from kvstore.client.steps import Join, Plan, Spawn
from kvstore.keys import Span
from kvstore_api.backup.catalog import Base, Part
from kvstore_api.backup.files import Packer
from kvstore_api.backup.journal import Tenure
from kvstore_api.backup.source import Keys

_SLICES_AT_ONCE = 4


class BaseReader:
    """Goes on with a base, from whatever parts it has."""

    def __init__(
        self, keys: Keys, tenure: Tenure, base: Base, part_bytes: int, lease: Lease | None = None
    ) -> None:
        self._part_bytes = part_bytes
        self._keys, self._tenure, self.base, self._lease = keys, tenure, base, lease
        self._unread: deque[Span] = deque()
        self.items = 0
        self.running = False
        self._stopping = False

    def start(self) -> Plan[Any]:
        """Gives a handle to join. Raises `HistoryLost` if the base's version is gone for good."""
        self._lease = self._lease or (yield from self._lease_again())
        parts = self._tenure.catalog.parts(self.base)
        self._unread, self.items = (
            deque(_gaps(self._keys.span, parts)),
            sum(part.file.lines for part in parts),
        )
        self.running, self._stopping = True, False
        return (yield Spawn(self._read(self._lease)))

    def stop(self) -> None:
        self._stopping = True

    def _lease_again(self) -> Plan[Lease]:
        lease = Lease(self._keys.session, self._keys.bounds, self._keys.lease_s, self.base.version)
        try:
            yield from lease.adopt(self.base.snapshot)
        except SnapshotGone:
            yield from lease.take()
            self.base = replace(self.base, snapshot=lease.id)
            self._tenure.commit([self.base])
        return lease

    def _read(self, lease: Lease) -> Plan[None]:
        try:
            self._unread = deque((yield from self._by_slices()))
            handles, errors = [], []
            for _ in range(min(_SLICES_AT_ONCE, len(self._unread))):
                handles.append((yield Spawn(self._work(lease.id))))
            for handle in handles:
                try:
                    yield Join(handle)
                except Exception as error:
                    errors.append(error)
            if errors:
                raise errors[0]
            if not _gaps(self._keys.span, self._tenure.catalog.parts(self.base)):
                self._tenure.commit([replace(self.base, snapshot="", whole=True)])
                yield from lease.release()
        except SnapshotGone:
            self._lease = None
            raise
        finally:
            self.running = False

    def _by_slices(self) -> Plan[list[Span]]:
        slices = []
        for gap in self._unread:
            rest: Span | None = gap
            while rest is not None:
                slices.append(first := (yield from self._keys.first_slice(rest)))
                rest = rest.beyond(first)
        return slices

    def _work(self, snapshot: str) -> Plan[None]:
        try:
            while not self._stopping:
                try:
                    span = self._unread.popleft()
                except IndexError:
                    return
                if rest := (yield from self._read_part(span, snapshot)):
                    self._unread.appendleft(rest)
        except Exception:
            self.stop()
            raise

    def _read_part(self, span: Span, snapshot: str) -> Plan[Span | None]:
        packer = Packer()
        rest: Span | None = span
        while rest is not None and packer.size < self._part_bytes and not (self._stopping and packer.size):
            lines, rest = yield from self._keys.page(rest, snapshot)
            packer.add(lines)
            self.items += lines.count(b"\n")
        file = self._tenure.store("base", packer)
        self._tenure.commit([Part(file.name, self.base.id, span.before(rest), file)])
        return rest


def _gaps(span: Span, parts: list[Part]) -> list[Span]:
    starts, ends = (
        [span.start, *[part.span.end for part in parts]],
        [*[part.span.start for part in parts], span.end],
    )
    gaps = [Span(start, end) for start, end in zip(starts, ends, strict=True) if start is not None]
    return [gap for gap in gaps if not gap.empty]
