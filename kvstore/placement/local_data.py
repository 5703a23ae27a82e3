"""What this node holds, as `balance` asks about it."""

from __future__ import annotations

from kvstore.contents.tally import Tally
from kvstore.keys import Span
from kvstore.slices.replicas import Replicas
from kvstore.store.store import Store


class LocalData:
    """Sizes and medians of the keys here, whichever slices they are in."""

    def __init__(self, tally: Tally, replicas: Replicas, store: Store) -> None:
        self._store = store
        self._tally = tally
        self._replicas = replicas

    @property
    def room_bytes(self) -> int:
        return self._store.room_bytes

    def size(self, span: Span) -> int:
        return self._tally.measure(span)[1]

    def refused_size(self, span: Span) -> int:
        """The bytes of `span` for which this node has had no room."""
        return self._replicas.refusals.size(span)

    def key_after(self, start: bytes, size: int) -> bytes | None:
        """The key with nearest to `size` bytes between `start` and itself."""
        return self._tally.key_after(start, size)

    def has_all(self, span: Span) -> bool:
        """Whether this node is a voter with a whole copy for every key of `span`."""
        rest: Span | None = span
        while rest is not None:
            replica = self._replicas.at(rest.start)
            if replica is None or not replica.whole or replica.raft.me not in replica.raft.voters:
                return False
            rest = rest.beyond(replica.descriptor.span)
        return True
