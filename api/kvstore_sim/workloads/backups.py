"""A backup that follows the cluster, while its writers are killed or taken over and its place fails."""

from __future__ import annotations

import asyncio
from contextlib import closing, suppress
from dataclasses import dataclass
from random import Random
from typing import Any

from kvstore.client.errors import Error
from kvstore.client.steps import Spawn, Step
from kvstore.keys import Span
from kvstore_api.backup.journal import Journal, Superseded
from kvstore_api.backup.places import BackupError, Place, PlaceFailed
from kvstore_api.backup.reading import State, faults_of
from kvstore_api.backup.source import Held, Keys
from kvstore_api.backup.writer import Writer
from kvstore_sim.checkers import past
from kvstore_sim.checkers.past import Plain, Sightings
from kvstore_sim.violation import Violation
from kvstore_sim.workloads.actor import Actor
from kvstore_sim.workloads.sdk import EXPECTED_ERRORS, SimulatedClient
from kvstore_sim.world.cluster import Cluster
from kvstore_sim.world.network import EPOCH_US


class MemoryPlace:
    """One program's way to some files. Each call may fail, before or after it takes effect."""

    def __init__(self, files: dict[str, bytes], random: Random | None = None, failing: float = 0.0) -> None:
        self._files, self._random, self.failing = files, random, failing
        #: The program is killed after so many more changes.
        self.changes_left = 1 << 30

    def create(self, name: str, content: bytes) -> bool:
        self._may_fail()
        is_new = name not in self._files
        self._files.setdefault(name, content)
        self.changes_left -= 1
        self._may_fail()
        return is_new

    def read(self, name: str) -> bytes | None:
        self._may_fail()
        return self._files.get(name)

    def sizes(self, folder: str) -> dict[str, int]:
        self._may_fail()
        return {name: len(content) for name, content in self._files.items() if name.startswith(f"{folder}/")}

    def delete(self, name: str) -> None:
        self._may_fail()
        self._files.pop(name, None)
        self.changes_left -= 1

    def _may_fail(self) -> None:
        if self.changes_left <= 0 or (self._random and self._random.random() < self.failing):
            raise PlaceFailed("the place has failed")


class BackupProgram(SimulatedClient):
    """One run of `kvstore backup`, with small files."""

    def __init__(
        self, cluster: Cluster, random: Random, place: Place, span: Span, keep_s: float | None = None
    ) -> None:
        super().__init__(cluster, Random(random.getrandbits(64)), timeout_s=4.0)
        self.keys = Keys(self.session, span, lambda: EPOCH_US + int(cluster.clock.now * 1e6))
        self.keys.page_items, self.keys.lease_s = 7, 4.0
        self.notes: list[str] = []
        self.writer = Writer(self.keys, place, b"", self.notes.append, lambda done: None, keep_s, 0.2, 600)
        self._tasks: list[asyncio.Task[Any]] = []

    def start(self, follow: bool) -> asyncio.Task[Any]:
        self._tasks.append(asyncio.create_task(self.run(self.writer.run(follow))))
        return self._tasks[-1]

    async def kill(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _take(self, step: Step) -> Any:
        result = await super()._take(step)
        if isinstance(step, Spawn):
            self._tasks.append(result)
        return result


def held_at(place: Place, version: int | None = None) -> list[tuple[bytes, Held]]:
    catalog = (journal := Journal(place)).read()
    if (found := catalog.find(version)) is None:
        raise BackupError(f"the backup cannot restore version {version}")
    with closing(State(journal, catalog, *found, catalog.source.span)) as state:
        state.fold_changes(lambda done: None)
        return [item for page in state.pages() for item in page]


@dataclass(eq=False)
class BackupWorkload(Actor):
    """After each run, some moments that the backup lists are restored. The witness judges them at the end."""

    def __post_init__(self) -> None:
        self.running = True
        self._sightings = Sightings()
        self._files: dict[str, bytes] = {}
        self._span = self._random.choice([Span(), Span(b"a", b"m"), Span(b"k")])
        self._keep_s = self._random.choice([None, None, 2.0])
        self._listed: list[tuple[int, int]] = []

    async def run(self) -> None:
        random, programs = self._random, list[BackupProgram]()
        while self.running:
            place = MemoryPlace(self._files, random, random.choice([0, 0, 0.01]))
            place.changes_left = random.choice([random.randrange(1, 40), 1 << 30])
            programs.append(program := BackupProgram(self._cluster, random, place, self._span, self._keep_s))
            task = program.start(follow=random.random() < 0.8)
            await asyncio.wait([task], timeout=random.expovariate(1 / 3))
            if task.done():
                self._judge(task)
            # One that is not killed is taken over by the next.
            while len(programs) > (random.random() < 0.4):
                await programs.pop(0).kill()
            self._look()
            await asyncio.sleep(random.choice([0.01, 0.3, 1.0]))
        for program in programs:
            await program.kill()

    def check(self) -> None:
        past.check(self._witness, self._sightings)

    def _judge(self, task: asyncio.Task[Any]) -> None:
        try:
            with suppress(PlaceFailed, Superseded, *EXPECTED_ERRORS):
                task.result()
        except (BackupError, Error) as error:
            if "keeps dropping" not in str(error) and self._witness.keeps_past:
                raise Violation(f"a backup has failed: {error}") from error

    def _look(self) -> None:
        journal = Journal(place := MemoryPlace(self._files))
        if (catalog := journal.read_if_any()) is None:
            return
        if faults := faults_of(journal, catalog, lambda done, share: None):
            raise Violation(f"the backup is damaged: {faults}")
        listed = [(first, last) for _, first, last in catalog.stretches]
        for first, last in self._listed:
            if not catalog.find(first if self._keep_s is None else max(last, listed[-1][1] if listed else 0)):
                raise Violation(f"the backup listed {self._listed}, and now lists {listed}")
        self._listed = listed
        for first, last in listed[-2:]:
            for version in (self._random.randint(first, last), last):
                items: list[Plain] = [(held[2], key, held[0], False) for key, held in held_at(place, version)]
                self._sightings.states.append((self._span, version, items))
                self._cluster.counters["backups_restored"] += 1
