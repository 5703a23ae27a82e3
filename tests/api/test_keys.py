import asyncio
import time

import pytest

from kvstore.keys import MAX_VALUE_BYTES
from kvstore_api.http import limits

ODD_KEYS = ["a", "a/", "a//b", "/a", ".", "..", "a/../b", "a+b", "a%20b", "%FF", "%25FF", "%0A", "%00", "%3F"]


async def test_a_key_is_created_replaced_read_and_deleted(http, refusal):
    created = await http.put("/v1/kv/a", data=b"\xff\r\n\0", headers={"Content-Type": "application/json"})
    version = (await created.json())["version"]
    assert (created.status, created.headers["ETag"]) == (201, f'"{version}"')

    read = await http.get("/v1/kv/a")
    assert (await read.read(), read.headers["ETag"]) == (b"\xff\r\n\0", f'"{version}"')
    assert read.content_type == "application/octet-stream"
    assert read.headers["X-Content-Type-Options"] == "nosniff"
    head = await http.head("/v1/kv/a")
    assert (head.status, head.content_length, await head.read()) == (200, 4, b"")

    replaced = await http.put("/v1/kv/a")
    assert replaced.status == 200 and (await replaced.json())["version"] > version
    assert await (await http.get("/v1/kv/a")).read() == b""
    assert [await (await http.delete("/v1/kv/a")).json() for _ in "12"] == [{"deleted": 1}, {"deleted": 0}]
    assert await refusal(http.get("/v1/kv/a")) == (404, "not_found")


async def test_odd_keys_are_keys_of_their_own(http):
    keys = [*ODD_KEYS, "%FF" * 1024]
    for key in keys:
        assert (await http.put(f"/v1/kv/{key}", data=key)).status == 201
    assert [await (await http.get(f"/v1/kv/{key}")).text() for key in keys] == keys
    assert await (await http.get("/v1/kv/a%2F%2fb")).text() == "a//b"
    assert await (await http.get("/v1/kv/a%2Bb")).text() == "a+b"


async def test_conditions(http, refusal):
    failed = (412, "condition_failed")
    assert await refusal(http.put("/v1/kv/a", headers={"If-Match": "*"})) == failed
    assert await refusal(http.put("/v1/kv/a", headers={"If-Match": "0"})) == failed
    tag = (await http.put("/v1/kv/a", data="1", headers={"If-None-Match": "*"})).headers["ETag"]
    assert await refusal(http.put("/v1/kv/a", data="2", headers={"If-None-Match": "*"})) == failed
    assert await refusal(http.delete("/v1/kv/a", headers={"If-Match": '"1"'})) == failed
    assert await refusal(http.get("/v1/kv/a", headers={"If-Match": '"1"'})) == failed
    assert (await http.get("/v1/kv/a", headers={"If-None-Match": f'"1", W/{tag}'})).status == 304
    assert await (await http.get("/v1/kv/a", headers={"If-None-Match": '"1"'})).text() == "1"
    assert (await http.put("/v1/kv/a", data="3", headers={"If-Match": tag.strip('"')})).status == 200
    assert await refusal(http.put("/v1/kv/a", data="4", headers={"If-Match": tag})) == failed
    assert await (await http.delete("/v1/kv/a", headers={"If-Match": "*"})).json() == {"deleted": 1}


async def test_a_repeated_write_applies_once(http):
    once = {"Idempotency-Key": "k"}
    first = await http.put("/v1/kv/a", data="1", headers=once)
    await http.put("/v1/kv/a", data="2")
    again = await http.put("/v1/kv/a", data="1", headers=once)
    assert (again.status, await again.json()) == (201, await first.json())
    assert await (await http.get("/v1/kv/a")).text() == "2"
    for _ in range(2):
        assert await (await http.delete("/v1/kv/a", headers=once)).json() == {"deleted": 1}


async def test_a_key_expires_unless_a_put_clears_its_deadline(http):
    before = time.time()
    await http.put("/v1/kv/kept?ttl=1000")
    deadline = float((await http.get("/v1/kv/kept")).headers["Kvstore-Expires-At"])
    assert before + 999 < deadline < time.time() + 1001
    assert (await (await http.get("/v1/range")).json())["items"][0]["expires_at"] == deadline
    await http.put("/v1/kv/kept")
    assert "Kvstore-Expires-At" not in (await http.get("/v1/kv/kept")).headers
    await http.put("/v1/kv/gone?ttl=0.05")
    await asyncio.sleep(0.06)
    assert (await http.get("/v1/kv/gone")).status == 404
    assert (await (await http.get("/v1/count")).json())["count"] == 1


async def test_bad_requests_get_their_error_and_change_nothing(http, refusal):
    bad = (400, "bad_request")
    cases = [(f"/v1/kv/a?ttl={ttl}", {}, bad) for ttl in ("0", "-1", "x", "", "nan", "inf", "1e99", "1_0")]
    cases += [
        ("/v1/kv/", {}, bad),
        ("/v1/kv/a%zz", {}, bad),
        ("/v1/kv/a%", {}, bad),
        ("/v1/kv/a?tll=1", {}, bad),
        ("/v1/kv/a?ttl=1&%74tl=1", {}, bad),
        ("/v1/kv/a", {"If-Match": "soon"}, bad),
        ("/v1/kv/a", {"If-Match": ""}, bad),
        ("/v1/kv/a", {"If-None-Match": '"1"'}, bad),
        ("/v1/kv/a", {"If-Match": "*", "If-None-Match": "*"}, bad),
        ("/v1/kv/a", [("If-Match", "*"), ("If-Match", "1")], bad),
        ("/v1/kv/a", {"Idempotency-Key": ""}, bad),
        ("/v1/kv/a", {"Content-Encoding": "gzip"}, bad),
        ("/v1/kv/" + "k" * 1025, {}, (414, "key_too_long")),
        ("/v1/kv/" + "k" * 70_000, {}, (414, "key_too_long")),
        ("/v1/keys/a", {}, (404, "not_found")),
        ("/v1/range", {}, (405, "method_not_allowed")),
    ]
    for target, headers, expected in cases:
        assert await refusal(http.put(target, data="v", headers=headers)) == expected, (target[:50], headers)
    assert (await http.post("/v1/kv/a")).headers["Allow"] == "GET, PUT, DELETE, HEAD"
    assert await (await http.get("/v1/count")).json() == {"count": 0, "bytes": 0}


@pytest.mark.filterwarnings("ignore:Sending a large body")
async def test_the_largest_value_fits_and_one_byte_more_does_not(http, refusal):
    async def chunks(size):
        yield bytes(size - 1)
        yield b"!"

    assert (await http.put("/v1/kv/a", data=chunks(MAX_VALUE_BYTES), expect100=True)).status == 201
    for too_much in (bytes(MAX_VALUE_BYTES + 1), chunks(MAX_VALUE_BYTES + 1)):
        assert await refusal(http.put("/v1/kv/a", data=too_much)) == (413, "too_large")
    assert await (await http.get("/v1/kv/a")).read() == bytes(MAX_VALUE_BYTES - 1) + b"!"


async def test_malformed_http_gets_an_error_and_stores_nothing(server, http, send_raw, until, caplog):
    put = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer hush\r\n"
    for data in (
        b"\x16\x03\x01 hello\r\n\r\n",
        b"GET /v1/kv/\xff HTTP/1.1\r\n\r\n",
        put + b"no colon\r\n\r\n",
    ):
        assert await (await send_raw(server, data)).error() == (400, "bad_request")
    huge = await send_raw(server, put + b"Expect: 100-continue\r\nContent-Length: 9999999999\r\n\r\n")
    assert await huge.error() == (413, "too_large")

    for cut_off in (b"Content-Length: 10\r\n\r\nhalf", b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n"):
        client = await send_raw(server, put + cut_off)
        await until(lambda: server._service.requests)
        client.writer.write_eof()
        await until(lambda: not server._service.requests)
    assert (await http.get("/v1/kv/a")).status == 404
    assert server._service.queued_bytes == server._service.work.used == 0
    assert not caplog.text


async def test_a_body_that_turns_to_garbage_stores_nothing(server, http, send_raw, monkeypatch):
    monkeypatch.setattr(limits, "STALL_S", 0.2)
    head = b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n"
    client = await send_raw(server, head + b"Expect: 100-continue\r\n\r\n")
    assert (await client.head())[0] == 100
    client.writer.write(b"4\r\nhalf\r\nnot a length\r\n0\r\n\r\n")
    assert await client.error() == (400, "bad_request")
    assert (await http.get("/v1/kv/a")).status == 404


async def test_old_pipelined_and_proxied_requests_work(server, send_raw):
    client = await send_raw(
        server,
        b"PUT http://localhost/v1/kv/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\n1"
        b"GET /v1/kv/a HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"
        b"GET /v1/range?format=ndjson HTTP/1.0\r\n\r\n",
    )
    answers = (await client.reader.read()).split(b"HTTP/1.1 ")[1:]
    assert [answer[:3] for answer in answers] == [b"201", b"200", b"200"]
    assert answers[1].endswith(b"\r\n\r\n1") and answers[2].endswith(b'}\n{"done":true,"count":1}\n')
