"""A quick share of the seeds, and proof that the checks can fail."""

from collections import Counter

import pytest

from kvstore.contents.answers import Answers
from kvstore.replication import merges, snapshot_sender
from kvstore.replication.raft import Raft
from kvstore.replication.read_index import ReadIndex
from kvstore.replication.replica import Replica
from kvstore.replication.replicas import Replicas
from kvstore.serving.proposals import Proposals
from kvstore.sim.faults import run_seed


@pytest.mark.parametrize("first", [0, 30])
def test_seeds_pass_and_reach_the_rare_paths(first):
    counters = Counter()
    for seed in range(first, first + 30):
        report = run_seed(seed)
        assert report.violation is None, f"seed {seed}"
        counters += report.counters
    rare = ["crashes_during_split", "crashes_during_merge", "crashes_during_snapshot", "thaws", "wipes"]
    rare += ["gets_sharing_a_message", "proposals_sharing_an_entry", "read_rounds_widened"]
    assert [name for name in rare if not counters[name]] == []


@pytest.mark.parametrize("seed", [589, 802, 2037, 2174, 2279, 2361, 3071, 4541])
def test_a_seed_that_once_failed_passes(seed):
    assert run_seed(seed).violation is None


def test_a_seed_replays_exactly():
    assert run_seed(2) == run_seed(2)


def answering_before_the_flush(patch):
    def after_flush(replica, done):
        replica._store.flush()
        replica.host.loop.call_soon(lambda: replica.ended or (done(), replica.advance()))

    patch(Replica, "after_flush", after_flush)


def reading_without_the_read_index(patch):
    async def at_once(reads):
        return True

    patch(ReadIndex, "_catch_up", at_once)


def voting_twice(patch):
    vote = Raft._vote

    def forgetful(raft, sender, request):
        raft.log.ballot.voted_for = ""
        vote(raft, sender, request)

    patch(Raft, "_vote", forgetful)


def merging_before_every_replica_froze(patch):
    patch(merges, "_all_stored", lambda replica, leadership: True)


def dropping_a_copy_early(patch):
    unclaimed = Replicas.unclaimed

    def with_the_frozen(replicas):
        return unclaimed(replicas) + [each.descriptor.span for each in replicas if each.descriptor.frozen]

    patch(Replicas, "unclaimed", with_the_frozen)


def missing_writes_behind_a_snapshot(patch):
    patch(snapshot_sender._Walk, "tap", lambda walk, key: None)


def applying_a_retry_twice(patch):
    patch(Answers, "recall", lambda answers, label: None)


def mixing_up_the_answers_of_a_shared_entry(patch):
    propose = Proposals._propose

    def crossed(proposals, convoy):
        return propose(
            proposals, [a._replace(reply=b.reply) for a, b in zip(convoy, convoy[::-1], strict=True)]
        )

    patch(Proposals, "_propose", crossed)


PLANTED = [
    answering_before_the_flush,
    reading_without_the_read_index,
    voting_twice,
    merging_before_every_replica_froze,
    dropping_a_copy_early,
    missing_writes_behind_a_snapshot,
    applying_a_retry_twice,
    mixing_up_the_answers_of_a_shared_entry,
]


@pytest.mark.parametrize("plant", PLANTED)
def test_a_planted_bug_is_caught(plant, monkeypatch):
    plant(monkeypatch.setattr)
    seed = next((seed for seed in range(200) if run_seed(seed).violation), None)
    assert seed is not None
    print(f"caught by seed {seed}: {run_seed(seed).violation[-200:]}")
    monkeypatch.undo()
    assert run_seed(seed).violation is None
