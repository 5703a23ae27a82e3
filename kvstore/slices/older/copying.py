"""Copying a slice as release 0.2 does: the leader pushes all of it, a chunk at a time.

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

from kvstore.contents.contents import KeyedName
from kvstore.host import Lane
from kvstore.keys import Natural, Span
from kvstore.peers import Message
from kvstore.slices.copies.messages import CopyEnd, PastEnd


class Part(msgspec.Struct, frozen=True, array_like=True, gc=False):
    table: KeyedName | Literal["history"]
    #: A value of None deletes.
    rows: list[tuple[bytes, bytes | None]]
    #: If given, these rows are all that this span of the table holds.
    span: Span | None = None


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
