"""What a member of a group knows, whichever role it has, and what it needs of the world."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from kvstore.raft.log import Entry, Log
from kvstore.raft.messages import RaftMessage

HEARTBEAT_TICKS = 2
ELECTION_TICKS = 10


class Environment(Protocol):
    """The network and the disk, as one member sees them."""

    @property
    def whole(self) -> bool:
        """Whether the owner has the state that the log goes on from. It has not while it waits for a copy."""

    @property
    def wants_copy(self) -> bool:
        """Whether the owner cannot go on from its state, though that is whole."""

    @property
    def amnesic(self) -> bool:
        """Whether the disk may have lost a vote, or entries that were acknowledged."""

    def send(self, node_id: str, message: RaftMessage) -> None:
        """The message may be lost, repeated or overtaken. A member also sends to itself."""

    def after_flush(self, done: Callable[[], None]) -> None:
        """Call `done` once every change made to the log so far is on disk."""

    def empty_entry(self) -> Entry:
        """An entry of the current term that asks for nothing. A new leader commits one first."""

    def remembered(self) -> None:
        """The member is amnesic no longer."""

    def room_bytes(self) -> int: ...

    def can_lead(self) -> bool: ...

    def may_stand(self) -> bool:
        """One that cannot lead may still have the only log that can win, and then hands over."""

    def flush_s(self) -> float:
        """How long a flush takes just now."""

    def ticks_in(self, seconds: float) -> int: ...


class Member:
    """The state that following and leading share. Nothing outside this package sees it."""

    def __init__(self, me: str, group_id: int, log: Log, environment: Environment) -> None:
        self.me = me
        self.group_id = group_id
        self.log = log
        self.environment = environment
        self.term, self.voted_for = log.vote
        self.commit = log.base.index
        #: Every member has the log up to here, as far as this one knows.
        self.replicated = 0
        #: The generation of `voters` and `learners`, and the one that this member would have after a crash.
        self.generation = self.stored_generation = 0
        self.voters: list[str] = []
        #: They are sent the log, but are not counted.
        self.learners: list[str] = []

    @property
    def stamp(self) -> tuple[int, int, int]:
        """The fields that every message starts with."""
        return self.group_id, self.term, self.generation

    @property
    def majority(self) -> int:
        return len(self.voters) // 2 + 1
