"""One story each: joining, renaming, sums, lookups, near fingers and trees."""

import asyncio

import pytest
from msgspec.structs import replace

from kvstore.peers import Peer
from kvstore.ring.position import Position
from kvstore.ring.ring import LookupFailed, Pace, Totals
from kvstore_sim.routing.measures import is_tiling, report_share
from kvstore_sim.routing.world import World

ORIGIN = Position(0, b"")


def settle(world, limit_s=10):
    assert world.run_until(lambda: world.ring_is_right() and world.fingers_are_right(), limit_s) is not None


def grown(size, seed=1):
    world = World(seed)
    founder = world.start(world.new_entry())
    for _ in range(size - 1):
        world.start(world.new_entry(), [Peer("", founder.ring.me.address)])
    settle(world)
    for member in world.members.values():
        member.answer = report_share
    return world, [world.members[entry.id] for entry in world.order()]


def timed(world, member, work):
    began = world.clock.now
    [result] = world.finish([(member, work)])
    return result, world.clock.now - began


async def failure_of(work):
    with pytest.raises(LookupFailed) as caught:
        await work
    return str(caught.value)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 23])
def test_totals_are_exact_for_any_size(size):
    world, members = grown(size)
    for index, member in enumerate(members):
        member.ring.set_load(2**index, 1 + index % 2)
    world.run_for(15)
    assert {member.ring.totals() for member in members} == {Totals(size, 2**size - 1, size + size // 2)}


def test_nodes_that_all_restart_at_once_form_one_ring_from_their_disks():
    world, members = grown(9)
    world.run_for(1)
    for member in members:
        world.kill(member)
    for member in members[::2]:
        world.start(member.ring.me, member.remembered)
    assert world.run_until(world.ring_is_right, 2) is not None


def test_a_node_whose_peers_are_gone_stands_alone_and_is_found_later():
    world, (first, second) = grown(2)
    world.run_for(1)
    world.kill(first)
    world.kill(second)
    ring = world.start(first.ring.me, first.remembered).ring
    assert not ring.joined
    assert world.run_until(lambda: ring.joined, 2) is not None
    world.start(second.ring.me)  # It remembers nobody, so the first must come to it.
    settle(world, 4)


def test_a_join_never_shortens_the_lists_of_the_others():
    world, members = grown(8)
    world.start(world.new_entry(), [members[0].ring.me.peer])
    for _ in range(200):
        world.run_for(0.0005)
        assert all(len(member.ring.successors) == 5 for member in members)
    assert world.ring_is_right()


@pytest.mark.parametrize("size", [2, 3, 6, 16])
def test_a_rename_is_known_within_round_trips(size):
    world, members = grown(size)
    for _ in range(6):
        member = world.anyone()
        world.rename(member, Position(world.random.randrange(3), world.uniform_key()))
        assert world.run_until(world.ring_is_right, 0.05, 0.005) is not None
        settle(world)
    ring = members[0].ring
    ring.rename(replace(ring.me, renames=ring.me.renames + 1, leaving=True))
    world.run_for(0.01)
    assert world.members[ring.predecessor.id].ring.successors[0].leaving


def test_what_is_remembered_is_bounded_and_stored_only_when_it_changes():
    world, members = grown(4)
    for number in range(100):
        members[0].ring.meet(Peer(f"gone{number}", f"gone:{number}"))
    world.run_for(5)
    stored = members[0].remembered
    assert len(stored) == 32
    assert {member.ring.me.peer for member in members[1:]} <= set(stored)
    members[0].ring.meet(stored[0])
    world.run_for(10)
    assert members[0].remembered is stored


def test_a_closed_connection_is_noticed_at_once():
    world, members = grown(6)
    world.kill(members[2], silently=False)
    assert world.run_until(world.ring_is_right, 0.05, 0.005) is not None


def test_every_node_finds_every_owner_in_four_hops_of_sixteen():
    world, members = grown(16)
    for member in members:
        for index, owner in enumerate(world.order()):
            at, below = world.finish(
                [(member, member.ring.lookup([owner.position], b)) for b in (False, True)]
            )
            assert (at.owner, below.owner) == (owner, world.order()[index - 1])
            assert len(at.route) <= 4
            assert at.route[-1:] == ([] if owner == member.ring.me else [owner])


def test_a_lookup_heads_for_the_nearest_replica():
    world, members = grown(3)
    far = members[1].ring.me.address
    world.network.latency_s = lambda source, target: 0.05 if far in (source, target) else 0.0005
    world.run_for(20)
    positions = [member.ring.me.position for member in members]
    assert timed(world, members[0], members[0].ring.lookup(positions[1:]))[0].owner == members[2].ring.me
    assert timed(world, members[0], members[0].ring.lookup(positions[::-1]))[0].route == []


def test_a_dead_finger_costs_one_short_timeout_and_is_then_passed_over():
    world, members = grown(32)
    world.kill(members[16])
    found, took_s = timed(world, members[0], members[0].ring.lookup([members[18].ring.me.position]))
    assert found.owner == members[18].ring.me
    assert Pace().slack_s < took_s < 2 * Pace().slack_s
    assert members[16].ring.me not in members[0].ring.known()


def test_a_dead_owner_is_succeeded_by_the_node_before_it():
    world, members = grown(16)
    world.kill(members[9])
    found, _ = timed(world, members[0], members[0].ring.lookup([members[9].ring.me.position]))
    assert found.owner == members[8].ring.me


def test_a_lookup_whose_answers_are_lost_fails_in_time():
    world, members = grown(16)
    world.network.cuts.add((members[9].ring.me.address, members[0].ring.me.address))
    message, took_s = timed(
        world, members[0], failure_of(members[0].ring.lookup([members[9].ring.me.position]))
    )
    assert "in time" in message
    assert took_s == pytest.approx(Pace().lookup_s)


def test_near_fingers_replace_far_ones_and_leave_the_exact_ones_alone():
    world, members = grown(24)
    west = {member.ring.me.address for member in world.random.sample(members, 12)}

    def near_and_exact():
        return [
            ((ring.me.address in west) != (f["near"]["address"] in west), f["near"] == f["exact"])
            for ring in (member.ring for member in members)
            for f in ring.describe()["fingers"][3:]
        ]

    world.run_for(10)
    assert all(same for _, same in near_and_exact())
    world.network.latency_s = lambda source, target: 0.0005 if (source in west) == (target in west) else 0.04
    assert any(far for far, _ in near_and_exact())
    assert world.run_until(lambda: not any(far for far, _ in near_and_exact()), 90, 1) is not None
    assert world.fingers_are_right()


def test_a_stranger_is_timed_on_request_but_not_on_every_request():
    world = World(1, Pace(samples=0))
    world.populate(16, fingers=True)
    ring, stranger = world.members[world.order()[0].id].ring, world.order()[11]
    assert ring.round_trip_s(stranger.id) is None
    for _ in range(10):
        ring.keep_timed(stranger.peer)
        world.run_for(0.005)
    assert ring.round_trip_s(stranger.id) == pytest.approx(0.001)
    assert world.network.frames_sent == 2


def test_a_tree_asks_every_node_once_even_those_with_empty_arcs():
    world, members = grown(12)
    for member in members[3:6]:
        world.rename(member, ORIGIN)
    settle(world)
    asked = []
    for member in members:

        async def answer(pieces, question, me=member.ring.me):
            asked.append((me.id, question, bool(pieces)))
            return await report_share(pieces, question)

        member.answer = answer
    gathered, _ = timed(world, members[4], members[4].ring.gather(ORIGIN, ORIGIN, b"?", 1))
    assert sorted(note[:2] for note in asked) == sorted((node_id, b"?") for node_id in world.members)
    assert sum(not has_keys for _, _, has_keys in asked) == 2
    assert is_tiling(gathered.answers, ORIGIN, ORIGIN, 3)
    assert not is_tiling(gathered.answers * 2, ORIGIN, ORIGIN, 3)
    assert not gathered.doubtful


@pytest.mark.parametrize("silently", [False, True])
def test_a_dead_branch_is_noticed_soon_and_doubted_only_if_it_may_have_run(silently):
    world, members = grown(16)
    world.kill(members[8], silently)
    world.run_for(0.001)
    gathered, took_s = timed(world, members[0], members[0].ring.gather(ORIGIN, ORIGIN, b"", 60))
    assert is_tiling(gathered.answers, ORIGIN, ORIGIN, 3)
    assert gathered.doubtful == silently
    assert took_s < 1.5


def test_a_slow_answer_is_waited_for_and_one_past_all_time_fails_the_tree():
    world, members = grown(8)

    async def slow(pieces, question):
        await asyncio.sleep(4)
        return await report_share(pieces, question)

    members[7].answer = slow
    gathered, _ = timed(world, members[0], members[0].ring.gather(ORIGIN, ORIGIN, b"", 5))
    assert (len(gathered.answers), gathered.doubtful) == (8, False)
    _, took_s = timed(world, members[0], failure_of(members[0].ring.gather(ORIGIN, ORIGIN, b"", 0.5)))
    assert took_s == pytest.approx(0.5 + Pace().lookup_s)
