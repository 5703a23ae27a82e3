"""The default overlay: Chord#'s `fingers`, with the near stand-ins that `proximity` finds for them."""

from __future__ import annotations

import asyncio

from kvstore.ring.contacts import Contacts
from kvstore.ring.fingers import Fingers
from kvstore.ring.neighbours import Neighbours
from kvstore.ring.overlay import Choice, Hop
from kvstore.ring.position import RingEntry, last_up_to
from kvstore.ring.proximity import MARGIN_S, Proximity
from kvstore.ring.totals import Totals


class Chord:
    def __init__(self, contacts: Contacts, neighbours: Neighbours) -> None:
        self.fingers = Fingers(contacts, neighbours)
        self.proximity = Proximity(contacts, self.fingers)
        self._contacts = contacts
        self._tending: asyncio.Task[None]

    @property
    def ready(self) -> bool:
        return self.fingers.whole

    def listen(self) -> None:
        self.fingers.listen()

    def start(self) -> None:
        self._tending = self._contacts.host.spawn(self.fingers.tend(after_refresh=self.proximity.sample))

    def stop(self) -> None:
        self._tending.cancel()
        self.fingers.forget()

    def hurry(self, moved: bool) -> None:
        self.fingers.forget() if moved else self.fingers.rhythm.hurry()

    def links(self) -> list[RingEntry]:
        table = self.fingers.table
        return [
            entry for level, finger in enumerate(table) for entry in (finger.node, self.proximity.near(level))
        ]

    def others(self) -> Totals:
        return self.fingers.others

    def next_hop(self, choice: Choice) -> Hop | None:
        """A near finger of the two highest levels that fit goes about half as far at worst. So it pays if it
        costs less than half as much."""
        contacts, onward = self._contacts, choice.onward
        if not (onward and contacts.pace.samples):
            return None
        furthest = last_up_to(choice.target, onward.values())
        levels = [level for level, finger in enumerate(self.fingers.table) if finger.node.id in onward]
        worth_s = contacts.cost_s(furthest.id) / 2 - MARGIN_S
        for level in reversed(levels[-2:]):
            near = self.proximity.near(level)
            if near.id == furthest.id:
                break
            if near.id in onward and contacts.cost_s(near.id) < worth_s:
                return Hop(onward[near.id], choice.nearest)
        return None
