"""Going from one overlay to another, while lookups go on.

A node builds the new links while it routes by the old. Once it has them, it routes by the new, and says so in
the ring's totals. Once those show that all nodes do, it drops the old, which others have needed until then.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from kvstore.ring.contacts import Contacts
from kvstore.ring.overlay import Overlay
from kvstore.scheduler import repeat

DEFAULT_OVERLAY = "chord"


class Switching:
    def __init__(self, contacts: Contacts, wanted: str) -> None:
        self._contacts = contacts
        self.all: Mapping[str, Overlay] = {}
        #: The one that it routes by.
        self.name = self._wanted = wanted
        self._running = [wanted]
        self._is_watching = False

    @property
    def current(self) -> Overlay:
        return self.all[self.name]

    @property
    def running(self) -> Iterable[Overlay]:
        return [self.all[name] for name in self._running]

    @property
    def is_done(self) -> bool:
        return self._running == [self._wanted]

    def start(self) -> None:
        for overlay in self.all.values():
            overlay.listen()
        self.current.start()
        self._route_by(self.name)

    def want(self, name: str) -> None:
        self._wanted = name
        if name not in self._running:
            self._running.append(name)
            self.all[name].start()
        if not (self.is_done or self._is_watching):
            self._is_watching = True
            self._contacts.host.spawn(
                repeat(self._look, self._contacts.pace.quick_s, lambda: self._is_watching)
            )

    async def _look(self) -> None:
        if (new := self.all[self._wanted]).ready:
            self._route_by(self._wanted)
            others = new.others()
            if others.off_default == (0 if self.name == DEFAULT_OVERLAY else others.nodes):
                for name in self._running:
                    if name != self.name:
                        self.all[name].stop()
                self._running, self._is_watching = [self.name], False

    def _route_by(self, name: str) -> None:
        self.name, contacts = name, self._contacts
        contacts.load = replace(contacts.load, off_default=int(name != DEFAULT_OVERLAY))
