"""The newest of the cluster's settings that this node has heard. `admin.configuring` has the protocol."""

from __future__ import annotations

from collections.abc import Callable

import msgspec

from kvstore.keys import Natural
from kvstore.store.store import Store

_ROW = b"cluster settings"


class ClusterSettings(msgspec.Struct, frozen=True, array_like=True):
    """It is stored and sent, so its fields may only ever be added to. Zero stands for a default."""

    #: The version of the first slice when they were last changed. The higher one wins.
    number: Natural = 0
    keep_past_s: Natural = 0
    copy_rate: Natural = 0

    def over(self, other: ClusterSettings) -> ClusterSettings:
        """With the other's in the place of each zero."""
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return ClusterSettings(*(own or theirs for own, theirs in pairs))


class KnownSettings:
    """Keeps them on disk."""

    def __init__(self, store: Store) -> None:
        self._horizon = store.tables["horizon"]
        self.newest = self._horizon.decoded(_ROW, ClusterSettings) or ClusterSettings()
        self.on_change: list[Callable[[], None]] = []

    def hear(self, settings: ClusterSettings) -> None:
        if settings.number > self.newest.number:
            self.newest = settings
            self._horizon.put(_ROW, msgspec.msgpack.encode(settings))
            for listener in self.on_change:
                listener()
