"""The entries of a slice's log. They are stored, so their tags and fields belong to the data format.

To add a command:

1. Declare it here with the next free tag, and add it to `Command`. If it changes the descriptor, it is a
   `Reshape`.
2. Say what it does in `state_machine`: in `apply` if it changes keys, in `next_descriptor` if it is a
   `Reshape`.
3. Propose it only in a slice whose `level` is the protocol that brought it. Older nodes cannot read it.
   Propose a `Reshape` only if `placement.splits.can_reshape`.
4. If it changes many rows, count them in `stored_log._rows_of`, so that the log's limits see its cost.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat
from typing import ClassVar, Literal

import msgspec

from kvstore.contents.cluster_settings import ClusterSettings, Shard
from kvstore.contents.contents import KeyedName
from kvstore.contents.locks import Decision
from kvstore.keys import EVERYTHING, Key, Natural, Span
from kvstore.operations import Add, Bundle, Operation, Put, Touch, Verdict, Write
from kvstore.peers import Peer, decode_as
from kvstore.raft.messages import Append
from kvstore.slices.descriptor import Descriptor, MergeIntent
from kvstore.slices.timeline import Leads, Seams

#: The terms and generations that a recovered slice skips, to outrank whatever its lost voters decided.
LEAP = 1 << 20


class _Command(msgspec.Struct, frozen=True, array_like=True, gc=False):
    pass


class Writes(_Command, frozen=True, tag=0):
    """With no writes, it only moves the slice's clock on."""

    writes: list[Write | Bundle]
    #: Their versions are above this, and the slice is closed at it.
    after: Natural = 0


class Expire(_Command, frozen=True, tag=1):
    """Remove those of `keys` whose deadline has passed."""

    keys: list[Key]
    #: As in `Writes`.
    after: Natural = 0


class Forget(_Command, frozen=True, tag=2):
    """Drop rows that nobody needs any more."""

    generation: int
    labels: list[bytes]
    table: Literal["answers", "decisions", "saved"] = "answers"


class Reshape(_Command, frozen=True):
    """A change to the descriptor. It applies only to the generation that it was made for."""

    #: The metric that counts those of its kind.
    counter: ClassVar[str] = "reshapes"
    generation: int


class SetMembers(Reshape, frozen=True, tag=3):
    counter: ClassVar[str] = "member_changes"
    voters: tuple[Peer, ...]
    learners: tuple[Peer, ...]
    leap: Natural = 0


class Split(Reshape, frozen=True, tag=4):
    counter: ClassVar[str] = "splits"
    key: Key
    right_id: Natural


class Freeze(Reshape, frozen=True, tag=5):
    counter: ClassVar[str] = "freezes"
    intent: MergeIntent


class Thaw(Reshape, frozen=True, tag=6):
    counter: ClassVar[str] = "thaws"


class Merge(Reshape, frozen=True, tag=7):
    counter: ClassVar[str] = "merges"
    right: Descriptor
    #: The right half's time as this was proposed, and its offset.
    right_clock_us: Natural
    right_offset_us: int = 0
    right_version: Natural = 0
    right_leads: Leads = ()
    right_seams: Seams = ()


class RaiseLevel(Reshape, frozen=True, tag=8):
    """From here on, the log may hold what only protocol `level` knows."""

    counter: ClassVar[str] = "levels_raised"
    level: Natural


class SetTime(_Command, frozen=True, tag=9):
    """See `timekeeping`."""

    offset_us: int
    #: If the whole slice was down: the time that it goes on from.
    resumed_us: Natural = 0
    #: If a recovery brought it back: a version above all that this may have undone.
    above_undone: Natural = 0


class Compare(_Command, frozen=True, tag=10):
    """Each replica takes a digest of these rows; see `older.comparing`."""

    table: KeyedName
    rows: Span


# `transactions` says what the following are for.

#: A transaction's operations, each in its place, with None for those that other slices see to.
Operations = list[Operation | None]


class Prepare(_Command, frozen=True, tag=11):
    """Judge the operations; and if they hold, lock their keys and set their writes aside."""

    attempt: bytes
    home: bytes
    span: Span
    operations: Operations
    #: How much the parts before this one have read.
    read_bytes: int
    #: Whether the home keeps a past. Unless this slice agrees, the step is void.
    one_version: bool = False


class Decide(_Command, frozen=True, tag=12):
    """Judge a transaction's last operations, which lie in `span`; and if they hold, apply them and commit."""

    span: Span
    request_id: bytes
    operations: Operations
    #: What the prepared parts came to. Their results are left out unless the answer is to be remembered.
    earlier: Verdict | None = None
    #: If parts are prepared, it is void unless the slice still has this generation and term.
    fence: tuple[int, int] | None = None
    #: None if no part is prepared; or below `gates.THE_PAST`, if none writes.
    decision: Decision | None = None
    #: As in `Writes`.
    after: Natural = 0


class Finish(_Command, frozen=True, tag=13):
    """Apply or drop an attempt's prepared parts."""

    attempt: bytes
    span: Span
    commit: bool
    #: The decision's.
    version: Natural = 0


class SetPin(_Command, frozen=True, tag=14):
    """Apply the prepared parts of the `committed` attempts, and then keep `span` readable as it is."""

    name: bytes
    span: Span
    ttl_us: Natural
    committed: list[bytes]
    #: The snapshot's, above which every other prepared part commits; and those of the `committed`.
    version: Natural = 0
    versions: tuple[Natural, ...] = ()
    #: As in `Pin`.
    about: bytes = b""


class RenewPin(_Command, frozen=True, tag=15):
    name: bytes
    span: Span
    ttl_us: Natural


class Unpin(_Command, frozen=True, tag=16):
    """Drop the pins of these snapshots, and all that have run out."""

    names: list[bytes]
    span: Span


# `past` says what the following are for.


class RaiseFloor(_Command, frozen=True, tag=17):
    """Give up the past of the slice's keys in `span` below this version."""

    version: Natural
    span: Span = EVERYTHING


class SetLead(_Command, frozen=True, tag=18):
    """From this entry's time on, versions run so far ahead of the slice's time."""

    generation: Natural
    lead_us: int


class SetSettings(_Command, frozen=True, tag=19):
    """Only for the first slice."""

    settings: ClusterSettings
    shards: tuple[Shard, ...] = ()


Step = Prepare | Decide | Finish
PinCommand = SetPin | RenewPin | Unpin
Command = (
    Writes
    | Expire
    | Forget
    | SetMembers
    | Split
    | Freeze
    | Thaw
    | Merge
    | RaiseLevel
    | SetTime
    | Compare
    | Step
    | PinCommand
    | RaiseFloor
    | SetLead
    | SetSettings
)


def only_closes(command: Command) -> bool:
    """Whether all that it does is to close the slice at a version."""
    if isinstance(command, Writes):
        return command.after > 0 and not command.writes
    return isinstance(command, Expire) and not command.keys


def has_ttl(operations: Iterable[Operation | Bundle | None]) -> bool:
    return any(map(getattr, operations, repeat("ttl_us"), repeat(0)))


def earliest_deadline_us(operations: Iterable[Operation | Bundle | None], now_us: int, offset_us: int) -> int:
    """No key that these write, if proposed at `now_us`, expires sooner. Zero if none gets a deadline."""
    earliest = 0
    for each in operations:
        if type(each) is Put or type(each) is Add or type(each) is Touch:
            if each.ttl_us:
                due_us = now_us + each.ttl_us
            elif type(each) is Put and each.expires_us:
                due_us = max(1, each.expires_us - offset_us)
            else:
                continue
            earliest = min(due_us, earliest or due_us)
    return earliest


class LogEntry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A command, as Raft carries it."""

    term: Natural
    #: The slice's time on the leader, or zero if it does not know.
    time_us: Natural
    command: Command

    @property
    def reconfigures(self) -> bool:
        return isinstance(self.command, Reshape)

    @property
    def routine(self) -> bool:
        return isinstance(self.command, (Writes, Prepare, Decide, Finish))


decode_as(Append[LogEntry])
