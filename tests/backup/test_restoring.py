"""Restores and undos that write while the cluster changes under them."""

import asyncio
from contextlib import closing

import pytest

from kvstore.client.snapshots import Lease
from kvstore.client.steps import Sleep
from kvstore.keys import Span
from kvstore_api.backup.journal import Journal
from kvstore_api.backup.reading import State
from kvstore_api.backup.restoring import Renaming, Restore, Scan, Stored
from kvstore_sim.workloads.backups import MemoryPlace
from tests.admin.test_recovery_in_a_change import STILL
from tests.backup.test_stories import back_up, program
from tests.clients import split_and_merge
from tests.past.stories import now, state_at
from tests.placement.test_reshaping import reshape
from tests.story import story
from tests.transactions.stories import three_slices


async def change_the_count(ring):
    for count in (5, 1, 3):
        await reshape(ring, count)
        await ring.settle()


async def restart_each(ring):
    for machine in ring.machines:
        ring.restart(machine)
        await asyncio.sleep(2)


@pytest.mark.parametrize("change", [split_and_merge, change_the_count, restart_each])
@pytest.mark.parametrize("source", ["a backup", "the past"])
def test_a_restore_gives_the_keys_of_its_version_whatever_the_slices_do_meanwhile(change, source):
    @story(**STILL, keep_past_s=3, chunk_rows=8)
    async def _(ring):
        await three_slices(ring, spare=2)
        for stem in (b"a/", b"k/", b"z/"):
            await ring.load(40, stem=stem)
        await back_up(ring, files := {})
        wanted = await state_at(ring, version := await now(ring))
        run = program(ring, {})
        run.session.timeout_s, page = 30, run.keys.page
        await run.run((lease := Lease(run.session, {}, 300, version)).take())
        await ring.ask(ring.running[0], lambda node: node.database.delete_range(Span(b"a/0020", b"k/0020")))
        await ring.load(60, stem=b"z/", value=b"a mistake")

        def slowly(*arguments):
            yield Sleep(0.6)
            return (yield from page(*arguments))

        run.keys.page = slowly
        catalog = (journal := Journal(MemoryPlace(files))).read()
        with closing(State(journal, catalog, *catalog.find(None), catalog.source.span)) as state:
            state.fold_changes(lambda done: None)
            earlier = {
                "a backup": lambda: Stored(state.pages()),
                "the past": lambda: Scan(run.keys, lease.id),
            }
            restore = Restore(run.keys, earlier[source], Renaming(), False)
            await asyncio.gather(run.run(restore.apply(lambda counts: None)), change(ring))
        await run.run(lease.release())
        await run.kill()
        assert {item.key: item.value for item in await ring.check()} == wanted
