"""Pages of a range. Each key is read linearizably, but only a page of a snapshot is of one instant."""

from __future__ import annotations

from msgspec.structs import replace

from kvstore.host import Host
from kvstore.keys import Point, Span
from kvstore.operations import Failure, Page, Scan
from kvstore.records import Row
from kvstore.serving.forwarding import Forwarder, Need
from kvstore.serving.mirroring import ReadMirror, Rounds
from kvstore.serving.replica_reads import PageRead, ReadPage, ReplicaReads


class Scanner:
    """Fills a page from as many slices as it takes."""

    def __init__(self, host: Host, forwarder: Forwarder, reads: ReplicaReads, mirror: ReadMirror) -> None:
        self._mirror = mirror
        self._host = host
        self._forwarder = forwarder
        self._reads = reads

    async def scan(self, scan: Scan) -> Page:
        """A page that is full, across slices, or the last. Its `rest` is None exactly when no row follows."""
        rows: list[Row] = []
        size, rounds = 0, Rounds()
        rest = None if scan.span.empty else scan.span
        while rest is not None:
            full = len(rows) >= scan.limit or size >= scan.max_bytes
            # One row more than is wanted tells whether this page is the last.
            if full:
                step = replace(scan, span=rest, limit=1, keys_only=True)
            else:
                step = replace(
                    scan, span=rest, limit=scan.limit - len(rows) + 1, max_bytes=scan.max_bytes - size
                )
            try:
                page = await self._read_page(step, rounds)
            except Failure:
                if full:
                    break  # The next page will say so, if the slice is still out of reach.
                raise
            if full and page.rows:
                break
            rows += page.rows
            if len(rows) > scan.limit:
                del rows[scan.limit :]
                key, record = rows[-1]
                passed = Span(key, key + b"\0") if record else Span.of_prefix(key)
                return Page(rows, scan.span.beyond(passed, scan.reverse))
            if (rest := page.rest) is not None:
                size += sum([len(key) + len(record) for key, record in page.rows])
        return Page(rows, rest)

    async def _read_page(self, scan: Scan, rounds: Rounds) -> Page:
        began_at = self._host.loop.time()
        if page := await self._mirror.page(scan, rounds, began_at):
            return page
        if not isinstance(reply := await self._reads.read_page(scan), PageRead):
            point, need = Point.first_of(scan.span, scan.reverse), Need.of_read(scan.stale)
            reply = await self._forwarder.ask(point, ReadPage(scan), PageRead, need, began_at)
        return reply.page
