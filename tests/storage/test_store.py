"""The store's overlay, the tally and the frontier, each against a plain dictionary."""

import asyncio
from random import Random

from hypothesis import given, settings
from hypothesis import strategies as st

from kvstore.contents.items import Items
from kvstore.contents.labels import label, labels_of
from kvstore.contents.version_map import VersionMap
from kvstore.keys import Span
from kvstore.operations import Scan
from kvstore.records import HEADER
from kvstore.settings import Settings
from kvstore.store.store import Store
from kvstore_sim.world.clock import Clock
from kvstore_sim.world.disk import VirtualDisk
from kvstore_sim.world.network import VirtualNetwork
from kvstore_storage import FORMAT

keys = st.lists(st.sampled_from(b"\0ab\xff"), min_size=1, max_size=3).map(bytes)
spans = st.builds(Span, keys | st.just(b""), keys | st.none())
seeded = settings(derandomize=True, deadline=None, database=None)


class Machine:
    def __init__(self):
        self.clock = Clock()
        self.disk = VirtualDisk(Random(0))
        self.loop = None
        self.boot()

    def boot(self):
        if self.loop:
            self.loop.dead = True
        process = VirtualNetwork(self.clock, Random(0)).start("a")
        self.loop = process.loop
        self.disk.attach(self.loop)
        self.store = Store(process.host, self.disk, Settings("a"))

    def flush(self, everything=True):
        async def wait():
            done = asyncio.get_running_loop().create_future()
            self.store.flush(lambda: done.set_result(None), everything)
            await done

        self.clock.run(wait())


@seeded
@given(
    st.lists(st.tuples(keys, st.none() | st.binary(max_size=4), st.booleans())),
    spans,
    st.integers(1, 4),
    st.integers(1, 9),
    st.booleans(),
)
def test_scans_show_writes_whether_flushed_or_not(writes, span, limit, max_bytes, reverse):
    machine, model = Machine(), {}
    table = machine.store.tables["items"]
    for key, value, flush in writes:
        table.put(key, value)
        model[key] = value
        if flush:
            machine.flush()
    found, rest = [], span
    while rest is not None:
        rows, rest = table.scan(rest, limit, max_bytes, reverse)
        assert len(rows) <= limit
        found += rows
    assert found == sorted(((k, v) for k, v in model.items() if v is not None and k in span), reverse=reverse)


def test_only_a_flush_of_everything_takes_the_deferred_tables():
    machine = Machine()
    machine.store.tables["log"].put(b"entry", b"1")
    machine.store.tables["items"].put(b"key", b"1")
    machine.flush(everything=False)
    machine.boot()
    assert (machine.store.tables["log"].get(b"entry"), machine.store.tables["items"].get(b"key")) == (
        b"1",
        None,
    )


@seeded
@given(st.lists(st.tuples(spans, st.integers(0, 4))), st.lists(keys, min_size=1))
def test_a_frontier_is_the_highest_version_of_each_key(raises, probes):
    frontier = VersionMap()
    for span, version in raises:
        frontier.advance(span, version)
    for key in probes:
        assert frontier.at(key) == max([0, *(version for span, version in raises if key in span)])
    assert all(one != other for one, other in zip(frontier.versions, frontier.versions[1:], strict=False))


@settings(seeded, max_examples=500)
@given(keys | st.binary(min_size=1, max_size=5), st.binary(max_size=3), spans)
def test_an_answer_belongs_to_the_same_slice_as_its_key(key, request_id, span):
    assert (label(key, request_id) in labels_of(span)) == (key in span)


def test_a_page_of_small_rows_with_checksums_is_read_in_one_step():
    machine = Machine()
    machine.store.raise_format(FORMAT)
    machine.flush()
    machine.flush()
    items = Items(machine.store, Settings("a"))
    for number in range(6000):
        items.overwrite(b"k%06d" % number, HEADER.pack(1, 0) + bytes(100))
    machine.flush()
    assert not machine.store.lacks_checksums
    assert len(items.page(Scan(Span(), 5000), Span(), 0).rows) == 5000


def test_a_commit_that_finds_no_room_is_logged_once(caplog):
    async def wait():
        await asyncio.sleep(3)

    machine = Machine()
    machine.disk.full = True
    machine.store.tables["items"].put(b"k", b"v")
    machine.store.flush(everything=True)
    machine.clock.run(wait())
    assert caplog.text.count("the virtual disk is full; nothing is stored until there is room") == 1
