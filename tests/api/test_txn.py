"""Transactions, their operations in batches, tags, snapshots and `synced`, over HTTP."""

import io

import orjson
import pytest

from kvstore.keys import Span
from kvstore_api.http import handles

PUT = {"op": "put", "key": "a", "value": "1"}
TAG = handles.encode(handles.Tag(Span.of_prefix(b"p/"), bytes(16), 0, bytes(16)))
#: Of the empty prefix `p/`, as release 0.2.0 gives it.
RELEASED_TAG = "4wKADZOSxAJwL8QCcDDEEAAAAAAAAAAAAAAAAAAAAAAA"


@pytest.fixture
def run(http):
    async def post(*ops, path="/v1/txn", **options):
        response = await http.post(path, json={"ops": list(ops)}, **options)
        body = await response.json()
        return body["results"] if response.status == 200 else (response.status, body["error"])

    return post


async def read(http, target):
    return await (await http.get(target)).json()


async def take(http, query=""):
    response = await http.post(f"/v1/snapshots?{query}")
    assert response.status == 201
    return (await response.json())["snapshot"]


async def test_conditions_see_the_state_before_and_gets_the_operations_before_them(run):
    results = await run(
        {"op": "get", "key": "a"},
        PUT,
        {"op": "add", "key": "a", "amount": 6, "if_version": 0},
        {"op": "check", "key": "a", "if_version": 0},
        {"op": "get", "key": "a"},
        {"op": "delete", "key": "b"},
    )
    assert [each["status"] for each in results] == [404, 201, 200, 200, 200, 200]
    assert results[2] == {"status": 200, "value": "7", "version": results[4]["version"]}
    assert results[4]["value"] == "7" and await run() == []


async def test_a_failed_condition_names_its_operations_and_applies_nothing(run, http):
    status, error = await run(
        PUT, {"op": "touch", "key": "b", "ttl": 1}, {"op": "add", "key": "c", "amount": -1, "min": 0}
    )
    assert (status, error["code"], error["ops"]) == (412, "condition_failed", [1, 2])
    assert error["message"].startswith("ops[1]: the key is absent")
    assert await read(http, "/v1/count") == {"count": 0, "bytes": 0}


@pytest.mark.parametrize(
    ("op", "status"),
    [
        ({"op": "add", "key": "b"}, 400),
        ({"op": "add", "key": "b", "amount": 1.5}, 400),
        ({"op": "add", "key": "b", "amount": 1 << 63}, 400),
        ({"op": "add", "key": "b", "amount": 1, "min": 2, "max": 1}, 400),
        ({"op": "touch", "key": "b", "ttl": 0}, 400),
        ({"op": "check", "key": "b"}, 400),
        ({"op": "check", "range": "AAAA"}, 400),
        ({"op": "range", "prefix": "a"}, 400),
        ({"op": "swap", "key": "b"}, 400),
        (PUT | {"keep_ttl": True, "ttl": 1}, 400),
        (PUT | {"if_expires_at": -1}, 400),
        (PUT | {"if_expires_at": "1"}, 400),
        (PUT | {"if_expires_at": 1.8e12}, 400),
        (PUT | {"if_expires_at": 1, "if_version": 0}, 400),
        ({"op": "touch", "key": "b", "ttl": 1, "if_expires_at": 0}, 400),
        ({"op": "check", "key": "b", "if_expires_at": None}, 400),
        ({"op": "check", "key": "b", "if_version": 0, "with_deadlines": True}, 400),
        ({"op": "check", "range": TAG, "if_expires_at": 0}, 400),
        ({"op": "check", "range": TAG, "with_deadlines": 1}, 400),
        ({"op": "check", "range": RELEASED_TAG, "with_deadlines": True}, 400),
        (PUT | {"key": "k" * 1025}, 414),
        (PUT | {"value": "v" * ((4 << 20) + 1)}, 413),
    ],
    ids=range(22),
)
async def test_a_bad_operation_is_named_and_nothing_is_applied(run, http, op, status):
    found, error = await run(PUT, op)
    assert found == status and "ops[1]" in error["message"]
    assert (await http.get("/v1/kv/a")).status == 404


async def test_the_limits_of_a_transaction(run, http):
    many = [PUT | {"key": f"k{number}"} for number in range(10_001)]
    assert (await run(*many))[0] == 413 and len(await run(*many[1:])) == 10_000
    large = [PUT | {"key": f"large{number}", "value": "v" * (3 << 20)} for number in range(3)]
    assert (await run(*large))[0] == 413 and len(await run(*large[1:])) == len(await run(large[0], PUT)) == 2
    status, error = await run(
        *[{"op": "get", "key": each["key"]} for each in large], {"op": "delete", "key": "a"}
    )
    assert (status, error["ops"]) == (413, [2]) and (await http.get("/v1/kv/a")).status == 200
    check = {
        "op": "check",
        "range": (await read(http, "/v1/range?prefix=k&limit=10000&keys_only=true&tag=true"))["tag"],
    }
    assert len(await run(*[check] * 5)) == 5 and "ops[5]" in (await run(*[check] * 6))[1]["message"]


@pytest.mark.parametrize("path", ["/v1/txn", "/v1/batch"])
async def test_an_idempotency_key_covers_an_add(run, path):
    add, options = (
        {"op": "add", "key": "a", "amount": -3},
        {"path": path, "headers": {"Idempotency-Key": "k"}},
    )
    assert (first := await run(add, **options)) == await run(add, **options) and first[0]["value"] == "-3"
    assert (await run(add, path=path))[0]["value"] == "-6"


@pytest.mark.parametrize(
    "value",
    ["", "1.0", " 1", "1\n", "+1", "1_0", "٣", str(1 << 63), str((1 << 63) - 1), "1" * 5000],
    ids=range(10),
)
async def test_an_add_needs_a_number_of_64_bits_before_and_after(run, http, value):
    results = await run(PUT | {"value": value}, {"op": "add", "key": "a", "amount": 1}, path="/v1/batch")
    assert [each["status"] for each in results] == [201, 412]
    assert await (await http.get("/v1/kv/a")).text() == value


async def test_deadlines_under_touch_add_and_keep_ttl(run, http, next_event):
    get = {"op": "get", "key": "a"}
    events = await http.get("/v1/watch")
    (put,) = await run(PUT | {"ttl": 10})
    touched, item = await run({"op": "touch", "key": "a", "ttl": 1000}, get, path="/v1/batch")
    assert touched["version"] == item["version"] == put["version"]
    await http.put("/v1/kv/a?keep_ttl=true", data="5")
    _, _, later = await run({"op": "add", "key": "a", "amount": 1}, PUT | {"keep_ttl": True}, get)
    assert later["expires_at"] == item["expires_at"]
    assert (await http.put("/v1/kv/a?keep_ttl=true&ttl=1")).status == 400
    seen = [(await next_event(events))[1] for _ in range(4)][1:]
    assert [each["value"] for each in seen] == ["1", "5", "1"]
    assert seen[1]["expires_at"] > seen[0]["expires_at"] + 900


@pytest.mark.parametrize(("query", "inside", "outside"), [("", "b1", "c1"), ("&reverse=true", "c1", "b1")])
async def test_a_tag_covers_the_bounds_as_far_as_its_page_reached(run, http, query, inside, outside):
    await run(*[PUT | {"key": key} for key in ("a", "b", "b2", "c0", "c2", "d")])
    check = {"op": "check", "range": (await read(http, f"/v1/range?limit=3&tag=true{query}"))["tag"]}
    await http.put(f"/v1/kv/{outside}")
    assert await run(check) == [{"status": 200}]
    await http.put(f"/v1/kv/{inside}")
    assert (await run(check))[0] == 412
    assert (await run(check, path="/v1/batch"))[0] == 400
    assert (await http.get("/v1/range?tag=true&delimiter=/")).status == 400
    empty = {"op": "check", "range": (await read(http, "/v1/range?prefix=a&start=b&tag=true"))["tag"]}
    assert (await run(empty, check))[1]["ops"] == [1] and await run(empty) == [{"status": 200}]


async def test_a_range_in_a_batch_is_read_in_its_turn(run):
    page = {"op": "range", "start_base64": "YQ==", "limit": 1, "keys_only": True}
    before, _, _, first = await run(page, PUT, PUT | {"key": "b"}, page, path="/v1/batch")
    assert before == {"status": 200, "items": [], "cursor": None}
    (second,) = await run(page | {"cursor": first["cursor"], "tag": True}, path="/v1/batch")
    assert [each["items"][0]["key"] for each in (first, second)] == ["a", "b"] and second["tag"]
    assert "ops[0]: limit" in (await run(page | {"limit": 0}, path="/v1/batch"))[1]["message"]


async def test_every_kind_of_read_from_a_snapshot(run, http, refusal):
    await run(*[PUT | {"key": key} for key in ("a", "s/1", "s/2/x", "s/2/y")])
    name = await take(http, "prefix=s/")
    await http.delete("/v1/range?all=true")
    await http.put("/v1/kv/s/new")
    assert await (await http.get(f"/v1/kv/s/1?snapshot={name}")).text() == "1"
    assert (await http.get(f"/v1/kv/s/new?snapshot={name}")).status == 404
    assert (await read(http, f"/v1/count?snapshot={name}&start=s/2"))["count"] == 2
    assert (await read(http, f"/v1/range?snapshot={name}&prefix=s/&delimiter=/"))["items"][1] == {
        "prefix": "s/2/"
    }
    assert '"count":3' in await (await http.get(f"/v1/range?snapshot={name}&format=ndjson")).text()
    path = f"/v1/batch?snapshot={name}"
    got, page = await run({"op": "get", "key": "s/1"}, {"op": "range"}, path=path)
    assert got["value"] == "1" and len(page["items"]) == 3
    assert [(await run(op, path=path))[0] for op in (PUT | {"key": "s/1"}, {"op": "get", "key": "a"})] == [
        400,
        400,
    ]
    for target in ("kv/a?", "range?prefix=s&", "range?start=t&", "count?end=z&"):
        assert await refusal(http.get(f"/v1/{target}snapshot={name}")) == (400, "bad_request")

    assert [
        (await send(f"/v1/snapshots/{name}")).status for send in (http.put, http.delete, http.delete)
    ] == [200] * 3
    for request in (http.get(f"/v1/range?snapshot={name}"), http.put(f"/v1/snapshots/{name}?ttl=5")):
        assert await refusal(request) == (410, "snapshot_gone")
    assert (await run({"op": "get", "key": "s/1"}, path=path))[0] == 410


async def test_bad_requests_for_snapshots(http, refusal):
    name = await take(http)
    for request in (
        http.post("/v1/snapshots?ttl=100000"),
        http.post("/v1/snapshots", json={"prefix": "a"}),
        http.put(f"/v1/snapshots/{name[:-2]}"),
        http.get("/v1/range?snapshot="),
    ):
        assert await refusal(request) == (400, "bad_request")


@pytest.mark.parametrize("keys", [[], ["a", "b"]])
async def test_synced_comes_once_after_the_initial_items(run, http, next_event, keys):
    await run(*[PUT | {"key": key} for key in keys])
    events = await http.get("/v1/watch?initial=true")
    seen = [await next_event(events) for _ in range(len(keys) + 2)]
    assert [kind for kind, _, _ in seen] == ["ready", *["put"] * len(keys), "synced"]
    early, late = [await http.get("/v1/watch", headers={"Last-Event-ID": seen[n][2]}) for n in (0, -1)]
    assert [(await next_event(early))[0] for _ in seen][-1] == "synced"
    await http.put("/v1/kv/later")
    assert [(await next_event(each))[0] for each in (events, late, late)] == ["put", "ready", "put"]


@pytest.mark.parametrize("path", ["/v1/txn", "/v1/batch"])
@pytest.mark.parametrize(
    "op",
    [
        {"op": "check", "key": "a"},
        {"op": "delete", "key": "a"},
        PUT,
        PUT | {"keep_ttl": True},
        PUT | {"expires_at": 8e9},
    ],
    ids=range(5),
)
async def test_if_expires_at_asks_for_the_deadline_that_a_read_shows(run, op, path):
    async def refusal(**conditions):
        answer = await run(op | conditions, path=path)
        status, error = answer if isinstance(answer, tuple) else (answer[0]["status"], answer[0].get("error"))
        assert status == (412 if error else 200)
        return error and error["message"]

    assert "the key is absent" in await refusal(if_expires_at=0)
    await run(PUT)
    assert not await refusal(if_expires_at=0)
    _, before = await run(PUT | {"ttl": 100}, {"op": "get", "key": "a"})
    _, after = await run({"op": "touch", "key": "a", "ttl": 200}, {"op": "get", "key": "a"})
    for stale in (0, before["expires_at"]):
        assert "deadline" in await refusal(if_expires_at=stale, if_version=after["version"])
    assert "is at version" in await refusal(if_expires_at=after["expires_at"], if_version=1 << 52)
    assert not await refusal(if_expires_at=after["expires_at"])


async def test_a_range_check_heeds_deadlines_only_if_it_is_asked_to(run, http):
    await run(PUT | {"ttl": 100})
    check = {"op": "check", "range": (await read(http, "/v1/range?tag=true"))["tag"]}
    strict = check | {"with_deadlines": True}
    assert await run(strict, {"op": "check", "range": RELEASED_TAG}) == [{"status": 200}] * 2
    await run({"op": "touch", "key": "a", "ttl": 200})
    status, error = await run(check, strict)
    assert (status, error["ops"]) == (412, [1]) and "a deadline in the tagged page" in error["message"]
    await run(PUT)
    assert "the keys of the tagged page" in (await run(strict))[1]["message"]


async def test_a_repeat_without_its_condition_on_a_deadline_gets_the_first_answer(run):
    await run(PUT)
    headers = {"Idempotency-Key": "k"}
    first = await run(PUT | {"if_expires_at": 0}, headers=headers)
    assert first[0]["status"] == 200 and await run(PUT, headers=headers) == first


@pytest.mark.parametrize(("over", "status"), [(0, 412), (1000, 413)])
async def test_conditions_on_deadlines_do_not_count_toward_the_size_of_a_transaction(http, over, status):
    def body(*ops):
        return orjson.dumps({"ops": ops})

    check = {"op": "check", "key": "b", "if_version": 1}
    plain = body(*[check, {"op": "check", "range": RELEASED_TAG}] * 50)
    conditions = [
        check | {"if_expires_at": 1790000000.123456},
        {"op": "check", "range": TAG, "with_deadlines": True},
    ]
    padded = body(*conditions * 50) + b" " * ((8 << 20) - len(plain) + over)
    assert (await http.post("/v1/txn", data=io.BytesIO(padded))).status == status


async def test_one_token_cannot_take_the_snapshots_that_others_need(ring, connect, tmp_path, monkeypatch):
    monkeypatch.setattr("kvstore.transactions.barrier.MAX_SNAPSHOTS", 3)
    monkeypatch.setattr("kvstore.transactions.barrier._MAX_OF_ALL", 7, raising=False)
    tokens = tmp_path / "tokens.toml"
    tokens.write_text("".join(f'[[token]]\nname = "{n}"\nsecret = "{n}"\nrole = "read"\n' for n in "abc"))
    http = await connect(await ring.add(tokens_file=tokens))

    async def take(name):
        return await http.post(f"/v1/snapshots?prefix={name}", headers={"Authorization": f"Bearer {name}"})

    snapshot = (await (await take("a")).json())["snapshot"]
    statuses = [(await take(name)).status for name in "aaabbbbcc"]
    assert statuses == [201, 201, 429, 201, 201, 201, 429, 201, 429]
    assert (await http.delete(f"/v1/snapshots/{snapshot}", headers={"Authorization": "Bearer a"})).ok
    assert (await take("a")).status == 201
