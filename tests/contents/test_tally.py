"""The tally against a plain dictionary, with runs and nodes so small that its tree is deep."""

import asyncio
from random import Random

import pytest

from kvstore.contents import runs, tally
from kvstore.contents.items import Items
from kvstore.damage import Damaged
from kvstore.keys import EVERYTHING, Span
from kvstore.records import HEADER
from kvstore.settings import Settings
from kvstore_storage import FORMAT
from tests.storage.test_store import Machine

SMALL = Settings("a", chunk_rows=6, chunk_bytes=200)


class Counted(Machine):
    def __init__(self, upgraded=True):
        self.model = {}
        super().__init__()
        self.store.raise_format(FORMAT if upgraded else 2)
        self.flush()

    def boot(self):
        super().boot()
        self.items = Items(self.store, SMALL)
        self.tally = self.items.tally

    def put(self, key, value, version=1):
        self.items.overwrite(key, None if value is None else HEADER.pack(version, 0) + value)
        self.model[key] = value

    def tidy(self):
        async def tidy():
            while self.tally.is_untidy:
                await self.tally.tidy()

        self.clock.run(asyncio.wait_for(tidy(), 10))

    def restart(self):
        self.flush()
        self.boot()

    def sizes(self, span):
        return [
            len(key + value) for key, value in sorted(self.model.items()) if value is not None and key in span
        ]

    def fill(self, count):
        for number in range(count):
            self.put(b"%05d" % number, b"value")
        self.tidy()
        self.restart()


@pytest.mark.parametrize("upgrades_at", [0, 700, None])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_exact_through_flushes_restarts_and_an_upgrade(seed, upgrades_at, monkeypatch):
    monkeypatch.setattr(runs, "_CACHED_NODES", 2)
    random, machine = Random(seed), Counted(upgraded=False)
    for step in range(1500):
        if step == upgrades_at:
            machine.store.raise_format(FORMAT)
        is_gone = random.random() < (0.1 if step % 600 < 300 else 0.95)
        machine.put(b"%03d" % random.randrange(200), None if is_gone else bytes(random.randrange(60)), step)
        random.choices([machine.tidy, machine.flush, machine.restart, list], [20, 5, 5, 70])[0]()
        span = Span(*sorted(b"%03d" % random.randrange(200) for _ in range(2)))
        sizes = machine.sizes(span)
        assert machine.tally.measure(span) == (len(sizes), sum(sizes))
        half = sum(machine.sizes(Span(span.start))) // 2
        if median := machine.tally.key_after(span.start, half):
            assert abs(sum(machine.sizes(Span(span.start, median))) - half) <= 32
        if step % 50 == 0:
            machine.tally.check(EVERYTHING)
            assert machine.tally.sums(span) == machine.tally.sums_of(list(machine.items.table.walk(span)))
    assert all(key.startswith(b"/") == (upgrades_at is None) for key in machine.disk.tables["tally"])


def test_a_call_reads_a_few_nodes_and_few_stay_in_memory(monkeypatch):
    monkeypatch.setattr(runs, "_CACHED_NODES", 20)
    machine, reads = Counted(), []
    machine.fill(6000)
    get = machine.disk.get
    machine.disk.get = lambda table, key: reads.append(table) or get(table, key)
    assert machine.tally.measure(Span(b"00007", b"05993"))[0] == 5986
    assert machine.tally.key_after(b"", 30_000) == b"03000"
    assert len(machine.disk.tables["tally"]) > 900 and len(reads) < 20
    machine.tally.check(EVERYTHING)
    assert len(machine.tally._tree._cached) == 20


def test_nodes_of_runs_that_have_emptied_go():
    machine = Counted()
    machine.fill(600)
    for key in list(machine.model):
        machine.put(key, None)
    machine.tidy()
    machine.restart()
    assert len(machine.disk.tables["tally"]) < 8 and machine.tally.sums(EVERYTHING) == (0, 0, 0)


@pytest.mark.parametrize("fault", ["lost", "damaged", "out of date"])
@pytest.mark.parametrize("is_huge", [False, True])
def test_any_of_its_own_rows_may_be_wrong(fault, is_huge, monkeypatch):
    if is_huge:
        monkeypatch.setattr(tally, "_MOST_ROWS", 20)
        monkeypatch.setattr(tally, "_ROWS_AT_ONCE", 10)
    machine = Counted()
    machine.fill(100)
    before = dict(machine.disk.tables["tally"])
    for key in machine.model:
        machine.put(key, b"longer value", 2)
    machine.restart()
    image, right = machine.disk.image(), machine.tally.sums(EVERYTHING)
    for key in before:
        machine.disk.restore(image)
        rows = machine.disk.tables["tally"]
        rows[key] = before[key] if fault == "out of date" else rows[key][1:]
        if fault == "lost":
            del rows[key]
        machine.boot()
        machine.tally.check(EVERYTHING)
        assert machine.tally.sums(EVERYTHING) == right
        assert machine.tally.measure(Span(b"00010", b"00090"), exactly=True) == (80, 80 * 17)


def test_a_digest_tells_rows_apart_that_have_the_same_version_and_size():
    machine = Counted()
    machine.fill(10)
    rows = machine.disk.tables["items"]
    rows[b"00003"] = machine.items.table.stored.summed(b"00003", HEADER.pack(1, 0) + b"other")
    with pytest.raises(Damaged):
        machine.tally.check(EVERYTHING)
