"""Each planted bug has a story that passes without it, and fails with it in one expected way.

That is a checker's `Violation`, or an assertion with a message. Any other failure may come from a patch that
no longer fits the code.
"""

from functools import partial

import pytest

from kvstore.keys import Span
from kvstore.operations import Check
from kvstore_sim.violation import Violation
from tests.admin import test_recovery, test_recovery_and_versions
from tests.client import test_together
from tests.client.layers import test_lock_stories
from tests.mirrors import test_mirrors
from tests.past import test_retention, test_versions
from tests.serving import test_coalescing, test_pauses
from tests.sim.planted import BUGS
from tests.slices import (
    test_copies,
    test_giving_up,
    test_last_copies,
    test_replicas,
    test_slowness,
    test_time,
)
from tests.story import Story
from tests.transactions import test_commit, test_others_in_trouble, test_sharing, test_snapshots

NOT_ON_DISK = Violation("is committed, and of its . voters only .* have it on disk")
DIVERGED = Violation("the replicas of .* differ")

#: For each bug, the test that tells its story, and a pattern of how that fails.
STORIES = {
    "answering_before_the_flush": (test_replicas.test_a_write_waits_for_the_disks_of_a_majority, NOT_ON_DISK),
    "voiding_appends_beside_a_checkpoint": (
        partial(test_replicas.test_a_write_beside_a_checkpoint_outlives_a_crash, "after it"),
        NOT_ON_DISK,
    ),
    "reading_without_the_read_index": (
        test_replicas.test_a_paused_leader_does_not_answer_from_its_old_state,
        AssertionError("a read returned an overwritten value"),
    ),
    "bundling_past_a_lock": (
        partial(test_sharing.test_a_small_transaction_that_meets_a_lock_waits_for_it, Check(b"z", 0)),
        AssertionError("a transaction went past a lock"),
    ),
    "going_on_alone_under_a_new_key": (
        test_together.test_calls_that_go_on_alone_after_a_lost_batch_are_known_for_repeats,
        AssertionError("a call was applied twice"),
    ),
    "voting_twice": (
        test_replicas.test_of_two_candidates_in_one_term_only_one_is_elected,
        Violation("has elected two leaders"),
    ),
    "merging_before_every_replica_froze": (
        test_last_copies.test_a_merge_waits_until_every_replica_has_the_freeze,
        AssertionError("a slice was merged before every replica froze"),
    ),
    "dropping_a_copy_early": (
        test_last_copies.test_a_frozen_replica_keeps_its_keys_through_a_restart,
        DIVERGED,
    ),
    "missing_writes_behind_a_copy": (
        test_copies.test_it_takes_along_the_past_and_transactions_that_commit_late,
        DIVERGED,
    ),
    "applying_a_retry_twice": (
        test_replicas.test_a_retry_through_a_new_leader_gets_the_first_answer,
        AssertionError("a retry was applied anew"),
    ),
    "mixing_up_the_answers_of_a_shared_entry": (
        test_coalescing.test_writes_that_share_an_entry_each_get_their_own_answer,
        AssertionError("a write got another's answer"),
    ),
    "reshaping_before_the_right_half_stands": (
        partial(test_last_copies.test_a_voter_that_missed_a_split_keeps_the_right_half, with_a_spare=True),
        AssertionError("the right half has lost its majority"),
    ),
    "refounding_part_of_a_slice": (
        partial(test_recovery.test_founding_part_of_a_slice_anew_is_refused, Span(b"m")),
        NOT_ON_DISK,
    ),
    "giving_up_keys_on_a_descriptor_alone": (
        test_giving_up.test_a_survivor_that_starts_without_an_order_keeps_the_last_copy,
        Violation("gave up the last whole copy"),
    ),
    "taking_a_write_of_any_age": (
        partial(
            test_pauses.test_a_node_that_wakes_refuses_the_write_that_it_slept_over,
            "a follower's socket",
            streams=False,
            clock_stops=False,
        ),
        AssertionError("an old write was applied again"),
    ),
    "giving_up_on_a_late_request": (
        partial(test_slowness.test_a_slow_commit_that_fits_in_the_timeout_is_answered_from_one_entry, 1.6),
        AssertionError("one write took several entries"),
    ),
    "leading_with_a_slow_disk": (
        partial(
            test_slowness.test_one_slow_disk_costs_clients_nothing_and_its_node_leads_again_once_mended,
            1.0,
            restarted=False,
        ),
        AssertionError("the node with the slow disk still leads"),
    ),
    "copying_again_from_the_start": (
        partial(test_copies.test_a_copy_goes_on_where_it_was, test_copies.restart_the_leader, streams=False),
        AssertionError("rows were copied twice"),
    ),
    "locking_only_what_is_written": (
        test_commit.test_who_waits_for_which_lock,
        AssertionError("a key that a transaction has read was written"),
    ),
    "locking_no_ranges": (
        test_commit.test_who_waits_for_which_lock,
        AssertionError("a range that a transaction has read was written"),
    ),
    "forgetting_a_decision_early": (
        test_commit.test_a_decision_is_kept_for_a_part_that_is_down,
        AssertionError("a transaction was applied in part"),
    ),
    "leaving_locks_behind_in_a_split": (
        test_commit.test_a_part_is_cut_by_a_split_and_commits_in_both_halves,
        AssertionError("the right half has lost its locks"),
    ),
    "taking_a_snapshot_without_a_barrier": (
        test_snapshots.test_it_does_not_have_a_write_without_an_earlier_one_though_one_pin_comes_late,
        AssertionError("a snapshot is not of one instant"),
    ),
    "expiring_a_locked_key": (
        test_commit.test_a_locked_key_does_not_expire_and_its_reader_waits_once_it_is_due,
        Violation("expired while a transaction had it locked"),
    ),
    "reading_a_mirror_without_asking": (
        test_mirrors.test_a_linearizable_read_has_a_write_that_is_still_on_its_way_to_the_mirror,
        AssertionError("a mirror returned an overwritten value"),
    ),
    "holding_a_lock_past_its_ttl": (
        test_lock_stories.test_a_holder_stops_counting_on_the_lock_before_the_next_gets_it,
        AssertionError("two clients hold the lock"),
    ),
    "guarding_by_the_clock_alone": (
        test_lock_stories.test_a_guarded_write_that_arrives_after_the_lock_has_passed_on_is_refused,
        AssertionError("a former holder wrote"),
    ),
    "copying_rows_unchecked": (
        partial(
            test_copies.test_a_row_that_any_disk_has_lost_does_not_spread, "items", "a follower", "before"
        ),
        AssertionError("a copy spread the loss of a write"),
    ),
    "stamping_an_unconfirmed_time": (
        partial(test_time.test_a_leader_that_wakes_from_a_freeze_gives_no_key_a_shorter_ttl, "put"),
        AssertionError("the ttl was not kept"),
    ),
    "founding_by_the_wall_clock": (
        test_recovery_and_versions.test_a_range_founded_from_half_a_copy_raises_versions_and_applies_transactions_whole,
        Violation("are about to go back"),
    ),
    "relaying_nothing": (
        test_others_in_trouble.test_a_node_that_is_cut_off_from_the_leader_writes_by_way_of_another,
        AssertionError("a healthy majority did not serve a key"),
    ),
    "holding_locks_for_a_dead_slice": (
        test_others_in_trouble.test_a_trickle_of_transactions_over_a_dead_slice_keeps_no_other_key_locked,
        AssertionError("a dead slice kept another's key locked"),
    ),
    "reading_past_a_prepared_part": (
        test_versions.test_a_read_waits_for_a_part_that_may_commit_below_its_version_and_a_watch_does_not,
        AssertionError("a read missed a part that had committed"),
    ),
    "forgetting_a_closing_at_an_election": (
        test_versions.test_a_slice_stays_closed_under_its_next_leader,
        AssertionError("a version was read twice, and differed"),
    ),
    "raising_the_floor_on_the_leader_alone": (
        test_retention.test_the_past_is_kept_for_its_time_and_then_all_replicas_drop_it_alike,
        DIVERGED,
    ),
    "applying_a_part_at_its_own_version": (
        partial(
            test_versions.test_all_writes_of_a_transaction_have_one_version_and_it_is_whole_or_absent, b"a"
        ),
        AssertionError("a version has a part of a transaction"),
    ),
    "not_raising_a_part_that_only_read": (
        partial(
            test_versions.test_a_later_write_of_what_a_transaction_only_read_has_a_higher_version,
            Check(b"z", 0),
        ),
        AssertionError("a write came before a transaction that had not seen it"),
    ),
    "acting_on_an_expiry_before_its_version": (
        partial(
            test_versions.test_a_key_that_was_found_expired_is_absent_at_the_version_of_the_next_write, "get"
        ),
        AssertionError("an expiry was acted on before its version"),
    ),
    "ignoring_what_a_write_must_follow": (
        test_versions.test_one_clients_writes_get_rising_versions_through_any_node,
        AssertionError("a client's versions went back"),
    ),
    "feeding_from_an_undone_past": (
        partial(test_retention.test_a_reader_or_a_feed_from_a_past_that_a_recovery_has_undone_is_told_so, 5),
        AssertionError("a reader went on from an undone past"),
    ),
}


# The other seeds show that a story does not rest on luck.
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("bug", BUGS)
def test_a_story_catches_the_bug(bug, seed, monkeypatch):
    tell, failure = STORIES[bug]
    monkeypatch.setattr(Story, "seed", seed)
    tell()
    BUGS[bug](monkeypatch.setattr)
    with pytest.raises(type(failure), match=str(failure)):
        tell()
