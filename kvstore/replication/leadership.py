"""One term of leading a slice: sending the log, counting acknowledgements, and handing over."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from kvstore.replication.commands import Command, LogEntry, Reshape, Writes
from kvstore.replication.messages import (
    Append,
    Appended,
    Heartbeat,
    HeartbeatReply,
    Mismatch,
    RaftMessage,
    TakeOver,
)
from kvstore.store import QUICK_FLUSH_S

if TYPE_CHECKING:
    from kvstore.replication.raft import Raft

HEARTBEAT_TICKS = 2
ELECTION_TICKS = 10
_APPEND_WEIGHT = 512 << 10
_IN_FLIGHT_WEIGHT = 4 << 20
_UNCOMMITTED_WEIGHT = 16 << 20


def keeps_up(flush_s: float, other_flush_s: float) -> bool:
    """Whether a disk that flushes in `flush_s` is about as good as the other."""
    return flush_s <= max(QUICK_FLUSH_S, 2 * other_flush_s)


@dataclass(slots=True)
class Progress:
    """What the leader knows of one other member."""

    next: int
    #: Its log is flushed, and is ours, up to here.
    match: int = 0
    #: While it is unknown where the logs agree, only empty appends are sent.
    probing: bool = True
    needs_snapshot: bool = False
    offered_at: float = 0.0
    out_of_room: bool = False
    #: Its snapshot cannot gain on the writers unless they wait.
    holds_writes: bool = False
    #: Set while the end of its snapshot is on its way: the log must be kept from here on.
    resumes_after: int | None = None
    #: The last index and the weight of each append that is not acknowledged yet.
    in_flight: deque[tuple[int, int]] = field(default_factory=deque)
    in_flight_weight: int = 0
    stuck_ticks: int = 0
    silent_ticks: int = 0
    told_commit: int = 0
    round: int = 0
    #: The place of its first reply to `round`, among all replies of this term.
    arrival: int = 0
    stored_generation: int = 0
    room_bytes: int = 1 << 62
    can_lead: bool = False
    flush_s: float = 0.0
    #: How many of the leader's flushes in a row it had finished first.
    times_ahead: int = 0

    @property
    def up(self) -> bool:
        return self.silent_ticks < ELECTION_TICKS

    @property
    def responsive(self) -> bool:
        """Whether it is worth waiting for. One whose disk hangs still answers heartbeats."""
        return self.up and self.can_lead


class Leadership:
    def __init__(self, raft: Raft) -> None:
        self.progress: dict[str, Progress] = {}
        #: While set, nothing is proposed, so that this member can catch up and take over.
        self.heir = ""
        #: Counts the broadcasts of heartbeats.
        self.round = 0
        self._raft = raft
        self._log = raft.log
        self._ticks = self._heir_ticks = self._arrivals = 0
        self._flushed = self._flushing = 0
        self._recent_commits = deque([raft.commit], maxlen=5)
        #: The index and the earliest deadline of each uncommitted entry that sets one.
        self._deadlines: deque[tuple[int, int]] = deque()
        self.members_changed()
        self._first_index = self._reshape_index = self.propose(Writes([]))
        self.replicate()
        self.start_round()

    @property
    def established(self) -> bool:
        """Whether an entry of this term is committed, and so the commit index is the slice's own."""
        return self._raft.commit >= self._first_index

    @property
    def congested(self) -> bool:
        return self._log.weight_after(self._raft.commit) > _UNCOMMITTED_WEIGHT

    @property
    def can_reshape(self) -> bool:
        """One change at a time, and only once a majority could not forget the one before."""
        raft = self._raft
        stored = sum(self.has_stored(voter) for voter in raft.voters)
        return raft.commit >= self._reshape_index and stored >= raft.majority and not self.heir

    @property
    def confirmed_round(self) -> int:
        """A majority still followed this leader when, or after, this round began."""
        return self._of_majority([self.round if p is None else p.round for p in self._voters()])

    @property
    def writes_held(self) -> bool:
        return any(progress.holds_writes and progress.responsive for progress in self.progress.values())

    @property
    def kept_after(self) -> int:
        """The entries after this one must stay in the log, whatever room they take."""
        ends = [progress.resumes_after for progress in self.progress.values() if progress.responsive]
        return min((end for end in ends if end is not None), default=self._log.last.index)

    @property
    def flush_times_s(self) -> list[float]:
        """Those of the voters, from the quickest to the slowest."""
        return sorted(self._raft.outside.flush_s() if p is None else p.flush_s for p in self._voters())

    def has_proposed_deadline(self, until_us: int) -> bool:
        """Whether a put that is not committed yet may be due by `until_us`."""
        return any(deadline_us <= until_us for _, deadline_us in self._deadlines)

    def has_stored(self, node_id: str) -> bool:
        holder = self.progress.get(node_id) or self._raft
        return holder.stored_generation == self._raft.generation

    def is_caught_up(self, node_id: str) -> bool:
        progress = self.progress.get(node_id)
        near = progress is None or (progress.up and progress.match >= self._recent_commits[0])
        return near and self.has_stored(node_id)

    def room_bytes(self) -> int:
        """The least room on any voter that is up, less what is on its way there."""
        rooms = [p.room_bytes - p.in_flight_weight for p in self._voters() if p and p.up]
        return min([self._raft.outside.room_bytes(), *rooms])

    def members_changed(self) -> None:
        raft, known = self._raft, self.progress
        others = [member for member in raft.voters + raft.learners if member != raft.me]
        self.progress = {member: known.get(member) or Progress(self._log.last.index + 1) for member in others}
        for member in others:
            if member not in known:
                self._probe(member)
        if self.heir not in raft.voters:
            self.heir = ""
        self._advance_commit()

    def propose(self, command: Command) -> int:
        """Add an entry and return its index. Call `replicate` after proposing a batch."""
        now_us = self._raft.outside.wall_us()
        self._log.append(LogEntry(self._raft.term, now_us, command))
        if isinstance(command, Writes):
            if deadline_us := command.earliest_deadline_us(now_us):
                self._deadlines.append((self._log.last.index, deadline_us))
        elif isinstance(command, Reshape):
            self._reshape_index = self._log.last.index
        return self._log.last.index

    def replicate(self) -> None:
        """Send new entries to the others while they are flushed here."""
        for member, progress in self.progress.items():
            self._send_entries(member, progress)
        if (index := self._log.last.index) > self._flushing:
            self._flushing = index
            self._raft.outside.after_flush(lambda: self._note_flushed(index))

    def start_round(self) -> None:
        self.round += 1
        for member in self.progress:
            self._send_heartbeat(member, self.round)

    def start_narrow_round(self) -> None:
        """A round to a bare majority: the voters that answered the latest round, and did so first."""
        self.round += 1
        others = [(voter, p) for voter in self._raft.voters if (p := self.progress.get(voter))]
        others.sort(key=lambda other: (-other[1].round, other[1].arrival))
        for voter, _ in others[: self._raft.majority - 1]:
            self._send_heartbeat(voter, self.round)

    def announce_commit(self) -> None:
        for member, progress in self.progress.items():
            if progress.told_commit < min(self._raft.commit, progress.match):
                self._send_heartbeat(member, 0)

    def hand_over(self, heir: str = "") -> bool:
        """Start passing leadership to `heir`, or to the fittest voter. Returns whether one is fit."""
        own_s = self._raft.outside.flush_s()
        fit = {
            voter: (-max(p.flush_s, QUICK_FLUSH_S), p.match)
            for voter in self._raft.voters
            if (p := self.progress.get(voter))
            and (not heir or (voter == heir and keeps_up(p.flush_s, own_s)))
            and p.can_lead
            and self.is_caught_up(voter)
        }
        if fit and not self.heir:
            self.heir = max(fit, key=fit.__getitem__)
            self._heir_ticks = 0
            self._prompt_heir()
        return bool(fit)

    def yield_to_quicker(self) -> None:
        """Hand over if another voter's disk is far better. The margin keeps the lead from coming back.

        An idle voter may not know yet that its disk is slow too, so it must also have shown itself quicker.
        """
        own_s = self._raft.outside.flush_s()
        if own_s > 2 * QUICK_FLUSH_S and not self.heir:
            for voter, progress in self.progress.items():
                better = progress.times_ahead >= 3 and not keeps_up(own_s / 2, progress.flush_s)
                if better and self.hand_over(voter):
                    return

    def tick(self) -> None:
        raft = self._raft
        self._ticks += 1
        self._heir_ticks += 1
        self._recent_commits.append(raft.commit)
        if self._heir_ticks > ELECTION_TICKS:
            self.heir = ""
        for member, progress in self.progress.items():
            progress.silent_ticks += 1
            behind = progress.match < self._log.last.index or not progress.stored_generation
            progress.stuck_ticks = progress.stuck_ticks + 1 if behind else 0
            if progress.up and behind and (progress.probing or progress.stuck_ticks >= 4):
                self._probe(member)
        if sum(p is None or p.silent_ticks < 2 * ELECTION_TICKS for p in self._voters()) < raft.majority:
            raft.follow("")
        elif self._ticks % HEARTBEAT_TICKS == 0:
            raft.replicated = min([raft.commit, *(p.match for p in self.progress.values())])
            self.start_round()
            self._prompt_heir()

    def receive(self, sender: str, message: RaftMessage) -> None:
        if (progress := self.progress.get(sender)) is None:
            return
        progress.silent_ticks = 0
        if isinstance(message, Appended):
            progress.room_bytes = message.room_bytes
            if message.index <= self._log.last.index:
                self._acknowledged(sender, progress, message.index)
        elif isinstance(message, HeartbeatReply):
            if message.round > progress.round:
                self._arrivals += 1
                progress.round, progress.arrival = message.round, self._arrivals
            progress.stored_generation = message.stored_generation
            progress.room_bytes, progress.can_lead = message.room_bytes, message.can_lead
            progress.flush_s = message.flush_ms / 1000
        elif isinstance(message, Mismatch) and message.refused_index <= self._log.last.index:
            self._back_up(sender, progress, message)

    def _acknowledged(self, member: str, progress: Progress, index: int) -> None:
        while progress.in_flight and progress.in_flight[0][0] <= index:
            progress.in_flight_weight -= progress.in_flight.popleft()[1]
        if index > progress.match:
            progress.match, progress.stuck_ticks = index, 0
            self._advance_commit()
        if progress.probing and index >= progress.next - 1:
            progress.probing = progress.needs_snapshot = False
        progress.next = max(progress.next, index + 1)
        self._send_entries(member, progress)
        if member == self.heir:
            self._prompt_heir()

    def _back_up(self, member: str, progress: Progress, mismatch: Mismatch) -> None:
        refused = mismatch.refused_index
        if refused != progress.next - 1 if progress.probing else refused < progress.match:
            return  # It answers an append that has been superseded.
        progress.match = min(progress.match, mismatch.try_index)
        progress.probing = True
        if refused <= self._log.base.index:
            progress.needs_snapshot = True
        else:
            progress.next = min(mismatch.try_index + 1, refused)
            self._probe(member)

    def _probe(self, member: str) -> None:
        """Ask whether all that was sent arrived. On a slow link this waits its turn and repeats none."""
        progress = self.progress[member]
        progress.probing, progress.stuck_ticks, progress.in_flight_weight = True, 0, 0
        progress.in_flight.clear()
        progress.next = max(progress.next, self._log.base.index + 1)
        self._send_append(member, progress, [])

    def _send_entries(self, member: str, progress: Progress) -> None:
        log = self._log
        while not progress.probing and progress.next <= log.last.index:
            if progress.next <= log.base.index:
                self._probe(member)
            elif progress.in_flight_weight >= _IN_FLIGHT_WEIGHT:
                return
            else:
                entries, weight = log.entries(progress.next, _APPEND_WEIGHT)
                self._send_append(member, progress, entries)
                progress.in_flight.append((progress.next - 1, weight))
                progress.in_flight_weight += weight

    def _send_append(self, member: str, progress: Progress, entries: list[LogEntry]) -> None:
        raft, previous = self._raft, self._log.mark(progress.next - 1)
        progress.next += len(entries)
        # A follower that keeps up flushes sooner if it has nothing to apply first, so it hears of commits
        # by `announce_commit`. But it must apply one change of members before it stores the next.
        plain = len(entries) == 1 and isinstance(entries[0].command, Writes)
        if not (plain and progress.next > self._log.last.index):
            progress.told_commit = min(raft.commit, progress.next - 1)
        raft.outside.send(member, Append(*raft.stamp, previous, entries, progress.told_commit))

    def _send_heartbeat(self, member: str, round: int) -> None:
        raft, progress = self._raft, self.progress[member]
        raft.outside.send(member, Heartbeat(*raft.stamp, raft.commit, raft.replicated, round))
        progress.told_commit = min(raft.commit, progress.match)

    def _note_flushed(self, index: int) -> None:
        if self._raft.leadership is self:
            self._flushed = index
            for progress in self.progress.values():
                progress.times_ahead = progress.times_ahead + 1 if progress.match >= index else 0
            self._advance_commit()
            self._prompt_heir()

    def _advance_commit(self) -> None:
        raft = self._raft
        index = self._of_majority([self._flushed if p is None else p.match for p in self._voters()])
        if index > raft.commit and self._log.mark(index).term == raft.term:
            raft.commit = index
        while self._deadlines and self._deadlines[0][0] <= raft.commit:
            self._deadlines.popleft()

    def _prompt_heir(self) -> None:
        # Waiting for the commit means that no proposal is left with an unknown outcome.
        raft = self._raft
        if self.heir and self.progress[self.heir].match == raft.commit == self._log.last.index:
            self._send_heartbeat(self.heir, 0)
            raft.outside.send(self.heir, TakeOver(*raft.stamp))

    def _voters(self) -> list[Progress | None]:
        """Each voter's progress; None stands for the leader itself."""
        return [self.progress.get(voter) for voter in self._raft.voters]

    def _of_majority(self, values: list[int]) -> int:
        return sorted(values)[-self._raft.majority]
