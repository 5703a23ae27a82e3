"""Raft alone: keeping the lead, losing it, handing it over, and proving it to a reader."""

from kvstore.raft.member import ELECTION_TICKS
from kvstore.raft.messages import Appended
from tests.raft.group import Group


def led_by_a(voters="abc"):
    group = Group(voters)
    assert group.elect("a")
    group.tick(2)
    return group


def test_followers_elect_another_leader_once_theirs_is_silent():
    group = led_by_a()
    group.tick(ELECTION_TICKS - 3, among="bc")
    assert group.leaders() == "a"
    group.tick(2 * ELECTION_TICKS, among="bc")
    assert group.leaders() in ("ab", "ac")
    group.tick(2)
    assert group.leaders() in ("b", "c")


def test_a_member_that_was_cut_off_deposes_nobody_when_it_returns():
    group = led_by_a()
    group.tick(10 * ELECTION_TICKS, among="c")
    assert group["c"].raft.term == 1
    group.tick(3 * ELECTION_TICKS)
    assert (group.leaders(), group["a"].raft.term) == ("a", 1)


def test_a_leader_that_hears_no_majority_steps_down():
    group = led_by_a("abcde")
    group.tick(5 * ELECTION_TICKS, among="abc")
    assert group.leaders() == "a"
    group.tick(2 * ELECTION_TICKS, among="ab")
    assert group.leaders() == ""


def test_a_member_votes_once_in_a_term_even_across_a_restart():
    group = Group()
    assert group.elect("a", among="ab")
    group["b"].disk.notes.clear()  # So that only its vote stands in the way.
    group["b"].restart()
    assert not group.elect("c", among="bc")
    assert group["c"].raft.term == group["a"].raft.term


def test_an_entry_of_an_older_term_commits_only_with_one_of_the_leaders_own():
    group = led_by_a()
    group["a"].propose("old")
    group.run(among="a")
    group["a"].restart()
    group["a"].raft.campaign(pre=False)
    while not group.leaders():
        group["a"].flush()
        group["b"].flush()
        sender, receiver, message = group.wire.pop(0)
        group[receiver].raft.receive(sender, message)
    group.run(among="a")
    raft = group["a"].raft
    raft.receive("b", Appended(1, raft.term, 1, 2, 0))
    assert group["a"].texts() == [] and not raft.leadership.established
    raft.receive("b", Appended(1, raft.term, 1, 3, 0))
    assert group["a"].texts() == ["old"] and raft.leadership.established


def test_a_handover_waits_until_the_successor_has_every_entry():
    group = led_by_a()
    group["a"].propose("x")
    assert group["a"].raft.leadership.hand_over("c")
    group.run(flushing="ab")
    assert group.leaders() == "a" and group["a"].texts() == ["x"]
    group.run()
    assert group.leaders() == "c" and group["c"].texts() == ["x"]
    assert not group["c"].raft.timed_out


def test_a_handover_to_a_member_that_went_silent_is_called_off():
    group = led_by_a()
    leadership = group["a"].raft.leadership
    assert leadership.hand_over("c")
    group.tick(ELECTION_TICKS + 1, among="ab")
    assert group.leaders() == "a" and not leadership.transferee


def test_nobody_is_handed_the_lead_who_says_that_it_cannot_lead():
    group = led_by_a()
    group["b"].fit = group["c"].fit = False
    group.tick(2)
    assert not group["a"].raft.leadership.hand_over()


def test_a_deposed_leader_cannot_confirm_a_round_for_its_readers():
    group = led_by_a()
    leadership = group["a"].raft.leadership
    leadership.start_narrow_round()
    group.run()
    assert leadership.confirmed_round == leadership.round
    assert group.elect("b", among="bc")
    leadership.start_round()
    group.run()
    assert leadership.confirmed_round < leadership.round and leadership.over
