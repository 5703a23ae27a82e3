"""A quick share of the seeds, and proof that the checks can fail."""

import json
from collections import Counter

import pytest

from kvstore_sim.run import run_seed
from tests.sim.planted import BUGS, FIRST_SEEDS, is_caught, violation_with


def test_seeds_pass_and_reach_the_rare_paths():
    counters = Counter()
    for seed in range(21):
        report = run_seed(seed)
        assert report.violation is None, f"seed {seed}"
        counters += report.counters
    rare = ["crashes_during_copy", "thaws", "wipes", "lasting_faults", "links_broken", "copies_resumed"]
    rare += ["gets_sharing_a_message", "proposals_sharing_an_entry", "read_rounds_widened", "sdk_pauses"]
    rare += ["writes_too_old", "old_parts_aborted", "splits_while_prepared", "snapshots_that_met_a_part"]
    rare += [
        "reads_from_a_mirror",
        "moves_for_zones",
        "crashes_during_split",
        "locks_granted",
        "guards_refused",
        "sdk_adds",
        "sdk_transactions",
        "crashes_during_a_checkpoint",
        "journal_replays_of_both_halves",
    ]
    assert [name for name in rare if not counters[name]] == []


# Those that failed in an earlier simulator mean something else now, and live on as scripted tests.
@pytest.mark.parametrize("seed", [492, 1203, 1223, 1233, 1279, 1283, 1461, 2198, 3029, 3482])
def test_a_seed_that_once_failed_passes(seed):
    assert run_seed(seed).violation is None


def test_a_seed_replays_exactly_with_its_log_or_without(capsys):
    assert run_seed(2) == run_seed(2, log=True)
    assert "node1:7400" in capsys.readouterr().out


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug):
    seed = json.loads(FIRST_SEEDS.read_text())[bug]
    violation = violation_with(bug, seed)
    assert is_caught(bug, violation), f"{violation}; try `python -m tests.sim.planted {bug}`"
    assert seed < 20 or run_seed(seed).violation is None  # The first ones have their own test.
