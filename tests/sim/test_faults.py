"""A share of the seeds. `KVSTORE_TEST_SEEDS=full` goes on until they have reached the rare paths too."""

import os
from collections import Counter

import pytest

from kvstore_sim.run import run_seed

#: A quarter of all seeds or more reach each of these, so 60 seeds do, whatever each of them comes to mean.
COMMON = [
    "crashes_during_a_checkpoint",
    "gets_sharing_a_message",
    "guards_refused",
    "links_broken",
    "locks_granted",
    "proposals_sharing_an_entry",
    "read_rounds_widened",
    "reads_from_a_mirror",
    "sdk_adds",
    "sdk_batches",
    "sdk_pauses",
    "sdk_transactions",
    "stretches_sent_as_follower",
    "transactions_sharing_an_entry",
]
#: A few dozen seeds reach these only by luck.
RARE = [
    "attempts_that_needed_more_care",
    "bundles_handed_back",
    "copies_of_the_changes_alone",
    "copies_resumed",
    "copies_that_the_past_passed",
    "crashes_during_copy",
    "crashes_during_split",
    "journal_replays_of_both_halves",
    "lasting_faults",
    "moves_for_zones",
    "old_parts_aborted",
    "rows_lost_beside_the_items",
    "snapshots_that_met_a_part",
    "splits_while_prepared",
    "thaws",
    "wipes",
    "writes_too_old",
]
LEAST_SEEDS = 21
PATHS, MOST_SEEDS = (COMMON + RARE, 1000) if os.environ.get("KVSTORE_TEST_SEEDS") == "full" else (COMMON, 60)


@pytest.mark.slow
def test_seeds_pass_and_reach_their_paths():
    counters = Counter()
    for seed in range(MOST_SEEDS):
        if seed >= LEAST_SEEDS and all(counters[name] for name in PATHS):
            break
        report = run_seed(seed)
        assert report.violation is None, f"seed {seed}"
        counters += report.counters
    assert [name for name in PATHS if not counters[name]] == []


def test_a_seed_replays_exactly_with_its_log_or_without(capsys):
    assert run_seed(2) == run_seed(2, log=True)
    assert "node1:7400" in capsys.readouterr().out
