import json
import time

import pytest

pytestmark = pytest.mark.filterwarnings("ignore:Sending a large body")

GOOD = {"op": "put", "key": "good", "value": "1"}


async def run(http, *ops, **options):
    response = await http.post("/v1/batch", json={"ops": ops}, **options)
    assert response.status == 200, await response.text()
    return (await response.json())["results"]


async def test_operations_on_one_key_apply_in_order(http):
    results = await run(
        http,
        {"op": "get", "key": "a"},
        {"op": "put", "key": "a", "value": "1", "if_version": 0},
        {"op": "put", "key": "a", "value": "2", "if_version": 0},
        {"op": "put", "key_base64": "YQ==", "value_base64": "/w=="},
        {"op": "get", "key": "a"},
        {"op": "delete", "key": "a"},
        {"op": "delete", "key": "a"},
    )
    assert [result["status"] for result in results] == [404, 201, 412, 200, 200, 200, 200]
    assert results[2]["error"]["code"] == "condition_failed"
    assert results[4] == {"status": 200, "key": "a", "value_base64": "/w==", "version": results[3]["version"]}
    assert [result["deleted"] for result in results[5:]] == [1, 0]
    assert await run(http) == []


async def test_a_put_takes_a_ttl_or_a_deadline(http):
    deadline = round(time.time() + 500, 6)
    expiries = {"a": {"ttl": 1000}, "b": {"expires_at": deadline}, "c": {"expires_at": 1}}
    await run(http, *(GOOD | {"key": key} | expiry for key, expiry in expiries.items()))
    a, b, c = await run(http, *({"op": "get", "key": key} for key in expiries))
    assert a["expires_at"] > deadline == b["expires_at"] and c["status"] == 404


async def test_a_retry_of_some_keys_applies_once(http):
    once = {"headers": {"Idempotency-Key": "k"}}
    of_a = [{"op": "put", "key": "a", "value": value} for value in "12"]
    first = await run(http, GOOD, *of_a, **once)
    await http.put("/v1/kv/a", data="later")
    assert await run(http, *of_a, **once) == first[1:]
    assert first[1]["version"] < first[2]["version"]
    assert await (await http.get("/v1/kv/a")).text() == "later"


async def test_a_bad_operation_is_named_and_nothing_is_applied(http):
    for status, bad in [
        (400, {"op": "bump", "key": "a"}),
        (400, {"key": "a"}),
        (400, {"op": "get"}),
        (400, {"op": "get", "key": ""}),
        (400, {"op": "get", "key": 1}),
        (400, {"op": "get", "key": "a", "value": "1"}),
        (400, {"op": "get", "key": "a", "key_base64": "YQ=="}),
        (400, {"op": "get", "key_base64": "Y Q=="}),
        (400, {"op": "get", "key_base64": "é"}),
        (400, {"op": "put", "key": "a"}),
        (400, GOOD | {"key_base64": None}),
        (400, GOOD | {"if_versoin": 1}),
        (400, GOOD | {"if_version": -1}),
        (400, GOOD | {"if_version": 2**70}),
        (400, GOOD | {"ttl": 0}),
        (400, GOOD | {"ttl": "5"}),
        (400, GOOD | {"ttl": 1, "expires_at": 1}),
        (400, GOOD | {"expires_at": 1.8e12}),
        (400, "put"),
        (414, GOOD | {"key": "é" * 513}),
        (413, GOOD | {"value": "v" * ((4 << 20) + 1)}),
    ]:
        response = await http.post("/v1/batch", json={"ops": [GOOD, bad]})
        assert response.status == status and "ops[1]" in await response.text(), str(bad)[:80]
    assert (await http.get("/v1/kv/good")).status == 404


async def test_a_bad_body_is_refused(http, refusal):
    whole = json.dumps({"ops": [GOOD]}).encode()
    deep = b'{"ops": [{"x": ' + b"[" * 100_000
    for body in (
        b"",
        b"[]",
        whole[:-1],
        whole * 2,
        deep,
        *(whole.replace(b"1", x) for x in (b"\xff", rb"\ud800")),
    ):
        assert await refusal(http.post("/v1/batch", data=body)) == (400, "bad_request")
    assert await refusal(http.post("/v1/batch", data=whole, headers={"If-Match": "*"})) == (
        400,
        "bad_request",
    )
    assert await refusal(http.post("/v1/batch", json={"ops": [GOOD] * 10_001})) == (413, "too_large")
    assert await refusal(http.post("/v1/batch", data=whole.ljust((16 << 20) + 1))) == (413, "too_large")
    assert (await http.get("/v1/kv/good")).status == 404
    assert (await http.post("/v1/batch", data=b"\xef\xbb\xbf" + whole)).status == 200


async def test_the_largest_batch_goes_in_and_comes_out(http):
    items = {f"{number:05}": f"{number:05}" * 320 for number in range(10_000)}
    written = await run(http, *({"op": "put", "key": key, "value": value} for key, value in items.items()))
    assert {result["status"] for result in written} == {201}
    read = await run(http, *({"op": "get", "key": key} for key in items))
    assert [(result["key"], result["value"]) for result in read] == list(items.items())
