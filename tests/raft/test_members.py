"""Raft alone: learners, changes of members, and members that lack the state or are written off."""

from kvstore.raft.member import ELECTION_TICKS
from tests.raft.group import Group, Note


def test_a_learner_gets_the_log_but_is_not_counted_and_never_stands():
    group = Group("abc", learners="d")
    assert group.elect("a")
    group["a"].propose("x")
    group.run(among="ad")
    assert group["d"].raft.log.notes[-1].text == "x" and group["a"].texts() == []
    assert not group.elect("d")


def test_one_change_of_members_waits_until_a_majority_has_stored_the_last():
    group = Group("abc", learners="d")
    assert group.elect("a")
    group.tick(2)
    leadership = group["a"].raft.leadership
    assert leadership.can_reconfigure
    leadership.propose(Note(1, "d votes", reconfigures=True))
    assert not leadership.can_reconfigure
    leadership.replicate()
    group.run()
    for name in "abcd":
        group[name].configure(2, "abcd", stored=name in "ab")
    group.tick(2)
    assert not leadership.can_reconfigure
    group["c"].raft.note_stored(2)
    group.run()
    assert leadership.can_reconfigure


def test_a_new_voter_counts_toward_the_majority_at_once():
    group = Group("abc", learners="d")
    assert group.elect("a")
    for machine in group.values():
        machine.configure(2, "abcd")
    group["a"].propose("x")
    group.run(among="ab")
    assert group["a"].texts() == []
    group.tick(ELECTION_TICKS, among="abd")
    assert group["a"].texts() == ["x"]


def test_a_leader_that_is_removed_tells_the_others_and_forgets_the_commit():
    group = Group()
    assert group.elect("a")
    group["a"].propose("a leaves")
    group.run()
    group["a"].raft.leave(applied=1)
    group.run()
    assert (group.leaders(), group["a"].texts(), group["b"].texts()) == ("", [], ["a leaves"])


def test_a_member_that_is_not_whole_votes_but_neither_stands_nor_takes_entries():
    group = Group()
    group["b"].whole = False
    assert not group.elect("b")
    assert group.elect("a", among="ab")
    assert group["b"].raft.log.notes == [] and group["a"].raft.leadership.progress["b"].needs_copy


def test_a_member_that_wants_a_copy_refuses_entries_until_the_leader_knows_it():
    group = Group()
    assert group.elect("a")
    group["b"].wants_copy = True
    group["a"].propose("x")
    group.tick(ELECTION_TICKS)
    assert group["a"].texts() == ["x"] and len(group["b"].raft.log.notes) == 1
    assert [name for name, each in group["a"].raft.leadership.progress.items() if each.needs_copy] == ["b"]


def test_a_survivor_leads_alone_only_once_the_others_are_written_off():
    group = Group()
    assert group.elect("a")
    group["a"].propose("x")
    group.run()
    group.tick(5 * ELECTION_TICKS, among="c")
    assert not group["c"].raft.leadership
    group["c"].raft.write_off(["a", "b"])
    group["c"].configure(1, "abc")
    group.tick(1, among="c")
    assert group["c"].raft.leadership and group["c"].texts() == ["x"]
