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

from typing import ClassVar

import msgspec

from kvstore.contents.contents import KeyedName
from kvstore.keys import Key, Natural, Span
from kvstore.operations import Put, Write
from kvstore.peers import Peer, decode_as
from kvstore.raft.messages import Append
from kvstore.slices.descriptor import Descriptor, MergeIntent

#: The terms and generations that a recovered slice skips, to outrank whatever its lost voters decided.
LEAP = 1 << 20


class _Command(msgspec.Struct, frozen=True, array_like=True, gc=False):
    pass


class Writes(_Command, frozen=True, tag=0):
    """With no writes, it only moves the slice's clock on."""

    writes: list[Write]

    def earliest_deadline_us(self, now_us: int, offset_us: int) -> int:
        """No key that this puts, if proposed at `now_us`, expires sooner. Zero if none expires."""
        deadlines = [
            now_us + put.ttl_us if put.ttl_us else max(1, put.expires_us - offset_us)
            for put in self.writes
            if isinstance(put, Put) and (put.ttl_us or put.expires_us)
        ]
        return min(deadlines) if deadlines else 0


class Expire(_Command, frozen=True, tag=1):
    """Remove those of `keys` whose deadline has passed."""

    keys: list[Key]


class Forget(_Command, frozen=True, tag=2):
    """Drop remembered answers."""

    generation: int
    labels: list[bytes]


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


class RaiseLevel(Reshape, frozen=True, tag=8):
    """From here on, the log may hold what only protocol `level` knows. Protocol 1 does not know this."""

    counter: ClassVar[str] = "levels_raised"
    level: Natural


class SetTime(_Command, frozen=True, tag=9):
    """See `timekeeping`. Protocol 1 does not know this."""

    offset_us: int
    #: If the whole slice was down: the time that it goes on from.
    resumed_us: Natural = 0


class Compare(_Command, frozen=True, tag=10):
    """Each replica takes a digest of these rows; see `comparing`. Protocol 1 does not know this."""

    table: KeyedName
    rows: Span


Command = (
    Writes | Expire | Forget | SetMembers | Split | Freeze | Thaw | Merge | RaiseLevel | SetTime | Compare
)


class LogEntry(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A command, as Raft carries it."""

    term: Natural
    #: The slice's time on the leader, or zero if it does not know. At level 1 that is its wall clock.
    time_us: Natural
    command: Command

    @property
    def reconfigures(self) -> bool:
        return isinstance(self.command, Reshape)

    @property
    def routine(self) -> bool:
        return isinstance(self.command, Writes)


decode_as(Append[LogEntry])
