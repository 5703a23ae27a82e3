"""Comparing a slice's replicas. Checksums cannot show that a row is missing, or is an older one.

For one stretch of rows after another:

    the log      Compare     each replica takes a digest of the rows as it applies this
    leader       AskDigest
    each member  DigestIs
    leader       Differs     to one that differs from a majority of the voters, and asks for a copy

If there are differences and no majority, the leader says so and changes nothing.
"""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from contextlib import suppress

from kvstore import periods
from kvstore.contents.contents import Contents, KeyedName
from kvstore.damage import Damaged
from kvstore.host import Host
from kvstore.keys import Natural, Span
from kvstore.peers import Message, Peer, Peers, Unreachable
from kvstore.raft.leadership import Leadership
from kvstore.scheduler import repeat
from kvstore.settings import Settings
from kvstore.slices.commands import Compare
from kvstore.slices.fates import Fate
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Event
from kvstore.slices.replicas import Replicas

log = logging.getLogger("kvstore.damage")

_ASK_TIMEOUT_S = 3.0
_TRIES = 5
_HURRIED_ROWS = 2000


class AskDigest(Message, frozen=True):
    slice_id: Natural
    index: Natural


class DigestIs(Message, frozen=True):
    digest: bytes | None


class Differs(Message, frozen=True):
    slice_id: Natural
    index: Natural
    compare: Compare


class Comparer:
    """Compares each slice that this node leads now and then, and answers other leaders."""

    def __init__(
        self, host: Host, settings: Settings, peers: Peers, contents: Contents, replicas: Replicas
    ) -> None:
        self._host = host
        self._settings = settings
        self._peers = peers
        self._contents = contents
        self._replicas = replicas

    def listen(self) -> None:
        self._peers.handle(AskDigest, self._answer)
        self._peers.handle(Differs, self._give_up)

    def take_over(self, replica: Replica, leadership: Leadership) -> None:
        self._host.spawn(self._run(replica, leadership))

    async def compare(self, replica: Replica, pause_s: float) -> list[str] | None:
        """What is wrong and stays so, in words; or None if the slice or its leader changed before the end."""
        problems = await self._walk(
            replica,
            self._contents.names_at(replica.descriptor.level),
            self._settings.chunk_rows // 2,
            pause_s,
        )
        self._host.counters["slices_compared"] += problems == []
        return problems

    async def check_a_copy(self, replica: Replica) -> None:
        """Before a learner gets a vote. It lacks any row that the leader has lost, and the two could then
        outvote the sound replicas.

        Replacing a silent voter cannot wait for this, and two voters cannot tell which of them is right.
        """
        members = replica.leadership.progress.values() if replica.leadership else ()
        if len(replica.descriptor.voters) > 2 and all(progress.up for progress in members):
            await self._walk(replica, ["items"], _HURRIED_ROWS, 0)

    async def _walk(
        self, replica: Replica, names: list[KeyedName], rows_at_once: int, pause_s: float
    ) -> list[str] | None:
        descriptor, leadership, settings = replica.descriptor, replica.leadership, self._settings
        for name in names if len(descriptor.members) > 1 else ():
            rest: Span | None = self._contents.by_key[name].rows_of(descriptor.span)
            while rest is not None:
                rows = rest
                for _ in range(_TRIES):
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
                    await asyncio.sleep(max(pause_s, 0.2) if problem else pause_s)
                    if not problem:
                        break
                if problem:
                    return [problem]
        return []

    async def _run(self, replica: Replica, leadership: Leadership) -> None:
        """It looks often whether it is due, so that it ends soon after its leadership."""
        loop, period_s = self._host.loop, periods.check(self._settings)
        due_at = loop.time() + period_s * self._host.random.uniform(0.1, 1)

        async def compare_if_due() -> None:
            nonlocal due_at
            if loop.time() >= due_at and await self.compare(replica, self._settings.check_step_s) is not None:
                due_at = loop.time() + period_s

        await repeat(compare_if_due, min(5.0, period_s), lambda: replica.leadership is leadership)

    async def _compare(self, replica: Replica, compare: Compare) -> str | None:
        while replica.holds:  # The entry would wait, and get another index.
            await asyncio.sleep(0.01)
        index, members, voters = (
            replica.log.last.index + 1,
            replica.descriptor.members,
            replica.descriptor.voters,
        )
        if isinstance(await replica.decide(compare), Fate):
            return f"slice {replica.id:x} cannot commit, and was not compared"
        calls = {
            peer: self._peers.call(peer, AskDigest(replica.id, index), DigestIs, _ASK_TIMEOUT_S)
            for peer in members
        }
        digests: dict[Peer, bytes] = {}
        for peer, call in calls.items():
            with suppress(Unreachable):
                if digest := (await call).digest:
                    digests[peer] = digest
        if len(set(digests.values())) > 1:
            self._host.counters["differences_found"] += 1
            counts = Counter(digest for peer, digest in digests.items() if peer in voters)
            if not (right := [digest for digest, count in counts.items() if 2 * count > len(voters)]):
                problem = (
                    f"the replicas of slice {replica.id:x} differ, and no majority agrees; nothing is changed"
                )
                log.error("%s", problem)
                return problem
            for peer, digest in digests.items():
                if digest not in right:
                    self._peers.send(peer, Differs(replica.id, index, compare))
        elif silent := [peer.address for peer in voters if peer not in digests]:
            return f"{silent[0]} could not be compared with the other replicas of slice {replica.id:x}"
        return None

    async def _answer(self, sender: Peer, ask: AskDigest) -> DigestIs:
        replica = self._replicas.get(ask.slice_id)
        if replica and replica.whole and ask.index not in replica.digests:
            await replica.reads.catch_up()
        return DigestIs(replica.digests.get(ask.index) if replica else None)

    def _give_up(self, sender: Peer, news: Differs) -> None:
        replica = self._replicas.get(news.slice_id)
        if replica and replica.whole and news.index in replica.digests:
            log.error(
                "slice %x differs here from its majority, and is copied anew; check this node's disk",
                replica.id,
            )
            self._host.record(
                "repair", "Differs from its majority, and is copied anew", replica.descriptor.span.start
            )
            replica.note(Event.FOUND_UNSOUND)
