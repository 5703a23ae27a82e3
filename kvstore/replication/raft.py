"""Raft for one replica, without I/O: terms, elections, and following a leader. See `leadership` for leading.

The rule for the disk: a vote, a request for one and an acknowledgement of entries leave only after
the flush of all that was written before them. Other messages promise nothing, and leave at once.

A replica that is not whole (it is new, or a snapshot is overwriting it) still votes by the log that
it has, but takes no entries and never campaigns. It lacks a committed entry, so it could not have won.

An election takes two flushes, one after the other, and these may outlast any timeout. So a vote counts
however late it comes, a node whose vote is being flushed encourages no other candidate, and a node with a
slow disk waits longer before it stands.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from random import Random
from typing import Protocol

from kvstore.replication.descriptor import Descriptor, Mark
from kvstore.replication.leadership import ELECTION_TICKS, Leadership
from kvstore.replication.log import Log
from kvstore.replication.messages import (
    Append,
    Appended,
    AskVote,
    Heartbeat,
    HeartbeatReply,
    Mismatch,
    RaftMessage,
    TakeOver,
    Vote,
)

_MAX_SLOWNESS_TICKS = 30


class Role(Enum):
    FOLLOWER = "follower"
    PRE_CANDIDATE = "pre-candidate"
    CANDIDATE = "candidate"
    LEADER = "leader"


class Surroundings(Protocol):
    def send(self, node_id: str, message: RaftMessage) -> None: ...

    def after_flush(self, done: Callable[[], None]) -> None: ...

    def wall_us(self) -> int: ...

    def room_bytes(self) -> int: ...

    def can_lead(self) -> bool: ...

    def flush_s(self) -> float: ...

    def flush_ticks(self) -> int: ...


class Raft:
    def __init__(self, me: str, slice_id: int, log: Log, random: Random, outside: Surroundings) -> None:
        self.me = me
        self.slice_id = slice_id
        self.log = log
        self.outside = outside
        self.role = Role.FOLLOWER
        self.leader = ""
        self.leadership: Leadership | None = None
        self.commit = log.base.index
        #: Every member has the log up to here, as far as this one knows.
        self.replicated = 0
        self.whole = False
        #: Whether the last campaign was for want of a leader, and not a handover or a new slice's first.
        self.timed_out = False
        # From the descriptor, which changes as entries are applied.
        self.generation = self.stored_generation = 0
        self.voters: list[str] = []
        self.learners: list[str] = []
        #: Voters that do not count, by an operator's order. This gives up Raft's guarantee; see `recovery`.
        self.written_off: list[str] = []
        self._random = random
        self._pre_votes: dict[str, bool] = {}
        #: Those cast in this term, if this replica stands in it.
        self._votes: dict[str, bool] | None = None
        #: How many votes, and requests for them, wait for the disk.
        self._unflushed_votes = 0
        self._silent_ticks = 0
        self._patience_ticks = self._random_patience()

    @property
    def term(self) -> int:
        return self.log.ballot.term

    @property
    def stamp(self) -> tuple[int, int, int]:
        """The fields that every message starts with."""
        return self.slice_id, self.log.ballot.term, self.generation

    @property
    def majority(self) -> int:
        return len(self.voters) // 2 + 1

    def configure(self, descriptor: Descriptor) -> None:
        self.generation = descriptor.generation
        self.written_off = [peer.id for peer in descriptor.voters if peer.id in self.written_off]
        self.voters = [peer.id for peer in descriptor.voters if peer.id not in self.written_off]
        self.learners = [peer.id for peer in descriptor.learners]
        self._votes = None
        if self.leadership:
            self.leadership.members_changed()
        elif self.role is not Role.FOLLOWER:
            self.follow("")  # The votes so far were counted among other voters.

    def tick(self) -> None:
        if self.leadership:
            self.leadership.tick()
            return
        self._silent_ticks += 1
        if self._unflushed_votes and not self.leader:
            self._silent_ticks = 0
        elif self._silent_ticks >= self._patience_ticks or (
            self.voters == [self.me] and self.role is Role.FOLLOWER
        ):
            self.timed_out = len(self.voters) > 1
            self.campaign()

    def campaign(self, pre: bool = True) -> None:
        self.follow("")
        if not (self.whole and self.me in self.voters and self.outside.can_lead()):
            return
        if pre:
            # Asking again is harmless, so it need not wait long.
            self._patience_ticks = self._random.randint(3, 6)
            self._pre_votes = {}
        else:
            self.log.ballot.term += 1
            self.log.ballot.voted_for = self.me
            self.log.save_ballot()
            self._votes = {}
        self.role = Role.PRE_CANDIDATE if pre else Role.CANDIDATE
        request = AskVote(*self.stamp, pre, self.log.last, self._committed())
        for voter in self.voters:
            own = Vote(*self.stamp, pre, True, request.committed)
            self._send_vote(voter, own if voter == self.me else request, pre)

    def suspect_leader(self) -> None:
        """The leader's connection broke. Its process has probably ended, so do not wait the full time."""
        if not self.leadership:
            self.follow("")
            self._patience_ticks = self._random.randint(1, 4) + self._slowness_ticks()

    def follow(self, leader: str) -> None:
        if self.leader != leader or self.role is not Role.FOLLOWER:
            self._patience_ticks = self._random_patience()
        self.role, self.leader, self.leadership = Role.FOLLOWER, leader, None
        self._silent_ticks = 0

    def heed(self, term: int) -> bool:
        """Catch up with `term`, and return whether it is the current one."""
        ballot = self.log.ballot
        if term > ballot.term:
            ballot.term, ballot.voted_for = term, ""
            self.log.save_ballot()
            self._votes = None
            self.follow("")
        return term == ballot.term

    def learn_committed(self, mark: Mark) -> None:
        if self.whole and mark.index > self.commit and self.log.has(mark):
            self.commit = mark.index

    def learn_commit_of(self, term: int, commit: int) -> None:
        """Take the commit index of the leader of `term`. A log that ends in that term is part of its log."""
        if self.whole and self.log.last.term == term:
            self.commit = max(self.commit, min(commit, self.log.last.index))

    def receive(self, sender: str, message: RaftMessage) -> None:
        if isinstance(message, AskVote | Vote):
            self.learn_committed(message.committed)
        if not self.heed(message.term):
            if isinstance(message, AskVote | Append | Heartbeat):
                self._send(sender, Vote(*self.stamp, True, False, self._committed()))
        elif isinstance(message, Append):
            self._take_entries(sender, message)
        elif isinstance(message, Heartbeat):
            self.follow(sender)
            self.learn_commit_of(message.term, message.commit)
            self.replicated = message.replicated
            if message.round:
                self.report(message.round)
        elif isinstance(message, AskVote):
            self._vote(sender, message)
        elif isinstance(message, Vote):
            self._count(sender, message)
        elif isinstance(message, TakeOver):
            self.timed_out = False
            self.campaign(pre=False)
        elif self.leadership:
            self.leadership.receive(sender, message)

    def report(self, round: int = 0) -> None:
        if self.leader and not self.leadership:
            stored, outside = self.stored_generation if self.whole else 0, self.outside
            fitness = outside.room_bytes(), outside.can_lead(), int(outside.flush_s() * 1000)
            self._send(self.leader, HeartbeatReply(*self.stamp, round, stored, *fitness))

    def acknowledge(self, index: int) -> None:
        if self.leader:
            self._send(self.leader, Appended(*self.stamp, index, self.outside.room_bytes()), flushed=True)

    def _take_entries(self, sender: str, append: Append) -> None:
        self.follow(sender)
        log, index = self.log, append.previous.index
        if not self.whole:
            self._send(sender, Mismatch(*self.stamp, index, 0))
        elif index < log.base.index:
            self.acknowledge(self.commit)
        elif not log.has(append.previous):
            self._send(
                sender,
                Mismatch(*self.stamp, index, log.last.index if index > log.last.index else self.commit),
            )
        else:
            for entry in append.entries:
                index += 1
                if index <= log.last.index:
                    if log.mark(index).term == entry.term:
                        continue
                    if index <= self.commit:
                        raise RuntimeError(
                            f"a leader of slice {self.slice_id:x} contradicts a committed entry"
                        )
                    log.cut_after(index - 1)
                log.append(entry)
            self.commit = max(self.commit, min(append.commit, index))
            self.acknowledge(index)

    def _vote(self, sender: str, request: AskVote) -> None:
        ballot, last = self.log.ballot, self.log.last
        granted = (request.last.term, request.last.index) >= (last.term, last.index)
        if request.pre:
            granted &= not self._unflushed_votes
            granted &= not self.leader or self._silent_ticks >= ELECTION_TICKS - 2
        elif granted := granted and ballot.voted_for in ("", sender):
            ballot.voted_for = sender
            self.log.save_ballot()
            self._silent_ticks = 0
        self._send_vote(sender, Vote(*self.stamp, request.pre, granted, self._committed()), request.pre)

    def _count(self, sender: str, vote: Vote) -> None:
        votes = self._pre_votes if vote.pre else self._votes
        standing = self.role is Role.PRE_CANDIDATE or (self.role is Role.CANDIDATE and not vote.pre)
        if votes is None or not standing or sender not in self.voters:
            return
        votes[sender] = vote.granted
        if sum(votes.values()) < self.majority:
            if not vote.pre and not vote.granted:  # The vote may be split.
                wait_ticks = self._random.randint(2, 6) + self._slowness_ticks()
                self._patience_ticks = self._silent_ticks + wait_ticks
        elif vote.pre:
            self.campaign(pre=False)
        else:
            # Winning again by a late vote would let replies to the first reign confirm the second's reads.
            self._votes = None
            self.role, self.leader = Role.LEADER, self.me
            self.leadership = Leadership(self)

    def _committed(self) -> Mark:
        return self.log.mark(self.commit)

    def _random_patience(self) -> int:
        return self._random.randint(ELECTION_TICKS, ELECTION_TICKS * 3 // 2) + self._slowness_ticks()

    def _slowness_ticks(self) -> int:
        ticks = min(self.outside.flush_ticks(), _MAX_SLOWNESS_TICKS)
        return self._random.randint(ticks, 3 * ticks) if ticks else 0

    def _send_vote(self, node_id: str, message: AskVote | Vote, pre: bool) -> None:
        def flushed() -> None:
            self._unflushed_votes -= 1
            self.outside.send(node_id, message)

        if pre:
            self.outside.send(node_id, message)
        else:
            self._unflushed_votes += 1
            self.outside.after_flush(flushed)

    def _send(self, node_id: str, message: RaftMessage, flushed: bool = False) -> None:
        if flushed:
            self.outside.after_flush(lambda: self.outside.send(node_id, message))
        else:
            self.outside.send(node_id, message)
