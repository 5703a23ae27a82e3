"""Raft alone: electing, replicating, and members whose disks have lost something."""

import pytest

from kvstore.raft.messages import Appended, AskVote, Vote
from tests.raft.group import Group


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
    machine.forget()


def test_an_amnesic_vote_counts_only_if_every_voter_agrees():
    group = Group()
    assert group.elect("a")
    group["a"].propose("x")
    group.run(among="ab")
    forget_the_last_entry(group["b"])
    assert not group.elect("c", among="bc")
    assert not group.elect("c")
    for name in "ac":
        group[name].forget()
    assert group.elect("a")
    for _ in range(20):
        group["a"].raft.tick()
        group.run()
    assert not any(each.amnesic for each in group.values())
    assert all("x" in [note.text for note in each.committed()] for each in group.values())


def test_an_amnesic_member_does_not_help_a_leader_that_it_has_deposed():
    group = Group()
    assert group.elect("a")
    image = group["b"].disk.copy()
    assert group.elect("c", among="bc")
    group["b"].disk = image
    group["b"].restart()
    group["b"].forget()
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
