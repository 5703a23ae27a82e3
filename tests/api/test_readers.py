"""Clients that read large answers slowly, or not at all, or in crowds."""

import asyncio
import gc
import weakref

import pytest

from kvstore.operations import Failure
from kvstore.serving.scans import Scanner
from kvstore_api.http import limits, page_slots, results

pytestmark = pytest.mark.filterwarnings("ignore:Sending a large body")
tls_too = pytest.mark.usefixtures("with_and_without_tls")

LARGE = b"v" * (4 << 20)
HEAD = b"%b HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
BATCH = b'{"ops": [{"op": "get", "key": "large"}]}'
REQUESTS = [
    HEAD % (b"GET /v1/kv/large", 0),
    HEAD % (b"GET /v1/range", 0),
    HEAD % (b"GET /v1/range?format=ndjson", 0),
    HEAD % (b"GET /v1/watch?initial=true", 0),
    HEAD % (b"POST /v1/batch", len(BATCH)) + BATCH,
]


@pytest.fixture
def sweep(server):
    """Stops the node's own sweeps, so that the test says when a second has passed."""
    server._listener._sweeper.cancel()

    def sweep():
        for client in list(server._listener.clients):
            client.drop_if_stalled(1.0)

    return sweep


@tls_too
async def test_a_stalled_reader_is_counted_until_it_is_cut_off(server, http, send_raw, until, sweep):
    await http.put("/v1/kv/large", data=LARGE)
    service = server._service
    for request in REQUESTS:
        deaf = await send_raw(server, request)
        assert (await deaf.head())[0] == 200
        await until(lambda: any(client._writing_paused for client in server._listener.clients))
        assert service.queued_bytes >= len(LARGE), request
        await until(lambda: sweep() or not service.requests)
        assert service.queued_bytes == 0


@tls_too
async def test_a_slow_and_steady_reader_gets_all_of_a_value(server, http, send_raw, sweep):
    await http.put("/v1/kv/large", data=LARGE)
    client = await send_raw(server, REQUESTS[0])
    await client.head()
    received = bytearray()
    while len(received) < len(LARGE):  # 64 seconds, as the node counts them.
        received += await client.reader.readexactly(64 << 10)
        await asyncio.sleep(0)
        sweep()
        # Once the request is over, the connection counts as idle, and is closed whatever it has left.
        assert server._service.requests or len(received) > len(LARGE) // 4
    assert received == LARGE


@pytest.mark.parametrize(
    ("target", "most"),
    [("/v1/range?limit=1", limits.READ_PAGES), ("/v1/watch?initial=true", limits.WATCH_PAGES)],
)
async def test_only_a_few_pages_are_read_at_once(server, http, send_raw, until, monkeypatch, target, most):
    monkeypatch.setattr(page_slots, "EXPIRY_S", 600)
    monkeypatch.setattr(server._service.read_pages, "_max_wait_s", 600)
    scan, go_on, begun = Scanner.scan, asyncio.Event(), []

    async def held_up(*arguments):
        begun.append(arguments)
        await go_on.wait()
        return await scan(*arguments)

    monkeypatch.setattr(Scanner, "scan", held_up)
    clients = [await send_raw(server, HEAD % (b"GET " + target.encode(), 0)) for _ in range(30)]
    await until(lambda: server._service.requests == 30 and len(begun) >= most)
    await http.put("/v1/kv/a")
    assert len(begun) == most
    go_on.set()
    for client in clients:
        assert b" 200 OK" in await client.reader.readuntil(b'"key":"a"')


async def test_a_turn_that_is_stuck_lapses_and_is_not_given_back_twice(monkeypatch):
    async def take_turn():
        async with pages:
            pass

    monkeypatch.setattr(page_slots, "EXPIRY_S", 0.01)
    pages = page_slots.PageSlots(1, 30)
    async with pages:
        await asyncio.create_task(take_turn())
    monkeypatch.setattr(page_slots, "EXPIRY_S", 600)
    pages._max_wait_s = 0.01
    async with pages:
        with pytest.raises(Failure, match="too many pages"):
            await asyncio.create_task(take_turn())


async def test_a_batch_of_gets_takes_a_turn_and_keeps_no_values_that_it_refused(server, http, monkeypatch):
    await http.put("/v1/kv/large", data=LARGE)
    service, batch, seen = server._service, server.node.database.batch, []

    async def traced(*arguments):
        assert service.read_pages._taken_at
        seen.extend(await batch(*arguments))
        return seen

    monkeypatch.setattr(server.node.database, "batch", traced)
    service.queued_bytes += limits.MEMORY_BYTES
    assert (await (await http.post("/v1/batch", data=BATCH)).json())["results"][0]["status"] == 429
    assert seen[0].__traceback__ is None


async def test_a_batch_keeps_no_values_that_it_read_and_then_had_no_room_to_send(server, http, monkeypatch):
    class Results(list):
        """Unlike a list, it can be referred to weakly."""

    await http.put("/v1/kv/large", data=LARGE)
    send, sent = results.send, []

    def traced(exchange, found):
        server._service.queued_bytes += limits.MEMORY_BYTES
        sent.append(weakref.ref(found := Results(found)))
        return send(exchange, found)

    monkeypatch.setattr(results, "send", traced)
    gc.disable()  # A collection would hide a cycle.
    try:
        assert (await (await http.post("/v1/batch", data=BATCH)).json())["results"][0]["status"] == 429
        assert sent[0]() is None
    finally:
        gc.enable()


async def test_an_idle_watch_keeps_none_of_its_last_page(server, http, next_event, monkeypatch):
    class Changes(list):
        """Unlike a list, it can be referred to weakly."""

    await http.put("/v1/kv/a")
    watch, pages = server.node.database.watch, []

    async def traced(*arguments):
        feed = watch(*arguments)

        def trace(batch):
            pages.append(weakref.ref(changes := Changes(batch[0])))
            return changes, batch[1]

        while True:
            yield trace(await anext(feed))

    monkeypatch.setattr(server.node.database, "watch", traced)
    events = await http.get("/v1/watch?initial=true")
    assert [(await next_event(events))[0] for _ in range(2)] == ["ready", "put"]
    assert pages[1]() is None
