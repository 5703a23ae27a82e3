"""Raft alone: logs in memory, entries that mean nothing, and a network that the test turns by hand."""

from random import Random
from typing import NamedTuple

from kvstore.raft.log import EntryId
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
        self.whole, self.wants_copy, self.amnesic, self.fit = True, False, False, True
        self.restart()

    def restart(self):
        self.waiting = []
        self.raft = Raft(self.name, 1, self.disk.copy(), self.group.random, self)
        self.configure(1, self.group.voters, self.group.learners)

    def configure(self, generation, voters, learners="", stored=True):
        self.raft.configure(0, generation, list(voters), list(learners))
        if stored:
            self.raft.note_stored(generation)

    def forget(self):
        self.amnesic = True
        self.raft.forget()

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

    def texts(self):
        return [note.text for note in self.committed() if note.text]

    def remembered(self):
        self.amnesic = False

    def room_bytes(self):
        return 1 << 30

    def may_stand(self):
        return self.can_lead()

    def can_lead(self):
        return self.fit

    def flush_s(self):
        return 0.0

    def ticks_in(self, seconds):
        return 0


class Group(dict):
    def __init__(self, voters="abc", seed=0, learners=""):
        self.voters, self.learners, self.names = voters, learners, voters + learners
        self.random, self.wire = Random(seed), []
        self.update({name: Machine(name, self) for name in self.names})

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

    def tick(self, times, among=None, ticking=None):
        for _ in range(times):
            for name in ticking or among or self.names:
                self[name].raft.tick()
            self.run(among)

    def leaders(self):
        return "".join(name for name, machine in self.items() if machine.raft.leadership)

    def sent(self, kind):
        return [message for _, _, message in self.wire if isinstance(message, kind)]
