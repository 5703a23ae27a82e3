"""Raft alone: logs in memory, entries that mean nothing, and a network that the test turns by hand."""

from random import Random
from typing import NamedTuple

import pytest

from kvstore.raft.log import EntryId
from kvstore.raft.messages import Appended, AskVote, Vote
from kvstore.raft.raft import Raft


class Note(NamedTuple):
    term: int
    text: str = ""
    reconfigures: bool = False
    routine: bool = True


class MemoryLog:
    base = EntryId(0, 0)

    def __init__(self, vote=(0, ""), notes=()):
        self.vote, self.notes = vote, list(notes)

    @property
    def last(self):
        return self.id_at(len(self.notes))

    def save_vote(self, term, voted_for):
        self.vote = term, voted_for

    def id_at(self, index):
        return EntryId(index, self.notes[index - 1].term) if index else self.base

    def has(self, entry_id):
        return entry_id.index <= len(self.notes) and self.id_at(entry_id.index) == entry_id

    def entries(self, first, max_weight):
        return self.notes[first - 1 :], self.weight_after(first - 1)

    def weight_after(self, index):
        return len(self.notes) - index

    def append(self, note):
        self.notes.append(note)

    def cut_after(self, index):
        del self.notes[index:]

    def copy(self):
        return MemoryLog(self.vote, self.notes)


class Machine:
    """One member's `Environment`. Its disk is the log as of the last flush."""

    def __init__(self, name, group):
        self.name, self.group, self.disk = name, group, MemoryLog()
        self.restart()

    def restart(self):
        self.waiting = []
        self.raft = Raft(self.name, 1, self.disk.copy(), self.group.random, self)
        self.raft.whole, self.raft.stored_generation = True, 1
        self.raft.configure(1, list(self.group.names), [])

    def flush(self):
        waiting, self.waiting, self.disk = self.waiting, [], self.raft.log.copy()
        for done in waiting:
            done()

    def send(self, node_id, message):
        self.group.wire.append((self.name, node_id, message))

    def after_flush(self, done):
        self.waiting.append(done)

    def empty_entry(self):
        return Note(self.raft.term)

    def propose(self, text):
        self.raft.leadership.propose(Note(self.raft.term, text))
        self.raft.leadership.replicate()

    def committed(self):
        return self.raft.log.notes[: self.raft.commit]

    def remembered(self):
        pass

    def room_bytes(self):
        return 1 << 30

    def may_stand(self):
        return self.can_lead()

    def wants_copy(self):
        return False

    def can_lead(self):
        return True

    def flush_s(self):
        return 0.0

    def ticks_in(self, seconds):
        return 0


class Group(dict):
    def __init__(self, names="abc", seed=0):
        self.names, self.random, self.wire = names, Random(seed), []
        self.update({name: Machine(name, self) for name in names})

    def run(self, among=None, flushing=None):
        """Deliver and flush until all is quiet. Messages to or from the others are lost."""
        among = among or self.names
        flushing = among if flushing is None else flushing
        while self.wire or any(self[name].waiting for name in flushing):
            wire, self.wire = self.wire, []
            for sender, receiver, message in wire:
                if sender in among and receiver in among:
                    self[receiver].raft.receive(sender, message)
            for name in flushing:
                self[name].flush()

    def elect(self, name, among=None):
        self[name].raft.campaign(pre=False)
        self.run(among)
        return self[name].raft.leadership is not None

    def sent(self, kind):
        return [message for _, _, message in self.wire if isinstance(message, kind)]


def test_a_request_for_votes_and_a_vote_leave_only_after_the_flush():
    group = Group()
    group["a"].raft.campaign(pre=False)
    assert group.wire == []
    group["a"].flush()
    assert group["a"].disk.vote == (1, "a")
    group["b"].raft.receive("a", group.sent(AskVote)[0])
    group.wire.clear()
    group["b"].flush()
    assert group["b"].disk.vote == (1, "a") and [vote.granted for vote in group.sent(Vote)] == [True]


def test_an_entry_commits_once_a_majority_has_flushed_it():
    group = Group()
    assert group.elect("a")
    group["a"].propose("x")
    group.run(flushing="b")
    assert group["a"].raft.commit == 1, "the leader's own copy does not count before its flush"
    group["c"].flush()
    assert len(group.sent(Appended)) == 1
    group.run(flushing="")
    assert group["a"].committed()[-1].text == "x"


def test_a_member_that_lacks_a_committed_entry_is_not_elected():
    group = Group()
    assert group.elect("a")
    group["a"].propose("x")
    group.run(among="ab")
    assert not group.elect("c", among="bc")
    assert group.elect("b", among="bc")


def test_a_new_leader_replaces_what_the_old_one_could_not_commit():
    group = Group()
    assert group.elect("a")
    group["a"].propose("lost")
    group.run(among="a")
    assert group.elect("b", among="bc")
    group["b"].propose("kept")
    for _ in range(10):
        group["b"].raft.tick()
        group.run()
    assert [note.text for note in group["a"].committed() if note.text] == ["kept"]


def forget_the_last_entry(machine):
    machine.disk.notes.pop()
    machine.restart()
    machine.raft.forget()


def test_a_forgetful_vote_counts_only_if_every_voter_agrees():
    group = Group()
    assert group.elect("a")
    group["a"].propose("x")
    group.run(among="ab")
    forget_the_last_entry(group["b"])
    assert not group.elect("c", among="bc")
    assert not group.elect("c")
    for name in "ac":
        group[name].raft.forget()
    assert group.elect("a")
    for _ in range(20):
        group["a"].raft.tick()
        group.run()
    assert not any(each.raft.forgetful for each in group.values())
    assert all("x" in [note.text for note in each.committed()] for each in group.values())


def test_a_forgetful_member_does_not_help_a_leader_that_it_has_deposed():
    group = Group()
    assert group.elect("a")
    image = group["b"].disk.copy()
    assert group.elect("c", among="bc")
    group["b"].disk = image
    group["b"].restart()
    group["b"].raft.forget()
    group["a"].propose("stale")
    for _ in range(15):
        group["a"].raft.tick()
        group.run(among="ab")
    assert group["a"].raft.commit == 1


@pytest.mark.parametrize("names", ["abc", "abcde"])
@pytest.mark.parametrize("seed", range(10))
def test_members_agree_through_crashes_and_lost_repeated_and_late_messages(names, seed):
    group = Group(names, seed)
    random, agreed, leaders = group.random, [], {}
    for step in range(10_000):
        machine, luck = group[random.choice(names)], random.random()
        if luck < 0.6 and group.wire:
            sender, receiver, message = sent = group.wire.pop(random.randrange(len(group.wire)))
            group.wire += [sent] * (luck < 0.03)
            if luck < 0.55:
                group[receiver].raft.receive(sender, message)
        elif luck < 0.8:
            machine.flush()
        elif luck < 0.97:
            machine.raft.tick()
        elif luck < 0.973:
            machine.restart()
        elif machine.raft.leadership:
            machine.propose(str(step))
        for each in group.values():
            if leadership := each.raft.leadership:
                assert leaders.setdefault(each.raft.term, leadership) is leadership
            committed = each.committed()
            assert committed[: len(agreed)] == agreed[: len(committed)]
            agreed = max(agreed, committed, key=len)
    assert any(note.text for note in agreed)
