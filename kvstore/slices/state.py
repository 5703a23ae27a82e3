"""What a replica stores of itself."""

from __future__ import annotations

import msgspec

from kvstore.keys import Span
from kvstore.slices.descriptor import Descriptor


class CopyProgress(msgspec.Struct, array_like=True):
    """The copy that may overwrite a replica, and how many of its chunks were begun and were stored."""

    transfer: int
    term: int
    begun: int = 0
    stored: int = 0


class ReplicaState(msgspec.Struct, array_like=True):
    """All of a replica that is not in its log or the shared tables."""

    descriptor: Descriptor
    applied: int
    #: The last version given out. It is also the slice's time: keys expire when it passes their deadline.
    clock_us: int
    #: False while a copy overwrites the replica. Its keys are then claimed but mean nothing.
    whole: bool = True
    copy: CopyProgress | None = None
    #: Unix time less the slice's time, by the voters' median.
    offset_us: int = 0
    #: The same by this node's wall clock. Unlike all the rest, it differs from replica to replica.
    wall_lead_us: int = 0
    #: That of the entry `applied`, in case the log loses it.
    applied_term: int = 0
    #: The slice's time as a leader last told it. It is stored while the node has keys with deadlines.
    reached_us: int = 0

    def serves(self, span: Span) -> bool:
        return not self.descriptor.frozen and self.descriptor.span.covers(span)
