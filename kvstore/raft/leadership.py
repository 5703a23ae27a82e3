"""One term of leading a group: sending the log, counting acknowledgements, and handing over."""

from __future__ import annotations

from collections import deque

from kvstore.raft.log import Entry
from kvstore.raft.member import ELECTION_TICKS, HEARTBEAT_TICKS, Member
from kvstore.raft.messages import (
    Append,
    Appended,
    Heartbeat,
    HeartbeatReply,
    Mismatch,
    RaftMessage,
    Readmit,
    TakeOver,
)
from kvstore.raft.progress import Progress
from kvstore.settings import QUICK_FLUSH_S

_APPEND_WEIGHT = 512 << 10
_IN_FLIGHT_WEIGHT = 4 << 20
_UNCOMMITTED_WEIGHT = 16 << 20
_STUCK_TICKS = 4


def keeps_up(flush_s: float, other_flush_s: float) -> bool:
    """Whether a disk that flushes in `flush_s` is about as good as the other."""
    return flush_s <= max(QUICK_FLUSH_S, 2 * other_flush_s)


class Leadership:
    """Made when a member wins an election, and of no use once `over`."""

    def __init__(self, own: Member) -> None:
        self.over = False
        self.progress: dict[str, Progress] = {}
        #: While set, nothing is proposed, so that this member can catch up and take over.
        self.transferee = ""
        #: Counts the broadcasts of heartbeats.
        self.round = 0
        self._own = own
        self._log = own.log
        self._ticks = self._handover_ticks = self._arrivals = 0
        self._flushed = self._flushing = 0
        self._recent_commits = deque([own.commit], maxlen=5)
        self.members_changed()
        self._first_index = self._reconfigured_index = self.propose(own.environment.empty_entry())
        self.replicate()
        self.start_round()

    @property
    def established(self) -> bool:
        """Whether an entry of this term is committed, and so the commit index is the group's own."""
        return self._own.commit >= self._first_index

    @property
    def congested(self) -> bool:
        return self._log.weight_after(self._own.commit) > _UNCOMMITTED_WEIGHT

    @property
    def can_reconfigure(self) -> bool:
        """One change at a time, and only once a majority could not forget the one before."""
        own = self._own
        stored = sum(self.has_stored(voter) for voter in own.voters)
        return own.commit >= self._reconfigured_index and stored >= own.majority and not self.transferee

    @property
    def confirmed_round(self) -> int:
        """A majority still followed this leader when, or after, this round began."""
        return self._of_majority([self.round if p is None else p.round for p in self._voters()])

    @property
    def writes_throttled(self) -> bool:
        return any(progress.throttles_writes and progress.responsive for progress in self.progress.values())

    @property
    def kept_after(self) -> int:
        """The entries after this one should stay in the log, since a copy needs them."""
        ends = [p.resumes_after for p in self.progress.values() if p.responsive and p.needs_copy]
        return min((end for end in ends if end is not None), default=self._log.last.index)

    @property
    def flush_times_s(self) -> list[float]:
        """Those of the voters, from the quickest to the slowest."""
        return sorted(self._own.environment.flush_s() if p is None else p.flush_s for p in self._voters())

    def has_stored(self, node_id: str) -> bool:
        holder = self.progress.get(node_id) or self._own
        return holder.stored_generation == self._own.generation

    def is_caught_up(self, node_id: str) -> bool:
        progress = self.progress.get(node_id)
        near = progress is None or (progress.up and progress.match >= self._recent_commits[0])
        return near and self.has_stored(node_id)

    def room_bytes(self) -> int:
        """The least room on any voter that is up, less what is on its way there."""
        rooms = [p.room_bytes - p.in_flight_weight for p in self._voters() if p and p.up]
        return min([self._own.environment.room_bytes(), *rooms])

    def members_changed(self) -> None:
        own, known = self._own, self.progress
        others = [member for member in own.voters + own.learners if member != own.me]
        self.progress = {member: known.get(member) or Progress(self._log.last.index + 1) for member in others}
        for member in others:
            if member not in known:
                self._probe(member)
        if self.transferee not in own.voters:
            self.transferee = ""
        self._advance_commit()

    def propose(self, entry: Entry) -> int:
        """Add an entry of this term, and return its index. Call `replicate` after proposing a batch."""
        self._log.append(entry)
        if entry.reconfigures:
            self._reconfigured_index = self._log.last.index
        return self._log.last.index

    def replicate(self) -> None:
        """Send new entries to the others while they are flushed here."""
        for member, progress in self.progress.items():
            self._send_entries(member, progress)
        if (index := self._log.last.index) > self._flushing:
            self._flushing = index
            self._own.environment.after_flush(lambda: self._note_flushed(index))

    def start_round(self) -> None:
        self.round += 1
        for member in self.progress:
            self._send_heartbeat(member, self.round)

    def start_narrow_round(self) -> None:
        """A round to a bare majority: the voters that answered the latest round, and did so first."""
        self.round += 1
        others = [(voter, p) for voter in self._own.voters if (p := self.progress.get(voter))]
        others.sort(key=lambda other: (-other[1].round, other[1].arrival))
        for voter, _ in others[: self._own.majority - 1]:
            self._send_heartbeat(voter, self.round)

    def announce_commit(self) -> None:
        for member, progress in self.progress.items():
            if progress.told_commit < min(self._own.commit, progress.match):
                self._send_heartbeat(member, 0)

    def hand_over(self, transferee: str = "") -> bool:
        """Start passing leadership to `transferee`, or to the fittest voter. Returns whether one is fit."""
        own_s = self._own.environment.flush_s()
        fit = {
            voter: (-max(p.flush_s, QUICK_FLUSH_S), p.match)
            for voter in self._own.voters
            if (p := self.progress.get(voter))
            and (not transferee or (voter == transferee and keeps_up(p.flush_s, own_s)))
            and p.can_lead
            and self.is_caught_up(voter)
        }
        if fit and not self.transferee:
            self.transferee = max(fit, key=fit.__getitem__)
            self._handover_ticks = 0
            self._prompt_transferee()
        return bool(fit)

    def yield_to_quicker(self, acks_wait: bool = False) -> None:
        """Hand over if another voter's disk is far better. The margin keeps the lead from coming back.

        An idle voter may not know yet that its disk is slow too, so it must also have shown itself quicker.
        It cannot while `acks_wait` behind this member's own reads.
        """
        own_s = self._own.environment.flush_s()
        if own_s > 2 * QUICK_FLUSH_S and not self.transferee:
            for voter, progress in self.progress.items():
                better = (acks_wait or progress.times_ahead >= 3) and not keeps_up(
                    own_s / 2, progress.flush_s
                )
                if better and self.hand_over(voter):
                    return

    def tick(self) -> None:
        """This ends the leadership if no majority has been heard for two election timeouts."""
        own = self._own
        self._ticks += 1
        self._handover_ticks += 1
        self._recent_commits.append(own.commit)
        if self._handover_ticks > ELECTION_TICKS:
            self.transferee = ""
        for member, progress in self.progress.items():
            progress.silent_ticks += 1
            behind = progress.match < self._log.last.index or not progress.stored_generation
            progress.stuck_ticks = progress.stuck_ticks + 1 if behind else 0
            if progress.up and behind and (progress.probing or progress.stuck_ticks >= _STUCK_TICKS):
                self._ask_what_arrived(member, progress)
        if sum(p is None or p.silent_ticks < 2 * ELECTION_TICKS for p in self._voters()) < own.majority:
            self.over = True
        elif self._ticks % HEARTBEAT_TICKS == 0:
            own.replicated = min([own.commit, *(p.match for p in self.progress.values())])
            self.start_round()
            self._prompt_transferee()

    def receive(self, sender: str, message: RaftMessage) -> None:
        if (progress := self.progress.get(sender)) is None:
            return
        progress.silent_ticks = 0
        if isinstance(message, Appended):
            progress.room_bytes = message.room_bytes
            if message.index <= self._log.last.index:
                self._acknowledged(sender, progress, message.index)
        elif isinstance(message, HeartbeatReply):
            if message.amnesic:
                self._readmit(sender, progress, message.round)
            elif message.round > progress.round:
                self._arrivals += 1
                progress.round, progress.arrival = message.round, self._arrivals
            progress.stored_generation = message.stored_generation
            progress.room_bytes, progress.can_lead = message.room_bytes, message.can_lead
            progress.flush_s = message.flush_ms / 1000
        elif isinstance(message, Mismatch) and message.refused_index <= self._log.last.index:
            self._back_up(sender, progress, message)

    def _readmit(self, member: str, progress: Progress, round: int) -> None:
        progress.match, progress.amnesic_round = 0, max(progress.amnesic_round, round)
        by_all = min(self.round if p is None else max(p.round, p.amnesic_round) for p in self._voters())
        readmit = Readmit(*self._own.stamp, max(self.confirmed_round, by_all), self._log.last.index)
        self._own.environment.send(member, readmit)

    def _acknowledged(self, member: str, progress: Progress, index: int) -> None:
        while progress.in_flight and progress.in_flight[0][0] <= index:
            progress.in_flight_weight -= progress.in_flight.popleft()[1]
        if index > progress.match:
            progress.match, progress.stuck_ticks = index, 0
            self._advance_commit()
        if progress.probing and index >= progress.next - 1:
            progress.probing = progress.needs_copy = False
            progress.resumes_after = None
        progress.next = max(progress.next, index + 1)
        self._send_entries(member, progress)
        if member == self.transferee:
            self._prompt_transferee()

    def _back_up(self, member: str, progress: Progress, mismatch: Mismatch) -> None:
        refused = mismatch.refused_index
        if refused != progress.next - 1 if progress.probing else refused < progress.match:
            return  # It answers an append that has been superseded.
        progress.match = min(progress.match, mismatch.try_index)
        progress.probing = True
        if refused <= self._log.base.index:
            progress.needs_copy = True
        else:
            progress.next = min(mismatch.try_index + 1, refused)
            self._probe(member)

    def _ask_what_arrived(self, member: str, progress: Progress) -> None:
        """The member may only be slow, so this repeats no entry, and later ones do not wait for it."""
        if progress.probing or progress.next <= self._log.base.index:
            self._probe(member)
        else:
            progress.stuck_ticks = 0
            self._send_append(member, progress, [])

    def _probe(self, member: str) -> None:
        """Ask whether the logs agree before `next`, and send no entries until they do."""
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

    def _send_append(self, member: str, progress: Progress, entries: list[Entry]) -> None:
        own, previous = self._own, self._log.id_at(progress.next - 1)
        progress.next += len(entries)
        # A follower that keeps up flushes sooner if it has nothing to apply first, so it hears of commits
        # by `announce_commit`. But it must apply one change of members before it stores the next.
        plain = len(entries) == 1 and entries[0].routine
        if not (plain and progress.next > self._log.last.index):
            progress.told_commit = min(own.commit, progress.next - 1)
        own.environment.send(member, Append(*own.stamp, previous, entries, progress.told_commit))

    def _send_heartbeat(self, member: str, round: int) -> None:
        own, progress = self._own, self.progress[member]
        own.environment.send(member, Heartbeat(*own.stamp, own.commit, own.replicated, round))
        progress.told_commit = min(own.commit, progress.match)

    def _note_flushed(self, index: int) -> None:
        if not self.over:
            self._flushed = index
            slow = self._own.environment.flush_s() > 2 * QUICK_FLUSH_S
            for progress in self.progress.values():
                progress.times_ahead = progress.times_ahead + 1 if slow and progress.match >= index else 0
            self._advance_commit()
            self._prompt_transferee()

    def _advance_commit(self) -> None:
        own = self._own
        index = self._of_majority([self._flushed if p is None else p.match for p in self._voters()])
        if index > own.commit and self._log.id_at(index).term == own.term:
            own.commit = index

    def _prompt_transferee(self) -> None:
        # Waiting for the commit means that no proposal is left with an unknown outcome.
        own = self._own
        if self.transferee and self.progress[self.transferee].match == own.commit == self._log.last.index:
            self._send_heartbeat(self.transferee, 0)
            own.environment.send(self.transferee, TakeOver(*own.stamp))

    def _voters(self) -> list[Progress | None]:
        """Each voter's progress; None stands for the leader itself."""
        return [self.progress.get(voter) for voter in self._own.voters]

    def _of_majority(self, values: list[int]) -> int:
        return sorted(values)[-self._own.majority]
