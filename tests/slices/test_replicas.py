import asyncio

import pytest

from kvstore.operations import Delete, Effect
from kvstore.raft.log import EntryId
from kvstore.raft.messages import AskVote, Vote
from kvstore.raft.raft import Role
from kvstore.ring.position import Position
from tests.story import story


def test_a_cut_off_leader_serves_nothing_and_its_unacknowledged_write_is_dropped():
    @story()
    async def _(ring):
        await ring.grow(3)
        old, other = ring.leader(), ring.followers()[0]
        await ring.put(old, b"k", b"first")
        ring.isolate(old)
        assert await ring.fails(ring.put(old, b"k", b"stranded")) == "outcome_unknown"
        await ring.put(other, b"k", b"second")
        assert await ring.fails(ring.get(old, b"k")) == "unavailable"
        assert await ring.fails(ring.keys(old)) == "unavailable"
        assert await ring.get(old, b"k", stale=True) == b"first"
        ring.heal()
        assert [item.value for item in await ring.check()] == [b"second"]


def test_a_paused_leader_does_not_answer_from_its_old_state():
    @story()
    async def _(ring):
        await ring.grow(3)
        old, other = ring.leader(), ring.followers()[0]
        await ring.put(old, b"k", b"old")
        old.process.loop.pause()
        ring.isolate(old)
        await asyncio.sleep(3)
        await ring.put(other, b"k", b"new")
        old.process.loop.resume()
        read = asyncio.create_task(ring.get(old, b"k"))
        await asyncio.sleep(0.5)
        ring.heal()
        assert await read == b"new", "a read returned an overwritten value"


def test_a_follower_back_from_a_partition_does_not_depose_the_leader():
    @story()
    async def _(ring):
        await ring.grow(3)
        raft = ring.replica(ring.leader()).raft
        leadership = raft.leadership
        ring.isolate(ring.followers()[0])
        await asyncio.sleep(20)
        ring.heal()
        await ring.check()
        assert raft.leadership is leadership


def test_a_leader_that_hears_nobody_steps_down():
    @story()
    async def _(ring):
        await ring.grow(3)
        deaf, others = ring.leader(), ring.followers()
        ring.network.cuts |= {(other.address, deaf.address) for other in others}
        await asyncio.sleep(5)
        await ring.put(others[0], b"k", b"1")
        assert ring.leader() is not deaf


def test_a_vote_is_remembered_across_a_crash():
    @story()
    async def _(ring):
        await ring.grow(3)
        voter, first, second = ring.machines
        ring.isolate(voter)
        slice_id, generation = ring.replica(voter).id, ring.replica(voter).raft.generation

        async def canvass(candidate):
            request = AskVote(slice_id, 50, generation, False, EntryId(1000, 49), EntryId(0, 0))
            ring.replica(voter).receive(candidate.node.peers.me, request)
            await asyncio.sleep(0.1)
            return ring.replica(voter).log.vote[1]

        assert await canvass(first) == first.node.peers.me.id
        ring.restart(voter)
        assert await canvass(second) == first.node.peers.me.id


def test_of_two_candidates_in_one_term_only_one_is_elected():
    @story()
    async def _(ring):
        await ring.grow(3)
        one, other = candidates = ring.followers()
        ring.network.cuts |= {(one.address, other.address), (other.address, one.address)}
        for machine in ring.machines:
            ring.slow_down(machine, 0.002)
        await asyncio.sleep(0.1)
        for machine in candidates:
            machine.process.loop.call_soon(ring.replica(machine).raft.campaign, False)
        await ring.until(lambda: any(ring.replica(machine).leadership for machine in candidates))
        await asyncio.sleep(0.02)
        assert sum(bool(ring.replica(machine).leadership) for machine in candidates) == 1


def test_a_write_waits_for_the_disks_of_a_majority():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, followers = ring.leader(), ring.followers()
        for follower in followers:
            follower.disk.full = True
        write = asyncio.create_task(ring.put(leader, b"k", b"1"))
        await asyncio.sleep(2)
        assert not write.done()
        followers[0].disk.full = False
        assert (await write).effect is Effect.CREATED


def test_acknowledged_writes_survive_a_power_cut_and_the_loss_of_the_leader():
    @story()
    async def _(ring):
        await ring.grow(3)
        keys, leader = await ring.load(100), ring.leader()
        for machine in ring.machines:
            ring.crash(machine, silently=True)
        ring.remove(leader)
        for machine in ring.machines:
            ring.restart(machine)
        await asyncio.sleep(3)
        assert await ring.keys() == keys


@pytest.mark.parametrize("crashes", ["during it", "after it"])
def test_a_write_beside_a_checkpoint_outlives_a_crash(crashes):
    @story(defer_s=60)
    async def _(ring):
        await ring.grow(1)
        (machine,) = ring.machines
        ring.slow_down(machine, 0.002)
        machine.disk.checkpoint_factor = 100
        await ring.put(machine, b"before", b"")
        checkpoint = asyncio.create_task(ring.ask(machine, lambda node: node.store.checkpointed()))
        await asyncio.sleep(0.01)
        await ring.put(machine, b"beside", b"")
        assert not checkpoint.done()
        if crashes == "after it":
            await checkpoint
        else:
            checkpoint.cancel()
        ring.witness.durability.check()
        ring.restart(machine)
        assert [item.key for item in await ring.check()] == [b"before", b"beside"]
        assert ring.counters["crashes_during_a_checkpoint"] == (crashes == "during it")


def test_a_retry_through_a_new_leader_gets_the_first_answer():
    @story(memory_s=30)
    async def _(ring):
        await ring.grow(3)
        first = await ring.put(ring.leader(), b"k", b"1", request_id=b"once")
        await ring.write(ring.leader(), Delete(b"k"))
        ring.crash(ring.leader())
        await asyncio.sleep(2)
        survivor = ring.leader()
        survivor.process.skew_us = 3600 * 10**6
        await ring.put(survivor, b"moves the clock", b"")
        await asyncio.sleep(20)
        assert await ring.put(survivor, b"k", b"1", request_id=b"once") == first, "a retry was applied anew"
        assert await ring.get(survivor, b"k") is None
        await asyncio.sleep(20 + ring.settings.write_lifetime_s)
        assert ring.counters["answers_forgotten"] == 1


def test_an_expired_key_stays_gone_under_a_leader_with_a_slower_clock():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, followers = ring.leader(), ring.followers()
        for follower in followers:
            follower.process.skew_us = -3600 * 10**6
        old = await ring.put(leader, b"k", b"1", ttl_us=1_030_000)
        await asyncio.sleep(1)
        assert await ring.get(followers[0], b"k") == b"1"
        await asyncio.sleep(0.03)
        assert await ring.get(followers[0], b"k") is None
        ring.crash(leader)
        assert await ring.get(followers[1], b"k") is None
        new = await ring.put(followers[1], b"k", b"2", if_version=0)
        assert new.effect is Effect.CREATED and new.version > old.version


@pytest.mark.parametrize("deadline", ["ttl_us", "expires_us"])
def test_a_key_whose_deadline_passes_before_its_put_commits_is_not_read(deadline):
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, reader = ring.leader(), ring.followers()[0]
        for machine in ring.machines:
            machine.disk.flush_s = 0.1
        start_us = 0 if deadline == "ttl_us" else leader.process.host.wall_us()
        put = asyncio.create_task(ring.put(leader, b"k", b"1", **{deadline: start_us + 10_000}))
        await asyncio.sleep(0.05)
        # The answer to the reader's question is slow, so news of the commit overtakes it.
        read = asyncio.create_task(ring.get(reader, b"k"))
        ring.network.latency_s = lambda source, target: 0.15 if source == leader.address else 0.0005
        await asyncio.sleep(0.002)
        ring.network.latency_s = lambda source, target: 0.0005
        await put
        assert await read is None


@pytest.mark.parametrize("ending", ["merges", "thaws"])
def test_the_end_of_a_freeze_brings_the_clock_that_keys_expire_by_up_to_date(ending):
    @story()
    async def _(ring):
        await ring.grow(3)
        mover = ring.followers()[0]
        home = mover.node.membership.ring.me.position
        await ring.ask(mover, lambda node: node.membership.rename(Position(home.segment, b"m")))
        await ring.settle()
        await ring.ask(mover, lambda node: node.membership.rename(home))
        if ending == "thaws":
            leaders = {ring.replica(mover, key).raft.leader for key in (b"a", b"z")}
            laggard = next(m for m in ring.machines if m.node.peers.me.id not in leaders)
            laggard.disk.flush_s = 30
        witness = next(m for m in ring.machines if m.disk.flush_s == ring.flush_s)
        await ring.until(lambda: ring.replica(witness, b"z").descriptor.frozen)
        frozen_us = witness.process.host.wall_us()
        await ring.until(lambda: not ring.replica(witness, b"z").descriptor.frozen)
        assert ring.counters[ending]
        assert ring.replica(witness, b"z").clock_us >= frozen_us - 1000


def test_a_deleted_key_stays_deleted_when_an_old_node_returns():
    @story(log_bytes=0, chunk_rows=4)
    async def _(ring):
        await ring.grow(3)
        keys = await ring.load(50)
        await asyncio.sleep(2)
        absent, sent = ring.followers()[0], ring.counters["snapshots_sent"]
        ring.crash(absent)
        for key in keys[5:45]:
            await ring.write(ring.leader(), Delete(key))
        await asyncio.sleep(3)
        ring.restart(absent)
        assert [item.key for item in await ring.check()] == keys[:5] + keys[45:]
        assert ring.counters["snapshots_sent"] == sent + 1


def test_at_the_quota_puts_are_refused_and_deletes_make_room():
    @story(quota_bytes=200_000, memory_s=5)
    async def _(ring):
        await ring.grow(3)
        via, stored = ring.followers()[0], []

        async def fill():
            while len(stored) < 500:
                await ring.put(via, key := b"k%d" % len(stored), bytes(2000))
                stored.append(key)
                await asyncio.sleep(0.2)

        assert await ring.fails(fill()) == "storage_full"
        assert await ring.keys() == sorted(stored)
        for key in stored:
            await ring.write(via, Delete(key))
        await asyncio.sleep(5)
        assert (await ring.put(via, b"k", bytes(2000))).effect is Effect.CREATED


def test_a_late_vote_does_not_elect_a_leader_again_in_its_term():
    @story()
    async def _(ring):
        await ring.grow(3)
        leader, voter = ring.followers()
        replica = ring.replica(leader)
        leader.process.loop.call_soon(replica.raft.campaign, False)
        await ring.until(lambda: replica.leadership)
        ring.isolate(leader)
        await ring.until(lambda: replica.raft.role is Role.PRE_CANDIDATE)
        late = Vote(replica.id, replica.raft.term, replica.raft.generation, False, True, EntryId(0, 0))
        leader.process.loop.call_soon(replica.receive, voter.node.peers.me, late)
        await asyncio.sleep(0.01)
        assert replica.leadership is None
