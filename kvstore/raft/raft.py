"""One member of a group: its terms, its elections, and following a leader. See `leadership` for leading.

A member that is not whole (it is new, or a copy is overwriting it) still votes by the log that it has, but
takes no entries and never campaigns. It lacks a committed entry, so it could not have won.

An election takes two flushes, one after the other, and these may outlast any timeout. So a vote counts
however late it comes, a node whose vote is being flushed encourages no other candidate, and a node with a
slow disk waits longer before it stands.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from random import Random
from typing import Any, Final

from kvstore.raft.leadership import Leadership
from kvstore.raft.log import EntryId, Log
from kvstore.raft.member import ELECTION_TICKS, HEARTBEAT_TICKS, Environment, Member
from kvstore.raft.messages import (
    Append,
    Appended,
    AskVote,
    Heartbeat,
    HeartbeatReply,
    Mismatch,
    RaftMessage,
    Readmit,
    TakeOver,
    Vote,
)

_MAX_SLOWNESS_TICKS = 30


class Role(Enum):
    FOLLOWER = "follower"
    PRE_CANDIDATE = "pre-candidate"
    CANDIDATE = "candidate"
    LEADER = "leader"


class Raft:
    """Call `receive` and `tick`, and after each apply what has been committed."""

    def __init__(self, me: str, group_id: int, log: Log, random: Random, environment: Environment) -> None:
        self.me: Final = me
        self.group_id: Final = group_id
        self.log: Final = log
        self._environment = environment
        self._own = Member(me, group_id, log, environment)
        self._role = Role.FOLLOWER
        self._leader = ""
        self._leadership: Leadership | None = None
        self._timed_out = False
        self._written_off: list[str] = []
        self._random = random
        self._pre_votes: dict[str, Vote] = {}
        #: Those cast in this term, if this replica stands in it.
        self._votes: dict[str, Vote] | None = None
        #: How many votes, and requests for them, wait for the disk.
        self._unflushed_votes = 0
        #: While amnesic: the first round that it heard of in this term, and the entry that it must reach.
        self._first_round = self._readmitted_from = 0
        self._silent_ticks = 0
        self._patience_ticks = self._random_patience()

    @property
    def term(self) -> int:
        return self._own.term

    @property
    def commit(self) -> int:
        """Entries up to here are on a majority's disks, and may be applied."""
        return self._own.commit

    @property
    def replicated(self) -> int:
        return self._own.replicated

    @property
    def generation(self) -> int:
        return self._own.generation

    @property
    def stored_generation(self) -> int:
        return self._own.stored_generation

    @property
    def voters(self) -> Sequence[str]:
        return self._own.voters

    @property
    def majority(self) -> int:
        return self._own.majority

    @property
    def role(self) -> Role:
        return self._role

    @property
    def leader(self) -> str:
        """Empty if none is known."""
        return self._leader

    @property
    def leadership(self) -> Leadership | None:
        return self._leadership

    @property
    def timed_out(self) -> bool:
        """Whether the last campaign was for want of a leader, and not a handover or a new group's first."""
        return self._timed_out

    @property
    def written_off(self) -> Sequence[str]:
        """Members that do not count, by an operator's order. This gives up Raft's guarantee."""
        return self._written_off

    @property
    def awaits_readmission(self) -> bool:
        """Whether the leader that it hears may be one that it has helped to depose, and forgotten."""
        return self._environment.amnesic and not self._readmitted_from

    @property
    def hears_leader(self) -> bool:
        """Whether it has missed no heartbeat."""
        return bool(self._leader) and self._silent_ticks <= HEARTBEAT_TICKS + 1

    @property
    def _takes_entries(self) -> bool:
        return self._environment.whole and not self._environment.wants_copy

    def forget(self) -> None:
        """The disk has lost something, or may have, and the environment now says so."""
        self._votes = None
        self._first_round = self._readmitted_from = 0
        self.follow("")

    def start_after(self, base: EntryId) -> None:
        """The owner has the state as of `base`, by a split or a copy. The log goes on from there."""
        self.observe_term(base.term)
        self.log.start_after(base)
        self.log_replaced()

    def log_replaced(self) -> None:
        """The owner has changed the log, so only its base is known to be committed."""
        self._own.commit = self.log.base.index

    def leave(self, applied: int) -> None:
        """The entry after `applied` removes this member, which forgets that that is committed."""
        if self._leadership:
            self._leadership.announce_commit()
            self.follow("")
        self._own.commit = applied

    def write_off(self, members: list[str]) -> None:
        """They count no longer, from the next call of `configure`."""
        self._written_off += members

    def note_stored(self, generation: int) -> None:
        """The owner would have these members after a crash. Zero says that it would not be whole."""
        self._own.stored_generation = generation
        self.report()

    def configure(self, applied: int, generation: int, voters: list[str], learners: list[str]) -> None:
        """Take the members that the entries up to `applied` have made."""
        self._own.commit, self._own.generation = max(self._own.commit, applied), generation
        self._written_off = [member for member in voters + learners if member in self._written_off]
        self._own.voters = [voter for voter in voters if voter not in self._written_off]
        # A learner may have applied entries that only the voters who are written off had.
        self._own.learners = [] if self._written_off else learners
        self._votes = None
        if self._leadership:
            self._leadership.members_changed()
        elif self._role is not Role.FOLLOWER:
            self.follow("")  # The votes so far were counted among other voters.

    def tick(self) -> None:
        if self._leadership:
            self._leadership.tick()
            if self._leadership.over:
                self.follow("")
            return
        self._silent_ticks += 1
        if self._unflushed_votes and not self._leader:
            self._silent_ticks = 0
        elif self._silent_ticks >= self._patience_ticks or (
            self._own.voters == [self.me] and self._role is Role.FOLLOWER
        ):
            self._timed_out = len(self._own.voters) > 1
            self.campaign()

    def campaign(self, pre: bool = True) -> None:
        self.follow("")
        if not (self._environment.whole and self.me in self._own.voters and self._environment.may_stand()):
            return
        if pre:
            # Asking again is harmless, so it need not wait long.
            self._patience_ticks = self._random.randint(3, 6)
            self._pre_votes = {}
        else:
            self._save_vote(self._own.term + 1, self.me)
            self._votes = {}
        self._role = Role.PRE_CANDIDATE if pre else Role.CANDIDATE
        request = AskVote(*self._own.stamp, pre, self.log.last, self._committed())
        for voter in self._own.voters:
            own = Vote(*self._own.stamp, pre, True, request.committed, self._environment.amnesic)
            self._send_vote(voter, own if voter == self.me else request, pre)

    def suspect_leader(self) -> None:
        """The leader's connection broke. Its process has probably ended, so do not wait the full time."""
        if not self._leadership:
            self.follow("")
            self._patience_ticks = self._random.randint(1, 4) + self._slowness_ticks()

    def follow(self, leader: str) -> None:
        if self._leader != leader or self._role is not Role.FOLLOWER:
            self._patience_ticks = self._random_patience()
        if self._leadership:
            self._leadership.over = True
        self._role, self._leader, self._leadership = Role.FOLLOWER, leader, None
        self._silent_ticks = 0

    def observe_term(self, term: int) -> bool:
        """Catch up with `term`, and return whether it is the current one."""
        if term > self._own.term:
            self._save_vote(term, "")
            self._votes = None
            self.follow("")
        return term == self._own.term

    def learn_committed(self, entry_id: EntryId) -> None:
        if self._environment.whole and entry_id.index > self._own.commit and self.log.has(entry_id):
            self._own.commit = entry_id.index

    def learn_commit_of(self, term: int, commit: int) -> None:
        """Take the commit index of the leader of `term`. A log that ends in that term is part of its log."""
        if self._environment.whole and self.log.last.term == term:
            self._own.commit = max(self._own.commit, min(commit, self.log.last.index))

    def receive(self, sender: str, message: RaftMessage) -> None:
        if isinstance(message, AskVote | Vote):
            self.learn_committed(message.committed)
        if not self.observe_term(message.term):
            if isinstance(message, AskVote | Append | Heartbeat):
                self._environment.send(sender, Vote(*self._own.stamp, True, False, self._committed()))
        elif isinstance(message, Append):
            self._take_entries(sender, message)
        elif isinstance(message, Heartbeat):
            self.follow(sender)
            if self._environment.amnesic:
                self._first_round = self._first_round or message.round
                if (
                    self._environment.whole and 0 < self._readmitted_from <= self._own.commit
                ):  # By now the owner has applied it.
                    self._environment.remembered()
            self.learn_commit_of(message.term, message.commit)
            self._own.replicated = message.replicated
            if message.round:
                self.report(message.round)
        elif isinstance(message, AskVote):
            self._vote(sender, message)
        elif isinstance(message, Vote):
            self._count(sender, message)
        elif isinstance(message, Readmit):
            if self.awaits_readmission and 0 < self._first_round < message.round:
                self._save_vote(self._own.term, self._own.voted_for or sender)
                self._readmitted_from = message.last_index
        elif isinstance(message, TakeOver):
            self._timed_out = False
            self.campaign(pre=False)
        elif self._leadership:
            self._leadership.receive(sender, message)

    def report(self, round: int = 0) -> None:
        """Tell the leader how this member is, in answer to a heartbeat or unasked."""
        if self._leader and not self._leadership:
            stored, environment = self._own.stored_generation if self._takes_entries else 0, self._environment
            fitness = environment.room_bytes(), environment.can_lead(), int(environment.flush_s() * 1000)
            self._environment.send(
                self._leader,
                HeartbeatReply(*self._own.stamp, round, stored, *fitness, self.awaits_readmission),
            )

    def acknowledge(self, index: int) -> None:
        """Tell the leader that the log is its own up to `index`, as soon as that much is on disk."""
        if (leader := self._leader) and not self.awaits_readmission:
            appended = Appended(*self._own.stamp, index, self._environment.room_bytes())
            self._environment.after_flush(lambda: self._environment.send(leader, appended))

    def _take_entries(self, sender: str, append: Append[Any]) -> None:
        self.follow(sender)
        log, index = self.log, append.previous.index
        if self.awaits_readmission:
            return
        if not self._takes_entries:
            self._environment.send(sender, Mismatch(*self._own.stamp, index, 0))
        elif index < log.base.index:
            self.acknowledge(self._own.commit)
        elif not log.has(append.previous):
            self._environment.send(
                sender,
                Mismatch(
                    *self._own.stamp, index, log.last.index if index > log.last.index else self._own.commit
                ),
            )
        else:
            for entry in append.entries:
                index += 1
                if index <= log.last.index:
                    if log.id_at(index).term == entry.term:
                        continue
                    if index <= self._own.commit:
                        raise RuntimeError(
                            f"a leader of group {self.group_id:x} contradicts a committed entry"
                        )
                    log.cut_after(index - 1)
                log.append(entry)
            self._own.commit = max(self._own.commit, min(append.commit, index))
            self.acknowledge(index)

    def _vote(self, sender: str, request: AskVote) -> None:
        last = self.log.last
        granted = (request.last.term, request.last.index) >= (last.term, last.index)
        if request.pre:
            granted &= not self._unflushed_votes
            granted &= not self._leader or self._silent_ticks >= ELECTION_TICKS - 2
        elif granted := granted and self._own.voted_for in ("", sender):
            self._save_vote(self._own.term, sender)
            self._silent_ticks = 0
        self._send_vote(
            sender,
            Vote(*self._own.stamp, request.pre, granted, self._committed(), self._environment.amnesic),
            request.pre,
        )

    def _count(self, sender: str, vote: Vote) -> None:
        votes = self._pre_votes if vote.pre else self._votes
        standing = self._role is Role.PRE_CANDIDATE or (self._role is Role.CANDIDATE and not vote.pre)
        if votes is None or not standing or sender not in self._own.voters:
            return
        votes[sender] = vote
        granted = [each for each in votes.values() if each.granted]
        if sum(not each.amnesic for each in granted) < self._own.majority and len(granted) < len(
            self._own.voters
        ):
            if not vote.pre and not vote.granted:  # The vote may be split.
                wait_ticks = self._random.randint(2, 6) + self._slowness_ticks()
                self._patience_ticks = self._silent_ticks + wait_ticks
        elif vote.pre:
            self.campaign(pre=False)
        else:
            # Winning again by a late vote would let replies to one leadership confirm the next one's reads.
            self._votes = None
            if self._environment.amnesic:
                self._environment.remembered()
            self._role, self._leader = Role.LEADER, self.me
            self._leadership = Leadership(self._own)

    def _save_vote(self, term: int, voted_for: str) -> None:
        if term != self._own.term:
            self._first_round = self._readmitted_from = 0
        self._own.term, self._own.voted_for = term, voted_for
        self.log.save_vote(term, voted_for)

    def _committed(self) -> EntryId:
        return self.log.id_at(self._own.commit)

    def _random_patience(self) -> int:
        return self._random.randint(ELECTION_TICKS, ELECTION_TICKS * 3 // 2) + self._slowness_ticks()

    def _slowness_ticks(self) -> int:
        ticks = min(self._environment.ticks_in(self._environment.flush_s()), _MAX_SLOWNESS_TICKS)
        return self._random.randint(ticks, 3 * ticks) if ticks else 0

    def _send_vote(self, node_id: str, message: AskVote | Vote, pre: bool) -> None:
        """A real vote, or a request for one, leaves only after the term and the vote are on disk."""

        def flushed() -> None:
            self._unflushed_votes -= 1
            self._environment.send(node_id, message)

        if pre:
            self._environment.send(node_id, message)
        else:
            self._unflushed_votes += 1
            self._environment.after_flush(flushed)
