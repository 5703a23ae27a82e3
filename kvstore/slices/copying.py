"""Copying a slice to a member that the log can no longer catch up. Raft's paper calls this a snapshot.

    leader   OfferCopy       the descriptor, and an id for this transfer
    member   OfferAnswered   if it accepts, it is not whole from here on; `dropping` says when it may
    leader   Chunk           the next rows, and again those that have changed behind them
    member   ChunkStored     once they are on its disk; then the next chunk follows

The leader holds no read transaction and no copy. It walks the live tables a chunk at a time, notes
the keys that change behind it, and sends those again. The chunk that leaves nothing to send is true
of the leader's state at that instant, and names the log entry to go on from. So the log need not be
kept for the length of the transfer.

Rows are held against the tally as they leave, so one that the leader's disk has lost stops the copy until it
is mended.

The receiver overwrites its rows in place. It is marked not whole before the first of them changes
and whole with the last, so after a crash in between it serves nothing.

A transfer resumes. The leader reads the rows of an unanswered chunk anew, and the receiver keeps its place
on disk with the rows. So silence, a restart of the receiver or a change of the descriptor costs one chunk.
Only a new leader starts again, since it does not know which keys have changed.
"""

from __future__ import annotations

from typing import ClassVar, Literal
from zlib import crc32

import msgspec

from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.contents.contents import KeyedName
from kvstore.contents.history import Outage
from kvstore.contents.version_map import VersionMap
from kvstore.host import Lane
from kvstore.keys import Natural, Span
from kvstore.peers import Message
from kvstore.raft.log import EntryId
from kvstore.slices.descriptor import Descriptor
from kvstore.slices.timeline import Leads, Seams


class OfferCopy(Message, frozen=True, tag="OfferSnapshot"):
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


class OfferAnswered(Message, frozen=True):
    accepted: bool
    #: What the member knows, in case the leader is the one that is behind.
    committed: EntryId | None = None
    descriptor: Descriptor | None = None
    out_of_room: bool = False


class Part(msgspec.Struct, frozen=True, array_like=True, gc=False):
    table: KeyedName | Literal["history"]
    #: A value of None deletes.
    rows: list[tuple[bytes, bytes | None]]
    #: If given, these rows are all that this span of the table holds.
    span: Span | None = None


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


class Chunk(Message, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA
    slice_id: Natural
    transfer: int
    number: int
    parts: list[Part]
    ending: CopyEnd | None
    #: How many chunks just before this one went unanswered. It makes up for them.
    unanswered: Natural = 0
    #: By `checksum_of`.
    checksum: int | None = None
    past: PastEnd | None = None


def checksum_of(parts: list[Part], ending: CopyEnd | None, past: PastEnd | None = None) -> int:
    return crc32(msgspec.msgpack.encode((parts, ending, past) if past else (parts, ending)))


class ChunkStored(Message, frozen=True):
    stored: bool
    out_of_room: bool = False
