"""What a node holds, as its balancer asks about it."""

from __future__ import annotations

from kvstore.keys import Span
from kvstore.replication.replicas import Replicas


class Holdings:
    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._tally = replicas.contents.items.tally

    def size(self, span: Span) -> int:
        return self._tally.measure(span)[1]

    def key_after(self, start: bytes, size: int) -> bytes | None:
        return self._tally.key_after(start, size)

    def has_all(self, span: Span) -> bool:
        rest: Span | None = span
        while rest is not None:
            replica = self._replicas.at(rest.start)
            if replica is None or not replica.raft.whole or replica.raft.me not in replica.raft.voters:
                return False
            rest = rest.beyond(replica.descriptor.span)
        return True
