"""The leader's word on a copy: that a member is to take one, and with which state it ends."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator
from dataclasses import dataclass, field

from kvstore.contents.contents import Contents
from kvstore.host import Host
from kvstore.peers import LATE_S, Peer, Peers, reply_or_none
from kvstore.raft.progress import Progress
from kvstore.slices.copies.messages import CopyEnd, OfferAnswered, OfferCopy, PastEnd
from kvstore.slices.descriptor import Route
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.route_cache import RouteCache

log = logging.getLogger("kvstore.slices")

_OFFER_AGAIN_S = 0.3
_OFFER_TIMEOUT_S = 3.0


def ending_of(replica: Replica, contents: Contents) -> tuple[CopyEnd, PastEnd | None]:
    state, history = replica.known_state, contents.history
    span, applied = state.descriptor.span, replica.log.id_at(state.applied)
    lost, outages = history.lost.within(span), history.outages_of(span)
    ending = CopyEnd(state.descriptor, applied, state.clock_us, lost, state.offset_us, outages)
    if not state.keeps_past:
        return ending, None
    floor, undoings = contents.past.floor.within(span), history.undoings_of(span)
    settings, shards = contents.settings.newest, () if span.start else contents.settings.shards_since(0)
    return ending, PastEnd(
        state.version, state.leads, floor, undoings, settings, state.seams, state.trail, shards
    )


@dataclass(eq=False, repr=False)
class Offering:
    """Makes offers to each member that needs a copy, for as long as it does."""

    _host: Host
    _peers: Peers
    _contents: Contents
    _replicas: Replicas
    _routes: RouteCache
    _offers: dict[tuple[int, str], asyncio.Task[None]] = field(default_factory=dict)

    def tick(self) -> None:
        self._offers = {name: task for name, task in self._offers.items() if not task.done()}
        for replica, member, progress in self.needy():
            if (replica.id, member.id) not in self._offers and not self.is_older(replica):
                self._offers[replica.id, member.id] = self._host.spawn(self._renew(replica, member, progress))

    def needy(self) -> Iterator[tuple[Replica, Peer, Progress]]:
        for replica in self._replicas:
            if (leadership := replica.leadership) and not replica.data.unsound:
                for member in replica.descriptor.members:
                    if (
                        (progress := leadership.progress.get(member.id))
                        and progress.needs_copy
                        and progress.up
                    ):
                        yield replica, member, progress

    def is_older(self, replica: Replica) -> bool:
        """Whether it is copied as by release 0.2, since it still has rows that only that way takes along."""
        return not replica.known_state.keeps_past or self._contents.has_older_rows(replica.descriptor.span)

    async def offer(
        self, replica: Replica, member: Peer, progress: Progress, transfer: int
    ) -> OfferCopy | None:
        """The offer, if it was accepted."""
        descriptor, items = replica.descriptor, self._contents.items
        size, disk_bytes = items.measure(descriptor.span)[1], items.tally.disk_bytes(descriptor.span)
        times = replica.now_us(), replica.known_state.offset_us
        heading, settings = (transfer, replica.raft.term, descriptor), self._contents.settings.newest
        offer = OfferCopy(*heading, replica.log.base, size, *times, disk_bytes, settings)
        answer = await reply_or_none(self._peers.call(member, offer, OfferAnswered, _OFFER_TIMEOUT_S, LATE_S))
        if answer is None:
            return None
        if answer.out_of_room and not progress.out_of_room:
            log.warning("%s has no room for slice %x, of %d bytes", member.address, replica.id, size)
        progress.out_of_room = answer.out_of_room
        progress.overflowed |= answer.overflowed
        if answer.committed:
            replica.learn_committed(answer.committed)
        if answer.descriptor:
            self._routes.learn(Route(answer.descriptor))
        return offer if answer.accepted else None

    async def _renew(self, replica: Replica, member: Peer, progress: Progress) -> None:
        if replica.leadership and replica.leadership.progress.get(member.id) is progress:
            if not await self.offer(replica, member, progress, 0) and progress.out_of_room:
                progress.resumes_after = None
            await asyncio.sleep(_OFFER_AGAIN_S)
