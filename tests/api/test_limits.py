import asyncio
import os
import time
import tracemalloc

import pytest

from kvstore.operations import Failure
from kvstore.slices.replica import Replica
from kvstore_api.http import connection, limits, listener
from kvstore_api.http.accounts import Account
from kvstore_api.http.limits import WorkQueue
from kvstore_api.http.parsing import RequestParser

pytestmark = pytest.mark.filterwarnings("ignore:Sending a large body")
tls_too = pytest.mark.usefixtures("with_and_without_tls")

PUT = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"

ALL = Account("")


async def test_work_starts_in_order_and_none_is_lost_to_those_who_leave():
    queue = WorkQueue(10, 30)
    await queue.take(8, ALL)
    large, leaves, small = (asyncio.create_task(queue.take(amount, ALL)) for amount in (25, 5, 1))
    await asyncio.sleep(0)
    assert not queue.try_take(1, ALL)
    leaves.cancel()
    queue.release(8, ALL)
    await large
    assert queue.used == 25 and not small.done()
    queue.release(25, ALL)
    small.cancel()
    await asyncio.wait([small, leaves])
    assert queue.used == 0

    impatient = WorkQueue(1, 0.01)
    await impatient.take(1, ALL)
    with pytest.raises(Failure, match="too many requests"):
        await impatient.take(1, ALL)
    assert impatient.used == 1


@tls_too
async def test_past_the_connection_limit_only_peers_and_health_checks_get_in(ring, connect, send_raw, until):
    server = await ring.add(max_connections=2)
    idlers = [await send_raw(server, b"") for _ in range(2)]
    await until(lambda: len(server._listener.clients) == 2)
    http = await connect(server)
    refused = await http.put("/v1/kv/a")
    assert (refused.status, refused.headers["Retry-After"]) == (429, "1")
    assert (await http.get("/healthz")).status == (await http.get("/metrics")).status == 200
    await ring.add()
    idlers[0].writer.close()
    await until(lambda: len(server._listener.clients) == 1)
    assert (await http.put("/v1/kv/a")).status == 201


@tls_too
async def test_queued_bytes_are_bounded_and_small_requests_go_on(
    server, http, send_raw, refusal, until, monkeypatch
):
    service = server._service
    await http.put("/v1/kv/large", data=bytes(200_000))
    monkeypatch.setattr(limits, "MEMORY_BYTES", 1 << 20)
    hog = await send_raw(server, PUT % 1_000_000)
    await until(lambda: service.requests)
    assert (await http.get("/v1/kv/large")).status == 200
    hog.writer.write(bytes(999_000))
    await until(lambda: service.queued_bytes == 999_000)
    ops = [{"op": "put", "key": "c", "value": ""}, {"op": "get", "key": "large"}]
    results = (await (await http.post("/v1/batch", json={"ops": ops})).json())["results"]
    assert [result["status"] for result in results] == [201, 429]
    assert await refusal(http.put("/v1/kv/b", data=bytes(200_000))) == (429, "overloaded")
    assert await refusal(http.get("/v1/kv/large")) == (429, "overloaded")
    assert (await http.put("/v1/kv/b", data="small")).status == 201
    hog.writer.close()
    await until(lambda: not service.queued_bytes)
    assert (await http.get("/v1/kv/large")).status == 200


@tls_too
async def test_a_head_that_never_ends_is_refused(server, send_raw):
    client = await send_raw(server, PUT % 200_000 + bytes(200_000))
    assert (await client.head())[0] == 201
    await client.reader.readuntil(b"}")
    client.writer.write(b"GET /healthz HTTP/1.1\r\n" + b"X: %b\r\n" % (b"x" * 25_000) * 4)
    assert await client.error() == (413, "too_large")


def head_of(size, lines):
    start = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n" + b"a:\r\n" * lines + b"Long: "
    return start.ljust(size - 4, b"x") + b"\r\n\r\n"


@tls_too
@pytest.mark.parametrize("lines", [0, 24_000])
async def test_a_head_has_one_limit_whatever_its_shape(server, send_raw, lines):
    client = await send_raw(server, head_of(100_000, lines))
    assert (await client.head())[0] == 200
    await client.reader.readuntil(b"}")
    client.writer.write(head_of(100_001, lines))
    assert await client.error() == (413, "too_large")


async def test_a_url_may_fill_the_head(server, send_raw):
    line = b"GET /v1/count?%b HTTP/1.1\r\nHost: localhost\r\n\r\n"
    assert (await (await send_raw(server, line % (b"&" * 99_000))).head())[0] == 200
    assert await (await send_raw(server, line % (b"&" * 100_000))).error() == (414, "key_too_long")


@pytest.mark.parametrize("line", [b"X-%d:\r\n", b"If-Match: %d\r\n"])
def test_a_head_of_very_many_lines_takes_no_more_memory_than_its_bytes(line):
    head = b"GET / HTTP/1.1\r\nHost: a\r\n%b\r\n" % b"".join(line % number for number in range(6000))
    parser = RequestParser()
    tracemalloc.start()
    try:
        parser.buffer += head
        request = parser.next_request(None, None)
        assert request and tracemalloc.get_traced_memory()[0] < len(head)
    finally:
        tracemalloc.stop()


async def test_a_batch_begins_no_round_after_its_time(ring, connect):
    http = await connect(server := await ring.add(request_timeout=0.2))
    while (await http.put("/v1/kv/a", data="start")).status >= 500:
        pass
    write = server._disk._journal.write
    server._disk._journal.write = lambda record: time.sleep(0.01) or write(record)
    ops = [
        op
        for n in range(50)
        for op in ({"op": "put", "key": "a", "value": str(n)}, {"op": "get", "key": "a"})
    ]
    results = (await (await http.post("/v1/batch", json={"ops": ops})).json())["results"]
    assert {result["status"] for result in results[60:]} == {503}


@tls_too
async def test_a_busy_node_refuses_work_and_still_shows_its_state(ring, connect, refusal):
    server = await ring.add(request_timeout=0.02)
    http, work = await connect(server), server._service.work
    await work.take(work.size, ALL)
    for method, target in (("PUT", "/v1/kv/a"), ("GET", "/v1/range?format=ndjson"), ("GET", "/v1/count")):
        assert await refusal(http.request(method, target)) == (429, "overloaded")
    assert [(await http.get(path)).status for path in ("/readyz", "/metrics", "/v1/status")] == [200] * 3
    work.release(work.size, ALL)
    assert (await http.get("/v1/kv/a?consistency=stale")).status == 404


@tls_too
async def test_stalled_clients_time_out(ring, connect, send_raw, until, monkeypatch):
    monkeypatch.setattr(listener, "SWEEP_S", 0.02)
    server = await ring.add()
    http, service = await connect(server), server._service
    for key in "bc":
        await http.put(f"/v1/kv/{key}", data=bytes(4 << 20))
    monkeypatch.setattr(limits, "STALL_S", 0.1)
    monkeypatch.setattr(connection, "IDLE_S", 0.1)

    assert await (await send_raw(server, PUT % 10 + b"half")).error() == (400, "bad_request")
    assert await (await send_raw(server, b"GET /v1/kv/a HT")).reader.read() == b""
    monkeypatch.setattr(connection, "IDLE_S", 60)
    for target in (b"/v1/range", b"/v1/range?format=ndjson"):
        deaf = await send_raw(server, b"GET %b HTTP/1.1\r\nHost: localhost\r\n\r\n" % target)
        assert (await deaf.head())[0] == 200
        await until(lambda: not service.requests)
        assert service.queued_bytes == service.work.used == 0
    assert (await http.get("/v1/kv/a")).status == 404


async def test_at_the_quota_writes_stop_and_resume_once_there_is_room(ring, connect):
    http = await connect(await ring.add(quota=4 << 20))
    stored = {}
    while len(stored) < 200:
        key, value = f"k{len(stored)}", os.urandom(100_000)
        if (refused := await http.put(f"/v1/kv/{key}", data=value)).status != 201:
            break
        stored[key] = value
    assert (refused.status, (await refused.json())["error"]["code"]) == (507, "storage_full")
    assert (await http.get(f"/v1/kv/{key}")).status == 404
    assert stored == {key: await (await http.get(f"/v1/kv/{key}")).read() for key in stored}

    assert await (await http.delete("/v1/kv/k0")).json() == {"deleted": 1}
    assert await (await http.delete("/v1/range?prefix=k")).json() == {"deleted": len(stored) - 1}
    async with asyncio.timeout(30):
        while (await http.put("/v1/kv/again", data=value)).status == 507:
            await asyncio.sleep(0.05)
    assert await (await http.get("/v1/kv/again")).read() == value


async def test_a_node_whose_disk_fails_stops_and_the_others_carry_on(ring, connect, monkeypatch):
    await ring.start(3)
    broken = ring.servers[0]

    def fail(record):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr(broken._disk._journal, "write", fail)
    http = await connect(ring.servers[1])
    attempt = asyncio.ensure_future(http.put("/v1/kv/a", data="1"))
    assert "Input/output error" in str(await broken.failure)
    assert (await (await connect(broken)).put("/v1/kv/b")).status == 503
    ring.servers.remove(broken)
    await broken.stop()
    await attempt
    async with asyncio.timeout(30):
        while (await http.put("/v1/kv/a", data="2")).status >= 500:
            pass
    assert await (await http.get("/v1/kv/a")).text() == "2"


@pytest.mark.parametrize("step", ["_apply", "tick", "_replicate"])
async def test_an_error_in_a_callback_stops_the_node(ring, server, http, monkeypatch, step):
    def fail(*_):
        raise MemoryError("in " + step)

    monkeypatch.setattr(Replica, step, fail)
    attempt = asyncio.ensure_future(http.put("/v1/kv/a", data="1"))
    async with asyncio.timeout(30):
        assert str(await server.failure) == "in " + step
    assert (await http.get("/v1/kv/a")).status == 503
    attempt.cancel()
    ring.servers.remove(server)
    await server.stop()
