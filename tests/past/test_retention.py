"""How far back the past reaches: by age, by room, and after a recovery or a restore."""

import asyncio

import pytest

from kvstore.admin.drafts import Wish
from kvstore.contents.cluster_settings import ClusterSettings
from kvstore.keys import Span
from kvstore.operations import Delete, Failure, Time
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.past.stories import feed, now, state_at, unix_us, value_at
from tests.slices.test_damage import flip, verify
from tests.story import story
from tests.transactions.stories import contents_of, puts, three_slices, transact
from tests.transactions.test_snapshots import renew, take


def past_rows(ring):
    return sum(len(each.disk.tables[table]) for each in ring.running for table in ("past", "changes"))


async def keep_past(ring, seconds, via=None):
    return await ring.ask(
        via or ring.running[0], lambda node: node.configuring.change(Wish(ClusterSettings(0, seconds)))
    )


def test_the_past_is_kept_for_its_time_and_then_all_replicas_drop_it_alike():
    @story(keep_past_s=8)
    async def _(ring):
        await ring.grow(3)
        version = (await ring.put(ring.leader(), b"k", b"secret")).version
        await ring.write(ring.leader(), Delete(b"k"))
        await asyncio.sleep(7)
        assert [await value_at(ring, b"k", version, each) for each in ring.running] == [b"secret"] * 3
        await asyncio.sleep(6)
        await ring.check()
        assert past_rows(ring) == 0
        with pytest.raises(Failure, match="reaches back only") as caught:
            await value_at(ring, b"k", version)
        assert await value_at(ring, b"k", caught.value.oldest) is None


def test_a_young_cursor_of_a_slice_that_was_long_idle_outlives_the_floor():
    @story(keep_past_s=30)
    async def _(ring):
        await ring.grow(1)
        machine = ring.leader()
        await ring.put(machine, b"k", b"old")
        await asyncio.sleep(20)
        stream = machine.node.database.watch(Span(), None, False)
        _, cursor = await ring.ask(machine, lambda node: anext(stream))
        await ring.ask(machine, lambda node: stream.aclose())
        await ring.put(machine, b"k", b"new")
        await asyncio.sleep(25)
        assert ring.counters["floors_raised"]
        stream = machine.node.database.watch(Span(), cursor, False)
        batches = [await ring.ask(machine, lambda node: anext(stream)) for _ in range(2)]
        await ring.ask(machine, lambda node: stream.aclose())
        assert [change.value for changes, _ in batches for change in changes] == [b"new"]


def test_a_snapshot_keeps_only_the_records_that_it_sees():
    @story(keep_past_s=1)
    async def _(ring):
        await ring.grow(1)
        await transact(ring, *puts(b"then", b"j", b"k"))
        snapshot = await take(ring, ttl_s=3600)
        await ring.write(ring.running[0], Delete(b"j"))
        for number in range(200):
            await transact(ring, *puts(b"%d" % number, b"k", b"new"))
        await asyncio.sleep(5)
        assert await contents_of(ring, snapshot) == {b"j": b"then", b"k": b"then"}
        assert len(ring.running[0].disk.tables["past"]) == 2
        await renew(ring, snapshot, 0)
        await asyncio.sleep(3)
        assert past_rows(ring) == 0


def test_no_write_is_refused_for_the_past_even_where_only_a_follower_is_short_of_room():
    @story()
    async def _(ring):
        await three_slices(ring)
        small, first = ring.machines[2], await now(ring)
        ring.restart(small, quota_bytes=2_000_000)
        await ring.settle()
        for number in range(300):
            await ring.put(ring.running[0], (b"a", b"k", b"z")[number // 100], bytes(40_000))
        assert ring.counters["requests_for_room"]
        assert await ring.fails(state_at(ring, first)) == "history_lost"
        assert small.node.gauges()["past_seconds"] < ring.clock.now / 2


def test_deletes_on_a_full_disk_wait_for_room_while_they_take_more_than_they_free(monkeypatch):
    @story()
    async def _(ring):
        await ring.grow(1)
        await ring.load(10)
        machine, loop = ring.running[0], asyncio.get_running_loop()
        keys, room = list(await state_at(ring, await now(ring))), [0]
        monkeypatch.setattr(type(machine.node.store), "room_bytes", property(lambda _: room[0]))
        waits = []
        for key in keys[:3]:
            began = loop.time()
            await ring.ask(machine, lambda node, key=key: node.database.write(Delete(key)))
            waits.append(loop.time() - began)
            room[0] -= 300_000
        assert waits[0] < 0.1 and waits[1] < 0.1 and 2 < waits[2] < 4


def test_the_past_outlives_an_outage_of_the_whole_cluster():
    @story()
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"z", b"idle since")
        await asyncio.sleep(20)
        version, before = (await ring.put(ring.running[0], b"a", b"1")).version, unix_us(ring)
        for machine in ring.machines:
            ring.crash(machine)
        await asyncio.sleep(30)
        for machine in ring.machines:
            ring.restart(machine)
        await ring.settle()
        await transact(ring, *puts(b"2", b"a", b"z"))
        meanwhile = await ring.ask(
            ring.running[0], lambda n: n.database.version_at(Span(), Time(before + 10**7))
        )
        for each in (version, meanwhile):
            assert await state_at(ring, each) == {b"a": b"1", b"z": b"idle since"}
        assert (await feed(ring, version))[0] == [{b"a": b"2", b"z": b"2"}]


@pytest.mark.parametrize("spare", [0, 5], ids=["all slices were down", "others stayed up"])
def test_a_reader_or_a_feed_from_a_past_that_a_recovery_has_undone_is_told_so(spare):
    @story(**STILL)
    async def _(ring):
        await three_slices(ring, spare)
        kept = (await ring.put(ring.running[0], b"k", b"kept")).version
        await asyncio.sleep(2)
        leader, (survivor, other) = ring.leader(b"k"), ring.followers(b"k")
        ring.crash(survivor)
        undone = (await ring.put(leader, b"k", b"undone")).version
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(20)
        ring.add()
        ring.add(weight=0, mirrors=(b"k",))
        await asyncio.sleep(20)
        span = Span.of_prefix(b"k")
        for machine in ring.running:
            requests = feed(ring, undone, span, machine), value_at(ring, b"k", undone, machine)
            for refusal in await asyncio.gather(*requests, return_exceptions=True):
                assert getattr(refusal, "code", None) == "history_lost", (
                    "a reader went on from an undone past"
                )
            assert await value_at(ring, b"k", kept, machine) == b"kept"
            assert (await feed(ring, refusal.oldest, span, machine))[0] == []


def test_a_feed_from_a_past_that_a_restore_has_undone_is_told_so():
    @story()
    async def _(ring):
        await three_slices(ring)
        await ring.put(ring.running[0], b"k", b"kept")
        await asyncio.sleep(2)
        images = [machine.disk.image() for machine in ring.machines]
        undone = (await ring.put(ring.running[0], b"k", b"undone")).version
        ring.witness.forget_the_past()
        for machine in ring.machines:
            ring.crash(machine)
        await asyncio.sleep(5)
        for machine, image in zip(ring.machines, images, strict=True):
            machine.disk.restore(image)
            ring.restart(machine)
        await ring.settle()
        assert await ring.fails(feed(ring, undone)) == "history_lost"


@pytest.mark.parametrize("table", ["past", "changes"])
@pytest.mark.parametrize("nodes", [1, 3])
def test_damage_to_the_past_is_mended_or_with_no_other_replica_ends_it(table, nodes):
    @story()
    async def _(ring):
        await ring.grow(nodes)
        victim = ring.leader()
        version = (await ring.put(victim, b"k", b"1")).version
        await ring.put(victim, b"k", b"2")
        await asyncio.sleep(3)
        flip(victim, max(victim.disk.tables[table]), table)
        await verify(ring)
        if nodes == 1:
            assert await ring.fails(value_at(ring, b"k", version)) == "history_lost"
        else:
            assert await value_at(ring, b"k", version, victim) == b"1"
            assert (await feed(ring, version, via=victim))[0] == [{b"k": b"2"}]
            await ring.check()
        assert await state_at(ring, await now(ring)) == {b"k": b"2"}


def test_an_old_record_is_dropped_though_its_row_of_the_index_was_damaged():
    @story(keep_past_s=8)
    async def _(ring):
        await ring.grow(3)
        victim = ring.followers()[0]
        await ring.put(victim, b"k", b"secret")
        await ring.write(victim, Delete(b"k"))
        await asyncio.sleep(3)
        flip(victim, max(victim.disk.tables["changes"]), "changes")
        mender = victim.node.verification._mender
        mender._working = asyncio.Future()  # It mends only once the others have dropped that row.
        await asyncio.sleep(12)
        mender._working = None
        await asyncio.sleep(10)
        assert past_rows(ring) == 0


def test_a_node_that_was_down_hears_of_the_settings_and_serves_them_without_their_slice():
    @story(replicas=1, keep_past_s=8)
    async def _(ring):
        await three_slices(ring)
        first, away = ring.leader(b"a"), ring.leader(b"z")
        await ring.put(away, b"z", b"1")
        version = await now(ring)
        await ring.put(away, b"z", b"2")
        ring.crash(away)
        await keep_past(ring, 1000, first)
        await asyncio.sleep(10)
        ring.crash(first)
        ring.restart(away)
        await asyncio.sleep(30)
        assert (await ring.ask(away, lambda node: node.configuring.read())).keep_past_s == 1000
        assert await value_at(ring, b"z", version, away) == b"1"
        assert await ring.fails(keep_past(ring, 2000, away)) == "unavailable"


def test_status_names_a_node_whose_settings_are_behind():
    @story()
    async def _(ring):
        await ring.grow(1)
        gateway = ring.add(weight=0)
        await ring.settle()
        gateway.node.contents.settings.hear = lambda *news: True
        await keep_past(ring, 1000)
        assert f"The newest settings have not reached {gateway.address}." in (await ring.view())["notes"]


def test_a_recovery_keeps_the_newest_settings_that_any_node_has():
    @story(**STILL)
    async def _(ring):
        await ring.grow(3)
        gateway = ring.add(weight=0)
        await ring.settle()
        leader, (survivor, other) = ring.leader(), ring.followers()
        ring.crash(survivor)
        changed = await keep_past(ring, 1000, gateway)
        await asyncio.sleep(2)
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(20)
        assert await ring.ask(survivor, lambda node: node.configuring.read()) == changed
        assert (await keep_past(ring, 0, survivor)).keep_past_s == 1000
