"""Slow disks, narrow links and copies that take long."""

import asyncio

import pytest

from kvstore.operations import Effect, Outcome
from tests.story import story

LARGE = bytes(4 << 20)


async def takes_one_entry(ring, request):
    log = ring.replica(ring.leader()).log
    before = log.last.index
    (outcome,) = await asyncio.gather(request, return_exceptions=True)
    assert log.last.index - before <= 1, "one write took several entries"
    assert isinstance(outcome, Outcome) and outcome.effect in (Effect.CREATED, Effect.REPLACED)
    assert log.last.index - before == 1


@pytest.mark.parametrize("flush_s", [1.6, 6.0])
def test_a_slow_commit_that_fits_in_the_timeout_is_answered_from_one_entry(flush_s):
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        for machine in ring.machines:
            ring.slow_down(machine, flush_s)
        for number, via in enumerate(ring.machines):
            await takes_one_entry(ring, ring.put(via, b"k", b"v", request_id=b"%d" % number))


def test_an_entry_does_not_wait_while_followers_that_have_just_turned_slow_are_asked_after():
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        for machine in ring.machines:
            ring.slow_down(machine, 2.0)
        await ring.until(lambda: all(machine.disk.busy_until < ring.clock.now for machine in ring.machines))
        first = asyncio.create_task(ring.put(ring.leader(), b"k", b"1"))
        await asyncio.sleep(1)
        for machine in ring.followers():
            machine.node.store.flush(everything=True)  # So that another flush follows at once.
        assert (await ring.timed(ring.put(ring.leader(), b"k", b"2")))[1] < 3.5
        await first


def test_a_clients_own_repeat_of_a_slow_write_shares_its_entry():
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        for machine in ring.machines:
            ring.slow_down(machine, 2.5)

        async def twice():
            first = asyncio.create_task(ring.put(ring.machines[0], b"k", b"v", request_id=b"once"))
            await asyncio.sleep(1)
            assert await ring.put(ring.machines[1], b"k", b"v", request_id=b"once") == await first
            return await ring.put(ring.machines[2], b"k", b"v", request_id=b"once")

        await takes_one_entry(ring, twice())


def test_a_large_value_is_written_and_read_over_narrow_links():
    @story(request_timeout_s=30, balance_min_bytes=1 << 40)
    async def _(ring):
        ring.network.streams = True
        await ring.grow(5)
        ring.bytes_per_s = 20e6 / 8
        outsider = next(machine for machine in ring.running if machine not in ring.holders())
        for number, via in enumerate([ring.leader(), outsider]):
            await takes_one_entry(ring, ring.put(via, b"k", LARGE, request_id=b"%d" % number))
        assert await ring.get(outsider, b"k") == LARGE


def test_a_large_write_misses_the_leader_only_once():
    @story(request_timeout_s=30, balance_min_bytes=1 << 40, replicas=5)
    async def _(ring):
        await ring.grow(7)
        outsider = next(machine for machine in ring.running if machine not in ring.holders())
        await ring.put(outsider, b"k", b"")
        last_resorts = iter([*ring.followers(), ring.leader()])
        outsider.node.database._writer._forwarder.best = lambda *_: next(last_resorts).node.peers.me
        large = []
        ring.network.spoil = lambda frame: (
            (len(frame) > len(LARGE) and large.append(b"Propose" in frame)) or frame
        )
        await ring.put(outsider, b"k", LARGE)
        assert sum(large) == 2


def test_a_request_whose_answer_is_lost_is_not_awaited_to_the_end():
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        leader, via = ring.leader(), ring.followers()[0]
        ring.network.cuts.add((leader.address, via.address))
        asyncio.get_running_loop().call_later(0.2, ring.heal)
        outcome, took_s = await ring.timed(ring.put(via, b"k", b"v", request_id=b"once"))
        assert outcome.effect is Effect.CREATED and took_s < 1.5 and ring.counters["calls_found_lost"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("flush_s", [1.0, 1.5, 2.5])
@pytest.mark.parametrize("restarted", [True, False])
def test_one_slow_disk_costs_clients_nothing_and_its_node_leads_again_once_mended(flush_s, restarted):
    @story()
    async def _(ring):
        await ring.grow(3)
        slow, via = ring.leader(), ring.followers()[0]
        ring.slow_down(slow, flush_s)
        if restarted:
            ring.restart(slow)
        await asyncio.sleep(2)
        for _ in range(8):
            await ring.put(via, b"k", b"first")
            await asyncio.sleep(1)
        await asyncio.sleep(2)
        assert ring.leader() is not slow, "the node with the slow disk still leads"
        term = ring.replica(via).raft.term
        for number in range(60):
            machine, value = ring.machines[number % 3], b"%d" % number
            assert (await ring.timed(ring.put(machine, b"k", value)))[1] < 0.1
            found, took_s = await ring.timed(ring.get(machine, b"k"))
            assert found == value and took_s < 0.1
            await asyncio.sleep(number % 5)
        assert ring.replica(via).raft.term == term and ring.leader() is not slow
        ring.slow_down(slow, ring.flush_s)
        await ring.settle(20)
        assert ring.leader() is slow


@pytest.mark.parametrize("slow_ones", [1, 2])
def test_a_leader_is_elected_though_votes_take_longer_than_the_election_timeout(slow_ones):
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        followers = ring.followers()
        for machine in followers[:slow_ones]:
            ring.slow_down(machine, 2.0)
        ring.crash(ring.leader())
        await asyncio.sleep(1)
        assert (await ring.put(followers[0], b"k", b"v")).effect is Effect.CREATED


@pytest.mark.parametrize("flush_s", [1.0, 3.5])
def test_a_merge_waits_for_a_slow_disk_without_freezing_the_slice(flush_s):
    @story()
    async def _(ring):
        await ring.grow(3)
        _, mover, laggard = sorted(ring.machines, key=lambda m: m.node.membership.ring.me.rank)
        await ring.move(mover, b"x")
        await ring.settle()
        ring.slow_down(laggard, flush_s)
        await ring.move(mover, b"")
        await asyncio.sleep(180)
        assert ring.counters["freezes"] <= 1, (
            "only the first try may come before the disk is known to be slow"
        )
        ring.slow_down(laggard, ring.flush_s)
        await ring.settle(20)
        assert ring.counters["merges"] == 1


def test_a_merge_goes_through_when_all_disks_are_slow_alike():
    @story()
    async def _(ring):
        await ring.grow(3)
        mover = ring.followers()[0]
        await ring.move(mover, b"x")
        await ring.settle()
        for machine in ring.machines:
            ring.slow_down(machine, 0.8)
        await ring.move(mover, b"")
        await ring.settle()
        assert ring.counters["merges"] == 1


def test_a_leader_does_not_yield_to_a_disk_that_was_only_quicker_before_all_slowed_down():
    @story(request_timeout_s=30)
    async def _(ring):
        await ring.grow(3)
        await ring.move(ring.followers()[0], b"m")
        await ring.settle()
        idle = ring.leader(b"z")
        ring.slow_down(idle, 0.1)
        for _ in range(5):
            await ring.put(idle, b"z", b"")
            await asyncio.sleep(0.3)
        await asyncio.sleep(2)
        for machine in ring.machines:
            ring.slow_down(machine, 1.5 if machine is idle else 2.0)
        term = ring.replica(idle, b"z").raft.term
        await ring.put(idle, b"a", b"")
        await asyncio.sleep(5)
        assert ring.replica(idle, b"z").raft.term == term
