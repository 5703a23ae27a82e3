"""What `serving` asks of this node's mirror before it forwards a read. `mirrors.mirror` has the details."""

from __future__ import annotations

import asyncio
from typing import Protocol

from kvstore.keys import Span
from kvstore.operations import Page, Scan

#: A mirror's questions to the slices, for the pages of one request.
Rounds = list[asyncio.Future[list[Span]]]


class ReadMirror(Protocol):
    """Each read gives None if the request must go to a replica."""

    def has(self, span: Span) -> bool:
        """If not, no read of it need ask."""

    async def records(self, keys: list[bytes], stale: bool, began_at: float) -> list[bytes | None] | None: ...

    async def page(self, scan: Scan, rounds: Rounds, began_at: float) -> Page | None: ...

    async def count(self, span: Span, stale: bool) -> tuple[int, int] | None: ...
