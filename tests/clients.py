"""Clients that work through a whole story, and whose every observation is then held against the writes."""

import asyncio
from contextlib import suppress
from itertools import count
from random import Random

from kvstore.keys import EVERYTHING
from kvstore.operations import Delete, Failure, Put, Scan, Time, item_of
from kvstore_sim.workloads.backups import MemoryPlace, held_at
from tests.backup.test_stories import catalog_of, program
from tests.past.stories import now, state_at

LATEST = 1 << 63
PASSING = {"unavailable", "outcome_unknown", "overloaded", "storage_full"}


class Clients:
    """Writers, a watch, a feed, a reader of the past and a backup. The keys begin with `a`, `k` and `z`."""

    def __init__(self, ring, every_s=0.2):
        self.ring, self.every_s = ring, every_s
        self.random = Random(ring.seed)
        #: Changes as (version, key, value): those that were acknowledged, watched and fed.
        self.written, self.watched, self.fed = [], [], []
        #: The keys at each version that was read.
        self.states = {}
        #: The readers that got `history_lost`, and so have ended.
        self.lost = {}
        self.feed_from = self.fed_to = 0
        self.files = {}
        self.backup = program(ring, self.files)
        self.writing = True

    async def start(self):
        self.before = await self.ring.ask(self.via(), _scan)
        watching = asyncio.Event()
        self.readers = [
            asyncio.create_task(each) for each in (self._watch(watching), self._feed(), self._read())
        ]
        self.readers.append(self.backup.start(follow=True))
        await watching.wait()
        self.writers = [asyncio.create_task(self._write(number)) for number in range(2)]
        await asyncio.sleep(1)
        return self

    def via(self):
        return self.random.choice(self.ring.running)

    def state(self, version):
        changes = sorted(each for each in self.written if each[0] <= version)
        items = self.before | {key: value for _, key, value in changes}
        return {key: value for key, value in items.items() if value is not None}

    async def stop_writing(self):
        self.writing = False
        async with asyncio.timeout(60):
            await asyncio.gather(*self.writers)

    async def stop(self):
        await self.stop_writing()
        with suppress(TimeoutError):  # The checks say better who is behind.
            async with asyncio.timeout(30):
                while not self._has_caught_up():
                    await asyncio.sleep(1)
        for task in self.readers:
            assert not task.done() or task.result() is None
            task.cancel()
        await self.backup.kill()

    async def check(self):
        """Stop, and see that nobody has missed a write, or seen one twice or in part."""
        await self.stop()
        assert not self.lost
        await self.ring.settle()
        items = self.ring.witness.check_replicas()
        assert {item.key: item.value for item in items} == self.state(LATEST)
        assert sorted(self.watched, key=lambda each: each[1]) == sorted(
            self.written, key=lambda each: each[1::-1]
        )
        assert self.fed and self.states
        assert self.fed == sorted(each for each in self.written if each[0] > self.feed_from)
        for version, state in self.states.items():
            assert state == self.state(version)
        for version in self.some(self.states):
            assert await state_at(self.ring, version, via=self.via()) == self.states[version]
        [(_, first, last)] = catalog_of(self.files).stretches
        assert last >= max(self.written)[0]
        for version in (first, last, *self.some(each for each, *_ in self.written if each >= first)):
            assert self.backed_up(version) == self.state(version)

    def some(self, versions):
        versions = sorted(versions)
        return versions[:: len(versions) // 5 + 1]

    def backed_up(self, version=None):
        return {key: held[0] for key, held in held_at(MemoryPlace(self.files), version)}

    def _has_caught_up(self):
        last = max(self.written)[0]
        stretches = catalog_of(self.files).stretches if self.files else []
        is_read = self.lost or (len(self.watched) >= len(self.written) and self.fed_to >= last)
        return is_read and stretches and stretches[-1].last >= last

    async def _write(self, writer):
        for number in count():
            if not self.writing:
                return
            name = b"%d-%d-%d" % (len(self.before), writer, number)
            keys = [b"%c/%d/%d" % (letter, writer, self.random.randrange(4)) for letter in b"akz"]
            present = self.state(LATEST)
            writes = [
                Delete(key) if key in present and self.random.random() < 0.2 else Put(key, name)
                for key in self.random.sample(keys, self.random.randint(1, 3))
            ]
            verdict = await self._insist(lambda node, w=writes, n=name: node.database.transact(w, n))
            for write, outcome in zip(writes, verdict.results, strict=True):
                self.written.append((outcome.version, write.key, getattr(write, "value", None)))
            await asyncio.sleep(self.every_s)

    async def _insist(self, request):
        while True:
            try:
                return await self.ring.ask(self.via(), request)
            except Failure as failure:
                if failure.code not in PASSING:
                    raise
            await asyncio.sleep(0.1)

    async def _watch(self, watching):
        cursor = None
        while True:
            stream = (via := self.via()).node.database.watch(EVERYTHING, cursor, False)
            node = via.node
            try:
                while via.node is node:
                    changes, cursor = await self.ring.ask(via, lambda _, stream=stream: anext(stream))
                    self.watched += [(each.version, each.key, each.value) for each in changes]
                    watching.set()
            except Failure as failure:
                if failure.code == "history_lost":
                    self.lost["watch"] = failure
                    return
            await asyncio.sleep(0.1)

    async def _feed(self):
        self.feed_from = after = await self._insist(lambda node: node.database.version_at(EVERYTHING, Time()))
        while True:
            try:
                page = await self._insist(
                    lambda node, after=after: node.database.commits(EVERYTHING, after, 50)
                )
            except Failure as failure:
                self.lost["feed"] = failure
                return
            for version, commit in page.commits:
                self.fed += sorted((version, each.change.key, each.change.value) for each in commit)
            self.fed_to = after = page.through
            await asyncio.sleep(self.every_s)

    async def _read(self):
        while True:
            with suppress(Failure):
                version = await now(self.ring, via=self.via())
                self.states[version] = await state_at(self.ring, version, via=self.via())
            await asyncio.sleep(3 * self.every_s)


async def _scan(node):
    page = await node.database.scan(Scan(EVERYTHING, 10_000))
    assert page.rest is None
    return {key: item_of(key, record).value for key, record in page.rows}


async def split_and_merge(ring, every_s=2):
    """Move the last node about, among the keys that the clients write."""
    for key in (b"k/1", b"z/0/2", b"a/1", b""):
        with suppress(Failure):
            await ring.move(ring.machines[-1], key)
        await asyncio.sleep(every_s)
