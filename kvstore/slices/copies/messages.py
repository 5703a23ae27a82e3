"""What the nodes say to each other for a copy. The package's docstring has them in order."""

from __future__ import annotations

from typing import ClassVar, TypeVar

import msgspec
from zlib_ng.zlib_ng import crc32

from kvstore import gates
from kvstore.contents.cluster_settings import ClusterSettings, Shard
from kvstore.contents.contents import KeyedName
from kvstore.contents.history import Outage
from kvstore.contents.runs import Sums
from kvstore.contents.version_map import VersionMap
from kvstore.keys import Natural, Span
from kvstore.peers import DataMessage, Message
from kvstore.raft.log import EntryId
from kvstore.records import Row
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.reached import Reached
from kvstore.slices.timeline import Leads, Seams


class OfferCopy(Message, frozen=True, tag="OfferSnapshot"):
    #: It names a copy in the way of `older.copying`. Zero for any other.
    transfer: int
    term: Natural
    descriptor: Descriptor
    #: The leader's log goes on from here.
    base: EntryId
    size: int
    #: The slice's time and its offset. Release 0.2 sends nothing from here on.
    time_us: Natural = 0
    offset_us: int = 0
    #: What `size` comes to on a disk.
    disk_bytes: int = 0
    #: A new node may not have heard the rate that is allowed.
    settings: ClusterSettings | None = None


class OfferAnswered(Message, frozen=True):
    accepted: bool
    #: What the member knows, in case the leader is the one that is behind.
    committed: EntryId | None = None
    descriptor: Descriptor | None = None
    out_of_room: bool = False
    #: It has taken a part, and then had no room for more.
    overflowed: bool = False


class CopyRequest(Message, frozen=True):
    """Only a whole replica of this term and generation answers, with a `Parcel`."""

    since: ClassVar[int] = gates.THE_PAST
    slice_id: Natural
    term: Natural
    generation: Natural


class AskPlan(CopyRequest, frozen=True):
    table: KeyedName
    rows: Span
    #: The sender must have come this far.
    applied: Natural


class AskStretch(AskPlan, frozen=True):
    pass


class Round(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What is left of a walk through the index of changes, up to one version."""

    rest: Span
    through: Natural


class AskCatchUp(CopyRequest, frozen=True):
    reached: Reached
    #: If the last answer stopped short.
    unfinished: Round | None
    #: A hash of each of the member's locks, decisions and pins.
    held: dict[KeyedName, dict[bytes, int]]
    #: The member will need the log after this entry. Zero if that is only what follows the answer.
    needs_log_after: Natural
    #: How large the answer may be, in times `chunk_bytes`.
    chunks: Natural


class Parcel(DataMessage, frozen=True):
    """One of the three answers below, with a checksum. An empty one declines."""

    since: ClassVar[int] = gates.THE_PAST
    body: bytes = b""
    checksum: int = 0


class _Answer(msgspec.Struct, frozen=True, array_like=True):
    #: The sender's last entry, and its version then.
    applied: EntryId
    version: Natural
    floor: VersionMap


class Plan(_Answer, frozen=True):
    stretches: list[tuple[Span, Sums]]


class Stretch(_Answer, frozen=True):
    #: All that there are, as far as `rest`.
    rows: list[Row]
    rest: Span | None


class CopyEnd(msgspec.Struct, frozen=True, array_like=True, gc=False):
    #: It may be newer than the one that was offered, but has no key that that one lacked.
    descriptor: Descriptor
    applied: EntryId
    clock_us: Natural
    lost_history: VersionMap
    offset_us: int = 0
    outages: tuple[Outage, ...] = ()


class PastEnd(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """It goes with the `CopyEnd` of a slice that keeps a past."""

    version: Natural
    leads: Leads
    floor: VersionMap
    #: Those that a recovery ended.
    undoings: tuple[Outage, ...]
    settings: ClusterSettings
    seams: Seams
    trail: int
    #: Only with the first slice.
    shards: tuple[Shard, ...] = ()


class Ending(msgspec.Struct, frozen=True, array_like=True):
    copy: CopyEnd
    past: PastEnd | None
    #: Of the tables in which all replicas have the same rows.
    sums: dict[KeyedName, Sums]


class Changes(_Answer, frozen=True):
    #: A value of None deletes.
    rows: dict[KeyedName, dict[bytes, bytes | None]]
    #: What was reached below this version, or this index, is passed.
    kept_from: tuple[Natural, Natural]
    #: All else has now reached this version, and this index.
    through: tuple[Natural, Natural]
    unfinished: Round | None
    #: Whether it has all the changes up to the request.
    is_current: bool
    #: The member's rows are from a past that was undone.
    is_undone: bool
    #: About how many bytes the whole copy has, and how many of those are yet to be fetched.
    size: int
    left: int
    ending: Ending | None


A = TypeVar("A", bound=_Answer)


def packed(answer: _Answer) -> Parcel:
    body = msgspec.msgpack.encode(answer)
    return Parcel(body, crc32(body))


def unpacked(parcel: Parcel, kind: type[A]) -> A | None:
    """None if it was damaged on its way."""
    try:
        return (
            msgspec.msgpack.decode(parcel.body, type=kind) if crc32(parcel.body) == parcel.checksum else None
        )
    except msgspec.DecodeError:
        return None
