"""Watches, feeds, readers of the past, backups and tokens, while releases are mixed and as that ends."""

import asyncio

import pytest

from kvstore.contents.cluster_settings import Quota
from kvstore.keys import EVERYTHING
from kvstore.release import PREVIOUS_PROTOCOL, PROTOCOL
from tests.admin.test_recovery_in_a_change import STILL
from tests.admin.test_tokens_and_quotas import kept, names, wish
from tests.clients import Clients, split_and_merge
from tests.past.stories import feed, state_at
from tests.story import story
from tests.transactions.stories import contents_of, puts, stuck, three_slices, transact

OLD = STILL | {"protocol": PREVIOUS_PROTOCOL, "chunk_rows": 4}


async def roll(ring, machines, every_s=1.5):
    for machine in machines:
        ring.restart(machine, protocol=PROTOCOL)
        await asyncio.sleep(every_s)


async def finish(ring, last):
    ring.restart(last, protocol=PROTOCOL)
    await ring.until(lambda: ring.counters["upgrades_finished"])


async def cut_the_power(ring):
    for machine in ring.machines:
        ring.crash(machine, silently=True)
    for machine in ring.machines:
        ring.restart(machine)


async def cut_a_leader_off(ring):
    ring.isolate(ring.leader(b"z"))
    await asyncio.sleep(3)
    ring.heal()


@pytest.mark.parametrize("trouble", [cut_the_power, cut_a_leader_off, split_and_merge])
def test_a_backup_and_a_feed_wait_for_the_end_of_an_upgrade_and_miss_nothing_after_it(trouble):
    @story(**OLD)
    async def _(ring):
        await three_slices(ring, spare=1)
        await ring.load(30)
        clients = await Clients(ring).start()
        await roll(ring, ring.machines[:-1])
        assert clients.written and not (clients.files or clients.fed or clients.states)
        await finish(ring, ring.machines[-1])
        await trouble(ring)
        await asyncio.sleep(8)
        await clients.check()


def test_a_copy_that_began_before_the_end_of_an_upgrade_has_the_past_from_then_on():
    @story(**OLD)
    async def _(ring):
        await ring.grow(3)
        await ring.load(400)
        await roll(ring, ring.machines[:-1])
        clients = await Clients(ring).start()
        ring.slow_down(new := ring.add(protocol=PROTOCOL), 0.1)
        await ring.until(lambda: list(new.node.replicas))
        await finish(ring, ring.machines[2])
        assert not any(replica.whole for replica in new.node.replicas)
        await asyncio.sleep(8)
        ring.slow_down(new, 0.002)
        await clients.check()
        for version in clients.some(clients.states):
            assert await state_at(ring, version, via=new) == clients.states[version]


@pytest.mark.parametrize("late_s", [0, 0.3, 1.5])
def test_a_transaction_that_was_prepared_before_the_past_began_is_whole_at_its_start(late_s):
    @story(**OLD)
    async def _(ring):
        await three_slices(ring)
        gateway, via, keys = ring.add(weight=0), ring.machines[0], (b"a", b"k", b"z")
        await transact(ring, *puts(b"old", *keys))
        await roll(ring, ring.storing, 3)
        snapshot = await ring.ask(via, lambda node: node.database.take_snapshot(EVERYTHING, 10**8))
        go_on = await stuck(ring, *puts(b"stuck", b"k", b"z"))
        await finish(ring, gateway)
        await asyncio.sleep(late_s)
        await go_on()
        await asyncio.sleep(3)
        oldest = await ring.ask(via, lambda node: node.database.oldest(EVERYTHING))
        state, (commits, _) = await state_at(ring, oldest), await feed(ring, oldest)
        old, new = dict.fromkeys(keys, b"old"), dict.fromkeys(keys, b"stuck")
        assert (state, commits) in [(old, [new]), (new, [])]
        assert await contents_of(ring, snapshot) == old


def test_the_first_tokens_and_quotas_after_an_upgrade_outlive_a_power_cut():
    @story(**OLD)
    async def _(ring):
        await three_slices(ring, spare=1)
        await ring.load(10, stem=b"a", value=b"v" * 95)
        await roll(ring, ring.machines[:-1])
        for machine in ring.machines:
            assert await ring.fails(wish(ring, machine, create=kept("early"))) == "unavailable"
        await finish(ring, ring.machines[-1])
        await wish(ring, create=kept("revoked"))
        ring.crash(ring.machines[-1])
        await asyncio.sleep(3)
        await wish(ring, create=kept("kept"))
        await wish(ring, revoke="revoked")
        await wish(ring, quotas=(Quota(b"", 1000),))
        await cut_the_power(ring)
        await asyncio.sleep(6)
        for machine in ring.machines:
            assert names(machine) == ["kept"]
            assert await ring.fails(ring.put(machine, b"z", b"x")) == "storage_full"
