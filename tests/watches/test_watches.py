import asyncio
from contextlib import aclosing
from random import Random

import msgspec
import pytest

from kvstore.keys import Span
from kvstore.operations import Put, Scan
from kvstore.peers import MalformedFrame, decode_frame
from kvstore.raft.messages import Heartbeat
from kvstore.serving.proposals import Propose
from kvstore.serving.replica_reads import Read, ReadPage
from kvstore.watches import watch as watching
from kvstore.watches.span_index import SpanIndex
from tests.story import story


def test_history_is_kept_for_its_time_whatever_the_wall_clock_does():
    @story(keep_past_s=30)
    async def _(ring):
        await ring.grow(1)
        machine = ring.leader()

        async def watch(cursor, batches):
            stream = machine.node.database.watch(Span(), cursor, False)
            seen = [await ring.ask(machine, lambda node: anext(stream)) for _ in range(batches)]
            await ring.ask(machine, lambda node: stream.aclose())
            return [change.value for changes, _ in seen for change in changes], seen[-1][1]

        _, cursor = await watch(None, 1)
        await ring.put(machine, b"k", b"1")
        machine.process.skew_us = 3600 * 10**6
        await asyncio.sleep(25)
        assert (await watch(cursor, 2))[0] == [b"1"]
        await asyncio.sleep(15)
        assert await ring.fails(watch(cursor, 1)) == "history_lost"


@pytest.mark.parametrize(
    ("watches", "batches"), [(1, [[b"1"], [b"2"], [b"3"]]), (200, [[b"1"], [b"2", b"3"]])]
)
def test_only_a_node_with_many_busy_watches_gathers_their_events(watches, batches):
    @story()
    async def _(ring):
        await ring.grow(1)
        machine = ring.leader()
        machine.disk.flush_s = 0.0001
        seen = [[] for _ in range(watches)]

        async def watch(values):
            async for changes, _ in machine.node.database.watch(Span(), None, False):
                if changes:
                    values.append([change.value for change in changes])

        for values in seen:
            machine.process.host.spawn(watch(values))
        await asyncio.sleep(1)
        for value in (b"1", b"2", b"3"):
            await ring.put(machine, b"k", value)
            await asyncio.sleep(0.005)
        await asyncio.sleep(0.02)
        assert seen == [batches] * watches


def test_the_more_watches_send_present_items_the_smaller_their_pages(monkeypatch):
    monkeypatch.setattr(watching, "_ALL_PAGES_BYTES", 200_000)

    @story()
    async def _(ring):
        await ring.grow(1)
        machine = ring.leader()
        for number in range(10):
            await ring.put(machine, b"k%d" % number, bytes(20_000))

        async def first_pages(node):
            streams = [node.database.watch(Span(), None, True) for _ in range(10)]
            sizes = []
            for stream in streams:
                await anext(stream)
                sizes.append(len((await anext(stream))[0]))
            for stream in streams:
                await stream.aclose()
            return sizes

        for _ in range(2):
            assert await ring.ask(machine, first_pages) == [10, 5, 4, 3, 2, 2, 2, 2, 2, 1]


@pytest.mark.parametrize("room", [0, 5000])
def test_changes_that_a_watch_has_no_room_for_come_later_and_in_order(monkeypatch, room):
    monkeypatch.setattr(watching, "_ALL_FETCHED_BYTES", room)

    @story(replicas=1)
    async def _(ring):
        await ring.grow(3)
        for machine, position in zip(ring.machines[1:], (b"h", b"p"), strict=True):
            await ring.move(machine, position)
        await ring.settle()
        machine, keys = ring.machines[0], (b"a", b"k", b"z")
        assert len({ring.leader(key) for key in keys}) == 3
        stream = machine.node.database.watch(Span(), None, False)
        crowd = machine.node.database._watches._crowd
        await ring.ask(machine, lambda node: anext(stream))
        written = [(key, bytes([number]) * 1000) for number in range(3) for key in keys]
        for key, value in written:
            await ring.put(machine, key, value)
        seen = []
        while len(seen) < len(written):
            changes, _ = await ring.ask(machine, lambda node: anext(stream))
            seen += [(change.key, change.value) for change in changes]
            await asyncio.sleep(0.1)
            assert crowd.fetched_bytes <= room
        assert sorted(seen, key=lambda pair: pair[0]) == sorted(written)
        await ring.ask(machine, lambda node: stream.aclose())
        assert crowd.fetched_bytes == 0


def test_the_span_index_agrees_with_a_plain_search():
    random, index, spans = Random(0), SpanIndex(), {}
    for member in range(600):
        start, end = sorted(random.sample(range(20), 2))
        spans[member] = Span(bytes([start]), random.choice([None, *[bytes([end])] * 5]))
        index.add(spans[member], member)
        while spans and random.random() < 0.48:
            gone = random.choice(list(spans))
            index.remove(spans.pop(gone), gone)
        key = bytes([random.randrange(21)])
        assert sorted(index.containing(key)) == [each for each, span in spans.items() if key in span]


@pytest.mark.parametrize(
    "message",
    [
        Propose([Put(b"", b"")]),
        Propose([Put(b"k" * 1025, b"")]),
        Propose([Put(b"k", b"", expires_us=-1)]),
        Read([b""], False),
        ReadPage(Scan(Span(), limit=0)),
        Heartbeat(-1, 1, 1, 1, 1, 1),
    ],
)
def test_a_message_with_senseless_fields_is_malformed(message):
    with pytest.raises(MalformedFrame):
        decode_frame(msgspec.msgpack.encode(("cluster", "node", [(1, message)])))


def test_a_watch_from_before_a_restore_from_disk_images_has_lost_its_history():
    @story()
    async def _(ring):
        async def follow(cursor):
            async def first_two(node):
                async with aclosing(node.database.watch(Span(), cursor, False)) as feed:
                    return [await anext(feed), await anext(feed)]

            return (await ring.ask(ring.leader(), first_two, timeout_s=20))[-1]

        await ring.grow(3)
        await ring.put(ring.leader(), b"k", b"kept")
        _, kept = await follow(None)
        images = [machine.disk.image() for machine in ring.machines]
        await asyncio.sleep(1)
        await ring.put(ring.leader(), b"k", b"undone")
        _, undone = await follow(None)
        ring.witness.forget_the_past()
        for machine, image in zip(ring.machines, images, strict=True):
            ring.crash(machine)
            machine.disk.restore(image)
        for machine in ring.machines:
            ring.restart(machine)
        await asyncio.sleep(3)
        await ring.put(ring.leader(), b"other", b"later")
        assert await ring.fails(follow(undone)) == "history_lost"
        assert [change.value for change in (await follow(kept))[0]] == [b"later"]
