"""Bugs to plant, one at a time, to show that the tests can find them.

`test_planted.py` has a story that catches each. Whether seeds catch them too is a long check:

    python -m tests.sim.planted [BUG ...]

It prints how many seeds each bug takes, and fails if one is not caught. To save time, a bug that takes a
certain plan is tried only on the seeds that have it.
"""

import asyncio
import multiprocessing
import re
import sys
from itertools import count, islice

import pytest

from kvstore import gates
from kvstore.admin.survivors import Survivors
from kvstore.client.layers import lock
from kvstore.client.together import Unsettled
from kvstore.client.transactions import Run
from kvstore.contents.answers import Answers
from kvstore.contents.contents import Contents
from kvstore.contents.history import History
from kvstore.contents.locks import Locks, Prepared
from kvstore.contents.runs import Sums
from kvstore.contents.tally import Tally
from kvstore.database import Database
from kvstore.keys import EVERYTHING
from kvstore.mirrors.mirror import Mirror
from kvstore.operations import Bundle
from kvstore.past.closing import Closing
from kvstore.peers import Unreachable
from kvstore.placement import merges, splits
from kvstore.raft import leadership
from kvstore.raft.raft import Raft
from kvstore.release import PROTOCOL
from kvstore.serving.forwarding import Delivery, Forwarder
from kvstore.serving.lock_queue import LockQueue
from kvstore.serving.proposals import Proposals
from kvstore.serving.replica_reads import ReplicaReads
from kvstore.slices import locking, state_machine
from kvstore.slices.commands import RaiseFloor
from kvstore.slices.copies.changes import Gatherer
from kvstore.slices.copies.pulling import Pull
from kvstore.slices.copies.receiving import CopyReceiver
from kvstore.slices.dropping import Dropper
from kvstore.slices.reached import Reached
from kvstore.slices.read_index import ReadIndex
from kvstore.slices.replica import Replica
from kvstore.slices.replicas import Replicas
from kvstore.slices.timekeeping import Timekeeping
from kvstore.steady import SteadyClock
from kvstore.transactions.decisions import Decisions
from kvstore_sim.run import plan_of, run_seed
from kvstore_storage.journal import Journal

#: How many promising seeds a bug may take.
MOST_SEEDS = 1000


def answering_before_the_flush(patch):
    def after_flush(replica, done):
        replica._store.flush()
        replica._host.loop.call_soon(lambda: replica.ended or (done(), replica.advance()))

    patch(Replica, "after_flush", after_flush)


def voiding_appends_beside_a_checkpoint(patch):
    def drop_both(journal, mark):
        journal.start_over(mark)

    patch(Journal, "drop_sealed", drop_both)


def reading_without_the_read_index(patch):
    async def at_once(reads):
        return True

    patch(ReadIndex, "_catch_up", at_once)


def voting_twice(patch):
    vote = Raft._vote

    def forgetful(raft, sender, request):
        raft._own.voted_for = ""
        vote(raft, sender, request)

    patch(Raft, "_vote", forgetful)


def merging_before_every_replica_froze(patch):
    patch(merges, "_all_stored", lambda replica, leadership: True)


def dropping_a_copy_early(patch):
    unclaimed = Replicas.unclaimed

    def with_the_frozen(replicas):
        return unclaimed(replicas) + [each.descriptor.span for each in replicas if each.descriptor.frozen]

    patch(Replicas, "unclaimed", with_the_frozen)


def missing_writes_behind_a_copy(patch):
    lacks = Gatherer._lacks
    patch(Gatherer, "_lacks", lambda gatherer, name, *row: name != "past" and lacks(gatherer, name, *row))


def applying_a_retry_twice(patch):
    patch(Answers, "recall", lambda answers, label: None)


def mixing_up_the_answers_of_a_shared_entry(patch):
    propose = Proposals._propose

    def crossed(proposals, bunch):
        return propose(
            proposals, [a._replace(reply=b.reply) for a, b in zip(bunch, bunch[::-1], strict=True)]
        )

    patch(Proposals, "_propose", crossed)


def reshaping_before_the_right_half_stands(patch):
    patch(splits, "right_half_stands", lambda left, routes: True)


def refounding_part_of_a_slice(patch):
    objection = Survivors.objection_to_founding

    def lenient(survivors, spans, founder):
        found = objection(survivors, spans, founder)
        return None if found and "partly outside" in found else found

    patch(Survivors, "objection_to_founding", lenient)


def giving_up_keys_on_a_descriptor_alone(patch):
    patch(Dropper, "has_word", lambda dropper, replica, for_good: True)


def taking_a_write_of_any_age(patch):
    patch(Forwarder, "is_too_old", lambda writer, arrived_at: False)
    patch(SteadyClock, "age_s", lambda clock, reading_ms: 0)


def giving_up_on_a_late_request(patch):
    def give_up(delivery, peer, leaders, reply):
        if delivery._loop.time() - late_since.setdefault(reply, delivery._loop.time()) > 0.4:
            reply.set_exception(Unreachable("no answer in time", True))

    late_since = {}
    patch(Delivery, "_check_on", give_up)
    patch(Proposals, "_is_repeat", lambda proposals, write: False)


def leading_with_a_slow_disk(patch):
    patch(leadership, "keeps_up", lambda flush_s, other_flush_s: True)


def copying_again_from_the_start(patch):
    patch(CopyReceiver, "_still_reached", lambda receiver, replica, offer: Reached())
    patch(Pull, "_has", lambda *_, **__: asyncio.sleep(0, False))


def locking_only_what_is_written(patch):
    patch(
        locking,
        "Prepared",
        lambda attempt, home, span, reads, *rest: Prepared(attempt, home, span, [], *rest),
    )


def locking_no_ranges(patch):
    patch(
        locking,
        "Prepared",
        lambda attempt, home, span, reads, ranges, *rest: Prepared(attempt, home, span, reads, [], *rest),
    )


def forgetting_a_decision_early(patch):
    patch(Decisions, "_is_finished", lambda decisions, decision: True)


def leaving_locks_behind_in_a_split(patch):
    patch(Locks, "cut", lambda locks, span, at: None)


def taking_a_snapshot_without_a_barrier(patch):
    propose = Replica.propose

    def at_once(replica, command, done=None):
        held, replica.held = replica.held, None
        propose(replica, command, done)
        replica.held = held

    patch(Replica, "propose", at_once)


def expiring_a_locked_key(patch):
    expire = state_machine._expire

    def regardless(*arguments):
        with pytest.MonkeyPatch.context() as inner:
            inner.setattr(state_machine, "_locked", lambda state, contents, keys: set())
            expire(*arguments)

    patch(state_machine, "_expire", regardless)


def reading_a_mirror_without_asking(patch):
    async def at_once(mirror, readers):
        for reader in readers:
            reader.current.set_result([reader.part])

    patch(Mirror, "_catch_up", at_once)


def holding_a_lock_past_its_ttl(patch):
    patch(lock, "TRUSTED_SHARE", 1.3)


def guarding_by_the_clock_alone(patch):
    patch(Run, "require", lambda run, key, version, failure: None)


def copying_rows_unchecked(patch):
    patch(
        Contents,
        "read_runs",
        lambda contents, name, keys, rows: contents.scan(name, keys, rows, 2000, 1 << 20),
    )
    patch(Contents, "check", lambda contents, keys: asyncio.sleep(0))
    patch(Tally, "sums", lambda tally, span: Sums(digest=None))


def stamping_an_unconfirmed_time(patch):
    async def at_once(timekeeping, replica):
        return bool(replica.leadership)

    patch(Timekeeping, "confirm", at_once)
    patch(Timekeeping, "_judge", take_the_latest)


def take_the_latest(timekeeping, term, answers):
    term.replica.time.lead_us = max(each.lead_us for each in (term.replica.time, *answers.values()))


def reading_past_a_prepared_part(patch):
    patch(Prepared, "may_change", lambda part, read, version: False)


def forgetting_a_closing_at_an_election(patch):
    grant = Closing._grant

    async def in_memory(closing, wishes):
        replica = wishes[0].replica
        replica.known_state.last_version = max(replica.version, *[wish.version for wish in wishes])
        await grant(closing, wishes)

    patch(Closing, "_grant", in_memory)


def raising_the_floor_on_the_leader_alone(patch):
    propose = Replica.propose

    def by_itself(replica, command, done=None):
        if not isinstance(command, RaiseFloor):
            return propose(replica, command, done)
        return replica._contents.history.raise_floor(replica.descriptor.span, command.version)

    patch(Replica, "propose", by_itself)


def applying_a_part_at_its_own_version(patch):
    finish = locking.finish

    def at_its_own(state, contents, time_us, parts, committed):
        own = {part.attempt: part.version + 1 for part in parts if part.attempt in committed and part.version}
        finish(state, contents, time_us, parts, committed | own)

    patch(locking, "finish", at_its_own)


def not_raising_a_part_that_only_read(patch):
    finish = locking.finish

    def only_writers(state, contents, time_us, parts, committed):
        writers = {part.attempt for part in parts if part.writes}
        finish(state, contents, time_us, parts, {each: committed[each] for each in writers & set(committed)})

    patch(locking, "finish", only_writers)


def acting_on_an_expiry_before_its_version(patch):
    async def at_once(reads, overdue):
        return True

    patch(ReplicaReads, "_removed", at_once)


def ignoring_what_a_write_must_follow(patch):
    async def at_once(database, version):
        pass

    patch(Database, "write_after", at_once)


def feeding_from_an_undone_past(patch):
    patch(History, "undoings_of", lambda history, span: ())


def founding_by_the_wall_clock(patch):
    found = Replicas.found

    def forgetfully(replicas, spans=(EVERYTHING,), generation=1, least_us=0):
        for replica in replicas:
            if not replica.whole:
                replica.state.clock_us = replica.state.wall_lead_us = replica.state.last_version = 0
        replicas.above_undone = 1
        found(replicas, spans, generation)

    patch(Replicas, "found", forgetfully)


def bundling_past_a_lock(patch):
    write = state_machine._write

    def regardless(state, contents, time_us, writes, after):
        with pytest.MonkeyPatch.context() as inner:
            if Bundle in map(type, writes):
                inner.setattr(state_machine, "_locked", lambda state, contents, keys: set())
            return write(state, contents, time_us, writes, after)

    patch(state_machine, "_write", regardless)


def going_on_alone_under_a_new_key(patch):
    patch(Unsettled, "pause", lambda unsettled: (yield from ()))


def relaying_nothing(patch):
    patch(Forwarder, "unreached_by_way_of", lambda forwarder, peer, descriptor: [])


def holding_locks_for_a_dead_slice(patch):
    patch(gates, "NO_LOCKS_WHILE_STALLED", PROTOCOL + 1)
    patch(LockQueue, "stalled_in_way", lambda queue, replica, footprint, attempt=b"": None)


LOST = "only .* have it on disk|gave up the last whole copy"
DIVERGED = "were both applied|replicas of .* differ|applied after a later version"
NOT_LINEARIZABLE = "is not linearizable|was written twice"
NOT_SERIALIZABLE = "not strictly serializable"
TORN = "of its writes to .* these were applied|was told the versions|was added to"
MISREAD = "a reader of .* was given|and was counted as"
NOT_SERVED = "were a healthy majority|has a healthy majority"
#: What a seed's violation must say. Any other, or a crash, may come from a patch that no longer fits.
EXPECTED = {
    answering_before_the_flush: LOST,
    reading_without_the_read_index: f"{NOT_LINEARIZABLE}|{NOT_SERIALIZABLE}",
    voting_twice: "elected two leaders",
    merging_before_every_replica_froze: f"{LOST}|{DIVERGED}|which is not frozen here",
    dropping_a_copy_early: f"{LOST}|{DIVERGED}|a scan of|was counted as|a stale read missed",
    missing_writes_behind_a_copy: f"{LOST}|{DIVERGED}",
    applying_a_retry_twice: f"{NOT_LINEARIZABLE}|{TORN}",
    mixing_up_the_answers_of_a_shared_entry: f"{NOT_LINEARIZABLE}|{TORN}",
    reshaping_before_the_right_half_stands: f"{LOST}|did not settle",
    refounding_part_of_a_slice: f"{LOST}|recovery lost",
    giving_up_keys_on_a_descriptor_alone: "gave up the last whole copy|recovery lost",
    taking_a_write_of_any_age: "woke, .* went back",
    giving_up_on_a_late_request: "one write took|a request failed, though",
    leading_with_a_slow_disk: "is slow, with flushes",
    copying_again_from_the_start: "still had no whole copy",
    locking_only_what_is_written: NOT_SERIALIZABLE,
    locking_no_ranges: NOT_SERIALIZABLE,
    forgetting_a_decision_early: TORN,
    leaving_locks_behind_in_a_split: f"{TORN}|{NOT_SERIALIZABLE}|{DIVERGED}",
    taking_a_snapshot_without_a_barrier: f"{NOT_SERIALIZABLE}|snapshot .* has",
    expiring_a_locked_key: "expired while a transaction had it locked",
    reading_a_mirror_without_asking: f"{NOT_LINEARIZABLE}|{NOT_SERIALIZABLE}",
    holding_a_lock_past_its_ttl: "the lock went to .* while",
    guarding_by_the_clock_alone: "wrote after the lock had passed on",
    copying_rows_unchecked: "not the last changes that were applied|damage was not mended",
    voiding_appends_beside_a_checkpoint: LOST,
    stamping_an_unconfirmed_time: "expired early|the lock went to .* while",
    founding_by_the_wall_clock: "did not raise the versions|are about to go back",
    bundling_past_a_lock: f"{NOT_SERIALIZABLE}|{TORN}|{DIVERGED}|is no serial order",
    going_on_alone_under_a_new_key: NOT_LINEARIZABLE,
    relaying_nothing: NOT_SERVED,
    holding_locks_for_a_dead_slice: NOT_SERVED,
    reading_past_a_prepared_part: MISREAD,
    forgetting_a_closing_at_an_election: f"{MISREAD}|were both applied|{DIVERGED}|{LOST}",
    raising_the_floor_on_the_leader_alone: DIVERGED,
    applying_a_part_at_its_own_version: f"{MISREAD}|was told the versions",
    not_raising_a_part_that_only_read: "is no serial order",
    acting_on_an_expiry_before_its_version: "before its removal had a version",
    ignoring_what_a_write_must_follow: "a client's write got version",
    feeding_from_an_undone_past: "after a recovery it is",
}
BUGS = {bug.__name__: bug for bug in EXPECTED}
ENDINGS = {
    copying_rows_unchecked: "lose_a_row",
    feeding_from_an_undone_past: "disaster",
    reshaping_before_the_right_half_stands: "split_with_two_laggards",
    refounding_part_of_a_slice: "disaster",
    giving_up_keys_on_a_descriptor_alone: "disaster",
    founding_by_the_wall_clock: "disaster",
    relaying_nothing: "busy_keys",
    taking_a_write_of_any_age: "sleep_over_a_write",
    giving_up_on_a_late_request: "all_disks_slow",
    leading_with_a_slow_disk: "one_disk_slow",
    copying_again_from_the_start: "interrupted_copy",
}
OF_TRANSACTIONS = (
    bundling_past_a_lock,
    locking_only_what_is_written,
    locking_no_ranges,
    forgetting_a_decision_early,
    leaving_locks_behind_in_a_split,
    taking_a_snapshot_without_a_barrier,
    expiring_a_locked_key,
    reading_past_a_prepared_part,
    applying_a_part_at_its_own_version,
    not_raising_a_part_that_only_read,
)


def is_promising(bug, plan):
    if plan.nodes > 6:  # They take long.
        return False
    if bug is holding_locks_for_a_dead_slice:
        return plan.ending == "busy_keys" and plan.replicas == 1 and plan.nodes >= 3
    if bug in ENDINGS:
        return plan.ending == ENDINGS[bug] and plan.replicas == 3 and plan.nodes >= 3
    if bug in OF_TRANSACTIONS:
        return plan.transacts and not (plan.lasting or plan.ending)
    if bug in (holding_a_lock_past_its_ttl, guarding_by_the_clock_alone):
        return plan.locks
    return plan.mirrors or bug is not reading_a_mirror_without_asking


def search(name):
    """Whether a seed catches the bug, and a line that says so."""
    bug = BUGS[name]
    seeds = (seed for seed in count() if is_promising(bug, plan_of(seed)))
    for tried, seed in enumerate(islice(seeds, MOST_SEEDS), 1):
        with pytest.MonkeyPatch.context() as patches:
            bug(patches.setattr)
            violation = run_seed(seed).violation
        if violation and re.search(EXPECTED[bug], violation):
            return True, f"{name}: {tried} tried, and seed {seed}: {violation.strip().splitlines()[-1][:200]}"
    return False, f"{name}: NOT CAUGHT by {MOST_SEEDS} seeds"


def main(names):
    if unknown := [name for name in names if name not in BUGS]:
        sys.exit(f"no such bug: {', '.join(unknown)}. There are: {', '.join(BUGS)}")
    missed = 0
    with multiprocessing.Pool() as pool:
        for caught, line in pool.imap_unordered(search, names):
            print(line, flush=True)
            missed += not caught
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(BUGS)))
