"""Backups of a simulated cluster."""

import asyncio
import os
from random import Random

import pytest

from kvstore.client.steps import Sleep
from kvstore.keys import EVERYTHING, Span
from kvstore.operations import Delete, Failure, Touch
from kvstore_api.backup.catalog import Base, Changes, Source
from kvstore_api.backup.journal import Journal, Superseded, Tenure
from kvstore_api.backup.places import Directory, PlaceFailed
from kvstore_api.backup.reading import faults_of
from kvstore_sim.workloads.backups import BackupProgram, MemoryPlace, held_at
from tests.admin.test_recovery_in_a_change import STILL, lose, start_with
from tests.past.stories import now, run_ahead, state_at, unix_us
from tests.story import story
from tests.transactions.stories import three_slices


def program(ring, files, keep_s=None, changes=1 << 30):
    place = MemoryPlace(files)
    place.changes_left = changes
    return BackupProgram(ring, Random(ring.clock.steps), place, EVERYTHING, keep_s)


async def back_up(ring, files, **options):
    run = program(ring, files, **options)
    try:
        await run.start(follow=False)
    finally:
        await run.kill()
    return run


def values(files, version=None):
    return {key: held[0] for key, held in held_at(MemoryPlace(files), version)}


def catalog_of(files):
    journal = Journal(MemoryPlace(files))
    catalog = journal.read()
    assert faults_of(journal, catalog, lambda *done: None) == []
    return catalog


def test_a_kill_after_any_change_to_the_place_loses_nothing_that_was_listed():
    @story()
    async def _(ring):
        await three_slices(ring)
        via = ring.running[0]
        await ring.load(30)
        await back_up(ring, before := {})
        first, version = values(before), catalog_of(before).eras[0].through
        await ring.write(via, Delete(b"k0003"))
        await ring.write(via, Touch(b"k0004", 10**9))
        await ring.put(via, b"z", b"later")
        for begun in ({}, before):
            for changes in range(1, 100):
                files = dict(begun)
                try:
                    await back_up(ring, files, changes=changes)
                    break
                except PlaceFailed:
                    assert not begun or values(files, version) == first
                await back_up(ring, files)
                assert values(files) == await state_at(ring, await now(ring))
                assert dict(held_at(MemoryPlace(files)))[b"k0004"][1], "the touch is lost"
                assert len(catalog_of(files).all(Base)) == 1, "the base was begun again"
                assert sum("catalog" not in name for name in files) == len(catalog_of(files).files)
            assert 4 < changes < 99


def test_a_base_that_outlasts_the_past_is_joined_to_its_commits():
    @story(keep_past_s=2)
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        await ring.load(70)
        run = program(ring, files := {})
        page = run.keys.page

        def slowly(*arguments):
            yield Sleep(1.5)
            return (yield from page(*arguments))

        run.keys.page = slowly
        task, states = run.start(follow=False), {}
        while not task.done():
            await asyncio.sleep(0.5)
            version = (await ring.put(via, b"k0069", b"%f" % ring.clock.now)).version
            states[version] = await state_at(ring, version)
        [(era, *_)] = task.result().stretches
        assert run.notes == [] and len(states) > 20
        assert all(values(files, each) == states[each] for each in states if each <= era.through)
        await run.kill()


def test_a_run_that_comes_too_late_takes_a_new_base_and_names_the_gap():
    @story(keep_past_s=2)
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        await ring.put(via, b"a", b"1")
        await back_up(ring, files := {})
        first = catalog_of(files).eras[0].through
        missed = (await ring.put(via, b"a", b"2")).version
        await ring.put(via, b"a", b"3")
        await asyncio.sleep(20)
        [note] = (await back_up(ring, files)).notes
        assert "are missing" in note and catalog_of(files).find(missed) is None
        assert (values(files, first), values(files)) == ({b"a": b"1"}, {b"a": b"3"})


def test_a_backup_keeps_what_a_recovery_has_undone_and_goes_on_from_a_new_base():
    @story(**STILL)
    async def _(ring):
        await ring.grow(3)
        leader, (survivor, other) = ring.leader(), ring.followers()
        await ring.put(leader, b"a", b"kept")
        await asyncio.sleep(1)
        ring.crash(survivor)
        await ring.put(leader, b"a", b"undone")
        await back_up(ring, files := {})
        undone = catalog_of(files).eras[0].through
        await start_with(ring, survivor, lose(ring, leader, other))
        await asyncio.sleep(20)
        assert "recovery" in (await back_up(ring, files)).notes[0]
        assert (values(files, undone), values(files)) == ({b"a": b"undone"}, {b"a": b"kept"})


@pytest.mark.parametrize("away_s", [0.5, 30])
def test_a_writer_that_was_taken_over_adds_nothing(away_s):
    @story()
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        old = program(ring, files := {})
        superseded = old.start(follow=True)
        await asyncio.sleep(1)
        old.cut_off = True  # Meanwhile its next number is taken, and in the longer case deleted again.
        old.session.timeout_s = 100
        (new := program(ring, files)).start(follow=True)
        await asyncio.sleep(away_s)
        old.cut_off = False
        with pytest.raises(Superseded):
            await superseded
        await ring.put(via, b"a", b"1")
        await asyncio.sleep(1)
        assert values(files) == {b"a": b"1"} and new.notes == []
        await asyncio.gather(old.kill(), new.kill())


@pytest.mark.parametrize("keep_s", [None, 5])
def test_following_leaves_few_files_and_every_moment_that_is_kept(keep_s):
    @story()
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        (run := program(ring, files := {}, keep_s)).start(follow=True)
        written = {}
        for number in range(150):
            await asyncio.sleep(0.2)
            written[(await ring.put(via, b"a", b"%d" % number)).version] = {b"a": b"%d" % number}
        await asyncio.sleep(0.5)
        await run.kill()
        catalog = catalog_of(files)
        kept = [version for version in written if catalog.find(version)]
        assert all(values(files, version) == written[version] for version in kept)
        assert 22 <= len(kept) < 60 if keep_s else len(kept) == 150
        assert len(catalog.all(Changes)) < 60 and len(files) < 130


def test_a_time_names_the_same_state_as_it_did_in_the_cluster_though_versions_have_jumped():
    @story()
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        await asyncio.sleep(5)
        await back_up(ring, files := {})
        times = {}
        for number in range(6):
            if number in (2, 4):
                await run_ahead(ring, b"a", number * 10**9)
            await ring.put(via, b"a", b"%d" % number)
            await asyncio.sleep(1)
            times[unix_us(ring)] = {b"a": b"%d" % number}
            await asyncio.sleep(1)
        await back_up(ring, files)
        assert {time: values(files, catalog_of(files).find(unix_us=time)[1]) for time in times} == times


def test_a_snapshot_of_the_past_outlasts_it_and_is_refused_below_the_floor():
    @story(keep_past_s=2)
    async def _(ring):
        await three_slices(ring)
        via = ring.running[0]
        await ring.put(via, b"z", b"old")
        version = (await ring.put(via, b"a", b"old")).version
        for key in (b"a", b"z", b"a"):
            await ring.put(via, key, b"new")

        def take(node):
            return node.database.take_snapshot_at(Span(), version, 60 * 10**6)

        name = (await ring.ask(via, take)).name
        await asyncio.sleep(20)
        for key in (b"a", b"z"):
            assert (
                await ring.ask(via, lambda node, key=key: node.database.get(key, view=name))
            ).value == b"old"
        with pytest.raises(Failure, match="reaches back only"):
            await ring.ask(via, take)


@pytest.mark.parametrize("jump", ["of versions, within a round", "of the clock, over a restart"])
def test_a_jump_does_not_count_as_time_that_has_passed(jump):
    @story()
    async def _(ring):
        await ring.grow(1)
        via = ring.running[0]
        (run := program(ring, files := {}, 10)).start(follow=True)
        versions = []
        for _ in range(26):
            await asyncio.sleep(0.5)
            versions.append((await ring.put(via, b"a", b"")).version)
        if "versions" in jump:
            commits, jumping = run.keys.commits, []

            def late(after):
                jumping.append(jumping or asyncio.create_task(run_ahead(ring, b"a")))
                yield Sleep(0.05)
                return (yield from commits(after))

            run.keys.commits = late
        else:
            via.process.skew_us += 3600 * 10**6
            ring.crash(via)
            ring.restart(via)
        await asyncio.sleep(3)
        await run.kill()
        assert all(map(catalog_of(files).find, versions[-13:]))


def test_a_writer_sees_that_it_is_superseded_though_the_files_go_as_it_lists_them(tmp_path, monkeypatch):
    old, new = (Tenure(Directory(tmp_path), lambda: os.urandom(8).hex()) for _ in "12")
    listdir = os.listdir

    def go_on(path=None):
        names = listdir(tmp_path / "catalog")
        monkeypatch.setattr(os, "listdir", listdir)
        for _ in range(40):
            new.commit()
        return names

    for each in (old, new):
        each.take_over(Source("cluster", EVERYTHING, b""))
    go_on()
    monkeypatch.setattr(os, "listdir", go_on)
    with pytest.raises(Superseded):
        old.commit()
