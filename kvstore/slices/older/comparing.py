"""Comparing a slice's replicas as release 0.2 does, whose tally has no digests.

For one stretch of rows after another:

    the log      Compare     each replica takes a digest of the rows as it applies this
    leader       AskDigest
    each member  DigestIs
    leader       Differs     to one that differs from a majority of the voters, and asks for a copy
"""

from __future__ import annotations

import asyncio
from dataclasses import dataclass

from kvstore.contents.contents import Contents, KeyedName
from kvstore.damage import Damaged
from kvstore.keys import Natural, Span
from kvstore.peers import Message, Peer, Peers
from kvstore.settings import Settings
from kvstore.slices.commands import Compare
from kvstore.slices.comparing import RETRY_S, TRIES, Comparer, DigestIs
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas

_HURRIED_ROWS = 2000


class AskDigest(Message, frozen=True):
    slice_id: Natural
    index: Natural


@dataclass(eq=False, repr=False)
class RowComparer:
    """Both sides of `AskDigest`."""

    _settings: Settings
    _peers: Peers
    _contents: Contents
    _replicas: Replicas
    _comparer: Comparer

    def listen(self) -> None:
        self._peers.handle(AskDigest, self._answer)

    async def compare(self, replica: Replica, pause_s: float) -> list[str] | None:
        """As `Comparer.compare`."""
        names = self._contents.names_at(replica.descriptor.level)
        return await self._walk(replica, names, self._settings.chunk_rows // 2, pause_s)

    async def check_a_copy(self, replica: Replica) -> None:
        """Before a learner gets a vote. It lacks any row that the leader has lost, and the two could then
        outvote the sound replicas.

        Replacing a silent voter cannot wait for this, and two voters cannot tell which of them is right.
        """
        members = replica.leadership.progress.values() if replica.leadership else ()
        is_possible = len(replica.descriptor.voters) > 2 and all(progress.up for progress in members)
        if is_possible and not replica.known_state.keeps_past:
            await self._walk(replica, ["items"], _HURRIED_ROWS, 0)

    async def _walk(
        self, replica: Replica, names: list[KeyedName], rows_at_once: int, pause_s: float
    ) -> list[str] | None:
        descriptor, leadership, settings = replica.descriptor, replica.leadership, self._settings
        for name in names if len(descriptor.members) > 1 else ():
            rest: Span | None = self._contents.by_key[name].rows_of(descriptor.span)
            while rest is not None:
                rows = rest
                for _ in range(TRIES):
                    if (
                        leadership is None
                        or replica.leadership is not leadership
                        or replica.descriptor is not descriptor
                    ):
                        return None
                    try:
                        rest = self._contents.scan(
                            name, descriptor.span, rows, rows_at_once, settings.chunk_bytes
                        )[1]
                        problem = await self._compare(
                            replica, Compare(name, Span(rows.start, rest.start) if rest else rows)
                        )
                    except Damaged:
                        rest, problem = (
                            None,
                            f"slice {replica.id:x} is damaged on its leader, and was not compared",
                        )
                    await asyncio.sleep(max(pause_s, RETRY_S) if problem else pause_s)
                    if not problem:
                        break
                if problem:
                    return [problem]
        return []

    async def _compare(self, replica: Replica, compare: Compare) -> str | None:
        while replica.holds:  # The entry would wait, and get another index.
            await asyncio.sleep(0.01)
        index = replica.log.last.index + 1
        if isinstance(await replica.decide(compare), Fate):
            return f"slice {replica.id:x} cannot commit, and was not compared"
        return await self._comparer.judge(replica, AskDigest(replica.id, index), index, compare)

    async def _answer(self, sender: Peer, ask: AskDigest) -> DigestIs:
        replica = self._replicas.get(ask.slice_id)
        if replica and replica.whole and ask.index not in replica.digests.taken:
            await replica.reads.catch_up()
        return DigestIs(replica.digests.taken.get(ask.index) if replica else None)
