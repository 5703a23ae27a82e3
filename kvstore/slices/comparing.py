"""Comparing a slice's replicas, in case one has computed something else than the others.

    leader        AskSums    your digest of the whole slice, once you have applied this entry
    each member   DigestIs   from its tallies, so it reads next to nothing
    leader        Differs    to one that differs from a majority of the voters, and asks for a copy

If there are differences and no majority, the leader says so and changes nothing. Whether a node's rows are
what its tallies say is for that node to check; see `scrubbing`.
"""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from typing import ClassVar

from kvstore import gates
from kvstore.host import Host
from kvstore.keys import Natural
from kvstore.peers import Message, Peer, Peers
from kvstore.slices.commands import Compare
from kvstore.slices.replica import Replica
from kvstore.slices.replica_states import Event
from kvstore.slices.replicas import Replicas

log = logging.getLogger("kvstore.damage")

ASK_TIMEOUT_S = 3.0
TRIES = 5
RETRY_S = 0.2


class AskSums(Message, frozen=True):
    since: ClassVar[int] = gates.THE_PAST
    slice_id: Natural
    index: Natural


class DigestIs(Message, frozen=True):
    digest: bytes | None


class Differs(Message, frozen=True):
    slice_id: Natural
    index: Natural
    #: Only release 0.2 looks at it.
    compare: Compare


class Comparer:
    """Both sides of a comparison."""

    def __init__(self, host: Host, peers: Peers, replicas: Replicas) -> None:
        self._host = host
        self._peers = peers
        self._replicas = replicas

    def listen(self) -> None:
        self._peers.handle(AskSums, self._answer)
        self._peers.handle(Differs, self._give_up)

    async def compare(self, replica: Replica) -> list[str] | None:
        """What is wrong and stays so, in words; or None if the slice or its leader changed before the end."""
        descriptor, leadership, problem = replica.descriptor, replica.leadership, None
        last = replica.log.last.index
        for _ in range(TRIES if len(descriptor.members) > 1 else 0):
            if (
                leadership is None
                or replica.leadership is not leadership
                or replica.descriptor is not descriptor
            ):
                return None
            # In a busy slice, a member may have passed the last entry by the time that it is asked.
            index = replica.log.last.index + (replica.log.last.index - last) // 2
            replica.digests.want(replica.known_state, index)
            ask = AskSums(replica.id, index)
            if not (problem := await self.judge(replica, ask, index, Compare("items", descriptor.span))):
                break
            last = replica.log.last.index
            await asyncio.sleep(RETRY_S)
        return [problem] if problem else []

    async def judge(self, replica: Replica, ask: Message, index: int, compare: Compare) -> str | None:
        """Ask each member for its digest at that entry, and tell those whose digest is wrong."""
        voters = replica.descriptor.voters
        replies = await self._peers.call_each(replica.descriptor.members, ask, DigestIs, ASK_TIMEOUT_S)
        digests = {peer: reply.digest for peer, reply in replies.items() if reply.digest}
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

    async def _answer(self, sender: Peer, ask: AskSums) -> DigestIs:
        if (replica := self._replicas.get(ask.slice_id)) is None or not replica.whole:
            return DigestIs(None)
        replica.digests.want(replica.known_state, ask.index)
        give_up_at = self._host.loop.time() + ASK_TIMEOUT_S / 2
        while replica.known_state.applied < ask.index and self._host.loop.time() < give_up_at:
            await asyncio.sleep(0.01)
        return DigestIs(replica.digests.taken.get(ask.index))

    def _give_up(self, sender: Peer, news: Differs) -> None:
        replica = self._replicas.get(news.slice_id)
        if replica and replica.whole and replica.digests.taken.get(news.index):
            log.error(
                "slice %x differs here from its majority, and is copied anew; check this node's disk",
                replica.id,
            )
            self._host.record(
                "repair", "Differs from its majority, and is copied anew", replica.descriptor.span.start
            )
            replica.note(Event.FOUND_UNSOUND)
