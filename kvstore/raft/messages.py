"""What the members of one group say to each other. The package's docstring has them in order."""

from __future__ import annotations

from typing import ClassVar, Generic, TypeVar

from kvstore.host import Lane
from kvstore.keys import Natural
from kvstore.peers import Message
from kvstore.raft.log import EntryId

E = TypeVar("E")


class RaftMessage(Message, frozen=True):
    group_id: Natural
    term: Natural
    #: The sender's. A node that was removed ignores those who have not heard of that.
    generation: Natural


class AskVote(RaftMessage, frozen=True):
    #: A pre-vote asks whether a campaign would succeed, and binds nobody.
    pre: bool
    last: EntryId
    #: Members change when an entry is applied, so the two sides of an election share what is committed.
    committed: EntryId


class Vote(RaftMessage, frozen=True):
    pre: bool
    granted: bool
    committed: EntryId
    amnesic: bool = False


class Append(RaftMessage, Generic[E], frozen=True):
    """The owner says what an entry is, by `peers.decode_as`."""

    lane: ClassVar[Lane] = Lane.DATA
    previous: EntryId
    entries: list[E]
    commit: Natural


class Appended(RaftMessage, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA
    #: The sender's log is flushed, and is the leader's, up to here.
    index: Natural
    room_bytes: int


class Mismatch(RaftMessage, frozen=True):
    lane: ClassVar[Lane] = Lane.DATA
    refused_index: Natural
    try_index: Natural


class Heartbeat(RaftMessage, frozen=True):
    commit: Natural
    #: Every member has the log up to here.
    replicated: Natural
    #: Echoed in the reply. Zero asks for none.
    round: int


class HeartbeatReply(RaftMessage, frozen=True):
    round: int
    #: The generation that the sender would have after a crash.
    stored_generation: Natural
    room_bytes: int
    can_lead: bool
    #: How long the sender's flushes take.
    flush_ms: Natural = 0
    #: The sender waits for a `Readmit`, and confirms nothing by this reply.
    amnesic: bool = False


class Readmit(RaftMessage, frozen=True, tag="Vouch"):
    #: A majority without any amnesic member has confirmed this round, or else every voter has.
    round: int
    last_index: Natural


class TakeOver(RaftMessage, frozen=True):
    """The leader asks this voter to campaign at once."""
