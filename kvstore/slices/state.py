"""What a replica stores of itself."""

from __future__ import annotations

from typing import NamedTuple

import msgspec

from kvstore import gates
from kvstore.keys import Span
from kvstore.raft.log import EntryId
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.reached import Reached
from kvstore.slices.timeline import Leads, Seams, lead_at


class CopyProgress(msgspec.Struct, array_like=True):
    """The copy that may overwrite a replica."""

    #: This, `begun` and `stored` are for `older.copying`: which copy it is, and its counts of chunks.
    transfer: int
    term: int
    begun: int = 0
    stored: int = 0
    reached: Reached | None = None


class CopyStatus(NamedTuple):
    """How far it is, for operators."""

    size: int
    left: int
    #: None while it is not known, or nothing moves.
    seconds_left: int | None


class ReplicaState(msgspec.Struct, array_like=True):
    """All of a replica that is not in its log or the shared tables."""

    descriptor: Descriptor
    applied: int
    #: The slice's time at its last entry. Keys expire when it passes their deadline.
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
    #: `version`, once that is no longer `clock_us`.
    last_version: int = 0
    leads: Leads = ()
    seams: Seams = ()
    #: See `trails`. It is kept once the slice keeps a past.
    trail: int = 0
    #: Whether a copy may have left it records below the floor that are not in the index, since one sender had
    #: deleted more of the past than another. It too differs from replica to replica.
    has_strays: bool = False

    @property
    def last_entry(self) -> EntryId:
        return EntryId(self.applied, self.applied_term)

    @property
    def keeps_past(self) -> bool:
        return self.descriptor.level >= gates.THE_PAST

    @property
    def version(self) -> int:
        """The slice is closed at this: it will never give out another up to it."""
        return self.last_version if self.descriptor.level >= gates.THE_PAST else self.clock_us

    def extend_trail(self, by: int) -> None:
        self.trail = (self.trail + by) % (1 << 64)

    def version_at(self, time_us: int) -> int:
        """What a write at that time would have got, unless something had raised the slice further."""
        return time_us + lead_at(self.leads, time_us)

    def time_of(self, version: int) -> int:
        """When `version_at` first reached it."""
        starts, ends = [(0, 0), *self.leads], [*self.leads, (1 << 62, 0)]
        return min(
            max(since_us, version - lead_us)
            for (since_us, lead_us), (until_us, _) in zip(starts, ends, strict=True)
            if version - lead_us < until_us
        )

    def serves(self, span: Span) -> bool:
        return not self.descriptor.frozen and self.descriptor.span.covers(span)
